//! The future of the layer's service.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use axum_core::{body::Body, response::Response};
use bytes::Bytes;
use pin_project_lite::pin_project;

use super::{responder::WaitingResponder, streams::StreamWatch};
use crate::{
    call::{OnResponse, ResponseHeaders},
    error::BoxError,
    sync::BoxFuture,
};

pin_project! {
    /// The future of a [`Guarded`](crate::Guarded) service. It boxes only when a stage has to wait.
    pub struct ResponseFuture<F, E> {
        #[pin]
        state: State<F, E>,
    }
}

pin_project! {
    #[project = StateProjection]
    enum State<F, E> {
        Admitted { #[pin] inner: F, finishing: Finishing },
        Answered { response: Option<Response> },
        Waiting { rest: BoxFuture<Result<Response, E>> },
    }
}

/// What is left to do on the inner service's response.
pub(super) struct Finishing {
    pub(super) on_response: Option<OnResponse>,
    pub(super) responder: Option<Box<WaitingResponder>>,
    pub(super) headers: ResponseHeaders,
    pub(super) watch: Option<StreamWatch>,
}

impl Finishing {
    /// The response in the handler's place, once the caller of an upload is no longer valid.
    fn refuse_upload(&mut self, cx: &mut Context<'_>) -> Option<Response> {
        let rejection = self.watch.as_mut()?.poll_upload(cx)?;
        let response = self.watch.take()?.refuse_upload(&rejection);
        Some(self.apply_to(response))
    }

    fn apply_to(&mut self, mut response: Response) -> Response {
        if let Some(look) = self.on_response.take() {
            response = look(response);
        }
        if let Some(responder) = self.responder.take() {
            response = responder.apply_to(response);
        }
        self.headers.add_to(&mut response);
        match self.watch.take() {
            Some(watch) => watch.apply_to(response),
            None => response,
        }
    }
}

impl<F, E> ResponseFuture<F, E> {
    pub(super) fn admitted(inner: F, finishing: Finishing) -> Self {
        Self { state: State::Admitted { inner, finishing } }
    }

    pub(super) fn answered(response: Response) -> Self {
        Self { state: State::Answered { response: Some(response) } }
    }

    pub(super) fn waiting(rest: BoxFuture<Result<Response, E>>) -> Self {
        Self { state: State::Waiting { rest } }
    }
}

impl<F, E, B> Future for ResponseFuture<F, E>
where
    F: Future<Output = Result<http::Response<B>, E>>,
    B: http_body::Body<Data = Bytes> + Send + 'static,
    B::Error: Into<BoxError>,
{
    type Output = Result<Response, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match self.project().state.project() {
            StateProjection::Admitted { inner, finishing } => {
                // This comes first, so that the handler reads no more of an upload after a ban.
                if let Some(refusal) = finishing.refuse_upload(cx) {
                    return Poll::Ready(Ok(refusal));
                }
                if let Poll::Ready(outcome) = inner.poll(cx) {
                    // `Body::new` does not box a body that is already axum's.
                    return Poll::Ready(outcome.map(|response| finishing.apply_to(response.map(Body::new))));
                }
                if let Some(watch) = &mut finishing.watch {
                    watch.begin_watching_upload();
                }
                finishing.refuse_upload(cx).map_or(Poll::Pending, |refusal| Poll::Ready(Ok(refusal)))
            }
            StateProjection::Answered { response } => match response.take() {
                Some(response) => Poll::Ready(Ok(response)),
                // The future was polled again after it had finished.
                None => Poll::Pending,
            },
            StateProjection::Waiting { rest } => rest.as_mut().poll(cx),
        }
    }
}

impl<F, E> std::fmt::Debug for ResponseFuture<F, E> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
