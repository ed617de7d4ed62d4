//! TLS for calling other workloads, issuers and bundle endpoints.

use std::{path::PathBuf, sync::Arc};

use axess_core::{
    ConfigError, ConfigErrorKind, IdPattern,
    error::{caused_by, from_typed},
    json::Members,
};
use axess_reload::file::parse_file;
use rustls::{
    ClientConfig, RootCertStore,
    client::{Resumption, WebPkiServerVerifier, danger::ServerCertVerifier},
};
use serde_json::Value;

use super::server_verifier::{AcceptedServer, ServerRoots, SpiffeServerVerifier};
use crate::{
    crypto::{TlsVersions, protocol_versions, provider},
    identity::{CertificateResolver, Identity},
    state::TrustState,
    trust::Trust,
    x509::files::parse_certificates,
};

/// Builds a rustls client config that checks the server and presents our current certificate.
///
/// It speaks TLS 1.3 alone, and resumes no sessions.
///
/// ```
/// use axess::trust::TlsClient;
///
/// # let ca = axess_testkit::Ca::new("prod.example.com");
/// # let (trust, identity) = (ca.trust(), ca.svid("/billing").identity());
/// let config = TlsClient::spiffe(&trust, "spiffe://prod.example.com/ledger".parse()?).identity(&identity).build()?;
/// # Ok::<_, axess::BoxError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct TlsClient(ClientSettings);

/// What a [`TlsClient`] has been told.
#[derive(Clone)]
pub struct ClientSettings {
    server: ServerCheck,
    /// What it presents.
    pub identity: Option<Identity>,
}

#[derive(Clone)]
enum ServerCheck {
    Spiffe(Trust, IdPattern),
    WebPki,
    Ca(Vec<u8>),
    CaFile(PathBuf),
}

impl TlsClient {
    /// The server must present an X.509-SVID that `trust` accepts and `server` matches. Its host name plays no part.
    pub fn spiffe(trust: &Trust, server: IdPattern) -> Self {
        Self(ClientSettings { server: ServerCheck::Spiffe(trust.clone(), server), identity: None })
    }

    /// The server's host name must be certified by one of the system's authorities.
    pub fn web_pki() -> Self {
        Self(ClientSettings { server: ServerCheck::WebPki, identity: None })
    }

    /// The server's host name must be certified by one of these authorities (PEM or DER).
    pub fn private_ca(authorities: impl Into<Vec<u8>>) -> Self {
        Self(ClientSettings { server: ServerCheck::Ca(authorities.into()), identity: None })
    }

    /// Like [`private_ca`](Self::private_ca), from a file that is read once.
    pub fn private_ca_file(path: impl Into<PathBuf>) -> Self {
        Self(ClientSettings { server: ServerCheck::CaFile(path.into()), identity: None })
    }

    /// Presents this identity. Each new connection takes its current certificate.
    pub fn identity(self, identity: &Identity) -> Self {
        Self(ClientSettings { identity: Some(identity.clone()), ..self.0 })
    }

    /// The config, with no ALPN protocols set.
    pub fn build(&self) -> Result<ClientConfig, ConfigError> {
        client_config(self.0.verifier()?, self.0.identity.clone(), TlsVersions::Tls13Only)
    }
}

impl ClientSettings {
    /// What the builder's calls have set.
    pub fn of(client: &TlsClient) -> &Self {
        &client.0
    }

    /// The trust by which it checks its server's SVID, if it does.
    pub fn trust(&self) -> Option<&Trust> {
        match &self.server {
            ServerCheck::Spiffe(trust, _) => Some(trust),
            ServerCheck::WebPki | ServerCheck::Ca(_) | ServerCheck::CaFile(_) => None,
        }
    }

    /// Whether it says more about its server than the default does.
    pub fn has_own_server_check(&self) -> bool {
        !matches!(self.server, ServerCheck::WebPki)
    }

    /// The config for calling another product's server, such as a database.
    pub fn build_for_third_party(&self) -> Result<ClientConfig, ConfigError> {
        client_config(self.verifier()?, self.identity.clone(), self.third_party_versions())
    }

    /// The config for fetching documents or making calls, over https or from a plain server on loopback.
    #[cfg(feature = "fetch")]
    pub fn build_for_fetch(&self, is_https: bool) -> Result<ClientConfig, ConfigError> {
        let verifier = match self.verifier() {
            Ok(verifier) => verifier,
            // A machine without CA certificates can still reach a plain issuer on loopback.
            Err(_) if !is_https && matches!(self.server, ServerCheck::WebPki) => {
                Arc::new(SpiffeServerVerifier {
                    accepts: AcceptedServer::Nobody,
                    clock: axess_core::Clock::system(),
                    limits: axess_core::Limits::default(),
                })
            }
            Err(error) => return Err(error),
        };
        client_config(verifier, self.identity.clone(), self.third_party_versions())
    }

    /// Other products' servers may lack TLS 1.3. TLS 1.2 would send a certificate of ours in the clear.
    fn third_party_versions(&self) -> TlsVersions {
        if self.identity.is_none() { TlsVersions::AlsoTls12 } else { TlsVersions::Tls13Only }
    }

    /// Whether either end of its connections is known by a certificate that rotates.
    #[cfg(feature = "fetch")]
    pub(crate) fn uses_svids(&self) -> bool {
        self.identity.is_some() || matches!(self.server, ServerCheck::Spiffe(..))
    }

    fn verifier(&self) -> Result<Arc<dyn ServerCertVerifier>, ConfigError> {
        let authorities = match &self.server {
            ServerCheck::Spiffe(trust, expected) => {
                let trust = TrustState::of(trust);
                return Ok(Arc::new(SpiffeServerVerifier {
                    accepts: AcceptedServer::Svid(expected.clone(), ServerRoots::Trust(trust.clone())),
                    clock: trust.clock.clone(),
                    limits: trust.limits.clone(),
                }));
            }
            ServerCheck::WebPki => rustls_native_certs::load_native_certs().certs,
            ServerCheck::Ca(bytes) => parse_certificates(bytes)?,
            ServerCheck::CaFile(path) => parse_file(path, parse_certificates)?,
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities);
        match WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider().clone()).build() {
            Ok(verifier) => Ok(verifier),
            Err(error) => {
                let message = format!(
                    "no authority can verify a server ({error}); install the system's CA certificates, or give a CA file"
                );
                Err(caused_by(ConfigErrorKind::Setting, message, error))
            }
        }
    }
}

pub(crate) fn client_config(
    verifier: Arc<dyn ServerCertVerifier>,
    identity: Option<Identity>,
    versions: TlsVersions,
) -> Result<ClientConfig, ConfigError> {
    let builder = ClientConfig::builder_with_provider(provider().clone())
        .with_protocol_versions(&protocol_versions(versions))
        .map_err(|error| from_typed(ConfigErrorKind::Setting, error))?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    let mut config = match identity {
        Some(identity) => builder.with_client_cert_resolver(Arc::new(CertificateResolver(identity))),
        None => builder.with_no_client_auth(),
    };
    // A resumed session would skip the verifier, and keep our old certificate.
    config.resumption = Resumption::disabled();
    Ok(config)
}

/// Picks the URL to call: the user's override as given; else, with credentials, the mTLS endpoint
/// that the discovery document offers; else the regular one.
///
/// `name` is the regular endpoint's member: `rootUrl` in a Google API's document (whose twin is
/// `mtlsRootUrl`), or one such as `token_endpoint` in OAuth's (whose twin is in `mtls_endpoint_aliases`).
///
/// ```
/// use axess::trust::select_endpoint;
///
/// # let identity = axess_testkit::Ca::new("prod.example.com").svid("/billing").identity();
/// let discovery = serde_json::json!({
///     "token_endpoint": "https://login.example.com/token",
///     "mtls_endpoint_aliases": { "token_endpoint": "https://mtls.example.com/token" },
/// });
/// let url = select_endpoint(None, &discovery, "token_endpoint", Some(&identity));
/// assert_eq!(url, Some("https://mtls.example.com/token"));
/// ```
pub fn select_endpoint<'a>(
    user_override: Option<&'a str>,
    discovery: &'a Value,
    name: &str,
    identity: Option<&Identity>,
) -> Option<&'a str> {
    if user_override.is_some() {
        return user_override;
    }
    // RFC 8705, section 5, defines the aliases.
    let mtls_endpoint = match name {
        "rootUrl" => discovery.member("mtlsRootUrl"),
        _ => discovery.member("mtls_endpoint_aliases").and_then(|aliases| aliases.member(name)),
    };
    match mtls_endpoint {
        // If it is no string, there is no fallback: the regular endpoint would issue tokens that are not bound.
        Some(endpoint) if identity.is_some() => endpoint.as_str(),
        Some(_) | None => discovery.member(name)?.as_str(),
    }
}

axess_core::opaque_debug!(TlsClient, ClientSettings);

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_endpoint_is_the_override_or_the_mtls_one_or_the_regular_one() {
        let svid = axess_testkit::Ca::new("d").svid("/a");
        let identity = Identity::new(svid.chain_pem(), svid.key_pem()).unwrap();
        let google = json!({ "rootUrl": "regular", "mtlsRootUrl": "mtls" });
        let oauth =
            json!({ "token_endpoint": "regular", "mtls_endpoint_aliases": { "token_endpoint": "mtls" } });
        for (document, name) in [(google, "rootUrl"), (oauth, "token_endpoint")] {
            assert_eq!(select_endpoint(Some("mine"), &document, name, Some(&identity)), Some("mine"));
            assert_eq!(select_endpoint(None, &document, name, Some(&identity)), Some("mtls"));
            assert_eq!(select_endpoint(None, &document, name, None), Some("regular"));
            assert_eq!(
                select_endpoint(None, &json!({ name: "regular" }), name, Some(&identity)),
                Some("regular")
            );
        }
    }
}
