//! The caller that a case describes, as the authenticating layers would leave it.

use std::{net::SocketAddr, sync::Arc, time::SystemTime};

use axess::{
    Reason, Rejection,
    trust::Trust,
    workload::{
        Certificate, Issuer, MtlsResolver, SpiffeId, Tenant, Token, User, VerifiedBy, WorkloadPrincipal,
    },
};
use axess_core::{
    call::Call,
    callers::{IssuerProfile, PossibleCallers, issuer_domain},
    credentials::Evidence,
    cross_tenant::{SessionStage, enter_tokens_tenant},
    peer::{Assurance, Peer},
    principal::AuthenticatedWorkload,
    progress::Progress,
    stage::Stage,
    user::UserNamespace,
};
use axess_trust::state::TrustState;
use axum::http::{Extensions, request::Parts};
use serde_json::Value;

use super::{CallerName, Case, Via, parse_time};

impl Case {
    /// The request with what the authenticating layers would leave in it, had the caller proved all this.
    pub(crate) async fn authenticate(
        &self,
        trust: &Trust,
        callers: &PossibleCallers,
        request: Parts,
    ) -> Result<Parts, Rejection> {
        let mut call = Call::new(request, TrustState::of(trust).clock.now());
        call.evidence = Evidence {
            progress: Progress::AUTHENTICATED,
            relay: self.relay.clone(),
            peer_addr: self.source_ip.filter(|_| callers.sees_source_ip).map(|ip| SocketAddr::new(ip, 0)),
            ..Evidence::default()
        };
        let mut user = self.user(callers);
        if let Ok(Some(name)) = self.caller_name() {
            self.add_credentials(&name, trust, callers, &mut call).await?;
        }
        if let Some(issuer) = self.issuer(callers).filter(|issuer| issuer.compares_tenants)
            && let Some(caller) = &call.principal
        {
            let tenant = self.tokens_tenant(issuer, caller)?;
            enter_tokens_tenant(&mut call, &Tenant::new(&tenant), &issuer.cross_tenant_workloads)?;
            if let Some(user) = user.as_mut().filter(|_| issuer.users.is_some()) {
                user.tenant.get_or_insert(tenant);
            }
        } else if let Some(subject) = self.delegating_workload() {
            let tenant = self.resolve_spiffe_id(&subject, trust).await?.tenant_id;
            enter_tokens_tenant(&mut call, &Tenant::new(tenant), &[])?;
        }
        if let Some(user) = user {
            call.parts.extensions.insert(user);
        }
        SessionStage(callers.session_cross_tenant_workloads.clone()).check(&mut call)?;
        Ok(call.into_parts())
    }

    /// Its user. One without an `issuer` is a user of the token's issuer, if that has any.
    pub(crate) fn user(&self, callers: &PossibleCallers) -> Option<User> {
        let table = self.user.clone()?;
        let iss = table.issuer.clone().or_else(|| self.token_issuer());
        let namespace = match iss.clone().and_then(|iss| Some((callers.issuer(&iss)?.users.clone()?, iss))) {
            Some((UserNamespace::OfIssuer, iss)) => UserNamespace::Of(iss),
            Some((namespace, _)) => namespace,
            None => UserNamespace::OfIssuer,
        };
        let mut user = namespace.user(table.id);
        let is_of_token = self.issuer(callers).is_some_and(|issuer| issuer.users.is_some());
        user.issuer = table.issuer.or(iss.filter(|_| is_of_token));
        (user.groups, user.tenant) = (table.groups, table.tenant);
        Some(user)
    }

    /// The subject of its delegated token, unless the case says that code gives SPIFFE IDs their tenants.
    fn delegating_workload(&self) -> Option<SpiffeId> {
        let is_mapped_by_code =
            self.tenant.is_some() && matches!(self.caller_name(), Ok(Some(CallerName::Spiffe(_))));
        let token = self.token.as_ref().filter(|token| token.actor.is_some() && !is_mapped_by_code)?;
        token.subject.as_ref()?.parse().ok()
    }

    /// The `iss` of its token, unless that is a JWT-SVID.
    fn token_issuer(&self) -> Option<String> {
        match (self.token.as_ref().and_then(|token| token.issuer.clone()), self.caller_name()) {
            (None, Ok(Some(CallerName::Foreign(issuer, _)))) => Some(issuer.to_owned()),
            (stated, _) => stated,
        }
    }

    fn issuer<'a>(&self, callers: &'a PossibleCallers) -> Option<&'a IssuerProfile> {
        callers.issuer(&self.token_issuer()?)
    }

    /// It is the caller's own, unless the config or the case says another.
    fn tokens_tenant(&self, issuer: &IssuerProfile, caller: &WorkloadPrincipal) -> Result<String, Rejection> {
        let token = self.token.as_ref();
        let of_user =
            self.user.as_ref().filter(|_| issuer.users.is_some()).and_then(|user| user.tenant.clone());
        let stated = token.and_then(|token| token.tenant.clone()).or(of_user);
        let in_claim = issuer.tenant_claim.as_ref().zip(token).and_then(|(claim, token)| {
            let claims = Value::Object(token.claims.clone());
            let value = if claim.starts_with('/') { claims.pointer(claim) } else { claims.get(claim) };
            value?.as_str().filter(|tenant| !tenant.is_empty()).map(str::to_owned)
        });
        if let Some((stated, in_claim)) =
            stated.as_ref().zip(in_claim.as_ref()).filter(|(stated, in_claim)| stated != in_claim)
        {
            return Err(Reason::IdentityConflict.because(format!(
                "the case puts its token in the tenant {stated:?}, and the token's claim in {in_claim:?}"
            )));
        }
        // The case's `tenant` has said that of a caller whom only this token names.
        let has_own_tenant =
            caller.workload_id.as_spiffe_id().is_some() || caller.issuer == Issuer::RegisteredCertificate;
        let fixed = issuer.tenant.clone().filter(|_| has_own_tenant);
        Ok(fixed.or(stated).or(in_claim).unwrap_or_else(|| caller.tenant_id.clone()))
    }

    async fn add_credentials(
        &self,
        name: &CallerName<'_>,
        trust: &Trust,
        callers: &PossibleCallers,
        call: &mut Call,
    ) -> Result<(), Rejection> {
        let (caller, evidence) = (self.principal(name, trust).await?, &mut call.evidence);
        if self.token.as_ref().is_some_and(|token| token.dpop_bound) && !callers.accepts_dpop {
            return Err(
                Reason::NoCredential.because("the token is bound by DPoP, which needs a [dpop] table")
            );
        }
        evidence.spiffe_id = caller.workload_id.as_spiffe_id().cloned();
        let by_certificate = matches!(caller.issuer, Issuer::Mtls | Issuer::RegisteredCertificate);
        evidence.certificate =
            by_certificate.then(|| Arc::new(self.certificate(evidence.spiffe_id.as_ref())));
        evidence.token =
            (!by_certificate || self.token.is_some()).then(|| Arc::new(self.token(name, callers)));
        match &evidence.token {
            Some(token) => check_delegation(token, evidence.spiffe_id.as_ref(), trust, call.now)?,
            None if callers.requires_token => {
                evidence.set_certificate_aside(caller.workload_id);
                return Ok(());
            }
            None => {}
        }
        call.principal = Some(caller);
        Ok(())
    }

    async fn principal(&self, name: &CallerName<'_>, trust: &Trust) -> Result<WorkloadPrincipal, Rejection> {
        let mut caller = match *name {
            CallerName::Spiffe(ref id) => self.resolve_spiffe_id(id, trust).await?,
            CallerName::Foreign(domain, subject) => {
                let issuer = if domain == "registered:" {
                    Issuer::RegisteredCertificate
                } else {
                    Issuer::Token(domain.into())
                };
                let id = self.caller.clone().unwrap_or_default();
                AuthenticatedWorkload::foreign(domain, id, issuer, subject.into())
                    .in_tenant(Tenant::default())
            }
        };
        caller.tenant_id = self.tenant.clone().unwrap_or(caller.tenant_id);
        caller.service_name = self.service.clone().unwrap_or(caller.service_name);
        caller.attributes.extend(self.attributes.clone());
        Ok(caller)
    }

    /// Runs the resolver as if a terminator had verified this ID, so that domains, bans and tenants apply.
    async fn resolve_spiffe_id(&self, id: &SpiffeId, trust: &Trust) -> Result<WorkloadPrincipal, Rejection> {
        let peer = Peer {
            verified_by: VerifiedBy::Terminator,
            assurance: Assurance::Final,
            ..Peer::with_forwarded_uri(id.to_string())
        };
        let mut extensions = Extensions::new();
        extensions.insert(peer.into_cert_chain());
        let resolved = match MtlsResolver::from_trust(trust).resolve(&extensions).await {
            Ok(principal) => principal.as_workload().cloned(),
            Err(error) => {
                let rejection = Rejection::from(error);
                // A case that names the tenant itself needs no mapping.
                if rejection.reason() != Reason::UnknownTenant || self.tenant.is_none() {
                    return Err(rejection);
                }
                None
            }
        };
        let mut caller =
            resolved.unwrap_or_else(|| WorkloadPrincipal::new(id.clone(), Issuer::Mtls, Tenant::default()));
        caller.issuer = match self.via {
            None | Some(Via::Mtls) => Issuer::Mtls,
            Some(Via::JwtSvid) => Issuer::JwtSvid,
            Some(Via::Token) => {
                let iss = self.token.as_ref().and_then(|token| token.issuer.as_deref()).unwrap_or_default();
                Issuer::Token(issuer_domain(iss).into())
            }
        };
        Ok(caller)
    }

    fn certificate(&self, id: Option<&SpiffeId>) -> Certificate {
        let table = self.certificate.clone().unwrap_or_default();
        let mut certificate = Certificate::default();
        certificate.san_uris = id.iter().map(ToString::to_string).collect();
        certificate.san_dns = table.san_dns;
        certificate.subject = table.subject;
        certificate.issuer = table.issuer;
        certificate.serial = table.serial;
        certificate.thumbprint = table.thumbprint;
        certificate.trust_store = table.trust_store;
        certificate.not_after = parse_time(&table.not_after).ok().flatten();
        certificate
    }

    fn token(&self, name: &CallerName<'_>, callers: &PossibleCallers) -> Token {
        let table = self.token.clone().unwrap_or_default();
        let (issuer, subject) = match name {
            CallerName::Spiffe(id) => (format!("spiffe://{}", id.trust_domain()), id.to_string()),
            CallerName::Foreign(issuer, subject) => ((*issuer).into(), (*subject).into()),
        };
        let mut token = Token::default();
        (token.certificate_bound, token.dpop_bound) = (table.is_certificate_bound(), table.dpop_bound);
        token.bound = token.certificate_bound || token.dpop_bound;
        token.issuer = table.issuer.unwrap_or(issuer);
        let is_for_user =
            table.actor.is_some() || self.issuer(callers).is_some_and(|issuer| issuer.is_user_the_subject);
        let acted_for = self.user.as_ref().filter(|_| is_for_user).map(|user| user.id.clone());
        token.subject = table.subject.or(acted_for).unwrap_or(subject);
        token.lacks_user =
            self.user.is_none() && self.issuer(callers).is_some_and(|issuer| issuer.users.is_some());
        token.actor = table.actor;
        token.scopes = table.scopes;
        token.client_id = table.client_id;
        token.claims = table.claims;
        token
    }
}

/// A delegated token's actor must be the caller, and its subject must not be banned.
fn check_delegation(
    token: &Token,
    caller: Option<&SpiffeId>,
    trust: &Trust,
    now: SystemTime,
) -> Result<(), Rejection> {
    let Some(actor) = &token.actor else { return Ok(()) };
    if let Some((actor, caller)) =
        actor.parse::<SpiffeId>().ok().zip(caller).filter(|(actor, caller)| actor != *caller)
    {
        return Err(Reason::IdentityConflict
            .because(format!("the caller is {caller}, and its token's actor {actor}")));
    }
    let (trust, Ok(subject)) = (TrustState::of(trust), token.subject.parse()) else { return Ok(()) };
    trust.check_ban(&subject, &mut trust.lease(now))?;
    match caller
        .filter(|caller| caller.as_str() != actor && (**caller == subject || trust.relays().contain(caller)))
    {
        Some(caller) => Err(Reason::IdentityConflict
            .because(format!("the caller is {caller}, and another workload acts for {subject}"))),
        None => Ok(()),
    }
}
