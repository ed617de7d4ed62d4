//! The strings that a field can hold: some that are listed, and all of some shapes.

use std::collections::BTreeSet;

use axess_core::{
    callers::Form,
    shape::{Class, Shape},
};
use cedar_policy::pst::PatternElem;

/// The values that an attribute can hold.
#[derive(Clone, Default)]
pub(super) struct Values {
    pub(super) listed: BTreeSet<String>,
    pub(super) shapes: Vec<Shape>,
}

impl Values {
    pub(super) fn of_shape(shape: Shape) -> Self {
        Self { listed: BTreeSet::new(), shapes: vec![shape] }
    }

    pub(super) fn of_form(form: &Form) -> Self {
        form.as_text().map_or_else(|| Self::of_shape(form.shape()), |text| Self::of_list([text]))
    }

    /// The strings that a `like` pattern matches.
    pub(super) fn of_pattern(pattern: &[PatternElem]) -> Self {
        Self::of_shape(pattern.iter().fold(Shape::new(), |shape, element| match element {
            PatternElem::Char(character) => shape.one(Class::Only(*character)),
            PatternElem::Wildcard => shape.any_number(Class::Any),
        }))
    }

    pub(super) fn of_list(values: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { listed: values.into_iter().map(Into::into).collect(), shapes: Vec::new() }
    }

    pub(super) fn or(mut self, other: Self) -> Self {
        self.listed.extend(other.listed);
        self.shapes.extend(other.shapes);
        self
    }

    pub(super) fn contains(&self, text: &str) -> bool {
        self.listed.contains(text) || self.shapes.iter().any(|shape| shape.contains(text))
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        other.listed.iter().any(|text| self.contains(text))
            || other.shapes.iter().any(|right| {
                self.shapes.iter().any(|left| left.overlaps(right))
                    || self.listed.iter().any(|text| right.contains(text))
            })
    }
}

impl FromIterator<Self> for Values {
    fn from_iter<I: IntoIterator<Item = Self>>(all: I) -> Self {
        all.into_iter().fold(Self::default(), Self::or)
    }
}
