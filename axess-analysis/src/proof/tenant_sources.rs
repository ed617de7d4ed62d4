//! Who says which tenant a caller or a resource is in. A wall between tenants is only as good as they are.

use axess_core::{
    callers::{IssuerProfile, TenantRule},
    tenant::TemplatePart,
};

use super::{
    formula::quoted,
    side::Side,
    verdict::{Finding, Verdict},
};

/// The first trust domain is the service's own. Any other that can choose its callers' tenants fails, unless the
/// config says that it shares them.
pub(super) fn who_names_tenants(side: &Side) -> Vec<Finding> {
    let possible = side.callers().possible;
    let domains =
        possible.workloads.as_ref().map(|workloads| workloads.domains.as_slice()).unwrap_or_default();
    let finding = |name: &str, verdict| Finding::new(format!("{name} names only its own tenants"), verdict);
    let mut findings = Vec::new();
    for (position, domain) in domains.iter().enumerate().filter(|_| domains.len() > 1) {
        let is_chosen_by_id = |rule: &TenantRule| matches!(rule, TenantRule::Path(parts) if parts.contains(&TemplatePart::Tenant));
        let name = domain.name.as_str();
        findings.push(match domain.tenants.iter().flatten().any(is_chosen_by_id) {
            false => continue,
            true if position == 0 => finding(name, Verdict::Skipped).because("it is the first [[trust]], so it may name any"),
            true if domain.shares_tenants => finding(name, Verdict::Skipped).because("it has `tenant.shared = true`"),
            true => finding(name, Verdict::Failed).because(
                "its `tenant.paths` let its CA put a workload in any tenant, also in another domain's\n\
                 give it `tenant.fixed` or `tenant.table`; if the domains are meant to share their tenants, set `tenant.shared = true`",
            ),
        });
    }
    let may_name_any = |issuer: &&IssuerProfile| {
        issuer.tenant_claim.is_some() || (!issuer.compares_tenants && !issuer.speaks_for.is_empty())
    };
    findings.extend(possible.issuers.iter().filter(may_name_any).map(|issuer| {
        finding(&issuer.url.join("*"), Verdict::Skipped)
            .because("its `tenant_claim` or `speaks_for` lets it name any")
    }));
    findings.extend(possible.relays.patterns().map(|relay| {
        finding(relay.as_str(), Verdict::Skipped)
            .because("it is a relay, so it can act as any caller for whom it speaks")
    }));
    findings
}

/// The proof takes a resource to be in one tenant, and the entities file can put one in several.
pub(super) fn resources_in_several_tenants(side: &Side) -> Option<Finding> {
    let mut shared = side.members.in_several_tenants();
    let (kind, id) = shared.next()?;
    let subject = format!("tenants are apart on {kind}::{}, and {} more such", quoted(id), shared.count());
    Some(Finding::new(subject, Verdict::Skipped).because("the entities file puts it in several tenants"))
}
