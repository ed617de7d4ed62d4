//! Keeps many users' token exchanges from flooding one issuer, above all while it is down.

use std::{
    collections::HashSet,
    sync::Mutex,
    time::{Duration, SystemTime},
};

use axess_core::{Clock, Thumbprint, sync::lock};
use axess_reload::backoff::Backoff;
use tokio::sync::Semaphore;

use super::{
    error::{CallError, Scope},
    token::claims_of,
};

pub(super) const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// Each has a connection of its own.
const AT_ONCE: usize = 32;
/// Unclear failures count as an outage once this many users have had one, with no answer between them.
const FAILED_USERS: usize = 5;

pub(super) struct Exchanges {
    slots: Semaphore,
    outage: Mutex<Outage>,
}

#[derive(Default)]
struct Outage {
    /// The last error, and when the issuer is asked again.
    last: Option<(CallError, SystemTime)>,
    backoff: Backoff,
    /// Those users, each by a hash.
    failed_users: HashSet<Thumbprint>,
}

impl Default for Exchanges {
    fn default() -> Self {
        Self { slots: Semaphore::new(AT_ONCE), outage: Mutex::default() }
    }
}

impl Exchanges {
    /// Only an outage holds the other users back.
    pub(super) async fn run<T>(
        &self,
        clock: &Clock,
        user_token: &str,
        exchange: impl Future<Output = Result<T, CallError>>,
    ) -> Result<T, CallError> {
        let _slot = self.slots.acquire().await.map_err(CallError::no_token)?;
        if let Some(error) = lock(&self.outage).error_at(clock.now()) {
            return Err(error);
        }
        let outcome = exchange.await;
        let (mut outage, now) = (lock(&self.outage), clock.now());
        match &outcome {
            // An exchange that began before the outage was found says nothing new, and must not end the wait.
            _ if outage.error_at(now).is_some() => {}
            Err(error) if error.scope() != Scope::Request => outage.record(error, user_token, now),
            Ok(_) | Err(_) => *outage = Outage::default(),
        }
        outcome
    }
}

impl Outage {
    fn record(&mut self, error: &CallError, user_token: &str, now: SystemTime) {
        axess_core::log!(warn, "{error}");
        self.failed_users.insert(user_of(user_token));
        if matches!(error.scope(), Scope::Unclear { .. }) && self.failed_users.len() < FAILED_USERS {
            return;
        }
        let wait = self.backoff.next(LONGEST_BACKOFF).max(error.retry_after());
        self.last = Some((error.clone(), now + wait));
        self.failed_users.clear();
    }

    fn error_at(&self, now: SystemTime) -> Option<CallError> {
        self.last.as_ref().filter(|(_, retry_at)| now < *retry_at).map(|(error, _)| error.clone())
    }
}

/// A user can have many tokens. An opaque one does not tell whose it is, and so stands for itself.
fn user_of(token: &str) -> Thumbprint {
    let subject = claims_of(token).and_then(|claims| claims.get("sub").map(ToString::to_string));
    Thumbprint::of(subject.as_deref().unwrap_or(token).as_bytes())
}
