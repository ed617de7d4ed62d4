//! A map from patterns to values, for bans and tenant tables.

use foldhash::HashMap;

use crate::{id::SpiffeId, pattern::IdPattern};

/// Finds the most specific pattern for an ID, in a time that does not grow with the number of patterns.
#[derive(Clone, Debug)]
pub struct PatternMap<T>(HashMap<Box<str>, T>);

/// A prefix keeps its final slash. No exact ID ends in one, so the two kinds of key cannot collide.
fn key(pattern: &IdPattern) -> &str {
    pattern.as_str().trim_end_matches('*')
}

impl<T> PatternMap<T> {
    /// Adds or replaces the value of a pattern.
    pub fn insert(&mut self, pattern: &IdPattern, value: T) {
        self.0.insert(key(pattern).into(), value);
    }

    /// Removes exactly this pattern, and tells whether it was there.
    pub fn remove(&mut self, pattern: &IdPattern) -> bool {
        self.0.remove(key(pattern)).is_some()
    }

    /// Its patterns, in no order.
    pub fn patterns(&self) -> impl Iterator<Item = IdPattern> {
        let written = |key: &str| if key.ends_with('/') { format!("{key}*") } else { key.to_owned() };
        self.0.keys().filter_map(move |key| written(key).parse().ok())
    }

    /// The value of the exact ID, or else of its longest prefix.
    pub fn find(&self, id: &SpiffeId) -> Option<&T> {
        if self.0.is_empty() {
            return None;
        }
        let id = id.as_str();
        if let Some(exact) = self.0.get(id) {
            return Some(exact);
        }
        let mut prefixes = id.rmatch_indices('/').filter_map(|(slash, _)| id.get(..=slash));
        prefixes.find_map(|prefix| self.0.get(prefix))
    }
}

impl<T> Default for PatternMap<T> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_pattern_wins() {
        let mut map = PatternMap::default();
        for path in ["*", "a/*", "a/b"] {
            map.insert(&format!("spiffe://d/{path}").parse().unwrap(), path);
        }
        let find = |id: &str| map.find(&id.parse().unwrap()).copied();
        assert_eq!(find("spiffe://d/a/b"), Some("a/b"));
        assert_eq!(find("spiffe://d/a/b/c"), Some("a/*"));
        assert_eq!(find("spiffe://d/a"), Some("*"));
        assert_eq!(find("spiffe://other/a/b"), None);
    }
}
