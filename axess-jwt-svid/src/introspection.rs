//! Asks an issuer whether a token is active (RFC 7662).
//!
//! Anybody can send a made-up token, and each new one costs a call. So the calls under way are bounded,
//! requests with one token share a call, and an inactive token is remembered for a short time.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use axess_core::{
    ConfigError, Limits, Reason, Rejection, cache::Cache, encoding::sha256, json, lease::Lease, sync::lock,
};
use axess_reload::{
    reloadable::Reloadable, single_flight::SingleFlight, source::Source, text::decode_answer,
};
use axess_trust::{
    TlsClient,
    fetch::{FetchError, Fetcher, Url, secure_url},
    state::TrustState,
    tls::client::ClientSettings,
};
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Map, Value};
use tokio::sync::Semaphore;

use crate::{
    claims::{Claims, JwtKind, invalid},
    secret::SecretOrigin,
};

/// How long an inactive token is refused without asking again.
const INACTIVE_FOR: Duration = Duration::from_secs(10);

/// An issuer's RFC 7662 endpoint, and how we authenticate to it: with a secret, or with the
/// identity in [`TokenIssuer::tls`](crate::TokenIssuer::tls).
///
/// ```
/// use axess::token::{Introspection, TokenIssuer};
///
/// let introspection = Introspection::new("https://login.example.com/introspect", "billing-api").secret_file("client-secret");
/// let issuer = TokenIssuer::new("https://login.example.com", "https://api.example.com").introspection(introspection);
/// ```
#[derive(Clone)]
#[must_use]
pub struct Introspection {
    url: String,
    client_id: String,
    secret: Option<SecretOrigin>,
    cache_duration: Duration,
    max_calls: usize,
}

/// The claims of an active token.
type Answer = Result<Map<String, Value>, Rejection>;

/// A started [`Introspection`].
pub(crate) struct Introspector {
    pub(crate) cache_duration: Duration,
    /// One ban makes every open stream ask again. They take turns here for half of `max_calls`, so that
    /// they neither get 503 nor crowd out new requests.
    pub(crate) recheck_queue: Arc<Semaphore>,
    url: Url,
    client_id: String,
    secret: Option<Arc<Reloadable<SecretString>>>,
    fetcher: Fetcher,
    trust: Arc<TrustState>,
    /// The calls under way, by the SHA-256 of their token.
    calls: SingleFlight<[u8; 32], Answer>,
    /// Shows why the last call failed. It stays ready, because a replica that got no requests would never see the issuer recover.
    health: Arc<Reloadable<()>>,
    /// The time in which the issuer has asked not to be called.
    pause: Mutex<Option<Lease>>,
    /// Tokens that the issuer has called inactive, by their SHA-256. An entry can only refuse.
    inactive: Cache<()>,
}

impl Introspection {
    /// The endpoint, and our own client ID there.
    pub fn new(url: impl Into<String>, client_id: impl Into<String>) -> Self {
        let cache_duration = Duration::from_secs(60);
        Self { url: url.into(), client_id: client_id.into(), secret: None, cache_duration, max_calls: 64 }
    }

    /// Authenticates with this secret, as `client_secret_basic`.
    pub fn secret(self, secret: impl Into<String>) -> Self {
        Self { secret: Some(SecretOrigin::Given(secret.into().into())), ..self }
    }

    /// Like [`secret`](Self::secret), from a watched file.
    pub fn secret_file(self, path: impl Into<PathBuf>) -> Self {
        Self { secret: Some(SecretOrigin::File(path.into())), ..self }
    }

    /// How long an answer stands, and so how long a revoked token still works. Default 1 minute;
    /// never past `exp` or [`Limits::cache_duration`].
    pub fn cache_duration(self, cache_duration: Duration) -> Self {
        Self { cache_duration, ..self }
    }

    /// The calls under way at once. Past it, a token that is not remembered gets 503. Default 64.
    pub fn max_calls(self, max_calls: usize) -> Self {
        Self { max_calls, ..self }
    }

    pub(crate) fn start(
        &self,
        issuer: &str,
        tls: &TlsClient,
        trust: &Arc<TrustState>,
    ) -> Result<Arc<Introspector>, ConfigError> {
        let url = secure_url(&self.url)?;
        if self.secret.is_none() && ClientSettings::of(tls).identity.is_none() {
            return Err(ConfigError::new(
                "introspection needs a secret, or our own certificate, to authenticate with",
            ));
        }
        if self.max_calls == 0 {
            return Err(ConfigError::new("max_calls must be at least 1"));
        }
        let secret = self
            .secret
            .as_ref()
            .map(|origin| origin.load("introspection secret", &trust.clock))
            .transpose()?;
        let mut inactive_limits: Limits = trust.limits.clone();
        inactive_limits.cache_duration =
            inactive_limits.cache_duration.min(INACTIVE_FOR).min(self.cache_duration);
        let health = Reloadable::new(format!("introspection {issuer}"), &trust.clock);
        health.set_usable();
        Ok(Arc::new(Introspector {
            cache_duration: self.cache_duration,
            recheck_queue: Arc::new(Semaphore::new((self.max_calls / 2).clamp(1, Semaphore::MAX_PERMITS))),
            fetcher: Fetcher::new(tls, &trust.limits, &url)?,
            url,
            client_id: self.client_id.clone(),
            secret,
            trust: trust.clone(),
            // The fetcher's own time-out comes first, and its error names the URL.
            calls: SingleFlight::new(self.max_calls, 2 * trust.limits.fetch_timeout),
            health,
            pause: Mutex::default(),
            inactive: Cache::new("inactive token", &inactive_limits),
        }))
    }
}

impl Introspector {
    pub(crate) fn sources(&self) -> Vec<Arc<dyn Source>> {
        self.secret.iter().map(|secret| secret.clone() as _).chain([self.health.clone() as _]).collect()
    }

    /// The claims of an active token. Requests with the same token share one call.
    pub(crate) fn ask(
        self: &Arc<Self>,
        token: &[u8],
        now: SystemTime,
    ) -> Result<impl Future<Output = Result<Claims, Rejection>> + use<>, Rejection> {
        let key = sha256(token);
        if self.inactive.get(&key, now).is_some() {
            return Err(inactive());
        }
        let (this, token) = (self.clone(), String::from_utf8_lossy(token).into_owned());
        Ok(async move {
            // This is tested here, because a stream's check may have waited for its turn since it was made.
            if lock(&this.pause).as_ref().is_some_and(|pause| pause.holds(this.trust.clock.now())) {
                return Err(unavailable("the issuer has asked us to wait, by Retry-After"));
            }
            let call = this.calls.join_or_start(key, this.clone().answer(token, key));
            let call =
                call.map_err(|too_many| unavailable(format_args!("{too_many}, which is max_calls")))?;
            let members = call.finished().await.map_err(unavailable)??;
            Ok(Claims::new(JwtKind::Token, members))
        })
    }

    async fn answer(self: Arc<Self>, token: String, key: [u8; 32]) -> Answer {
        let answer = self.call(&token, &key).await;
        match &answer {
            Err(outage) if outage.reason() == Reason::Unavailable => self.health.fail(outage.detail(), None),
            // Each update wakes all who wait for a change to a source, so only the end of an outage is recorded.
            _ if self.health.last_error().is_some() => self.health.set_usable(),
            _ => {}
        }
        answer
    }

    async fn call(&self, token: &str, key: &[u8]) -> Answer {
        // RFC 6749, section 2.3.1: both are form-encoded before they become Basic credentials.
        let encode = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        let secret = self.secret.as_ref().and_then(|secret| secret.last());
        let basic = secret.map(|secret| (encode(&self.client_id), encode(secret.expose_secret())));
        let mut form = vec![("token", token), ("token_type_hint", "access_token")];
        if basic.is_none() {
            // RFC 8705, section 2: a client that authenticates by its certificate names itself in the form.
            form.push(("client_id", &self.client_id));
        }
        let basic = basic.as_ref().map(|(id, secret)| (id.as_str(), secret.as_str()));
        let posted = self.fetcher.post(&self.url, &form, basic).await;
        if let Some(wait) = posted.as_ref().err().and_then(FetchError::retry_after) {
            *lock(&self.pause) = Some(Lease::new(self.trust.clock.now(), wait));
        }
        let body = posted.map_err(unavailable)?;
        let text = decode_answer(&body).map_err(unavailable)?;
        let answer = json::parse_object(text.as_bytes()).map_err(unavailable)?;
        match answer.get("active") {
            Some(Value::Bool(true)) => Ok(answer),
            Some(Value::Bool(false)) => {
                self.inactive.insert(key, Arc::new(()), 0, self.trust.clock.now());
                Err(inactive())
            }
            _ => Err(unavailable("the answer has no boolean `active`")),
        }
    }
}

fn inactive() -> Rejection {
    invalid("its issuer says that it is not active")
}

fn unavailable(why: impl std::fmt::Display) -> Rejection {
    Reason::Unavailable.because(format!("introspection failed: {why}"))
}

axess_core::opaque_debug!(Introspection);
