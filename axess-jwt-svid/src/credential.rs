//! A token that has passed, kept so that work which outlasts its request can judge it again.

use std::{sync::Arc, time::SystemTime};

use axess_core::{
    Reason, Rejection,
    challenge::Challenge,
    lease::Lease,
    proof::{Credential, LeaseTimer, Reverified},
    rejection::with_challenge,
    sync::BoxFuture,
    time::rfc3339,
};
use axess_trust::state::TrustState;

use crate::verified::{TokenWorkload, Verification, VerifiedToken};

/// Verifies a token's text.
pub(crate) trait VerifyToken: Send + Sync + 'static {
    fn verify_token(
        &self,
        token: &[u8],
        trust: &TrustState,
        now: SystemTime,
    ) -> Result<Verification, Rejection>;

    /// The same for a token that has passed before. Many may come at once, after a change to the trust.
    fn verify_again(
        &self,
        token: &[u8],
        trust: &TrustState,
        now: SystemTime,
    ) -> Result<Verification, Rejection> {
        self.verify_token(token, trust, now)
    }
}

#[derive(Clone)]
pub(crate) struct TokenCredential {
    verifier: Arc<dyn VerifyToken>,
    trust: Arc<TrustState>,
    /// The token cache has the same bytes as its key.
    text: Arc<[u8]>,
    workload: Arc<TokenWorkload>,
    challenge: Challenge,
    is_introspected: bool,
    /// When an introspected token expires. From then on its issuer calls it inactive, whether or not it was revoked.
    introspected_until: Option<SystemTime>,
    /// Whether it answers with the mapping that states the token's tenant, and not with its workload's.
    is_for_stated_tenant: bool,
}

impl TokenCredential {
    /// `token` is what `verifier` has made of `text`.
    pub(crate) fn new(
        verifier: Arc<dyn VerifyToken>,
        trust: &Arc<TrustState>,
        text: Arc<[u8]>,
        token: &VerifiedToken,
        challenge: Challenge,
    ) -> Arc<Self> {
        let introspected_until = token.token.expires_at.filter(|_| token.is_introspected);
        Arc::new(Self {
            verifier,
            trust: trust.clone(),
            text,
            workload: token.workload.clone(),
            challenge,
            is_introspected: token.is_introspected,
            introspected_until,
            is_for_stated_tenant: false,
        })
    }

    /// The same token, for a proof that the tenant which it states is still the same.
    pub(crate) fn for_stated_tenant(&self) -> Arc<Self> {
        Arc::new(Self { is_for_stated_tenant: true, ..self.clone() })
    }

    fn begin(&self, now: SystemTime) -> Result<Verification, Rejection> {
        // The verifier checks this too, but a ban must not wait for an issuer's answer.
        self.check_ban(now)?;
        if let Some(expiry) = self.introspected_until.filter(|expiry| now >= *expiry) {
            return Err(Reason::TokenExpired.because(format!("the token expired at {}", rfc3339(expiry))));
        }
        match self.verifier.verify_again(&self.text, &self.trust, now)? {
            // It would wait for a fetch, in case its key is new. But we have had that key, so it is withdrawn.
            #[cfg(feature = "fetch")]
            Verification::Pending(_) if !self.is_introspected => {
                Err(crate::claims::invalid("its issuer has withdrawn the key that signed it"))
            }
            verification => Ok(verification),
        }
    }

    fn check_ban(&self, now: SystemTime) -> Result<Lease, Rejection> {
        let mut lease = self.trust.lease(now);
        for id in self.workload.spiffe_id().into_iter().chain(&self.workload.acts_for) {
            self.trust.check_ban(id, &mut lease)?;
        }
        Ok(lease)
    }
}

impl Credential for TokenCredential {
    fn timer(&self) -> &dyn LeaseTimer {
        &*self.trust
    }

    fn verify_by_trust(&self, at: SystemTime) -> BoxFuture<Result<Reverified, Rejection>> {
        if !self.is_introspected {
            return self.verify_again(at);
        }
        Box::pin(std::future::ready(self.check_ban(at).map(|lease| Reverified { lease, tenants: None })))
    }

    // `cnf`, a DPoP proof and the token's part beside a certificate were checked for the request, and cannot change.
    fn verify_again(&self, now: SystemTime) -> BoxFuture<Result<Reverified, Rejection>> {
        let (verification, challenge) = (self.begin(now), self.challenge.clone());
        let is_for_stated_tenant = self.is_for_stated_tenant;
        Box::pin(async move {
            let challenged = |refusal| with_challenge(refusal, &challenge);
            let token = match verification.map_err(challenged)? {
                Verification::Done(token) => *token,
                #[cfg(feature = "fetch")]
                Verification::Pending(verifying) => verifying.await.map_err(challenged)?,
            };
            let tenants = if is_for_stated_tenant {
                token.workload.stating_mapping().map(|(_, mapping)| mapping.clone())
            } else {
                Some(token.workload.tenants.clone())
            };
            Ok(Reverified { lease: token.lease, tenants })
        })
    }
}
