//! Which parts of the context the stages fill, under one stack's settings.

use super::possible::{CertificateDetail, PossibleCallers};

/// Whether a part of the context is filled, given that the record around it is there.
///
/// A flag counts as filled if it is true, and a set if it is not empty. Each text says why not, and what to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    /// In every request.
    Always,
    /// It depends on the caller.
    Sometimes,
    /// It depends on how the terminator is set up, so a policy cannot rely on it.
    Unreliable(&'static str),
    /// No stage fills it, but the application's code may.
    OnlyByCode(&'static str),
    /// In no request.
    Never(&'static str),
}

impl PossibleCallers {
    /// For a path below `context`. The members of `certificate` are those of an X.509-SVID.
    pub fn presence(&self, path: &[&str]) -> Presence {
        use CertificateDetail::{Certificate, Names, VerifiedHere};
        use Presence::{Always, Never, OnlyByCode, Sometimes, Unreliable};
        let sends_less_than = |needed| self.certificates < needed;
        match path {
            ["token"] if !self.accepts_tokens() => {
                Never("no token is accepted; add an [[issuer]] or [jwt_svid]")
            }
            ["token", "dpop_bound"] if !self.accepts_dpop => Never("DPoP is not accepted; add [dpop]"),
            ["token", "certificate_bound"] if !self.sees_thumbprints() => {
                Never("this terminator sends no thumbprint; bind tokens by [dpop]")
            }
            ["token", "bound"] if !self.sees_thumbprints() && !self.accepts_dpop => {
                Never("this terminator sends no thumbprint; add [dpop]")
            }
            ["user"] if !self.issuers.iter().any(|issuer| issuer.users.is_some()) => {
                OnlyByCode("no issuer names a person; set `user_claim` on one")
            }
            ["user", "groups"] if !self.issuers.iter().any(|issuer| issuer.names_groups) => {
                OnlyByCode("no issuer names a person's groups; set `groups_claim` on one")
            }
            ["user", "tenant"]
                if !self.issuers.iter().any(|issuer| issuer.users.is_some() && issuer.compares_tenants) =>
            {
                OnlyByCode("no issuer names a person's tenant; set `tenant_claim` on one")
            }
            ["request", "home_tenant"] if !self.has_cross_tenant_workloads() => {
                Never("no workload leaves its tenant; set `cross_tenant_workloads`")
            }
            ["request", "source_ip"] if !self.sees_source_ip => Never(
                "the terminator hides the client's address; name a header that it always writes in `source_ip_header`, or for Envoy's checks set `use_source_address`",
            ),
            ["relay"] if self.relays.is_empty() => Never("no relay is configured; set `relays`"),
            ["certificate"] if !self.receives_certificates && self.accepts_tokens() => {
                OnlyByCode("only tokens are accepted; add [tls] or a [terminator]")
            }
            ["certificate", "san_uris"] => Always,
            ["certificate", _] if sends_less_than(Names) => {
                Never("this terminator sends only the SPIFFE ID; test `context.spiffe_id`")
            }
            ["certificate", "thumbprint"] if !self.sees_thumbprints() => {
                Never("this terminator sends no thumbprint; test `context.spiffe_id`")
            }
            ["certificate", "issuer" | "serial" | "not_after"] if sends_less_than(Certificate) => {
                Unreliable("this terminator need not send the certificate; have it do so, and set `reverify`")
            }
            ["certificate", "trust_store"] if sends_less_than(VerifiedHere) => Unreliable(
                "the terminator verifies the chain, and no trust store need do so; give each domain a bundle, and set `reverify`",
            ),
            ["certificate", member] if *member != "san_dns" && self.ends_all_tls => Always,
            _ => Sometimes,
        }
    }
}

impl Presence {
    /// For a member of `context.certificate`, if that is a registered certificate.
    pub fn in_registered_certificate(member: &str) -> Self {
        match member {
            "thumbprint" | "serial" | "not_after" => Self::Always,
            _ => Self::Never("nobody has vouched for a registered certificate's names"),
        }
    }
}
