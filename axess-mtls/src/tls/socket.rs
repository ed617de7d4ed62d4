//! TCP and Unix sockets under one type, so that both get the same cap and time-outs.

use std::{io, net::SocketAddr, time::Duration};

use tokio::net::{TcpListener, TcpStream};
#[cfg(unix)]
use tokio::net::{UnixListener, UnixStream};

use super::warning::RareWarning;

/// How long to wait after an error such as a full file table, which the next attempt would meet too.
const ERROR_PAUSE: Duration = Duration::from_millis(100);

pub(super) enum ListeningSocket {
    Tcp(TcpListener),
    #[cfg(unix)]
    Unix(UnixListener),
}

pub(super) enum Socket {
    Tcp(TcpStream),
    #[cfg(unix)]
    Unix(UnixStream),
}

impl ListeningSocket {
    /// The next connection. No error ends the server.
    pub(super) async fn accept(&self, warning: &RareWarning) -> Socket {
        loop {
            let accepted = match self {
                Self::Tcp(listener) => listener.accept().await.map(|(tcp, _)| Socket::Tcp(tcp)),
                #[cfg(unix)]
                Self::Unix(listener) => listener.accept().await.map(|(unix, _)| Socket::Unix(unix)),
            };
            match accepted {
                Ok(socket) => return socket,
                // This is about one peer, who has left already.
                Err(error)
                    if matches!(
                        error.kind(),
                        io::ErrorKind::ConnectionAborted | io::ErrorKind::ConnectionReset
                    ) => {}
                Err(error) => {
                    if warning.take_turn() {
                        axess_core::log!(error, %error, "cannot accept connections");
                    }
                    tokio::time::sleep(ERROR_PAUSE).await;
                }
            }
        }
    }

    pub(super) fn local_addr(&self) -> io::Result<SocketAddr> {
        match self {
            Self::Tcp(listener) => listener.local_addr(),
            #[cfg(unix)]
            Self::Unix(_) => {
                Err(io::Error::new(io::ErrorKind::Unsupported, "a Unix socket has no IP address"))
            }
        }
    }
}
