//! Lets each proof pass once (RFC 9449, section 11.1).

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axess_core::error::fault_in;
use axess_core::{
    ConfigError, Reason, Rejection, Token,
    encoding::encode_base64url,
    error::with_causes,
    quoting::quote,
    stage::{Flow, StageResult},
    time::later,
};
use axess_reload::source::Source;
use axess_trust::state::TrustState;

use super::{
    horizon::Horizon,
    memory::{DEFAULT_MAX_PROOFS, MemoryStore, NotStored},
    store::{ProofRecord, ProofUse, ReplayStore, STORE_TIMEOUT},
};

/// Where a service wants used proofs kept.
#[derive(Clone)]
pub(super) enum StoreChoice {
    Memory,
    #[cfg(feature = "redis")]
    Redis(super::redis::Redis),
    Own(Arc<dyn ReplayStore>),
}

/// A proof that has passed every check but the one for a replay.
#[must_use]
pub(crate) struct UnusedProof {
    /// It covers the key too, so that no client can use up another's `jti`.
    pub(super) id: [u8; 32],
    pub(super) issued_at: SystemTime,
    /// The last time at which the proof is accepted.
    pub(super) until: SystemTime,
    pub(super) token: Arc<Token>,
}

/// A started [`StoreChoice`].
pub(super) struct UsedProofs {
    store: Store,
    pub(super) sources: Vec<Arc<dyn Source>>,
}

enum Store {
    Memory(MemoryStore, Horizon),
    Shared(Arc<dyn ReplayStore>),
}

impl UsedProofs {
    #[cfg_attr(not(feature = "redis"), allow(unused_variables))]
    pub(super) fn start(
        choice: &StoreChoice,
        max_proofs: Option<usize>,
        trust: &TrustState,
    ) -> Result<Self, ConfigError> {
        let (store, sources) = match (choice, max_proofs) {
            (StoreChoice::Memory, Some(0)) => {
                return Err(fault_in("dpop.max_proofs", "max_proofs must be at least 1"));
            }
            (StoreChoice::Memory, _) => {
                let memory = MemoryStore::new(max_proofs.unwrap_or(DEFAULT_MAX_PROOFS));
                (Store::Memory(memory, Horizon::of_new_store(&trust.clock)), Vec::new())
            }
            (_, Some(_)) => {
                return Err(fault_in(
                    "dpop.max_proofs",
                    "max_proofs bounds the store in memory, which is not in use; remove it",
                ));
            }
            #[cfg(feature = "redis")]
            (StoreChoice::Redis(redis), None) => {
                let redis = redis.start(&trust.clock)?;
                let sources = redis.sources.clone();
                (Store::Shared(Arc::new(redis)), sources)
            }
            (StoreChoice::Own(store), None) => (Store::Shared(store.clone()), Vec::new()),
        };
        Ok(Self { store, sources })
    }

    /// `skew` is how far another replica's clock may be behind ours.
    pub(super) fn use_up(&self, proof: UnusedProof, skew: Duration, now: SystemTime) -> StageResult {
        // The request may have waited for its tenant since the proof's age was checked.
        let left = proof.until.duration_since(now).map_err(|_| too_old())?;
        match &self.store {
            Store::Memory(memory, horizon) => {
                horizon.check(proof.issued_at).map_err(Horizon::refusal)?;
                use_up_in_memory(memory, &proof, now)
            }
            Store::Shared(store) => {
                // A replay can reach the store this late: its replica accepts it for longer, and then waits for its turn.
                let keep_for = left + skew + STORE_TIMEOUT;
                let record = ProofRecord {
                    id: encode_base64url(&proof.id),
                    issued_at: proof.issued_at,
                    keep_for,
                    token: proof.token,
                };
                Flow::after(use_up_in_shared(store.clone(), record), move |outcome, call| {
                    outcome?;
                    // If this process has stalled, the store may have dropped the first use before it saw this one.
                    if call.now > later(proof.until, STORE_TIMEOUT) {
                        return Err(too_old());
                    }
                    Ok(Flow::Pass)
                })
            }
        }
    }
}

fn use_up_in_memory(memory: &MemoryStore, proof: &UnusedProof, now: SystemTime) -> StageResult {
    match memory.insert(&proof.id, &proof.token, proof.until, now) {
        Ok(count) => {
            axess_core::panics::contain(|| metrics::gauge!("axess_dpop_proofs").set(count as f64));
            Ok(Flow::Pass)
        }
        Err(NotStored::Repeated) => Err(replayed()),
        Err(NotStored::TooOld) => Err(Reason::Unavailable.because(
            "the replay store has dropped proofs of this age; if the clock was set back, wait for it or restart",
        )),
        Err(NotStored::ShareIsFull) => Err(Reason::TooManyProofs.because(format!(
            "the subject {} or its client holds its whole share of the replay store; if this load is expected, raise max_proofs",
            quote(&proof.token.subject)
        ))),
        Err(NotStored::StoreIsFull) => Err(Reason::Unavailable.because("the replay store is full; raise max_proofs")),
    }
}

async fn use_up_in_shared(store: Arc<dyn ReplayStore>, record: ProofRecord) -> Result<(), Rejection> {
    let unavailable = |why: &str| Reason::Unavailable.because(format!("the replay store failed: {why}"));
    match tokio::time::timeout(STORE_TIMEOUT, store.record(&record)).await {
        Ok(Ok(ProofUse::First)) => Ok(()),
        Ok(Ok(ProofUse::Repeated)) => Err(replayed()),
        Ok(Err(error)) => match error.downcast::<Horizon>() {
            Ok(horizon) => Err(horizon.refusal()),
            Err(error) => Err(unavailable(&with_causes(&*error))),
        },
        Err(_) => Err(unavailable("it gave no answer within a second")),
    }
}

fn replayed() -> Rejection {
    Reason::DpopProofReplayed.because("a DPoP proof with this key and `jti` has been used before")
}

fn too_old() -> Rejection {
    Reason::DpopProofExpired
        .because("the DPoP proof is too old for the replay store to know whether it has been used")
}
