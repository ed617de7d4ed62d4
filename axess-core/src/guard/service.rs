use std::{
    sync::Arc,
    task::{Context, Poll},
};

use axum_core::response::Response;
use bytes::Bytes;
use http::Request;
use tower_service::Service;

use super::ResponseFuture;
use crate::{
    BoxError, Rejection,
    internal::{Call, Pipeline},
};

/// The service that a [`Guard`](crate::Guard) makes.
#[derive(Clone)]
pub struct Guarded<S> {
    pub(super) inner: S,
    pub(super) pipeline: Arc<Pipeline>,
}

impl<S, B, ResBody> Service<Request<B>> for Guarded<S>
where
    S: Service<Request<B>, Response = http::Response<ResBody>> + Clone + Send + 'static,
    S::Future: Send,
    B: Send + 'static,
    ResBody: http_body::Body<Data = Bytes> + Send + 'static,
    ResBody::Error: Into<BoxError>,
{
    type Response = Response;
    type Error = S::Error;
    type Future = ResponseFuture<S::Future, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (parts, body) = request.into_parts();
        let mut call = Call::new(parts, self.pipeline.clock.now());
        if let Some(sink) = &self.pipeline.sink {
            call.evidence.sink = Some(sink.clone());
        }
        let outcome = match self.pipeline.run(&mut call, 0) {
            Ok(None) => Ok(()),
            Err(rejection) => Err(rejection),
            Ok(Some(paused)) => {
                let pipeline = self.pipeline.clone();
                // The service that was polled ready is the one to call.
                let fresh = self.inner.clone();
                let mut inner = std::mem::replace(&mut self.inner, fresh);
                return ResponseFuture::waiting(Box::pin(async move {
                    let outcome = pipeline.resume(&mut call, paused).await;
                    proceed(&pipeline, call, outcome, &mut inner, body).await
                }));
            }
        };
        proceed(&self.pipeline, call, outcome, &mut self.inner, body)
    }
}

fn proceed<S: Service<Request<B>>, B>(
    pipeline: &Pipeline,
    call: Call,
    outcome: Result<(), Rejection>,
    inner: &mut S,
    body: B,
) -> ResponseFuture<S::Future, S::Error> {
    let additions = call.additions;
    match pipeline.conclude(&call, outcome) {
        Some(refusal) => ResponseFuture::refused(refusal),
        None => ResponseFuture::admitted(inner.call(Request::from_parts(call.into_parts(), body)), additions),
    }
}

impl<S: std::fmt::Debug> std::fmt::Debug for Guarded<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Guarded").field("inner", &self.inner).finish_non_exhaustive()
    }
}
