//! What `axess serve` and `axess authz` share: listening, health and stopping.

use std::{io, time::Duration};

use axess::{Axess, BoxError, tls::Listener};
use axum::{Json, Router, http::StatusCode, routing::get};

/// How long open connections may hold up a stop.
pub(crate) const GRACE: Duration = Duration::from_secs(5);

/// What binding `address` has given. A malformed address is a bad call. `None` is any other failure, which is reported here.
pub(crate) fn bound<T>(option: &str, address: &str, result: io::Result<T>) -> Result<Option<T>, BoxError> {
    match result {
        Ok(listener) => Ok(Some(listener)),
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            Err(format!("{option} {address}: {error}; give one such as 127.0.0.1:8443").into())
        }
        Err(error) => {
            eprintln!("cannot listen on {address}: {error}");
            Ok(None)
        }
    }
}

pub(crate) fn announce(axess: &Axess, listener: &Listener) -> io::Result<()> {
    let scheme = if axess.tls().is_some() { "https" } else { "http" };
    tracing::info!(target: "axess", "listening on {scheme}://{}", listener.local_addr()?);
    Ok(())
}

pub(crate) fn health_routes(axess: &Axess) -> Router {
    let axess = axess.clone();
    let readiness = async move || {
        let health = axess.health();
        (if health.ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(health))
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
