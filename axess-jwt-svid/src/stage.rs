//! The stage that finds a request's token, verifies or recalls it, and joins it to the certificate.

use std::sync::Arc;

use axess_core::{
    PeerCertChain, Reason, Rejection, Tenant, Thumbprint, User, VerifiedBy, WorkloadPrincipal,
    cache::Cache,
    call::Call,
    challenge::Schemes,
    cross_tenant::enter_tokens_tenant,
    lease::{Lease, Leased},
    peer::Peer,
    proof::Proof,
    rejection::with_challenge,
    stage::{Exemption, Flow, Stage, StageKind, StageResult},
};
use axess_trust::state::TrustState;
use http::HeaderValue;

use crate::{
    binding::Presentation,
    credential::{TokenCredential, VerifyToken},
    dispatch::Verifiers,
    dpop::{ProofChecker, hide_proofs},
    header::{Scheme, TokenHeader, check_size},
    identities::{TokenRole, check_same_person, not_vouched_for, role_of},
    verified::{TokenTenants, Verification, VerifiedToken},
};

/// Clones share their state. A stage that has to wait takes one into its future.
#[derive(Clone)]
pub(crate) struct TokenStage(Arc<TokenChecker>);

struct TokenChecker {
    trust: Arc<TrustState>,
    verifiers: Arc<Verifiers>,
    header: TokenHeader,
    vary: Option<Arc<HeaderValue>>,
    dpop: Option<Arc<ProofChecker>>,
    binds_unverified: bool,
    is_required: bool,
    /// Keyed by the token's whole text. The scheme that it came with is checked for each request.
    verified: Cache<RememberedToken>,
}

#[derive(Clone)]
struct RememberedToken {
    verified: VerifiedToken,
    text: Arc<[u8]>,
    proof: Arc<Proof>,
    /// The tenants are looked up only when a request needs them, and have their own lease.
    in_tenant: Option<Box<Leased<InTenant>>>,
}

#[derive(Clone)]
struct InTenant {
    /// It holds the token's workload in its tenant.
    proof: Arc<Proof>,
    /// The token's own tenant, if its issuer states one.
    stated: Option<Box<Tenant>>,
    /// If another look-up has given `stated`, work that outlasts the request depends on that answer too.
    proof_of_stated: Option<Arc<Proof>>,
}

/// The mTLS stage's refusal, which stands unless the token lifts it.
type Deferred = Option<Box<Rejection>>;

impl Stage for TokenStage {
    fn kind(&self) -> StageKind {
        StageKind::Token
    }

    fn check(&self, call: &mut Call) -> StageResult {
        let deferred = call.evidence.progress.enter_token()?;
        let has_deferred = deferred.is_some();
        let checked = match self.check_token(deferred, call) {
            Err(refusal) if !has_deferred && self.is_for_application(call) => {
                return Ok(self.exempt(refusal, call));
            }
            other => other,
        };
        Flow::then(checked, call, |outcome, call| match outcome {
            Ok(()) => Ok(Flow::Pass),
            Err(refusal) => Err(with_challenge(refusal, &call.evidence.challenge)),
        })
    }
}

impl TokenStage {
    pub(crate) fn new(
        verifiers: Verifiers,
        header: TokenHeader,
        dpop: Option<ProofChecker>,
        binds_unverified: bool,
        is_required: bool,
        trust: &Arc<TrustState>,
    ) -> Self {
        let (verifiers, verified) = (Arc::new(verifiers), Cache::new("token", &trust.limits));
        Self(Arc::new(TokenChecker {
            trust: trust.clone(),
            verifiers,
            vary: header.vary().map(Arc::new),
            header,
            dpop: dpop.map(Arc::new),
            binds_unverified,
            is_required,
            verified,
        }))
    }

    fn check_token(&self, deferred: Deferred, call: &mut Call) -> StageResult {
        let TokenChecker { trust, header, vary, dpop, verified, .. } = &*self.0;
        call.response_headers.vary_token_header.clone_from(vary);
        if dpop.is_some() {
            call.evidence.challenge.schemes = Schemes::BearerOrDpop;
            hide_proofs(&mut call.parts.headers);
        }
        let Some(value) = header.find(&mut call.parts.headers)? else {
            return self.without_token(deferred, call);
        };
        if dpop.is_some() && Scheme::of(value) == Some(Scheme::Dpop) {
            call.evidence.challenge.schemes = Schemes::Dpop;
        }
        let (scheme, text) = header.read(value, dpop.is_some())?;
        check_size(text, &trust.limits)?;
        let presentation = match scheme {
            Scheme::Bearer => Presentation::Bearer,
            Scheme::Dpop => Presentation::Dpop { token_hash: Thumbprint::of(text) },
        };
        match verified.get(text, call.now) {
            Some(token) if token.verified.lease.holds(call.now) => {
                self.join_to_request(&token, presentation, deferred, call)
            }
            Some(_) | None => self.verify_and_join(text.into(), presentation, deferred, call),
        }
    }

    /// Whether the header holds nothing that could be a token of our issuers, such as a scraper's own secret.
    #[cold]
    fn is_for_application(&self, call: &mut Call) -> bool {
        let TokenChecker { trust, header, verifiers, .. } = &*self.0;
        let Ok(Some(value)) = header.find(&mut call.parts.headers) else { return false };
        if check_size(value.as_bytes(), &trust.limits).is_err() {
            return false;
        }
        let may_be_opaque = verifiers.introspects() && header.read(value, true).is_ok();
        // A handler may find a token of ours under another scheme, or in a list, and believe that we have checked it.
        let mut words = value.as_bytes().split(|byte| b" \t,=\"".contains(byte));
        !may_be_opaque && !words.any(|word| verifiers.may_be_own_jwt(word))
    }

    /// On a public route, the request goes on as one without a token.
    fn exempt(&self, refusal: Rejection, call: &Call) -> Flow {
        let stage = self.clone();
        Flow::RefuseUnlessPublic(Box::new(Exemption {
            refusal: with_challenge(refusal, &call.evidence.challenge),
            if_public: Box::new(move |call| stage.without_token(None, call)),
        }))
    }

    #[cold]
    fn verify_and_join(
        &self,
        text: Arc<[u8]>,
        presentation: Presentation,
        deferred: Deferred,
        call: &mut Call,
    ) -> StageResult {
        match self.0.verifiers.verify_token(&text, &self.0.trust, call.now)? {
            Verification::Done(token) => self.remember_and_join(*token, text, presentation, deferred, call),
            #[cfg(feature = "fetch")]
            Verification::Pending(verifying) => {
                let stage = self.clone();
                Flow::after(verifying, move |token, call| {
                    stage.remember_and_join(token?, text, presentation, deferred, call)
                })
            }
        }
    }

    fn without_token(&self, deferred: Deferred, call: &mut Call) -> StageResult {
        if let Some(refusal) = deferred {
            return Err(*refusal);
        }
        if self.0.is_required
            && let Some(caller) = call.principal.take()
        {
            call.evidence.set_certificate_aside(caller.workload_id);
        }
        Ok(Flow::Pass)
    }

    fn remember_and_join(
        &self,
        verified: VerifiedToken,
        text: Arc<[u8]>,
        presentation: Presentation,
        deferred: Deferred,
        call: &mut Call,
    ) -> StageResult {
        let TokenChecker { trust, verifiers, .. } = &*self.0;
        let credential = TokenCredential::new(
            verifiers.clone(),
            trust,
            text.clone(),
            &verified,
            call.evidence.challenge.clone(),
        );
        let proof = Proof::new(credential, verified.lease.clone());
        let token = Arc::new(RememberedToken { verified, text, proof, in_tenant: None });
        self.remember(token.clone(), call);
        self.join_to_request(&token, presentation, deferred, call)
    }

    fn remember(&self, token: Arc<RememberedToken>, call: &Call) {
        let (text, bytes) = (token.text.clone(), token.verified.heap_bytes());
        self.0.verified.insert(text, token, bytes, call.now);
    }

    /// The checks that depend on who sent the token. They run for every request, and are never remembered.
    fn join_to_request(
        &self,
        remembered: &RememberedToken,
        presentation: Presentation,
        deferred: Deferred,
        call: &mut Call,
    ) -> StageResult {
        let token = &remembered.verified;
        let Some(demand) = token.binding.check(self.proved_thumbprint(call), presentation)? else {
            return self.name_caller(remembered, deferred, call);
        };
        let Some(dpop) = self.0.dpop.clone() else {
            return Err(
                Reason::Misconfigured.because("a token needs a DPoP proof, and its layer checks none")
            );
        };
        let unused = dpop.check(demand, &token.token, call)?;
        // The proof is stored last, so that a caller whom this stage refuses takes no room in the store.
        Flow::then(self.name_caller(remembered, deferred, call), call, move |named, call| {
            named?;
            dpop.use_up(unused, call)
        })
    }

    /// Records a token whose `cnf` the caller has satisfied, and finds the principal.
    fn name_caller(&self, remembered: &RememberedToken, deferred: Deferred, call: &mut Call) -> StageResult {
        let token = &remembered.verified;
        let role = role_of(token, &call.evidence, deferred, &self.0.trust)?;
        if role == TokenRole::RelayedPrincipal {
            // Policies must not take the relay's certificate for the caller's.
            call.evidence.relay = call.evidence.spiffe_id.take();
            call.evidence.certificate = None;
        }
        check_same_person(&token.token, call.parts.extensions.get::<User>())?;
        call.evidence.token = Some(token.token.clone());
        match role {
            TokenRole::Principal | TokenRole::RelayedPrincipal => {
                if let Some(id) = &token.workload.unvouched_id {
                    return Err(not_vouched_for(id));
                }
                call.evidence.spiffe_id = token.workload.vouched_id().cloned();
                // The relay must not stay the principal. `find_tenant` puts the token's workload in its place.
                call.principal = None;
                self.find_tenant(remembered, call)
            }
            TokenRole::Supplement if !token.workload.compares_tenants() => {
                call.evidence.proofs.push(remembered.proof.clone());
                Ok(Flow::Pass)
            }
            TokenRole::Supplement => self.find_tenant(remembered, call),
        }
    }

    /// Maps the token's workload to its tenant, and remembers that with the token.
    fn find_tenant(&self, token: &RememberedToken, call: &mut Call) -> StageResult {
        if let Some(found) = token.in_tenant.as_ref().and_then(|found| found.get(call.now)) {
            return found.join(&token.verified, call);
        }
        let (stage, mut token) = (self.clone(), token.clone());
        let (workload, mut lease) = (token.verified.workload.clone(), token.verified.lease.clone());
        let now = call.now;
        let asking = async move { (workload.find_tenants(now, &mut lease).await, lease) };
        Flow::after(asking, move |(tenants, lease), call| {
            let TokenTenants { workload, stated } = tenants?;
            let proof = Proof::with_tenant(token.proof.credential().clone(), workload, lease.clone());
            token.verified.note_tenant(stated.as_ref());
            call.evidence.token = Some(token.verified.token.clone());
            let proof_of_stated =
                stated.as_ref().and_then(|tenant| stage.prove_stated(&token, tenant, &lease, call));
            let found = InTenant { proof, stated: stated.map(Box::new), proof_of_stated };
            let outcome = found.join(&token.verified, call);
            if lease.allows_reuse(call.now) {
                token.in_tenant = Some(Box::new(Leased::new(found, lease)));
                stage.remember(Arc::new(token), call);
            }
            outcome
        })
    }

    /// `None` means that the token's own proof covers this tenant.
    fn prove_stated(
        &self,
        token: &RememberedToken,
        tenant: &Tenant,
        lease: &Lease,
        call: &Call,
    ) -> Option<Arc<Proof>> {
        let (TokenChecker { trust, verifiers, .. }, verified) = (&*self.0, &token.verified);
        let (id, _) = verified.workload.stating_mapping()?;
        let credential = TokenCredential::new(
            verifiers.clone(),
            trust,
            token.text.clone(),
            verified,
            call.evidence.challenge.clone(),
        );
        let mapped =
            WorkloadPrincipal::new(id.clone(), verified.workload.workload.issuer.clone(), tenant.clone());
        Some(Proof::with_tenant(credential.for_stated_tenant(), mapped, lease.clone()))
    }

    /// The thumbprint of a certificate whose key the caller has proved, and that may satisfy a `cnf`.
    fn proved_thumbprint(&self, call: &Call) -> Option<Thumbprint> {
        let peer = match &call.evidence.peer {
            Some(peer) => peer,
            // No mTLS layer ran, but the application's own TLS code may have given a chain.
            None => Peer::of(call.parts.extensions.get::<PeerCertChain>()?),
        };
        let is_verified = call.evidence.certificate.is_some() || peer.verified_by == VerifiedBy::Terminator;
        if is_verified || self.0.binds_unverified { peer.thumbprint } else { None }
    }
}

impl InTenant {
    /// Makes the token's workload the principal if there is none. The principal must then be in the token's tenant.
    fn join(&self, token: &VerifiedToken, call: &mut Call) -> StageResult {
        call.evidence.proofs.push(self.proof.clone());
        if let Some(proof) = &self.proof_of_stated {
            call.evidence.proofs.push(proof.clone());
        }
        if call.principal.is_none() {
            call.principal = self.proof.principal().cloned();
        }
        if let Some(tenant) = &self.stated {
            let listed = token.workload.cross_tenant_workloads.as_deref().map_or(&[][..], Vec::as_slice);
            enter_tokens_tenant(call, tenant, listed)?;
        }
        // This is another issuer's word, which the token has only passed on. So it moves nobody.
        if let Some(tenant) = &token.workload.users_tenant {
            enter_tokens_tenant(call, &Tenant::new(tenant), &[])?;
        }
        Ok(Flow::Pass)
    }
}
