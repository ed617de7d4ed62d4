//! The kinds of token that the settings accept, whether one names the caller or comes beside a certificate.

use super::{
    form::{Form, FormPart, Source},
    possible::{Binding, DomainProfile, IssuerProfile, PossibleCallers},
};

/// The JWT-SVIDs of one trust domain, or the tokens of one issuer.
#[derive(Clone, Debug, PartialEq)]
pub struct TokenKind {
    /// `context.token.issuer`.
    pub issuer: Form,
    /// For a JWT-SVID, the trust domain of the caller, whose ID is the token's subject.
    pub svid_domain: Option<Source>,
    /// Whether it must be bound.
    pub binding: Binding,
    /// The tenant that a caller with a certificate or a SPIFFE ID must be in, to use such a token.
    pub callers_tenant: Option<String>,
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
        Some(TokenKind { issuer, svid_domain: Some(name), binding: self.jwt_svids?, callers_tenant: None })
    }
}

impl TokenKind {
    pub(super) fn of_issuer(issuer: &IssuerProfile) -> Self {
        Self {
            issuer: Form::between(&issuer.url),
            svid_domain: None,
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
