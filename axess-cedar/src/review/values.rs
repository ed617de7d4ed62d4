//! Judges one comparison: can the field ever have the value that it is compared with?

use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

use axess_core::{Thumbprint, callers::PossibleCallers};
use cedar_policy::pst::PatternElem;

use super::{comparisons::Operand, configured, form::Field, value_set::Values};
use crate::route::RouteSummary;

/// How much may be assumed of the requests that reach a policy. Each level includes those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Assume {
    /// Only what holds in every deployment.
    Form,
    /// The settings admit every caller.
    Callers,
    /// The route table maps every request, too.
    CallersAndRoutes,
}

/// Why a field never has some value.
pub(super) struct Mismatch {
    pub(super) why: String,
    /// Other settings, or the application's code, could give it the value.
    pub(super) is_by_settings: bool,
}

/// What one field can hold.
struct Range {
    field: Field,
    form: (Values, &'static str),
    configured: Option<(Values, &'static str)>,
}

/// What each field can hold under one stack's settings.
pub(super) struct Ranges<'a> {
    possible: Option<&'a PossibleCallers>,
    routes: &'a [RouteSummary],
    /// Many policies compare the same few fields.
    known: RefCell<BTreeMap<(Field, Assume), Rc<Range>>>,
}

impl<'a> Ranges<'a> {
    pub(super) fn new(possible: Option<&'a PossibleCallers>, routes: &'a [RouteSummary]) -> Self {
        Self { possible, routes, known: RefCell::default() }
    }

    /// `None` means that the field can have this value, or that nothing is known about the value.
    pub(super) fn mismatch(&self, field: Field, value: &Operand<'_>, assume: Assume) -> Option<Mismatch> {
        let range = self.range(field, assume);
        match value {
            Operand::Text(text) => range.check_text(text),
            Operand::Entity(uid) => range.check_text(&uid.eid),
            Operand::Pattern(pattern) => range.check_pattern(pattern),
            Operand::Path(path) => {
                let other = self.range(Field::at(path)?, Assume::Form);
                let why = format!("{}, and the other has another form", range.form.1);
                (!range.form.0.overlaps(&other.form.0)).then_some(Mismatch { why, is_by_settings: false })
            }
            Operand::Record(_) | Operand::Other => None,
        }
    }

    fn range(&self, field: Field, assume: Assume) -> Rc<Range> {
        let mut known = self.known.borrow_mut();
        let range = known.entry((field, assume)).or_insert_with(|| {
            let possible = self.possible.filter(|_| assume >= Assume::Callers);
            let routes = Some(self.routes).filter(|_| assume == Assume::CallersAndRoutes);
            let configured = possible
                .and_then(|possible| configured::of_caller(field, possible))
                .or_else(|| configured::of_request(field, routes?));
            Rc::new(Range { field, form: field.form(), configured })
        });
        range.clone()
    }
}

impl Range {
    fn check_text(&self, text: &str) -> Option<Mismatch> {
        let fits = |values: &Values, text: &str| values.contains(text) && !self.field.refuses(text);
        let mut mismatch = self.check(|values| fits(values, text))?;
        let is_possible = |text: &String| self.check(|values| fits(values, text)).is_none();
        if let Some(meant) = self.corrections(text).into_iter().find(is_possible) {
            mismatch.why = format!("{}; did you mean {meant:?}?", mismatch.why);
        } else if text.contains('*') {
            mismatch.why = format!("{}; `*` is a wildcard only after `like`", mismatch.why);
        }
        Some(mismatch)
    }

    fn check_pattern(&self, pattern: &[PatternElem]) -> Option<Mismatch> {
        let characters = pattern.iter().map(|element| match element {
            PatternElem::Char(character) => Some(*character),
            PatternElem::Wildcard => None,
        });
        if let Some(text) = characters.collect::<Option<String>>() {
            return self.check_text(&text);
        }
        let check = |pattern: &[_]| self.check(|values| values.overlaps(&Values::of_pattern(pattern)));
        let mut mismatch = check(pattern)?;
        let can_match = |text: &String| {
            let element = |c| if c == '*' { PatternElem::Wildcard } else { PatternElem::Char(c) };
            text.contains('*') && check(&text.chars().map(element).collect::<Vec<_>>()).is_none()
        };
        if let Some(meant) = self.corrections(&pattern_text(pattern)).into_iter().find(can_match) {
            mismatch.why = format!("{}; did you mean {meant:?}?", mismatch.why);
        }
        Some(mismatch)
    }

    fn check(&self, fits: impl Fn(&Values) -> bool) -> Option<Mismatch> {
        if !fits(&self.form.0) {
            return Some(Mismatch { why: self.form.1.to_owned(), is_by_settings: false });
        }
        let (_, why) = self.configured.as_ref().filter(|(values, _)| !fits(values))?;
        Some(Mismatch { why: (*why).to_owned(), is_by_settings: true })
    }

    /// What the author may have meant, the likeliest first.
    fn corrections(&self, text: &str) -> Vec<String> {
        let bare = text.trim().trim_end_matches('/');
        let mut meant = vec![bare.to_owned(), bare.to_lowercase()];
        match self.field {
            Field::Method => meant.push(bare.to_uppercase().replace("HEAD", "GET")),
            Field::Thumbprint => {
                meant = Vec::from_iter(bare.parse::<Thumbprint>().map(|thumbprint| thumbprint.to_string()))
            }
            Field::Serial => {
                let digits = bare.to_lowercase().trim_start_matches("0x").replace(':', "");
                meant.extend([digits.clone(), format!("0{digits}")]);
            }
            Field::DistinguishedName => meant.push(bare.replace(" = ", "=").replace(", ", ",")),
            Field::WorkloadId | Field::SpiffeId | Field::Relay => meant.push(format!("spiffe://{bare}")),
            Field::TrustDomain => meant.push(bare.to_lowercase().trim_start_matches("spiffe://").to_owned()),
            Field::Path | Field::Route => meant.push(format!("/{}", text.trim())),
            _ => {}
        }
        let listed =
            self.form.0.listed.iter().chain(self.configured.iter().flat_map(|(values, _)| &values.listed));
        let similarity = |known: &str| strsim::normalized_damerau_levenshtein(known, bare);
        let nearest = listed.max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
        meant.extend(nearest.filter(|known| similarity(known) > 0.7).cloned());
        meant
    }
}

/// A pattern as its author wrote it, without escapes.
pub(super) fn pattern_text(pattern: &[PatternElem]) -> String {
    let character = |element: &PatternElem| match element {
        PatternElem::Char(character) => *character,
        PatternElem::Wildcard => '*',
    };
    pattern.iter().map(character).collect()
}
