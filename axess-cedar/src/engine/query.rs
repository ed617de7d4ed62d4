//! What the engine is asked, and why it may fail to ask Cedar.

use axess_core::{BoxError, WorkloadPrincipal, call::Call, decision::Target, quoting::quote};

use crate::{
    context_values::ContextValues,
    entity::Entity,
    mcp::Arguments,
    route::Params,
    schema::{Schema, SchemaMismatch, TargetError},
};

/// One caller, one action and one resource.
pub(crate) struct Query<'a> {
    pub(crate) call: &'a Call,
    pub(crate) principal: &'a WorkloadPrincipal,
    pub(crate) target: &'a Target,
    pub(crate) params: &'a Params,
    /// The application's entities for this request.
    pub(crate) entities: &'a [Entity],
    /// What a check adds to the context. The request's own [`ContextValues`] are in `call`.
    pub(crate) context: &'a ContextValues,
    /// Those of the MCP tool call that is being decided.
    pub(crate) arguments: Option<&'a Arguments>,
    pub(crate) existence: Existence,
}

/// What is known about whether the resource exists.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Existence {
    /// Where the data says nothing, the resource is in the tenant that the request names.
    Assumed,
    /// The data must have the resource, and put it in that tenant.
    Required,
    /// The request names no action and no resource, and only its caller is judged.
    NoResource,
}

impl Query<'_> {
    /// Whether the application supplies a part of the context.
    pub(super) fn has_own_context(&self, schema: &Schema) -> bool {
        !self.context.0.is_empty() || schema.has_own_context(&self.target.action)
    }
}

impl Existence {
    pub(crate) fn from_must_exist(must_exist: bool) -> Self {
        if must_exist { Self::Required } else { Self::Assumed }
    }
}

/// Why no request could be put to Cedar. The query is denied, with this among the decision's errors.
#[derive(Debug, thiserror::Error)]
pub(super) enum RequestError {
    #[error(transparent)]
    Target(#[from] TargetError),
    #[error(
        "the resource must exist, and neither a provider nor the static entities have it; if the request creates or lists, set must_exist to false"
    )]
    NoSuchResource,
    #[error("the request names the tenant {}, but the resource is in none", quote(.0))]
    InNoTenant(String),
    #[error("the request names the tenant {}, but the resource is in {}", quote(.named), quote(.owner))]
    InOtherTenant { named: String, owner: String },
    #[error("{0}")]
    Mismatch(SchemaMismatch),
    #[error("{0}")]
    Cedar(#[source] BoxError),
}

impl RequestError {
    pub(super) fn from_cedar(error: impl Into<BoxError>) -> Self {
        Self::Cedar(error.into())
    }
}
