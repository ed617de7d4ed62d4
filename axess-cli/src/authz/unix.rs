//! Serving on a Unix socket, and SIGHUP.

use std::{
    fs::{self, Permissions},
    io,
    os::unix::fs::{FileTypeExt, PermissionsExt},
};

use axess::{Axess, tls::Connection};
use axum::Router;
use tokio::{
    net::{UnixListener, UnixStream},
    signal::unix::{SignalKind, signal},
    sync::oneshot,
};

use crate::{command::Outcome, server};

/// The file's mode is the gate, so it does not depend on the umask: only the owner and the group may connect.
const SOCKET_MODE: u32 = 0o660;

/// Listens for the signal from now on, because its default would end the process.
pub(super) fn reload_on_hangup(axess: Axess) -> io::Result<impl Future<Output = ()>> {
    let mut hangups = signal(SignalKind::hangup())?;
    Ok(async move {
        while hangups.recv().await.is_some() {
            let axess = axess.clone();
            // Reading and compiling must not hold up checks. A source logs its own failure.
            if let Ok(Ok(())) = tokio::task::spawn_blocking(move || axess.reload()).await {
                tracing::info!(target: "axess", "reloaded the watched files; a change to the config itself needs a restart");
            }
        }
    })
}

pub(super) async fn serve(
    axess: &Axess,
    path: &str,
    checks: Router,
    stop: impl Future<Output = ()> + Send + 'static,
) -> Outcome {
    if axess.tls().is_some() {
        return Err("--listen unix:PATH speaks no TLS; remove [tls], or give an address".into());
    }
    let Some(listener) = server::bound("--listen", path, bind(path).await)? else { return Ok(false) };
    tracing::info!(target: "axess", "listening on unix:{path}");
    let (stopping, has_stopped) = oneshot::channel::<()>();
    let serving = axum::serve(listener, checks.into_make_service_with_connect_info::<Connection>())
        .with_graceful_shutdown(async move {
            stop.await;
            drop(stopping);
        });
    let grace_is_over = async {
        let _ = has_stopped.await;
        tokio::time::sleep(server::GRACE).await;
    };
    tokio::select! {
        outcome = serving => outcome?,
        () = grace_is_over => tracing::warn!(target: "axess", "cutting connections that are still open"),
    }
    Ok(true)
}

async fn bind(path: &str) -> io::Result<UnixListener> {
    // An earlier server leaves its file behind. Any other kind of file stays, and so does a socket that still answers.
    let is_socket = fs::symlink_metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path)
            .await
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    // Nobody can connect before `listen`, so the mode is in place before the first connection.
    let socket = tokio::net::UnixSocket::new_stream()?;
    socket.bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(SOCKET_MODE))?;
    socket.listen(1024)
}
