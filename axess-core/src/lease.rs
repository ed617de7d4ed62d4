//! When a remembered result may be used again.
//!
//! Verifying a chain or a signature is costly, so Axess remembers the result. But a ban, a new bundle
//! or an expiry must apply to the very next request. So each check collects, in a [`Lease`], all that
//! its result rests on: the earliest expiry, and the [`Revision`] of each source that it read. The
//! result is used again only while the lease holds. Nothing has to be swept when a source changes.
//!
//! The order matters. A check watches a revision *before* it reads the source, and the source advances
//! its revision *after* a change. A race then costs a needless check, and never keeps a stale result.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, SystemTime},
};

use smallvec::SmallVec;

use crate::time::later;

/// A counter that its owner advances after its answers have changed. Clones share the counter.
///
/// A [`TenantResolver`](crate::TenantResolver) gives one, so that Axess may remember its answers.
///
/// ```
/// use std::{collections::HashMap, sync::RwLock};
///
/// use axess::workload::Revision;
///
/// let (tenants, revision) = (RwLock::new(HashMap::new()), Revision::new());
/// tenants.write().unwrap().insert("billing", "acme");
/// // Advance it after the change. The other way round, a request could remember the old answer.
/// revision.advance();
/// ```
#[derive(Clone, Debug, Default)]
pub struct Revision(Arc<AtomicU64>);

/// The conditions under which a remembered result is still what a new check would give.
#[derive(Clone, Debug)]
pub struct Lease {
    checked_at: SystemTime,
    ends_at: SystemTime,
    /// Whether a later request may use the result. A stream that it has admitted goes on either way.
    is_reusable: bool,
    /// Each revision, with the value that it had before the check read its source.
    watched: SmallVec<[(Revision, u64); 3]>,
}

/// A remembered result, which can be read only while its lease holds.
#[derive(Clone, Debug)]
pub struct Leased<T> {
    value: T,
    lease: Lease,
}

impl Revision {
    /// A new counter.
    pub fn new() -> Self {
        Self::default()
    }

    /// Discards all that was remembered under this revision. Call it after the change is visible.
    pub fn advance(&self) {
        self.0.fetch_add(1, Ordering::SeqCst);
    }

    fn current(&self) -> u64 {
        self.0.load(Ordering::SeqCst)
    }
}

impl Lease {
    /// The lease of a check that begins `now`. The check can only shorten it.
    pub fn new(now: SystemTime, longest: Duration) -> Self {
        Self { checked_at: now, ends_at: later(now, longest), is_reusable: true, watched: SmallVec::new() }
    }

    /// The time by which the check judges validity.
    pub fn now(&self) -> SystemTime {
        self.checked_at
    }

    /// Ends the lease when this revision next advances. Call it before reading the revision's source.
    pub fn watch(&mut self, revision: &Revision) {
        self.watched.push((revision.clone(), revision.current()));
    }

    /// Ends the lease when any source that `other` watches has changed.
    pub fn watch_sources_of(&mut self, other: Self) {
        self.watched.extend(other.watched);
    }

    /// Ends the lease at this time, unless it ends sooner.
    pub fn end_by(&mut self, time: SystemTime) {
        self.ends_at = self.ends_at.min(time);
    }

    /// Ends the lease this long after the check, unless it ends sooner.
    pub fn end_within(&mut self, duration: Duration) {
        self.end_by(later(self.checked_at, duration));
    }

    /// Makes each later request check again. The request that has made the check stays admitted while the lease holds.
    pub fn forbid_reuse(&mut self) {
        self.is_reusable = false;
    }

    /// Whether another request may use the result at this time.
    pub fn allows_reuse(&self, now: SystemTime) -> bool {
        self.is_reusable && self.holds(now)
    }

    /// Whether the result may be used at this time.
    pub fn holds(&self, now: SystemTime) -> bool {
        // After the clock has been set back, the credential may not be valid yet.
        let is_in_time = self.checked_at <= now && now < self.ends_at;
        is_in_time && !self.has_source_changed()
    }

    /// Whether a revision that it watches has advanced.
    pub fn has_source_changed(&self) -> bool {
        self.watched.iter().any(|(revision, seen)| revision.current() != *seen)
    }

    /// When it ends, unless a source changes before.
    pub fn ends_at(&self) -> SystemTime {
        self.ends_at
    }
}

impl<T> Leased<T> {
    /// Remembers `value` for as long as `lease` holds.
    pub fn new(value: T, lease: Lease) -> Self {
        Self { value, lease }
    }

    /// The value, if its lease holds at this time.
    pub fn get(&self, now: SystemTime) -> Option<&T> {
        self.lease.allows_reuse(now).then_some(&self.value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_lease_holds_from_its_check_until_its_earliest_end() {
        let now = SystemTime::now();
        let mut lease = Lease::new(now, 60 * SECOND);
        lease.end_by(now + 10 * SECOND);
        lease.end_within(30 * SECOND);
        let holds = [now - SECOND, now, now + 9 * SECOND, now + 10 * SECOND].map(|time| lease.holds(time));
        assert_eq!(holds, [false, true, true, false]);
    }

    #[test]
    fn a_change_to_any_watched_source_hides_the_value() {
        let (now, bans, bundle) = (SystemTime::now(), Revision::new(), Revision::new());
        let mut lease = Lease::new(now, SECOND);
        lease.watch(&bans);
        lease.watch(&bundle);
        let remembered = Leased::new("verified", lease);
        assert_eq!(remembered.get(now), Some(&"verified"));
        bundle.advance();
        assert_eq!(remembered.get(now), None);
    }

    #[test]
    fn a_lease_of_no_duration_never_holds() {
        let now = SystemTime::now();
        assert!(!Lease::new(now, Duration::ZERO).holds(now));
    }
}
