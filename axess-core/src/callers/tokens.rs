//! The kinds of token that the settings accept, whether one names the caller or comes beside a certificate.

use super::{
    form::{Form, FormPart, Source},
    possible::{Binding, DomainProfile, IssuerProfile, PossibleCallers},
};
use crate::pattern::IdPattern;

/// The JWT-SVIDs of one trust domain, or the tokens of one issuer.
#[derive(Clone, Debug, PartialEq)]
pub struct TokenKind {
    /// `context.token.issuer`.
    pub issuer: Form,
    /// What `context.token.subject` has to do with the caller.
    pub subject: TokenSubject,
    /// The SPIFFE IDs that its signer may assert.
    pub speaks_for: Vec<Form>,
    /// Whether it may have an actor. All that is said of the subject then holds of the actor, whatever claim names a
    /// workload. A subject that is a SPIFFE ID must then be among `speaks_for`, and not be banned.
    pub may_be_delegated: bool,
    /// Whether it says which tenant the request is in.
    pub states_tenant: bool,
    /// The claim in which it does so. It may be empty or absent if the token's subject is a SPIFFE ID.
    pub tenant_claim: Option<String>,
    /// The workloads of other tenants that it puts in its own.
    pub cross_tenant_workloads: Vec<IdPattern>,
    /// Whether it must be bound.
    pub binding: Binding,
    /// The tenant that a caller with a certificate or a SPIFFE ID must be in, to use such a token.
    pub callers_tenant: Option<String>,
}

/// How a token's subject is tied to the caller.
#[derive(Clone, Debug, PartialEq)]
pub enum TokenSubject {
    /// It is the caller's SPIFFE ID, in this trust domain.
    Caller(Source),
    /// It names a workload. If it is one of the [trusted IDs](PossibleCallers::trusted_ids), it is the caller's.
    /// Only a registered certificate may come with another's, if that is neither banned nor in `speaks_for`.
    Workload,
    /// Another claim may name the workload, so nothing is known of it.
    Unknown,
}

/// Whose certificate a token may be bound to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CertificateHolder {
    /// The caller's, which is `context.certificate`.
    Caller,
    /// That of the relay which has passed the token on.
    Relay,
    /// Anybody's. Policies see nothing of such a certificate.
    Unverified,
}

impl PossibleCallers {
    /// Every kind of token that is accepted.
    pub fn token_kinds(&self) -> Vec<TokenKind> {
        let svids = self.domains().into_iter().filter_map(|domain| self.jwt_svid_of(domain));
        self.issuers.iter().map(TokenKind::of_issuer).chain(svids).collect()
    }

    /// Whose certificates can satisfy a token's `cnf`.
    pub fn certificate_holders(&self) -> Vec<CertificateHolder> {
        if !self.sees_thumbprints() {
            return Vec::new();
        }
        let unverified = self.binds_unverified.then_some(CertificateHolder::Unverified);
        [CertificateHolder::Caller, CertificateHolder::Relay].into_iter().chain(unverified).collect()
    }

    /// `None` as the domain stands for any that code adds.
    pub(super) fn jwt_svid_of(&self, domain: Option<&DomainProfile>) -> Option<TokenKind> {
        let (issuer, name) = spiffe_root(domain);
        Some(TokenKind {
            speaks_for: vec![issuer.clone().then(FormPart::Path)],
            may_be_delegated: true,
            states_tenant: false,
            tenant_claim: None,
            cross_tenant_workloads: Vec::new(),
            issuer,
            subject: TokenSubject::Caller(name),
            binding: self.jwt_svids?,
            callers_tenant: None,
        })
    }
}

impl TokenKind {
    pub(super) fn of_issuer(issuer: &IssuerProfile) -> Self {
        let ids_in = |domain| Form::text(format!("spiffe://{domain}")).then(FormPart::Path);

        Self {
            issuer: Form::between(&issuer.url),
            subject: if issuer.is_named_by_subject { TokenSubject::Workload } else { TokenSubject::Unknown },
            speaks_for: issuer.speaks_for.iter().map(ids_in).collect(),
            may_be_delegated: issuer.may_be_delegated,
            states_tenant: issuer.compares_tenants,
            tenant_claim: issuer.tenant_claim.clone(),
            cross_tenant_workloads: issuer.cross_tenant_workloads.clone(),
            binding: issuer.binding,
            callers_tenant: issuer.tenant.clone().filter(|_| issuer.compares_tenants),
        }
    }
}

/// The SPIFFE ID of a trust domain itself, and its name. `None` stands for any domain that code adds.
pub(super) fn spiffe_root(domain: Option<&DomainProfile>) -> (Form, Source) {
    match domain {
        Some(domain) => {
            (Form::text(format!("spiffe://{}", domain.name)), Source::fixed(domain.name.as_str()))
        }
        None => (Form::text("spiffe://").then(FormPart::Any), Source::Unknown),
    }
}
