//! Knows a server by its X.509-SVID. Its host name plays no part.

#[cfg(feature = "fetch")]
use std::sync::Weak;

#[cfg(feature = "fetch")]
use axess_reload::reloadable::Reloadable;
use std::{sync::Arc, time::Duration};

use axess_core::{Clock, IdPattern, Limits, Reason, Rejection, SpiffeId, lease::Lease};
use rustls::{
    CertificateError, DigitallySignedStruct, OtherError, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
};
use rustls_pki_types::{CertificateDer, ServerName, UnixTime};

#[cfg(feature = "fetch")]
use crate::bundle::{Bundle, Bundles};
use crate::{
    crypto::{signature_schemes, verify_tls12, verify_tls13},
    domain::TrustedDomain,
    state::TrustState,
    x509::{
        chain::{Authorities, Role},
        parsed::ParsedCertificate,
        svid::{check_chain_length, check_leaf, spiffe_id_of},
    },
};

/// Verifies a server's SVID, and that it is the expected one.
pub(crate) struct SpiffeServerVerifier {
    pub(crate) accepts: AcceptedServer,
    pub(crate) clock: Clock,
    pub(crate) limits: Limits,
}

pub(crate) enum AcceptedServer {
    /// One whose SVID matches the pattern, and leads to the roots.
    Svid(IdPattern, ServerRoots),
    /// None, for a client that can only speak plain HTTP because the machine has no CA certificates.
    #[cfg(feature = "fetch")]
    Nobody,
}

/// Where the roots for a server's SVID come from.
pub(crate) enum ServerRoots {
    /// The store of the server's domain. The trust's bans apply too.
    Trust(Arc<TrustState>),
    /// The same for a task that the trust itself owns. A strong reference would keep both alive for ever.
    #[cfg(feature = "fetch")]
    OwningTrust(Weak<TrustState>),
    /// The last bundle that the server gave, or the bootstrap bundle before the first fetch (SPIFFE
    /// Federation, section 5.2.2).
    #[cfg(feature = "fetch")]
    ServedBundle { domain: Arc<TrustedDomain>, fetched: Weak<Reloadable<Bundles>>, bootstrap: Bundle },
}

impl ServerRoots {
    /// The domain whose rules apply to the server with this ID, and the roots for it.
    fn for_server(
        &self,
        id: &SpiffeId,
        lease: &mut Lease,
    ) -> Result<(Arc<TrustedDomain>, Arc<Authorities>), Rejection> {
        match self {
            Self::Trust(trust) => {
                let domain = trust.domain(id.trust_domain(), lease)?;
                trust.check_ban(id, lease)?;
                let authorities = domain.authorities(lease)?;
                Ok((domain, authorities))
            }
            #[cfg(feature = "fetch")]
            Self::OwningTrust(trust) => match trust.upgrade() {
                Some(trust) => Self::Trust(trust).for_server(id, lease),
                None => Err(Reason::Unavailable
                    .because("the `Trust` that this client was built from has been dropped")),
            },
            #[cfg(feature = "fetch")]
            Self::ServedBundle { domain, fetched, bootstrap } => {
                let bundle = match fetched.upgrade().and_then(|fetched| fetched.last()) {
                    Some(bundles) => bundles.for_domain(domain.name()),
                    None => bootstrap.clone(),
                };
                Ok((domain.clone(), bundle.x509))
            }
        }
    }
}

impl SpiffeServerVerifier {
    fn verify(
        &self,
        leaf_der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
    ) -> Result<(), Rejection> {
        let (expected, roots) = match &self.accepts {
            AcceptedServer::Svid(expected, roots) => (expected, roots),
            #[cfg(feature = "fetch")]
            AcceptedServer::Nobody => {
                return Err(Reason::UntrustedChain.because("this machine has no CA certificates"));
            }
        };
        check_chain_length(1 + intermediates.len(), &self.limits)?;
        // Each handshake is verified anew, so the lease only carries the time.
        let lease = &mut Lease::new(self.clock.now(), Duration::ZERO);
        let leaf = ParsedCertificate::of_peer(leaf_der)?;
        let id = spiffe_id_of(&leaf.uris, &self.limits)?;
        if !expected.matches(&id) {
            return Err(Reason::Forbidden.because(format!("expected the server {expected}, found {id}")));
        }
        let (domain, authorities) = roots.for_server(&id, lease)?;
        check_leaf(&leaf, &domain.rules, lease)?;
        let chain: Vec<_> = std::iter::once(leaf_der).chain(intermediates).cloned().collect();
        authorities.verify_path(&leaf, &chain, Role::Server, &domain.rules, lease)
    }
}

impl ServerCertVerifier for SpiffeServerVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _host_name: &ServerName<'_>,
        _ocsp_response: &[u8],
        _system_time: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        // The error goes to our own side of the connection, so it keeps its detail.
        self.verify(leaf, intermediates)
            .map_err(|rejection| CertificateError::Other(OtherError(Arc::new(rejection))))?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        signature_schemes()
    }
}

axess_core::opaque_debug!(SpiffeServerVerifier);
