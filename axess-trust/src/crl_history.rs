//! What is kept of a URL's earlier answers, so that only the CA can lift a revocation.
//!
//! A stale cache can send an older list, and over plain HTTP anybody can send anything. So a list is replaced only by a
//! later edition with a good signature by the same key. It is kept after it has expired, or it would count as missing.
//!
//! The key of an intermediate may be unknown until a caller shows it. Until then its lists cannot be told from
//! forgeries, so all are kept while there is room. What does not fit leaves a mark, and an earlier list then admits nobody.

use std::{cmp::Reverse, sync::Arc, time::SystemTime};

use crate::x509::{
    crl::Crl,
    loaded_crls::{Forgotten, LoadedCrls, MAX_KEPT_LISTS},
};

const MAX_UNVERIFIED_LISTS: usize = 256;

/// A CA whose lists can be verified as they arrive.
#[derive(PartialEq)]
pub(crate) struct KnownCa {
    /// See [`Crl::issuer_name`].
    pub(crate) name: String,
    pub(crate) public_key: Vec<u8>,
}

/// What one answer is judged by.
pub(crate) struct Update {
    pub(crate) cas: Vec<KnownCa>,
    pub(crate) now: SystemTime,

    pub(crate) max_unverified_bytes: usize,
}

impl Update {
    /// What the source holds once it has answered with these lists.
    pub(crate) fn apply(mut self, held: &LoadedCrls, answer: &[Arc<Crl>]) -> LoadedCrls {
        self.verify(held, answer);
        let mut next = LoadedCrls::new(held.origin.clone(), Vec::new());
        for list in answer {
            let list = held.lists().find(|known| known.is_copy_of(list)).unwrap_or(list);
            if !next.served.iter().any(|other| other.is_copy_of(list)) {
                next.served.push(list.clone());
            }
        }

        // A forged list must not say which deltas belong to the next good one.
        let verified: Vec<_> = held.served.iter().filter(|list| list.signer().is_some()).cloned().collect();
        next.served.iter().for_each(|list| list.note_previous(&verified));
        for list in held.lists() {
            if next.lists().any(|other| other.is_copy_of(list)) {
                continue;
            }
            let mut of_signer = next.served.iter().filter(|other| other.has_signer_of(list));
            if !of_signer.any(|later| held.is_replaced(list, later, self.now)) {
                next.kept.push(list.clone());
            }
        }
        next.forgotten = held.forgotten.clone();
        self.make_room(&mut next);
        next
    }

    /// Tries each known key on each list with its CA's name. A list remembers the outcome.
    fn verify(&mut self, held: &LoadedCrls, answer: &[Arc<Crl>]) {
        for list in held.lists() {
            let shown =
                list.signer().map(|key| KnownCa { name: list.issuer_name.clone(), public_key: key.to_vec() });
            if let Some(ca) = shown.filter(|ca| !self.cas.contains(ca)) {
                self.cas.push(ca);
            }
        }
        for list in held.lists().chain(answer).filter(|list| list.signer().is_none()) {
            for ca in self.cas.iter().filter(|ca| ca.name == list.issuer_name) {
                list.is_signed_by(&ca.public_key);
            }
        }
    }

    /// Of verified lists, the latest stay. Of others, those that came first do, so a flood pushes out nothing before it.
    fn make_room(&self, next: &mut LoadedCrls) {
        let (mut verified, mut unverified): (Vec<_>, Vec<_>) =
            next.kept.iter().cloned().partition(|list| list.signer().is_some());
        verified.sort_by_cached_key(|list| {
            let is_replaced = next
                .lists()
                .any(|other| other.has_signer_of(list) && next.is_replaced(list, other, self.now));
            (is_replaced, !list.is_current(self.now), Reverse(list.this_update))
        });
        verified.truncate(MAX_KEPT_LISTS);
        next.kept = verified;

        unverified.sort_by_key(|list| !list.is_current(self.now));
        let (mut free_lists, mut free_bytes) = (MAX_UNVERIFIED_LISTS, self.max_unverified_bytes);
        for list in unverified {
            if free_lists > 0 && list.size() <= free_bytes {
                (free_lists, free_bytes) = (free_lists - 1, free_bytes - list.size());
                next.kept.push(list);
            } else {
                next.forgotten = Some(self.forget(&list, next.forgotten.take()));
            }
        }
    }

    fn forget(&self, list: &Crl, earlier: Option<Forgotten>) -> Forgotten {
        // A forged date in the future must not hold up the CA's next list.
        let this_update = list.this_update.min(self.now);
        let mut ruled_out_keys: Vec<_> = self.cas.iter().map(|ca| ca.public_key.clone()).collect();
        let Some(earlier) = earlier else { return Forgotten { this_update, ruled_out_keys } };
        ruled_out_keys.retain(|key| earlier.ruled_out_keys.contains(key));
        Forgotten { this_update: this_update.max(earlier.this_update), ruled_out_keys }
    }
}
