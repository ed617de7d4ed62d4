//! Sets of strings, for the warnings about policies and for proofs. No request is judged by this.
//!
//! A [`Shape`] is a nondeterministic automaton whose states are the positions in a pattern. Both what an attribute
//! can hold and the pattern of a `like` are one, so a single search answers whether the pattern can ever match.
//! Each method takes at most the product of its arguments' lengths in time, so no pattern can stall a load.

use std::collections::HashSet;

/// A set of characters.
#[derive(Clone, Copy, Debug)]
pub enum Class {
    /// Every character.
    Any,
    /// This one.
    Only(char),
    /// All but this one.
    Except(char),
    /// Those that pass the test. Two such classes overlap only if they share a printable ASCII character.
    Where(fn(char) -> bool),
}

/// A set of strings. It starts as the empty string alone, and each method appends to it.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Shape(Vec<Step>);

#[derive(Clone, Copy, Debug)]
enum Step {
    One(Class),
    AnyNumber(Class),
    /// Goes on, or takes this many of the preceding steps again. The first of them must read a character.
    Repeat(usize),
}

impl Class {
    /// What a path segment of a SPIFFE ID holds, by section 2.2 of its standard.
    pub const ID_SEGMENT: Self = Self::Where(|c| c.is_ascii_alphanumeric() || ".-_".contains(c));

    /// Whether the character is in it.
    pub fn contains(self, character: char) -> bool {
        match self {
            Self::Any => true,
            Self::Only(only) => only == character,
            Self::Except(excluded) => excluded != character,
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
    /// The empty string alone.
    pub fn new() -> Self {
        Self::default()
    }

    /// Appends this text.
    pub fn text(self, text: &str) -> Self {
        text.chars().map(Class::Only).fold(self, Self::one)
    }

    /// Appends a pattern in which each `*` is any text, and every other character is itself.
    pub fn like(self, pattern: &str) -> Self {
        pattern.chars().fold(self, |shape, character| match character {
            '*' => shape.any_number(Class::Any),
            _ => shape.one(Class::Only(character)),
        })
    }

    /// Appends one character.
    pub fn one(self, class: Class) -> Self {
        self.step(Step::One(class))
    }

    /// Appends any number of characters, or none.
    pub fn any_number(self, class: Class) -> Self {
        self.step(Step::AnyNumber(class))
    }

    /// Appends at least one character.
    pub fn one_or_more(self, class: Class) -> Self {
        self.one(class).any_number(class)
    }

    /// Appends the path of a SPIFFE ID: one or more segments, each after a slash.
    pub fn id_path(self) -> Self {
        let segment = Self::new().text("/").one_or_more(Class::ID_SEGMENT);
        self.then(&segment).step(Step::Repeat(segment.0.len()))
    }

    /// Appends any string of `next`.
    pub fn then(mut self, next: &Self) -> Self {
        self.0.extend(&next.0);
        self
    }

    /// Whether the text is in it.
    pub fn contains(&self, text: &str) -> bool {
        // Most texts differ from a shape within its fixed start, and this finds that without allocating.
        let may_fit = self.fixed_start().zip(text.chars()).all(|(expected, found)| expected == found);
        may_fit && self.read(self.start(), text).contains(&self.end())
    }

    /// Whether some string is in both. It walks both in step, and looks for a way to both ends.
    pub fn overlaps(&self, other: &Self) -> bool {
        if self.fixed_start().zip(other.fixed_start()).any(|(left, right)| left != right) {
            return false;
        }
        let (mut seen, mut to_visit) = (HashSet::new(), vec![(0, 0)]);
        while let Some((left, right)) = to_visit.pop() {
            if (left, right) == (self.end(), other.end()) {
                return true;
            }
            let by_reading = match (self.edge(left), other.edge(right)) {
                (Some((a, left)), Some((b, right))) if a.overlaps(b) => Some((left, right)),
                _ => None,
            };
            let by_skipping = self.skips(left).map(|left| (left, right));
            let by_skipping = by_skipping.chain(other.skips(right).map(|right| (left, right)));
            to_visit.extend(by_skipping.chain(by_reading).filter(|pair| seen.insert(*pair)));
        }
        false
    }

    /// The positions before any character is read, in order.
    pub fn start(&self) -> Vec<usize> {
        self.with_skips(vec![0])
    }

    /// The positions that reading `text` leads to from these, in order.
    pub fn read(&self, mut positions: Vec<usize>, text: &str) -> Vec<usize> {
        for character in text.chars() {
            let edges = positions.into_iter().filter_map(|position| self.edge(position));
            let taken = edges.filter(|(class, _)| class.contains(character));
            positions = self.with_skips(taken.map(|(_, next)| next).collect());
        }
        positions
    }

    /// The position that each of its strings leads to.
    pub fn end(&self) -> usize {
        self.0.len()
    }

    /// The character that leads on from this position, if only one does.
    pub fn expected_at(&self, position: usize) -> Option<char> {
        if let (Class::Only(character), _) = self.edge(position)? { Some(character) } else { None }
    }

    /// Whether every text leads from this position to the end.
    pub fn takes_any_rest_at(&self, position: usize) -> bool {
        matches!(self.0.get(position..), Some([Step::AnyNumber(Class::Any)]))
    }

    fn step(mut self, step: Step) -> Self {
        self.0.push(step);
        self
    }

    /// The characters that all of its strings start with.
    fn fixed_start(&self) -> impl Iterator<Item = char> {
        self.0
            .iter()
            .map_while(|step| if let Step::One(Class::Only(only)) = step { Some(*only) } else { None })
    }

    /// The characters that can be read at this position, and where they lead.
    fn edge(&self, position: usize) -> Option<(Class, usize)> {
        match *self.0.get(position)? {
            Step::One(class) => Some((class, position + 1)),
            Step::AnyNumber(class) => Some((class, position)),
            Step::Repeat(_) => None,
        }
    }

    /// The positions that this one leads to without reading.
    fn skips(&self, position: usize) -> impl Iterator<Item = usize> {
        let targets = match self.0.get(position) {
            Some(Step::AnyNumber(_)) => [Some(position + 1), None],
            Some(Step::Repeat(count)) => [Some(position + 1), position.checked_sub(*count)],
            Some(Step::One(_)) | None => [None, None],
        };
        targets.into_iter().flatten()
    }

    fn with_skips(&self, mut positions: Vec<usize>) -> Vec<usize> {
        let mut index = 0;
        while let Some(&position) = positions.get(index) {
            positions.extend(self.skips(position));
            index += 1;
        }
        positions.sort_unstable();
        positions.dedup();
        // A `*` can read all that would lead to it from an earlier position. Dropping those keeps the sets small.
        let is_star = |position: &&usize| matches!(self.0.get(**position), Some(Step::AnyNumber(Class::Any)));
        let last_star = positions.iter().rfind(is_star).copied().unwrap_or(0);
        positions.retain(|position| *position >= last_star);
        positions
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_overlaps_a_shape_exactly_when_some_string_fits_both() {
        let (paths, like) = (Shape::new().text("s:").id_path(), |pattern| Shape::new().like(pattern));
        for pattern in ["*", "**", "s:/a", "s:/a/*", "*/b", "s*a*", "s:/a*/*b"] {
            assert!(paths.overlaps(&like(pattern)) && like(pattern).overlaps(&paths), "{pattern}");
        }
        for pattern in ["", "s:", "s:/", "*/", "*//*", "/a*", "s:/+*", "*é*"] {
            assert!(!paths.overlaps(&like(pattern)) && !like(pattern).overlaps(&paths), "{pattern}");
        }
        assert!(paths.contains("s:/a/bc") && !paths.contains("s:/a/"));
    }

    #[test]
    fn a_pattern_with_very_many_stars_is_decided_at_once() {
        let (paths, started) = (Shape::new().id_path(), std::time::Instant::now());
        for repeated in ["*", "*a", "*a/"] {
            let hostile = Shape::new().like(&repeated.repeat(5000)).text("é");
            assert!(!paths.overlaps(&hostile) && !hostile.contains(&"a/".repeat(5000)));
        }
        assert!(started.elapsed().as_secs() < 10);
    }
}
