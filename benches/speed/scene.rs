//! The callers and their requests.

use std::time::{Duration, SystemTime};

use axess::cedar::Cedar;
use axess_testkit::{Ca, Svid, TestIssuer};
use axum::Router;
use http::{HeaderMap, HeaderName};
pub use workload::*;

/// A request of the first caller's, where the resource plays no part in the figure.
pub const PATH: &str = "/tenants/t50/invoices/42";

pub struct Scene {
    pub ca: Ca,
    pub issuer: TestIssuer,
}

/// The first caller's tenant is in the middle of the policies.
fn tenant_of(caller: usize) -> String {
    format!("t{}", (caller + TENANTS / 2) % TENANTS)
}

/// The path of an invoice in this caller's own tenant.
pub fn path_of(caller: usize, invoice: impl std::fmt::Display) -> String {
    format!("/tenants/{}/invoices/{invoice}", tenant_of(caller))
}

impl Scene {
    pub fn new() -> Self {
        Self { ca: Ca::new(DOMAIN), issuer: TestIssuer::new(ISSUER) }
    }

    pub fn svid(&self, caller: usize) -> Svid {
        self.ca.svid(&format!("/svc/s{caller}/tenant-{}", tenant_of(caller)))
    }

    pub fn bearer(&self, svid: &Svid) -> String {
        let token = self.issuer.token("client", API).claim("scope", "read").bound_to(svid.thumbprint());
        token.time("exp", SystemTime::now() + Duration::from_secs(3600)).bearer()
    }

    pub fn headers(&self, caller: usize) -> HeaderMap {
        let svid = self.svid(caller);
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

    /// The service behind Envoy's header, with its routes built.
    pub fn guarded(&self, cedar: Cedar) -> Router {
        bare().layer(behind_envoy(&self.ca.pem(), &self.issuer.jwks(), cedar).layer()).with_state(())
    }
}
