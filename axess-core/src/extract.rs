//! The axum extractors for the caller.
//!
//! A handler with no Axess layer in front must not take its caller for an anonymous one. So even the
//! optional extractors answer 500 unless a layer has looked for a credential.

use axum_core::extract::{FromRequestParts, OptionalFromRequestParts};
use http::request::Parts;

use crate::{
    credentials::{Credentials, Evidence},
    principal::{Principal, WorkloadPrincipal},
    rejection::{Reason, Rejection},
    validity::Validity,
};

const NO_LAYER: &str =
    "a handler asks for the caller, but no Axess layer ran; add `.layer(axess.layer())` after the routes";

/// No layer ran, so no audit event will carry the advice. It is logged here.
fn no_layer() -> Rejection {
    crate::log!(error, "{NO_LAYER}");
    Reason::Misconfigured.because(NO_LAYER)
}

/// What the layers have left in the request. It is an error if none ran.
pub fn credentials(parts: &Parts) -> Result<&Credentials, Rejection> {
    parts.extensions.get().ok_or_else(no_layer)
}

fn optional(parts: &Parts) -> Result<Option<&WorkloadPrincipal>, Rejection> {
    if let Some(Principal::Workload(workload)) = parts.extensions.get() {
        return Ok(Some(workload));
    }
    if !Evidence::of(credentials(parts)?).progress.has_sought_credential() {
        return Err(no_layer());
    }
    Ok(None)
}

fn required(parts: &Parts) -> Result<WorkloadPrincipal, Rejection> {
    match optional(parts)? {
        Some(workload) => Ok(workload.clone()),
        None => Err(Evidence::of(credentials(parts)?).no_credential()),
    }
}

impl<S: Sync> FromRequestParts<S> for WorkloadPrincipal {
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Rejection> {
        required(parts)
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for WorkloadPrincipal {
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>, Rejection> {
        Ok(optional(parts)?.cloned())
    }
}

impl<S: Sync> FromRequestParts<S> for Principal {
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Rejection> {
        required(parts).map(Self::Workload)
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Principal {
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>, Rejection> {
        Ok(optional(parts)?.cloned().map(Self::Workload))
    }
}

impl<S: Sync> FromRequestParts<S> for Credentials {
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Rejection> {
        credentials(parts).cloned()
    }
}

impl<S: Sync> FromRequestParts<S> for Validity {
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Rejection> {
        // Without a layer that authenticates, there would be nothing to end, and a stream would run for ever.
        optional(parts)?;
        Ok(credentials(parts)?.validity())
    }
}
