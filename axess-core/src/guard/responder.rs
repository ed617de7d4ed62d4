//! Applies `on_rejection` to a refusal from behind the layer: a handler's, an extractor's or a later layer's.

use std::sync::Arc;

use axum_core::response::Response;
use http::{HeaderName, header, request::Parts};

use crate::{
    pipeline::{Responder, respond_with},
    rejection::{DefaultResponse, Rejection},
};

/// These describe the default response, or its body, and must not outlive it.
const OF_DEFAULT_RESPONSE: [HeaderName; 7] = [
    header::CONTENT_TYPE,
    header::CONTENT_LENGTH,
    header::CONTENT_ENCODING,
    header::CACHE_CONTROL,
    header::WWW_AUTHENTICATE,
    HeaderName::from_static("grpc-status"),
    HeaderName::from_static("grpc-message"),
];

/// The application's responder, with the request that it may have to answer.
pub(super) struct WaitingResponder {
    pub(super) responder: Arc<Responder>,
    pub(super) request: Parts,
}

impl WaitingResponder {
    /// A response that the handler has made itself stays, and so does a refusal whose status it has changed.
    pub(super) fn apply_to(self, response: Response) -> Response {
        let extensions = response.extensions();
        let (Some(DefaultResponse(status)), Some(rejection)) =
            (extensions.get(), extensions.get::<Rejection>())
        else {
            return response;
        };
        if *status != response.status() {
            return response;
        }
        let mut own = respond_with(&*self.responder, rejection.clone(), &self.request);
        // A layer in between may have added headers, such as those of CORS.
        for name in response.headers().keys() {
            if !OF_DEFAULT_RESPONSE.contains(name) && !own.headers().contains_key(name) {
                for value in response.headers().get_all(name) {
                    own.headers_mut().append(name, value.clone());
                }
            }
        }
        own
    }
}
