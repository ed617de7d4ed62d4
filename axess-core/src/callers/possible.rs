//! What one stack's settings say about callers, as plain data. The rest of the description derives from it.

use super::form::Form;
use crate::{id::TrustDomain, pattern::IdPattern, relay::Relays, tenant::TemplatePart, user::UserNamespace};

/// What the settings of one stack admit.
#[derive(Clone, Debug, PartialEq)]
pub struct PossibleCallers {
    /// `None` means that they are not known, because code adds them.
    pub workloads: Option<Workloads>,
    /// What policies learn of a caller's certificate.
    pub certificates: CertificateDetail,
    /// Whether the stack has TLS or a terminator. Without them, only the application's code can bring a certificate.
    pub receives_certificates: bool,
    /// Whether it has TLS and no terminator, so that it sees each certificate whole.
    pub ends_all_tls: bool,
    /// Whether a token may be bound to a certificate that names nobody.
    pub binds_unverified: bool,
    /// `None` means that JWT-SVIDs are not accepted.
    pub jwt_svids: Option<Binding>,
    /// The issuers of other tokens.
    pub issuers: Vec<IssuerProfile>,
    /// Whether a certificate alone names nobody.
    pub requires_token: bool,
    /// Whether DPoP is accepted.
    pub accepts_dpop: bool,
    /// The gateways that may speak for a caller.
    pub relays: Relays,
    /// The workloads that a session's user puts in that user's tenant.
    pub session_cross_tenant_workloads: Vec<IdPattern>,
    /// Whether the client's address can be known. A terminator hides it, unless it is set to state it.
    pub sees_source_ip: bool,
    /// The headers that these settings read a credential from.
    pub credential_headers: Vec<String>,
}

/// The callers that a config file admits by certificate or JWT-SVID.
#[derive(Clone, Debug, PartialEq)]
pub struct Workloads {
    /// The trusted domains.
    pub domains: Vec<DomainProfile>,
    /// The name and the tenant of each registered certificate.
    pub registered: Vec<(String, String)>,
    /// The bans in the config. A proof adds those of the ban file.
    pub bans: Vec<IdPattern>,
}

/// One trusted domain.
#[derive(Clone, Debug, PartialEq)]
pub struct DomainProfile {
    /// Its name.
    pub name: TrustDomain,
    /// Its `context.certificate.trust_store`.
    pub store_name: String,
    /// Whether an expired certificate is refused.
    pub checks_expiry: bool,
    /// The first that fits an ID gives its tenant, and an ID that none fits is refused. `None` means that code maps them.
    pub tenants: Option<Vec<TenantRule>>,
    /// Whether its IDs are meant to name other domains' tenants too.
    pub shares_tenants: bool,
    /// The tenant that a path template without `{tenant}` gives.
    pub unmapped_tenant: String,
}

/// One way from a SPIFFE ID to a tenant.
#[derive(Clone, Debug, PartialEq)]
pub enum TenantRule {
    /// A template of the ID's path.
    Path(Vec<TemplatePart>),
    /// The IDs that fit the pattern have this tenant.
    Fixed(IdPattern, String),
}

/// One token issuer.
#[derive(Clone, Debug, PartialEq)]
pub struct IssuerProfile {
    /// `context.token.issuer`. With several parts, any text may stand between them, as an Entra tenant does.
    pub url: Vec<String>,
    /// The domains whose SPIFFE IDs it may assert.
    pub speaks_for: Vec<TrustDomain>,
    /// The tenant of its own subjects, if they all have one.
    pub tenant: Option<String>,
    /// Whether every caller that has one of its tokens must be in that token's tenant.
    pub compares_tenants: bool,
    /// Whether its tokens must be bound.
    pub binding: Binding,
    /// Whether a caller's service, and the end of its ID, is always the token's actor or else its subject.
    pub is_named_by_subject: bool,
    /// Whether a token of its may have an actor, which then takes the subject's place as the caller.
    pub may_be_delegated: bool,
    /// The claim that names the token's tenant.
    pub tenant_claim: Option<String>,
    /// The workloads that its tokens put in their tenant.
    pub cross_tenant_workloads: Vec<IdPattern>,
    /// Among whom its people are. `None` means that its tokens name no person.
    pub users: Option<UserNamespace>,
    /// Whether that person's ID is the token's subject.
    pub is_user_the_subject: bool,
    /// Whether that person can have groups.
    pub names_groups: bool,
}

/// Whether a kind of token must be bound to a key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Binding {
    /// A bearer token is accepted too.
    Optional,
    /// A bearer token is refused.
    Required,
}

/// How much of `context.certificate` is filled, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CertificateDetail {
    /// A terminator sends only the SPIFFE ID.
    IdOnly,
    /// A terminator sends the names, and no thumbprint of the caller's certificate.
    Names,
    /// A terminator sends the names and the thumbprint, and may leave out the certificate itself.
    NamesAndThumbprint,
    /// A terminator sends the certificate, and no trust store of ours verifies it.
    Certificate,
    /// Everything.
    VerifiedHere,
}

impl PossibleCallers {
    /// Whether any kind of token is accepted.
    pub fn accepts_tokens(&self) -> bool {
        self.jwt_svids.is_some() || !self.issuers.is_empty()
    }

    /// Whether some workload can be in another tenant than its own.
    pub fn has_cross_tenant_workloads(&self) -> bool {
        !self.session_cross_tenant_workloads.is_empty()
            || self.issuers.iter().any(|issuer| !issuer.cross_tenant_workloads.is_empty())
    }

    /// The issuer whose tokens have this `iss`. An exact URL goes before Entra's template for every tenant.
    pub fn issuer(&self, iss: &str) -> Option<&IssuerProfile> {
        let fitting = self.issuers.iter().filter(|issuer| Form::between(&issuer.url).shape().contains(iss));
        fitting.min_by_key(|issuer| issuer.url.len())
    }

    /// Whether the stack can learn a certificate's thumbprint. A binding and a registration both need it.
    pub(super) fn sees_thumbprints(&self) -> bool {
        self.certificates >= CertificateDetail::NamesAndThumbprint
    }

    /// The trusted domains. Where code adds them, one `None` stands for them all.
    pub(super) fn domains(&self) -> Vec<Option<&DomainProfile>> {
        self.workloads.as_ref().map_or(vec![None], |workloads| workloads.domains.iter().map(Some).collect())
    }
}

impl Binding {
    /// From a setting `require_binding`.
    pub fn required_if(is_required: bool) -> Self {
        if is_required { Self::Required } else { Self::Optional }
    }
}

/// The trust domain of an issuer's subjects. With a colon in it, it can equal no SPIFFE trust domain and no other kind of issuer.
pub fn issuer_domain(iss: &str) -> String {
    if iss.contains(':') { iss.to_owned() } else { format!("issuer:{iss}") }
}
