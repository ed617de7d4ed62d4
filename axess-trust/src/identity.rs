use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use axess_core::{
    Clock, ConfigError, SourceStatus, SpiffeId, Thumbprint,
    internal::{Live, Source, about, read_file},
};
use rustls::sign::CertifiedKey;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};

use crate::internal::{Facts, certificates, provider};

const ATTEMPTS: u32 = 4;
const BETWEEN_ATTEMPTS: Duration = Duration::from_secs(5);
const MISMATCH: &str = "the private key does not belong to the certificate";

/// Our own certificate and key, for a listener or a [`TlsClient`](crate::TlsClient).
///
/// It is kept up to date in the background, and never loaded on use. Clones share it.
#[derive(Clone)]
pub struct Identity(pub(crate) Arc<Live<Own>>);

pub(crate) struct Own {
    pub(crate) key: Arc<CertifiedKey>,
    id: Option<SpiffeId>,
    thumbprint: Thumbprint,
}

impl Identity {
    /// A fixed identity, from a chain (leaf first) and its key, each in PEM or DER.
    pub fn new(chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Result<Self, ConfigError> {
        let identity = Self::empty();
        let chain = certificates::parse_beside_key(chain.as_ref())?;
        set(&identity.0, chain, certificates::private_key(key.as_ref())?)?;
        Ok(identity)
    }

    /// Watches a chain and its key, which may share one PEM file.
    ///
    /// A rotation replaces the two files one after the other. So while they do not match they are
    /// read again, four times in all and 5 seconds apart; once serving, the last good pair stays.
    pub async fn from_files(chain: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Result<Self, ConfigError> {
        let (identity, chain, key) = (Self::empty(), chain.into(), key.into());
        let mut attempt = 1;
        loop {
            match identity.watch(&chain, &key) {
                Err(error) if attempt < ATTEMPTS && error.to_string().ends_with(MISMATCH) => {
                    tracing::warn!(target: "axess", attempt, "{error}; reading both again");
                    attempt += 1;
                    tokio::time::sleep(BETWEEN_ATTEMPTS).await;
                }
                outcome => return outcome.map(|()| identity),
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
        crate::internal::until(|| self.status().ready).await;
    }

    pub(crate) fn empty() -> Self {
        // Peers judge our certificate by the real time, whichever clock judges theirs.
        Self(Live::new("own certificate", &Clock::system()))
    }

    fn watch(&self, chain: &Path, key: &Path) -> Result<(), ConfigError> {
        let paths = (chain.to_owned(), key.to_owned());
        let (chain, key) = (chain.display().to_string(), key.display().to_string());
        self.0.watch(
            move || Ok((read_file(&paths.0)?, read_file(&paths.1)?)),
            move |live, (chain_bytes, key_bytes)| {
                let certificates =
                    certificates::parse_beside_key(chain_bytes).map_err(|e| about(&chain, e))?;
                let private = certificates::private_key(key_bytes).map_err(|e| about(&key, e))?;
                set(live, certificates, private).map_err(|e| about(format_args!("{chain} and {key}"), e))
            },
        )
    }
}

pub(crate) fn set(
    live: &Live<Own>,
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> Result<(), ConfigError> {
    let leaf = chain.first().ok_or_else(|| ConfigError::new("there is no certificate"))?;
    let facts = Facts::parse(leaf).map_err(ConfigError::new)?;
    let thumbprint = Thumbprint::of(leaf);
    let key = provider().key_provider.load_private_key(key);
    let key = key.map_err(|error| ConfigError::new(format!("the private key cannot be used: {error}")))?;
    if key.public_key().is_none_or(|public| *public != *facts.public_key) {
        return Err(ConfigError::new(MISMATCH));
    }
    let id = facts.uris.first().and_then(|uri| uri.parse().ok());
    live.set_until(
        Own { key: Arc::new(CertifiedKey::new(chain, key)), id, thumbprint },
        Some(facts.not_after),
    );
    Ok(())
}

axess_core::opaque_debug!(Identity);
