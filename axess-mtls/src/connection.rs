use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering},
    },
    time::{Duration, SystemTime},
};

use axess_core::{PeerCertChain, Reason, internal::Call};
use axess_trust::internal::Facts;
use axum::{
    extract::{ConnectInfo, connect_info::Connected},
    serve::IncomingStream,
};
use http::{Extensions, Version};
use rustls::pki_types::CertificateDer;

use crate::Listener;

/// How long before its expiry a peer is asked to reconnect, at most.
const DRAIN: Duration = Duration::from_secs(30);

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

    /// Issuers rotate at about half of a certificate's life, so by its last tenth the peer has the next one.
    pub(crate) fn drain_at(chain: &[CertificateDer<'_>], now: SystemTime) -> Option<SystemTime> {
        let valid =
            chain.iter().filter_map(|der| Facts::parse(der).ok()).filter(|facts| now <= facts.not_after);
        let times = valid.filter_map(|facts| {
            let life = facts.not_after.duration_since(facts.not_before).ok()?;
            facts.not_after.checked_sub(DRAIN.min(life / 10))
        });
        times.min()
    }

    pub(crate) fn drain_if_due(drain_at: Option<SystemTime>, call: &mut Call) {
        if drain_at.is_some_and(|time| time <= call.now) {
            Self::Drain.begin(call);
        }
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
