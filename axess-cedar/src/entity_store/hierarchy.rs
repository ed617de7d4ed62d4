//! Refuses a cycle or a very long chain of parents.
//!
//! Cedar recurses along a chain, and lists every ancestor of each entity in it. So its own check for a cycle
//! would overflow the stack on a long chain, and take memory by the square of its length.

use cedar_policy::EntityUid;
use foldhash::HashMap;

use super::{error::EntityError, stored::StoredEntity};

/// The most entities in a row that are each in the next.
pub(super) const MAX_CHAIN: usize = 256;

struct Walk<'a> {
    entities: &'a HashMap<EntityUid, StoredEntity>,
    /// The longest chain from each entity. It is `None` while the walk is among that entity's ancestors.
    lengths: HashMap<&'a EntityUid, Option<usize>>,
}

pub(super) fn check(entities: &HashMap<EntityUid, StoredEntity>) -> Result<(), EntityError> {
    let mut walk = Walk { entities, lengths: HashMap::default() };
    entities.keys().try_for_each(|uid| walk.longest_chain(uid, 0).map(drop))
}

impl<'a> Walk<'a> {
    /// `below` is the length of the chain that has led to `uid`.
    fn longest_chain(&mut self, uid: &'a EntityUid, below: usize) -> Result<usize, EntityError> {
        let Some(stored) = self.entities.get(uid) else { return Ok(0) };
        let too_long = || EntityError::LongChain { through: Box::new(uid.clone()), limit: MAX_CHAIN };
        match self.lengths.get(uid) {
            Some(Some(length)) => return Ok(*length),
            Some(None) => return Err(EntityError::Cycle(Box::new(uid.clone()))),
            None if below == MAX_CHAIN => return Err(too_long()),
            None => {}
        }
        self.lengths.insert(uid, None);
        let mut length = 1;
        for parent in &stored.parents {
            length = length.max(1 + self.longest_chain(parent, below + 1)?);
        }
        self.lengths.insert(uid, Some(length));
        if length > MAX_CHAIN { Err(too_long()) } else { Ok(length) }
    }
}
