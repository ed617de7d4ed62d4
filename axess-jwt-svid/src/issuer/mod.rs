//! Tokens from OAuth and OpenID issuers.
//!
//! To add a well-known issuer, give it a variant of `Preset`. The compiler then lists each match that
//! must say how its claims name a workload, and which `allow` rules are safe with it. Add its
//! constructor in `well_known`, and its `kind` in `axess::config`.

mod allow;
mod delegation;
mod hosted;
mod parties;
mod person;
mod presets;
#[cfg(feature = "fetch")]
mod remote;
mod settings;
mod user_names;
mod verifier;
mod well_known;

pub(crate) use presets::differ_only_in_spelling;
pub(crate) use settings::Neighbours;
pub use settings::TokenIssuer;
pub(crate) use verifier::IssuerVerifier;
pub use well_known::{GITHUB, GOOGLE};
