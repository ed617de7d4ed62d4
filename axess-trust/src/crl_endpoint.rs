//! Fetches revocation lists from a configured URL, in the background.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axess_core::{Clock, ConfigError, Limits, TrustDomain, error::with_context};
use axess_reload::refresher::{Fetch, Fetched, Refresher};

use crate::{
    crl_source::{CrlSource, loaded, new_source},
    fetch::{FetchError, Fetcher, Url, secure_url, without_query},
    tls::client::TlsClient,
    x509::{crl::parse_crls, revocation::LoadedCrls},
};

pub(crate) const DEFAULT_REFRESH: Duration = Duration::from_secs(60);

/// RFC 2585, section 4.2, names the first. Servers give PEM under many others.
const MEDIA_TYPES: &str = "application/pkix-crl, */*";

/// The most lists that are kept from earlier bodies. Those that have been verified come first.
const MAX_KEPT_LISTS: usize = 32;

/// The settings for one URL.
#[derive(Clone)]
pub(crate) struct CrlEndpoint {
    pub(crate) url: String,
    pub(crate) tls: TlsClient,
}

struct CrlFetcher {
    url: Url,
    fetcher: Fetcher,
    interval: Duration,
    clock: Clock,
    /// The body from which the source's lists were read.
    last_body: Option<Vec<u8>>,
    /// When the first of the lists that were kept from earlier bodies expires.
    kept_until: Option<SystemTime>,
}

/// Why a refresh gave no new lists. The last good ones stay.
#[derive(Debug, thiserror::Error)]
enum RefreshError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error(transparent)]
    Unreadable(#[from] ConfigError),
}

impl CrlEndpoint {
    pub(crate) fn start(
        self,
        interval: Duration,
        domain: &TrustDomain,
        clock: &Clock,
        limits: &Limits,
    ) -> Result<Arc<CrlSource>, ConfigError> {
        // A list's signature can be verified only when a caller shows its CA. Over plain HTTP, anybody on the
        // way could therefore replace the last good list, and lock every caller out.
        let url = secure_url(&self.url).map_err(|error| {
            with_context("crl_url (for a list on plain HTTP, download it to crl_file)", error)
        })?;
        let fetcher = Fetcher::new(&self.tls, limits, &url)?;
        let source = new_source(domain, without_query(&url).as_str(), clock);
        let fetcher =
            CrlFetcher { url, fetcher, interval, clock: clock.clone(), last_body: None, kept_until: None };
        // Each list says by its nextUpdate how long it may serve.
        Refresher::start(&source, fetcher, None)?;
        Ok(source)
    }
}

impl Fetch for CrlFetcher {
    type Value = LoadedCrls;
    type Error = RefreshError;

    /// A list stays until it expires or a later edition comes. A stale cache or replica would otherwise bring
    /// a revoked certificate back. The check on a path takes the newest list that is well signed.
    async fn fetch(&mut self, held: Option<Arc<LoadedCrls>>) -> Result<Fetched<LoadedCrls>, RefreshError> {
        let body = self.fetcher.get_as(&self.url, MEDIA_TYPES).await?;
        let now = self.clock.now();
        if self.last_body.as_ref() == Some(&body) && self.kept_until.is_none_or(|expiry| now < expiry) {
            return Ok(Fetched::Unchanged);
        }
        let url = without_query(&self.url);
        let mut lists = parse_crls(&body).map_err(|error| with_context(&url, error))?;
        let mut kept = held.map(|held| held.lists.clone()).unwrap_or_default();
        kept.retain(|held| now < held.next_update && !lists.iter().any(|list| list.can_replace(held)));
        kept.sort_by_cached_key(|held| held.signer().is_none());
        kept.truncate(MAX_KEPT_LISTS);
        for held in &kept {
            axess_core::log!(
                warn,
                %url,
                "keeping a CRL of {} because the URL gives no later one with a good signature",
                held.issuer
            );
        }
        (self.last_body, self.kept_until) = (Some(body), kept.iter().map(|list| list.next_update).min());
        lists.extend(kept);
        let (lists, expires_at) = loaded(lists, &self.clock);
        Ok(Fetched::New(lists, expires_at))
    }

    fn interval(&self) -> Duration {
        self.interval
    }

    fn retry_after(error: &RefreshError) -> Option<Duration> {
        if let RefreshError::Fetch(error) = error { error.retry_after() } else { None }
    }
}
