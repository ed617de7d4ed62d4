//! The workloads' tenants, and the invoices.

use serde::Serialize;
use sqlx::{
    FromRow, Result, Row, SqlitePool,
    sqlite::{SqliteConnectOptions, SqliteRow},
};

pub const PAGE_ROWS: u16 = 1000;

#[derive(Clone)]
pub struct Database(SqlitePool);

#[derive(Clone, Serialize)]
pub struct Invoice {
    pub id: i64,
    pub tenant: String,
    pub cents: i64,
    pub status: String,
}

impl Database {
    /// `url` is one such as `sqlite:var/invoices.db` or `sqlite::memory:`.
    pub async fn open(url: &str) -> Result<Self> {
        let pool =
            SqlitePool::connect_with(url.parse::<SqliteConnectOptions>()?.create_if_missing(true)).await?;
        sqlx::raw_sql(include_str!("tables.sql")).execute(&pool).await?;
        Ok(Self(pool))
    }

    pub async fn close(&self) {
        self.0.close().await;
    }

    pub async fn set_tenant(&self, spiffe_id: &str, tenant: &str) -> Result<()> {
        let query = sqlx::query("INSERT OR REPLACE INTO workloads (spiffe_id, tenant) VALUES (?, ?)");
        query.bind(spiffe_id).bind(tenant).execute(&self.0).await?;
        Ok(())
    }

    pub async fn tenant_of(&self, spiffe_id: &str) -> Result<Option<String>> {
        let query = sqlx::query_scalar("SELECT tenant FROM workloads WHERE spiffe_id = ?");
        query.bind(spiffe_id).fetch_optional(&self.0).await
    }

    pub async fn create(&self, tenant: &str, cents: i64) -> Result<Invoice> {
        let query = sqlx::query_as("INSERT INTO invoices (tenant, cents) VALUES (?, ?) RETURNING *");
        query.bind(tenant).bind(cents).fetch_one(&self.0).await
    }

    pub async fn invoice(&self, id: i64) -> Result<Option<Invoice>> {
        sqlx::query_as("SELECT * FROM invoices WHERE id = ?").bind(id).fetch_optional(&self.0).await
    }

    /// One page of a tenant's invoices.
    pub async fn invoices(&self, tenant: &str, after_id: i64) -> Result<Vec<Invoice>> {
        let query = sqlx::query_as("SELECT * FROM invoices WHERE tenant = ? AND id > ? ORDER BY id LIMIT ?");
        query.bind(tenant).bind(after_id).bind(PAGE_ROWS).fetch_all(&self.0).await
    }

    /// `None` means that the invoice is not open.
    pub async fn pay(&self, id: i64) -> Result<Option<Invoice>> {
        let query = sqlx::query_as(
            "UPDATE invoices SET status = 'paid' WHERE id = ? AND status = 'open' RETURNING *",
        );
        query.bind(id).fetch_optional(&self.0).await
    }
}

impl FromRow<'_, SqliteRow> for Invoice {
    fn from_row(row: &SqliteRow) -> Result<Self> {
        Ok(Self {
            id: row.try_get("id")?,
            tenant: row.try_get("tenant")?,
            cents: row.try_get("cents")?,
            status: row.try_get("status")?,
        })
    }
}
