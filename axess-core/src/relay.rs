//! Relays: gateways that may speak for other workloads.

use crate::{id::SpiffeId, pattern::IdPattern};

/// The relays that a service trusts.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Relays {
    /// These may speak for anybody, unless they are also among the limited ones.
    pub unlimited: Vec<IdPattern>,
    /// These may speak only for some.
    pub limited: Vec<LimitedRelay>,
}

/// Relays that may speak only for some workloads.
#[derive(Clone, Debug, PartialEq)]
pub struct LimitedRelay {
    /// Their own IDs.
    pub id: IdPattern,
    /// The IDs that they may speak for.
    pub speaks_for: Vec<IdPattern>,
}

impl Relays {
    /// The patterns of all relays.
    pub fn patterns(&self) -> impl Iterator<Item = &IdPattern> {
        self.unlimited.iter().chain(self.limited.iter().map(|relay| &relay.id))
    }

    /// Whether no workload is a relay.
    pub fn is_empty(&self) -> bool {
        self.patterns().next().is_none()
    }

    /// Whether this workload may speak for some others.
    pub fn contain(&self, id: &SpiffeId) -> bool {
        self.patterns().any(|pattern| pattern.matches(id))
    }

    /// Whether `relay` may speak for `caller`. `None` is a caller without a SPIFFE ID, which no limit can list.
    pub fn may_speak_for(&self, relay: &SpiffeId, caller: Option<&SpiffeId>) -> bool {
        let mut limits = self.limited.iter().filter(|limit| limit.id.matches(relay)).peekable();
        // Whoever writes a limit relies on it, so a wider pattern among the unlimited ones does not lift it.
        if limits.peek().is_none() {
            return self.unlimited.iter().any(|pattern| pattern.matches(relay));
        }
        let mut allowed = limits.flat_map(|limit| &limit.speaks_for);
        caller.is_some_and(|caller| allowed.any(|pattern| pattern.matches(caller)))
    }
}
