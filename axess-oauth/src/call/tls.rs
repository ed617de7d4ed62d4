//! TLS configs that can present exactly one certificate of ours.

use std::{sync::Arc, time::Duration};

use axess_core::{ConfigError, lease::Lease};
use axess_trust::{
    Identity, TlsClient,
    fetch::Url,
    identity::OwnCertificate,
    state::TrustState,
    tls::client::{config_for_calls, trust_of},
};
use rustls::{ClientConfig, sign::SingleCertAndKey};

/// A server's SVID is judged only in a handshake, and may expire or lose its root afterwards.
const LONGEST_USE_OF_SVID: Duration = Duration::from_secs(60);

/// How one server is checked. It is built once, because the system's roots are slow to load.
pub(super) struct ServerTls {
    config: ClientConfig,
    /// It is there if the server is known by its SVID.
    trust: Option<Arc<TrustState>>,
}

impl ServerTls {
    /// `identity` is where the certificates will come from, if any will.
    pub(super) fn new(tls: &TlsClient, url: &Url, identity: Option<&Identity>) -> Result<Self, ConfigError> {
        let config = config_for_calls(tls, url.scheme() == "https", identity)?;
        Ok(Self { config, trust: trust_of(tls).map(TrustState::of).cloned() })
    }

    /// Without a certificate, this must have been made without an identity.
    pub(super) fn presenting(&self, certificate: Option<&OwnCertificate>) -> ClientConfig {
        let mut config = self.config.clone();
        if let Some(certificate) = certificate {
            config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(certificate.key.clone()));
        }
        config
    }

    /// How long connections that are opened from now on may take new requests. A ban ends it at once.
    pub(super) fn lease(&self) -> Option<Lease> {
        let trust = self.trust.as_ref()?;
        let mut lease = trust.lease(trust.clock.now());
        lease.end_within(LONGEST_USE_OF_SVID);
        Some(lease)
    }

    pub(super) fn still_holds(&self, lease: &Lease) -> bool {
        self.trust.as_ref().is_some_and(|trust| lease.holds(trust.clock.now()))
    }
}
