//! What each field can hold under one stack's settings, and which parts of the context those never fill.

use axess_core::{
    IdPattern,
    callers::{CertificateDetail, DomainProfile, PossibleCallers, TenantRule, Workloads},
    shape::{Class, Shape},
    tenant::TemplatePart,
};

use super::{form::Field, value_set::Values};
use crate::route::{Part, RouteSummary};

/// The values of a field about the caller, and where they come from. `None` means that the settings do not narrow it.
pub(super) fn of_caller(field: Field, deployment: &PossibleCallers) -> Option<(Values, &'static str)> {
    let issuers = &deployment.issuers;
    let issuer_domains = || issuers.iter().map(|issuer| joined(&issuer.domain())).collect::<Values>();
    let workloads = deployment.workloads.as_ref();
    Some(match field {
        Field::SpiffeId => (spiffe_ids(workloads?), "no trusted domain gives such an ID a tenant"),
        Field::WorkloadId => {
            let subjects = issuers.iter().map(|issuer| {
                Values::of_shape(parts_shape(&issuer.domain()).text("#").any_number(Class::Any))
            });
            let registered = workloads?.registered.iter().map(|(name, _)| format!("registered:{name}"));
            let clients = Values::of_shape(Shape::new().text("client:").any_number(Class::Any));
            (
                spiffe_ids(workloads?).or(subjects.collect()).or(Values::of_list(registered)).or(clients),
                "no trusted domain gives such an ID a tenant, and no issuer or registered certificate has it",
            )
        }
        Field::TrustDomain => {
            let names = Values::of_list(workloads?.domains.iter().map(|domain| domain.name.as_str()));
            (
                names.or(issuer_domains()).or(Values::of_list(["registered:", "client:"])),
                "it is no trusted domain or issuer",
            )
        }
        Field::Tenant => {
            (tenants(deployment)?, "no domain, issuer or registered certificate gives that tenant")
        }
        Field::Service if issuers.is_empty() => {
            let known =
                workloads.filter(|known| known.domains.iter().all(|domain| domain.tenants.is_some()))?;
            let registered = Values::of_list(known.registered.iter().map(|(name, _)| name));
            (
                registered.or(Values::of_shape(Shape::new().one_or_more(Class::ID_SEGMENT))),
                "it is one segment of a SPIFFE ID",
            )
        }
        Field::PrincipalIssuer => {
            let kinds = ["mtls", "registered_certificate", "client_secret"].into_iter();
            let kinds = Values::of_list(kinds.chain(deployment.jwt_svids.map(|_| "jwt_svid")));
            (kinds.or(issuer_domains()), "no such issuer or kind of credential is accepted")
        }
        Field::TokenIssuer if deployment.accepts_tokens() => {
            let svids = match (deployment.jwt_svids, workloads) {
                (None, _) => Values::default(),
                (Some(_), None) => Values::of_shape(Shape::new().text("spiffe://").any_number(Class::Any)),
                (Some(_), Some(known)) => {
                    Values::of_list(known.domains.iter().map(|domain| format!("spiffe://{}", domain.name)))
                }
            };
            (
                svids.or(issuers.iter().map(|issuer| joined(&issuer.url)).collect()),
                "no such issuer is accepted",
            )
        }
        Field::Relay if !deployment.relays.is_empty() => {
            (deployment.relays.patterns().map(ids_matching).collect(), "it is none of the `relays`")
        }
        Field::TrustStore => (
            Values::of_list(workloads?.domains.iter().map(|domain| &domain.store_name)),
            "no trust store has that name",
        ),
        _ => return None,
    })
}

/// The values of a field about the request, if every request comes by one of `routes`.
pub(super) fn of_request(field: Field, routes: &[RouteSummary]) -> Option<(Values, &'static str)> {
    // What policies see as a gRPC method's route depends on how tonic is mounted.
    let routes =
        routes.iter().map(|route| Some(route).filter(|route| !route.is_grpc || field == Field::Path));
    let routes: Vec<_> = routes.collect::<Option<_>>()?;
    Some(match field {
        Field::Route => {
            (Values::of_list(routes.iter().map(|route| &route.pattern)), "no route has that pattern")
        }
        Field::Path => {
            let not_slash = Class::Except('/');
            (routes.iter().map(|route| filled(&route.path, not_slash)).collect(), "no route has such a path")
        }
        Field::Method => {
            let methods = routes.iter().map(|route| route.method.as_ref().map(|method| method.as_str()));
            (Values::of_list(methods.collect::<Option<Vec<_>>>()?), "no route has that method")
        }
        _ => return None,
    })
}

/// What a template gives when each parameter is of this class.
pub(super) fn filled(template: &[Part], parameter: Class) -> Values {
    Values::of_shape(template.iter().fold(Shape::new(), |shape, part| match part {
        Part::Text(text) => shape.text(text),
        Part::Parameter(_) => shape.any_number(parameter),
        Part::Wildcard(_) => shape.any_number(Class::Any),
    }))
}

/// If the settings never fill the part of the context at the start of `path`: how many names lead to it, and why.
pub(super) fn never_filled(path: &[&str], deployment: &PossibleCallers) -> Option<(usize, &'static str)> {
    let PossibleCallers { issuers, certificates, .. } = deployment;
    let sends_less_than = |needed| *certificates < needed;
    Some(match path {
        ["token", ..] if !deployment.accepts_tokens() => {
            (1, "no token is accepted; add an [[issuer]] or [jwt_svid]")
        }
        ["token", "dpop_bound"] if !deployment.accepts_dpop => (2, "DPoP is not accepted; add [dpop]"),
        ["token", "certificate_bound"] if sends_less_than(CertificateDetail::NamesAndThumbprint) => {
            (2, "this terminator sends no thumbprint; bind tokens by [dpop]")
        }
        ["token", "bound"]
            if sends_less_than(CertificateDetail::NamesAndThumbprint) && !deployment.accepts_dpop =>
        {
            (2, "this terminator sends no thumbprint; add [dpop]")
        }
        ["user", ..] if !issuers.iter().any(|issuer| issuer.names_users) => {
            (1, "no issuer names a person; set `user_claim` on one")
        }
        ["user", "groups"] if !issuers.iter().any(|issuer| issuer.names_groups) => {
            (2, "no issuer names a person's groups; set `groups_claim` on one")
        }
        ["relay"] if deployment.relays.is_empty() => (1, "no relay is configured; set `relays`"),
        ["certificate", ..] if !deployment.receives_certificates && deployment.accepts_tokens() => {
            (1, "only tokens are accepted; add [tls] or a [terminator]")
        }
        ["certificate", member] if *member != "san_uris" && sends_less_than(CertificateDetail::Names) => {
            (2, "this terminator sends only the SPIFFE ID; test `context.spiffe_id`")
        }
        ["certificate", "thumbprint"] if sends_less_than(CertificateDetail::NamesAndThumbprint) => {
            (2, "this terminator sends no thumbprint; test `context.spiffe_id`")
        }
        ["certificate", "issuer" | "serial" | "not_after"]
            if sends_less_than(CertificateDetail::Certificate) =>
        {
            (2, "this terminator need not send the certificate; have it do so, and set `reverify`")
        }
        ["certificate", "trust_store"] if sends_less_than(CertificateDetail::VerifiedHere) => (
            2,
            "the terminator verifies the chain, and no trust store need do so; give each domain a bundle, and set `reverify`",
        ),
        _ => return None,
    })
}

fn spiffe_ids(workloads: &Workloads) -> Values {
    workloads.domains.iter().map(ids_in).collect()
}

fn ids_in(domain: &DomainProfile) -> Values {
    let start = || Shape::new().text("spiffe://").text(domain.name.as_str());
    let Some(rules) = &domain.tenants else { return Values::of_shape(start().id_path()) };
    let ids = rules.iter().map(|rule| match rule {
        TenantRule::Fixed(pattern, _) => ids_matching(pattern),
        TenantRule::Path(parts) => Values::of_shape(parts.iter().fold(start(), |shape, part| match part {
            TemplatePart::Text(text) => shape.text(text),
            TemplatePart::Any | TemplatePart::Tenant | TemplatePart::Service => {
                shape.one_or_more(Class::ID_SEGMENT)
            }
        })),
    });
    ids.collect()
}

fn ids_matching(pattern: &IdPattern) -> Values {
    match pattern.as_str().strip_suffix("/*") {
        Some(prefix) => Values::of_shape(Shape::new().text(prefix).id_path()),
        None => Values::of_list([pattern.as_str()]),
    }
}

/// `None` means that code or a claim may give any tenant.
fn tenants(deployment: &PossibleCallers) -> Option<Values> {
    let workloads = deployment.workloads.as_ref()?;
    let mut values = Values::of_list(workloads.registered.iter().map(|(_, tenant)| tenant));
    for issuer in &deployment.issuers {
        values.listed.insert(issuer.tenant.clone()?);
    }
    for domain in &workloads.domains {
        for rule in domain.tenants.as_ref()? {
            match rule.fixed_tenant(domain) {
                Some(tenant) => values.listed.extend([tenant]),
                None => values.shapes.push(Shape::new().one_or_more(Class::ID_SEGMENT)),
            }
        }
    }
    Some(values)
}

/// These parts, with any text between them.
fn joined(parts: &[String]) -> Values {
    match parts {
        [only] => Values::of_list([only]),
        _ => Values::of_shape(parts_shape(parts)),
    }
}

fn parts_shape(parts: &[String]) -> Shape {
    let start = Shape::new().text(parts.first().map_or("", String::as_str));
    parts.iter().skip(1).fold(start, |shape, part| shape.one_or_more(Class::Any).text(part))
}
