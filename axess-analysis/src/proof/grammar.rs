//! The texts of a request that are made of others: a caller's ID holds its tenant and service, and a path its parameters.

use axess_cedar::route::Part;
use axess_core::{
    callers::{DomainProfile, TenantRule},
    shape::{Class, Shape},
    tenant::TemplatePart,
};

use super::{
    callers::{Callers, fits, is_in, is_subject_of},
    constraints::{
        Constraint, IN_SEGMENT, IN_WILDCARD, PERCENT_IN_PARAMETER, SLASH_IN_PARAMETER, with_escapes,
    },
    formula::{CALLER_ID, Pattern, all, not},
    patterns::Variable,
    request_facts::param_ghost,
    request_set::{Scene, shares_segment},
};

/// One text, and the variables that are pieces of it.
pub(super) struct Grammar {
    /// It holds of the requests of which this test does.
    pub(super) premise: String,
    pub(super) constraints: Vec<Constraint>,
    /// The last is the whole text.
    pub(super) pieces: Vec<Piece>,
}

/// A variable, and what stands around it in the whole text.
pub(super) struct Piece {
    pub(super) variable: Variable,
    /// A value for it that reads well in an example.
    pub(super) example: Option<String>,
    before: Shape,
    after: Shape,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Text,
    /// One segment of an ID, or a part of one.
    InSegment,
    Parameter,
    Wildcard,
    /// The path as policies see it.
    Path,
}

impl Grammar {
    /// Any text.
    pub(super) fn of_variable(variable: Variable) -> Self {
        Self {
            premise: variable.guard(),
            constraints: Vec::new(),
            pieces: vec![Piece::whole(variable, Kind::Text)],
        }
    }

    /// `id` is the form of the ID, which does not yet rule out the segments `.` and `..`.
    fn of_spiffe_id(premise: String, id: Shape, mut pieces: Vec<Piece>, whole: Variable) -> Self {
        let flaws =
            ["*/.", "*/..", "*/./*", "*/../*"].map(|flaw| Constraint::new(Shape::new().like(flaw), false));
        pieces.push(Piece::whole(whole, Kind::Text));
        Self { premise, constraints: flaws.into_iter().chain([Constraint::new(id, true)]).collect(), pieces }
    }
}

impl Piece {
    fn whole(variable: Variable, kind: Kind) -> Self {
        Self { variable, example: None, before: Shape::new(), after: Shape::new(), kind }
    }

    fn of_principal(name: &str, before: Shape, after: Shape, kind: Kind) -> Self {
        Self {
            variable: Variable::new(&["principal", name]),
            example: Some(format!("some-{name}")),
            before,
            after,
            kind,
        }
    }

    /// What it means for the whole text that the variable matches the pattern, or does not.
    pub(super) fn constraint(&self, pattern: &Pattern, must_match: bool) -> Constraint {
        let append = |shape: Shape, element| match (element, self.kind) {
            // No text has this in the place of a slash, so the pattern cannot reach into the next segment.
            (Some('/'), Kind::Parameter | Kind::InSegment) => shape.one(Class::Only(SLASH_IN_PARAMETER)),
            (Some('%'), Kind::Parameter | Kind::Wildcard) => shape.one(Class::Only(PERCENT_IN_PARAMETER)),
            (Some(character), _) => shape.one(Class::Only(character)),
            (None, Kind::Parameter | Kind::InSegment) => shape.any_number(IN_SEGMENT),
            (None, Kind::Text | Kind::Wildcard | Kind::Path) => shape.any_number(Class::Any),
        };
        let shape = pattern.elements().fold(self.before.clone(), append).then(&self.after);
        Constraint { shape, must_match, sees_escapes: self.kind == Kind::Path }
    }

    /// The variable's value in the whole text.
    pub(super) fn value_in(&self, whole: &str) -> Option<String> {
        let cuts = || whole.char_indices().map(|(at, _)| at).chain([whole.len()]);
        let starts = cuts().filter(|at| whole.get(..*at).is_some_and(|before| self.before.contains(before)));
        let ends: Vec<_> =
            cuts().filter(|at| whole.get(*at..).is_some_and(|after| self.after.contains(after))).collect();
        let mut values = starts.flat_map(|start| ends.iter().filter_map(move |end| whole.get(start..*end)));
        let value = values
            .find(|value| !value.contains('/') || ![Kind::Parameter, Kind::InSegment].contains(&self.kind))?;
        Some(match self.kind {
            Kind::Path => with_escapes(value),
            Kind::Parameter | Kind::Wildcard => {
                value.replace(SLASH_IN_PARAMETER, "/").replace(PERCENT_IN_PARAMETER, "%")
            }
            Kind::Text | Kind::InSegment => value.to_owned(),
        })
    }
}

/// The grammars of the caller's ID, of which one at most holds for a request, and that of the relay's.
pub(super) fn of_callers(callers: Callers<'_>) -> Vec<Grammar> {
    let id = || Variable::new(&["context", CALLER_ID]);
    let mut grammars = Vec::new();
    for domain in &callers.workloads.domains {
        let start = || Shape::new().text("spiffe://").text(domain.name.as_str()).id_path();
        let mut premise = vec![is_in(domain)];
        for rule in domain.tenants.iter().flatten() {
            let TenantRule::Path(parts) = rule else { continue };
            let is_first_fit = all(premise.iter().cloned().chain([fits(domain, rule)]));
            grammars.push(Grammar::of_spiffe_id(is_first_fit, start(), pieces_of(domain, parts), id()));
            premise.push(not(fits(domain, rule)));
        }
        if !domain.tenants.iter().flatten().any(|rule| matches!(rule, TenantRule::Path(_))) {
            grammars.push(Grammar::of_spiffe_id(is_in(domain), start(), pieces_of(domain, &[]), id()));
        }
    }
    for issuer in &callers.deployment.issuers {
        let before = Shape::new().like(&format!("{}#", issuer.domain().join("*")));
        let subject = Piece::of_principal("service", before.clone(), Shape::new(), Kind::Text);
        let mut tables = callers.deployment.issuers.iter().filter(|other| other.url == issuer.url);
        let pieces = tables
            .all(|table| table.is_named_by_subject)
            .then_some(subject)
            .into_iter()
            .chain([Piece::whole(id(), Kind::Text)]);
        let constraints = vec![Constraint::new(before.one_or_more(Class::Any), true)];
        grammars.push(Grammar { premise: is_subject_of(issuer), constraints, pieces: pieces.collect() });
    }
    let relay = Variable::new(&["context", "relay"]);
    let any_id = Shape::new().text("spiffe://").one_or_more(Class::ID_SEGMENT).id_path();
    grammars.push(Grammar::of_spiffe_id(relay.guard(), any_id, Vec::new(), relay));
    grammars
}

/// The grammar of the scene's path.
pub(super) fn of_path(scene: &Scene<'_>) -> Grammar {
    let whole = Piece::whole(Variable::new(&["context", "request", "path"]), Kind::Path);
    let Some(route) = scene.route() else {
        return Grammar {
            premise: "true".into(),
            constraints: vec![Constraint::new(Shape::new().like("/*"), true)],
            pieces: vec![whole],
        };
    };
    let shape_of = |parts: &[Part]| {
        parts.iter().fold(Shape::new(), |shape, part| match part {
            Part::Text(fixed) => shape.text(fixed),
            Part::Parameter(_) => shape.one_or_more(IN_SEGMENT),
            Part::Wildcard(_) => shape.one_or_more(IN_WILDCARD),
        })
    };
    let (mut constraints, mut pieces) = (vec![Constraint::new(shape_of(&route.path), true)], Vec::new());
    for (index, part) in route.path.iter().enumerate() {
        let (name, kind) = match part {
            Part::Text(_) => continue,
            Part::Parameter(name) => (name, Kind::Parameter),
            Part::Wildcard(name) => (name, Kind::Wildcard),
        };
        // In `{name}.{extension}` a grammar cannot say where one ends, so any value goes with any path.
        if shares_segment(&route.path, index) {
            continue;
        }
        let [before, after] = [route.path.get(..index), route.path.get(index + 1..)]
            .map(|parts| shape_of(parts.unwrap_or_default()));
        if kind == Kind::Wildcard {
            // Where anything reads a wildcard, such a segment is refused. Where nothing does, it decides nothing.
            let flaws = ["/*", "*//*", ".", "./*", "*/.", "*/./*", "..", "../*", "*/..", "*/../*"];
            constraints
                .extend(flaws.map(|flaw| Constraint::new(before.clone().like(flaw).then(&after), false)));
        }
        let variable = Variable::new(&["context", &param_ghost(name)]);
        pieces.push(Piece { variable, example: Some(format!("some-{name}")), before, after, kind });
    }
    pieces.push(whole);
    Grammar { premise: "true".into(), constraints, pieces }
}

/// The tenant and the service in an ID that fits this template.
fn pieces_of(domain: &DomainProfile, template: &[TemplatePart]) -> Vec<Piece> {
    let elements = |parts: Option<&[TemplatePart]>| {
        parts.unwrap_or_default().iter().fold(Shape::new(), |shape, part| match part {
            TemplatePart::Text(fixed) => shape.text(fixed),
            TemplatePart::Any | TemplatePart::Tenant | TemplatePart::Service => shape.one_or_more(IN_SEGMENT),
        })
    };
    let captured = |variable: TemplatePart, name| {
        let index = template.iter().position(|part| *part == variable)?;
        let before =
            Shape::new().text(&format!("spiffe://{}", domain.name)).then(&elements(template.get(..index)));
        Some(Piece::of_principal(name, before, elements(template.get(index + 1..)), Kind::InSegment))
    };
    let last_segment =
        || Piece::of_principal("service", Shape::new().like("*/"), Shape::new(), Kind::InSegment);
    let service = captured(TemplatePart::Service, "service").unwrap_or_else(last_segment);
    captured(TemplatePart::Tenant, "tenant").into_iter().chain([service]).collect()
}
