//! Workloads that serve several tenants, such as a portal.
//!
//! A token or a session can say which tenant a request is in. A caller of another tenant is then refused, unless the
//! settings list it as a cross-tenant workload. For that one request such a workload is in the stated tenant, and in
//! no other. So a policy that compares `principal.tenant` needs no exception for it.

use crate::{
    call::Call,
    pattern::IdPattern,
    quoting::quote,
    rejection::{Reason, Rejection},
    stage::{Flow, Stage, StageKind, StageResult},
    tenant::Tenant,
    user::User,
};

/// Puts each of these workloads in the tenant of the user from the application's session layer.
#[derive(Debug)]
pub struct SessionStage(pub Vec<IdPattern>);

/// The caller must be in its token's tenant. One of `cross_tenant_workloads` is put there.
pub fn enter_tokens_tenant(
    call: &mut Call,
    tenant: &Tenant,
    cross_tenant_workloads: &[IdPattern],
) -> Result<(), Rejection> {
    enter(call, tenant, cross_tenant_workloads);
    let caller = call.principal.as_ref().ok_or_else(|| call.evidence.no_credential())?;
    if caller.tenant_id == tenant.id() {
        return Ok(());
    }
    let advice = match caller.workload_id.as_spiffe_id() {
        Some(_) => "if it serves several tenants, add it to the issuer's `cross_tenant_workloads`",
        None => "give its issuer or its registered certificate that tenant",
    };
    Err(Reason::IdentityConflict.because(format!(
        "{} is in the tenant {}, and its token in {}; {advice}",
        quote(caller.workload_id.as_str()),
        quote(&caller.tenant_id),
        quote(tenant.id()),
    )))
}

/// Only the first statement of a request's tenant can move its caller. A later one must agree with it.
fn enter(call: &mut Call, tenant: &Tenant, cross_tenant_workloads: &[IdPattern]) {
    let is_first = !std::mem::replace(&mut call.evidence.is_tenant_stated, true);
    if let Some(caller) = &mut call.principal
        && is_first
        && caller.tenant_id != tenant.id()
        && let Some(id) = caller.workload_id.as_spiffe_id()
        && cross_tenant_workloads.iter().any(|pattern| pattern.matches(id))
    {
        call.evidence.home_tenant = Some(std::mem::replace(&mut caller.tenant_id, tenant.id().to_owned()));
        tenant.get_slug().clone_into(&mut caller.tenant_slug);
    }
}

impl Stage for SessionStage {
    fn kind(&self) -> StageKind {
        StageKind::Session
    }

    // A caller that stays in another tenant is refused wherever a caller is needed, with or without this stage.
    fn check(&self, call: &mut Call) -> StageResult {
        match call.parts.extensions.get::<User>().and_then(|user| user.tenant.as_deref()) {
            Some("") => return Err(Reason::Misconfigured.because("the session's user has an empty tenant")),
            Some(tenant) => enter(call, &Tenant::new(tenant), &self.0),
            None => {}
        }
        Ok(Flow::Pass)
    }
}
