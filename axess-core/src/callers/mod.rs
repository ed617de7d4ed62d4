//! Which callers and credentials a stack's settings admit.

mod possible;

pub use possible::{
    Binding, CertificateDetail, DomainProfile, IssuerProfile, PossibleCallers, TenantRule, Workloads,
    issuer_domain,
};
