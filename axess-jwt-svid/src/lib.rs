//! Bearer tokens: JWT-SVIDs, issuers' tokens, introspection and proof of possession.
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
//! | `binding` | Compares its `cnf` with the caller's certificate | never |
//! | `identities` | Decides whether the token or the certificate is the principal | never |
//!
//! `stage` runs these steps.

mod binding;
mod claim_rules;
mod claims;
mod credential;
mod dispatch;
mod header;
mod identities;
#[cfg(feature = "fetch")]
mod introspection;
pub mod issuer;
mod jws;
mod kind;
mod stage;
pub mod svid;
pub mod tokens;
mod verified;

pub use binding::require_bound_token;
#[cfg(feature = "fetch")]
pub use introspection::Introspection;
pub use issuer::TokenIssuer;
pub use svid::JwtSvid;
pub use tokens::Tokens;
