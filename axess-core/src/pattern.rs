use std::str::FromStr;

use crate::{IdError, SpiffeId, internal::quote};

/// An exact SPIFFE ID, or one that ends in `/*` and matches every ID below it, by whole segments.
///
/// ```
/// # use axess_core::IdPattern;
/// let pattern: IdPattern = "spiffe://example.com/ns/shop/*".parse()?;
/// assert!(pattern.matches(&"spiffe://example.com/ns/shop/sa/cart".parse()?));
/// assert!(!pattern.matches(&"spiffe://example.com/ns/shopping".parse()?));
/// assert!(!pattern.matches(&"spiffe://example.com/ns/shop".parse()?));
/// # Ok::<_, axess_core::IdError>(())
/// ```
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IdPattern(String);

impl IdPattern {
    /// Whether `id` is this ID, or lies below this prefix.
    pub fn matches(&self, id: &SpiffeId) -> bool {
        match self.0.strip_suffix('*') {
            Some(prefix) => id.as_str().starts_with(prefix),
            None => id.as_str() == self.0,
        }
    }

    /// The pattern as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<SpiffeId> for IdPattern {
    fn from(id: SpiffeId) -> Self {
        Self(id.as_str().to_owned())
    }
}

impl FromStr for IdPattern {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let invalid = |why| Err(IdError(format!("{} is not a pattern: {why}", quote(text))));
        let (base, tail) = text.strip_suffix("/*").map_or((text, ""), |base| (base, "/*"));
        if base.contains('*') {
            return invalid("`*` may only be the whole last segment");
        }
        let id: SpiffeId = base.parse()?;
        if id.path().is_empty() && tail.is_empty() {
            return invalid("no workload has an empty path; add `/*` to match the whole trust domain");
        }
        Ok(Self(format!("{id}{tail}")))
    }
}
