//! Keeps a certificate and the token that goes with it, and renews the two together.
//!
//! | The pair that we hold | A call |
//! |---|---|
//! | is fresh | uses it |
//! | is in the last quarter of its token's life | uses it, and starts a renewal |
//! | has a certificate that the identity has replaced | waits up to a second for the new pair, and else uses the old one |
//! | has expired, or there is none | waits for a renewal |
//!
//! There is at most one renewal at a time. After a failure the next one waits, and meanwhile a call that needs it gets
//! the same error at once.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use axess_core::{Clock, Thumbprint, sync::lock};
use axess_reload::{
    backoff::{Backoff, jitter},
    change::wait_until,
    single_flight::{Flight, SingleFlight},
};
use axess_trust::{Identity, identity::OwnCertificate};

use super::{
    error::{CallError, CallErrorKind},
    exchanges::{Exchanges, LONGEST_BACKOFF},
    grant::Grant,
    token::AccessToken,
};

/// A token must outlast the request's way to the callee.
const LONGEST_MARGIN: Duration = Duration::from_secs(10);
/// The old pair still works, so a slow issuer must not hold calls up for long.
const WAIT_AFTER_ROTATION: Duration = Duration::from_secs(1);
/// A callee that refuses every token must not cost a token request for each call.
const BETWEEN_REFUSALS: Duration = Duration::from_secs(5);

/// A renewal may wait for its turn and make several requests, which have shorter time-outs of their own.
const RENEWAL_TIMEOUT: Duration = Duration::from_secs(120);

/// Where one callee's credentials come from.
pub(super) struct Sources {
    /// The callee's origin, for the log.
    pub(super) callee: String,
    pub(super) identity: Option<Identity>,
    pub(super) grant: Option<Grant>,
    pub(super) clock: Clock,
    /// For our first certificate, and for a connection to the callee.
    pub(super) timeout: Duration,
    pub(super) exchanges: Exchanges,
}

/// A certificate, and a token that was got with no other.
pub(super) struct Credentials {
    pub(super) certificate: Option<Arc<OwnCertificate>>,
    pub(super) token: Option<TimedToken>,
}

pub(super) struct TimedToken {
    pub(super) token: AccessToken,
    renew_at: SystemTime,
    usable_until: SystemTime,
}

/// The credentials for our own calls, or for those on behalf of one user.
pub(super) struct Keeper {
    sources: Arc<Sources>,
    user_token: Option<Arc<str>>,
    state: Mutex<State>,
    renewal: SingleFlight<(), Outcome>,
}

#[derive(Default)]
struct State {
    held: Option<Arc<Credentials>>,
    failure: Option<Failure>,
    backoff: Backoff,
    /// When a 401 last caused a renewal.
    refused_at: Option<SystemTime>,
}

type Outcome = Result<Arc<Credentials>, CallError>;

struct Failure {
    error: CallError,
    /// A new certificate may pass where this one has not, so it is tried at once.
    thumbprint: Option<Thumbprint>,
    retry_at: SystemTime,
}

pub(super) fn thumbprint_of(certificate: Option<&Arc<OwnCertificate>>) -> Option<Thumbprint> {
    certificate.map(|certificate| certificate.thumbprint)
}

impl Sources {
    /// The identity's certificate. One from the Workload API takes a moment to come.
    async fn certificate(&self) -> Result<Option<Arc<OwnCertificate>>, CallError> {
        let Some(identity) = &self.identity else { return Ok(None) };
        let valid = || OwnCertificate::source(identity).last().filter(|own| self.clock.now() < own.not_after);
        if let Some(certificate) = valid() {
            return Ok(Some(certificate));
        }
        // After a failure there is nothing to wait for.
        let is_settled =
            || OwnCertificate::source(identity).last().is_some() || identity.status().last_error.is_some();
        let _ = tokio::time::timeout(self.timeout, wait_until(is_settled)).await;
        valid().map(Some).ok_or_else(|| {
            let why =
                identity.status().last_error.unwrap_or_else(|| "it has expired, or none has come".into());
            CallError::new(
                CallErrorKind::NoCertificate,
                format!("this client has no certificate to present: {why}"),
            )
        })
    }
}

impl Credentials {
    fn is_for(&self, certificate: Option<&Arc<OwnCertificate>>) -> bool {
        thumbprint_of(self.certificate.as_ref()) == thumbprint_of(certificate)
    }

    fn is_usable(&self, now: SystemTime) -> bool {
        self.certificate.as_ref().is_none_or(|certificate| now < certificate.not_after)
            && self.token.as_ref().is_none_or(|token| now < token.usable_until)
    }

    fn is_due(&self, now: SystemTime) -> bool {
        self.token.as_ref().is_some_and(|token| token.renew_at <= now)
    }
}

impl TimedToken {
    fn new(token: AccessToken) -> Self {
        let AccessToken { asked_at, lifetime, .. } = token;
        let usable_until = asked_at + lifetime - (lifetime / 10).min(LONGEST_MARGIN);
        Self { token, renew_at: asked_at + jitter(lifetime * 3 / 4), usable_until }
    }
}

impl Keeper {
    pub(super) fn new(sources: Arc<Sources>, user_token: Option<Arc<str>>) -> Arc<Self> {
        Arc::new(Self {
            sources,
            user_token,
            state: Mutex::default(),
            renewal: SingleFlight::new(1, RENEWAL_TIMEOUT),
        })
    }

    /// The pair for a call that begins now.
    pub(super) async fn current(self: &Arc<Self>) -> Outcome {
        let certificate = self.sources.certificate().await?;
        let now = self.sources.clock.now();
        let (held, is_worth_waiting, renewal) = {
            let state = lock(&self.state);
            let held = state.held.clone().filter(|held| held.is_usable(now));
            let has_rotated = held.as_ref().is_some_and(|held| !held.is_for(certificate.as_ref()));
            if let Some(held) = held.as_ref().filter(|held| !has_rotated && !held.is_due(now)) {
                return Ok(held.clone());
            }
            let is_worth_waiting = has_rotated && state.failure_with(certificate.as_ref()).is_none();
            (held, is_worth_waiting, self.renew(&state, certificate, now))
        };
        match (held, renewal) {
            (None, renewal) => outcome_of(renewal?).await,
            (Some(held), Ok(renewal)) if is_worth_waiting => {
                let deadline = renewal.started() + WAIT_AFTER_ROTATION;
                let renewed = tokio::time::timeout_at(deadline, outcome_of(renewal)).await;
                Ok(renewed.ok().and_then(Result::ok).unwrap_or(held))
            }
            (Some(held), _) => Ok(held),
        }
    }

    /// Another pair than the one that the callee has answered with a 401. `None` means that trying again is of no use.
    ///
    /// The refused pair is kept until there is a new one, because the 401 may have been about that one request.
    pub(super) async fn instead_of(
        self: &Arc<Self>,
        refused: &Arc<Credentials>,
    ) -> Result<Option<Arc<Credentials>>, CallError> {
        let certificate = self.sources.certificate().await?;
        let now = self.sources.clock.now();
        let renewal = {
            let mut state = lock(&self.state);
            if let Some(newer) =
                state.held.as_ref().filter(|held| !Arc::ptr_eq(held, refused) && held.is_usable(now))
            {
                return Ok(Some(newer.clone()));
            }
            let has_rotated = !refused.is_for(certificate.as_ref());
            let was_just_renewed =
                state.failure.is_none() && state.refused_at.is_some_and(|time| now < time + BETWEEN_REFUSALS);
            if !has_rotated
                && self.renewal.join(&()).is_none()
                && (refused.token.is_none() || was_just_renewed)
            {
                return Ok(None);
            }
            state.refused_at = Some(now);
            self.renew(&state, certificate, now)?
        };
        outcome_of(renewal).await.map(Some)
    }

    /// The renewal that is under way, or a new one. While we back off, it gives the last error.
    fn renew(
        self: &Arc<Self>,
        state: &State,
        certificate: Option<Arc<OwnCertificate>>,
        now: SystemTime,
    ) -> Result<Flight<Outcome>, CallError> {
        if let Some(running) = self.renewal.join(&()) {
            return Ok(running);
        }
        if let Some(failure) =
            state.failure_with(certificate.as_ref()).filter(|failure| now < failure.retry_at)
        {
            return Err(failure.error.clone());
        }
        let keeper = self.clone();
        let renewal = async move {
            let thumbprint = thumbprint_of(certificate.as_ref());
            let outcome = keeper.fetch(certificate).await;
            keeper.record(&outcome, thumbprint);
            outcome
        };
        self.renewal.join_or_start((), renewal).map_err(CallError::no_token)
    }

    async fn fetch(&self, certificate: Option<Arc<OwnCertificate>>) -> Outcome {
        let Sources { callee, grant, clock, exchanges, .. } = &*self.sources;
        let Some(grant) = grant else { return Ok(Arc::new(Credentials { certificate, token: None })) };
        let asking = async {
            grant.token(certificate.as_deref(), self.user_token.as_deref(), clock).await.map(TimedToken::new)
        };
        // Only our own token is logged, because there may be thousands of users.
        let timed = match &self.user_token {
            Some(user_token) => exchanges.run(clock, user_token, asking).await?,
            None => asking
                .await
                .inspect(|timed| {
                    axess_core::log!(
                        info,
                        callee,
                        seconds = timed.token.lifetime.as_secs(),
                        "got a new token"
                    )
                })
                .inspect_err(|error| axess_core::log!(warn, callee, "{error}"))?,
        };
        // As a success, it would cost a token request for each call.
        if timed.usable_until <= clock.now() {
            return Err(CallError::no_token("it has expired already"));
        }
        Ok(Arc::new(Credentials { certificate, token: Some(timed) }))
    }

    fn record(&self, outcome: &Outcome, thumbprint: Option<Thumbprint>) {
        let mut state = lock(&self.state);
        match outcome {
            Ok(credentials) => {
                (state.held, state.failure, state.backoff) =
                    (Some(credentials.clone()), None, Backoff::default())
            }
            Err(error) => {
                let retry_at =
                    self.sources.clock.now() + state.backoff.next(LONGEST_BACKOFF).max(error.retry_after());
                state.failure = Some(Failure { error: error.clone(), thumbprint, retry_at });
            }
        }
    }
}

impl State {
    /// The last renewal's failure, if it was made with this certificate.
    fn failure_with(&self, certificate: Option<&Arc<OwnCertificate>>) -> Option<&Failure> {
        self.failure.as_ref().filter(|failure| failure.thumbprint == thumbprint_of(certificate))
    }
}

async fn outcome_of(renewal: Flight<Outcome>) -> Outcome {
    renewal.finished().await.map_err(CallError::no_token)?
}
