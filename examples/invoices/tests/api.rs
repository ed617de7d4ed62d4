//! The service under its real `axess.toml`, with no certificate file and no socket.

use std::time::Duration;

use axess::AuditRecord;
use axess_testkit::{Jwt, TestStack};
use axum::{Router, body::Body, response::Response};
use futures_util::StreamExt;
use invoices::{access, api, database::Database};
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

const BILLING: &str = "spiffe://prod.example.com/acme/billing";
const REPORTS: &str = "spiffe://prod.example.com/acme/reports";

const PORTAL: &str = "spiffe://prod.example.com/platform/portal";
const AGENT: &str = "spiffe://prod.example.com/platform/agent";

struct Service {
    kit: TestStack,
    app: Router,
    database: Database,
    audit: mpsc::Receiver<AuditRecord>,
    stopping: CancellationToken,
}

impl Service {
    /// Invoice 1 is acme's, 2 is a large one of acme's, and 3 is globex's.
    async fn start() -> Self {
        let database = Database::open("sqlite::memory:").await.unwrap();
        for (workload, tenant) in
            [(BILLING, "acme"), (REPORTS, "acme"), (PORTAL, "platform"), (AGENT, "platform")]
        {
            database.set_tenant(workload, tenant).await.unwrap();
        }
        for (tenant, cents) in [("acme", 100), ("acme", 1_000_000), ("globex", 100)] {
            database.create(tenant, cents).await.unwrap();
        }
        // This also fails if `routes.toml` is out of date.
        let kit = TestStack::new(access::config(&database, &api::routes()).unwrap()).await;
        let ((sender, audit), stopping) = (mpsc::channel(100), CancellationToken::new());
        let sink = move |record| drop(sender.try_send(record));
        let app = api::router(kit.axess(), database.clone(), sink, stopping.clone()).unwrap();
        Self { kit, app, database, audit, stopping }
    }

    async fn send(&self, caller: &str, method: &str, path: &str, body: Value) -> Response {
        let request = self.kit.request(&self.kit.svid(caller), method, &format!("/v1/tenants{path}"));
        let request = request.header("content-type", "application/json").body(Body::from(body.to_string()));
        self.app.clone().oneshot(request.unwrap()).await.unwrap()
    }

    /// The status that `caller` gets with this token, which is bound to its certificate.
    async fn status_with(&self, token: &Jwt, caller: &str, method: &str, path: &str) -> u16 {
        let svid = self.kit.svid(caller);
        let request = self.kit.request(&svid, method, &format!("/v1/tenants{path}"));
        let request = request.header("authorization", token.clone().bound_to(svid.thumbprint()).bearer());
        self.app.clone().oneshot(request.body(Body::empty()).unwrap()).await.unwrap().status().as_u16()
    }

    fn users_token(&self, tenant: &str, group: &str) -> Jwt {
        self.kit
            .token("https://login.example.com", "ann")
            .claim("org", tenant)
            .claim("groups", json!([group]))
    }

    async fn call(&self, caller: &str, method: &str, path: &str) -> (u16, Value) {
        let (head, body) = self.send(caller, method, path, Value::Null).await.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
        (head.status.as_u16(), serde_json::from_slice(&body).unwrap())
    }
}

fn error(status: u16, code: &str) -> (u16, Value) {
    (status, json!({ "error": code }))
}

#[tokio::test]
async fn a_workload_reads_its_own_tenants_invoice() {
    let service = Service::start().await;
    let invoice = json!({ "id": 1, "tenant": "acme", "cents": 100, "status": "open" });
    assert_eq!(service.call(REPORTS, "GET", "/acme/invoices/1").await, (200, invoice));
}

#[tokio::test]
async fn no_url_leads_to_another_tenants_invoice_or_tells_that_it_exists() {
    let service = Service::start().await;
    for path in [
        "/globex/invoices/3",
        "/acme/invoices/3",
        "/acme/invoices/03",
        "/acme/invoices/99",
        "/globex/invoices",
    ] {
        assert_eq!(service.call(BILLING, "GET", path).await, error(403, "forbidden"), "{path}");
    }
}

#[tokio::test]
async fn only_billing_pays_and_only_once() {
    let service = Service::start().await;
    assert_eq!(service.call(REPORTS, "POST", "/acme/invoices/1/payment").await, error(403, "forbidden"));
    assert_eq!(service.call(BILLING, "POST", "/acme/invoices/1/payment").await.1["status"], "paid");
    assert_eq!(service.call(BILLING, "POST", "/acme/invoices/1/payment").await, error(409, "not_open"));
}

#[tokio::test]
async fn a_list_hides_large_invoices_and_its_two_audit_records_can_be_joined() {
    let mut service = Service::start().await;
    for (caller, count) in [(REPORTS, 1), (BILLING, 2)] {
        let (_, page) = service.call(caller, "GET", "/acme/invoices").await;
        assert_eq!(page["invoices"].as_array().unwrap().len(), count);
        assert_eq!(page["after"], Value::Null);
        let (request, filter) = (service.audit.try_recv().unwrap(), service.audit.try_recv().unwrap());
        assert_eq!(
            (filter.call_id, filter.rows, filter.rows_allowed),
            (request.call_id, Some(2), Some(count))
        );
    }
}

#[tokio::test]
async fn a_wrong_path_method_query_or_body_gets_the_one_error_format() {
    let service = Service::start().await;
    assert_eq!(service.call(BILLING, "GET", "/acme/invoices?after=x").await, error(400, "bad_query"));
    assert_eq!(service.call(BILLING, "POST", "/acme/invoices").await, error(422, "bad_body"));
    assert_eq!(service.call(BILLING, "GET", "/acme/receipts").await, error(404, "not_found"));
    assert_eq!(service.call(BILLING, "DELETE", "/acme/invoices/1").await, error(405, "method_not_allowed"));
}

#[tokio::test]
async fn the_database_says_which_tenant_a_workload_is_in() {
    let service = Service::start().await;
    let stranger = "spiffe://prod.example.com/acme/stranger";
    assert_eq!(service.call(stranger, "GET", "/acme/invoices").await, error(403, "unknown_tenant"));
    assert_eq!(service.call(REPORTS, "GET", "/acme/invoices").await.0, 200);
    service.database.set_tenant(REPORTS, "globex").await.unwrap();
    service.kit.clock().advance(Duration::from_secs(30));
    assert_eq!(service.call(REPORTS, "GET", "/acme/invoices").await, error(403, "forbidden"));
    service.database.close().await;
    assert_eq!(service.call(BILLING, "GET", "/acme/invoices").await, error(503, "unavailable"));
}

#[tokio::test]
async fn a_stream_shows_what_its_caller_may_read_and_ends_on_a_ban() {
    let service = Service::start().await;
    let mut events =
        service.send(REPORTS, "GET", "/acme/events", Value::Null).await.into_body().into_data_stream();
    for cents in [5_000_000, 700] {
        assert_eq!(
            service.send(BILLING, "POST", "/acme/invoices", json!({ "cents": cents })).await.status(),
            201
        );
    }
    let first = events.next().await.unwrap().unwrap();
    assert!(str::from_utf8(&first).unwrap().contains(r#""cents":700"#));
    service.kit.axess().trust().ban(&REPORTS.parse().unwrap(), "its key has leaked");
    assert!(events.next().await.unwrap().unwrap_err().to_string().starts_with("banned"));
}

#[tokio::test]
async fn a_stream_ends_in_good_order_when_the_service_stops() {
    let service = Service::start().await;
    let mut events =
        service.send(REPORTS, "GET", "/acme/events", Value::Null).await.into_body().into_data_stream();
    service.stopping.cancel();
    assert!(events.next().await.is_none());
}

#[tokio::test]
async fn the_portal_serves_each_user_in_that_users_tenant() {
    let service = Service::start().await;
    for (tenant, group, method, path, status) in [
        ("acme", "sales", "GET", "/acme/invoices/1", 200),
        ("globex", "sales", "GET", "/globex/invoices/3", 200),
        ("globex", "finance", "GET", "/acme/invoices/1", 403),
        ("globex", "finance", "POST", "/acme/invoices/1/payment", 403),
        ("acme", "sales", "POST", "/acme/invoices/1/payment", 403),
        ("acme", "finance", "POST", "/acme/invoices/1/payment", 200),
    ] {
        let token = service.users_token(tenant, group);
        assert_eq!(service.status_with(&token, PORTAL, method, path).await, status, "{tenant} {path}");
    }
    let of_globex = service.users_token("globex", "finance");
    assert_eq!(service.status_with(&of_globex, BILLING, "GET", "/globex/invoices/3").await, 401);
}

#[tokio::test]
async fn the_agent_reads_for_its_user_and_does_not_pay() {
    let mut service = Service::start().await;
    let token = service.users_token("acme", "finance").claim("act", json!({ "sub": AGENT }));
    assert_eq!(service.status_with(&token, AGENT, "GET", "/acme/invoices/1").await, 200);
    let AuditRecord { workload, user, tenant, home_tenant, .. } = service.audit.try_recv().unwrap();
    assert_eq!([workload, user, tenant, home_tenant].map(Option::unwrap), [AGENT, "ann", "acme", "platform"]);
    assert_eq!(service.status_with(&token, AGENT, "POST", "/acme/invoices/1/payment").await, 403);
}
