//! The caller as a handler holds it, for checks of its own.

use axess_core::{Rejection, call::Call, extract::credentials};
use axum::extract::FromRequestParts;
use http::{Request, request::Parts};

use crate::schema::CREDENTIAL_HEADERS;

/// An axum extractor for all that Cedar may read of a request, to hand to [`Authorizer::check`](crate::Authorizer::check).
#[derive(Clone)]
pub struct Caller(Parts);

/// Keeps what Cedar and the audit event may read of a request. No policy may read a credential's header.
pub fn caller_of(parts: &Parts) -> Caller {
    let (mut kept, ()) = Request::new(()).into_parts();
    kept.method = parts.method.clone();
    kept.uri = parts.uri.clone();
    kept.extensions = parts.extensions.clone();
    kept.headers = parts.headers.clone();
    for name in CREDENTIAL_HEADERS {
        kept.headers.remove(name);
    }
    Caller(kept)
}

impl Caller {
    pub(crate) fn to_call(&self, now: std::time::SystemTime) -> Call {
        Call::new(self.0.clone(), now)
    }
}

/// For a handler that gets the request's head and no extractors, as one of `rmcp` does.
impl TryFrom<&Parts> for Caller {
    type Error = Rejection;

    fn try_from(parts: &Parts) -> Result<Self, Rejection> {
        // This refuses a request that no Axess layer has seen.
        credentials(parts)?;
        Ok(caller_of(parts))
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Rejection> {
        Self::try_from(&*parts)
    }
}

axess_core::opaque_debug!(Caller);
