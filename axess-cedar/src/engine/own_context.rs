//! Reads the application's part of the context, as the schema declares it for one action.

use axess_core::{BoxError, error::with_causes, json};
use cedar_policy::Context;
use serde_json::{Map, Value};

use super::query::Query;
use crate::{
    context_values::ContextValues,
    entity_store::References,
    schema::{DeclaredAction, Schema},
};

pub(super) struct OwnContext {
    pub(super) values: Context,
    /// The entities among the values.
    pub(super) references: References,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum OwnContextError {
    /// A misspelt name would leave an optional member absent, which could turn a `forbid` off.
    #[error("the schema declares no member `{0}` for the application to supply")]
    Undeclared(String),
    #[error("{}; supply it with `ContextValues`, `Access::context` or a test case's `context`", with_causes(&**.0))]
    Cedar(#[source] BoxError),
}

/// `None` means that the action has only Axess's members.
pub(super) fn read(
    query: &Query<'_>,
    action: &DeclaredAction,
    schema: &Schema,
) -> Result<Option<OwnContext>, OwnContextError> {
    if let Some(name) = query.context.0.keys().find(|name| !action.own_context.contains(*name)) {
        return Err(OwnContextError::Undeclared(name.clone()));
    }
    let Some(application) = schema.application.as_ref().filter(|_| !action.own_context.is_empty()) else {
        return Ok(None);
    };
    let mut members = Map::new();
    for (name, value) in query.call.parts.extensions.get().into_iter().flat_map(|ContextValues(all)| all) {
        if action.own_context.contains(name) {
            members.insert(name.clone(), value.clone());
        } else if !schema.declares_context_member(name) {
            return Err(OwnContextError::Undeclared(name.clone()));
        }
    }
    members.extend(query.context.0.clone());
    let members = json::without_nulls(Value::Object(members));
    let values = Context::from_json_value(members, Some((application, &action.uid))).map_err(from_cedar)?;
    values.validate(application, &action.uid).map_err(from_cedar)?;
    let mut references = References::default();
    references.add(&values.to_json_value().map_err(from_cedar)?, None).map_err(from_cedar)?;
    Ok(Some(OwnContext { values, references }))
}

fn from_cedar(error: impl Into<BoxError>) -> OwnContextError {
    OwnContextError::Cedar(error.into())
}
