//! Tokens: JWT-SVIDs, issuers' tokens, introspection and proof of possession.
//!
//! Depend on `axess`, which re-exports the names at this crate's root. The modules serve the other
//! Axess crates, and may change in any release.
//!
//! # The way of a token
//!
//! | Module | Step | Remembered |
//! |---|---|---|
//! | `header` | Takes it from `Authorization`, or from another header | |
//! | `dispatch` | Picks its one verifier | yes |
//! | [`svid`] or [`issuer`] | Checks its signature or asks its issuer, checks its claims, and names its workload | yes |
//! | `binding` | Compares its `cnf` with the caller's certificate and scheme | never |
//! | [`dpop`] | Checks the request's DPoP proof, if the token is bound to a key | never |
//! | `identities` | Decides whether the token or the certificate is the principal | never |
//! | [`dpop`] | Uses the proof up | |
//!
//! `stage` runs these steps.

mod actor;
mod binding;
mod claim_rules;
mod claims;
mod credential;
mod dispatch;
pub mod dpop;
mod for_tests;
mod header;
mod identities;
#[cfg(feature = "fetch")]
mod introspection;
pub mod issuer;
mod jws;
mod kind;
mod route_layers;
mod secret;
mod spiffe_subject;
mod stage;
pub mod svid;
pub mod tokens;
mod verified;

#[cfg(feature = "redis")]
pub use dpop::Redis;
pub use dpop::{Dpop, ProofRecord, ProofUse, ReplayStore};
#[cfg(feature = "fetch")]
pub use introspection::Introspection;
pub use issuer::TokenIssuer;
pub use route_layers::{require_bound_token, require_token};
pub use svid::JwtSvid;
pub use tokens::Tokens;
