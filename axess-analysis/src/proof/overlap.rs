//! The paths that two routes' patterns share, as samples with a mark wherever any text may be.

use axess_cedar::route::{Part, RouteSummary};
use axess_core::shape::{Class, Shape};

use super::request_set::{Params, fill};

/// Stands around the number of a segment in a sample path, where any text may be. No route has it.
pub(super) const MARK: char = '\u{1}';

/// What two patterns, or two of their segments, have in common.
#[derive(PartialEq)]
pub(super) enum Overlap {
    Nothing,
    /// Everything that fits both is a special case of this.
    Sample(String),
    Crossing,
}

/// For each length, the most general path that fits both patterns. `depth` is the most slashes that a pattern has.
pub(super) fn common_paths(
    left: &RouteSummary,
    right: &RouteSummary,
    depth: usize,
    with_final_slash: bool,
) -> impl Iterator<Item = String> {
    lengths(left, right, depth)
        .flat_map(move |length| overlaps(left, right, length, with_final_slash))
        .filter_map(|overlap| match overlap {
            Overlap::Sample(path) => Some(path),
            Overlap::Nothing | Overlap::Crossing => None,
        })
}

/// The numbers of segments that a path which fits both may have, longest first.
pub(super) fn lengths(
    left: &RouteSummary,
    right: &RouteSummary,
    depth: usize,
) -> impl Iterator<Item = usize> {
    let least = segments(left).len().max(segments(right).len());
    // At this length no pattern's start meets another's end, so a longer path takes the same routes.
    let most = if has_wildcard(left) && has_wildcard(right) { 2 * depth + 1 } else { least };
    (least..=most).rev()
}

/// What two patterns share among the paths with `length` segments.
pub(super) fn overlaps(
    left: &RouteSummary,
    right: &RouteSummary,
    length: usize,
    with_final_slash: bool,
) -> Vec<Overlap> {
    let may_end_in_slash = with_final_slash || [left, right].iter().any(|route| route.pattern.ends_with('/'));
    let right = stretched(right, length, may_end_in_slash);
    stretched(left, length, may_end_in_slash)
        .iter()
        .flat_map(|left| right.iter().map(|right| overlap_of_paths(left, right)))
        .collect()
}

fn overlap_of_paths(left: &str, right: &str) -> Overlap {
    let (mut path, mut is_crossing) = (Vec::new(), false);
    for (position, (left, right)) in left.split('/').zip(right.split('/')).enumerate() {
        match overlap_of_segments(left, right) {
            Overlap::Nothing => return Overlap::Nothing,
            Overlap::Sample(segment) => path.push(number_marks(&segment, position)),
            Overlap::Crossing => is_crossing = true,
        }
    }
    if is_crossing { Overlap::Crossing } else { Overlap::Sample(path.join("/")) }
}

fn overlap_of_segments(left: &str, right: &str) -> Overlap {
    let covers = |general: &str, special: &str| {
        let append = |shape: Shape, character| match character {
            MARK => shape.one_or_more(Class::Any),
            _ => shape.one(Class::Only(character)),
        };
        general.chars().fold(Shape::new(), append).contains(special)
    };
    if left == right || covers(right, left) {
        return Overlap::Sample(left.into());
    }
    if covers(left, right) {
        return Overlap::Sample(right.into());
    }
    let ends = |segment| Some((str::split_once(segment, MARK)?.0, str::rsplit_once(segment, MARK)?.1));
    let Some(((left_start, left_end), (right_start, right_end))) = ends(left).zip(ends(right)) else {
        return Overlap::Nothing;
    };
    let may_share = (left_start.starts_with(right_start) || right_start.starts_with(left_start))
        && (left_end.ends_with(right_end) || right_end.ends_with(left_end));
    if may_share { Overlap::Crossing } else { Overlap::Nothing }
}

/// The names of the marks in a part of a sample.
pub(super) fn marks_in(sample: &str) -> impl Iterator<Item = &str> {
    sample.split(MARK).skip(1).step_by(2)
}

/// Gives each mark a text of its own, so that two parameters are equal only if they come from one place.
fn number_marks(segment: &str, position: usize) -> String {
    let mut texts = segment.split(MARK);
    let first = texts.next().unwrap_or_default().to_owned();
    texts
        .zip(1..)
        .fold(first, |start, (text, count)| format!("{start}{MARK}{position}\u{2}{count}{MARK}{text}"))
}

/// The pattern with marks for its parameters, and with the wildcard spread over as many segments as make `length`.
///
/// A wildcard takes a final slash too, which matters only where the other table tells such paths apart.
fn stretched(route: &RouteSummary, length: usize, may_end_in_slash: bool) -> Vec<String> {
    let Some(spare) = length.checked_sub(segments(route).len()) else { return Vec::new() };
    let with_wildcard = |value: &str| {
        fill(
            &route.path,
            &Params::new(),
            |part, _| if part.is_wildcard() { value.into() } else { MARK.into() },
        )
    };
    if spare == 0 {
        return vec![with_wildcard(&MARK.to_string())];
    }
    // In `/a{*rest}` and `/{*rest}:cancel` the wildcard may begin or end with a slash, and add nothing to that segment.
    let middle = format!("/{MARK}").repeat(spare - 1);
    let values = [
        format!("{MARK}{middle}/{MARK}"),
        format!("{middle}/{MARK}"),
        format!("{MARK}{middle}/"),
        format!("{middle}/"),
    ];
    let empty_segments = |path: &str| {
        let counted = path.strip_suffix('/').filter(|_| may_end_in_slash).unwrap_or(path);
        counted.split('/').filter(|segment| segment.is_empty()).count()
    };
    let paths = values.iter().filter(|_| has_wildcard(route)).map(|value| with_wildcard(value));
    paths.filter(|path| empty_segments(path) == empty_segments(&with_wildcard("-"))).collect()
}

pub(super) fn has_wildcard(route: &RouteSummary) -> bool {
    route.path.iter().any(Part::is_wildcard)
}

/// The segments up to that in which the wildcard begins.
pub(super) fn leading_segments(route: &RouteSummary) -> Vec<String> {
    let parts = route.path.split_inclusive(Part::is_wildcard).next().unwrap_or_default();
    fill(parts, &Params::new(), |_, _| MARK.to_string()).split('/').map(str::to_owned).collect()
}

/// The pattern's segments, with one mark for each parameter.
fn segments(route: &RouteSummary) -> Vec<String> {
    fill(&route.path, &Params::new(), |_, _| MARK.to_string()).split('/').map(str::to_owned).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_segments_share_the_narrower_one_or_cross_or_share_nothing() {
        let marked = |segment: &str| segment.replace('*', &MARK.to_string());
        let overlap = |left, right| overlap_of_segments(&marked(left), &marked(right));
        assert!(overlap("*", "a-*") == Overlap::Sample(marked("a-*")));
        assert!(overlap("a-*", "*.json") == Overlap::Crossing);
        assert!(overlap("a-*", "b-*") == Overlap::Nothing && overlap("a-*", "a-") == Overlap::Nothing);
    }
}
