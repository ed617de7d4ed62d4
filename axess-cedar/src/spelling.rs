//! Finds the names that one typing mistake separates from a given name.

use std::collections::BTreeSet;

/// Those of `known` that one inserted, deleted or replaced character, or one swap of neighbours, turns `name` into.
///
/// It looks up each edit that could lead to a known name, so its cost does not grow with their number.
pub(crate) fn one_edit_away<'a>(name: &str, known: &'a BTreeSet<String>) -> BTreeSet<&'a String> {
    let mut found = BTreeSet::new();
    for (start, end) in (0..=name.len()).filter_map(|offset| name.split_at_checked(offset)) {
        let mut rest = end.chars();
        let (first, after_first) = (rest.next(), rest.as_str());
        let mut edits = vec![format!("{start}{after_first}")];
        if let (Some(first), Some(second)) = (first, rest.next()) {
            edits.push(format!("{start}{second}{first}{}", rest.as_str()));
        }
        let followers = characters_after(start, known);
        for other in &followers {
            edits.extend([format!("{start}{other}{end}"), format!("{start}{other}{after_first}")]);
        }
        found.extend(edits.iter().filter(|edit| *edit != name).filter_map(|edit| known.get(edit)));
        // A later edit would keep a start that no known name has.
        if !first.is_some_and(|first| followers.contains(&first)) {
            break;
        }
    }
    found
}

/// Each character that follows `start` in some known name.
fn characters_after(start: &str, known: &BTreeSet<String>) -> Vec<char> {
    let first_from =
        |least: char| known.range(format!("{start}{least}")..).next()?.strip_prefix(start)?.chars().next();
    std::iter::successors(first_from('\0'), |last| first_from((*last..=char::MAX).nth(1)?)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_exactly_the_names_at_a_distance_of_one() {
        let mut names = BTreeSet::from([String::new()]);
        for _ in 0..4 {
            let longer =
                names.iter().flat_map(|name| ['a', 'é', char::MAX].map(|last| format!("{name}{last}")));
            names.extend(longer.collect::<Vec<_>>());
        }
        for step in [1, 7, 50] {
            let known: BTreeSet<_> = names.iter().step_by(step).cloned().collect();
            for name in &names {
                let near = known.iter().filter(|other| strsim::damerau_levenshtein(other, name) == 1);
                assert_eq!(one_edit_away(name, &known), near.collect(), "{name}");
            }
        }
    }
}
