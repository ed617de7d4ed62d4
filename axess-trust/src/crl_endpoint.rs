//! Fetches revocation lists from a configured URL, in the background.
//!
//! The URL may be plain HTTP, because a list is signed. [`crate::crl_history`] keeps a bad answer from doing harm.

use std::{sync::Arc, time::Duration};

use axess_core::{ConfigError, Limits, TrustDomain, error::with_context};
use axess_reload::{
    refresher::{Fetch, Fetched, Refresher},
    text,
};
use rustls_pki_types::CertificateDer;
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::{
    crl_history::{KnownCa, Update},
    crl_source::new_source,
    domain::BundleSource,
    fetch::{FetchError, Fetcher, Url, signed_content_url, without_query},
    tls::client::TlsClient,
    x509::{
        crl::Crl,
        crl_files::parse_crls,
        loaded_crls::{CrlSource, LoadedCrls, Origin, OriginKind},
        name::comparable_name,
    },
};

pub(crate) const DEFAULT_REFRESH: Duration = Duration::from_secs(60);

/// RFC 2585, section 4.2, names the first. Servers give lists under many others, so the answer's type is not read.
const MEDIA_TYPES: &str = "application/pkix-crl, */*";

/// Each list costs a signature check, and anybody may have sent it.
const MAX_LISTS_IN_ANSWER: usize = 128;

/// The room for earlier lists that cannot be verified yet, in units of `document_bytes`.
const UNVERIFIED_DOCUMENTS: usize = 4;

/// The settings for one URL.
#[derive(Clone)]
pub(crate) struct CrlEndpoint {
    pub(crate) url: String,
    pub(crate) tls: TlsClient,
}

/// The CAs that a store has without a caller's help.
#[derive(Clone)]
pub(crate) struct ConfiguredCas {
    pub(crate) domain: TrustDomain,
    pub(crate) bundles: BundleSource,
    pub(crate) intermediates: Vec<CertificateDer<'static>>,
}

struct CrlFetcher {
    url: Url,
    fetcher: Fetcher,
    interval: Duration,
    origin: Origin,
    cas: ConfiguredCas,
    max_unverified_bytes: usize,
    /// The body from which the source's served lists were read.
    last_body: Option<Vec<u8>>,
}

/// Why a refresh gave no new lists. The last good ones stay.
#[derive(Debug, thiserror::Error)]
enum RefreshError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error(transparent)]
    Unreadable(#[from] ConfigError),
    #[error("{0} gives more than {MAX_LISTS_IN_ANSWER} CRLs")]
    TooManyLists(String),
    #[error("a CRL at {0} has no nextUpdate, so an outage or a replay would never show; put it in crl_file")]
    NoNextUpdate(String),
}

impl CrlEndpoint {
    /// `origin` makes the source's origin from its kind and place.
    pub(crate) fn start(
        self,
        interval: Duration,
        cas: ConfiguredCas,
        limits: &Limits,
        origin: impl FnOnce(OriginKind, String) -> Origin,
    ) -> Result<Arc<CrlSource>, ConfigError> {
        let url = signed_content_url(&self.url).map_err(|error| with_context("crl_url", error))?;
        let kind = if url.scheme() == "https" { OriginKind::Https } else { OriginKind::PlainHttp };
        let origin = origin(kind, without_query(&url).into());
        let source = new_source(format!("crl {} {}", cas.domain, origin.place), &origin);
        let fetcher = CrlFetcher {
            fetcher: Fetcher::new(&self.tls, limits, &url)?,
            url,
            interval,
            origin,
            cas,
            max_unverified_bytes: limits.document_bytes.saturating_mul(UNVERIFIED_DOCUMENTS),
            last_body: None,
        };
        // Each list says by its nextUpdate how long it may serve.
        Refresher::start(&source, fetcher, None)?;
        Ok(source)
    }
}

impl ConfiguredCas {
    fn current(&self) -> Vec<KnownCa> {
        let bundle = self.bundles.last().map(|bundles| bundles.for_domain(&self.domain)).unwrap_or_default();
        let all = bundle.x509_authorities().chain(&self.intermediates);
        all.filter_map(|der| X509Certificate::from_der(der).ok())
            .map(|(_, ca)| KnownCa {
                name: comparable_name(ca.subject()),
                public_key: ca.public_key().raw.to_vec(),
            })
            .collect()
    }
}

impl CrlFetcher {
    fn parse(&self, body: &[u8]) -> Result<Vec<Arc<Crl>>, RefreshError> {
        let place = &self.origin.place;
        let lists = parse_crls(body, text::decode_answer).map_err(|error| with_context(place, error))?;
        if lists.len() > MAX_LISTS_IN_ANSWER {
            return Err(RefreshError::TooManyLists(place.clone()));
        }
        if lists.iter().any(|list| list.next_update.is_none()) {
            return Err(RefreshError::NoNextUpdate(place.clone()));
        }
        Ok(lists)
    }

    fn update(&self) -> Update {
        let now = self.origin.clock.now();
        Update { cas: self.cas.current(), now, max_unverified_bytes: self.max_unverified_bytes }
    }

    fn warn_of_kept_lists(&self, loaded: &LoadedCrls) {
        let has_successor = |list: &Crl| {
            loaded.served.iter().any(|later| later.has_signer_of(list) && later.is_later_than(list))
        };
        let mut current = loaded.kept.iter().filter(|list| list.is_current(self.origin.clock.now()));
        if let Some(list) = current.find(|list| list.signer().is_some() && !has_successor(list)) {
            axess_core::log!(
                warn,
                url = self.origin.place,
                "keeping a CRL of {} because the URL gives no later one with a good signature",
                list.issuer
            );
        }
    }
}

impl Fetch for CrlFetcher {
    type Value = LoadedCrls;
    type Error = RefreshError;

    async fn fetch(&mut self, held: Option<Arc<LoadedCrls>>) -> Result<Fetched<LoadedCrls>, RefreshError> {
        let body = self.fetcher.get_signed(&self.url, MEDIA_TYPES).await?;
        let held = held.unwrap_or_else(|| Arc::new(LoadedCrls::new(self.origin.clone(), Vec::new())));
        let next = if self.last_body.as_ref() == Some(&body) {
            // Time has passed, and a caller may have shown a key, so earlier lists may be dropped now.
            let next = self.update().apply(&held, &held.served);
            if next.kept.len() == held.kept.len() {
                return Ok(Fetched::Unchanged);
            }
            next
        } else {
            let next = self.update().apply(&held, &self.parse(&body)?);
            self.warn_of_kept_lists(&next);
            self.last_body = Some(body);
            next
        };
        let expires_at = next.last_expiry();
        Ok(Fetched::New(next, expires_at))
    }

    fn interval(&self) -> Duration {
        self.interval
    }

    fn retry_after(error: &RefreshError) -> Option<Duration> {
        if let RefreshError::Fetch(error) = error { error.retry_after() } else { None }
    }
}
