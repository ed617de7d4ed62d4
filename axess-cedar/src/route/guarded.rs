//! Keeps a declared route's handler from running where no layer has applied the route table.

use std::future::{Ready, ready};

use axess_core::{Reason, credentials::Evidence, guard::probe::Protection, progress::Progress};
use axum::{
    extract::Request,
    handler::Handler,
    response::{IntoResponse, Response},
};
use futures_util::future::Either;

const NO_LAYER: &str = "a route has a requirement, but no layer with policies ran; add `.layer(axess.layer())` after `into_router`";

/// Whoever writes a requirement beside a handler relies on it, so a forgotten layer must not open the route.
pub(super) struct GuardedHandler<H>(pub(super) H);

impl<H: Clone> Clone for GuardedHandler<H> {
    fn clone(&self) -> Self {
        Protection::RouteTable.note_clone();
        Self(self.0.clone())
    }
}

impl<H: Handler<T, S>, T, S> Handler<T, S> for GuardedHandler<H> {
    type Future = Either<H::Future, Ready<Response>>;

    fn call(self, request: Request, state: S) -> Self::Future {
        let progress = request.extensions().get().map(|credentials| &Evidence::of(credentials).progress);
        if matches!(progress, Some(Progress::PastCedar(_) | Progress::Waived(_))) {
            return Either::Left(self.0.call(request, state));
        }
        // No audit event will carry the advice.
        axess_core::log!(error, "{NO_LAYER}");
        Either::Right(ready(Reason::Misconfigured.because(NO_LAYER).into_response()))
    }
}
