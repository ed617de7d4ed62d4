//! Is this certificate or key trusted now?
//!
//! Depend on `axess`, which re-exports the names at this crate's root. The modules serve the other
//! Axess crates, and may change in any release.
//!
//! # Where a chain is verified, and against which roots
//!
//! 1. [`x509::svid::spiffe_id_of`] takes the one SPIFFE ID from the leaf.
//! 2. The trust domain in that ID selects one [`TrustedDomain`](domain::TrustedDomain) in the
//!    [`TrustState`](state::TrustState). Only that domain's bundle supplies roots. Bundles are never
//!    pooled (SPIFFE Federation, section 4.2), and the system's CA certificates never vouch for a workload.
//! 3. `x509::svid::check_leaf` checks the leaf's profile, and [`x509::chain`] builds the path.
//! 4. If the domain has revocation lists, `x509::revocation` checks each certificate on that path.
//!
//! | Whose chain | These steps are run by |
//! |---|---|
//! | A caller's, for its first request and whenever the [lease](axess_core::lease) on the result has ended | [`peer`], which also says when a terminator's word replaces path building |
//! | A client's in a verifying handshake, and a terminator's own | [`TrustState::verify_client`](state::TrustState::verify_client) |
//! | A server's that we call by its SPIFFE ID | `tls::server_verifier` |
//!
//! Two kinds of server have other roots. One that we call by its host name is verified by rustls, against
//! the roots that its [`TlsClient`] names. A bundle endpoint that serves its own domain is verified against
//! the bootstrap bundle, and then against the last one that it served.

mod bans;
mod builder;
pub mod bundle;
#[cfg(feature = "fetch")]
mod crl_endpoint;
#[cfg(feature = "fetch")]
mod crl_history;
mod crl_source;
pub mod crypto;
#[cfg(feature = "fetch")]
mod discover;
pub mod domain;
#[cfg(feature = "fetch")]
mod endpoint;
#[cfg(feature = "fetch")]
pub mod fetch;
mod google;
pub mod identity;
pub mod jwk;
pub mod key_set;
pub mod peer;
pub mod state;
pub mod store;
pub mod tls;
mod trust;
#[cfg(feature = "workload-api")]
mod workload_api;
pub mod x509;

pub use builder::TrustBuilder;
pub use bundle::Bundle;
#[cfg(feature = "fetch")]
pub use endpoint::BundleEndpoint;
pub use identity::Identity;
pub use store::TrustStore;
pub use tls::client::{TlsClient, select_endpoint};
pub use trust::Trust;
#[cfg(feature = "workload-api")]
pub use workload_api::WorkloadApi;
