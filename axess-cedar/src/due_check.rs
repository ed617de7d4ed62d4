//! Keeps back the answer of a handler that should have asked the policies, and has not.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use axess_core::{Reason, call::Call, quoting::quote};
use axum::response::Response;
use http::Extensions;

use crate::route::route_of;

/// Whether a check or a filter has run for this request. It is in the extensions, so each `Caller` of the request shares it.
#[derive(Clone, Default)]
struct DueCheck(Arc<AtomicBool>);

/// From now on, the handler must check before it answers with success.
pub(crate) fn require_check(call: &mut Call) {
    // An earlier layer or policy set is watching already.
    if call.parts.extensions.get::<DueCheck>().is_some() {
        return;
    }
    let due = DueCheck::default();
    call.parts.extensions.insert(due.clone());
    let (method, route, is_observed) =
        (call.parts.method.clone(), route_of(&call.parts).to_owned(), call.is_observed);
    call.on_response(move |response| {
        if due.0.load(Ordering::Acquire) || is_failure(&response) {
            return response;
        }
        let fault = Reason::Misconfigured.because(format!(
            "the route {method} {} is `checked_in_handler`, and its handler has answered {} with no `check` or `filter`",
            quote(&route),
            response.status().as_u16(),
        ));
        axess_core::log!(error, "{fault}");
        // The response's content type says whether the call is gRPC's.
        if is_observed { response } else { fault.response_to(response.headers()) }
    });
}

/// Says that the policies have been asked for the request with these extensions.
pub fn note_check(request: &Extensions) {
    if let Some(DueCheck(has_run)) = request.get() {
        has_run.store(true, Ordering::Release);
    }
}

/// A redirect or an upgrade can give as much away as a 200. gRPC has its failures under that status.
fn is_failure(response: &Response) -> bool {
    response.status().as_u16() >= 400
        || response.headers().get("grpc-status").is_some_and(|status| status != "0")
}
