//! Whether a text has one of the forms in [`axess_core::callers`], as a test in Cedar.

use axess::workload::IdPattern;
use axess_core::callers::{Form, FormPart};

use super::formula::{Pattern, all, any, not};

pub(super) fn matches_any<'a>(patterns: impl IntoIterator<Item = &'a IdPattern>, subject: &str) -> String {
    any(patterns.into_iter().map(|pattern| has_form(&Form::of_pattern(pattern), subject)))
}

pub(super) fn has_any_form(forms: &[Form], subject: &str) -> String {
    any(forms.iter().map(|form| has_form(form, subject)))
}

/// Whether `subject` has the form. For a SPIFFE ID this is exact, so it may also be negated.
pub(super) fn has_form(form: &Form, subject: &str) -> String {
    // The form as a pattern, with nothing for the part at the position `empty`.
    let pattern = |empty: Option<usize>| {
        Pattern::from_iter(form.0.iter().enumerate().map(|(position, part)| match part {
            FormPart::Text(text) => Pattern::text(text),
            _ if Some(position) == empty => Pattern::default(),
            FormPart::Path => Pattern::between(&["/", ""]),
            FormPart::Segment | FormPart::Any => Pattern::wildcard(),
        }))
    };
    if !form.0.contains(&FormPart::Segment) {
        return pattern(None).test(subject);
    }
    let segments = form.0.iter().enumerate().filter(|(_, part)| **part == FormPart::Segment);
    let is_not_empty = |(position, _)| not(pattern(Some(position)).test(subject));
    all([pattern(None).test_by_segment(subject)].into_iter().chain(segments.map(is_not_empty)))
}
