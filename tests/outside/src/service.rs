//! What a whole service uses: declared routes, a filter, a tenant cache, audit records, tonic and the test kit's stack.

use std::time::Duration;

use axess::{
    AuditRecord, Axess, BoxError, Config, Reason,
    cedar::{Access, Authorizer, Caller, Cedar, Entity, Requirement, Routes},
    workload::{Tenant, TenantCache, TenantFn},
};
use axess_testkit::{TestStack, missing_routes};
use axum::{body::Body, extract::State, handler::Handler};
use tower::ServiceExt;

const CALLER: &str = "spiffe://prod.example.com/billing";
const POLICY: &str =
    r#"permit (principal, action, resource is Invoice) when { resource.tenant == principal.tenant };"#;
const CONFIG: &str = "
    trust = [{ domain = 'prod.example.com', bundle_file = 'absent.pem' }]
    tls = { cert_file = 'absent.pem', key_file = 'absent.key' }
    jwt_svid.audience = 'api'
    issuer = [{ url = 'https://127.0.0.1:1', audience = 'api' }]
    cedar = { policies = 'own.cedar', routes_file = 'routes.toml', answer_not_found = true }";

async fn list(State(authorizer): State<Authorizer>, caller: Caller) -> Result<String, axess::Rejection> {
    let read = |tenant: &&str| Access::new("Read", Entity::new("Invoice", "1").tenant(*tenant));
    Ok(authorizer.filter(&caller, vec!["acme", "globex"], read).await?.concat())
}

fn routes() -> Routes<Authorizer> {
    let (read, known) =
        (Requirement::new("Read", r#"Invoice::"1""#).tenant("acme"), Requirement::authenticated);
    let writes = Routes::default().post("/", "", known()).put("/", "", known()).patch("/", "", known());
    let invoices = writes.delete("/", "", known()).get("/", list, read).map_router(|router| router);
    Routes::new().nest("/invoices", invoices).merge(Routes::new().any("/", "", Requirement::public()))
}

pub async fn run() -> Result<(), BoxError> {
    let folder = std::env::temp_dir().join(format!("axess-outside-{}", std::process::id()));
    std::fs::create_dir(&folder)?;
    for (name, text) in [("axess.toml", CONFIG), ("own.cedar", POLICY), ("routes.toml", &routes().to_toml())]
    {
        std::fs::write(folder.join(name), text)?;
    }
    let acme = Tenant::new("acme");
    assert_eq!(
        (acme.id(), acme.get_slug(), acme.get_service(), acme.attributes().len()),
        ("acme", "acme", None, 0)
    );
    let tenants = TenantCache::new(TenantFn::new(async |_| Ok(Tenant::new("acme"))), Duration::from_secs(30));
    let config = Config::load(folder.join("axess.toml"))?.routes(&routes());
    let kit =
        TestStack::new(config.tenants("prod.example.com".parse()?, tenants.timeout(Duration::from_secs(60))))
            .await;
    std::fs::remove_dir_all(folder)?;

    let (axess, (sender, records)) = (kit.axess(), std::sync::mpsc::channel::<AuditRecord>());
    let guard = axess.layer().audit(move |event| {
        assert!(!event.is_observed() && event.route().is_some() && event.peer().is_some());
        drop(sender.send(event.to_record()));
    });
    let app =
        routes().into_router().with_state(axess.authorizer().ok_or("no policies")?.clone()).layer(guard);
    let app = app.fallback((async || "").layer(axess.layer_for(Requirement::authenticated())?));
    assert!(missing_routes(axess, &app).await.is_empty());
    kit.clock().advance(Duration::from_secs(1));
    let request = kit.request(&kit.svid(CALLER), "GET", "/invoices");
    let request = request.header("authorization", kit.token("https://127.0.0.1:1", "billing").bearer());
    assert_eq!(app.clone().oneshot(request.body(Body::empty())?).await?.status(), 200);
    let (admitted, filtered) = (records.try_recv()?, records.try_recv()?);
    assert_eq!(
        (admitted.outcome, admitted.method.as_str(), admitted.path.as_str()),
        ("allowed", "GET", "/invoices")
    );
    assert!(admitted.peer.is_some() && admitted.digest.is_some() && admitted.token_issuer.is_some());
    assert_eq!(serde_json::to_value(&filtered)?["rows"], 2);
    assert_eq!((filtered.call_id, filtered.rows_allowed), (admitted.call_id, Some(1)));
    let request =
        kit.request(None, "OPTIONS", "/invoices").header("authorization", kit.jwt_svid(CALLER).bearer());
    assert_eq!(app.oneshot(request.body(Body::empty())?).await?.status(), Reason::MethodNotAllowed.status());

    assert!(Axess::builder(axess.trust()).protected_resource("https://api.example.com").build().is_err());
    let (unguarded, ()) = axum::http::Request::new(()).into_parts();
    assert!(axess::cedar::Caller::try_from(&unguarded).is_err());

    let cedar = Cedar::policies(POLICY).routes(&routes()).answer_not_found();
    let observing = Axess::builder(axess.trust()).cedar(cedar).danger_observe_only().build()?;
    let observing =
        observing.audit(|_| ()).on_rejection(|rejection, request| rejection.response_to(&request.headers));
    assert!(observing.health().observe_only);
    let incoming = observing.bind("127.0.0.1:0").await?.into_incoming();
    let server = tonic::transport::Server::builder().layer(observing.layer()).add_routes(Default::default());
    Ok(server.serve_with_incoming_shutdown(incoming, async {}).await?)
}
