//! The service that is measured. It uses only the first release's API, so that it builds against any revision.

use axess::{
    Axess, AxessBuilder, BoxError, async_trait,
    cedar::{Cedar, Entity, EntityProvider, Requirement},
    terminator::{HeaderFormat, Terminator},
    token::{TokenIssuer, Tokens},
    trust::{Bundle, Trust, TrustBuilder, TrustStore},
    workload::{PathTemplates, WorkloadPrincipal},
};
use axum::{Router, routing::get};
use serde_json::{Value, json};

pub const DOMAIN: &str = "prod.example.com";
pub const ISSUER: &str = "https://as.example.com";
pub const API: &str = "https://api.example.com/billing";
pub const GATE: &str = "5f2b9c0d7e4a41c8b6d3a1f09e8c7b65";
pub const ROUTE: &str = "/tenants/{tenant}/invoices/{id}";
pub const TENANTS: usize = 100;
pub const STATIC_ENTITIES: usize = 5000;

const SCHEMA: &str = "
    entity Invoice in [Tenant] { tenant: String, amount?: Long, status?: String, replaces?: Invoice };
    action ReadInvoice appliesTo { principal: Workload, resource: Invoice };";
const TENANT_RULE: &str = r#"permit (principal, action == Action::"ReadInvoice", resource)
    when { resource.tenant == principal.tenant };"#;
const ON_THE_TIME: &str =
    r#"forbid (principal, action, resource) when { context.request.time < datetime("2020-01-01") };"#;
const ON_ONE_RESOURCE: &str = r#"forbid (principal, action, resource == Invoice::"0");"#;
const ON_ATTRIBUTES: &str = r#"forbid (principal, action, resource is Invoice)
    when { resource has status && resource.status == "draft" || resource has amount && resource.amount < 0 };"#;
/// It computes with the amount, so the cache must tell each amount from the others.
const ON_A_SUM: &str = r#"forbid (principal, action, resource is Invoice)
    when { resource has amount && resource.amount + 1 < 0 };"#;
/// It compares the time with something that is no constant, so none of its decisions is cached.
const ON_THE_EXACT_TIME: &str = r#"forbid (principal, action, resource)
    when { context has certificate.not_after && context.certificate.not_after < context.request.time };"#;
const THROUGH_A_REFERENCE: &str = r#"forbid (principal, action, resource is Invoice)
    when { resource has replaces.status && resource.replaces.status == "disputed" };"#;

/// The manual's tenant rule, and a policy of its own for each tenant but the first.
pub fn policies() -> String {
    let own = |tenant| {
        format!(
            r#"permit (principal in Tenant::"t{tenant}", action == Action::"ReadInvoice", resource)
            when {{ context has token && context.token.bound && context.token.scopes.contains("read") }};"#
        )
    };
    TENANT_RULE.to_owned() + &(1..TENANTS).map(own).collect::<String>()
}

pub fn cedar(policies: String) -> Cedar {
    let read = Requirement::new("ReadInvoice", r#"Invoice::"{id}""#).tenant("{tenant}");
    Cedar::policies(policies).schema(SCHEMA).route("GET", ROUTE, read)
}

/// The 100 policies, with what the workload of this name adds to them.
pub fn cedar_for(workload: &str) -> Cedar {
    match workload {
        "plain" => cedar(policies()),
        "time" => cedar(policies() + ON_THE_TIME),
        "resource" => cedar(policies() + ON_ONE_RESOURCE),
        "provider" => with_provider(policies()),
        "entities" => with_static_entities(STATIC_ENTITIES),
        "distinct" => with_provider(policies() + ON_A_SUM),
        "uncached" => with_provider(policies() + ON_THE_EXACT_TIME),
        _ => panic!("there is no workload {workload:?}"),
    }
}

fn with_provider(policies: String) -> Cedar {
    cedar(policies + ON_ATTRIBUTES).provider("Invoice", Invoices)
}

/// Invoices of the first caller's tenant. Each replaces the next, so all can be reached from any.
pub fn with_static_entities(count: usize) -> Cedar {
    let uid = |number: usize| json!({ "type": "Invoice", "id": (number % count).to_string() });
    let invoice = |number| {
        let attributes = json!({ "tenant": "t50", "status": "sent", "replaces": uid(number + 1) });
        json!({ "uid": uid(number), "attrs": attributes, "parents": [{ "type": "Tenant", "id": "t50" }] })
    };
    cedar(policies() + THROUGH_A_REFERENCE).entities(Value::from_iter((0..count).map(invoice)).to_string())
}

/// Stands for a database that answers at once, so that only the cost of Axess is measured.
struct Invoices;

#[async_trait]
impl EntityProvider for Invoices {
    async fn entities(&self, _: &WorkloadPrincipal, id: &str) -> Result<Vec<Entity>, BoxError> {
        let invoice = Entity::new("Invoice", id).tenant("t50");
        Ok(vec![invoice.attribute("amount", id.parse::<i64>()?).attribute("status", "sent")])
    }
}

pub fn trust(root: &str) -> TrustBuilder {
    let tenants = PathTemplates::new(["/svc/{service}/tenant-{tenant}"]).unwrap();
    let store =
        TrustStore::new(DOMAIN.parse().unwrap()).bundle(Bundle::parse(root).unwrap()).tenants(tenants);
    Trust::builder().store(store)
}

pub fn stack(root: &str, jwks: &str, cedar: Cedar) -> AxessBuilder {
    let tokens = Tokens::new().issuer(TokenIssuer::new(ISSUER, API).jwks(jwks).require_binding());
    Axess::builder(&trust(root).build().unwrap()).tokens(tokens).cedar(cedar)
}

pub fn bare() -> Router {
    Router::new().route(ROUTE, get(async || "ok"))
}

pub fn behind_envoy(root: &str, jwks: &str, cedar: Cedar) -> Axess {
    stack(root, jwks, cedar).terminator(Terminator::new(HeaderFormat::envoy()).token(GATE)).build().unwrap()
}
