//! TLS configs that can present exactly one certificate of ours, and why a server has failed their check.

use std::{error::Error, io, sync::Arc, time::Duration};

use axess_core::{ConfigError, Rejection, lease::Lease};
use axess_trust::{
    Identity, TlsClient, fetch::Url, identity::OwnCertificate, state::TrustState, tls::client::ClientSettings,
};
use rustls::{CertificateError, ClientConfig, sign::SingleCertAndKey};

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
        let mut settings = ClientSettings::of(tls).clone();
        settings.identity = identity.cloned();
        let config = settings.build_for_fetch(url.scheme() == "https")?;
        Ok(Self { config, trust: settings.trust().map(TrustState::of).cloned() })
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

/// Says in plain words why we have refused a server's certificate, for the two causes that rustls shows only as its types.
pub(super) fn certificate_fault(error: &(dyn Error + 'static)) -> Option<String> {
    let Some(rustls::Error::InvalidCertificate(fault)) = error.downcast_ref() else {
        // The `source` of an I/O error skips the error that it wraps.
        let wrapped = error.downcast_ref().and_then(io::Error::get_ref);
        return certificate_fault(wrapped.map(|inner| inner as &dyn Error).or_else(|| error.source())?);
    };
    let why = match fault {
        CertificateError::Other(other) => other.0.downcast_ref::<Rejection>()?.detail(),
        CertificateError::UnknownIssuer => {
            "no authority that we trust has signed it; set this server's `server_id` for an SVID, or its `ca_file` for a private CA"
        }
        _ => return None,
    };
    Some(format!("its certificate is refused: {why}"))
}
