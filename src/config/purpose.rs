//! What a config is built for.

use axess_core::TrustDomain;
use axess_trust::{Bundle, Identity};

/// How much of a config is started.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// Everything.
    Serving,
    /// Tenants, bans and Cedar, with no keys, secrets or network.
    Policies,
    /// Everything, with the test kit's material in place of a deployment's files, secrets and servers.
    Testing(&'a dyn StandIns),
}

/// What the test kit puts in.
pub trait StandIns: Sync {
    /// The bundle of a trust domain.
    fn bundle(&self, domain: &TrustDomain) -> Bundle;

    /// The service's own certificate.
    fn identity(&self) -> Identity;

    /// The keys of every issuer.
    fn jwks(&self) -> String;

    /// The secret that takes the place of the terminator's gates.
    fn gate_token(&self) -> &str;

    /// The key of DPoP nonces.
    fn nonce_key(&self) -> &str;
}

impl std::fmt::Debug for Purpose<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Serving => "Serving",
            Self::Policies => "Policies",
            Self::Testing(_) => "Testing",
        })
    }
}
