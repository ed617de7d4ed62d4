//! Fetches a value from a server again and again: a bundle, revocation lists or an issuer's keys.
//!
//! Each good fetch also says by when the next must have come. So the value goes stale on time even if this task
//! never runs again, as when its thread is blocked.

use std::{
    fmt,
    sync::{Arc, Weak},
    time::{Duration, SystemTime},
};

use axess_core::{Clock, ConfigError};
use tokio::{
    sync::{Mutex, watch},
    time::Instant,
};

use crate::{
    backoff::{Backoff, jitter},
    feeder::spawn_feeder,
    interruption::bounded,
    reloadable::{Deadline, Reloadable},
    timer,
};

/// The time for one refresh. It may take several requests, which have shorter time-outs of their own.
pub const REFRESH_TIMEOUT: Duration = Duration::from_secs(120);
/// A longer interval counts as this one, so that no arithmetic on it overflows.
const LONGEST_INTERVAL: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// How one kind of value is fetched.
pub trait Fetch: Send + 'static {
    /// What is kept up to date.
    type Value: Send + Sync + 'static;
    /// Why a fetch gave no value. The last good one stays.
    type Error: fmt::Display + Send;

    /// Fetches once. `held` is the last good value.
    fn fetch(
        &mut self,
        held: Option<Arc<Self::Value>>,
    ) -> impl Future<Output = Result<Fetched<Self::Value>, Self::Error>> + Send;

    /// The time from a good fetch to the next one.
    fn interval(&self) -> Duration;

    /// How long the server has asked us to wait, if it has.
    fn retry_after(error: &Self::Error) -> Option<Duration>;
}

/// What a good fetch has found.
#[derive(Debug)]
pub enum Fetched<T> {
    /// The value that is held already.
    Unchanged,
    /// Another value, and the time at which it ends, if it has one.
    New(T, Option<SystemTime>),
}

/// Keeps one value up to date, until that value is dropped.
pub struct Refresher<F: Fetch> {
    target: Weak<Reloadable<F::Value>>,
    max_stale: Option<Duration>,
    /// Fetches take turns, so that an older answer never replaces a newer one.
    fetcher: Mutex<(F, Backoff)>,
    schedule: watch::Sender<Schedule>,
}

/// When the next fetch is due.
#[derive(Clone, Copy)]
struct Schedule {
    next: Instant,
    /// Whether the server has asked for this wait.
    is_requested: bool,
    /// After a good fetch, the latest time by the value's clock. Timers stand still while a machine is suspended.
    overdue_at: Option<SystemTime>,
}

impl<F: Fetch> Refresher<F> {
    /// Starts to fetch. With `max_stale`, the last good value serves for that long once refreshes fail or stop.
    pub fn start(
        target: &Arc<Reloadable<F::Value>>,
        fetcher: F,
        max_stale: Option<Duration>,
    ) -> Result<Arc<Self>, ConfigError> {
        if fetcher.interval().is_zero() {
            return Err(ConfigError::new("refresh_interval must be more than zero"));
        }
        let refresher = Arc::new(Self {
            target: Arc::downgrade(target),
            max_stale,
            fetcher: Mutex::new((fetcher, Backoff::default())),
            schedule: watch::Sender::new(Schedule::after(Duration::ZERO)),
        });
        let (running, clock) = (refresher.clone(), target.clock().clone());
        spawn_feeder(target, max_stale, move || running.clone().run(clock.clone()))?;
        Ok(refresher)
    }

    /// Whether the server has asked, by `Retry-After`, not to be called yet.
    pub fn must_wait(&self) -> bool {
        let schedule = self.schedule.borrow();
        schedule.is_requested && Instant::now() < schedule.next
    }

    /// Fetches now, or after a fetch that is under way. That one may have begun too early for the caller.
    pub async fn refresh(&self) {
        let (fetcher, backoff) = &mut *self.fetcher.lock().await;
        if self.must_wait() {
            return;
        }
        let held = self.target.upgrade().and_then(|target| target.last());
        let outcome = match bounded(REFRESH_TIMEOUT, fetcher.fetch(held)).await {
            Ok(outcome) => outcome.map_err(|error| (error.to_string(), F::retry_after(&error))),
            Err(interruption) => Err((format!("the fetch has failed: {interruption}"), None)),
        };
        let Some(target) = self.target.upgrade() else { return };
        let interval = fetcher.interval().min(LONGEST_INTERVAL);
        match outcome {
            Ok(fetched) => {
                *backoff = Backoff::default();
                self.succeed(&target, fetched, interval);
            }
            Err((error, retry_after)) => {
                let wait = backoff.next(interval).max(retry_after.unwrap_or_default());
                self.schedule
                    .send_replace(Schedule { is_requested: retry_after.is_some(), ..Schedule::after(wait) });
                target.fail(error, self.max_stale);
            }
        }
    }

    fn succeed(&self, target: &Reloadable<F::Value>, fetched: Fetched<F::Value>, interval: Duration) {
        let deadline = Deadline::after(target.clock().now(), interval + REFRESH_TIMEOUT, self.max_stale);
        self.schedule
            .send_replace(Schedule { overdue_at: deadline.overdue_at, ..Schedule::after(jitter(interval)) });
        match fetched {
            Fetched::Unchanged => target.confirm(deadline),
            Fetched::New(value, expires_at) => target.set_until(value, expires_at, deadline),
        }
    }

    async fn run(self: Arc<Self>, clock: Clock) {
        let mut schedule = self.schedule.subscribe();
        loop {
            let Schedule { next, overdue_at, .. } = *schedule.borrow_and_update();
            tokio::select! {
                biased;
                // A caller's fetch has ended, and has set another time.
                _ = schedule.changed() => continue,
                () = tokio::time::sleep_until(next) => {}
                () = timer::sleep_until(&clock, overdue_at.unwrap_or(SystemTime::UNIX_EPOCH)), if overdue_at.is_some() => {}
            }
            self.refresh().await;
        }
    }
}

impl Schedule {
    fn after(wait: Duration) -> Self {
        Self { next: Instant::now() + wait, is_requested: false, overdue_at: None }
    }
}

impl<F: Fetch> fmt::Debug for Refresher<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refresher").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use axess_core::lease::Lease;
    use axess_testkit::TestClock;

    use super::*;
    use crate::{change::wait_until, source::Source};

    const HOUR: Duration = Duration::from_secs(3600);

    /// Gives the time since its start, unless `fault` makes something else of that attempt.
    struct Stopwatch {
        started: Instant,
        attempts: usize,
        fault: fn(usize) -> Result<(), u64>,
    }

    impl Fetch for Stopwatch {
        type Value = Duration;
        /// The seconds of a `Retry-After`.
        type Error = u64;

        async fn fetch(&mut self, _: Option<Arc<Duration>>) -> Result<Fetched<Duration>, u64> {
            self.attempts += 1;
            (self.fault)(self.attempts).map(|()| Fetched::New(self.started.elapsed(), None))
        }

        fn interval(&self) -> Duration {
            HOUR
        }

        fn retry_after(seconds: &u64) -> Option<Duration> {
            Some(Duration::from_secs(*seconds))
        }
    }

    fn start(
        clock: &Clock,
        fault: fn(usize) -> Result<(), u64>,
    ) -> (Arc<Reloadable<Duration>>, Arc<Refresher<Stopwatch>>) {
        let (keys, fetcher) =
            (Reloadable::new("keys", clock), Stopwatch { started: Instant::now(), attempts: 0, fault });
        (keys.clone(), Refresher::start(&keys, fetcher, Some(HOUR)).unwrap())
    }

    #[tokio::test(start_paused = true)]
    async fn a_fetch_that_panics_is_a_failure_and_is_tried_again() {
        let (keys, _) =
            start(&Clock::system(), |attempt| if attempt == 1 { panic!("a fault") } else { Ok(()) });
        wait_until(|| keys.last_error().is_some()).await;
        assert_eq!(keys.last_error().unwrap(), "the fetch has failed: it has panicked");
        wait_until(|| keys.status().ready).await;
    }

    #[tokio::test(start_paused = true)]
    async fn neither_the_timer_nor_a_caller_fetches_before_retry_after() {
        let (keys, refresher) =
            start(&Clock::system(), |attempt| if attempt == 1 { Err(40) } else { Ok(()) });
        wait_until(|| keys.last_error().is_some()).await;
        refresher.refresh().await;
        wait_until(|| keys.status().ready).await;
        assert_eq!(keys.last().unwrap().as_secs(), 40);
    }

    #[test]
    fn a_value_whose_refresher_does_not_run_goes_stale_on_time_and_recovers_with_it() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let time = TestClock::new();
        let (keys, _) = runtime.block_on(async { start(&time.clock(), |_| Ok(())) });
        runtime.block_on(wait_until(|| keys.status().ready));
        let mut lease = Lease::new(time.now(), 9 * HOUR);
        keys.get(&mut lease).unwrap();

        // Nothing drives the runtime now.
        time.advance(HOUR + REFRESH_TIMEOUT);
        let status = keys.status();
        assert!(status.ready && status.last_error.unwrap().contains("overdue") && lease.holds(time.now()));
        time.advance(HOUR);
        assert!(!keys.status().ready && !lease.holds(time.now()));
        let refusal = keys.get(&mut Lease::new(time.now(), HOUR)).unwrap_err();
        assert!(refusal.detail().starts_with("keys is too old to use: its refresh is overdue"), "{refusal}");

        runtime.block_on(wait_until(|| keys.status().ready));
        assert_eq!(keys.last_error(), None);
    }
}
