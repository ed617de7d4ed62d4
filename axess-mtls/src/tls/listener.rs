use std::{io, net::SocketAddr, sync::Arc};

use axess_core::ConfigError;
use axess_trust::Trust;
use tokio::{net::TcpListener, task::JoinSet};

use super::{Stream, Tls, handshake::Handshaker};
use crate::Connection;

/// A listener for `axum::serve` that hands each peer's chain over as a [`Connection`].
///
/// Handshakes run concurrently. Dropping the listener, as a graceful shutdown does, ends those under way.
pub struct Listener {
    tcp: TcpListener,
    handshaker: Option<Arc<Handshaker>>,
    handshakes: JoinSet<io::Result<Stream>>,
}

impl Listener {
    /// Serves TLS on `tcp`.
    pub fn tls(tcp: TcpListener, tls: Tls, trust: &Trust) -> Result<Self, ConfigError> {
        Ok(Self { handshaker: Some(Handshaker::new(tls, trust)?), ..Self::plain(tcp) })
    }

    /// Serves plain HTTP on `tcp`, so that one type fits with and without a terminator.
    pub fn plain(tcp: TcpListener) -> Self {
        Self { tcp, handshaker: None, handshakes: JoinSet::new() }
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.tcp.local_addr()
    }
}

impl axum::serve::Listener for Listener {
    type Io = Stream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Stream, SocketAddr) {
        loop {
            tokio::select! {
                // axum's own `accept` waits out errors such as a full file table.
                (tcp, remote) = axum::serve::Listener::accept(&mut self.tcp) => match &self.handshaker {
                    Some(handshaker) => drop(self.handshakes.spawn(handshaker.clone().accept(tcp))),
                    None => {
                        // Only slower without it.
                        let _ = tcp.set_nodelay(true);
                        return (Stream::plain(tcp, Connection::new(Some(remote), None)), remote);
                    }
                },
                // A pattern that failed here would switch this branch off until the next client came.
                Some(finished) = self.handshakes.join_next() => {
                    if let Ok(Ok(stream)) = finished && let Some(remote) = stream.connection().remote_addr() {
                        return (stream, remote);
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.tcp.local_addr()
    }
}

axess_core::opaque_debug!(Listener);
