use std::{
    collections::BTreeMap,
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use axess_core::{
    ConfigError, VerifiedBy,
    internal::{Peer, lock},
};
use axess_trust::{
    Trust,
    internal::{OwnCertificate, State, provider},
};
use rustls::{
    ServerConfig,
    server::NoServerSessionStorage,
    version::{TLS12, TLS13},
};
use tokio::{io::AsyncReadExt, net::TcpStream, sync::oneshot};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use super::{ClientCertificates, Stream, Tls, verifier::ClientVerifier};
use crate::Connection;

const LINGER: Duration = Duration::from_secs(1);
const LINGER_BYTES: u64 = 64 << 10;

/// Runs handshakes, each within its time and all within their cap.
pub(super) struct Handshaker {
    settings: Tls,
    trust: Trust,
    acceptor: TlsAcceptor,
    pending: Mutex<Pending>,
}

/// Dropping a sender ends its handshake.
#[derive(Default)]
struct Pending {
    next: u64,
    by_age: BTreeMap<u64, oneshot::Sender<()>>,
}

struct Slot<'a>(&'a Mutex<Pending>, u64);

impl Handshaker {
    pub(super) fn new(settings: Tls, trust: &Trust) -> Result<Arc<Self>, ConfigError> {
        settings.validate()?;
        let verifier = ClientVerifier(
            (settings.clients == ClientCertificates::Verify).then(|| State::of(trust).clone()),
        );
        let versions: &[_] = if settings.allow_tls12 { &[&TLS13, &TLS12] } else { &[&TLS13] };
        let mut config = ServerConfig::builder_with_provider(provider().clone())
            .with_protocol_versions(versions)
            .map_err(|error| ConfigError::new(error.to_string()))?
            .with_client_cert_verifier(Arc::new(verifier))
            .with_cert_resolver(Arc::new(OwnCertificate(settings.identity.clone())));
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        // A resumed session restores the old chain with no new proof of its key.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        let acceptor = TlsAcceptor::from(Arc::new(config));
        Ok(Arc::new(Self { settings, trust: trust.clone(), acceptor, pending: Mutex::default() }))
    }

    pub(super) async fn accept(self: Arc<Self>, tcp: TcpStream) -> io::Result<Stream> {
        let remote = tcp.peer_addr()?;
        tcp.set_nodelay(true)?;
        let (_slot, displaced) = self.take_slot();
        let outcome = tokio::select! {
            outcome = tokio::time::timeout(self.settings.handshake_timeout, self.shake_hands(tcp)) => {
                outcome.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
            }
            _ = displaced => Err(io::Error::other("newer handshakes have taken its place")),
        };
        let tls = outcome
            .inspect_err(|error| tracing::debug!(target: "axess", %remote, %error, "a handshake failed"))?;
        let chain = tls.get_ref().1.peer_certificates().map(|chain| {
            let mut peer = Peer::new(chain.to_vec(), VerifiedBy::Nobody);
            let registered = peer.thumbprint.and_then(|t| State::of(&self.trust).registration(&t)).is_some();
            if self.settings.clients == ClientCertificates::Verify && !registered {
                peer.verified_by = VerifiedBy::TrustStore;
            }
            peer.origin = Some(Box::new(self.trust.clone()));
            peer.into()
        });
        Ok(Stream::tls(tls, Connection::new(Some(remote), chain)))
    }

    async fn shake_hands(&self, tcp: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let (error, mut tcp) = match self.acceptor.accept(tcp).into_fallible().await {
            Ok(tls) => return Ok(tls),
            Err(failed) => failed,
        };
        // Closing with bytes unread sends a reset, which can overtake the alert that says why.
        let (mut unread, mut nowhere) = ((&mut tcp).take(LINGER_BYTES), tokio::io::sink());
        drop(tokio::time::timeout(LINGER, tokio::io::copy(&mut unread, &mut nowhere)).await);
        Err(error)
    }

    fn take_slot(&self) -> (Slot<'_>, oneshot::Receiver<()>) {
        let (sender, receiver) = oneshot::channel();
        let mut pending = lock(&self.pending);
        if pending.by_age.len() >= self.settings.max_handshakes {
            pending.by_age.pop_first();
        }
        pending.next += 1;
        let number = pending.next;
        pending.by_age.insert(number, sender);
        (Slot(&self.pending, number), receiver)
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        lock(self.0).by_age.remove(&self.1);
    }
}
