//! Makes a [`Stream`] of an accepted socket, for the listener and the acceptor alike.

use std::{io, sync::Arc, time::Duration};

use axess_core::{ConfigError, VerifiedBy, transport::Transport};
use axess_trust::Trust;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

use super::{
    capacity::{Capacity, Place},
    handshake::Handshaker,
    settings::Tls,
    socket::Socket,
    stream::{Io, Stream},
};
use crate::{
    closing::{Drain, Timeouts},
    connection::Connection,
    control::Closing,
};

/// The kernel probes a peer that has been silent for a minute, and drops a dead one. HTTP/2's PING is not
/// used for this, because some clients do not read an idle connection, and would be taken for dead.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10));

pub(super) struct Intake {
    capacity: Arc<Capacity>,
    timeouts: Timeouts,
    /// `None` means plain HTTP.
    handshaker: Option<Handshaker>,
}

impl Intake {
    pub(super) fn tls(tls: Tls, trust: &Trust) -> Result<Arc<Self>, ConfigError> {
        let (timeouts, max_connections) = (tls.options.timeouts, tls.options.max_connections);
        let handshaker = Some(Handshaker::new(tls, trust)?);
        Ok(Arc::new(Self { capacity: Capacity::new(max_connections), timeouts, handshaker }))
    }

    pub(super) fn plain() -> Arc<Self> {
        Arc::new(Self { capacity: Capacity::new(None), timeouts: Timeouts::default(), handshaker: None })
    }

    /// See [`Capacity::admit`].
    pub(super) async fn admit(&self) -> io::Result<Place> {
        self.capacity.admit().await.ok_or_else(|| io::Error::other("max_connections is reached"))
    }

    /// Runs the handshake, if there is one, and starts the connection's timers.
    pub(super) async fn open(self: Arc<Self>, place: Place, socket: Socket) -> io::Result<Stream> {
        let stream = match socket {
            Socket::Tcp(tcp) => self.open_tcp(place, tcp).await?,
            // Only a listener without TLS has such sockets.
            #[cfg(unix)]
            Socket::Unix(unix) => {
                let connection = Connection::accepted(None, None, place.control.clone(), None);
                Stream::new(Box::new(unix), place, connection)
            }
        };
        stream.control().spawn(self.timeouts.run(stream.control().clone()));
        Ok(stream)
    }

    async fn open_tcp(&self, place: Place, tcp: TcpStream) -> io::Result<Stream> {
        let (remote, control) = (tcp.peer_addr()?, place.control.clone());
        tcp.set_nodelay(true)?;
        SockRef::from(&tcp).set_tcp_keepalive(&KEEPALIVE)?;
        let (mut chain, mut drain) = (None, None);
        let io: Box<dyn Io> = match &self.handshaker {
            None => Box::new(tcp),
            Some(handshaker) => {
                let (tls, presented) = tokio::select! {
                    finished = handshaker.accept(tcp, remote) => finished?,
                    () = control.reached(Closing::Aborted) => return Err(io::Error::other("max_connections is reached, and a newer connection has replaced this one")),
                };
                if let Some(presented) = &presented {
                    if presented.verified_by() == VerifiedBy::TrustStore {
                        control.mark_authenticated();
                    }
                    drain = Drain::for_chain(presented.certificates(), handshaker.clock().now());
                }
                if let Some(drain) = drain {
                    control.spawn(drain.run(control.clone(), handshaker.clock().clone()));
                }
                chain = presented;
                Box::new(tls)
            }
        };

        Ok(Stream::new(io, place, Connection::accepted(Some(remote), chain, control, drain)))
    }
}
