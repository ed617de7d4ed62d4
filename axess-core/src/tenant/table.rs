use std::sync::{Arc, PoisonError, RwLock};

use super::{Revision, Tenant, TenantError, TenantResolver};
use crate::{IdPattern, WorkloadId, async_trait, internal::PatternMap};

/// Maps SPIFFE IDs and patterns to tenants; the most specific entry wins.
///
/// Clones share the table, and a change applies to the next request.
#[derive(Clone, Debug, Default)]
pub struct TenantTable {
    entries: Arc<RwLock<PatternMap<Tenant>>>,
    revision: Revision,
}

impl TenantTable {
    /// An empty table.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds or replaces an entry.
    pub fn insert(&self, pattern: IdPattern, tenant: Tenant) {
        self.entries.write().unwrap_or_else(PoisonError::into_inner).insert(&pattern, tenant);
        self.revision.advance();
    }

    /// Removes an entry, and tells whether there was one.
    pub fn remove(&self, pattern: &IdPattern) -> bool {
        let removed = self.entries.write().unwrap_or_else(PoisonError::into_inner).remove(pattern);
        self.revision.advance();
        removed
    }
}

#[async_trait]
impl TenantResolver for TenantTable {
    async fn resolve(&self, id: &WorkloadId) -> Result<Tenant, TenantError> {
        let entries = self.entries.read().unwrap_or_else(PoisonError::into_inner);
        id.as_spiffe_id().and_then(|id| entries.find(id)).cloned().ok_or(TenantError::NotFound)
    }

    fn revision(&self) -> Option<Revision> {
        Some(self.revision.clone())
    }
}
