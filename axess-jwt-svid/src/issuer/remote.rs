//! An issuer's keys, fetched in the background.
//!
//! They are fetched at an interval. A token with an unknown `kid` can also cause a fetch, because
//! the issuer may have just rotated its keys. Anybody can send such a token, so that is rate-limited.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use axess_core::{
    ConfigError, Limits,
    error::{malformed_content, with_context},
    json,
    quoting::quote,
    sync::lock,
    time::later,
};
use axess_reload::{
    change::wait_until,
    feeder::DEFAULT_MAX_STALE,
    file::read_text,
    reader::Reader,
    refresher::{Fetch, Fetched, REFRESH_TIMEOUT, Refresher},
    reloadable::Reloadable,
    single_flight::{Flight, SingleFlight},
    text,
};
use axess_trust::{
    TlsClient,
    fetch::{FetchError, Fetcher, Url, https_url, secure_url},
    key_set::KeySet,
};
use serde_json::Value;

use super::presets::differ_only_in_spelling;

/// The least time between two fetches that callers cause.
const COOL_DOWN: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) struct FetchSettings {
    pub(super) tls: TlsClient,
    pub(super) bearer_file: Option<PathBuf>,
    pub(super) interval: Duration,
    pub(super) max_stale: Duration,
}

/// Where the keys are.
pub(super) enum KeyLocation {
    /// At this configured URL.
    Jwks(Url),
    /// At the `jwks_uri` in the discovery document below `base`, which must name `issuer`.
    Discovery { base: Url, issuer: String },
}

pub(super) struct RemoteKeys {
    pub(super) keys: Arc<Reloadable<KeySet>>,
    refresher: Arc<Refresher<KeyFetcher>>,
    /// The fetch that callers are waiting for.
    awaited: SingleFlight<(), ()>,
    /// When a caller last caused a fetch.
    last_requested_at: Mutex<Option<SystemTime>>,
}

struct KeyFetcher {
    interval: Duration,
    fetcher: Fetcher,
    bearer_file: Option<Arc<Mutex<Reader<String>>>>,
    location: KeyLocation,
    /// The `jwks_uri` that discovery last gave.
    discovered: Option<Url>,
    /// The body from which the keys in use were read.
    last_body: Vec<u8>,
}

/// Why a fetch gave no keys. The last good ones stay.
#[derive(Debug, thiserror::Error)]
enum KeyFetchError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error(
        "{0}; the token in bearer_token_file was not sent, because only the discovery document names that \
         origin; if it needs the token, set jwks_url"
    )]
    FetchWithoutToken(#[source] FetchError),
    #[error(transparent)]
    Unusable(#[from] ConfigError),
    #[error("cannot read bearer_token_file: {0}")]
    ReadInterrupted(#[from] tokio::task::JoinError),
    #[error("{0} has no `{1}`")]
    MissingMember(Box<Url>, &'static str),
    #[error("discovery names the issuer {}{hint}; ours is {ours:?}", quote(.found))]
    OtherIssuer { found: String, ours: String, hint: &'static str },
}

impl Default for FetchSettings {
    fn default() -> Self {
        Self {
            tls: TlsClient::web_pki(),
            bearer_file: None,
            interval: Duration::from_secs(300),
            max_stale: DEFAULT_MAX_STALE,
        }
    }
}

impl RemoteKeys {
    pub(super) fn start(
        settings: FetchSettings,
        location: KeyLocation,
        keys: Arc<Reloadable<KeySet>>,
        limits: &Limits,
    ) -> Result<Self, ConfigError> {
        let mut bearer_file = None;
        if let Some(path) = settings.bearer_file.clone() {
            // A file that is missing should fail the start, and not only the fetches.
            read_text(&path)?;
            bearer_file = Some(Arc::new(Mutex::new(Reader::new("bearer_token_file", move |files| {
                files.read_text(&path)
            }))));
        }
        let (KeyLocation::Jwks(first_url) | KeyLocation::Discovery { base: first_url, .. }) = &location;
        let fetcher = Fetcher::new(&settings.tls, limits, first_url)?;
        let fetcher = KeyFetcher {
            interval: settings.interval,
            fetcher,
            bearer_file,
            location,
            discovered: None,
            last_body: Vec::new(),
        };
        let refresher = Refresher::start(&keys, fetcher, Some(settings.max_stale))?;
        // A caller's fetch may have to wait for one that is under way.
        let awaited = SingleFlight::new(1, 2 * REFRESH_TIMEOUT);
        Ok(Self { keys, refresher, awaited, last_requested_at: Mutex::default() })
    }

    pub(super) fn has_key_for(&self, kid: Option<&str>) -> bool {
        self.keys.with_last(|keys| keys.is_some_and(|keys| !keys.candidates(kid).is_empty()))
    }

    /// Joins the fetch that callers are waiting for, or starts one. `None` means that it is too early for another.
    pub(super) fn request_fetch(&self, now: SystemTime) -> Option<Flight<()>> {
        let mut last_requested_at = lock(&self.last_requested_at);
        if let Some(fetch) = self.awaited.join(&()) {
            return Some(fetch);
        }
        if !has_been_fetched(&self.keys) {
            let keys = self.keys.clone();
            return self.awaited.join_or_start((), wait_until(move || has_been_fetched(&keys))).ok();
        }
        // The second comparison keeps a clock that was set back from stopping fetches for long.
        let is_recent = |last| now < later(last, COOL_DOWN) && last < later(now, COOL_DOWN);
        if last_requested_at.is_some_and(is_recent) || self.refresher.must_wait() {
            return None;
        }
        *last_requested_at = Some(now);
        let refresher = self.refresher.clone();
        self.awaited.join_or_start((), async move { refresher.refresh().await }).ok()
    }
}

/// Whether the first fetch has ended, well or not.
fn has_been_fetched(keys: &Reloadable<KeySet>) -> bool {
    keys.with_last(|keys| keys.is_some()) || keys.last_error().is_some()
}

impl Fetch for KeyFetcher {
    type Value = KeySet;
    type Error = KeyFetchError;

    async fn fetch(&mut self, _: Option<Arc<KeySet>>) -> Result<Fetched<KeySet>, KeyFetchError> {
        // After a failure the keys may have moved, so the next attempt starts with discovery.
        let (keys, body) = self.download().await.inspect_err(|_| self.discovered = None)?;
        if body == self.last_body {
            return Ok(Fetched::Unchanged);
        }
        self.last_body = body;
        Ok(Fetched::New(keys, None))
    }

    fn interval(&self) -> Duration {
        self.interval
    }

    fn retry_after(error: &KeyFetchError) -> Option<Duration> {
        match error {
            KeyFetchError::Fetch(error) | KeyFetchError::FetchWithoutToken(error) => error.retry_after(),
            _ => None,
        }
    }
}

impl KeyFetcher {
    /// The keys, and the body that they were read from.
    async fn download(&mut self) -> Result<(KeySet, Vec<u8>), KeyFetchError> {
        let bearer = self.read_bearer_token().await?;
        let bearer = bearer.as_deref().map(str::trim);
        let (url, has_configured_origin) = match &self.location {
            KeyLocation::Jwks(url) => (url.clone(), true),
            KeyLocation::Discovery { base, issuer } => {
                let url = match &self.discovered {
                    Some(url) => url.clone(),
                    None => self.discover(base, issuer, bearer).await?,
                };
                self.discovered = Some(url.clone());
                let has_configured_origin = url.origin() == base.origin();
                (url, has_configured_origin)
            }
        };
        // The token is a credential of ours, and a discovery document must not choose who gets it.
        let body = if bearer.is_some() && !has_configured_origin {
            self.fetcher.get(&url, None).await.map_err(KeyFetchError::FetchWithoutToken)?
        } else {
            self.fetcher.get(&url, bearer).await?
        };
        let keys = KeySet::parse_answer(&body).map_err(|error| with_context(&url, error))?;
        Ok((keys, body))
    }

    /// It reads on another thread, so that a read that hangs does not block one of the runtime's.
    async fn read_bearer_token(&self) -> Result<Option<String>, KeyFetchError> {
        let Some(reader) = self.bearer_file.clone() else { return Ok(None) };
        let token = tokio::task::spawn_blocking(move || lock(&reader).read_now()).await??;
        Ok(Some(token))
    }

    /// Finds `jwks_uri` in the issuer's metadata.
    async fn discover(&self, base: &Url, issuer: &str, bearer: Option<&str>) -> Result<Url, KeyFetchError> {
        let (url, body) = self.fetcher.get_metadata(base, bearer).await?;
        let text =
            text::decode_answer(&body).map_err(|error| with_context(&url, malformed_content(error)))?;
        let document = json::parse_object(text.as_bytes());
        let document = document.map_err(|error| with_context(&url, malformed_content(error)))?;
        let member = |name| {
            document
                .get(name)
                .and_then(Value::as_str)
                .ok_or_else(|| KeyFetchError::MissingMember(url.clone().into(), name))
        };
        // RFC 8414, section 3.3: otherwise one issuer's document could supply the keys for another.
        let found = member("issuer")?;
        if found != issuer {
            let is_near = differ_only_in_spelling(found, issuer);
            let hint = if is_near { ", which differs only by case or a trailing slash" } else { "" };
            return Err(KeyFetchError::OtherIssuer {
                found: found.to_owned(),
                ours: issuer.to_owned(),
                hint,
            });
        }
        // An issuer on the network must not point us at a plain server on this machine.
        let parse_url = if base.scheme() == "https" { https_url } else { secure_url };
        Ok(parse_url(member("jwks_uri")?).map_err(|error| with_context("jwks_uri", error))?)
    }
}
