//! Listening on a Unix socket.

use std::{
    fs::{self, Permissions},
    io,
    os::unix::fs::{FileTypeExt, PermissionsExt},
};

use axess::{Axess, BoxError, tls::Listener};
use tokio::net::{UnixListener, UnixStream};

use crate::{log::ServerLog, server};

/// The file's mode is the gate, so it does not depend on the umask: only the owner and the group may connect.
const SOCKET_MODE: u32 = 0o660;

/// `None` means that it could not listen, and has said so.
pub(super) async fn listen(axess: &Axess, log: &ServerLog, path: &str) -> Result<Option<Listener>, BoxError> {
    if axess.tls().is_some() {
        return Err("--listen unix:PATH speaks no TLS; remove [tls], or give an address".into());
    }
    let Some(listener) = server::bound(log, "--listen", path, bind(path).await)? else { return Ok(None) };
    tracing::info!(target: "axess", "listening on unix:{path}");
    Ok(Some(Listener::unix(listener)))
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
