//! Runs TLS handshakes, and bounds what clients that never finish one can cost.

use std::{
    collections::BTreeMap,
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use axess_core::{
    Clock, ConfigError, ConfigErrorKind, PeerCertChain, VerifiedBy, error::from_typed, peer::Peer, sync::lock,
};
use axess_trust::{
    Trust,
    crypto::{TlsVersions, protocol_versions, provider},
    identity::CertificateResolver,
    state::TrustState,
};
use rustls::{PeerIncompatible, ServerConfig, pki_types::CertificateDer, server::NoServerSessionStorage};
use tokio::{io::AsyncReadExt, net::TcpStream, sync::oneshot};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use super::{
    settings::{Tls, TlsOptions},
    verifier::ClientVerifier,
    warning::RareWarning,
};

/// How long, and how much, we read from a client after its handshake has failed.
const LINGER: Duration = Duration::from_secs(1);
const LINGER_BYTES: u64 = 64 << 10;

/// Runs handshakes, each within its time and all within their cap.
pub(super) struct Handshaker {
    settings: TlsOptions,
    trust: Trust,
    acceptor: TlsAcceptor,
    pending: Mutex<Pending>,
    version_warning: RareWarning,
}

/// The handshakes under way, oldest first. Dropping a sender ends its handshake.
#[derive(Default)]
struct Pending {
    next: u64,
    by_age: BTreeMap<u64, oneshot::Sender<()>>,
}

/// A handshake's place in [`Pending`]. Dropping it frees the place.
struct Slot<'a> {
    pending: &'a Mutex<Pending>,
    number: u64,
}

impl Handshaker {
    pub(super) fn new(tls: Tls, trust: &Trust) -> Result<Self, ConfigError> {
        let Tls { identity, options: settings } = tls;
        settings.validate()?;
        let verifier = if settings.verifies_in_handshake() {
            ClientVerifier::RequireTrusted(TrustState::of(trust).clone())
        } else {
            ClientVerifier::LeaveChainToResolver
        };
        let mut config = ServerConfig::builder_with_provider(provider().clone())
            .with_protocol_versions(&protocol_versions(settings.versions))
            .map_err(|error| from_typed(ConfigErrorKind::Setting, error))?
            .with_client_cert_verifier(Arc::new(verifier))
            .with_cert_resolver(Arc::new(CertificateResolver(identity)));
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        // Resumption is off, because a resumed session restores the old chain with no new proof of its key.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        let acceptor = TlsAcceptor::from(Arc::new(config));
        let (pending, version_warning) = Default::default();
        Ok(Self { settings, trust: trust.clone(), acceptor, pending, version_warning })
    }

    pub(super) fn clock(&self) -> &Clock {
        &TrustState::of(&self.trust).clock
    }

    /// The connection, and what its peer has presented.
    pub(super) async fn accept(
        &self,
        tcp: TcpStream,
        remote: SocketAddr,
    ) -> io::Result<(TlsStream<TcpStream>, Option<PeerCertChain>)> {
        let (_slot, displaced) = self.take_slot();
        let outcome = tokio::select! {
            outcome = tokio::time::timeout(self.settings.handshake_timeout, self.shake_hands(tcp)) => {
                outcome.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
            }
            _ = displaced => Err(io::Error::other("max_handshakes is reached, and this handshake was the oldest")),
        };
        let tls = outcome.inspect_err(|error| self.log_failure(error, remote))?;
        let (_, session) = tls.get_ref();
        let chain = session.peer_certificates().map(|chain| self.describe_peer(chain));
        Ok((tls, chain))
    }

    /// Port scans fail handshakes all the time, so only a cause that an operator can mend is a warning.
    fn log_failure(&self, error: &io::Error, remote: SocketAddr) {
        use PeerIncompatible::{SupportedVersionsExtensionRequired, Tls12NotOfferedOrEnabled};

        let lacks_tls13 = matches!(self.settings.versions, TlsVersions::Tls13Only)
            && matches!(
                error.get_ref().and_then(|cause| cause.downcast_ref()),
                Some(rustls::Error::PeerIncompatible(
                    SupportedVersionsExtensionRequired | Tls12NotOfferedOrEnabled
                ))
            );
        if lacks_tls13 && self.version_warning.take_turn() {
            axess_core::log!(
                warn,
                %remote,
                "a handshake failed, because the client does not offer TLS 1.3; for Envoy, set \
                 `tls_maximum_protocol_version: TLSv1_3` in the cluster's `tls_params`"
            );
        } else {
            axess_core::log!(debug, %remote, %error, "a handshake failed");
        }
    }

    fn describe_peer(&self, chain: &[CertificateDer<'static>]) -> PeerCertChain {
        let trust = TrustState::of(&self.trust);
        let mut peer = Peer::new(chain.to_vec(), VerifiedBy::Nobody);
        // A registered certificate passes a verifying handshake too, without any trust store.
        let is_registered = peer.thumbprint.is_some_and(|thumbprint| trust.is_registered(&thumbprint));
        if self.settings.verifies_in_handshake() && !is_registered {
            peer.verified_by = VerifiedBy::TrustStore;
        }
        peer.origin = Some(trust.clone());
        peer.into_cert_chain()
    }

    async fn shake_hands(&self, tcp: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let (error, mut tcp) = match self.acceptor.accept(tcp).into_fallible().await {
            Ok(tls) => return Ok(tls),
            Err(failed) => failed,
        };
        // Closing a socket with unread bytes sends a reset, and the client may then miss the alert that says why.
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
        (Slot { pending: &self.pending, number }, receiver)
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        lock(self.pending).by_age.remove(&self.number);
    }
}
