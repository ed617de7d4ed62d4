//! Accepts connections, for our own server and for `axum::serve`.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use axess_core::ConfigError;
use axess_trust::Trust;
use axum::{extract::connect_info::Connected, serve::IncomingStream};
use tokio::{net::TcpListener, sync::Semaphore, task::JoinSet};

use super::{intake::Intake, settings::Tls, socket::ListeningSocket, stream::Stream, warning::RareWarning};
use crate::connection::Connection;

/// A listener that hands each peer's chain over as a [`Connection`]. Give it to `Axess::serve`.
///
/// Handshakes run concurrently. Dropping the listener, as a graceful shutdown does, ends those under way.
///
/// It also works with `axum::serve`. Without `into_make_service_with_connect_info`, the layer then cannot see
/// any certificate, and refuses every caller.
///
/// ```no_run
/// use axess::tls::{Connection, Listener, Tls};
///
/// # #[tokio::main] async fn main() -> Result<(), axess::BoxError> {
/// # let ca = axess_testkit::Ca::new("prod.example.com");
/// # let (trust, identity, app) = (ca.trust(), ca.svid("/server").identity(), axum::Router::new());
/// let tcp = tokio::net::TcpListener::bind("127.0.0.1:8443").await?;
/// let listener = Listener::tls(tcp, Tls::new(identity), &trust)?;
/// axum::serve(listener, app.into_make_service_with_connect_info::<Connection>()).await?;
/// # Ok(()) }
/// ```
pub struct Listener {
    socket: ListeningSocket,
    accept_warning: RareWarning,
    intake: Arc<Intake>,
    /// A new socket holds it until it has a place, so that only one is ever open beyond the cap.
    turn: Arc<Semaphore>,
    handshakes: JoinSet<io::Result<Stream>>,
}

impl Listener {
    /// Serves TLS on `tcp`.
    pub fn tls(tcp: TcpListener, tls: Tls, trust: &Trust) -> Result<Self, ConfigError> {
        Ok(Self::new(ListeningSocket::Tcp(tcp), Intake::tls(tls, trust)?))
    }

    /// Serves plain HTTP on `tcp`, so that one type fits with and without a terminator.
    ///
    /// It has the default cap and time-outs of [`Tls`].
    pub fn plain(tcp: TcpListener) -> Self {
        Self::new(ListeningSocket::Tcp(tcp), Intake::plain())
    }

    /// Serves plain HTTP on a Unix socket, with the same cap and time-outs. Its connections pass the `unix_socket` gate.
    ///
    /// Whoever may open the socket's file may connect, so restrict its mode or that of its folder.
    ///
    /// ```no_run
    /// # #[tokio::main] async fn main() -> Result<(), axess::BoxError> {
    /// # let (axess, app) = (axess::Axess::from_file("axess.toml").await?, axum::Router::new());
    /// let listener = axess::tls::Listener::unix(tokio::net::UnixListener::bind("/run/billing/http.sock")?);
    /// axess.serve(listener, app).await?;
    /// # Ok(()) }
    /// ```
    #[cfg(unix)]
    pub fn unix(socket: tokio::net::UnixListener) -> Self {
        Self::new(ListeningSocket::Unix(socket), Intake::plain())
    }

    /// The address that it listens on. For a Unix socket it is an error.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    fn new(socket: ListeningSocket, intake: Arc<Intake>) -> Self {
        Self {
            socket,
            accept_warning: RareWarning::default(),
            intake,
            turn: Arc::new(Semaphore::new(1)),
            handshakes: JoinSet::new(),
        }
    }
}

impl axum::serve::Listener for Listener {
    type Io = Stream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Stream, SocketAddr) {
        loop {
            let next_socket = async {
                let turn = self.turn.clone().acquire_owned().await;
                (turn, self.socket.accept(&self.accept_warning).await)
            };
            tokio::select! {
                // Finished handshakes go first. Until a server has them, nothing can close them to make room.
                biased;
                // The result is matched inside the branch. A pattern that failed here would turn the branch
                // off, and finished handshakes would wait until the next client came.
                Some(finished) = self.handshakes.join_next() => {
                    if let Ok(Ok(stream)) = finished {
                        // axum wants an address even for a Unix socket. Gates go by the `Connection`, which has none.
                        let remote = stream.connection().remote_addr().unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into());
                        return (stream, remote);
                    }
                }
                (turn, socket) = next_socket => {
                    let intake = self.intake.clone();
                    self.handshakes.spawn(async move {
                        let place = intake.admit().await?;
                        drop(turn);
                        intake.open(place, socket).await
                    });
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }
}

impl Connected<IncomingStream<'_, Listener>> for Connection {
    fn connect_info(stream: IncomingStream<'_, Listener>) -> Self {
        stream.io().connection().clone()
    }
}

axess_core::opaque_debug!(Listener);
