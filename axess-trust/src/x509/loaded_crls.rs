//! The revocation lists that one source holds: a file, a URL or the Workload API.

use std::{
    sync::{Arc, OnceLock, Weak},
    time::SystemTime,
};

use axess_core::Clock;
use axess_reload::reloadable::Reloadable;

use super::crl::Crl;

/// The most earlier lists that one source keeps, besides those that cannot be verified yet.
pub(crate) const MAX_KEPT_LISTS: usize = 128;

pub(crate) type CrlSource = Reloadable<LoadedCrls>;

/// One source's lists, at one moment.
#[derive(Debug)]
pub(crate) struct LoadedCrls {
    pub(crate) origin: Origin,
    /// What the source gives now.
    pub(crate) served: Vec<Arc<Crl>>,
    /// What it gave earlier, and has not replaced.
    pub(crate) kept: Vec<Arc<Crl>>,

    pub(crate) forgotten: Option<Forgotten>,
}

/// What does not change about a source.
#[derive(Clone, Debug)]
pub(crate) struct Origin {
    pub(crate) kind: OriginKind,
    /// Its path or URL, for messages.
    pub(crate) place: String,
    pub(crate) clock: Clock,
    /// All of its store's sources. A base's delta is usually in another one, and health must know.
    pub(crate) siblings: Arc<OnceLock<Vec<Weak<CrlSource>>>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum OriginKind {
    File,
    #[cfg_attr(not(feature = "fetch"), expect(dead_code))]
    Https,
    /// Anybody on the way can choose the answer.
    PlainHttp,
    /// It gives the lists of all domains together, and none for most CAs.
    WorkloadApi,
}

/// What is known of the lists that were dropped for lack of room, before their CA's key was known.
#[derive(Clone, Debug)]
pub(crate) struct Forgotten {
    /// Their latest `thisUpdate`. An earlier list may be a replay.
    pub(crate) this_update: SystemTime,
    /// The keys that have signed none of them.
    pub(crate) ruled_out_keys: Vec<Vec<u8>>,
}

impl LoadedCrls {
    pub(crate) fn new(origin: Origin, served: Vec<Arc<Crl>>) -> Self {
        Self { origin, served, kept: Vec::new(), forgotten: None }
    }

    pub(crate) fn lists(&self) -> impl Iterator<Item = &Arc<Crl>> + Clone {
        self.kept.iter().chain(&self.served)
    }

    pub(crate) fn verified_lists(&self) -> impl Iterator<Item = &Arc<Crl>> {
        self.lists().filter(|list| list.signer().is_some())
    }

    pub(crate) fn serves(&self, list: &Crl) -> bool {
        self.served.iter().any(|served| std::ptr::eq(&**served, list))
    }

    /// Whether `later`, which the same CA has signed, leaves no need for one of the lists that this source holds.
    ///
    /// A list that revokes less is believed only as a later edition of a base. A delta's entries move to a base that may
    /// not have come yet. And after a restart of the numbering, the same number comes a second time.
    pub(crate) fn is_replaced(&self, earlier: &Crl, later: &Crl, now: SystemTime) -> bool {
        if !later.is_later_than(earlier) {
            return false;
        }
        if !earlier.is_current(now) {
            return true;
        }
        let follows = self.serves(earlier) || earlier.has_lower_number_than(later);
        let may_revoke_less = follows && !earlier.is_delta() && later.this_update <= now;
        later.supersedes(earlier) && (may_revoke_less || later.repeats(earlier))
    }

    /// When the last list expires. A retired CA's list may stand beside current ones, so the source is ready until then.
    pub(crate) fn last_expiry(&self) -> Option<SystemTime> {
        // Until one is verified, any of the earlier lists may be the CA's.
        let has_verified = self.verified_lists().next().is_some();
        let kept = self.kept.iter().filter(|list| !has_verified || list.signer().is_some());
        let lists = self.served.iter().chain(kept);
        lists.map(|list| list.next_update).collect::<Option<Vec<_>>>()?.into_iter().max()
    }
}
