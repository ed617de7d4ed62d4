//! `axess serve` answers each allowed caller with its own principal.

use axess::workload::WorkloadPrincipal;
use axess_authz::LiveRoutes;
use axum::{
    Json,
    body::Body,
    extract::Request,
    http::header::AUTHORIZATION,
    response::{IntoResponse, Response},
};
use serde_json::json;
use tower::ServiceBuilder;
use tower_http::{
    request_id::{MakeRequestUuid, PropagateRequestIdLayer, SetRequestIdLayer},
    sensitive_headers::SetSensitiveRequestHeadersLayer,
    trace::TraceLayer,
};

use crate::{
    command::{ConfigFile, Outcome},
    log::{self, ServerLog},
    server,
};

/// A larger body is not read to its end.
const MAX_BODY_BYTES: usize = 64 << 10;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// The address to listen on
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8443")]
    listen: String,
    #[command(flatten)]
    pub(crate) log: log::Options,
}

pub(crate) async fn run(options: Options, log: &ServerLog) -> Outcome {
    let axess = server::start(&options.file.config).await?;
    // A query may hold a secret, so the span has the path alone.
    let trace = TraceLayer::new_for_http()
        .make_span_with(|request: &Request| tracing::debug_span!("request", path = request.uri().path()));
    // `with_state` builds the routes once. Otherwise each request would build its own, with all their layers.
    let guarded = LiveRoutes::of(axess.authorizer()).router(axess.layer(), who_am_i).with_state(());
    // Around the router as one service, and not by `Router::layer`, which would box each of them.
    let guarded = ServiceBuilder::new()
        .layer(SetSensitiveRequestHeadersLayer::new([AUTHORIZATION]))
        .layer(SetRequestIdLayer::x_request_id(MakeRequestUuid))
        .layer(PropagateRequestIdLayer::x_request_id())
        .layer(trace)
        .service(guarded);
    let app = server::health_routes(&axess, log).fallback_service(guarded);
    let stop = server::stop_signal()?;
    let Some(listener) = server::listen(&axess, log, &options.listen).await? else { return Ok(false) };
    axess.serve(listener, app).with_graceful_shutdown(stop).grace_period(server::GRACE).await?;
    tracing::info!(target: "axess", "stopped");
    Ok(true)
}

/// An anonymous caller of a public route has no fields.
async fn who_am_i(caller: Option<WorkloadPrincipal>, body: Body) -> Response {
    // hyper closes an HTTP/1 connection whose request was not read, which can fail the client's next request.
    drop(axum::body::to_bytes(body, MAX_BODY_BYTES).await);
    match caller {
        Some(caller) => Json(caller).into_response(),
        None => Json(json!({})).into_response(),
    }
}
