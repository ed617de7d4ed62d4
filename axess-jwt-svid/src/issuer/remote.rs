//! An issuer's keys, fetched by one background task.
//!
//! The task fetches at an interval. A token with an unknown `kid` can also ask it to fetch now, because
//! the issuer may have just rotated its keys. Anybody can send such a token, so that is rate-limited.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, Weak},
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
    file::read_text,
    reader::Reader,
    reloadable::Reloadable,
    task::{Backoff, DEFAULT_MAX_STALE, check_interval, jitter},
    text,
};
use axess_trust::{
    TlsClient,
    fetch::{FetchError, Fetcher, Url, https_url, secure_url},
    key_set::KeySet,
};
use serde_json::Value;
use tokio::sync::{Notify, watch};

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
    signals: Arc<FetchSignals>,
}

/// How requests ask the task for a fetch, and learn that it is done.
struct FetchSignals {
    request: Mutex<FetchRequest>,
    wake_task: Notify,
    fetched: watch::Sender<()>,
}

struct FetchRequest {
    /// Whether callers are waiting for a fetch.
    is_open: bool,
    last_opened_at: Option<SystemTime>,
}

struct KeyFetcher {
    settings: FetchSettings,
    fetcher: Fetcher,
    bearer_file: Option<Arc<Mutex<Reader<String>>>>,
    location: KeyLocation,
    /// The `jwks_uri` that discovery last gave.
    discovered: Option<Url>,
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
        check_interval(settings.interval)?;
        let mut bearer_file = None;
        if let Some(path) = settings.bearer_file.clone() {
            // A file that is missing should fail the start, and not only the fetches.
            read_text(&path)?;
            bearer_file =
                Some(Arc::new(Mutex::new(Reader::new("bearer_token_file", move || read_text(&path)))));
        }
        let (KeyLocation::Jwks(first_url) | KeyLocation::Discovery { base: first_url, .. }) = &location;
        let fetcher = Fetcher::new(&settings.tls, limits, first_url)?;
        // The request starts open, so that callers who come before the first answer wait for it.
        let request = Mutex::new(FetchRequest { is_open: true, last_opened_at: None });
        let signals =
            Arc::new(FetchSignals { request, wake_task: Notify::new(), fetched: watch::Sender::new(()) });
        let task = KeyFetcher { settings, fetcher, bearer_file, location, discovered: None };
        keys.spawn_feeder(task.run(Arc::downgrade(&keys), signals.clone()))?;
        Ok(Self { keys, signals })
    }

    pub(super) fn has_key_for(&self, kid: Option<&str>) -> bool {
        self.keys.with_last(|keys| keys.is_some_and(|keys| !keys.candidates(kid).is_empty()))
    }

    /// Joins the fetch that callers are waiting for, or asks for one. `None` means that the last was too recent.
    pub(super) fn request_fetch(&self, now: SystemTime) -> Option<impl Future<Output = ()> + use<>> {
        let mut request = lock(&self.signals.request);
        if !request.is_open {
            // The second comparison keeps a clock that was set back from stopping fetches for long.
            let is_recent = |last| now < later(last, COOL_DOWN) && last < later(now, COOL_DOWN);
            if request.last_opened_at.is_some_and(is_recent) {
                return None;
            }
            *request = FetchRequest { is_open: true, last_opened_at: Some(now) };
            self.signals.wake_task.notify_one();
        }
        // It subscribes under the lock, so that it cannot miss the end of the fetch.
        let mut fetched = self.signals.fetched.subscribe();
        Some(async move {
            // An error means that the task has ended, and there is nothing to wait for.
            let _ = fetched.changed().await;
        })
    }
}

impl FetchSignals {
    fn is_requested(&self) -> bool {
        lock(&self.request).is_open
    }

    fn release_callers(&self) {
        let mut request = lock(&self.request);
        request.is_open = false;
        self.fetched.send_replace(());
    }

    async fn requested(&self) {
        while !self.is_requested() {
            self.wake_task.notified().await;
        }
    }
}

impl KeyFetcher {
    async fn run(mut self, keys: Weak<Reloadable<KeySet>>, signals: Arc<FetchSignals>) {
        let (mut backoff, mut last_body) = (Backoff::default(), Vec::new());
        loop {
            // A fetch that began before a caller asked may be too early for that caller's key.
            let serves_callers = signals.is_requested();
            let fetched = self.fetch().await;
            let Some(keys) = keys.upgrade() else { return };
            let wait = match fetched {
                Ok((set, body)) => {
                    if body == last_body {
                        keys.confirm();
                    } else {
                        keys.set(set);
                    }
                    (backoff, last_body) = (Backoff::default(), body);
                    jitter(self.settings.interval)
                }
                Err(error) => {
                    keys.fail(error, Some(self.settings.max_stale));
                    // The keys may have moved, so the next attempt starts with discovery.
                    self.discovered = None;
                    backoff.next(self.settings.interval)
                }
            };
            // A strong reference during the wait would keep the keys, and so this task, alive.
            drop(keys);
            if serves_callers {
                signals.release_callers();
            }
            let _ = tokio::time::timeout(wait, signals.requested()).await;
        }
    }

    /// The keys, and the body that they were read from.
    async fn fetch(&mut self) -> Result<(KeySet, Vec<u8>), KeyFetchError> {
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
        let keys = KeySet::parse(&body).map_err(|error| with_context(&url, error))?;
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
        let document = json::parse_object(text::decode_lossy(&body).as_bytes());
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
