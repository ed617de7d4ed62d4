use std::{collections::BTreeMap, sync::Arc};

use crate::{SpiffeId, Tenant, TrustDomain, WorkloadId};

/// Facts about a workload that the deployment picks.
pub type Attributes = BTreeMap<String, serde_json::Value>;

/// Who is calling. Axess puts it in the request's extensions, and it is an axum extractor.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Principal {
    /// A workload.
    Workload(WorkloadPrincipal),
}

/// An authenticated workload.
///
/// As an axum extractor it refuses a request without one; `Option<WorkloadPrincipal>` admits it.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct WorkloadPrincipal {
    /// The workload's name.
    pub workload_id: WorkloadId,
    /// Who may vouch for that name.
    pub trust_domain: TrustDomain,
    /// The kind of credential that proved it.
    pub issuer: Issuer,
    /// The tenant's stable ID, as in Cedar's `Tenant::"…"`.
    pub tenant_id: String,
    /// The tenant's readable name. It equals the ID unless the resolver sets it.
    pub tenant_slug: String,
    /// The service, such as `billing`.
    pub service_name: String,
    /// What the tenant resolver, the certificate or the token added.
    pub attributes: Attributes,
}

/// The kind of credential that proved a principal.
#[derive(Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Issuer {
    /// An X.509-SVID, in our own handshake or a terminator's.
    Mtls,
    /// A JWT-SVID.
    JwtSvid,
    /// A token from the issuer with this URL.
    Token(Arc<str>),
    /// A certificate whose fingerprint is registered.
    RegisteredCertificate,
    /// An OAuth client's secret, at a token endpoint.
    ClientSecret,
}

impl Principal {
    /// The workload, if the caller is one.
    pub fn as_workload(&self) -> Option<&WorkloadPrincipal> {
        let Self::Workload(workload) = self;
        Some(workload)
    }
}

impl WorkloadPrincipal {
    /// A principal for a workload that the application has authenticated by its own means.
    pub fn new(id: SpiffeId, issuer: Issuer, tenant: Tenant) -> Self {
        let domain = id.trust_domain().clone();
        crate::internal::principal(id.into(), domain, issuer, tenant, None)
    }
}

impl Issuer {
    /// `mtls`, `jwt_svid`, `registered_certificate`, `client_secret` or the issuer's URL, as in Cedar's `principal.issuer`.
    pub fn as_str(&self) -> &str {
        match self {
            Self::Mtls => "mtls",
            Self::JwtSvid => "jwt_svid",
            Self::Token(url) => url,
            Self::RegisteredCertificate => "registered_certificate",
            Self::ClientSecret => "client_secret",
        }
    }
}
