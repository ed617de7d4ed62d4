//! Our own certificate and private key.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use axess_core::{
    Clock, ConfigError, ConfigErrorKind, SpiffeId, Thumbprint,
    error::{caused_by, config_error, malformed_content, with_context},
};
use axess_reload::{SourceStatus, change::wait_until, reloadable::Reloadable, source::Source};
use rustls::{
    SignatureScheme,
    client::ResolvesClientCert,
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use rustls_pki_types::{CertificateDer, PrivateKeyDer};

use crate::{
    crypto::provider,
    x509::{
        files::{FileError, parse_chain, parse_private_key},
        parsed::ParsedCertificate,
    },
};

const ATTEMPTS: u32 = 4;
const BETWEEN_ATTEMPTS: Duration = Duration::from_secs(5);

/// Our own certificate and key, for a listener or a [`TlsClient`](crate::TlsClient).
///
/// It is kept up to date in the background, and never loaded on use. Clones share it.
///
/// ```no_run
/// use axess::trust::Identity;
///
/// # #[tokio::main] async fn main() -> Result<(), axess::ConfigError> {
/// let identity = Identity::from_files("certs/svid.pem", "certs/svid.key").await?;
/// println!("we are {:?}", identity.spiffe_id());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Identity(pub(crate) Arc<Reloadable<OwnCertificate>>);

/// One certificate of an [`Identity`], which no rotation changes.
#[derive(Debug)]
pub struct OwnCertificate {
    /// The chain, with its key.
    pub key: Arc<CertifiedKey>,
    id: Option<SpiffeId>,
    /// The leaf's thumbprint.
    pub thumbprint: Thumbprint,
    /// When the leaf expires.
    pub not_after: SystemTime,
}

/// Gives each handshake our current certificate, as a client or as a server.
#[derive(Debug)]
pub struct CertificateResolver(pub Identity);

impl Identity {
    /// A fixed identity, from a chain (leaf first) and its key, each in PEM or DER.
    pub fn new(chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Result<Self, ConfigError> {
        let identity = without_certificate();
        let chain = parse_chain(chain.as_ref())?;
        set_certificate(&identity.0, chain, parse_private_key(key.as_ref())?)?;
        Ok(identity)
    }

    /// Watches a chain and its key, which may share one PEM file.
    ///
    /// A rotation replaces the two files one after the other. So while they do not match they are
    /// read again, four times in all and 5 seconds apart; once serving, the last good pair stays.
    pub async fn from_files(chain: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Result<Self, ConfigError> {
        let (identity, chain, key) = (without_certificate(), chain.into(), key.into());
        let mut attempt = 1;
        loop {
            match identity.watch(&chain, &key) {
                Err(error) if attempt < ATTEMPTS && error.kind() == ConfigErrorKind::KeyMismatch => {
                    axess_core::log!(warn, attempt, "{error}; reading both again");
                    attempt += 1;
                    tokio::time::sleep(BETWEEN_ATTEMPTS).await;
                }
                Err(error) => return Err(error),
                Ok(()) => return Ok(identity),
            }
        }
    }

    /// The SPIFFE ID in the current certificate.
    pub fn spiffe_id(&self) -> Option<SpiffeId> {
        self.0.last()?.id.clone()
    }

    /// The current certificate's thumbprint. When it changes, tokens that are bound to the old one stop working.
    pub fn thumbprint(&self) -> Option<Thumbprint> {
        Some(self.0.last()?.thumbprint)
    }

    /// Whether there is an unexpired certificate, its age, and the last error.
    pub fn status(&self) -> SourceStatus {
        self.0.status()
    }

    /// Waits for a certificate. It waits for ever if none comes, so add a time-out.
    pub async fn ready(&self) {
        wait_until(|| self.status().ready).await;
    }

    fn watch(&self, chain_path: &Path, key_path: &Path) -> Result<(), ConfigError> {
        let (chain_name, key_name) = (chain_path.display().to_string(), key_path.display().to_string());
        let (chain_path, key_path) = (chain_path.to_owned(), key_path.to_owned());
        self.0.watch(
            move |files| Ok((files.read(&chain_path)?, files.read(&key_path)?)),
            move |own, (chain, key)| {
                let chain = parse_chain(chain).map_err(|error| with_context(&chain_name, error))?;
                let key = parse_private_key(key).map_err(|error| with_context(&key_name, error))?;
                set_certificate(own, chain, key)
                    .map_err(|error| with_context(format_args!("{chain_name} and {key_name}"), error))
            },
        )
    }
}

/// An identity that has no certificate until something sets one.
pub fn without_certificate() -> Identity {
    // Peers judge our certificate by the real time, whichever clock judges theirs.
    Identity(Reloadable::new("own certificate", &Clock::system()))
}

impl OwnCertificate {
    /// The source of an identity's current certificate, which may have expired.
    pub fn source(identity: &Identity) -> &Arc<Reloadable<Self>> {
        &identity.0
    }
}

/// Replaces our certificate and key, if they belong together. Otherwise every handshake would fail.
pub(crate) fn set_certificate(
    own: &Reloadable<OwnCertificate>,
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> Result<(), ConfigError> {
    let leaf_der = chain.first().ok_or_else(|| malformed_content(FileError::NoCertificate))?;
    let leaf = ParsedCertificate::parse(leaf_der).map_err(malformed_content)?;
    let thumbprint = Thumbprint::of(leaf_der);
    let key = provider().key_provider.load_private_key(key).map_err(|error| {
        caused_by(ConfigErrorKind::Malformed, format!("the private key cannot be used: {error}"), error)
    })?;
    if key.public_key().is_none_or(|public| *public != *leaf.public_key) {
        return Err(config_error(
            ConfigErrorKind::KeyMismatch,
            "the private key does not belong to the certificate; check that both files are from one issuance",
        ));
    }
    let id = leaf.uris.first().and_then(|uri| uri.parse().ok());
    let key = Arc::new(CertifiedKey::new(chain, key));
    own.set_expiring(OwnCertificate { key, id, thumbprint, not_after: leaf.not_after }, Some(leaf.not_after));
    Ok(())
}

impl CertificateResolver {
    fn current(&self) -> Option<Arc<CertifiedKey>> {
        let Self(Identity(own)) = self;
        own.with_last(|own| own.map(|own| own.key.clone()))
    }
}

impl ResolvesServerCert for CertificateResolver {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.current()
    }
}

impl ResolvesClientCert for CertificateResolver {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.current()
    }

    fn has_certs(&self) -> bool {
        true
    }
}

axess_core::opaque_debug!(Identity);
