//! The callers, and what every contender checks of them.

use std::time::{Duration, SystemTime};

use axess::{
    Axess, AxessBuilder,
    cedar::{Cedar, Requirement},
    terminator::{HeaderFormat, Terminator},
    token::{TokenIssuer, Tokens},
    trust::{Bundle, Trust, TrustBuilder, TrustStore},
    workload::PathTemplates,
};
use axess_testkit::{Ca, Svid, TestIssuer};
use axum::{Router, routing::get};
use http::{HeaderMap, HeaderName};

pub const DOMAIN: &str = "prod.example.com";
pub const ISSUER: &str = "https://as.example.com";
pub const API: &str = "https://api.example.com/billing";
pub const GATE: &str = "5f2b9c0d7e4a41c8b6d3a1f09e8c7b65";
pub const PATH: &str = "/invoices/42";
pub const TENANTS: usize = 100;

pub struct Scene {
    pub ca: Ca,
    pub issuer: TestIssuer,
}

impl Scene {
    pub fn new() -> Self {
        Self { ca: Ca::new(DOMAIN), issuer: TestIssuer::new(ISSUER) }
    }

    /// The first caller's tenant is in the middle of the policies.
    pub fn svid(&self, number: usize) -> Svid {
        self.ca.svid(&format!("/svc/s{number}/tenant-t{}", (number + TENANTS / 2) % TENANTS))
    }

    pub fn bearer(&self, svid: &Svid) -> String {
        let token = self.issuer.token("client", API).claim("scope", "read").bound_to(svid.thumbprint());
        token.time("exp", SystemTime::now() + Duration::from_secs(3600)).bearer()
    }

    pub fn headers(&self, number: usize) -> HeaderMap {
        let svid = self.svid(number);
        let headers = [
            ("x-terminator-token", GATE.into()),
            ("x-forwarded-client-cert", svid.xfcc_with_cert()),
            ("authorization", self.bearer(&svid)),
        ];
        headers
            .into_iter()
            .map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap()))
            .collect()
    }
}

pub fn policies() -> String {
    let policy = |tenant| {
        format!(
            r#"permit (principal in Tenant::"t{tenant}", action == Action::"ReadInvoice", resource == Api::"{API}")
            when {{ context has token && context.token.bound && context.token.scopes.contains("read") }};"#
        )
    };
    (0..TENANTS).map(policy).collect()
}

pub fn cedar(policies: String) -> Cedar {
    Cedar::policies(policies).route(
        "GET",
        "/invoices/{id}",
        Requirement::new("ReadInvoice", format!("Api::{API:?}")),
    )
}

pub fn trust(root: &str) -> Trust {
    trust_builder(root).build().unwrap()
}

pub fn trust_builder(root: &str) -> TrustBuilder {
    let tenants = PathTemplates::new(["/svc/{service}/tenant-{tenant}"]).unwrap();
    let store =
        TrustStore::new(DOMAIN.parse().unwrap()).bundle(Bundle::parse(root).unwrap()).tenants(tenants);
    Trust::builder().store(store)
}

pub fn stack(root: &str, jwks: &str) -> AxessBuilder {
    let tokens = Tokens::new().issuer(TokenIssuer::new(ISSUER, API).jwks(jwks).require_binding());
    Axess::builder(&trust(root)).tokens(tokens).cedar(cedar(policies()))
}

pub fn bare() -> Router {
    Router::new().route("/invoices/{id}", get(async || "ok"))
}

pub fn behind_envoy(root: &str, jwks: &str) -> Router {
    bare().layer(
        stack(root, jwks)
            .terminator(Terminator::new(HeaderFormat::envoy()).token(GATE))
            .build()
            .unwrap()
            .layer(),
    )
}
