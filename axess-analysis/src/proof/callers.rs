//! What holds of every caller that a config admits, in Cedar.
//!
//! Cedar cannot read an entity's ID, so a ghost member holds the caller's. How that ID holds the tenant and the
//! service is for `grammar` to say.

use std::time::SystemTime;

use axess::workload::IdPattern;
use axess_core::{
    callers::{
        Binding, CertificateDetail, DomainProfile, IssuerProfile, PossibleCallers, TenantRule, Workloads,
    },
    relay::Relays,
    tenant::TemplatePart,
    time::rfc3339,
    token::TokenDemand,
};

use super::{
    formula::{CALLER_ID, Pattern, all, any, choose, equals, ghost, implies, not, quoted, same},
    mentions::Mentions,
};

const HAS_ID: &str = "context has spiffe_id";
const HAS_CERTIFICATE: &str = "context has certificate";
const HAS_TOKEN: &str = "context has token";
const HAS_RELAY: &str = "context has relay";
const HAS_BOUND_TOKEN: &str = "(context has token && context.token.bound)";

/// The callers of one config.
#[derive(Clone, Copy)]
pub(super) struct Callers<'a> {
    pub(super) deployment: &'a PossibleCallers,
    pub(super) workloads: &'a Workloads,
}

/// What holds in any deployment, from `now` on.
pub(super) fn always(mentions: &Mentions, now: SystemTime) -> String {
    let id = ghost(CALLER_ID);
    let mut facts = vec![
        implies(HAS_ID, same("context.spiffe_id", &id)),
        all([&id, "principal.service"].map(|text| not(equals(text, "")))),
        implies(
            HAS_TOKEN,
            same("context.token.bound", "(context.token.certificate_bound || context.token.dpop_bound)"),
        ),
        implies(HAS_TOKEN, not(equals("context.token.subject", ""))),
    ];
    facts.extend(
        mentions.reads("user").then(|| implies("context has user", not(equals("context.user.id", "")))),
    );
    if mentions.reads("time") {
        let last = r#"datetime("9999-01-01")"#;
        facts.push(format!(
            r#"context.request.time >= datetime("{}") && context.request.time < {last}"#,
            rfc3339(now)
        ));
        let not_after = format!(
            r#"context.certificate.not_after >= datetime("1970-01-01") && context.certificate.not_after < {last}"#
        );
        facts.push(implies("context has certificate.not_after", not_after));
    }
    for (entity_type, test, text) in [
        ("Workload", "==", &*id),
        ("Tenant", "in", "principal.tenant"),
        ("TrustDomain", "in", "principal.trust_domain"),
    ] {
        let tie = |own: &String| {
            same(format!("(principal {test} {entity_type}::{})", quoted(own)), equals(text, own))
        };
        facts.extend(mentions.ids_of(entity_type).map(tie));
    }
    all(facts)
}

/// [`Relays::may_speak_for`], of the request's relay and caller.
fn relay_may_speak(relays: &Relays) -> String {
    let is_relay = |pattern| pattern_of(pattern).test("context.relay");
    let is_caller = |pattern| pattern_of(pattern).test(&ghost(CALLER_ID));
    let is_limited = any(relays.limited.iter().map(|limit| is_relay(&limit.id)));
    let unlimited = all([any(relays.unlimited.iter().map(is_relay)), not(is_limited)]);
    let limits = relays
        .limited
        .iter()
        .map(|limit| all([is_relay(&limit.id), HAS_ID.into(), any(limit.speaks_for.iter().map(is_caller))]));
    any(limits.chain([unlimited]))
}

/// Whether the caller's token meets a route's demand. `None` means that every caller does.
pub(super) fn meets(demand: TokenDemand) -> Option<String> {
    match demand {
        TokenDemand::Nothing => None,
        TokenDemand::AnyToken => Some(HAS_TOKEN.into()),
        TokenDemand::BoundToken => Some(HAS_BOUND_TOKEN.into()),
    }
}

impl Callers<'_> {
    /// Whether the config admits the caller and its credentials.
    pub(super) fn admits(self) -> String {
        let Self { deployment, workloads } = self;
        let (id, no_certificate) = (ghost(CALLER_ID), not(HAS_CERTIFICATE));
        let proved_by = |issuer: &str| equals("principal.issuer", issuer);
        let mut kinds = Vec::new();
        for domain in &workloads.domains {
            let mut ways = vec![all([proved_by("mtls"), HAS_CERTIFICATE.into()])];
            if deployment.jwt_svids.is_some() {
                ways.push(all([
                    proved_by("jwt_svid"),
                    no_certificate.clone(),
                    HAS_TOKEN.into(),
                    is_own_svid(domain),
                ]));
            }
            let speakers =
                deployment.issuers.iter().filter(|issuer| issuer.speaks_for.contains(&domain.name));
            ways.extend(speakers.map(is_proved_by));
            let is_mapped = any(domain.tenants.iter().flatten().map(|rule| fits(domain, rule)));
            kinds.push(all([is_in(domain), is_mapped, any(ways)]));
        }
        kinds.extend(deployment.issuers.iter().map(|issuer| all([is_subject_of(issuer), not(HAS_RELAY)])));
        kinds.extend(workloads.registered.iter().map(|(name, _)| is_registered(name)));
        let is_banned = |subject: &str| any(workloads.bans.iter().map(|ban| pattern_of(ban).test(subject)));
        all([
            any(kinds),
            implies(HAS_ID, not(is_banned(&id))),
            implies(HAS_RELAY, all([relay_may_speak(&deployment.relays), not(is_banned("context.relay"))])),
            if deployment.requires_token { HAS_TOKEN.into() } else { "true".into() },
            // A stack with no token stage leaves the header alone.
            if deployment.accepts_tokens() {
                implies(HAS_TOKEN, self.accepts_token())
            } else {
                "true".into()
            },
        ])
    }

    /// What policies see of a caller that the config admits: its tenant and service, and whether it can have a token.
    pub(super) fn naming(self) -> String {
        let mut facts = vec![implies(HAS_TOKEN, self.deployment.accepts_tokens().to_string())];
        for domain in &self.workloads.domains {
            let rules = domain.tenants.iter().flatten().rev();
            let first_fit = rules.fold("true".to_owned(), |later, rule| {
                choose(fits(domain, rule), has_tenant(rule.fixed_tenant(domain)), later)
            });
            facts.push(implies(is_in(domain), first_fit));
        }
        for issuer in &self.deployment.issuers {
            // One URL may have two tables, one with keys and one with introspection.
            let tables = self.deployment.issuers.iter().filter(|other| other.url == issuer.url);
            let naming = |table: &IssuerProfile| {
                let service =
                    table.is_named_by_subject.then(|| same("principal.service", "context.token.subject"));
                all([has_tenant(table.tenant.clone())].into_iter().chain(service))
            };
            facts.push(implies(is_subject_of(issuer), any(tables.map(naming))));
        }
        for (name, _) in &self.workloads.registered {
            // Two certificates may have one name.
            let tenants = self.workloads.registered.iter().filter(|(other, _)| other == name);
            facts.push(implies(
                is_registered(name),
                any(tenants.map(|(_, tenant)| equals("principal.tenant", tenant))),
            ));
        }
        all(facts)
    }

    /// Whether the two configs may give the caller another tenant or service. `None` means that they never do.
    pub(super) fn may_rename(self, other: Self) -> Option<String> {
        let mut renamed = Vec::new();
        for ours in &self.workloads.domains {
            let theirs = other.workloads.domains.iter().find(|theirs| theirs.name == ours.name);
            let differs = |theirs: &&DomainProfile| {
                (&theirs.tenants, &theirs.unmapped_tenant) != (&ours.tenants, &ours.unmapped_tenant)
            };
            let Some(theirs) = theirs.filter(differs) else { continue };
            let agrees_with = |rule: &TenantRule| {
                let is_alike = |other: &TenantRule| match (rule, other) {
                    (TenantRule::Fixed(_, a), TenantRule::Fixed(_, b)) => a == b,
                    _ => rule == other && rule.fixed_tenant(ours) == other.fixed_tenant(theirs),
                };
                let rules = theirs.tenants.iter().flatten().rev();
                rules.fold("true".to_owned(), |later, other| {
                    choose(fits(theirs, other), is_alike(other).to_string(), later)
                })
            };
            let rules = ours.tenants.iter().flatten().rev();
            let agree = rules
                .fold("true".to_owned(), |later, rule| choose(fits(ours, rule), agrees_with(rule), later));
            renamed.push(all([is_in(ours), not(agree)]));
        }
        for ours in &self.deployment.issuers {
            let tenants = |side: &PossibleCallers| {
                Vec::from_iter(
                    side.issuers
                        .iter()
                        .filter(|table| table.url == ours.url)
                        .map(|table| table.tenant.clone()),
                )
            };
            let theirs = tenants(other.deployment);
            renamed.extend(
                (!theirs.is_empty() && theirs != tenants(self.deployment)).then(|| is_subject_of(ours)),
            );
        }
        let moved =
            self.workloads.registered.iter().filter(|ours| !other.workloads.registered.contains(ours));
        renamed.extend(moved.map(|(name, _)| is_registered(name)));
        (!renamed.is_empty()).then(|| any(renamed))
    }

    /// What holds of the fields of a caller's certificate that some rule reads.
    pub(super) fn certificate(self, mentions: &Mentions) -> String {
        let (mut of_svid, mut of_registered) = (Vec::new(), Vec::new());
        let detail = self.deployment.certificates;
        for name in ["subject", "thumbprint", "issuer", "serial", "not_after", "trust_store"]
            .into_iter()
            .filter(|name| mentions.reads(name))
        {
            let has_it = format!("context.certificate has {name}");
            let is_never_sent = detail == CertificateDetail::IdOnly
                || (detail == CertificateDetail::Names && name == "thumbprint");
            of_svid.extend(
                self.deployment.ends_all_tls.then(|| has_it.clone()).or(is_never_sent.then(|| not(&has_it))),
            );
            // Nobody has vouched for a registered certificate's names.
            of_registered.push(if ["thumbprint", "serial", "not_after"].contains(&name) {
                has_it
            } else {
                not(has_it)
            });
        }
        for domain in &self.workloads.domains {
            let store = equals("context.certificate.trust_store", &domain.store_name);
            let is_current = "context.certificate.not_after >= context.request.time".to_owned();
            let facts = [("trust_store", store, true), ("not_after", is_current, domain.checks_expiry)];
            for (name, fact, _) in facts.into_iter().filter(|(name, _, holds)| *holds && mentions.reads(name))
            {
                of_svid.push(implies(all([is_in(domain), format!("context.certificate has {name}")]), fact));
            }
        }
        if mentions.reads("san_uris") {
            of_svid.push(format!("context.certificate.san_uris == [{}]", ghost(CALLER_ID)));
            of_registered.push("context.certificate.san_uris.isEmpty()".into());
        }
        if mentions.reads("san_dns") {
            of_svid.extend(
                (detail == CertificateDetail::IdOnly).then(|| "context.certificate.san_dns.isEmpty()".into()),
            );
            of_registered.push("context.certificate.san_dns.isEmpty()".into());
        }
        implies(HAS_CERTIFICATE, choose(HAS_ID, all(of_svid), all(of_registered)))
    }

    fn accepts_token(self) -> String {
        let Self { deployment, workloads } = self;
        let is_bound_as =
            |binding| if binding == Binding::Required { "context.token.bound" } else { "true" }.to_owned();
        let mut kinds: Vec<_> = deployment
            .issuers
            .iter()
            .map(|issuer| all([is_issued_by(issuer), is_bound_as(issuer.binding), is_in_tenant_of(issuer)]))
            .collect();
        if let Some(binding) = deployment.jwt_svids {
            kinds.extend(
                workloads
                    .domains
                    .iter()
                    .map(|domain| all([is_in(domain), is_own_svid(domain), is_bound_as(binding)])),
            );
        }
        let can_prove_certificate =
            any([HAS_CERTIFICATE.into(), HAS_RELAY.into(), deployment.binds_unverified.to_string()]);
        all([
            any(kinds),
            implies("context.token.dpop_bound", deployment.accepts_dpop.to_string()),
            implies("context.token.certificate_bound", can_prove_certificate),
        ])
    }
}

pub(super) fn is_in(domain: &DomainProfile) -> String {
    all([HAS_ID.into(), equals("principal.trust_domain", domain.name.as_str())])
}

/// It reads the token, so a test for one must come before it.
fn is_own_svid(domain: &DomainProfile) -> String {
    all([
        equals("context.token.issuer", &format!("spiffe://{}", domain.name)),
        same("context.token.subject", ghost(CALLER_ID)),
    ])
}

fn is_issued_by(issuer: &IssuerProfile) -> String {
    Pattern::between(&issuer.url).test("context.token.issuer")
}

/// Whether a caller that has a name of its own may use a token of this issuer, as far as its tenant goes.
fn is_in_tenant_of(issuer: &IssuerProfile) -> String {
    match issuer.tenant.as_ref().filter(|_| issuer.compares_tenants) {
        Some(tenant) => {
            implies(any([HAS_CERTIFICATE.into(), HAS_ID.into()]), equals("principal.tenant", tenant))
        }
        None => "true".into(),
    }
}

/// Whether the principal comes from a token of this issuer.
fn is_proved_by(issuer: &IssuerProfile) -> String {
    let names_issuer = match issuer.domain().as_slice() {
        [domain] => equals("principal.issuer", domain),
        _ => same("principal.issuer", "context.token.issuer"),
    };
    all([HAS_TOKEN.into(), not(HAS_CERTIFICATE), is_issued_by(issuer), names_issuer])
}

/// Whether the principal is one of the issuer's own subjects, and has no SPIFFE ID.
pub(super) fn is_subject_of(issuer: &IssuerProfile) -> String {
    let id = Pattern::from_iter([Pattern::between(&issuer.domain()), Pattern::between(&["#", ""])]);
    all([
        is_proved_by(issuer),
        not(HAS_ID),
        same("principal.trust_domain", "principal.issuer"),
        id.test(&ghost(CALLER_ID)),
    ])
}

fn is_registered(name: &str) -> String {
    let texts = [
        (&*ghost(CALLER_ID), &*format!("registered:{name}")),
        ("principal.service", name),
        ("principal.trust_domain", "registered:"),
        ("principal.issuer", "registered_certificate"),
    ]
    .map(|(subject, text)| equals(subject, text));
    all(texts.into_iter().chain([not(HAS_ID), HAS_CERTIFICATE.into()]))
}

fn pattern_of(ids: &IdPattern) -> Pattern {
    match ids.as_str().strip_suffix('*') {
        Some(prefix) => Pattern::between(&[prefix, ""]),
        None => Pattern::text(ids.as_str()),
    }
}

/// The IDs that a path template gives, with nothing for the variable at the position `empty`.
fn ids_of(domain: &DomainProfile, parts: &[TemplatePart], empty: Option<usize>) -> Pattern {
    let filled = parts.iter().enumerate().map(|(position, part)| match part {
        TemplatePart::Text(text) => Pattern::text(text),
        _ if Some(position) == empty => Pattern::default(),
        _ => Pattern::wildcard(),
    });
    [Pattern::text(&format!("spiffe://{}", domain.name))].into_iter().chain(filled).collect()
}

pub(super) fn fits(domain: &DomainProfile, rule: &TenantRule) -> String {
    let id = ghost(CALLER_ID);
    let parts = match rule {
        TenantRule::Fixed(ids, _) => return pattern_of(ids).test(&id),
        TenantRule::Path(parts) => parts,
    };
    let variables = parts.iter().enumerate().filter(|(_, part)| !matches!(part, TemplatePart::Text(_)));
    let is_not_empty = |(position, _)| not(ids_of(domain, parts, Some(position)).test(&id));
    all([ids_of(domain, parts, None).test_by_segment(&id)].into_iter().chain(variables.map(is_not_empty)))
}

/// `None` stands for a tenant that the ID or a claim gives.
fn has_tenant(fixed: Option<String>) -> String {
    match fixed {
        Some(tenant) => equals("principal.tenant", &tenant),
        None => not(equals("principal.tenant", "")),
    }
}
