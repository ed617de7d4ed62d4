//! The one tower layer, which runs any list of stages.

mod future;
mod service;

use std::sync::Arc;

use axum_core::response::Response;
pub use future::ResponseFuture;
use http::request::Parts;
pub use service::Guarded;

use crate::{AuditEvent, Rejection, internal::Pipeline};

/// A tower layer that runs one stage of Axess, or all of them.
///
/// With axum, add it by `Router::layer` after the routes, so that it sees the router's match.
#[derive(Clone)]
pub struct Guard(pub(crate) Arc<Pipeline>);

impl Guard {
    /// Admits a request that has no credential at all. A bad credential is still refused, and
    /// Cedar still admits anonymous callers to public routes only.
    #[must_use]
    pub fn optional(mut self) -> Self {
        Arc::make_mut(&mut self.0).requires_principal = false;
        self
    }

    /// Sends audit events to `sink` in place of tracing: this layer's, and those of the layers and
    /// handlers behind it. It runs on the request's path, and must not block.
    #[must_use]
    pub fn audit(mut self, sink: impl Fn(&AuditEvent<'_>) + Send + Sync + 'static) -> Self {
        Arc::make_mut(&mut self.0).sink = Some(Arc::new(sink));
        self
    }

    /// Replaces the response to a refused request. [`Rejection::response_to`] gives the default one.
    #[must_use]
    pub fn on_rejection(
        mut self,
        respond: impl Fn(&Rejection, &Parts) -> Response + Send + Sync + 'static,
    ) -> Self {
        Arc::make_mut(&mut self.0).respond = Some(Arc::new(respond));
        self
    }
}

impl<S> tower_layer::Layer<S> for Guard {
    type Service = Guarded<S>;

    fn layer(&self, inner: S) -> Guarded<S> {
        Guarded { inner, pipeline: self.0.clone() }
    }
}

crate::opaque_debug!(Guard);
