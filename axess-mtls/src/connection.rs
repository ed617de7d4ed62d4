use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering},
    },
};

use axess_core::{PeerCertChain, Reason, internal::Call};
use axum::{
    extract::{ConnectInfo, connect_info::Connected},
    serve::IncomingStream,
};
use http::{Extensions, Version};

use crate::Listener;

/// The connect info that Axess reads: where a connection comes from, and what its peer presented.
///
/// Serve with `app.into_make_service_with_connect_info::<Connection>()`, on an Axess
/// [`Listener`] or on tokio's TCP or Unix listener.
#[derive(Clone, Debug)]
pub struct Connection(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    remote: Option<SocketAddr>,
    chain: Option<PeerCertChain>,
    closing: AtomicU8,
}

/// How a connection is being ended.
#[derive(Clone, Copy)]
pub(crate) enum Closing {
    /// The peer's certificate is about to expire: ask it to reconnect before a request fails.
    Drain = 1,
    /// The peer's certificate is no longer good: ask it to reconnect, and hang up if it does not.
    Evict = 2,
}

impl Connection {
    /// The peer's address. `None` means a Unix socket.
    pub fn remote_addr(&self) -> Option<SocketAddr> {
        self.0.remote
    }

    /// What the peer presented in our handshake. It has proved the leaf's key; see
    /// [`PeerCertChain::verified_by`] for the rest.
    pub fn peer_chain(&self) -> Option<&PeerCertChain> {
        self.0.chain.as_ref()
    }

    pub(crate) fn new(remote: Option<SocketAddr>, chain: Option<PeerCertChain>) -> Self {
        Self(Arc::new(Inner { remote, chain, closing: AtomicU8::new(0) }))
    }

    pub(crate) fn of(extensions: &Extensions) -> Option<&Self> {
        extensions.get::<ConnectInfo<Self>>().map(|info| &info.0)
    }

    pub(crate) fn is(&self, closing: Closing) -> bool {
        self.0.closing.load(Ordering::Acquire) >= closing as u8
    }
}

impl Closing {
    /// Whether a new handshake, with the peer's next certificate, could end this refusal.
    pub(crate) fn mends(reason: Reason) -> bool {
        matches!(reason, Reason::CertificateExpired | Reason::UntrustedChain | Reason::TrustDomainMismatch)
    }

    /// Ends the request's connection, if it is one of our TLS connections.
    pub(crate) fn begin(self, call: &mut Call) {
        if let Some(connection) = Connection::of(&call.parts.extensions).filter(|c| c.peer_chain().is_some())
        {
            connection.0.closing.fetch_max(self as u8, Ordering::AcqRel);
            call.additions.close = call.parts.version <= Version::HTTP_11;
        }
    }
}

impl Connected<IncomingStream<'_, Listener>> for Connection {
    fn connect_info(stream: IncomingStream<'_, Listener>) -> Self {
        stream.io().connection().clone()
    }
}

impl Connected<IncomingStream<'_, tokio::net::TcpListener>> for Connection {
    fn connect_info(stream: IncomingStream<'_, tokio::net::TcpListener>) -> Self {
        Self::new(Some(*stream.remote_addr()), None)
    }
}

#[cfg(unix)]
impl Connected<IncomingStream<'_, tokio::net::UnixListener>> for Connection {
    fn connect_info(_: IncomingStream<'_, tokio::net::UnixListener>) -> Self {
        Self::new(None, None)
    }
}
