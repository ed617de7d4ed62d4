//! Sums up which callers a config admits. It reads no key and asks no server, so it is the same for every purpose.

use axess_core::{
    IdPattern,
    callers::{DomainProfile, PossibleCallers, TenantRule, Workloads},
    principal::AuthenticatedWorkload,
};
use axess_jwt_svid::{Dpop, Tokens};
use axess_trust::{Trust, state::TrustState};

use super::{
    faults::Faults, purpose::Purpose, terminator::TerminatorTable, tokens::TokenSettings,
    trust::TrustSettings, values::BuilderExt,
};
use crate::deployment::Parts;

/// The tables that say who can call.
pub(super) struct Tables<'a> {
    pub(super) trust: TrustSettings<'a>,
    pub(super) tokens: TokenSettings<'a>,
    pub(super) terminator: Option<&'a TerminatorTable>,
    pub(super) has_tls: bool,
}

impl Tables<'_> {
    /// Starting the tables reports their faults, so `ignored` only takes them off our hands.
    pub(super) fn deployment(&self, trust: &Trust, ignored: &mut Faults<'_>) -> PossibleCallers {
        let terminator = self.terminator.map(|table| table.build(self.has_tls, Purpose::Policies, ignored));
        let (tokens, issuer_tenants) = self.tokens(ignored);
        let parts = Parts {
            trust,
            has_tls: self.has_tls,
            terminator: terminator.as_ref(),
            reverifies: self.trust.stores.iter().any(|table| table.has_crls()),
            has_bundles: self.trust.stores.iter().all(|table| table.has_bundle()),
            tokens: Some(&tokens),
        };
        let mut deployment = PossibleCallers { workloads: self.workloads(trust), ..parts.deployment() };
        for (issuer, tenant) in deployment.issuers.iter_mut().zip(issuer_tenants) {
            issuer.tenant = tenant.or(issuer.tenant.take());
        }
        deployment
    }

    /// The rules for tokens, and each issuer's fixed tenant.
    fn tokens(&self, ignored: &mut Faults<'_>) -> (Tokens, Vec<Option<String>>) {
        let TokenSettings { jwt_svid, issuers, dpop, is_required, binds_unverified, .. } = self.tokens;
        let (issuers, tenants): (Vec<_>, _) = issuers
            .iter()
            .filter_map(|table| Some((table.rules("", ignored)?, table.tenant.clone())))
            .unzip();
        let tokens = Tokens::new()
            .with(jwt_svid.and_then(|table| table.build(ignored)), Tokens::jwt_svid)
            .with_each(issuers, Tokens::issuer)
            .with(dpop.map(|_| Dpop::new("")), Tokens::dpop)
            .when(is_required, Tokens::require_token)
            .when(binds_unverified, Tokens::danger_bind_unverified_certificates);
        (tokens, tenants)
    }

    /// `None` means that the name of some domain is not in the file.
    fn workloads(&self, trust: &Trust) -> Option<Workloads> {
        let settings = &self.trust;
        let mut domains = Vec::new();
        for (index, table) in settings.stores.iter().enumerate() {
            let name = table.domain.as_ref()?.parse().ok()?;
            let unmapped_tenant = TrustState::of(trust).unmapped_tenant(&name);
            let tenants = match table.tenant.as_ref().or(settings.top_level_tenants.filter(|_| index == 0)) {
                _ if settings.tenants_in_code.contains_key(&name) => None,
                Some(tenants) => tenants.rules(&whole_domain(&name)?),
                None => Some(vec![TenantRule::Fixed(whole_domain(&name)?, unmapped_tenant.clone())]),
            };
            let store_name = table.name.clone().unwrap_or_else(|| name.to_string());
            domains.push(DomainProfile {
                name,
                store_name,
                checks_expiry: !table.danger_skip_expiry_check,
                tenants,
                unmapped_tenant,
            });
        }
        let registered = settings.registered.iter().filter_map(|table| {
            let name = table.name.clone()?;
            let tenant = table
                .tenant
                .clone()
                .unwrap_or_else(|| AuthenticatedWorkload::registered(&name).id.to_string());
            Some((name, tenant))
        });
        Some(Workloads { domains, registered: registered.collect(), bans: TrustState::of(trust).bans() })
    }
}

fn whole_domain(name: &axess_core::TrustDomain) -> Option<IdPattern> {
    format!("spiffe://{name}/*").parse().ok()
}
