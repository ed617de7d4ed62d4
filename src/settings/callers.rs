//! Derives which callers the settings admit. The warnings about policies and the proofs both rest on this.

use axess_core::callers::{CertificateDetail, PossibleCallers};
#[cfg(feature = "config")]
use axess_core::{
    IdPattern, TrustDomain,
    callers::{DomainProfile, TenantRule, Workloads},
    principal::AuthenticatedWorkload,
    tenant::{TemplatePart, unmapped_tenant},
};
use axess_trust::state::TrustState;

#[cfg(feature = "config")]
use super::trust::{Tenants, TrustSettings, is_in_domain};
use super::{Settings, TrustSource};

impl Settings {
    /// Which callers and credentials these settings admit.
    pub fn possible_callers(&self) -> PossibleCallers {
        #[cfg_attr(not(feature = "jwt-svid"), expect(unused_variables))]
        let (workloads, relays, has_domains) = match &self.trust {
            // Code can add trust stores and certificates at any time, so its workloads are not known.
            TrustSource::Code(trust) => {
                let trust = TrustState::of(trust);
                (None, trust.relays().clone(), !trust.domains().is_empty())
            }
            #[cfg(feature = "config")]
            TrustSource::File(trust) => (workloads(trust), trust.relays.clone(), !trust.domains.is_empty()),
        };
        #[cfg_attr(not(any(feature = "mtls", feature = "jwt-svid")), expect(unused_mut))]
        let mut callers = PossibleCallers {
            workloads,
            relays,
            certificates: CertificateDetail::VerifiedHere,
            receives_certificates: false,
            ends_all_tls: false,
            binds_unverified: false,
            jwt_svids: None,
            issuers: Vec::new(),
            requires_token: false,
            accepts_dpop: false,
            session_cross_tenant_workloads: self.session_cross_tenant_workloads.clone(),
            sees_source_ip: true,
            credential_headers: Vec::new(),
        };
        #[cfg(feature = "mtls")]
        self.describe_certificates(&mut callers);
        #[cfg(feature = "jwt-svid")]
        if let Some(tokens) = &self.tokens {
            callers.jwt_svids = tokens.svid_binding();
            callers.issuers = tokens.issuer_profiles(has_domains);
            callers.requires_token = tokens.is_required;
            callers.accepts_dpop = tokens.dpop.is_some();
            callers.binds_unverified = tokens.binds_unverified;
            callers.credential_headers.extend(tokens.header.clone());
        }
        callers
    }

    #[cfg(feature = "mtls")]
    fn describe_certificates(&self, callers: &mut PossibleCallers) {
        callers.receives_certificates = self.tls.is_some() || self.terminator.is_some();
        callers.ends_all_tls = self.tls.is_some() && self.terminator.is_none();
        if let Some(terminator) = &self.terminator {
            callers.sees_source_ip = terminator.source_ip.is_some();
            callers.credential_headers.extend(terminator.removed_headers().map(str::to_owned));
        }
        // With TLS of our own, a caller may also come past the terminator.
        if let (Some(layout), None) = (self.header_layout(), &self.tls) {
            let domains = self.trust.domains();
            let reverifies = self.reverifies || domains.iter().any(|domain| domain.has_crls);
            let has_bundles = domains.iter().all(|domain| domain.has_bundle);
            callers.certificates = layout.certificate_detail(reverifies, has_bundles);
        }
    }
}

/// `None` means that the name of some domain is still to be discovered.
#[cfg(feature = "config")]
fn workloads(trust: &TrustSettings) -> Option<Workloads> {
    let mut domains = Vec::new();
    for domain in &trust.domains {
        let name = domain.name.clone()?;
        let unmapped_tenant = unmapped_tenant(&name, domains.is_empty());
        let is_mapped_by_code = trust.tenants_in_code.contains_key(&name);
        let tenants = tenant_rules(&name, domain.tenants.as_ref(), &unmapped_tenant)?;
        domains.push(DomainProfile {
            store_name: domain.options.name.clone().unwrap_or_else(|| name.to_string()),
            checks_expiry: !domain.options.skip_expiry,
            tenants: (!is_mapped_by_code).then_some(tenants),
            shares_tenants: domain.shares_tenants,
            unmapped_tenant,
            name,
        });
    }
    let registered = trust.registered.iter().map(|certificate| {
        let own_tenant = || AuthenticatedWorkload::registered(&certificate.name).id.to_string();
        (certificate.name.clone(), certificate.tenant.clone().unwrap_or_else(own_tenant))
    });
    let bans = trust.domains.iter().flat_map(|domain| domain.bans.iter().cloned());
    Some(Workloads { domains, registered: registered.collect(), bans: bans.collect() })
}

/// The domain's mapping, in the order in which its resolver tries it.
#[cfg(feature = "config")]
fn tenant_rules(domain: &TrustDomain, tenants: Option<&Tenants>, unmapped: &str) -> Option<Vec<TenantRule>> {
    let whole_domain: IdPattern = format!("spiffe://{domain}/*").parse().ok()?;
    Some(match tenants {
        None => vec![TenantRule::Fixed(whole_domain, unmapped.to_owned())],
        Some(Tenants::Fixed(tenant)) => vec![TenantRule::Fixed(whole_domain, tenant.clone())],
        Some(Tenants::Paths(templates)) => TemplatePart::of(templates).map(TenantRule::Path).collect(),
        Some(Tenants::Table(entries)) => {
            let mut entries = Vec::from_iter(entries.iter().filter(|(ids, _)| is_in_domain(ids, domain)));
            // An exact ID goes first, and then the longest prefix.
            entries
                .sort_by_key(|(ids, _)| (ids.as_str().ends_with('*'), std::cmp::Reverse(ids.as_str().len())));
            entries.into_iter().map(|(ids, tenant)| TenantRule::Fixed(ids.clone(), tenant.clone())).collect()
        }
    })
}
