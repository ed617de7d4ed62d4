//! What a request knows about its connection.

use std::{net::SocketAddr, sync::Arc, time::SystemTime};

use axess_core::{PeerCertChain, Reason, Rejection, call::Call, transport::Transport};
use axum::{
    extract::{ConnectInfo, connect_info::Connected},
    serve::IncomingStream,
};
use http::Extensions;

use crate::{
    closing::{self, Drain},
    control::{Closing, Control},
};

/// The connect info that Axess reads: where a connection comes from, and what its peer presented.
///
/// `Axess::serve` supplies it, beside `ConnectInfo<SocketAddr>`. With `axum::serve`, use `app.into_make_service_with_connect_info::<Connection>()`,
/// on an Axess [`Listener`](crate::Listener) or on tokio's TCP or Unix listener.
///
/// ```
/// use axess::tls::Connection;
/// use axum::extract::ConnectInfo;
///
/// async fn handler(ConnectInfo(connection): ConnectInfo<Connection>) -> String {
///     format!("you are at {:?}", connection.remote_addr())
/// }
/// # let _: axum::Router = axum::Router::new().route("/", axum::routing::get(handler));
/// ```
#[derive(Clone, Debug)]
pub struct Connection(Arc<Inner>);

#[derive(Clone, Debug, Default)]
struct Inner {
    remote: Option<SocketAddr>,
    chain: Option<PeerCertChain>,
    /// `None` means that none of our listeners has accepted it, so that we cannot close it.
    control: Option<Arc<Control>>,
    drain: Option<Drain>,
    #[cfg(feature = "tonic")]
    is_under_tonic: bool,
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

    pub(crate) fn accepted(
        remote: Option<SocketAddr>,
        chain: Option<PeerCertChain>,
        control: Arc<Control>,
        drain: Option<Drain>,
    ) -> Self {
        Self(Arc::new(Inner {
            remote,
            chain,
            control: Some(control),
            drain,
            #[cfg(feature = "tonic")]
            is_under_tonic: false,
        }))
    }

    /// The same connection, for tonic's own server.
    #[cfg(feature = "tonic")]
    pub(crate) fn under_tonic(&self) -> Self {
        Self(Arc::new(Inner { is_under_tonic: true, ..Inner::clone(&self.0) }))
    }

    pub(crate) fn of(extensions: &Extensions) -> Option<&Self> {
        extensions.get::<ConnectInfo<Self>>().map(|info| &info.0)
    }

    /// What decides whether a response gets `Connection: close`. HTTP/2 has no such header, and gets GOAWAY instead.
    pub(crate) fn closing_header(&self, version: http::Version) -> Option<Arc<dyn Transport>> {
        if version <= http::Version::HTTP_11 { self.transport() } else { None }
    }

    /// Ends the connection if the peer's next certificate could pass. A banned peer gains nothing by reconnecting.
    pub(crate) fn evict_if_reconnecting_may_help(&self, refusal: &Rejection) {
        let may_help = matches!(
            refusal.reason(),
            Reason::CertificateExpired
                | Reason::CertificateRevoked
                | Reason::UntrustedChain
                | Reason::TrustDomainMismatch
        );
        if may_help
            && self.0.chain.is_some()
            && let Some(control) = &self.0.control
        {
            closing::evict(control);
        }
    }

    /// Ends the connection, unless somebody has proved on it who they are.
    pub(crate) fn evict_if_unauthenticated(&self) {
        if let Some(control) = self.0.control.as_ref().filter(|control| !control.is_authenticated()) {
            closing::evict(control);
        }
    }

    /// Begins the drain if it is due. Its timer does so too, but may not have seen this time yet.
    pub(crate) fn drain_if_due(&self, now: SystemTime) {
        if let (Some(control), Some(drain)) = (&self.0.control, self.0.drain)
            && drain.start <= now
        {
            control.begin(Closing::AfterResponse);
        }
    }

    /// What the pipeline may tell it.
    pub(crate) fn transport(&self) -> Option<Arc<dyn Transport>> {
        Some(self.0.control.clone()?)
    }

    fn new(remote: Option<SocketAddr>, chain: Option<PeerCertChain>) -> Self {
        Self(Arc::new(Inner { remote, chain, ..Inner::default() }))
    }
}

/// Lets a call know its connection, and makes its response the last one if that is closing.
pub(crate) fn attach_connection(call: &mut Call) {
    let Some(connection) = Connection::of(&call.parts.extensions) else { return };
    connection.drain_if_due(call.now);
    if call.evidence.transport.is_none() {
        call.evidence.transport = connection.transport();
    }
    call.evidence.peer_addr = connection.remote_addr();
    call.response_headers.closing = connection.closing_header(call.parts.version);
    // tonic gives a request one connect info, and that is ours. Its `Request::remote_addr` reads this one.
    #[cfg(feature = "tonic")]
    if connection.0.is_under_tonic {
        let info = tonic::transport::server::TcpConnectInfo {
            local_addr: None,
            remote_addr: connection.remote_addr(),
        };
        call.parts.extensions.insert(info);
    }
}

/// A connection that does not exist, for `axess explain`. With no address it stands for a Unix socket.
pub fn simulated_connection(remote: Option<SocketAddr>, chain: Option<PeerCertChain>) -> Connection {
    Connection::new(remote, chain)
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
