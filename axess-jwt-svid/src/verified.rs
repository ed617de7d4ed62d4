//! What a verifier gives for a good token.

use std::{sync::Arc, time::SystemTime};

use axess_core::{
    IdPattern, Issuer, Rejection, SpiffeId, Tenant, Token, WorkloadId, WorkloadPrincipal, json, lease::Lease,
    principal::AuthenticatedWorkload, tenant::TenantMapping,
};
use axess_trust::domain::TrustedDomain;

use crate::binding::Binding;

/// Proof that a token has passed every check that does not depend on who sent it. It may be cached.
#[derive(Clone)]
pub(crate) struct VerifiedToken {
    pub(crate) lease: Lease,
    pub(crate) token: Arc<Token>,
    pub(crate) binding: Binding,
    pub(crate) workload: Arc<TokenWorkload>,
    /// Whether its issuer was asked about it.
    pub(crate) is_introspected: bool,
}

/// A verifier's answer, which may need the issuer.
pub(crate) enum Verification {
    Done(Box<VerifiedToken>),
    #[cfg(feature = "fetch")]
    Pending(axess_core::sync::BoxFuture<Result<VerifiedToken, Rejection>>),
}

/// The workload that holds a token: its actor if it has one, and else its subject or its client.
pub(crate) struct TokenWorkload {
    pub(crate) workload: AuthenticatedWorkload,
    pub(crate) tenants: TenantMapping,
    pub(crate) token_tenant: TokenTenant,
    /// The workloads of other tenants that this token puts in its own.
    pub(crate) cross_tenant_workloads: Option<Arc<Vec<IdPattern>>>,
    /// For a delegated token, the tenant of the user's own token. It must be the principal's too.
    pub(crate) users_tenant: Option<String>,
    /// Its name, if that is a SPIFFE ID from an issuer that may not speak for it. It can conflict with a
    /// certificate's ID, and never becomes the principal.
    pub(crate) unvouched_id: Option<SpiffeId>,
    /// The token's subject, if that is a SPIFFE ID and this workload is its actor. A ban on it refuses the token.
    pub(crate) acts_for: Option<SpiffeId>,
}

/// Where the token's own tenant comes from. The principal must be in that tenant.
pub(crate) enum TokenTenant {
    /// The issuer says nothing about tenants.
    Unstated,
    /// It is that of the token's workload.
    OfWorkload,
    /// It is what the mapping gives this name.
    Mapped(Box<WorkloadId>, TenantMapping),
    /// The issuer says nothing, and the token is delegated by this workload, whose trust domain has this mapping.
    OfSubject(Box<WorkloadId>, TenantMapping),
}

/// What the mappings say of one token.
pub(crate) struct TokenTenants {
    /// The token's workload, in its tenant.
    pub(crate) workload: WorkloadPrincipal,
    /// The token's own tenant, if its issuer states one.
    pub(crate) stated: Option<Tenant>,
}

impl TokenWorkload {
    /// A workload that `tenants` maps, with a token that says nothing else.
    pub(crate) fn new(workload: AuthenticatedWorkload, tenants: TenantMapping) -> Self {
        Self {
            workload,
            tenants,
            token_tenant: TokenTenant::Unstated,
            cross_tenant_workloads: None,
            users_tenant: None,
            unvouched_id: None,
            acts_for: None,
        }
    }

    /// A SPIFFE workload. Its trust domain's mapping gives its tenant, whatever the token says.
    pub(crate) fn in_domain(id: SpiffeId, domain: &TrustedDomain, issuer: Issuer) -> Self {
        Self::new(AuthenticatedWorkload::spiffe(id, issuer), domain.tenants.clone())
    }

    /// The SPIFFE ID, if the token's signer may speak for it.
    pub(crate) fn vouched_id(&self) -> Option<&SpiffeId> {
        self.workload.id.as_spiffe_id()
    }

    /// The SPIFFE ID, whether or not the token's signer may speak for it.
    pub(crate) fn spiffe_id(&self) -> Option<&SpiffeId> {
        self.vouched_id().or(self.unvouched_id.as_ref())
    }

    /// Asks the mappings, and shortens `lease` to the time for which their answers stand.
    pub(crate) async fn find_tenants(
        &self,
        now: SystemTime,
        lease: &mut Lease,
    ) -> Result<TokenTenants, Rejection> {
        let tenant = self.tenants.resolve(&self.workload.id, now, lease).await?;
        let stated = match &self.token_tenant {
            TokenTenant::Unstated => None,
            TokenTenant::OfWorkload => Some(tenant.clone()),
            TokenTenant::Mapped(id, mapping) | TokenTenant::OfSubject(id, mapping) => {
                Some(mapping.resolve(id, now, lease).await?)
            }
        };

        Ok(TokenTenants { workload: self.workload.in_tenant(tenant), stated })
    }

    /// The other look-up that gives the token its tenant, if its answer can change while the token is good.
    pub(crate) fn stating_mapping(&self) -> Option<(&SpiffeId, &TenantMapping)> {
        match &self.token_tenant {
            TokenTenant::Unstated | TokenTenant::OfWorkload => None,
            TokenTenant::Mapped(_, mapping) if mapping.fixed_id().is_some() => None,
            TokenTenant::Mapped(id, mapping) | TokenTenant::OfSubject(id, mapping) => {
                Some((id.as_spiffe_id()?, mapping))
            }
        }
    }

    /// Whether the token says in which tenant the principal must be.
    pub(crate) fn compares_tenants(&self) -> bool {
        !matches!(self.token_tenant, TokenTenant::Unstated) || self.users_tenant.is_some()
    }
}

impl VerifiedToken {
    /// Gives its user the tenant that the token is in, if it has both.
    pub(crate) fn note_tenant(&mut self, stated: Option<&Tenant>) {
        // A subject's tenant says nothing of a user, and must not rename that user's groups.
        let stated = stated.filter(|_| !matches!(self.workload.token_tenant, TokenTenant::OfSubject(..)));
        let tenant = stated.map(Tenant::id).or(self.workload.users_tenant.as_deref());
        if self.token.user.as_ref().is_some_and(|user| user.tenant.as_deref() != tenant)
            && let Some(user) = &mut Arc::make_mut(&mut self.token).user
        {
            user.tenant = tenant.map(str::to_owned);
        }
    }

    /// An estimate for the cache. It counts the proofs and the principal too, which the stage adds.
    pub(crate) fn heap_bytes(&self) -> usize {
        const FIXED_BYTES: usize = 1024;
        const STRING_OVERHEAD: usize = 56;
        /// The subject, the ID, the service and the tenant, in the token and in the principal.
        const COPIES_OF_NAME: usize = 6;
        let workload = &self.workload.workload;
        let listed = self.token.scopes.iter().chain(&self.token.earlier_actors);
        let listed: usize = listed.map(|text| STRING_OVERHEAD + text.len()).sum();
        let names = COPIES_OF_NAME * workload.id.as_str().len() + 2 * json::heap_bytes(&workload.attributes);
        FIXED_BYTES + names + listed + json::heap_bytes(&self.token.claims)
    }
}
