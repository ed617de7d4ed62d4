//! The process: its two ports and its shutdown.

use std::time::Duration;

use axess::{Axess, BoxError};
use axum::{Json, Router, http::StatusCode, routing::get};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};
use tokio_util::sync::CancellationToken;

use crate::{access, api, database::Database, log::Logs};

const GRACE: Duration = Duration::from_secs(10);

pub fn database_url() -> String {
    setting("INVOICES_DATABASE", "sqlite:var/invoices.db")
}

/// Serves until SIGTERM or Ctrl-C.
pub async fn run() -> Result<(), BoxError> {
    let (logs, _log_threads) = Logs::start(&setting("RUST_LOG", "info"));
    let metrics = PrometheusBuilder::new().install_recorder()?;
    let stopping = stop_on_signal()?;

    let database = Database::open(&database_url()).await?;
    let axess = access::config(&database, &api::routes())?.build().await?;
    let audit_log = logs.clone();
    let audit = move |record| audit_log.audit(&record);
    let app = api::router(&axess, database.clone(), audit, stopping.clone())?;

    let admin = TcpListener::bind(setting("INVOICES_ADMIN_ADDRESS", "127.0.0.1:9090")).await?;
    let listener = axess.bind(setting("INVOICES_ADDRESS", "127.0.0.1:8443")).await?;
    tracing::info!(
        "listening on https://{}, with metrics on http://{}",
        listener.local_addr()?,
        admin.local_addr()?
    );
    tokio::spawn(axum::serve(admin, admin_router(axess.clone(), metrics, logs)).into_future());
    axess.serve(listener, app).with_graceful_shutdown(stopping.cancelled_owned()).grace_period(GRACE).await?;

    database.close().await;
    tracing::info!("stopped");
    Ok(())
}

/// It is not guarded, so keep its port from the public.
fn admin_router(axess: Axess, metrics: PrometheusHandle, logs: Logs) -> Router {
    let lost_lines = move || logs.lost_lines() as u64;
    let count_lost_lines = lost_lines.clone();
    let readiness = async move || {
        let health = axess.health();
        let status = if health.ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
        (status, Json(serde_json::json!({ "axess": health, "log_lines_lost": lost_lines() })))
    };
    let render = async move || {
        metrics::counter!("log_lines_lost_total").absolute(count_lost_lines());
        metrics.render()
    };
    Router::new().route("/readyz", get(readiness)).route("/metrics", get(render))
}

fn stop_on_signal() -> std::io::Result<CancellationToken> {
    let stopping = CancellationToken::new();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signal, stopping) = (signal(kind)?, stopping.clone());
        tokio::spawn(async move {
            signal.recv().await;
            stopping.cancel();
        });
    }
    Ok(stopping)
}

fn setting(name: &str, default: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| default.to_owned())
}
