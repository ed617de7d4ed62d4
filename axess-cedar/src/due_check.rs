//! Keeps back the answer of a handler that should have asked the policies, and has not.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use axess_core::{
    Reason, audit,
    call::{Call, Subject},
    quoting::quote,
    rejection::grpc_content_type,
};
use axum::response::Response;
use http::Extensions;

use crate::{caller::caller_of, route::route_of};

/// Whether a check or a filter has run for this request. It is in the extensions, so each `Caller` of the request shares it.
#[derive(Clone, Default)]
struct DueCheck(Arc<AtomicBool>);

/// From now on, the handler must check before it answers with success.
pub(crate) fn require_check(call: &mut Call) {
    // Each layer watches for itself, because an earlier one may only observe.
    let due = call.parts.extensions.get_or_insert_default::<DueCheck>().clone();
    let (request, now, is_observed) = (caller_of(&call.parts), call.now, call.is_observed);
    let (principal, evidence) = (call.principal.clone(), call.evidence.clone());
    call.on_response(move |response| {
        if due.0.load(Ordering::Acquire) || is_failure(&response) {
            return response;
        }
        let mut missing = request.to_call(now);
        (missing.principal, missing.evidence) = (principal, evidence);
        (missing.subject, missing.is_observed) = (Subject::Check, is_observed);
        let fault = Reason::Misconfigured.because(format!(
            "the route {} {} is `checked_in_handler`, and its handler has answered {} with no `check` or `filter`",
            missing.parts.method,
            quote(route_of(&missing.parts)),
            response.status().as_u16(),
        ));
        audit::report(&missing, Some(&fault));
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
    let headers = response.headers();
    response.status().as_u16() >= 400
        || (grpc_content_type(headers).is_some()
            && headers.get("grpc-status").is_some_and(|status| status != "0"))
}
