//! A value that is replaced while requests read it.
//!
//! | Event | The value | Results that were remembered with it |
//! |---|---|---|
//! | [`set`](Reloadable::set) | is replaced | end |
//! | A fetch that finds no change | stays | stay |
//! | [`fail`](Reloadable::fail) | stays, for `max_stale` if that is given | last no longer than the value |
//! | [`withdraw`](Reloadable::withdraw) | is dropped | end |

use std::{
    collections::HashSet,
    fmt,
    sync::{
        Arc, Mutex, TryLockError,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, SystemTime},
};

use arc_swap::ArcSwap;
use axess_core::{
    Clock, ConfigError, Reason, Rejection, Revision, lease::Lease, panics::contain, sync::lock, time::later,
};
use tokio::task::AbortHandle;

use crate::{
    change::announce_change,
    health::SourceStatus,
    poller,
    source::{Source, Trigger},
};

/// Material that changes while serving. Readers take no lock, and a failed update keeps the last good value.
pub struct Reloadable<T> {
    name: Arc<str>,
    clock: Clock,
    snapshot: ArcSwap<Snapshot<T>>,
    revision: Revision,
    /// What [`Source::status`] last found.
    was_ready: AtomicBool,
    /// Says why a value that has loaded well is of no use, such as a key set with no key.
    find_defect: fn(&T) -> Option<String>,
    warnings: Mutex<Vec<String>>,
    /// Replaced values that a request still reads. Freeing a policy set takes milliseconds, so it is left to
    /// the next update or poll, and not to the last reader.
    retired: Mutex<Vec<Arc<T>>>,
    /// Applies changes to its files, if it comes from files.
    updater: Mutex<Option<Updater<T>>>,
    /// The background task that feeds it, if it comes from a server. Dropping the value ends the task.
    task: Mutex<Option<AbortHandle>>,
}

pub(crate) type Updater<T> = Box<dyn FnMut(&Reloadable<T>, Trigger) -> Result<(), ConfigError> + Send>;

struct Snapshot<T> {
    value: Option<Arc<T>>,
    loaded_at: Option<SystemTime>,
    /// When the value itself ends. Our own certificate and revocation lists have such a time.
    expires_at: Option<SystemTime>,
    /// Why the last update failed, as health shows it.
    error: Option<String>,
    deadline: Deadline,
}

/// By when the next good update must come.
#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    /// From then on, health shows that updates have stopped.
    pub(crate) overdue_at: Option<SystemTime>,
    /// From then on, the value is too old to serve. The first failure since it loaded brings this forward.
    pub(crate) stale_at: Option<SystemTime>,
}

impl<T: Send + Sync + 'static> Reloadable<T> {
    /// One with no value yet. `name` stands for it in health, logs and metrics.
    pub fn new(name: impl Into<Arc<str>>, clock: &Clock) -> Arc<Self> {
        Self::with_defect_check(name, clock, |_| None)
    }

    /// Like [`Self::new`]. A value with a defect still replaces the last one, and the defect shows in health.
    pub fn with_defect_check(
        name: impl Into<Arc<str>>,
        clock: &Clock,
        find_defect: fn(&T) -> Option<String>,
    ) -> Arc<Self> {
        let reloadable = Arc::new(Self {
            name: name.into(),
            clock: clock.clone(),
            snapshot: ArcSwap::from_pointee(Snapshot::EMPTY),
            revision: Revision::new(),
            was_ready: AtomicBool::new(false),
            find_defect,
            warnings: Mutex::default(),
            retired: Mutex::default(),
            updater: Mutex::default(),
            task: Mutex::default(),
        });
        poller::register(Arc::<Self>::downgrade(&reloadable));
        reloadable
    }

    /// Its name in health, logs and metrics.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The clock by which it ages.
    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    /// The value for a check whose result will be remembered. `lease` then ends when the value changes.
    pub fn get(&self, lease: &mut Lease) -> Result<Arc<T>, Rejection> {
        lease.watch(&self.revision);
        let snapshot = self.snapshot.load();
        let unavailable = |problem: &str| {
            let cause = snapshot.problem(lease.now()).map(|error| format!(": {error}")).unwrap_or_default();
            Reason::Unavailable.because(format!("{} {problem}{cause}", self.name))
        };
        let Some(value) = &snapshot.value else { return Err(unavailable("has not loaded")) };
        if let Some(stale_at) = snapshot.deadline.stale_at {
            if stale_at <= lease.now() {
                return Err(unavailable("is too old to use"));
            }
            lease.end_by(stale_at);
        }
        Ok(value.clone())
    }

    /// The last good value, however old. It comes with no lease, so do not remember what follows from it.
    pub fn last(&self) -> Option<Arc<T>> {
        self.snapshot.load().value.clone()
    }

    /// Like [`last`](Self::last), for the request path: it leaves alone the reference count, which all threads share.
    pub fn with_last<R>(&self, read: impl FnOnce(Option<&Arc<T>>) -> R) -> R {
        read(self.snapshot.load().value.as_ref())
    }

    /// Why the last update failed, if it did.
    pub fn last_error(&self) -> Option<String> {
        self.snapshot.load().error.clone()
    }

    /// Replaces the value.
    pub fn set(&self, value: T) {
        self.set_expiring(value, None);
    }

    /// Replaces the value with one that is not ready after `expires_at`.
    pub fn set_expiring(&self, value: T, expires_at: Option<SystemTime>) {
        self.set_until(value, expires_at, Deadline::NONE);
    }

    pub(crate) fn set_until(&self, value: T, expires_at: Option<SystemTime>, deadline: Deadline) {
        let (value, loaded_at) = (Some(Arc::new(value)), Some(self.clock.now()));
        let old =
            self.snapshot.swap(Arc::new(Snapshot { value, loaded_at, expires_at, error: None, deadline }));
        self.revision.advance();
        self.record_update("ok");
        let is_first_attempt = old.value.is_none() && old.error.is_none();
        if !is_first_attempt {
            axess_core::log!(info, source = self.name(), "loaded");
        }
        lock(&self.retired).extend(old.value.clone());
        drop(old);
        self.free_retired();
    }

    fn free_retired(&self) {
        lock(&self.retired).retain(|value| Arc::strong_count(value) > 1);
    }

    /// Replaces the warnings that health shows, and logs those that are new.
    pub fn set_warnings(&self, warnings: Vec<String>) {
        let earlier: HashSet<_> =
            std::mem::replace(&mut *lock(&self.warnings), warnings.clone()).into_iter().collect();
        for warning in warnings.iter().filter(|warning| !earlier.contains(*warning)) {
            axess_core::log!(warn, about = self.name(), "{warning}");
        }
    }

    /// Records an update that gave the value that we hold already. Remembered results stay.
    #[cfg(feature = "tasks")]
    pub(crate) fn confirm(&self, deadline: Deadline) {
        let now = self.clock.now();
        let old = self.snapshot.rcu(|old| Snapshot {
            value: old.value.clone(),
            loaded_at: Some(now),
            expires_at: old.expires_at,
            error: None,
            deadline,
        });
        if old.is_stale(now) {
            // Only refusals can have been remembered while the value was too old, and they end now.
            self.revision.advance();
        }
        self.record_update("ok");
    }

    /// For a value that a stream feeds, and that may get no update for days. Its task calls this as a sign of life.
    ///
    /// With no further call `within` this time, the value counts as failed from then on.
    pub fn expect_sign_of_life(&self, within: Duration, max_stale: Option<Duration>) {
        let deadline = Deadline::after(self.clock.now(), within, max_stale);
        let old = self.snapshot.rcu(|old| Snapshot {
            value: old.value.clone(),
            error: old.error.clone(),
            deadline: if old.deadline.is_of_outage() { old.deadline } else { deadline },
            ..**old
        });
        // What was remembered without a deadline, or while the value was too old, must end.
        if !old.deadline.is_of_outage()
            && max_stale.is_some()
            && old.deadline.stale_at.is_none_or(|stale_at| stale_at <= self.clock.now())
        {
            self.revision.advance();
            announce_change();
        }
    }

    /// Records a failed update. With `max_stale`, the last good value serves for that long after the first failure.
    pub fn fail(&self, error: impl fmt::Display, max_stale: Option<Duration>) {
        let error = error.to_string();
        let is_news = self.last_error().as_ref() != Some(&error);
        self.fail_quietly(&error, max_stale);
        if is_news {
            let kept_last_good = self.with_last(|value| value.is_some());
            axess_core::log!(warn, source = self.name(), error, kept_last_good, "loading failed");
        }
    }

    /// Like [`fail`](Self::fail), with no line in the log.
    pub fn fail_quietly(&self, error: &str, max_stale: Option<Duration>) {
        let limit = max_stale.map(|max_stale| later(self.clock.now(), max_stale));
        let stale_at = |old: &Snapshot<T>| [old.deadline.stale_at, limit].into_iter().flatten().min();
        let old = self.snapshot.rcu(|old| Snapshot {
            value: old.value.clone(),
            error: Some(error.to_owned()),
            deadline: if limit.is_some() {
                Deadline { overdue_at: None, stale_at: stale_at(old) }
            } else {
                old.deadline
            },
            ..**old
        });
        if stale_at(&old) != old.deadline.stale_at {
            // The leases that were given out so far do not know of the new time.
            self.revision.advance();
        }
        self.record_update("failed");
    }

    /// Drops the value, because the server that gave it has taken it back.
    pub fn withdraw(&self, error: impl fmt::Display) {
        self.snapshot.rcu(|old| Snapshot { error: old.error.clone(), ..Snapshot::EMPTY });
        self.revision.advance();
        self.fail(error, None);
    }

    pub(crate) fn set_updater(&self, updater: Updater<T>) {
        *lock(&self.updater) = Some(updater);
    }

    /// Ends this task when the value is dropped.
    #[cfg(feature = "tasks")]
    pub(crate) fn own_task(&self, task: AbortHandle) {
        *lock(&self.task) = Some(task);
    }

    fn set_gauge(&self, name: &'static str, value: Duration) {
        contain(|| metrics::gauge!(name, "source" => self.name.clone()).set(value));
    }

    fn record_update(&self, result: &'static str) {
        announce_change();
        contain(|| {
            metrics::counter!("axess_reloads_total", "source" => self.name.clone(), "result" => result)
                .increment(1)
        });
    }
}

impl Reloadable<()> {
    /// For a server that is called only when a request needs it. It is ready, and has no error and no age.
    pub fn set_usable(&self) {
        self.snapshot.store(Arc::new(Snapshot { value: Some(Arc::new(())), ..Snapshot::EMPTY }));
        self.record_update("ok");
    }
}

impl<T: Send + Sync + 'static> Source for Reloadable<T> {
    fn status(&self) -> SourceStatus {
        let (snapshot, now) = (self.snapshot.load(), self.clock.now());
        let age = snapshot.loaded_at.map(|loaded_at| now.duration_since(loaded_at).unwrap_or_default());
        if let Some(age) = age {
            self.set_gauge("axess_source_age_seconds", age);
        }
        if let Some(expires_at) = snapshot.expires_at {
            self.set_gauge(
                "axess_certificate_expiry_seconds",
                expires_at.duration_since(now).unwrap_or_default(),
            );
        }
        let is_expired = snapshot.expires_at.is_some_and(|expires_at| expires_at < now);
        let last_error = (snapshot.problem(now).map(str::to_owned))
            .or_else(|| snapshot.value.as_deref().and_then(self.find_defect))
            .or_else(|| is_expired.then(|| "the certificate has expired".to_owned()));
        let ready = snapshot.value.is_some() && !is_expired && !snapshot.is_stale(now);
        // A clock that is set back can make a source ready with no update. The poller's call here finds that.
        let was_ready = self.was_ready.swap(ready, Ordering::AcqRel);
        if ready && !was_ready {
            announce_change();
        }
        SourceStatus {
            name: self.name.to_string(),
            ready,
            age,
            last_error,
            warnings: lock(&self.warnings).clone(),
        }
    }

    fn reload(&self) -> Result<(), ConfigError> {
        match lock(&self.updater).as_mut() {
            Some(update) => update(self, Trigger::Reload),
            None => Ok(()),
        }
    }

    fn poll(&self) {
        self.free_retired();
        let mut updater = match self.updater.try_lock() {
            Ok(updater) => updater,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            // A reload is reading this source already.
            Err(TryLockError::WouldBlock) => return,
        };
        if let Some(update) = updater.as_mut() {
            // A failure is already recorded in the status.
            let _ = update(self, Trigger::Poll);
        }
    }
}

impl<T> Snapshot<T> {
    const EMPTY: Self =
        Self { value: None, loaded_at: None, expires_at: None, error: None, deadline: Deadline::NONE };

    fn is_stale(&self, now: SystemTime) -> bool {
        self.deadline.stale_at.is_some_and(|stale_at| stale_at <= now)
    }

    /// Why the value is not up to date, if it is not.
    fn problem(&self, now: SystemTime) -> Option<&str> {
        let is_overdue = self.deadline.overdue_at.is_some_and(|overdue_at| overdue_at <= now);
        let overdue = "its refresh is overdue; check that the tokio runtime in which it was built is running";
        self.error.as_deref().or(is_overdue.then_some(overdue))
    }
}

impl Deadline {
    const NONE: Self = Self { overdue_at: None, stale_at: None };

    /// Whether it counts from a failure, so that only a good update may move it.
    fn is_of_outage(self) -> bool {
        self.overdue_at.is_none() && self.stale_at.is_some()
    }

    pub(crate) fn after(now: SystemTime, within: Duration, max_stale: Option<Duration>) -> Self {
        let overdue_at = later(now, within);
        Self {
            overdue_at: Some(overdue_at),
            stale_at: max_stale.map(|max_stale| later(overdue_at, max_stale)),
        }
    }
}

impl<T> Drop for Reloadable<T> {
    fn drop(&mut self) {
        if let Some(task) = lock(&self.task).take() {
            task.abort();
        }
    }
}

impl<T> fmt::Debug for Reloadable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The value may be a secret.
        f.debug_struct("Reloadable").field("name", &self.name).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::mpsc,
        thread::{self, ThreadId},
    };

    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    /// A value that has loaded, on a clock that stands still, and the lease of a check that has read it.
    fn loaded() -> (Arc<Reloadable<&'static str>>, Lease) {
        let now = SystemTime::now();
        let (keys, mut lease) =
            (Reloadable::new("keys", &Clock::from_fn(move || now)), Lease::new(now, 9 * MINUTE));
        keys.set("good");
        keys.get(&mut lease).unwrap();
        (keys, lease)
    }

    #[test]
    fn a_new_value_ends_leases_and_a_confirmed_one_does_not() {
        let (keys, lease) = loaded();
        keys.confirm(Deadline::NONE);
        assert!(lease.holds(lease.now()));
        keys.set("newer");
        assert!(!lease.holds(lease.now()));
    }

    #[test]
    fn after_a_failure_no_lease_outlasts_max_stale() {
        let (keys, earlier) = loaded();
        let now = earlier.now();
        keys.fail("no answer", Some(MINUTE));
        assert!(!earlier.holds(now));

        let mut lease = Lease::new(now, 9 * MINUTE);
        assert_eq!(*keys.get(&mut lease).unwrap(), "good");
        assert!(lease.holds(now) && !lease.holds(now + MINUTE));
        let refusal = keys.get(&mut Lease::new(now + MINUTE, MINUTE)).unwrap_err();
        assert_eq!(refusal.to_string(), "unavailable: keys is too old to use: no answer");
    }

    #[test]
    fn a_replaced_value_is_not_freed_by_the_request_that_reads_it_last() {
        struct Noted(mpsc::Sender<ThreadId>);
        impl Drop for Noted {
            fn drop(&mut self) {
                let _ = self.0.send(thread::current().id());
            }
        }
        let (policies, (sender, freed_by)) = (Reloadable::new("policies", &Clock::system()), mpsc::channel());
        policies.set(Noted(sender.clone()));
        policies.with_last(|_| {
            thread::scope(|scope| scope.spawn(|| policies.set(Noted(sender))).join().unwrap())
        });
        assert_ne!(freed_by.recv().unwrap(), thread::current().id());
    }

    #[test]
    fn a_stream_that_gives_no_sign_of_life_goes_stale_and_a_sign_hides_no_failure() {
        let (keys, earlier) = loaded();
        let get_after = |minutes| keys.get(&mut Lease::new(earlier.now() + minutes * MINUTE, MINUTE));
        keys.expect_sign_of_life(MINUTE, Some(MINUTE));
        keys.fail("one bundle of many is unreadable", None);
        keys.expect_sign_of_life(2 * MINUTE, Some(3 * MINUTE));
        assert!(!earlier.holds(earlier.now()) && get_after(4).is_ok());
        assert!(get_after(5).unwrap_err().detail().contains("too old"));
        keys.fail("no answer", Some(MINUTE));
        keys.expect_sign_of_life(2 * MINUTE, Some(3 * MINUTE));
        assert!(get_after(1).unwrap_err().detail().ends_with("no answer"));
    }

    #[test]
    fn a_withdrawn_value_is_gone_at_once() {
        let (keys, mut lease) = loaded();
        keys.withdraw("denied");
        assert!(!lease.holds(lease.now()) && !keys.status().ready);
        assert_eq!(keys.get(&mut lease).unwrap_err().detail(), "keys has not loaded: denied");
    }
}
