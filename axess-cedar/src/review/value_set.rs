//! Sets of strings, and whether two of them have a string in common.
//!
//! A [`Shape`] is a small nondeterministic automaton. Both what an attribute can hold and the pattern of a
//! `like` are one, so a single search answers whether the pattern can ever match.

use std::collections::{BTreeSet, HashSet};

use cedar_policy::pst::PatternElem;

/// A set of characters.
#[derive(Clone, Copy)]
pub(super) enum Class {
    Only(char),
    Except(char),
    /// Two classes are taken to overlap only if they share a printable ASCII character.
    Where(fn(char) -> bool),
}

/// A set of strings. It starts as the empty string alone, and each method appends to it.
#[derive(Clone)]
pub(super) struct Shape {
    /// From each state, the characters that lead on, and where to.
    edges: Vec<Vec<(Class, usize)>>,
    ends: Vec<usize>,
}

/// The values that an attribute can hold.
#[derive(Clone, Default)]
pub(super) struct Values {
    pub(super) listed: BTreeSet<String>,
    pub(super) shapes: Vec<Shape>,
}

impl Class {
    pub(super) const ANY: Self = Self::Where(|_| true);

    fn contains(self, character: char) -> bool {
        match self {
            Self::Only(own) => own == character,
            Self::Except(own) => own != character,
            Self::Where(test) => test(character),
        }
    }

    fn overlaps(self, other: Self) -> bool {
        match (self, other) {
            (Self::Only(character), class) | (class, Self::Only(character)) => class.contains(character),
            _ => (' '..='~').any(|character| self.contains(character) && other.contains(character)),
        }
    }
}

impl Shape {
    pub(super) fn new() -> Self {
        Self { edges: vec![Vec::new()], ends: vec![0] }
    }

    /// The strings that a `like` pattern matches.
    pub(super) fn of_pattern(pattern: &[PatternElem]) -> Self {
        // Stars in a row match what one does, and each would get an edge from all those before it.
        let mut pattern = pattern.to_vec();
        pattern.dedup_by(|a, b| matches!((a, b), (PatternElem::Wildcard, PatternElem::Wildcard)));
        pattern.iter().fold(Self::new(), |shape, element| match element {
            PatternElem::Char(character) => shape.one(Class::Only(*character)),
            PatternElem::Wildcard => shape.any_number(Class::ANY),
        })
    }

    pub(super) fn text(self, text: &str) -> Self {
        text.chars().map(Class::Only).fold(self, Self::one)
    }

    pub(super) fn one(mut self, class: Class) -> Self {
        let next = self.edges.len();
        self.edges.push(Vec::new());
        self.link_ends(class, next);
        self.ends = vec![next];
        self
    }

    pub(super) fn one_or_more(self, class: Class) -> Self {
        let mut shape = self.one(class);
        shape.link_ends(class, shape.edges.len() - 1);
        shape
    }

    pub(super) fn any_number(self, class: Class) -> Self {
        let earlier_ends = self.ends.clone();
        let mut shape = self.one_or_more(class);
        shape.ends.extend(earlier_ends);
        shape
    }

    /// One or more times a slash and then one or more characters of `class`.
    pub(super) fn segments(self, class: Class) -> Self {
        let after_slash = self.edges.len();
        let mut shape = self.text("/").one_or_more(class);
        shape.link_ends(Class::Only('/'), after_slash);
        shape
    }

    fn link_ends(&mut self, class: Class, to: usize) {
        for end in &self.ends {
            if let Some(edges) = self.edges.get_mut(*end) {
                edges.push((class, to));
            }
        }
    }

    fn edges_from(&self, state: usize) -> impl Iterator<Item = (Class, usize)> {
        self.edges.get(state).into_iter().flatten().copied()
    }

    fn contains(&self, text: &str) -> bool {
        let mut states = vec![0];
        for character in text.chars() {
            let edges = states.iter().flat_map(|state| self.edges_from(*state));
            states = edges.filter(|(class, _)| class.contains(character)).map(|(_, to)| to).collect();
            states.sort_unstable();
            states.dedup();
            if states.is_empty() {
                return false;
            }
        }
        states.iter().any(|state| self.ends.contains(state))
    }

    /// Walks both automata in step, and looks for a pair of states at which both can end.
    fn overlaps(&self, other: &Self) -> bool {
        let (mut seen, mut to_visit) = (HashSet::new(), vec![(0, 0)]);
        while let Some((ours, theirs)) = to_visit.pop() {
            if self.ends.contains(&ours) && other.ends.contains(&theirs) {
                return true;
            }
            for (our_class, our_next) in self.edges_from(ours) {
                for (their_class, their_next) in other.edges_from(theirs) {
                    if our_class.overlaps(their_class) && seen.insert((our_next, their_next)) {
                        to_visit.push((our_next, their_next));
                    }
                }
            }
        }
        false
    }
}

impl Values {
    pub(super) fn of_shape(shape: Shape) -> Self {
        Self { listed: BTreeSet::new(), shapes: vec![shape] }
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
            || other.shapes.iter().any(|theirs| {
                self.shapes.iter().any(|ours| ours.overlaps(theirs))
                    || self.listed.iter().any(|text| theirs.contains(text))
            })
    }
}

impl FromIterator<Self> for Values {
    fn from_iter<I: IntoIterator<Item = Self>>(all: I) -> Self {
        all.into_iter().fold(Self::default(), Self::or)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_overlaps_a_shape_exactly_when_some_string_fits_both() {
        let paths = Shape::new().text("s:").segments(Class::Where(|c| c.is_ascii_lowercase()));
        let like = |text: &str| {
            let element = |c| if c == '*' { PatternElem::Wildcard } else { PatternElem::Char(c) };
            Shape::of_pattern(&text.chars().map(element).collect::<Vec<_>>())
        };
        for pattern in ["*", "**", "s:/a", "s:/a/*", "*/b", "s*a*", "s:/a*/*b"] {
            assert!(paths.overlaps(&like(pattern)), "{pattern}");
        }
        for pattern in ["", "s:", "s:/", "*/", "*//*", "/a*", "s:/A*", "*é*"] {
            assert!(!paths.overlaps(&like(pattern)), "{pattern}");
        }
        assert!(paths.contains("s:/a/bc") && !paths.contains("s:/a/"));
    }
}
