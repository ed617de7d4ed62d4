//! What `axess serve` and `axess authz` share: starting, listening, health, reloading and stopping.

use std::{io, path::Path, time::Duration};

use axess::{Axess, BoxError, Clock, Health, internal::CommandConfig, tls::Listener};

use axum::{Json, Router, http::StatusCode, routing::get};

use crate::log::ServerLog;

/// How long open connections may hold up a stop.
pub(crate) const GRACE: Duration = Duration::from_secs(5);

/// The body of `/readyz`.
#[derive(serde::Serialize)]
struct Readiness {
    #[serde(flatten)]
    health: Health,
    /// They do not make the server unready, because every replica may have the same log collector.
    log_lines_lost: u64,
}

/// Starts all that the config describes. From now on, SIGHUP reloads its files.
#[cfg(unix)]
pub(crate) async fn start(config: &Path) -> Result<Axess, BoxError> {
    use tokio::signal::unix::{SignalKind, signal};

    // This comes first, because loading may take long and the signal's default ends the process.
    let mut hangups = signal(SignalKind::hangup())?;
    let axess = CommandConfig::read(config)?.start_watched(Clock::system()).await?;
    let stack = axess.clone();
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            let stack = stack.clone();
            // Reading and compiling must not hold up requests. A source logs its own failure.
            if let Ok(Ok(())) = tokio::task::spawn_blocking(move || stack.reload()).await {
                tracing::info!(target: "axess", "reloaded the watched files");
            }
        }
    });
    Ok(axess)
}

#[cfg(not(unix))]
pub(crate) async fn start(config: &Path) -> Result<Axess, BoxError> {
    Ok(CommandConfig::read(config)?.start_watched(Clock::system()).await?)
}

/// What binding `address` has given. A malformed address is a bad call. `None` is any other failure, which is reported here.
pub(crate) fn bound<T>(
    log: &ServerLog,
    option: &str,
    address: &str,
    result: io::Result<T>,
) -> Result<Option<T>, BoxError> {
    match result {
        Ok(listener) => Ok(Some(listener)),
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            Err(format!("{option} {address}: {error}; give one such as 127.0.0.1:8443").into())
        }
        Err(error) => {
            log.write_error(&format!("cannot listen on {address}: {error}"));
            Ok(None)
        }
    }
}

/// Listens on the TCP address of `--listen`. `None` means that it could not, and has said so.
pub(crate) async fn listen(
    axess: &Axess,
    log: &ServerLog,
    address: &str,
) -> Result<Option<Listener>, BoxError> {
    let Some(listener) = bound(log, "--listen", address, axess.bind(address).await)? else { return Ok(None) };
    let scheme = if axess.tls().is_some() { "https" } else { "http" };
    tracing::info!(target: "axess", "listening on {scheme}://{}", listener.local_addr()?);
    Ok(Some(listener))
}

pub(crate) fn health_routes(axess: &Axess, log: &ServerLog) -> Router {
    let (axess, log) = (axess.clone(), log.clone());
    let readiness = async move || {
        let health = axess.health();
        let status = if health.ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
        (status, Json(Readiness { health, log_lines_lost: log.lost_lines() }))
    };
    Router::new().route("/healthz", get(async || "ok\n")).route("/readyz", get(readiness))
}

/// Listens from now on, so that a signal right after the start is not lost.
#[cfg(unix)]
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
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
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
