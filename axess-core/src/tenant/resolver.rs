//! The trait that maps a workload to its tenant, and its simplest implementations.

use std::{collections::BTreeMap, sync::Arc, time::SystemTime};

use async_trait::async_trait;

use crate::{
    error::BoxError,
    id::{TrustDomain, WorkloadId},
    lease::Revision,
};

/// The tenant that one source of workloads has without asking. The others' own tenants have a colon in their IDs,
/// so no segment of a SPIFFE ID can name one.
pub const DEFAULT_TENANT: &str = "default";

/// The tenant of a domain's workloads where no mapping names one. No two domains share it.
pub fn unmapped_tenant(domain: &TrustDomain, is_first_domain: bool) -> String {
    if is_first_domain { DEFAULT_TENANT.to_owned() } else { format!("spiffe://{domain}") }
}

/// Facts about a workload that the deployment picks.
pub type Attributes = BTreeMap<String, serde_json::Value>;

/// Maps a workload to its tenant. Each trust domain and issuer has its own.
///
/// ```
/// use axess::{
///     async_trait,
///     workload::{Tenant, TenantError, TenantResolver, WorkloadId},
/// };
///
/// struct Directory;
///
/// #[async_trait]
/// impl TenantResolver for Directory {
///     async fn resolve(&self, id: &WorkloadId) -> Result<Tenant, TenantError> {
///         match id.as_str().rsplit_once("/tenant-") {
///             Some((_, "acme")) => Ok(Tenant::new("7f3a").slug("acme").service("billing")),
///             _ => Err(TenantError::NotFound),
///         }
///     }
/// }
/// ```
#[async_trait]
pub trait TenantResolver: Send + Sync + 'static {
    /// The tenant of an authenticated workload.
    async fn resolve(&self, id: &WorkloadId) -> Result<Tenant, TenantError>;

    /// Lets Axess remember answers until the revision advances, for the cache duration at most.
    /// By default there is none, and the resolver is asked on every request. For a database, see `TenantCache`.
    fn revision(&self) -> Option<Revision> {
        None
    }

    /// Resolves as of `now`. A cache also says when its answer ends. It is not public API.
    #[doc(hidden)]
    async fn resolve_at(
        &self,
        id: &WorkloadId,
        _now: SystemTime,
    ) -> (Result<Tenant, TenantError>, Option<SystemTime>) {
        (self.resolve(id).await, None)
    }
}

/// A resolver's answer.
///
/// Policies and stored data refer to the ID, so take one that stays when the tenant is renamed.
///
/// ```
/// use axess::workload::Tenant;
///
/// let tenant = Tenant::new("7f3a").slug("acme").service("billing").attribute("plan", "gold");
/// assert_eq!((tenant.id(), tenant.get_slug(), tenant.get_service()), ("7f3a", "acme", Some("billing")));
/// assert_eq!(tenant.attributes()["plan"], "gold");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tenant {
    pub(crate) id: String,
    pub(crate) slug: Option<String>,
    pub(crate) service: Option<String>,
    pub(crate) attributes: Attributes,
    /// Whether anybody has chosen the ID. If not, it is a placeholder for the tenant of the workload's source.
    pub(crate) is_named: bool,
}

/// Why a resolver has no answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TenantError {
    /// The workload belongs to no tenant: 403 `unknown_tenant`.
    #[error("no such tenant")]
    NotFound,
    /// The look-up failed: 503 `unavailable`.
    #[error("the tenant look-up failed: {0}")]
    Unavailable(#[source] BoxError),
}

/// Puts every workload in one tenant.
///
/// ```
/// use axess::{trust::TrustStore, workload::FixedTenant};
///
/// let partner = TrustStore::new("partner.example.org".parse()?).tenants(FixedTenant::new("globex"));
/// # Ok::<_, axess::BoxError>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct FixedTenant(pub(super) Tenant);

/// A resolver made from an async closure. It is asked on every request.
///
/// ```
/// use axess::workload::{Tenant, TenantError, TenantFn, WorkloadId};
///
/// let resolver = TenantFn::new(|id: WorkloadId| async move {
///     match id.as_str() {
///         "spiffe://prod.example.com/billing" => Ok(Tenant::new("acme")),
///         _ => Err(TenantError::NotFound),
///     }
/// });
/// ```
#[derive(Clone)]
pub struct TenantFn<F>(F);

impl Tenant {
    /// The tenant with this stable ID.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), slug: None, service: None, attributes: Attributes::new(), is_named: true }
    }

    /// Sets the readable name. By default it is the ID.
    #[must_use]
    pub fn slug(mut self, slug: impl Into<String>) -> Self {
        self.slug = Some(slug.into());
        self
    }

    /// Sets the workload's service name. By default it is the last segment of its ID.
    #[must_use]
    pub fn service(mut self, name: impl Into<String>) -> Self {
        self.service = Some(name.into());
        self
    }

    /// Adds an attribute to the principal.
    #[must_use]
    pub fn attribute(mut self, name: impl Into<String>, value: impl Into<serde_json::Value>) -> Self {
        self.attributes.insert(name.into(), value.into());
        self
    }

    /// The stable ID.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The readable name, which is the ID unless it was set.
    pub fn get_slug(&self) -> &str {
        self.slug.as_deref().unwrap_or(&self.id)
    }

    /// The workload's service name, if it was set.
    pub fn get_service(&self) -> Option<&str> {
        self.service.as_deref()
    }

    /// The attributes that it adds to the principal.
    pub fn attributes(&self) -> &Attributes {
        &self.attributes
    }
}

/// No tenant in particular. Its ID is `default` for the workloads of the first trust domain, or of a lone issuer.
/// Every other source of workloads gets a tenant of its own. To share `default`, write `Tenant::new("default")`.
impl Default for Tenant {
    fn default() -> Self {
        Self { is_named: false, ..Self::new(DEFAULT_TENANT) }
    }
}

/// `tenant`, with this ID if nobody has chosen one.
pub fn named_if_unnamed(tenant: Tenant, id: &str) -> Tenant {
    if tenant.is_named { tenant } else { Tenant { id: id.to_owned(), is_named: true, ..tenant } }
}

impl FixedTenant {
    /// Always answers with the tenant of this ID.
    pub fn new(id: impl Into<String>) -> Self {
        Self(Tenant::new(id))
    }
}

#[async_trait]
impl TenantResolver for FixedTenant {
    async fn resolve(&self, _: &WorkloadId) -> Result<Tenant, TenantError> {
        Ok(self.0.clone())
    }

    fn revision(&self) -> Option<Revision> {
        // The answer never changes, so nothing needs to advance this.
        Some(Revision::new())
    }
}

impl<F, Fut> TenantFn<F>
where
    F: Fn(WorkloadId) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Tenant, TenantError>> + Send,
{
    /// Wraps the closure.
    pub fn new(resolve: F) -> Self {
        Self(resolve)
    }
}

impl<F> std::fmt::Debug for TenantFn<F> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TenantFn").finish_non_exhaustive()
    }
}

#[async_trait]
impl<F, Fut> TenantResolver for TenantFn<F>
where
    F: Fn(WorkloadId) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Tenant, TenantError>> + Send,
{
    async fn resolve(&self, id: &WorkloadId) -> Result<Tenant, TenantError> {
        (self.0)(id.clone()).await
    }
}

macro_rules! resolve_through {
    ($($pointer:ident),*) => {$(
        #[async_trait]
        impl<T: TenantResolver + ?Sized> TenantResolver for $pointer<T> {
            async fn resolve(&self, id: &WorkloadId) -> Result<Tenant, TenantError> {
                (**self).resolve(id).await
            }

            fn revision(&self) -> Option<Revision> {
                (**self).revision()
            }

            async fn resolve_at(&self, id: &WorkloadId, now: SystemTime) -> (Result<Tenant, TenantError>, Option<SystemTime>) {
                (**self).resolve_at(id, now).await
            }
        }
    )*};
}

resolve_through!(Box, Arc);
