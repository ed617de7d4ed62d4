//! `axess serve` answers each allowed caller with its own principal.

use std::{path::Path, time::Duration};

use axess::{Axess, Clock, workload::WorkloadPrincipal};
use axum::{
    Json, Router,
    body::Body,
    extract::{Request, State},
    http::{StatusCode, header::AUTHORIZATION},
    response::IntoResponse,
    routing::get,
};
use serde_json::json;
use tower_http::{
    request_id::{MakeRequestUuid, PropagateRequestIdLayer, SetRequestIdLayer},
    sensitive_headers::SetSensitiveRequestHeadersLayer,
    trace::TraceLayer,
};

use crate::{command::Outcome, stack};

/// How long open connections may hold up a stop.
const GRACE: Duration = Duration::from_secs(5);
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
    let app = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .fallback_service(guarded);
    let stop = stop_signal()?;
    let listener = match axess.bind(address).await {
        Ok(listener) => listener,
        Err(error) if error.kind() == std::io::ErrorKind::InvalidInput => {
            return Err(format!("--listen {address}: {error}; give one such as 127.0.0.1:8443").into());
        }
        Err(error) => {
            eprintln!("cannot listen on {address}: {error}");
            return Ok(false);
        }
    };
    let scheme = if axess.tls().is_some() { "https" } else { "http" };
    tracing::info!(target: "axess", "listening on {scheme}://{}", listener.local_addr()?);
    axess
        .serve(listener, app.with_state(axess.clone()))
        .with_graceful_shutdown(stop)
        .grace_period(GRACE)
        .await?;
    tracing::info!(target: "axess", "stopped");
    Ok(true)
}

/// An anonymous caller of a public route has no fields.
async fn who_am_i(caller: Option<WorkloadPrincipal>, body: Body) -> impl IntoResponse {
    // hyper closes an HTTP/1 connection whose request was not read, which can fail the client's next request.
    drop(axum::body::to_bytes(body, MAX_BODY_BYTES).await);
    Json(caller.map_or(json!({}), |caller| json!(caller)))
}

async fn readiness(State(axess): State<Axess>) -> impl IntoResponse {
    let health = axess.health();
    (if health.ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(health))
}

/// Listens from now on, so that a signal right after the start is not lost.
#[cfg(unix)]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
