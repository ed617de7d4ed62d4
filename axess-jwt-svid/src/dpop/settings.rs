//! What a service says about DPoP.

use std::{path::PathBuf, sync::Arc, time::Duration};

use axess_core::error::fault_in;
use axess_core::{ConfigError, error::combine};

use super::{replay::StoreChoice, store::ReplayStore};
use crate::secret::SecretOrigin;

/// The most that `max_age` and `leeway` may each be. The store must hold every proof of that time.
const LONGEST: Duration = Duration::from_secs(300);

/// Accepts tokens that are bound to the caller's own key by DPoP (RFC 9449).
///
/// By default, used proofs are kept in this stack's memory. **Replicas then each accept a proof once.**
/// Give them one store, with `redis` or [`replay_store`](Self::replay_store).
///
/// ```
/// use axess::token::{Dpop, TokenIssuer, Tokens};
///
/// let issuer = TokenIssuer::new("https://login.example.com", "https://api.example.com").require_binding();
/// let tokens = Tokens::new().issuer(issuer).dpop(Dpop::new("https://api.example.com"));
/// ```
#[derive(Clone)]
#[must_use]
pub struct Dpop {
    pub(crate) public_urls: Vec<String>,
    pub(super) max_age: Duration,
    pub(super) leeway: Duration,
    pub(crate) nonce_keys: Option<SecretOrigin>,
    pub(super) store: StoreChoice,
    pub(super) max_proofs: Option<usize>,
}

impl Dpop {
    /// `public_url` is what clients call, such as `https://api.example.com`.
    ///
    /// Give it a path only if a proxy takes that prefix off before the request reaches this service.
    pub fn new(public_url: impl Into<String>) -> Self {
        Self {
            public_urls: vec![public_url.into()],
            max_age: Duration::from_secs(30),
            leeway: Duration::from_secs(10),
            nonce_keys: None,
            store: StoreChoice::Memory,
            max_proofs: None,
        }
    }

    /// Adds another URL that clients call.
    pub fn also_public_url(mut self, url: impl Into<String>) -> Self {
        self.public_urls.push(url.into());
        self
    }

    /// How long after its `iat` a proof is accepted, from 1 second to 5 minutes. Default 30 seconds.
    pub fn max_age(self, max_age: Duration) -> Self {
        Self { max_age, ..self }
    }

    /// The allowance for clock skew, up to 5 minutes. Default 10 seconds.
    pub fn leeway(self, leeway: Duration) -> Self {
        Self { leeway, ..self }
    }

    /// Demands a server nonce in each proof, so that proofs cannot be made in advance.
    ///
    /// Nonces are signed with this key, of at least 32 characters. Replicas need the same one.
    pub fn nonce_key(self, key: impl Into<String>) -> Self {
        Self { nonce_keys: Some(SecretOrigin::Given(key.into().into())), ..self }
    }

    /// Like [`nonce_key`](Self::nonce_key), from a watched file with a key on each line. The first signs, and all verify.
    pub fn nonce_key_file(self, path: impl Into<PathBuf>) -> Self {
        Self { nonce_keys: Some(SecretOrigin::File(path.into())), ..self }
    }

    /// How many live proofs the store in memory holds. Default 1,000,000.
    ///
    /// One subject can have a third of the room that the others leave, and one OAuth client half.
    pub fn max_proofs(self, max_proofs: usize) -> Self {
        Self { max_proofs: Some(max_proofs), ..self }
    }

    /// Keeps used proofs in Redis, which replicas share.
    #[cfg(feature = "redis")]
    pub fn redis(self, redis: super::redis::Redis) -> Self {
        Self { store: StoreChoice::Redis(redis), ..self }
    }

    /// Keeps used proofs in a store of your own.
    pub fn replay_store(self, store: impl ReplayStore) -> Self {
        Self { store: StoreChoice::Own(Arc::new(store)), ..self }
    }

    pub(super) fn validate_times(&self) -> Result<(), ConfigError> {
        let mut faults = Vec::new();
        if !(Duration::from_secs(1)..=LONGEST).contains(&self.max_age) {
            faults.push(fault_in("dpop.max_age", "a DPoP proof's max_age must be from 1s to 5m"));
        }
        if self.leeway > LONGEST {
            faults.push(fault_in("dpop.leeway", "a DPoP proof's leeway must be at most 5m"));
        }
        combine(faults)
    }
}

axess_core::opaque_debug!(Dpop);
