//! The process: its two ports, its audit log and its shutdown.

use std::time::Duration;

use axess::{AuditRecord, Axess, BoxError};
use axum::{Json, Router, http::StatusCode, routing::get};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use crate::{access, api, database::Database};

const AUDIT_BACKLOG: usize = 10_000;
const GRACE: Duration = Duration::from_secs(10);

pub fn database_url() -> String {
    setting("INVOICES_DATABASE", "sqlite:var/invoices.db")
}

/// Serves until SIGTERM or Ctrl-C.
pub async fn run() -> Result<(), BoxError> {
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(setting("RUST_LOG", "info")))
        .with_writer(std::io::stderr)
        .init();
    let metrics = PrometheusBuilder::new().install_recorder()?;
    let stopping = stop_on_signal()?;

    let database = Database::open(&database_url()).await?;
    let axess = access::config(&database, &api::routes())?.build().await?;
    let (audit, records) = mpsc::channel(AUDIT_BACKLOG);
    let audit_log = tokio::task::spawn_blocking(|| write_audit_log(records));
    let app = api::router(&axess, database.clone(), audit, stopping.clone())?;

    let admin = TcpListener::bind(setting("INVOICES_ADMIN_ADDRESS", "127.0.0.1:9090")).await?;
    let listener = axess.bind(setting("INVOICES_ADDRESS", "127.0.0.1:8443")).await?;
    tracing::info!(
        "listening on https://{}, with metrics on http://{}",
        listener.local_addr()?,
        admin.local_addr()?
    );
    tokio::spawn(axum::serve(admin, admin_router(axess.clone(), metrics)).into_future());
    axess.serve(listener, app).with_graceful_shutdown(stopping.cancelled_owned()).grace_period(GRACE).await?;

    // The router held the channel's sender, so the log ends once it has written the last record.
    audit_log.await??;
    database.close().await;
    tracing::info!("stopped");
    Ok(())
}

/// It is not guarded, so keep its port from the public.
fn admin_router(axess: Axess, metrics: PrometheusHandle) -> Router {
    let readiness = async move || {
        let health = axess.health();
        (if health.ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(health))
    };
    Router::new().route("/readyz", get(readiness)).route("/metrics", get(async move || metrics.render()))
}

/// One line of JSON on standard output for each record.
fn write_audit_log(mut records: mpsc::Receiver<AuditRecord>) -> serde_json::Result<()> {
    while let Some(record) = records.blocking_recv() {
        println!("{}", serde_json::to_string(&record)?);
    }
    Ok(())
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
