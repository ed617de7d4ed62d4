use std::sync::Arc;

use axess_core::{
    Attributes, Issuer, Rejection, SpiffeId, Tenant, Thumbprint, Token, TrustDomain, WorkloadId,
    WorkloadPrincipal,
    internal::{Lease, Tenants, json, principal},
};
use axess_trust::internal::Store;

/// Proof that a token passed all that does not depend on who sent it.
#[derive(Clone)]
pub(crate) struct Accepted {
    pub(crate) lease: Lease,
    pub(crate) token: Arc<Token>,
    pub(crate) bound_to: Option<Thumbprint>,
    pub(crate) requires_binding: bool,
    pub(crate) caller: Arc<Caller>,
    /// The principal, once the token has had to be one.
    pub(crate) named: Option<(Lease, WorkloadPrincipal)>,
}

/// The workload that a token names.
pub(crate) struct Caller {
    pub(crate) id: WorkloadId,
    pub(crate) domain: TrustDomain,
    pub(crate) issuer: Issuer,
    pub(crate) tenants: Tenants,
    /// A tenant that a claim names, in place of the resolver's.
    pub(crate) tenant: Option<String>,
    pub(crate) service: Option<String>,
    pub(crate) attributes: Attributes,
    /// A subject that looks like a SPIFFE ID, from an issuer that may not speak for it.
    pub(crate) unvouched: Option<SpiffeId>,
}

impl Caller {
    pub(crate) fn in_domain(id: SpiffeId, store: &Store, issuer: Issuer) -> Self {
        Self {
            id: id.into(),
            domain: store.domain.clone(),
            issuer,
            tenants: store.tenants.clone(),
            tenant: None,
            service: None,
            attributes: Attributes::new(),
            unvouched: None,
        }
    }

    pub(crate) async fn name(&self, lease: &mut Lease) -> Result<WorkloadPrincipal, Rejection> {
        let tenant = match &self.tenant {
            Some(id) => Tenant::new(id),
            None => self.tenants.resolve(&self.id, lease).await?,
        };
        let mut named = principal(
            self.id.clone(),
            self.domain.clone(),
            self.issuer.clone(),
            tenant,
            self.service.as_deref(),
        );
        named.attributes.extend(self.attributes.clone());
        Ok(named)
    }
}

impl Accepted {
    pub(crate) fn weight(&self) -> usize {
        let scopes: usize = self.token.scopes.iter().map(|scope| 56 + scope.len()).sum();
        let names = 6 * self.caller.id.as_str().len() + 2 * json::members_weight(&self.caller.attributes);
        768 + names + scopes + json::members_weight(&self.token.claims)
    }
}
