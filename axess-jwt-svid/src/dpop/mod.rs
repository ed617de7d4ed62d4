//! Proof of possession without a certificate: DPoP (RFC 9449), for a resource server.
//!
//! The issuer binds a token to the client's own key, by `cnf.jkt`. With each request the client sends a
//! proof: a small JWT, signed with that key, which names the request and the token.
//!
//! | Module | Job |
//! |---|---|
//! | `checker` | Runs the checks of section 4.3 in their order |
//! | `proof` | Reads a proof, and verifies that the token's key has signed it |
//! | `target` | Compares `htu` with the public URLs and the request's path |
//! | `nonce` | Makes and checks server nonces |
//! | `replay` | Lets each proof pass once, by `memory`, `redis` or the application's `store` |
//! | `horizon` | Refuses a proof that is older than what the store remembers |
//! | [`rehearsal`] | Records the checks for `axess explain` |
//!
//! No verdict on a proof is remembered. Only its decoded header is, with the public key.

mod checker;
mod horizon;
mod memory;
mod nonce;
mod proof;
#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "redis")]
mod redis_info;
#[cfg(feature = "redis")]
mod redis_url;
pub mod rehearsal;
mod replay;
mod settings;
mod store;
mod target;

pub(crate) use checker::ProofChecker;
pub use nonce::nonce_for;
pub(crate) use proof::hide_proofs;
#[cfg(feature = "redis")]
pub use redis::Redis;
pub use settings::Dpop;
pub use store::{ProofRecord, ProofUse, ReplayStore};
