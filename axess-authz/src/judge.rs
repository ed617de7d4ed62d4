//! Sends a request through the layer, to a handler that only reports who is calling.

use std::sync::Arc;

use axess_core::{
    Guard, Reason, Rejection, call::Call, pipeline::Pipeline, protected_resource::IsMetadata,
    stage::StageKind,
};
use axum::{
    extract::Request,
    response::{IntoResponse, Response},
    routing::{MethodRouter, any},
};
use http::{HeaderMap, request::Parts};
use tower_service::Service;

use crate::{
    headers::{IdentityHeaders, check_spellings},
    live_routes::LiveRoutes,
    original::Unreadable,
};

#[derive(Clone)]
pub(crate) struct Judge {
    routes: LiveRoutes,
    router: MethodRouter,
    /// Under `danger_observe_only`, this one still refuses.
    enforcing: Option<MethodRouter>,
    /// The terminator's stage alone. It has none under `danger_observe_only`, where a check passes without the gate too.
    gate: Arc<Pipeline>,
}

pub(crate) enum Outcome {
    Allowed {
        identity: IdentityHeaders,
        /// What the layer would add to the application's response, such as a DPoP nonce.
        response_headers: HeaderMap,
    },
    /// It holds the layer's response.
    Refused(Reason, Response),
    /// The client must get this response, and the application must not be asked.
    Metadata(Response),
}

impl Judge {
    pub(crate) fn new(guard: Guard, routes: &LiveRoutes) -> Self {
        // `with_state` builds the service once. Otherwise each request would build its own.
        let router_of = |guard: Guard| any(report_caller).layer(guard).with_state(());
        let pipeline = Pipeline::of(&guard);
        let enforcing = pipeline
            .observes_only
            .then(|| Pipeline { observes_only: false, ..pipeline.clone() }.into_guard());
        let gate = pipeline.only(StageKind::Terminator).filter(|_| !pipeline.observes_only);
        let gate = Arc::new(gate.unwrap_or_default());
        Self { routes: routes.clone(), gate, enforcing: enforcing.map(router_of), router: router_of(guard) }
    }

    /// Whether a request that names no client would pass the gate. It sends no audit event.
    pub(crate) async fn check_gate(&self, request: Parts) -> Result<(), Rejection> {
        self.gate.check(&mut Call::new(request, self.gate.clock.now())).await
    }

    pub(crate) async fn judge(self, request: Request) -> Outcome {
        let mut router = self.enforcing.filter(|_| may_name_its_own_caller(&request)).unwrap_or(self.router);
        // A router is always ready, and never fails.
        let Ok(mut response) = router.call(self.routes.with_match(request)).await;
        // Only the handler leaves this, so no status or header can pass for permission.
        if let Some(identity) = response.extensions_mut().remove() {
            let mut response_headers = response.into_parts().0.headers;
            response_headers.remove(http::header::CONTENT_LENGTH);
            return Outcome::Allowed { identity, response_headers };
        }
        if response.extensions().get::<IsMetadata>().is_some() {
            return Outcome::Metadata(response);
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

/// A request that is only let through must reach the application with no identity. For this one we cannot promise that.
fn may_name_its_own_caller(request: &Request) -> bool {
    request.extensions().get::<Unreadable>().is_some() || check_spellings(request.headers()).is_err()
}

async fn report_caller(request: Request) -> Result<Response, Rejection> {
    let mut response = Response::default();
    response.extensions_mut().insert(IdentityHeaders::of(request.extensions())?);
    Ok(response)
}
