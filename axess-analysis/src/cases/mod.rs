//! A policy author's cases, as they are written.

mod caller;

use std::{collections::BTreeMap, net::IpAddr, time::SystemTime};

use axess::{
    Reason,
    cedar::{Access, ContextValues, Entity},
    workload::{Attributes, IdError, SpiffeId},
};
use axum::{
    extract::Request,
    http::{HeaderName, HeaderValue},
};
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::{
    case_entities::{EntityName, EntityTable, NotAnEntity},
    request::{RequestError, describe_request, parse_request, set_message},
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
    source_ip: Option<IpAddr>,
    host: Option<String>,
    headers: BTreeMap<String, Value>,
    /// The body of a request to an MCP route.
    message: Option<Map<String, Value>>,
    /// The same as text, which can also be malformed.
    #[serde(skip)]
    message_text: Option<String>,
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
    actor: Option<String>,
    tenant: Option<String>,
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
    tenant: Option<String>,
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
    #[error("with `actor` it needs a `subject` or a `user`, whom the caller acts for")]
    ActorWithoutSubject,
    #[error("{0:?} must be a header's name, with one line of text, a number or a boolean as its value")]
    Header(String),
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

    /// The case with this body, if there is one.
    pub fn with_message_text(self, text: Option<String>) -> Result<Self, &'static str> {
        if text.is_some() && self.message.is_some() {
            return Err("the message is given twice");
        }
        Ok(Self { message_text: text, ..self })
    }

    /// Each fault, under its key.
    pub(crate) fn faults(&self) -> Vec<(&'static str, CaseError)> {
        let mut faults = Vec::new();
        match self.http_request() {
            Err(CaseError::Header(name)) if name == "host" && self.host.is_some() => {
                faults.push(("host", CaseError::Header(name)))
            }
            Err(error @ CaseError::Header(_)) => faults.push(("headers", error)),
            Err(error) => faults.push(("request", error)),
            Ok(_) => {}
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
        if self.user.is_none()
            && self.token.as_ref().is_some_and(|token| token.actor.is_some() && token.subject.is_none())
        {
            faults.push(("token", CaseError::ActorWithoutSubject));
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
    pub(crate) fn http_request(&self) -> Result<Request<()>, CaseError> {
        let is_left_out = self.request.is_empty() && self.action.is_some();
        let mut request =
            parse_request(if is_left_out { "GET /" } else { &self.request }).map_err(CaseError::Request)?;
        let host = self.host.as_deref().map(Value::from);
        let headers = self.headers.iter().map(|(name, value)| (name.as_str(), value));
        for (name, value) in headers.chain(host.iter().map(|host| ("host", host))) {
            let (name, value) = header(name, value).ok_or_else(|| CaseError::Header(name.to_owned()))?;
            request.headers_mut().append(name, value);
        }
        let message = self.message.clone().map(|message| Value::Object(message).to_string());
        set_message(&mut request, message.or_else(|| self.message_text.clone()));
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
            _ => describe_request(&self.request, self.message.as_ref()),
        };
        self.name
            .clone()
            .unwrap_or_else(|| format!("{} {asked}", self.caller.as_deref().unwrap_or("(anonymous)")))
    }

    pub(crate) fn time(&self) -> Result<Option<SystemTime>, NotATime> {
        parse_time(&self.at)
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
}

/// The ID that policies see of the `caller` that a person has written.
pub(crate) fn canonical_caller(caller: &str) -> Result<String, CaseError> {
    let case = Case { caller: Some(caller.trim().to_owned()), ..Case::default() };
    Ok(match case.caller_name().map_err(CaseError::MalformedCaller)? {
        Some(CallerName::Spiffe(id)) => id.to_string(),
        Some(CallerName::Foreign(..)) | None => caller.trim().to_owned(),
    })
}

fn header(name: &str, value: &Value) -> Option<(HeaderName, HeaderValue)> {
    let text = match value {
        Value::String(text) => text.clone(),
        Value::Number(_) | Value::Bool(_) => value.to_string(),
        Value::Null | Value::Array(_) | Value::Object(_) => return None,
    };
    Some((name.parse().ok()?, text.try_into().ok()?))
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
