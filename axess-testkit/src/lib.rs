//! Certificates, revocation lists, tokens, DPoP proofs, terminator headers and a clock, for testing a service that Axess guards.
//! Nothing here needs a file or a socket. Bad input panics, as it should in a test.
//!
//! With the `config` feature, `TestStack` starts your service's own config, and `missing_routes` compares its routes with your router.
//!
//! ```
//! let ca = axess_testkit::Ca::new("prod.example.com");
//! let billing = ca.svid("/svc/billing/tenant-acme");
//! let request = billing.request("GET", "/invoices/42").body(())?;
//! assert!(request.extensions().get::<axess_core::PeerCertChain>().is_some());
//! # Ok::<_, http::Error>(())
//! ```
#![allow(clippy::expect_used, clippy::panic)]

mod ca;
mod certificate;
mod clock;
mod crl;
mod dpop;
#[cfg(feature = "config")]
mod headers;
#[cfg(feature = "config")]
mod routes;
#[cfg(feature = "config")]
mod stack;
mod svid;
mod token;

pub use ca::Ca;
pub use certificate::{CertificateBuilder, Flaw};
pub use clock::TestClock;
pub use crl::CrlBuilder;
pub use dpop::DpopKey;
#[cfg(feature = "config")]
pub use routes::missing_routes;
#[cfg(feature = "config")]
pub use stack::TestStack;
pub use svid::Svid;
pub use token::{Jwt, TestIssuer};
