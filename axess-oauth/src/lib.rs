//! Both ends of a token request: `endpoint` authenticates a client, and `call` is one.
//!
//! Depend on `axess`, which re-exports these as `axess::oauth` and `axess::call`.

#[cfg(any(feature = "call", feature = "endpoint"))]
mod audience;
#[cfg(feature = "call")]
pub mod call;
#[cfg(feature = "endpoint")]
mod endpoint;
#[cfg(any(feature = "call", feature = "endpoint"))]
mod urn;

#[cfg(feature = "endpoint")]
pub use endpoint::*;
