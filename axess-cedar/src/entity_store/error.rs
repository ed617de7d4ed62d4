//! Why an entity is refused.

use axess_core::{BoxError, error::with_causes, quoting::quote};
use cedar_policy::EntityUid;
use serde_json::Value;

use crate::workload_id::SpellingError;

/// Why entities cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum EntityError {
    #[error("{0}")]
    Syntax(#[from] serde_json::Error),
    #[error("it is not a JSON list of entities")]
    NotAList,
    #[error("an entity is not a JSON object")]
    NotAnObject,
    #[error("an entity has the unknown key {0:?}; it can have uid, attrs, parents and tags")]
    UnknownKey(String),
    #[error("an entity has no `uid`")]
    NoUid,
    #[error(r#"expected {{"type": a type's name, "id": a string}}, found {0}"#)]
    BadUid(Box<Value>),
    #[error("`parents` is not a list")]
    ParentsNotAList,
    #[error("{0} is its own ancestor; remove the cycle from `parents`")]
    Cycle(Box<EntityUid>),
    #[error("{through} is in a chain of `parents` with more than {limit} entities, which is the limit")]
    LongChain { through: Box<EntityUid>, limit: usize },
    #[error("{0} is listed twice")]
    Repeated(Box<EntityUid>),
    #[error(
        "{0} may only have parents of the type {1}, and the attributes that your schema adds to Workload; check its `parents` and `attrs`. Its tenant and trust domain come from its credential"
    )]
    WorkloadWithData(Box<EntityUid>, String),
    #[error("{0}: write `Workload` with no namespace, wherever the schema declares it")]
    WorkloadInNamespace(Box<EntityUid>),
    #[error("it is given the tenant {}, and the attribute {}", quote(.given), quote(.attribute))]
    TwoTenants { given: String, attribute: String },
    #[error(transparent)]
    Spelling(#[from] SpellingError),
    #[error("{}", with_causes(&**.0))]
    Cedar(#[source] BoxError),
}

pub(super) fn from_cedar(error: impl Into<BoxError>) -> EntityError {
    EntityError::Cedar(error.into())
}
