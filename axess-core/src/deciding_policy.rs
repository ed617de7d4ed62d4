//! A policy that has refused a request, as the application sees it.

use std::{collections::BTreeMap, sync::Arc};

/// A `forbid` that has decided a refusal. [`Rejection::policies`](crate::Rejection::policies) gives these.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DecidingPolicy {
    id: String,
    annotations: BTreeMap<String, String>,
}

/// All that have decided one request. A cached verdict shares them with its refusals.
pub type DecidingPolicies = Option<Arc<Vec<DecidingPolicy>>>;

impl DecidingPolicy {
    /// Its `@id`, or else `<file>#<position>`. For a linked template, it is the link's ID.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The text of its annotation with this name, such as `@advice("…")`.
    pub fn annotation(&self, name: &str) -> Option<&str> {
        self.annotations.get(name).map(String::as_str)
    }

    /// The name and the text of each annotation.
    pub fn annotations(&self) -> impl Iterator<Item = (&str, &str)> {
        self.annotations.iter().map(|(name, text)| (name.as_str(), text.as_str()))
    }
}

/// The policy with this ID and these annotations.
pub fn deciding_policy<'a>(
    id: String,
    annotations: impl Iterator<Item = (&'a str, &'a str)>,
) -> DecidingPolicy {
    DecidingPolicy { id, annotations: annotations.map(|(name, text)| (name.into(), text.into())).collect() }
}
