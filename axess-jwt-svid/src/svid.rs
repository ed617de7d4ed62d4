//! JWT-SVIDs. Section numbers are those of the SPIFFE standard "JWT-SVID".

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axess_core::{
    Issuer, Limits, Reason, Rejection, SpiffeId, Thumbprint, Token, WorkloadPrincipal, challenge::Challenge,
    proof::Proof, quoting::quote,
};
use axess_trust::state::TrustState;

use crate::{
    actor::Actors,
    binding::{Binding, Presentation},
    claim_rules::{ClaimRules, Expiry},
    claims::invalid,
    credential::{TokenCredential, VerifyToken},
    header::check_size,
    jws::UnverifiedJws,
    kind,
    spiffe_subject::{looks_like_spiffe, parse_subject},
    verified::{TokenTenant, TokenWorkload, Verification, VerifiedToken},
};

/// Accepts JWT-SVIDs, each by the JWT authorities of the trust domain in its `sub`.
///
/// The domain's bundle must be in the SPIFFE format, or come from the Workload API. PEM holds no JWT keys.
///
/// ```
/// use std::time::Duration;
///
/// use axess::token::{JwtSvid, Tokens};
///
/// let tokens = Tokens::new().jwt_svid(JwtSvid::new("https://api.example.com").max_age(Duration::from_secs(600)));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct JwtSvid {
    pub(crate) rules: ClaimRules,
}

impl JwtSvid {
    /// Accepts JWT-SVIDs whose only audience is this one.
    pub fn new(audience: impl Into<String>) -> Self {
        Self { rules: ClaimRules { sole_audience: true, ..ClaimRules::new(audience.into()) } }
    }

    /// Adds another name of this service.
    pub fn also_audience(mut self, audience: impl Into<String>) -> Self {
        self.rules.audiences.push(audience.into());
        self
    }

    /// The allowance for clock skew, up to 5 minutes. Default 5 seconds.
    pub fn leeway(mut self, leeway: Duration) -> Self {
        self.rules.leeway = leeway;
        self
    }

    /// Refuses a token that was issued longer ago than this, or has no `iat`.
    pub fn max_age(mut self, max_age: Duration) -> Self {
        self.rules.max_age = Some(max_age);
        self
    }

    /// Refuses a token that is bound neither to the caller's certificate nor, by [`Dpop`](crate::Dpop), to its key.
    pub fn require_binding(mut self) -> Self {
        self.rules.requires_binding = true;
        self
    }

    /// Accepts a token that names other audiences too. Each of those can replay it to us.
    pub fn danger_allow_other_audiences(mut self) -> Self {
        self.rules.sole_audience = false;
        self
    }

    pub(crate) fn verify(
        &self,
        jws: UnverifiedJws<'_>,
        trust: &TrustState,
        now: SystemTime,
    ) -> Result<VerifiedToken, Rejection> {
        // Sections 2.1 and 2.3.
        let algorithm = jws.header.svid_algorithm()?;
        jws.header.check_type(&[None, Some("jwt"), Some("jose")])?;
        // The subject chooses the keys, so a domain's keys can sign only for that domain's workloads
        // (Workload API, section 6.3).
        let id = parse_subject(jws.unverified_claims().subject()?, &trust.limits)?;
        let mut lease = trust.lease(now);
        let domain = trust.domain(id.trust_domain(), &mut lease)?;
        let keys = domain.jwt_keys(&mut lease)?;
        let candidates = keys.candidates(jws.header.key_id()?);
        let claims = jws.verify(algorithm, &candidates, domain.name().as_str())?;
        kind::check_jwt(&claims, &self.rules)?;
        // Sections 3.2 and 3.3.
        self.rules.check(&claims, Expiry::Required, &mut lease)?;
        let actors = Actors::of(&claims, None)?;
        let workload = match &actors {
            Some(actors) => {
                actors.check_subjects_ban(&id, trust, &mut lease)?;
                let actor = parse_actor(&actors.current, &id, &trust.limits)?;
                trust.check_ban(&actor, &mut lease)?;
                TokenWorkload {
                    acts_for: Some(id.clone()),
                    token_tenant: TokenTenant::OfSubject(Box::new(id.clone().into()), domain.tenants.clone()),
                    ..TokenWorkload::in_domain(actor, &domain, Issuer::JwtSvid)
                }
            }
            None => {
                trust.check_ban(&id, &mut lease)?;
                TokenWorkload::in_domain(id.clone(), &domain, Issuer::JwtSvid)
            }
        };
        let binding = Binding::of(&claims, &self.rules)?;
        let mut token =
            binding.mark(claims.into_token(format!("spiffe://{}", domain.name()), id.to_string())?);
        if let Some(actors) = actors {
            actors.record_in(&mut token, workload.spiffe_id());
        }
        Ok(VerifiedToken {
            is_introspected: false,
            binding,
            token: Arc::new(token),
            workload: Arc::new(workload),
            lease,
        })
    }

    fn verify_text(
        &self,
        text: &[u8],
        trust: &TrustState,
        now: SystemTime,
    ) -> Result<VerifiedToken, Rejection> {
        self.verify(UnverifiedJws::parse(text)?.ok_or_else(not_an_svid)?, trust, now)
    }
}

impl VerifyToken for JwtSvid {
    fn verify_token(
        &self,
        token: &[u8],
        trust: &TrustState,
        now: SystemTime,
    ) -> Result<Verification, Rejection> {
        Ok(Verification::Done(Box::new(self.verify_text(token, trust, now)?)))
    }
}

/// A JWT-SVID that has passed every check, and whom it names.
#[derive(Debug)]
pub struct VerifiedAssertion {
    /// Its subject.
    pub id: SpiffeId,
    /// That workload in its tenant.
    pub principal: WorkloadPrincipal,
    /// Its claims.
    pub token: Arc<Token>,
    /// What judges it again later.
    pub proof: Arc<Proof>,
}

/// Verifies a JWT-SVID that came outside the `Authorization` header, such as an OAuth client's assertion.
///
/// `presented` is the thumbprint of the caller's verified certificate, for the token's `cnf`.
pub async fn verify_assertion(
    svid: &Arc<JwtSvid>,
    trust: &Arc<TrustState>,
    text: &str,
    presented: Option<Thumbprint>,
    now: SystemTime,
) -> Result<VerifiedAssertion, Rejection> {
    check_size(text.as_bytes(), &trust.limits)?;
    let verified = svid.verify_text(text.as_bytes(), trust, now)?;
    if verified.token.actor.is_some() {
        return Err(invalid("it has `act`, and a client must authenticate as itself"));
    }
    let credential =
        TokenCredential::new(svid.clone(), trust, text.as_bytes().into(), &verified, Challenge::default());
    let VerifiedToken { mut lease, token, binding, workload, .. } = verified;
    binding.check(presented, Presentation::Bearer)?;
    let principal = workload.find_tenants(lease.now(), &mut lease).await?.workload;
    let id = workload.vouched_id().ok_or_else(not_an_svid)?.clone();
    let proof = Proof::with_tenant(credential, principal.clone(), lease);
    Ok(VerifiedAssertion { id, principal, token, proof })
}

/// A trust domain's keys can sign only for its own workloads, and that holds for an actor too.
fn parse_actor(actor: &str, subject: &SpiffeId, limits: &Limits) -> Result<SpiffeId, Rejection> {
    let id = looks_like_spiffe(actor).then(|| parse_subject(actor, limits)).transpose()?;
    id.filter(|id| id.trust_domain() == subject.trust_domain()).ok_or_else(|| {
        invalid(format!("its actor {} is no workload of {}", quote(actor), subject.trust_domain()))
    })
}

fn not_an_svid() -> Rejection {
    Reason::InvalidToken.because("it is not a JWT-SVID")
}
