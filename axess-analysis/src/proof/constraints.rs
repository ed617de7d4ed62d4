//! Finds a string that matches some patterns and none of some others, or shows that there is none.
//!
//! It walks all patterns in step, one character at a time and breadth first, so the string is a shortest one.

use std::collections::{BTreeSet, HashSet, VecDeque};

use super::verdict::Unknown;

/// In a path, these stand for a `/` and a `%` inside a parameter. They are from Unicode's private use area.
pub(super) const SLASH_IN_PARAMETER: char = '\u{e000}';
pub(super) const PERCENT_IN_PARAMETER: char = '\u{e001}';
/// The characters that a [`Class`] treats unlike a letter, and that a pattern need not name.
const SPECIAL: [char; 4] = ['/', '%', SLASH_IN_PARAMETER, PERCENT_IN_PARAMETER];
/// One of these stands for all that no pattern expects. It has all that a SPIFFE ID allows before any other.
const FILLERS: &str = "abcdefghijklmnopqrstuvwxyz0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_-.~¡¿";
const MAX_STATES: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Class {
    Any,
    /// What a SPIFFE ID's path allows.
    IdPath,
    /// What stands in one segment of an ID or a path.
    Segment,
    /// What stands in the wildcard of a path.
    Tail,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Element {
    Char(char),
    One(Class),
    AnyNumber(Class),
}

#[derive(Clone)]
pub(super) struct Constraint {
    pub(super) pattern: Vec<Element>,
    pub(super) must_match: bool,
    /// The pattern is about the path that policies see, in which those two characters are escaped.
    pub(super) sees_escapes: bool,
}

/// Each place that some pattern has reached, as its index and the position in it.
type State = Vec<(usize, usize)>;

impl Class {
    fn contains(self, character: char) -> bool {
        match self {
            Self::Any => true,
            Self::IdPath => character.is_ascii_alphanumeric() || ".-_/".contains(character),
            Self::Segment => !['/', '%'].contains(&character),
            Self::Tail => ![SLASH_IN_PARAMETER, '%'].contains(&character),
        }
    }
}

impl Constraint {
    pub(super) fn new(pattern: Vec<Element>, must_match: bool) -> Self {
        Self { pattern, must_match, sees_escapes: false }
    }

    /// The positions that the pattern reaches from these by reading `text`.
    fn read(&self, mut positions: Vec<usize>, text: &str) -> Vec<usize> {
        for character in text.chars() {
            let next = |position: usize| match self.pattern.get(position)? {
                Element::Char(own) => (*own == character).then_some(position + 1),
                Element::One(class) => class.contains(character).then_some(position + 1),
                Element::AnyNumber(class) => class.contains(character).then_some(position),
            };
            positions = self.settled(positions.into_iter().filter_map(next).collect());
        }
        positions
    }

    /// With the positions that skipping a wildcard leads to, and without those that a later one makes needless.
    fn settled(&self, mut positions: Vec<usize>) -> Vec<usize> {
        let mut index = 0;
        while let Some(&position) = positions.get(index) {
            if let Some(Element::AnyNumber(_)) = self.pattern.get(position) {
                positions.push(position + 1);
            }
            index += 1;
        }
        positions.sort_unstable();
        positions.dedup();
        let takes_anything =
            |position: &&usize| self.pattern.get(**position) == Some(&Element::AnyNumber(Class::Any));
        let first_needed = positions.iter().rfind(takes_anything).copied().unwrap_or(0);
        positions.retain(|position| *position >= first_needed);
        positions
    }
}

pub(super) fn text(text: &str) -> Vec<Element> {
    text.chars().map(Element::Char).collect()
}

pub(super) fn matches(pattern: &[Element], text: &str) -> bool {
    let constraint = Constraint::new(pattern.to_vec(), true);
    constraint.read(constraint.settled(vec![0]), text).contains(&pattern.len())
}

/// A path as policies see it.
pub(super) fn with_escapes(path: &str) -> String {
    path.replace(SLASH_IN_PARAMETER, "%2F").replace(PERCENT_IN_PARAMETER, "%25")
}

/// `None` means that no string meets all the constraints.
pub(super) fn solve(constraints: &[&Constraint]) -> Result<Option<String>, Unknown> {
    let starts = constraints.iter().map(|constraint| constraint.settled(vec![0]));
    let start: State =
        starts.enumerate().flat_map(|(index, own)| own.into_iter().map(move |at| (index, at))).collect();
    let required = constraints.iter().filter(|constraint| constraint.must_match).count();
    let (mut seen, mut to_visit) = (HashSet::from([start.clone()]), VecDeque::from([(start, String::new())]));
    while let Some((state, read)) = to_visit.pop_front() {
        let places =
            || state.iter().filter_map(|(index, position)| Some((*constraints.get(*index)?, *position)));
        let ended: Vec<_> = places().filter(|(own, position)| *position == own.pattern.len()).collect();
        if ended.len() == required && ended.iter().all(|(own, _)| own.must_match) {
            return Ok(Some(read));
        }
        let expected = places().filter_map(|(own, position)| match own.pattern.get(position)? {
            Element::Char(character) => Some(*character),
            Element::One(_) | Element::AnyNumber(_) => None,
        });
        let expected: BTreeSet<_> = expected.collect();
        let filler = FILLERS.chars().find(|character| !expected.contains(character));
        for character in filler.into_iter().chain(expected.iter().copied()).chain(SPECIAL) {
            if let Some(next) = step(constraints, &state, character, required)
                && seen.insert(next.clone())
            {
                to_visit.push_back((next, format!("{read}{character}")));
            }
        }
        if seen.len() > MAX_STATES {
            return Err(Unknown::Unsupported("so many wildcards in the patterns on one text".into()));
        }
    }
    Ok(None)
}

/// `None` means that no string which goes on like this can meet the constraints. `required` of them must match.
fn step(constraints: &[&Constraint], state: &State, character: char, required: usize) -> Option<State> {
    let (plain, mut next, mut alive) = (character.to_string(), State::new(), 0);
    let escaped = with_escapes(&plain);
    for places in state.chunk_by(|a, b| a.0 == b.0) {
        let index = places.first()?.0;
        let constraint = constraints.get(index)?;
        let seen = if constraint.sees_escapes { &escaped } else { &plain };
        let positions = constraint.read(places.iter().map(|(_, position)| *position).collect(), seen);
        let rest = positions.first().and_then(|first| constraint.pattern.get(*first..));
        match (constraint.must_match, rest) {
            (true, None) | (false, Some([Element::AnyNumber(Class::Any)])) => return None,
            (true, Some(_)) => alive += 1,
            (false, _) => {}
        }
        next.extend(positions.into_iter().map(|position| (index, position)));
    }
    (alive == required).then_some(next)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each constraint is a pattern after `+` or `-`. In it `*` is anything, and `?` anything in one segment.
    fn constraint(written: &str) -> Constraint {
        let element = |character| match character {
            '*' => Element::AnyNumber(Class::Any),
            '?' => Element::AnyNumber(Class::Segment),
            other => Element::Char(other),
        };
        Constraint::new(written.chars().skip(1).map(element).collect(), written.starts_with('+'))
    }

    /// The plainest matcher, which shares nothing with the one under test.
    fn fits(pattern: &[Element], text: &[char]) -> bool {
        match (pattern, text) {
            ([], _) => text.is_empty(),
            ([Element::AnyNumber(_), later @ ..], _) if fits(later, text) => true,
            ([Element::AnyNumber(class), ..], [first, rest @ ..]) => {
                class.contains(*first) && fits(pattern, rest)
            }
            ([Element::Char(own), later @ ..], [first, rest @ ..]) => own == first && fits(later, rest),
            _ => false,
        }
    }

    #[test]
    fn it_finds_a_string_whenever_brute_force_does() {
        let mut short = vec![Vec::new()];
        for index in 0..341 {
            short.extend(['a', 'b', '/', 'x'].map(|last| [short[index].clone(), vec![last]].concat()));
        }
        let mut outcomes = BTreeSet::new();
        for seed in 0..600 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let written: Vec<String> = (0..rng.usize(1..5))
                .map(|_| {
                    ["+-"]
                        .into_iter()
                        .chain(vec!["ab/*?"; rng.usize(..5)])
                        .map(|set| rng.choice(Vec::from_iter(set.chars())).unwrap())
                        .collect()
                })
                .collect();
            let constraints: Vec<_> = written.iter().map(|own| constraint(own)).collect();
            let meets_all =
                |text: &[char]| constraints.iter().all(|own| fits(&own.pattern, text) == own.must_match);
            let found = solve(&Vec::from_iter(&constraints)).unwrap();
            match &found {
                Some(text) => assert!(meets_all(&Vec::from_iter(text.chars())), "{written:?} {text}"),
                None => assert!(!short.iter().any(|text| meets_all(text)), "{written:?}"),
            }
            outcomes.insert(found.is_some());
        }
        assert_eq!(outcomes.len(), 2);
    }

    #[test]
    fn a_policy_sees_the_escapes_in_a_path() {
        let seen = Constraint { sees_escapes: true, ..constraint("+/a%2Fb") };
        assert_eq!(solve(&[&constraint("+/?"), &seen]).unwrap().unwrap(), format!("/a{SLASH_IN_PARAMETER}b"));
    }
}
