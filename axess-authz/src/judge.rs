//! Sends a request through the layer, to a handler that only reports who is calling.

use axess_core::{Guard, Reason, Rejection};
use axum::{
    Router,
    extract::Request,
    response::{IntoResponse, Response},
};
use http::HeaderMap;
use tower_service::Service;

use crate::{headers::IdentityHeaders, routes::RoutePaths};

#[derive(Clone)]
pub(crate) struct Judge(Router);

pub(crate) enum Outcome {
    Allowed {
        identity: IdentityHeaders,
        /// What the layer would add to the application's response, such as a DPoP nonce.
        response_headers: HeaderMap,
    },
    /// It holds the layer's response.
    Refused(Reason, Response),
}

impl Judge {
    pub(crate) fn new(guard: Guard, paths: &RoutePaths) -> Self {
        // `with_state` builds the routes once. Otherwise each request would build its own.
        Self(paths.router(guard, report_caller).with_state(()))
    }

    pub(crate) async fn judge(mut self, request: Request) -> Outcome {
        // A router is always ready, and never fails.
        let Ok(mut response) = self.0.call(request).await;
        // Only the handler leaves this, so no status or header can pass for permission.
        if let Some(identity) = response.extensions_mut().remove() {
            let mut response_headers = response.into_parts().0.headers;
            response_headers.remove(http::header::CONTENT_LENGTH);
            return Outcome::Allowed { identity, response_headers };
        }
        match response.extensions().get().map(Rejection::reason) {
            Some(reason) if response.status() == reason.status() => Outcome::Refused(reason, response),
            _ => {
                let fault = Reason::Misconfigured.because("the layer has neither admitted nor refused");
                Outcome::Refused(fault.reason(), fault.into_response())
            }
        }
    }
}

async fn report_caller(request: Request) -> Result<Response, Rejection> {
    let mut response = Response::default();
    response.extensions_mut().insert(IdentityHeaders::of(request.extensions())?);
    Ok(response)
}
