//! A client's registered certificate, kept so that work which outlasts its request can judge it again.

use std::{sync::Arc, time::SystemTime};

use axess_core::{
    Rejection,
    proof::{Credential, LeaseTimer, Reverified},
    sync::BoxFuture,
};
use axess_trust::{state::TrustState, x509::parsed::ParsedCertificate};

/// Its validity and bans are checked again. The client registry is not asked again.
pub(super) struct RegisteredCredential {
    pub(super) trust: Arc<TrustState>,
    pub(super) leaf: ParsedCertificate,
}

impl Credential for RegisteredCredential {
    fn timer(&self) -> &dyn LeaseTimer {
        &*self.trust
    }

    fn verify_again(&self, now: SystemTime) -> BoxFuture<Result<Reverified, Rejection>> {
        let mut lease = self.trust.lease(now);
        let outcome = self.trust.check_registered(&self.leaf, &mut lease);
        Box::pin(std::future::ready(outcome.map(|()| Reverified { lease, tenants: None })))
    }
}
