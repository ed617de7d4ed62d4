//! The kinds of caller that the settings admit: what each is called, and how it proves that.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    form::{Form, FormPart, Source},
    possible::{DomainProfile, IssuerProfile, PossibleCallers, TenantRule, issuer_domain},
    tokens::{TokenKind, spiffe_root},
};
use crate::{
    principal::{AuthenticatedWorkload, Issuer},
    tenant::TemplatePart,
};

/// The workloads of one trust domain, the subjects of one issuer, or one registered name.
#[derive(Clone, Debug, PartialEq)]
pub struct CallerKind {
    /// What all of their IDs look like. No two kinds have the same form.
    pub id: Form,
    /// Whether that ID is also `context.spiffe_id`.
    pub has_spiffe_id: bool,
    /// `principal.trust_domain`.
    pub trust_domain: Source,
    /// The first that fits an ID applies to it, and an ID that none fits is refused.
    pub namings: Vec<Naming>,
    /// Each way in which such a caller can prove its ID.
    pub authentications: Vec<Authentication>,
    /// Whether a relay can speak for it.
    pub may_be_relayed: bool,
}

/// The tenant and the service of some IDs.
#[derive(Clone, Debug, PartialEq)]
pub struct Naming {
    /// The IDs that it fits.
    pub id: Form,
    /// `principal.tenant`, or `context.request.home_tenant` if the request has that.
    pub tenant: Source,
    /// `principal.service`.
    pub service: Source,
}

/// One way to prove an ID.
#[derive(Clone, Debug, PartialEq)]
pub struct Authentication {
    /// `principal.issuer`.
    pub issuer: Source,
    /// What proves it.
    pub credential: Credential,
}

/// What names a caller. Beside a certificate there may be a token of any kind that is accepted.
#[derive(Clone, Debug, PartialEq)]
pub enum Credential {
    /// An X.509-SVID.
    Svid {
        /// `context.certificate.trust_store`, where it is present.
        trust_store: Source,
        /// Whether an expired one is refused.
        checks_expiry: bool,
    },
    /// A certificate whose thumbprint is registered.
    RegisteredCertificate,
    /// A token of this kind. Policies then see no certificate.
    Token(TokenKind),
}

impl PossibleCallers {
    /// Every kind of caller that is admitted. Where [`Self::workloads`] is unknown, registered names are missing.
    pub fn kinds(&self) -> Vec<CallerKind> {
        let mut kinds: Vec<_> = self.domains().into_iter().map(|domain| self.workloads_of(domain)).collect();
        // One URL may have two tables, one with keys and one with introspection.
        let mut issuers = BTreeMap::<_, Vec<_>>::new();
        for issuer in &self.issuers {
            issuers.entry(&issuer.url).or_default().push(issuer);
        }
        kinds.extend(issuers.iter().map(|(url, tables)| subjects_of(url, tables)));
        // Two certificates may have one name.
        let mut registered = BTreeMap::<_, BTreeSet<_>>::new();
        for (name, tenant) in self.workloads.iter().flat_map(|workloads| &workloads.registered) {
            registered.entry(name).or_default().insert(tenant.clone());
        }
        kinds.extend(registered.into_iter().map(|(name, tenants)| self.registered_as(name, tenants)));
        kinds
    }

    /// The SPIFFE IDs of the trusted domains, with or without a tenant. A relay must have one of them.
    pub fn trusted_ids(&self) -> Vec<Form> {
        self.domains().into_iter().map(|domain| spiffe_root(domain).0.then(FormPart::Path)).collect()
    }

    /// The tenant and the service of the caller with this ID. `None` means that no kind has the ID.
    pub fn naming_of(&self, id: &str) -> Option<Naming> {
        self.kinds().into_iter().flat_map(|kind| kind.namings).find(|naming| naming.id.shape().contains(id))
    }

    /// `None` as the domain stands for any that code adds.
    fn workloads_of(&self, domain: Option<&DomainProfile>) -> CallerKind {
        let (root, trust_domain) = spiffe_root(domain);
        let id = root.clone().then(FormPart::Path);
        let namings = match domain.and_then(|domain| Some((domain, domain.tenants.as_ref()?))) {
            Some((domain, rules)) => rules.iter().map(|rule| naming_by(rule, domain, &root)).collect(),
            None => vec![Naming { id: id.clone(), tenant: Source::Unknown, service: Source::Unknown }],
        };
        let svid = Credential::Svid {
            trust_store: domain.map_or(Source::Unknown, |domain| Source::fixed(&domain.store_name)),
            checks_expiry: domain.is_some_and(|domain| domain.checks_expiry),
        };
        let jwt_svid = self.jwt_svid_of(domain).map(|kind| by(&Issuer::JwtSvid, Credential::Token(kind)));
        let may_speak =
            |issuer: &&IssuerProfile| domain.is_none_or(|domain| issuer.speaks_for.contains(&domain.name));
        let tokens = self.issuers.iter().filter(may_speak).map(by_token_of);
        let authentications = [by(&Issuer::Mtls, svid)].into_iter().chain(jwt_svid).chain(tokens).collect();
        CallerKind { id, has_spiffe_id: true, trust_domain, namings, authentications, may_be_relayed: true }
    }

    /// The caller `registered:<name>`.
    fn registered_as(&self, name: &str, tenants: BTreeSet<String>) -> CallerKind {
        let workload = AuthenticatedWorkload::registered(name);
        let id = Form::text(workload.id.as_str());
        let by_certificate = by(&workload.issuer, Credential::RegisteredCertificate);
        CallerKind {
            id: id.clone(),
            has_spiffe_id: false,
            trust_domain: Source::fixed(workload.trust_domain.as_str()),
            namings: vec![Naming { id, tenant: Source::OneOf(tenants), service: Source::fixed(name) }],
            authentications: Vec::from_iter(self.sees_thumbprints().then_some(by_certificate)),
            may_be_relayed: true,
        }
    }
}

/// The callers `<issuer>#<subject>`. `tables` are all the issuers that have this URL.
fn subjects_of(url: &[String], tables: &[&IssuerProfile]) -> CallerKind {
    let domain = if let [whole] = url { Form::text(issuer_domain(whole)) } else { Form::between(url) };
    let before = domain.then(FormPart::Text("#".into()));
    let id = before.clone().then(FormPart::Any);
    let tenants: Option<_> = tables.iter().map(|table| table.tenant.clone()).collect();
    let is_named_by_subject = tables.iter().all(|table| table.is_named_by_subject);
    let naming = Naming {
        id: id.clone(),
        tenant: tenants.map_or(Source::Unknown, Source::OneOf),
        service: if is_named_by_subject { Source::TokenSubject { before } } else { Source::Unknown },
    };
    CallerKind {
        id,
        has_spiffe_id: false,
        trust_domain: name_of_issuer(url),
        namings: vec![naming],
        authentications: tables.iter().copied().map(by_token_of).collect(),
        // A relay's token counts only if it names a SPIFFE ID.
        may_be_relayed: false,
    }
}

fn by(issuer: &Issuer, credential: Credential) -> Authentication {
    Authentication { issuer: Source::fixed(issuer.as_str()), credential }
}

fn by_token_of(issuer: &IssuerProfile) -> Authentication {
    let credential = Credential::Token(TokenKind::of_issuer(issuer));
    Authentication { issuer: name_of_issuer(&issuer.url), credential }
}

/// What a principal's attributes call the issuer with this URL.
fn name_of_issuer(url: &[String]) -> Source {
    if let [whole] = url {
        Source::fixed(issuer_domain(whole))
    } else {
        Source::TokenIssuer(Form::between(url))
    }
}

/// `root` is the start of each ID in the domain.
fn naming_by(rule: &TenantRule, domain: &DomainProfile, root: &Form) -> Naming {
    let up_to_last_slash = Form(vec![FormPart::Any, FormPart::Text("/".into())]);
    let last_segment = Source::InId { before: up_to_last_slash, after: Form::default() };
    let template = match rule {
        TenantRule::Fixed(ids, tenant) => {
            return Naming {
                id: Form::of_pattern(ids),
                tenant: Source::fixed(tenant),
                service: last_segment,
            };
        }
        TenantRule::Path(template) => template,
    };
    let append = |start: Form, parts: &[TemplatePart]| {
        parts.iter().fold(start, |form, part| match part {
            TemplatePart::Text(text) => form.then(FormPart::Text(text.clone())),
            TemplatePart::Any | TemplatePart::Tenant | TemplatePart::Service => form.then(FormPart::Segment),
        })
    };
    let captured = |variable| {
        let mut around = template.split(|part| *part == variable);
        let (before, after) = (around.next()?, around.next()?);
        Some(Source::InId { before: append(root.clone(), before), after: append(Form::default(), after) })
    };
    Naming {
        id: append(root.clone(), template),
        tenant: captured(TemplatePart::Tenant).unwrap_or_else(|| Source::fixed(&domain.unmapped_tenant)),
        service: captured(TemplatePart::Service).unwrap_or(last_segment),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tenant::PathTemplates;

    #[test]
    fn a_template_says_where_an_id_holds_its_tenant_and_service() {
        let domain = DomainProfile {
            name: "d".parse().unwrap(),
            store_name: "d".into(),
            checks_expiry: true,
            tenants: None,
            shares_tenants: false,
            unmapped_tenant: "default".into(),
        };
        let naming = |template| {
            naming_by(
                &TenantRule::Path(TemplatePart::of(&PathTemplates::new([template]).unwrap()).next().unwrap()),
                &domain,
                &Form::text("spiffe://d"),
            )
        };
        let is_between = |source: &Source, start, end| matches!(source, Source::InId { before, after } if before.shape().contains(start) && after.shape().contains(end));
        let Naming { id, tenant, service } = naming("/t-{tenant}/*");
        assert!(id.shape().contains("spiffe://d/t-a/web") && !id.shape().contains("spiffe://d/t-a/web/x"));
        assert!(is_between(&tenant, "spiffe://d/t-", "/web") && is_between(&service, "spiffe://d/t-a/", ""));
        let Naming { tenant, service, .. } = naming("/{service}/job");
        assert_eq!(tenant, Source::fixed("default"));
        assert!(is_between(&service, "spiffe://d/", "/job"));
    }
}
