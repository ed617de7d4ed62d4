//! The routes, each with its requirement, and their handlers.

use axess::{
    AuditRecord, Axess, BoxError,
    cedar::{Authorizer, Caller, Requirement, Routes},
};
use axum::{
    Json, Router,
    extract::{
        Path, Query, State,
        rejection::{JsonRejection, QueryRejection},
    },
    http::StatusCode,
    response::sse::{Event, KeepAlive, Sse},
};
use futures_util::{Stream, StreamExt, stream};
use serde::Deserialize;
use tokio::sync::broadcast;
use tokio_util::sync::CancellationToken;

use crate::{
    access::reading,
    database::{Database, Invoice, PAGE_ROWS},
    error::{ApiError, refusal},
};

/// The stream of a client that falls further behind ends, so that it knows to list again.
const CHANGES_KEPT: usize = 256;

#[derive(Clone)]
pub struct Service {
    database: Database,
    authorizer: Authorizer,
    changes: broadcast::Sender<Invoice>,
    stopping: CancellationToken,
}

#[derive(Deserialize)]
struct Page {
    #[serde(default)]
    after: i64,
}

#[derive(Deserialize)]
struct NewInvoice {
    cents: u32,
}

pub fn routes() -> Routes<Service> {
    let on_tenant = |action| Requirement::new(action, r#"Tenant::"{tenant}""#);
    // Invoices have a provider, so the database must have this one, and in the tenant that the URL names.
    let on_invoice = |action| Requirement::new(action, r#"Invoice::"{id}""#).tenant("{tenant}");
    let invoices = Routes::new()
        .get("/", list, on_tenant("ListInvoices"))
        .post("/", create, on_tenant("CreateInvoice"))
        .get("/{id}", read, on_invoice("ReadInvoice"))
        .post("/{id}/payment", pay, on_invoice("PayInvoice"));
    let events = Routes::new().get("/events", watch, on_tenant("ListInvoices"));
    Routes::new().nest("/v1/tenants/{tenant}", events.nest("/invoices", invoices))
}

/// The guarded router. Its audit records go to `audit`, and its streams end with `stopping`.
pub fn router(
    axess: &Axess,
    database: Database,
    audit: impl Fn(AuditRecord) + Send + Sync + 'static,
    stopping: CancellationToken,
) -> Result<Router, BoxError> {
    let authorizer = axess.authorizer().ok_or("axess.toml has no [cedar] table")?.clone();
    let service = Service { database, authorizer, changes: broadcast::Sender::new(CHANGES_KEPT), stopping };
    let guard = axess.layer().on_rejection(refusal).audit(move |event| audit(event.to_record()));
    Ok(routes().into_router().with_state(service).layer(guard))
}

async fn list(
    State(service): State<Service>,
    caller: Caller,
    Path(tenant): Path<String>,
    page: Result<Query<Page>, QueryRejection>,
) -> Result<Json<serde_json::Value>, ApiError> {
    let rows = service.database.invoices(&tenant, page?.after).await?;
    // The next page begins after the last row, also if that is hidden. So the caller may learn that one ID.
    let last = rows.last().filter(|_| rows.len() == usize::from(PAGE_ROWS)).map(|invoice| invoice.id);
    let invoices = service.authorizer.filter(&caller, rows, reading).await?;
    Ok(Json(serde_json::json!({ "invoices": invoices, "after": last })))
}

async fn create(
    State(service): State<Service>,
    Path(tenant): Path<String>,
    new: Result<Json<NewInvoice>, JsonRejection>,
) -> Result<(StatusCode, Json<Invoice>), ApiError> {
    let invoice = service.database.create(&tenant, new?.cents.into()).await?;
    Ok((StatusCode::CREATED, service.announce(invoice)))
}

async fn read(
    State(service): State<Service>,
    Path((_, id)): Path<(String, i64)>,
) -> Result<Json<Invoice>, ApiError> {
    service.database.invoice(id).await?.map(Json).ok_or(ApiError::Gone)
}

async fn pay(
    State(service): State<Service>,
    Path((_, id)): Path<(String, i64)>,
) -> Result<Json<Invoice>, ApiError> {
    let invoice = service.database.pay(id).await?.ok_or(ApiError::NotOpen)?;
    Ok(service.announce(invoice))
}

/// Each changed invoice that the caller may read. It needs no code for a ban, because Axess ends the stream.
async fn watch(
    State(service): State<Service>,
    caller: Caller,
    Path(tenant): Path<String>,
) -> Sse<impl Stream<Item = Result<Event, axum::Error>>> {
    let (changes, stopping) = (service.changes.subscribe(), service.stopping.cancelled_owned());
    let watcher = Watcher { authorizer: service.authorizer, caller, tenant, changes };
    let events = stream::unfold(watcher, async |mut watcher| Some((watcher.next().await?, watcher)));
    Sse::new(events.take_until(stopping)).keep_alive(KeepAlive::new())
}

struct Watcher {
    authorizer: Authorizer,
    caller: Caller,
    tenant: String,
    changes: broadcast::Receiver<Invoice>,
}

impl Watcher {
    async fn next(&mut self) -> Option<Result<Event, axum::Error>> {
        loop {
            let invoice = self.changes.recv().await.ok()?;
            if invoice.tenant != self.tenant {
                continue;
            }
            match self.authorizer.filter(&self.caller, vec![invoice], reading).await.as_deref() {
                Ok([]) => {}
                Ok([invoice, ..]) => return Some(Event::default().json_data(invoice)),
                Err(refusal) => return Some(Err(axum::Error::new(refusal.clone()))),
            }
        }
    }
}

impl Service {
    fn announce(&self, invoice: Invoice) -> Json<Invoice> {
        // This fails only if nobody is watching.
        let _ = self.changes.send(invoice.clone());
        Json(invoice)
    }
}
