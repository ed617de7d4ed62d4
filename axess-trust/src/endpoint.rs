//! Follows another trust domain's bundle endpoint (SPIFFE Federation, section 5).

use std::{sync::Arc, time::Duration};

use axess_core::{
    ConfigError, ConfigErrorKind, Limits, SpiffeId, TrustDomain,
    error::{config_error, malformed_content, with_context},
};
use axess_reload::{
    feeder::DEFAULT_MAX_STALE,
    refresher::{Fetch, Fetched, Refresher},
    text::decode_answer,
};
use url::Url;

use crate::{
    bundle::{Bundle, Bundles},
    crypto::TlsVersions,
    domain::{BundleSource, TrustedDomain},
    fetch::{FetchError, Fetcher, https_url},
    state::TrustState,
    tls::{
        client::{TlsClient, client_config},
        server_verifier::{AcceptedServer, ServerRoots, SpiffeServerVerifier},
    },
};

const DEFAULT_REFRESH: Duration = Duration::from_secs(300);
/// The server's hint is kept within these, so that it can neither make us hammer it nor stop the refreshes.
const SHORTEST_HINT: Duration = Duration::from_secs(5);
const LONGEST_HINT: Duration = Duration::from_secs(24 * 3600);

/// A SPIFFE bundle endpoint, from which a federated domain's bundle is fetched.
///
/// ```
/// use axess::trust::{BundleEndpoint, TlsClient, TrustStore};
///
/// let endpoint = BundleEndpoint::https_web("https://spire.partner.example.org/bundle", TlsClient::web_pki());
/// // Nothing is fetched until the store is added to a trust.
/// let partner = TrustStore::new("partner.example.org".parse()?).bundle_endpoint(endpoint);
/// # Ok::<_, axess::BoxError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct BundleEndpoint {
    pub(crate) url: String,
    pub(crate) profile: Profile,
    timeout: Option<Duration>,
    refresh: Option<Duration>,
    max_stale: Duration,
}

#[derive(Clone)]
pub(crate) enum Profile {
    Web(TlsClient),
    Spiffe { server: SpiffeId, bootstrap: Option<Bundle> },
}

struct BundleFetcher {
    url: Url,
    fetcher: Fetcher,
    configured_interval: Option<Duration>,
    /// The interval that the last bundle has asked for.
    hint: Option<Duration>,
    highest_sequence: Option<u64>,
    /// The body from which the bundle in use was read.
    last_body: Vec<u8>,
}

/// Why a refresh gave no new bundle. The last good one stays.
#[derive(Debug, thiserror::Error)]
enum RefreshError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error(transparent)]
    Unreadable(#[from] ConfigError),
    /// Whoever can replay an old bundle could otherwise bring back a revoked root. A bundle with no
    /// sequence number counts as the newest (SPIFFE Federation, section 4.2).
    #[error("{url}: spiffe_sequence went back from {highest} to {found}")]
    Rollback { url: Box<Url>, highest: u64, found: u64 },
}

impl BundleEndpoint {
    /// The `https_web` profile: the server is known by its host name, under
    /// [`TlsClient::web_pki`] or [`TlsClient::private_ca`].
    pub fn https_web(url: impl Into<String>, tls: TlsClient) -> Self {
        Self::new(url.into(), Profile::Web(tls))
    }

    /// The `https_spiffe` profile: the server is known by its SPIFFE ID.
    ///
    /// A server in the domain that it serves needs a `bootstrap` bundle, which vouches for the
    /// server until the first fetch and never for a caller. One in another domain needs none, and
    /// is verified by that domain's store.
    pub fn https_spiffe(url: impl Into<String>, server: SpiffeId, bootstrap: Option<Bundle>) -> Self {
        Self::new(url.into(), Profile::Spiffe { server, bootstrap })
    }

    /// The time for one fetch, from 3 to 30 seconds. By default it is [`Limits::fetch_timeout`].
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Fetches at this interval. By default it follows the bundle's hint (kept between 5 seconds
    /// and a day), or else 5 minutes.
    pub fn refresh_interval(self, interval: Duration) -> Self {
        Self { refresh: Some(interval), ..self }
    }

    /// How long the last good bundle serves after refreshes start to fail; then callers get 503. Default 24 hours.
    pub fn max_stale(self, max_stale: Duration) -> Self {
        Self { max_stale, ..self }
    }

    fn new(url: String, profile: Profile) -> Self {
        Self { url, profile, timeout: None, refresh: None, max_stale: DEFAULT_MAX_STALE }
    }

    pub(crate) fn limits(&self, shared: &Limits) -> Result<Limits, ConfigError> {
        let mut limits = shared.clone();
        limits.fetch_timeout = self.timeout.unwrap_or(shared.fetch_timeout);
        limits.validate()?;
        Ok(limits)
    }

    /// Starts the task that keeps `bundles` up to date.
    pub(crate) fn start(
        self,
        domain: &TrustDomain,
        trust: &Arc<TrustState>,
        bundles: &BundleSource,
    ) -> Result<(), ConfigError> {
        let (url, limits) = (https_url(&self.url)?, self.limits(&trust.limits)?);

        let (fetcher, highest_sequence) = match &self.profile {
            Profile::Web(tls) => (Fetcher::new(tls, &limits, &url)?, None),
            Profile::Spiffe { server, bootstrap } => {
                let roots = server_roots(server, bootstrap.clone(), domain, trust, bundles)?;
                let verifier = SpiffeServerVerifier {
                    accepts: AcceptedServer::Svid(server.clone().into(), roots),
                    clock: trust.clock.clone(),
                    limits: trust.limits.clone(),
                };
                let tls = client_config(Arc::new(verifier), None, TlsVersions::Tls13Only)?;
                (Fetcher::with_config(tls, &limits, &url, 0), bootstrap.as_ref().and_then(Bundle::sequence))
            }
        };
        let fetcher = BundleFetcher {
            url,
            fetcher,
            configured_interval: self.refresh,
            hint: None,
            highest_sequence,
            last_body: Vec::new(),
        };
        Refresher::start(bundles, fetcher, Some(self.max_stale)).map(drop)
    }
}

impl Fetch for BundleFetcher {
    type Value = Bundles;
    type Error = RefreshError;

    async fn fetch(&mut self, _: Option<Arc<Bundles>>) -> Result<Fetched<Bundles>, RefreshError> {
        let url = &self.url;
        let body = self.fetcher.get(url, None).await?;
        let bundle = parse_served_bundle(&body).map_err(|error| with_context(url, error))?;
        if let (Some(found), Some(highest)) = (bundle.sequence(), self.highest_sequence)
            && found < highest
        {
            return Err(RefreshError::Rollback { url: url.clone().into(), highest, found });
        }
        axess_core::log!(debug, %url, sequence = bundle.sequence(), "fetched a bundle");
        if body == self.last_body {
            return Ok(Fetched::Unchanged);
        }
        self.hint = bundle.refresh_hint().map(|hint| hint.clamp(SHORTEST_HINT, LONGEST_HINT));
        self.highest_sequence = self.highest_sequence.max(bundle.sequence());
        self.last_body = body;
        Ok(Fetched::New(Bundles::One(bundle), None))
    }

    fn interval(&self) -> Duration {
        self.configured_interval.or(self.hint).unwrap_or(DEFAULT_REFRESH)
    }

    fn retry_after(error: &RefreshError) -> Option<Duration> {
        if let RefreshError::Fetch(error) = error { error.retry_after() } else { None }
    }
}

pub(crate) fn parse_served_bundle(body: &[u8]) -> Result<Bundle, ConfigError> {
    let text = decode_answer(body).map_err(malformed_content)?;
    // `Bundle::parse` takes PEM too, but an endpoint serves the SPIFFE format. PEM would drop every JWT key.
    if !text.trim_ascii_start().starts_with('{') {
        return Err(config_error(ConfigErrorKind::Malformed, "the answer is not a SPIFFE bundle in JSON"));
    }
    Bundle::parse(text)
}

/// The roots that verify an `https_spiffe` server, which serves the bundle of `domain`.
fn server_roots(
    server: &SpiffeId,
    bootstrap: Option<Bundle>,
    domain: &TrustDomain,
    trust: &Arc<TrustState>,
    bundles: &BundleSource,
) -> Result<ServerRoots, ConfigError> {
    let serves_own_domain = server.trust_domain() == domain;
    match (serves_own_domain, bootstrap) {
        (true, Some(bootstrap)) => Ok(ServerRoots::ServedBundle {
            domain: Arc::new(TrustedDomain::without_bundle(domain.clone(), &trust.limits)),
            fetched: Arc::downgrade(bundles),
            bootstrap,
        }),
        (true, None) => Err(ConfigError::new(format!(
            "{server} serves its own domain's bundle, so give a bootstrap bundle"
        ))),
        (false, None) => Ok(ServerRoots::OwningTrust(Arc::downgrade(trust))),
        (false, Some(_)) => Err(ConfigError::new(format!(
            "{server} is outside {domain}, so the store of its own domain verifies it; remove the bootstrap bundle"
        ))),
    }
}

axess_core::opaque_debug!(BundleEndpoint);
