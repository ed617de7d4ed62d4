//! Finds a string that is in some shapes and in none of some others, or shows that there is none.
//!
//! It walks all shapes in step, one character at a time and breadth first, so the string is a shortest one.

use std::collections::{BTreeSet, HashSet, VecDeque};

use axess_core::shape::{Class, Shape};

use super::verdict::Unknown;

/// In a path, these stand for a `/` and a `%` inside a parameter. They are from Unicode's private use area.
pub(super) const SLASH_IN_PARAMETER: char = '\u{e000}';
pub(super) const PERCENT_IN_PARAMETER: char = '\u{e001}';
/// What stands in one segment of a path.
pub(super) const IN_SEGMENT: Class = Class::Where(|character| !['/', '%'].contains(&character));
/// What stands in the wildcard of a path.
pub(super) const IN_WILDCARD: Class =
    Class::Where(|character| ![SLASH_IN_PARAMETER, '%'].contains(&character));
/// The search tries these at each step, because the classes of a proof treat them unlike a letter.
const SPECIAL: [char; 4] = ['/', '%', SLASH_IN_PARAMETER, PERCENT_IN_PARAMETER];
/// The first of these that no shape expects stands for all other characters. Those of a SPIFFE ID come first.
const FILLERS: &str = "abcdefghijklmnopqrstuvwxyz0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_-.~¡¿";
const MAX_STATES: usize = 100_000;

#[derive(Clone)]
pub(super) struct Constraint {
    pub(super) shape: Shape,
    pub(super) must_match: bool,
    /// Whether the shape is about the path that policies see, which is [`with_escapes`].
    pub(super) sees_escapes: bool,
}

/// Each position that some constraint's shape has reached, after the index of that constraint.
type State = Vec<(usize, usize)>;

impl Constraint {
    pub(super) fn new(shape: Shape, must_match: bool) -> Self {
        Self { shape, must_match, sees_escapes: false }
    }
}

/// A path as policies see it.
pub(super) fn with_escapes(path: &str) -> String {
    path.replace(SLASH_IN_PARAMETER, "%2F").replace(PERCENT_IN_PARAMETER, "%25")
}

/// `None` means that no string meets all the constraints.
pub(super) fn solve(constraints: &[&Constraint]) -> Result<Option<String>, Unknown> {
    let starts = constraints.iter().map(|constraint| constraint.shape.start());
    let start: State = starts
        .enumerate()
        .flat_map(|(index, positions)| positions.into_iter().map(move |at| (index, at)))
        .collect();
    let required = constraints.iter().filter(|constraint| constraint.must_match).count();
    let (mut seen, mut to_visit) = (HashSet::from([start.clone()]), VecDeque::from([(start, String::new())]));
    while let Some((state, read)) = to_visit.pop_front() {
        let places =
            || state.iter().filter_map(|(index, position)| Some((*constraints.get(*index)?, *position)));
        let ended: Vec<_> =
            places().filter(|(constraint, position)| *position == constraint.shape.end()).collect();
        if ended.len() == required && ended.iter().all(|(constraint, _)| constraint.must_match) {
            return Ok(Some(read));
        }
        let expected: BTreeSet<_> =
            places().filter_map(|(constraint, position)| constraint.shape.expected_at(position)).collect();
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
        let positions = constraint.shape.read(places.iter().map(|(_, position)| *position).collect(), seen);
        match (constraint.must_match, positions.first()) {
            (true, None) => return None,
            (true, Some(_)) => alive += 1,
            (false, Some(first)) if constraint.shape.takes_any_rest_at(*first) => return None,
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
        let append = |shape: Shape, character| match character {
            '*' => shape.any_number(Class::Any),
            '?' => shape.any_number(IN_SEGMENT),
            other => shape.one(Class::Only(other)),
        };
        Constraint::new(written.chars().skip(1).fold(Shape::new(), append), written.starts_with('+'))
    }

    /// The plainest matcher, which shares nothing with the one under test.
    fn fits(pattern: &[u8], text: &[char]) -> bool {
        match (pattern, text) {
            ([], _) => text.is_empty(),
            ([b'*' | b'?', later @ ..], _) if fits(later, text) => true,
            ([b'*', ..], [_, rest @ ..]) => fits(pattern, rest),
            ([b'?', ..], [first, rest @ ..]) => !['/', '%'].contains(first) && fits(pattern, rest),
            ([expected, later @ ..], [first, rest @ ..]) => {
                char::from(*expected) == *first && fits(later, rest)
            }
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
            let constraints: Vec<_> = written.iter().map(|pattern| constraint(pattern)).collect();
            let meets_all = |text: &[char]| {
                written.iter().all(|pattern| fits(&pattern.as_bytes()[1..], text) == pattern.starts_with('+'))
            };
            let found = solve(&Vec::from_iter(&constraints)).unwrap();
            match &found {
                Some(text) => assert!(meets_all(&Vec::from_iter(text.chars())), "{written:?} {text}"),
                None => assert!(!short.iter().any(|text| meets_all(text)), "{written:?}"),
            }
            // The warnings' search, for two shapes that must match, has to agree with this one.
            if let [left, right, ..] = constraints.as_slice() {
                let both = [left, right].map(|side| Constraint::new(side.shape.clone(), true));
                let is_shared = solve(&both.each_ref()).unwrap().is_some();
                assert_eq!(left.shape.overlaps(&right.shape), is_shared, "{written:?}");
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
