//! The texts of a request that are made of others: a caller's ID holds its tenant and service, and a path its parameters.

use axess_cedar::route::Part;
use axess_core::{
    callers::{CallerKind, Form, Naming, PossibleCallers, Source},
    shape::{Class, Shape},
};

use super::{
    callers::{HAS_ACTOR, HAS_HOME_TENANT, fits, is_of_kind},
    constraints::{
        Constraint, IN_SEGMENT, IN_WILDCARD, PERCENT_IN_PARAMETER, SLASH_IN_PARAMETER, with_escapes,
    },
    formula::{CALLER_ID, Pattern, all, not, param_ghost},
    mentions::Mentions,
    patterns::{Flags, Variable},
    request_set::{RequestSet, shares_segment},
    whole_call::is_spiffe_subject,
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
    /// The start of `<issuer>#<subject>`, which holds no `#`.
    Issuer,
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

    /// The ID in the variable `whole`, which has the shape `id`.
    fn of_id(premise: String, id: Shape, is_spiffe: bool, mut pieces: Vec<Piece>, whole: Variable) -> Self {
        let dot_segments = ["*/.", "*/..", "*/./*", "*/../*"].into_iter().filter(|_| is_spiffe);
        let flaws = dot_segments.map(|flaw| Constraint::new(Shape::new().like(flaw), false));
        pieces.push(Piece::whole(whole, Kind::Text));
        Self { premise, constraints: flaws.chain([Constraint::new(id, true)]).collect(), pieces }
    }
}

impl Piece {
    fn whole(variable: Variable, kind: Kind) -> Self {
        Self { variable, example: None, before: Shape::new(), after: Shape::new(), kind }
    }

    /// The principal's attribute with this name. `None` means that it is no part of the ID.
    fn of_principal(name: &str, source: &Source) -> Option<Self> {
        let (before, after, kind) = match source {
            Source::InId { before, after } => (before.shape(), after.shape(), Kind::InSegment),
            Source::TokenSubject { before } => (before.shape(), Shape::new(), Kind::Text),
            Source::TokenIssuer(_) => (Shape::new(), Shape::new().like("#*"), Kind::Issuer),
            Source::OneOf(_) | Source::Unknown => return None,
        };
        let example = (kind != Kind::Issuer).then(|| format!("some-{name}"));
        Some(Self { variable: Variable::new(&["principal", name]), example, before, after, kind })
    }

    /// What it means for the whole text that the variable matches the pattern, or does not.
    pub(super) fn constraint(&self, pattern: &Pattern, must_match: bool) -> Constraint {
        let append = |shape: Shape, element| match (element, self.kind) {
            // No text has this in the place of a slash, so the pattern cannot reach into the next segment.
            (Some('/'), Kind::Parameter | Kind::InSegment) => shape.one(Class::Only(SLASH_IN_PARAMETER)),
            (Some('#'), Kind::Issuer) => shape.one(Class::Where(|_| false)),
            (Some('%'), Kind::Parameter | Kind::Wildcard) => shape.one(Class::Only(PERCENT_IN_PARAMETER)),
            (Some(character), _) => shape.one(Class::Only(character)),
            (None, Kind::Parameter | Kind::InSegment) => shape.any_number(IN_SEGMENT),
            (None, Kind::Issuer) => shape.any_number(Class::Except('#')),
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
            Kind::Text | Kind::InSegment | Kind::Issuer => value.to_owned(),
        })
    }
}

/// The value that `source` gives an attribute of the caller with this ID, if that is the only one that it can give.
pub(super) fn attribute_of(id: &str, source: &Source) -> Option<String> {
    match source {
        Source::OneOf(values) => values.first().filter(|_| values.len() == 1).cloned(),
        _ => Piece::of_principal("", source)?.value_in(id),
    }
}

/// The grammars of the caller's ID, of which one at most holds for a request, and that of the relay's.
pub(super) fn of_callers(callers: &PossibleCallers) -> Vec<Grammar> {
    let mut grammars = Vec::new();
    for kind in callers.kinds() {
        let own_tenant = Variable::new(&["principal", "tenant"]);
        if callers.has_cross_tenant_workloads() && kind.has_spiffe_id {
            let home_tenant = Variable::new(&["context", "request", "home_tenant"]);
            grammars.extend(of_kind(&kind, all([is_of_kind(&kind), not(HAS_HOME_TENANT)]), &own_tenant));
            grammars.extend(of_kind(&kind, all([is_of_kind(&kind), HAS_HOME_TENANT.into()]), &home_tenant));
        } else {
            grammars.extend(of_kind(&kind, is_of_kind(&kind), &own_tenant));
        }
    }
    let relay = Variable::new(&["context", "relay"]);
    grammars.push(of_any_spiffe_id(relay.guard(), relay));
    grammars
}

/// The grammars of the host and of a delegated token's subject, each if the question is about it.
pub(super) fn of_others(mentions: &Mentions, flags: &Flags) -> Vec<Grammar> {
    let mut grammars = Vec::new();
    let subject = Variable::new(&["context", "token", "subject"]);
    if flags.by_variable().contains_key(&subject) {
        grammars.push(of_any_spiffe_id(all([HAS_ACTOR.into(), is_spiffe_subject()]), subject));
    }
    if mentions.reads("host") {
        let in_host = Class::Where(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || ".-_[:]".contains(c));
        let flaws = [".*", "*.", "*..*"].map(|flaw| Constraint::new(Shape::new().like(flaw), false));
        let constraints =
            flaws.into_iter().chain([Constraint::new(Shape::new().any_number(in_host), true)]).collect();
        grammars.push(Grammar {
            constraints,
            ..Grammar::of_variable(Variable::new(&["context", "request", "host"]))
        });
    }
    grammars
}

fn of_any_spiffe_id(premise: String, whole: Variable) -> Grammar {
    let any_id = Shape::new().text("spiffe://").one_or_more(Class::ID_SEGMENT).id_path();
    Grammar::of_id(premise, any_id, true, Vec::new(), whole)
}

/// The grammar of the requests' path.
pub(super) fn of_path(request_set: &RequestSet<'_>) -> Grammar {
    let whole = Piece::whole(Variable::new(&["context", "request", "path"]), Kind::Path);
    let Some(route) = request_set.route() else {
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

/// They hold of the requests of which `premise` does. `own_tenant` has the tenant that the ID gives.
fn of_kind(kind: &CallerKind, premise: String, own_tenant: &Variable) -> Vec<Grammar> {
    let pieces_of = |naming: &Naming| -> Vec<_> {
        let tenant = Piece::of_principal("tenant", &naming.tenant)
            .map(|piece| Piece { variable: own_tenant.clone(), ..piece });
        let pieces = [
            Piece::of_principal("trust_domain", &kind.trust_domain),
            tenant,
            Piece::of_principal("service", &naming.service),
        ];
        pieces.into_iter().flatten().collect()
    };
    let grammar = |premise, naming, id: &Form| {
        let whole = Variable::new(&["context", CALLER_ID]);
        Grammar::of_id(premise, id.shape(), kind.has_spiffe_id, pieces_of(naming), whole)
    };
    // The solver knows an ID that is one fixed text, and all that it holds.
    let Some(first) = kind.namings.first().filter(|_| kind.id.as_text().is_none()) else { return Vec::new() };
    // A table of tenants can have thousands of entries, and one grammar serves them all.
    if kind
        .namings
        .iter()
        .all(|naming| matches!(naming.tenant, Source::OneOf(_)) && naming.service == first.service)
    {
        return vec![grammar(premise, first, &kind.id)];
    }
    let (mut grammars, mut premise) = (Vec::new(), vec![premise]);
    for naming in &kind.namings {
        grammars.push(grammar(all(premise.iter().cloned().chain([fits(naming)])), naming, &naming.id));
        premise.push(not(fits(naming)));
    }
    grammars
}

#[cfg(test)]
mod tests {
    use axess_core::callers::FormPart;

    use super::*;

    /// Whether the ID is taken to have a piece that matches these texts with wildcards between them.
    fn has_match(piece: &Piece, texts: &[&str], id: &str) -> bool {
        piece.constraint(&Pattern::between(texts), true).shape.contains(id)
    }

    #[test]
    fn a_pattern_on_a_tenant_stays_within_its_segment() {
        let source = Source::InId { before: Form::text("spiffe://d/t-"), after: Form(vec![FormPart::Path]) };
        let (tenant, id) = (Piece::of_principal("tenant", &source).unwrap(), "spiffe://d/t-acme/eu/web");
        assert_eq!(tenant.value_in(id).unwrap(), "acme");
        assert!(has_match(&tenant, &["ac", ""], id));
        assert!(!has_match(&tenant, &["", "eu"], id) && !has_match(&tenant, &["acme/eu"], id));
    }

    #[test]
    fn a_pattern_on_an_issuer_does_not_reach_into_the_subject() {
        let source = Source::TokenIssuer(Form(vec![FormPart::Any]));
        let (issuer, id) = (Piece::of_principal("trust_domain", &source).unwrap(), "https://as/1#job#2");
        assert_eq!(issuer.value_in(id).unwrap(), "https://as/1");
        assert!(has_match(&issuer, &["", "/1"], id));
        assert!(!has_match(&issuer, &["", "job"], id) && !has_match(&issuer, &["https://as/1#job"], id));
    }
}
