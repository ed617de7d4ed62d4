use axess_core::{Credentials, Rejection, internal::Call};
use axum::extract::FromRequestParts;
use http::{Request, request::Parts};

/// An axum extractor for all that Cedar may read of a request, to hand to [`Authorizer::check`](crate::Authorizer::check).
#[derive(Clone)]
pub struct Caller(Parts);

impl Caller {
    pub(crate) fn of(parts: &Parts) -> Self {
        let (mut kept, ()) = Request::new(()).into_parts();
        (kept.method, kept.uri, kept.extensions) =
            (parts.method.clone(), parts.uri.clone(), parts.extensions.clone());
        if let Some(id) = parts.headers.get("x-request-id") {
            kept.headers.insert("x-request-id", id.clone());
        }
        Self(kept)
    }

    pub(crate) fn to_call(&self, now: std::time::SystemTime) -> Call {
        Call::new(self.0.clone(), now)
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Rejection> {
        // Refuses where no Axess layer ran.
        Credentials::from_request_parts(parts, state).await?;
        Ok(Self::of(parts))
    }
}

axess_core::opaque_debug!(Caller);
