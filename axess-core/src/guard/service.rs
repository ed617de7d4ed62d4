//! The service that runs the pipeline, and calls the inner service only if every stage has passed.
//!
//! The one exception is `danger_observe_only`.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use axum_core::response::Response;
use bytes::Bytes;
use http::Request;
use tower_service::Service;

use super::{
    future::{Finishing, ResponseFuture},
    probe::Probe,
    responder::WaitingResponder,
    streams::StreamWatch,
};
use crate::{
    audit, call::Call, error::BoxError, pipeline::Pipeline, rejection::Rejection, request_body::BodySlot,
};

/// The service that a [`Guard`](crate::Guard) makes.
pub struct Guarded<S> {
    pub(super) inner: S,
    pub(super) pipeline: Arc<Pipeline>,
}

impl<S: Clone> Clone for Guarded<S> {
    fn clone(&self) -> Self {
        self.pipeline.protection().note_clone();
        Self { inner: self.inner.clone(), pipeline: self.pipeline.clone() }
    }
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
        let (parts, mut body) = request.into_parts();
        if Probe::intercept(&parts) {
            return ResponseFuture::answered(Response::default());
        }
        let mut call = Call::new(parts, self.pipeline.clock.now());
        if let Some(resource) = &self.pipeline.protected_resource {
            if let Some(metadata) = resource.answer(&call.parts.method, call.uri_as_sent()) {
                return ResponseFuture::answered(metadata);
            }
            call.evidence.challenge.resource_metadata = Some(resource.metadata_url.clone());
        }
        call.body = BodySlot::take_from(&mut body);
        call.is_observed = self.pipeline.observes_only;
        if let Some(sink) = &self.pipeline.sink {
            call.parts.extensions.insert(sink.clone());
        }
        let paused = match self.pipeline.run_from(0, &mut call) {
            Ok(None) => return conclude(&self.pipeline, call, Ok(()), body, &mut self.inner),
            Err(rejection) => return conclude(&self.pipeline, call, Err(rejection), body, &mut self.inner),
            Ok(Some(paused)) => paused,
        };
        // Only the service that was polled is ready, so the future takes that one and leaves a clone here.
        let clone = self.inner.clone();
        let mut inner = std::mem::replace(&mut self.inner, clone);
        let pipeline = self.pipeline.clone();
        ResponseFuture::waiting(Box::pin(async move {
            let outcome = pipeline.resume(paused, &mut call).await;
            conclude(&pipeline, call, outcome, body, &mut inner).await
        }))
    }
}

/// The one place where a request reaches the inner service.
fn conclude<S: Service<Request<B>>, B: 'static>(
    pipeline: &Pipeline,
    mut call: Call,
    outcome: Result<(), Rejection>,
    mut body: B,
    inner: &mut S,
) -> ResponseFuture<S::Future, S::Error> {
    if outcome.is_err() || pipeline.reports_admissions {
        audit::report(&call, outcome.as_ref().err());
    }
    match outcome {
        Ok(()) => {}
        Err(rejection) if pipeline.observes_only => call.waive(rejection),
        Err(rejection) => return ResponseFuture::answered(pipeline.respond(&call, rejection)),
    }
    let (headers, on_response) = (std::mem::take(&mut call.response_headers), call.on_response.take());
    let watch = StreamWatch::of(&call, pipeline);
    call.body.give_back(&mut body);
    let parts = call.into_parts();
    let responder = pipeline.responder.clone();
    let responder =
        responder.map(|responder| Box::new(WaitingResponder { responder, request: parts.clone() }));
    ResponseFuture::admitted(
        inner.call(Request::from_parts(parts, body)),
        Finishing { on_response, responder, headers, watch },
    )
}

impl<S: std::fmt::Debug> std::fmt::Debug for Guarded<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Guarded").field("inner", &self.inner).finish_non_exhaustive()
    }
}
