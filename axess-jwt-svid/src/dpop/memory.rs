//! The default replay store.
//!
//! It never drops a live proof, because that proof could then be used again. When it is full, it refuses.
//!
//! A client can make any number of keys and tokens, so shares go by what the issuer says: the token's
//! OAuth client and its subject. A proof is taken only while those two together hold fewer proofs than
//! there are free places. One subject therefore stops at a third of the room that others leave, one client
//! with all its subjects at half, and a client that holds nothing is served while any place is free.

use std::{
    collections::{BTreeMap, hash_map},
    hash::{BuildHasher, RandomState},
    sync::Mutex,
    time::{SystemTime, UNIX_EPOCH},
};

use axess_core::{Token, sync::lock};
use foldhash::{HashMap, HashSet};

use crate::claims::CLIENT_CLAIMS;

pub(super) const DEFAULT_MAX_PROOFS: usize = 1_000_000;

/// Each new proof drops this many expired ones. Dropping a whole burst at once would hold the lock for long.
const DROPS_PER_INSERT: usize = 8;

/// Half of a proof's SHA-256. Two proofs that share it could only cause a refusal.
type ShortId = [u8; 16];

/// A keyed hash of a client's or a subject's name.
type Owner = u64;

pub(super) struct MemoryStore {
    max_proofs: usize,
    hasher: RandomState,
    proofs: Mutex<LiveProofs>,
}

struct LiveProofs {
    ids: HashSet<ShortId>,
    by_expiry: BTreeMap<SystemTime, Vec<(ShortId, [Owner; 2])>>,
    held: HashMap<Owner, usize>,
    /// The latest expiry among the proofs that have been dropped.
    dropped_until: SystemTime,
}

#[derive(Debug, PartialEq)]
pub(super) enum NotStored {
    Repeated,
    /// Proofs of its age have been dropped, so it may be one of them. A slow request or a clock that was set back causes this.
    TooOld,
    ShareIsFull,
    StoreIsFull,
}

impl MemoryStore {
    pub(super) fn new(max_proofs: usize) -> Self {
        let proofs = LiveProofs {
            ids: HashSet::default(),
            by_expiry: BTreeMap::new(),
            held: HashMap::default(),
            dropped_until: UNIX_EPOCH,
        };
        Self { max_proofs, hasher: RandomState::new(), proofs: Mutex::new(proofs) }
    }

    /// Keeps `id` up to and including the time `until`. It gives the number of proofs that the store then holds.
    pub(super) fn insert(
        &self,
        id: &[u8; 32],
        token: &Token,
        until: SystemTime,
        now: SystemTime,
    ) -> Result<usize, NotStored> {
        let (id, owners) = (id.first_chunk().copied().unwrap_or_default(), self.owners(token));
        let mut proofs = lock(&self.proofs);
        for _ in 0..DROPS_PER_INSERT {
            if !proofs.drop_one_expired(now) {
                break;
            }
        }
        if until <= proofs.dropped_until {
            return Err(NotStored::TooOld);
        }
        if proofs.ids.contains(&id) {
            return Err(NotStored::Repeated);
        }
        while let Err(no_room) = proofs.check_room(owners, self.max_proofs) {
            if !proofs.drop_one_expired(now) {
                return Err(no_room);
            }
        }
        proofs.ids.insert(id);
        proofs.by_expiry.entry(until).or_default().push((id, owners));
        for owner in owners {
            *proofs.held.entry(owner).or_default() += 1;
        }
        Ok(proofs.ids.len())
    }

    /// A token that names no client counts as that of a client with one subject.
    fn owners(&self, token: &Token) -> [Owner; 2] {
        let mut names = CLIENT_CLAIMS.into_iter().filter_map(|claim| token.claims.get(claim)?.as_str());
        let client = names.find(|name| !name.is_empty()).unwrap_or(&token.subject);
        [
            self.hasher.hash_one(("client", &token.issuer, client)),
            self.hasher.hash_one(("subject", &token.issuer, &token.subject)),
        ]
    }
}

impl LiveProofs {
    fn check_room(&self, owners: [Owner; 2], max_proofs: usize) -> Result<(), NotStored> {
        let held: usize = owners.iter().filter_map(|owner| self.held.get(owner)).sum();
        if held >= max_proofs.saturating_sub(self.ids.len()) {
            return Err(if held == 0 { NotStored::StoreIsFull } else { NotStored::ShareIsFull });
        }
        Ok(())
    }

    /// Says whether there was one to drop.
    fn drop_one_expired(&mut self, now: SystemTime) -> bool {
        let Some(mut oldest) = self.by_expiry.first_entry().filter(|oldest| *oldest.key() < now) else {
            return false;
        };
        self.dropped_until = *oldest.key();
        let expired = oldest.get_mut().pop();
        if oldest.get().is_empty() {
            oldest.remove();
        }
        if let Some((id, owners)) = expired {
            self.ids.remove(&id);
            owners.into_iter().for_each(|owner| self.release(owner));
        }
        true
    }

    fn release(&mut self, owner: Owner) {
        if let hash_map::Entry::Occupied(mut held) = self.held.entry(owner) {
            *held.get_mut() -= 1;
            if *held.get() == 0 {
                held.remove();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use axess_core::{encoding::sha256, time::unix_time};

    use super::*;

    fn token(client: &str, subject: &str) -> Token {
        let mut token = Token::default();
        token.subject = subject.into();
        // Okta's claim, which `Token::client_id` does not read.
        token.claims.insert("cid".into(), client.into());
        token
    }

    /// Inserts new proofs until one is refused, and gives their number and that refusal.
    fn flood(store: &MemoryStore, token_for: impl Fn(usize) -> Token) -> (usize, NotStored) {
        let insert = |number| {
            let token = token_for(number);
            let id = sha256(format!("{:?} {} {number}", token.claims, token.subject).as_bytes());
            store.insert(&id, &token, unix_time(40), unix_time(0))
        };
        (0..).find_map(|number| Some((number, insert(number).err()?))).unwrap()
    }

    #[test]
    fn a_proof_is_kept_through_its_last_instant_and_is_never_taken_again() {
        let (store, token) = (MemoryStore::new(10), token("c", "s"));
        let insert = |id: u8, until, now| store.insert(&[id; 32], &token, unix_time(until), unix_time(now));
        assert_eq!(insert(1, 40, 0), Ok(1));
        assert_eq!(insert(1, 40, 40), Err(NotStored::Repeated));
        assert_eq!(insert(2, 81, 41), Ok(1));
        // The first proof is gone now, and the clock goes back.
        assert_eq!(insert(1, 40, 39), Err(NotStored::TooOld));
        assert_eq!(insert(3, 79, 39), Ok(2));
    }

    #[test]
    fn a_subject_stops_at_a_third_and_a_client_at_half() {
        let store = MemoryStore::new(900);
        assert_eq!(flood(&store, |_| token("portal", "ann")), (300, NotStored::ShareIsFull));
        assert_eq!(
            flood(&store, |number| token("portal", &number.to_string())),
            (150, NotStored::ShareIsFull)
        );
        assert_eq!(flood(&store, |_| token("job", "job")), (150, NotStored::ShareIsFull));
    }

    #[test]
    fn an_expired_burst_is_dropped_in_steps_and_refuses_nobody() {
        let store = MemoryStore::new(900);
        assert_eq!(flood(&store, |_| token("a", "a")).0, 300);
        assert_eq!(flood(&store, |_| token("b", "b")).0, 200);
        let insert = |id: u8, name| store.insert(&[id; 32], &token(name, name), unix_time(81), unix_time(41));
        assert_eq!(insert(1, "c"), Ok(500 - DROPS_PER_INSERT + 1));
        // The expired proofs of `a` are more than its share now, so more than the usual number must go.
        assert_eq!(insert(2, "a"), Ok(301));
    }

    #[test]
    fn a_full_store_refuses_and_empties_with_time() {
        let store = MemoryStore::new(5);
        let own = |number: usize| token(&number.to_string(), &number.to_string());
        assert_eq!(flood(&store, own), (5, NotStored::StoreIsFull));
        assert_eq!(flood(&store, own), (0, NotStored::Repeated));
        assert_eq!(store.insert(&[0; 32], &own(0), unix_time(81), unix_time(41)), Ok(1));
        assert_eq!(lock(&store.proofs).held.len(), 2);
    }
}
