//! A policy author's cases, and the callers that they describe.

use std::{sync::Arc, time::SystemTime};

use axess::{
    Reason, Rejection,
    cedar::{Access, ContextValues, Entity},
    trust::Trust,
    workload::{
        Attributes, Certificate, IdError, Issuer, MtlsResolver, Principal, SpiffeId, Tenant, Token, User,
        VerifiedBy, WorkloadPrincipal,
    },
};
use axess_core::{
    callers::{PossibleCallers, issuer_domain},
    credentials::Evidence,
    peer::{Assurance, Peer},
    principal::AuthenticatedWorkload,
    progress::Progress,
};
use axum::{extract::Request, http::Extensions};
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::{
    case_entities::{EntityName, EntityTable, NotAnEntity},
    request::{RequestError, parse_request},
    time::{self, NotATime},
};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Cases {
    pub(crate) case: Vec<Case>,
}

/// One `[[case]]`: a caller, a request and the expected outcome.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [[case]] table")]
pub struct Case {
    pub(crate) name: Option<String>,
    pub(crate) request: String,
    pub(crate) expect: String,
    pub(crate) policies: Option<Vec<String>>,
    pub(crate) caller: Option<String>,
    via: Option<Via>,
    tenant: Option<String>,
    service: Option<String>,
    attributes: Attributes,
    relay: Option<SpiffeId>,
    at: Option<toml::Value>,
    certificate: Option<CertificateTable>,
    token: Option<TokenTable>,
    user: Option<UserTable>,
    /// The application's part of the context.
    context: Map<String, Value>,
    /// What a provider answers. `None` means that there is no provider.
    entities: Option<Vec<EntityTable>>,
    /// With these, the case is about a check in the request's handler.
    action: Option<String>,
    resource: Option<String>,
    resource_tenant: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Via {
    Mtls,
    JwtSvid,
    /// A token from an issuer that speaks for the ID's domain.
    Token,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct CertificateTable {
    san_dns: Vec<String>,
    thumbprint: Option<axess::workload::Thumbprint>,
    subject: Option<String>,
    issuer: Option<String>,
    serial: Option<String>,
    not_after: Option<toml::Value>,
    trust_store: Option<String>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct TokenTable {
    issuer: Option<String>,
    subject: Option<String>,
    scopes: Vec<String>,
    bound: Option<bool>,
    certificate_bound: Option<bool>,
    dpop_bound: bool,
    client_id: Option<String>,
    claims: Map<String, Value>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct UserTable {
    id: String,
    issuer: Option<String>,
    groups: Vec<String>,
}

enum CallerName<'a> {
    Spiffe(SpiffeId),
    /// An issuer's URL and a subject, or `registered:` and a name.
    Foreign(&'a str, &'a str),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum CaseError {
    #[error(transparent)]
    Request(RequestError),
    #[error(transparent)]
    Time(NotATime),
    #[error(r#"expected "allow", "deny", "unmapped", or a reason such as "forbidden""#)]
    UnknownExpectation,
    #[error("{0}; other callers are <issuer>#<subject> or registered:<name>")]
    MalformedCaller(IdError),
    #[error("it is missing, though the case describes a caller")]
    NoCaller,
    #[error("it is for a SPIFFE ID only")]
    ViaWithoutSpiffeId,
    #[error("a caller from outside SPIFFE needs it, since no credential here says it")]
    NoTenant,
    #[error("it needs an `id`")]
    NoUserId,
    #[error("its `bound` contradicts `certificate_bound` and `dpop_bound`; remove it")]
    ContradictoryBinding,
    #[error("it needs the `issuer` of the case's `token`")]
    NoTokenIssuer,
    #[error("a check in a handler needs both `action` and `resource`")]
    HalfACheck,
    #[error(transparent)]
    Resource(NotAnEntity),
}

impl TokenTable {
    /// `bound` with no kind means a certificate.
    fn is_certificate_bound(&self) -> bool {
        self.certificate_bound.unwrap_or(self.bound == Some(true) && !self.dpop_bound)
    }

    fn contradicts_itself(&self) -> bool {
        self.bound.is_some_and(|bound| bound != (self.is_certificate_bound() || self.dpop_bound))
    }
}

impl Case {
    /// The case, unless it has a fault. The error is the first fault, with its key.
    pub fn checked(self) -> Result<Self, String> {
        self.faults().first().map(|(key, fault)| format!("{key}: {fault}")).map_or(Ok(self), Err)
    }

    /// Each fault, under its key.
    pub(crate) fn faults(&self) -> Vec<(&'static str, CaseError)> {
        let mut faults = Vec::new();
        if let Err(error) = self.http_request() {
            faults.push(("request", CaseError::Request(error)));
        }
        let expect = self.expect.as_str();
        if !["allow", "deny", "unmapped"].contains(&expect)
            && !Reason::ALL.iter().any(|reason| *reason == expect)
        {
            faults.push(("expect", CaseError::UnknownExpectation));
        }
        let describes_caller =
            self.via.is_some() || self.tenant.is_some() || self.certificate.is_some() || self.token.is_some();
        match self.caller_name() {
            Err(error) => faults.push(("caller", CaseError::MalformedCaller(error))),
            Ok(None) if describes_caller => faults.push(("caller", CaseError::NoCaller)),
            Ok(Some(CallerName::Foreign(..))) => {
                if self.via.is_some() {
                    faults.push(("via", CaseError::ViaWithoutSpiffeId));
                }
                if self.tenant.is_none() {
                    faults.push(("tenant", CaseError::NoTenant));
                }
            }
            Ok(None | Some(CallerName::Spiffe(_))) => {}
        }
        if let Err(error) = self.time() {
            faults.push(("at", CaseError::Time(error)));
        }
        if let Some(table) = &self.certificate
            && let Err(error) = parse_time(&table.not_after)
        {
            faults.push(("certificate", CaseError::Time(error)));
        }
        if self.token.as_ref().is_some_and(TokenTable::contradicts_itself) {
            faults.push(("token", CaseError::ContradictoryBinding));
        }
        if self.user.as_ref().is_some_and(|user| user.id.is_empty()) {
            faults.push(("user", CaseError::NoUserId));
        }
        if self.via == Some(Via::Token) && self.token.as_ref().is_none_or(|token| token.issuer.is_none()) {
            faults.push(("via", CaseError::NoTokenIssuer));
        }
        if let Err(error) = self.access() {
            faults.push(("resource", error));
        }
        faults
    }

    /// The request, with the application's context in it. A check in a handler needs none of its own.
    pub(crate) fn http_request(&self) -> Result<Request<()>, RequestError> {
        let is_left_out = self.request.is_empty() && self.action.is_some();
        let mut request = parse_request(if is_left_out { "GET /" } else { &self.request })?;
        let add = |values: ContextValues, (name, value): (&String, &Value)| values.value(name, value.clone());
        request.extensions_mut().insert(self.context.iter().fold(ContextValues::new(), add));
        Ok(request)
    }

    /// What the handler checks, if the case is about that.
    pub(crate) fn access(&self) -> Result<Option<Access>, CaseError> {
        let (action, resource) = match (&self.action, &self.resource, &self.resource_tenant) {
            (None, None, None) => return Ok(None),
            (Some(action), Some(resource), _) => (action, resource),
            _ => return Err(CaseError::HalfACheck),
        };
        let name: EntityName = resource.parse().map_err(CaseError::Resource)?;
        let resource = self.resource_tenant.iter().fold(name.into_entity(), Entity::tenant);
        Ok(Some(Access::new(action, resource)))
    }

    /// What a provider answers. `None` means that there is no provider.
    pub fn entities(&self) -> Option<Vec<Entity>> {
        Some(self.entities.as_ref()?.iter().cloned().map(EntityTable::into_entity).collect())
    }

    pub(crate) fn context_names(&self) -> impl Iterator<Item = &String> {
        self.context.keys()
    }

    /// Whether its token is taken for a JWT-SVID only because it names no issuer.
    pub(crate) fn has_token_without_issuer(&self) -> bool {
        self.via.is_none()
            && matches!(self.caller_name(), Ok(Some(CallerName::Spiffe(_))))
            && self.token.as_ref().is_some_and(|token| token.issuer.is_none())
    }

    /// Its `name`, or else what it asks.
    pub(crate) fn title(&self) -> String {
        let asked = match (&self.action, &self.resource) {
            (Some(action), Some(resource)) => format!("{action} on {resource}"),
            _ => self.request.clone(),
        };
        self.name
            .clone()
            .unwrap_or_else(|| format!("{} {asked}", self.caller.as_deref().unwrap_or("(anonymous)")))
    }

    pub(crate) fn time(&self) -> Result<Option<SystemTime>, NotATime> {
        parse_time(&self.at)
    }

    /// Leaves in `extensions` what the authenticating layers would, had the caller proved all this.
    pub(crate) async fn authenticate(
        &self,
        trust: &Trust,
        callers: &PossibleCallers,
        extensions: &mut Extensions,
    ) -> Result<(), Rejection> {
        let mut evidence =
            Evidence { progress: Progress::AUTHENTICATED, relay: self.relay.clone(), ..Evidence::default() };
        if let Ok(Some(name)) = self.caller_name() {
            let caller = self.principal(&name, trust).await?;
            if self.token.as_ref().is_some_and(|token| token.dpop_bound) && !callers.accepts_dpop {
                return Err(
                    Reason::NoCredential.because("the token is bound by DPoP, which needs a [dpop] table")
                );
            }
            evidence.spiffe_id = caller.workload_id.as_spiffe_id().cloned();
            let by_certificate = matches!(caller.issuer, Issuer::Mtls | Issuer::RegisteredCertificate);
            evidence.certificate =
                by_certificate.then(|| Arc::new(self.certificate(evidence.spiffe_id.as_ref())));
            evidence.token = (!by_certificate || self.token.is_some()).then(|| Arc::new(self.token(&name)));
            if evidence.token.is_none() && callers.requires_token {
                evidence.set_certificate_aside(caller.workload_id);
            } else {
                extensions.insert(Principal::Workload(caller));
            }
        }
        if let Some(table) = self.user.clone() {
            let mut user = User::new(table.id);
            (user.issuer, user.groups) = (table.issuer, table.groups);
            extensions.insert(user);
        }
        extensions.insert(evidence.into_credentials());
        Ok(())
    }

    fn caller_name(&self) -> Result<Option<CallerName<'_>>, IdError> {
        let Some(text) = &self.caller else { return Ok(None) };
        if let Some(name) = text.strip_prefix("registered:") {
            return Ok(Some(CallerName::Foreign("registered:", name)));
        }
        if let Some((issuer, subject)) = text.split_once('#')
            && !issuer.starts_with("spiffe:")
        {
            return Ok(Some(CallerName::Foreign(issuer, subject)));
        }
        Ok(Some(CallerName::Spiffe(text.parse()?)))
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

    fn token(&self, name: &CallerName<'_>) -> Token {
        let table = self.token.clone().unwrap_or_default();
        let (issuer, subject) = match name {
            CallerName::Spiffe(id) => (format!("spiffe://{}", id.trust_domain()), id.to_string()),
            CallerName::Foreign(issuer, subject) => ((*issuer).into(), (*subject).into()),
        };
        let mut token = Token::default();
        (token.certificate_bound, token.dpop_bound) = (table.is_certificate_bound(), table.dpop_bound);
        token.bound = token.certificate_bound || token.dpop_bound;
        token.issuer = table.issuer.unwrap_or(issuer);
        token.subject = table.subject.unwrap_or(subject);
        token.scopes = table.scopes;
        token.client_id = table.client_id;
        token.claims = table.claims;
        token
    }
}

/// TOML has times of its own, so the quotes may be left out.
fn parse_time(value: &Option<toml::Value>) -> Result<Option<SystemTime>, NotATime> {
    match value {
        None => Ok(None),
        Some(toml::Value::String(text)) => time::parse(text).map(Some),
        Some(other) => time::parse(&other.to_string()).map(Some),
    }
}

axess_core::opaque_debug!(Case);
