//! Shields a slow tenant resolver, such as a database, from the rate of requests.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axess_core::{
    Limits, Revision, Tenant, TenantError, TenantResolver, WorkloadId, async_trait, cache::Cache,
    error::with_causes, lease::Lease, time::staggered,
};

use crate::single_flight::SingleFlight;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
/// Each look-up is for another authenticated workload.
const MAX_LOOK_UPS: usize = 10_000;
/// A new tenant's first request should not wait out a whole duration.
const NOT_FOUND_DURATION: Duration = Duration::from_secs(1);

/// Remembers a resolver's answers for a duration, and gives it a time-out.
///
/// Each answer lasts between three quarters of the duration and all of it, so that they do not all end together.
/// Concurrent requests of one workload share one look-up. `NotFound` is remembered for a second at
/// most, and a failure never. If the resolver has a [`Revision`], advancing it ends all answers at once.
///
/// A workload that has left its tenant stays in it for up to the duration. A ban does not wait for that.
///
/// ```
/// use std::time::Duration;
///
/// use axess::workload::{Tenant, TenantCache, TenantFn};
///
/// let database = TenantFn::new(async |_workload| Ok(Tenant::new("acme")));
/// let tenants = TenantCache::new(database, Duration::from_secs(30)).timeout(Duration::from_secs(2));
/// ```
#[must_use]
pub struct TenantCache {
    state: Arc<State>,
    look_ups: SingleFlight<WorkloadId, Answer>,
}

struct State {
    resolver: Box<dyn TenantResolver>,
    revision: Option<Revision>,
    duration: Duration,
    answers: Cache<Answer>,
}

#[derive(Clone)]
struct Answer {
    outcome: Outcome,
    lease: Lease,
}

/// A resolver's result, in a form that many requests can share.
#[derive(Clone)]
enum Outcome {
    Found(Tenant),
    NotFound,
    Failed(String),
}

impl TenantCache {
    /// Remembers each answer of `resolver` for `duration`. With zero, only the sharing and the time-out remain.
    pub fn new(resolver: impl TenantResolver, duration: Duration) -> Self {
        let mut limits = Limits::default();
        limits.cache_duration = duration;
        let state = State {
            revision: resolver.revision(),
            resolver: Box::new(resolver),
            duration,
            answers: Cache::new("tenant", &limits),
        };
        Self { state: Arc::new(state), look_ups: SingleFlight::new(MAX_LOOK_UPS, DEFAULT_TIMEOUT) }
    }

    /// How long a look-up may take. It is then dropped, and its requests get 503 `unavailable`. Default 5 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { look_ups: SingleFlight::new(MAX_LOOK_UPS, timeout), ..self }
    }

    async fn answer(&self, id: &WorkloadId, now: SystemTime) -> Answer {
        if let Some(answer) = self.state.answers.get(id.as_str().as_bytes(), now)
            && answer.lease.holds(now)
        {
            return Answer::clone(&answer);
        }
        let answer = self.look_up(id, now).await;
        if !answer.lease.has_source_changed() {
            return answer;
        }
        // That look-up may have read the data before a change that came before this request. The next one cannot have.
        self.look_up(id, now).await
    }

    async fn look_up(&self, id: &WorkloadId, now: SystemTime) -> Answer {
        let failed =
            |why: String| Answer { outcome: Outcome::Failed(why), lease: Lease::new(now, Duration::ZERO) };
        match self.look_ups.join_or_start(id.clone(), self.state.clone().resolve(id.clone(), now)) {
            Ok(look_up) => {
                look_up.finished().await.unwrap_or_else(|interruption| failed(interruption.to_string()))
            }
            Err(too_many) => failed(too_many.to_string()),
        }
    }
}

impl State {
    async fn resolve(self: Arc<Self>, id: WorkloadId, now: SystemTime) -> Answer {
        let mut lease = Lease::new(now, staggered(self.duration, now));
        if let Some(revision) = &self.revision {
            lease.watch(revision);
        }
        let outcome = match self.resolver.resolve(&id).await {
            Ok(tenant) => Outcome::Found(tenant),
            Err(TenantError::NotFound) => Outcome::NotFound,
            Err(TenantError::Unavailable(cause)) => Outcome::Failed(with_causes(&*cause)),
            Err(other) => Outcome::Failed(other.to_string()),
        };
        let bytes = match &outcome {
            Outcome::Found(tenant) => heap_bytes_of(tenant),
            Outcome::NotFound => {
                lease.end_within(NOT_FOUND_DURATION);
                0
            }
            Outcome::Failed(_) => {
                lease.end_within(Duration::ZERO);
                0
            }
        };
        let answer = Answer { outcome, lease };
        if answer.lease.holds(now) {
            self.answers.insert(id.as_str().as_bytes(), Arc::new(answer.clone()), bytes, now);
        }
        answer
    }
}

#[async_trait]
impl TenantResolver for TenantCache {
    async fn resolve(&self, id: &WorkloadId) -> Result<Tenant, TenantError> {
        self.resolve_at(id, SystemTime::now()).await.0
    }

    fn revision(&self) -> Option<Revision> {
        self.state.revision.clone()
    }

    async fn resolve_at(
        &self,
        id: &WorkloadId,
        now: SystemTime,
    ) -> (Result<Tenant, TenantError>, Option<SystemTime>) {
        let Answer { outcome, lease } = self.answer(id, now).await;
        let result = match outcome {
            Outcome::Found(tenant) => Ok(tenant),
            Outcome::NotFound => Err(TenantError::NotFound),
            Outcome::Failed(why) => Err(TenantError::Unavailable(why.into())),
        };
        (result, Some(lease.ends_at()))
    }
}

fn heap_bytes_of(tenant: &Tenant) -> usize {
    let names = [tenant.id(), tenant.get_slug(), tenant.get_service().unwrap_or_default()];
    names.iter().map(|name| name.len()).sum::<usize>() + axess_core::json::heap_bytes(tenant.attributes())
}

axess_core::opaque_debug!(TenantCache);
