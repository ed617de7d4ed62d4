//! Keeps many users' token exchanges from flooding one issuer, above all while it is down.

use std::{
    sync::Mutex,
    time::{Duration, SystemTime},
};

use axess_core::{Clock, sync::lock};
use axess_reload::backoff::Backoff;
use tokio::sync::Semaphore;

use super::error::{CallError, CallErrorKind};

pub(super) const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// Each has a connection of its own.
const AT_ONCE: usize = 32;

pub(super) struct Exchanges {
    slots: Semaphore,
    outage: Mutex<Outage>,
}

#[derive(Default)]
struct Outage {
    /// The last error, and when the issuer is asked again.
    last: Option<(CallError, SystemTime)>,
    backoff: Backoff,
}

impl Default for Exchanges {
    fn default() -> Self {
        Self { slots: Semaphore::new(AT_ONCE), outage: Mutex::default() }
    }
}

impl Exchanges {
    /// A refusal is about one user. Only an outage holds the others back.
    pub(super) async fn run<T>(
        &self,
        clock: &Clock,
        exchange: impl Future<Output = Result<T, CallError>>,
    ) -> Result<T, CallError> {
        let _slot = self.slots.acquire().await.map_err(CallError::no_token)?;
        if let Some(error) = lock(&self.outage).error_at(clock.now()) {
            return Err(error);
        }
        let outcome = exchange.await;
        let (mut outage, now) = (lock(&self.outage), clock.now());
        match &outcome {
            // Requests that fail together count as one failure.
            Err(error) if error.kind() == CallErrorKind::TokenUnavailable => {
                if outage.error_at(now).is_none() {
                    axess_core::log!(warn, "{error}");
                    outage.last = Some((error.clone(), now + outage.backoff.next(LONGEST_BACKOFF)));
                }
            }
            Ok(_) | Err(_) => *outage = Outage::default(),
        }
        outcome
    }
}

impl Outage {
    fn error_at(&self, now: SystemTime) -> Option<CallError> {
        self.last.as_ref().filter(|(_, retry_at)| now < *retry_at).map(|(error, _)| error.clone())
    }
}
