//! `axess serve` answers each allowed caller with its own principal.

use std::path::Path;

use axess::{Clock, workload::WorkloadPrincipal};
use axum::{Json, body::Body, extract::Request, http::header::AUTHORIZATION, response::IntoResponse};
use serde_json::json;
use tower_http::{
    request_id::{MakeRequestUuid, PropagateRequestIdLayer, SetRequestIdLayer},
    sensitive_headers::SetSensitiveRequestHeadersLayer,
    trace::TraceLayer,
};

use crate::{command::Outcome, server, stack};

/// A larger body is not read to its end.
const MAX_BODY_BYTES: usize = 64 << 10;

pub(crate) async fn run(config: &Path, address: &str) -> Outcome {
    let axess = stack::start(config, Clock::system()).await?;
    // A query may hold a secret, so the span has the path alone.
    let trace = TraceLayer::new_for_http()
        .make_span_with(|request: &Request| tracing::debug_span!("request", path = request.uri().path()));
    let guarded = stack::router(&axess, axess.layer(), who_am_i)
        .layer(trace)
        .layer(PropagateRequestIdLayer::x_request_id())
        .layer(SetRequestIdLayer::x_request_id(MakeRequestUuid))
        .layer(SetSensitiveRequestHeadersLayer::new([AUTHORIZATION]));
    let app = server::health_routes(&axess).fallback_service(guarded);
    let stop = server::stop_signal()?;
    let Some(listener) = server::bound("--listen", address, axess.bind(address).await)? else {
        return Ok(false);
    };
    server::announce(&axess, &listener)?;
    axess.serve(listener, app).with_graceful_shutdown(stop).grace_period(server::GRACE).await?;
    tracing::info!(target: "axess", "stopped");
    Ok(true)
}

/// An anonymous caller of a public route has no fields.
async fn who_am_i(caller: Option<WorkloadPrincipal>, body: Body) -> impl IntoResponse {
    // hyper closes an HTTP/1 connection whose request was not read, which can fail the client's next request.
    drop(axum::body::to_bytes(body, MAX_BODY_BYTES).await);
    Json(caller.map_or(json!({}), |caller| json!(caller)))
}
