//! What Axess needs from the database: each caller's tenant, and each invoice as policies see it.

use std::time::Duration;

use axess::{
    BoxError, Config, async_trait,
    cedar::{Access, Entity, EntityProvider, Routes},
    workload::{Tenant, TenantCache, TenantError, TenantResolver, WorkloadId, WorkloadPrincipal},
};

use crate::database::{Database, Invoice};

const TRUST_DOMAIN: &str = "prod.example.com";
/// A workload that changes its tenant stays in the old one for this long.
const TENANT_DURATION: Duration = Duration::from_secs(30);
const TIMEOUT: Duration = Duration::from_secs(2);

/// `axess.toml`, with what a file cannot hold. The service and its tests both start from this.
pub fn config<S>(database: &Database, routes: &Routes<S>) -> Result<Config, BoxError> {
    let (tenants, invoices) =
        (TenantCache::new(database.clone(), TENANT_DURATION).timeout(TIMEOUT), database.clone());
    Ok(Config::load("axess.toml")?
        .routes(routes)
        .tenants(TRUST_DOMAIN.parse()?, tenants)
        .cedar(move |cedar| cedar.provider("Invoice", invoices.clone())))
}

pub fn reading(invoice: &Invoice) -> Access {
    Access::new("ReadInvoice", entity(invoice))
}

fn entity(invoice: &Invoice) -> Entity {
    Entity::new("Invoice", invoice.id.to_string())
        .tenant(&invoice.tenant)
        .attribute("cents", invoice.cents)
        .attribute("status", invoice.status.as_str())
        // A token's group `finance` has this ID, if the token is of the invoice's tenant.
        .reference("payers", "Group", &format!("{}/finance", invoice.tenant))
}

#[async_trait]
impl TenantResolver for Database {
    async fn resolve(&self, id: &WorkloadId) -> Result<Tenant, TenantError> {
        let tenant =
            self.tenant_of(id.as_str()).await.map_err(|error| TenantError::Unavailable(error.into()))?;
        tenant.map(Tenant::new).ok_or(TenantError::NotFound)
    }
}

#[async_trait]
impl EntityProvider for Database {
    async fn entities(&self, _: &WorkloadPrincipal, id: &str) -> Result<Vec<Entity>, BoxError> {
        // The ID is the caller's text. One that is no number names no invoice.
        let Ok(id) = id.parse() else { return Ok(Vec::new()) };
        let invoice = tokio::time::timeout(TIMEOUT, self.invoice(id)).await??;
        Ok(invoice.iter().map(entity).collect())
    }
}
