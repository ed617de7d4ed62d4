//! A tenant resolver that is slow, behind `TenantCache`.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use axess::{
    Reason, async_trait,
    workload::{Revision, SpiffeId, Tenant, TenantCache, TenantError, TenantResolver, Validity, WorkloadId},
};
use axum::Router;
use futures_util::future::join_all;
use tokio::sync::watch;

use crate::support::*;

/// It reads its answer first and then waits, as a database does whose reply is on its way.
#[derive(Default)]
struct Database {
    answer: Mutex<&'static str>,
    calls: AtomicUsize,
    is_stalled: watch::Sender<bool>,
    revision: Revision,
}

#[async_trait]
impl TenantResolver for Database {
    async fn resolve(&self, _: &WorkloadId) -> Result<Tenant, TenantError> {
        let answer = *self.answer.lock().unwrap();
        self.calls.fetch_add(1, Ordering::SeqCst);
        self.is_stalled.subscribe().wait_for(|is_stalled| !is_stalled).await.unwrap();
        match answer {
            "none" => Err(TenantError::NotFound),
            "down" => Err(TenantError::Unavailable("no connection".into())),
            "panic" => panic!("a bug in the resolver"),
            tenant => Ok(Tenant::new(tenant)),
        }
    }

    fn revision(&self) -> Option<Revision> {
        Some(self.revision.clone())
    }
}

impl Database {
    fn set(&self, answer: &'static str) {
        *self.answer.lock().unwrap() = answer;
    }

    fn calls(&self) -> usize {
        self.calls.load(Ordering::SeqCst)
    }
}

fn service(duration: Duration, timeout: Duration) -> (World, Router, Arc<Database>) {
    let (w, database) = (World::new(), Arc::new(Database::default()));
    database.set("acme");
    let store = w.ca.store().tenants(TenantCache::new(database.clone(), duration).timeout(timeout));
    let trust = axess::trust::Trust::builder().clock(w.clock.clock()).store(store).build().unwrap();
    let w = World { trust, ..w };
    let app = w.app();
    (w, app, database)
}

async fn tenant_of(app: &Router, request: http::request::Builder) -> serde_json::Value {
    send(app, request).await.is("ok").body["caller"]["tenant_id"].clone()
}

#[tokio::test]
async fn an_answer_stands_for_most_of_its_duration_and_no_other_cache_extends_it() {
    let (w, app, database) = service(MINUTE, HOUR);
    let token = w.ca.jwt_svid(BILLING, API).sign();
    assert_eq!(tenant_of(&app, from(&w.billing)).await, "acme");
    database.set("globex");
    // The token stage remembers this tenant with the token, just before the answer can first end.
    w.clock.advance(44 * SECOND);
    assert_eq!(tenant_of(&app, bearer(&token)).await, "acme");
    assert_eq!(database.calls(), 1);
    w.clock.advance(16 * SECOND);
    assert_eq!(tenant_of(&app, bearer(&token)).await, "globex");
    assert_eq!(tenant_of(&app, from(&w.billing)).await, "globex");
    assert_eq!(database.calls(), 2);
    w.ban(BILLING);
    send(&app, bearer(&token)).await.is("banned");
}

#[tokio::test]
async fn a_stream_or_a_job_leaves_its_tenant_when_the_answer_ends() {
    let (w, _, database) = service(MINUTE, HOUR);
    let (sender, kept) = std::sync::mpsc::channel();
    let keep = async move |validity: Validity| sender.send(validity).unwrap();
    let app = Router::new()
        .route("/", axum::routing::get(keep))
        .layer(w.stack().tokens(w.tokens()).build().unwrap().layer());
    send(&app, from(&w.billing)).await.is("ok");
    send(&app, bearer(w.ca.jwt_svid(BILLING, API).sign())).await.is("ok");
    let validities = [kept.try_recv().unwrap(), kept.try_recv().unwrap()];
    for (tenant, expected) in [("acme", Ok(())), ("globex", Err(Reason::UnknownTenant))] {
        database.set(tenant);
        w.clock.advance(MINUTE);
        for validity in &validities {
            assert_eq!(validity.check().await.map_err(|refusal| refusal.reason()), expected);
        }
    }
}

#[tokio::test]
async fn one_path_in_two_trust_domains_has_two_answers() {
    let database = Arc::new(Database::default());
    let cache = TenantCache::new(database.clone(), HOUR);
    for (domain, tenant) in [(DOMAIN, "acme"), ("partner.example.org", "globex")] {
        database.set(tenant);
        let id: SpiffeId = format!("spiffe://{domain}{BILLING}").parse().unwrap();
        assert_eq!(cache.resolve(&id.into()).await.unwrap().id(), tenant);
    }
}

#[tokio::test]
async fn concurrent_requests_of_one_workload_share_a_look_up_even_with_no_caching() {
    let (w, app, database) = service(Duration::ZERO, HOUR);
    database.is_stalled.send_replace(true);
    let requests = [&w.billing, &w.ledger].repeat(20).into_iter().map(|svid| tenant_of(&app, from(svid)));
    let releasing = async {
        eventually("both are looked up", async || database.calls() >= 2).await;
        database.is_stalled.send_replace(false);
    };
    let (tenants, ()) = tokio::join!(join_all(requests), releasing);
    assert_eq!((tenants.len(), database.calls()), (40, 2));
    tenant_of(&app, from(&w.billing)).await;
    assert_eq!(database.calls(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_time_out_a_failure_and_a_panic_are_503_and_none_is_remembered() {
    let (w, app, database) = service(MINUTE, 2 * SECOND);
    database.is_stalled.send_replace(true);
    send(&app, from(&w.billing))
        .await
        .says("unavailable", &format!("has not answered in 2s (for {:?})", w.ca.id(BILLING)));
    database.is_stalled.send_replace(false);
    for (answer, detail) in [("down", "no connection"), ("panic", "panicked")] {
        database.set(answer);
        assert_eq!(send(&app, from(&w.billing)).await.says("unavailable", detail).status, 503);
    }
    database.set("acme");
    assert_eq!(tenant_of(&app, from(&w.billing)).await, "acme");
}

#[tokio::test]
async fn an_unknown_workload_is_remembered_for_a_second() {
    let (w, app, database) = service(MINUTE, HOUR);
    database.set("none");
    send(&app, from(&w.billing)).await.is("unknown_tenant");
    database.set("acme");
    send(&app, from(&w.billing)).await.is("unknown_tenant");
    w.clock.advance(SECOND);
    assert_eq!(tenant_of(&app, from(&w.billing)).await, "acme");
}

#[tokio::test]
async fn a_revision_ends_both_a_remembered_answer_and_one_that_is_on_its_way() {
    let (w, app, database) = service(MINUTE, HOUR);
    tenant_of(&app, from(&w.billing)).await;
    database.revision.advance();
    database.is_stalled.send_replace(true);
    let after_a_change = async {
        eventually("the old answer is read", async || database.calls() == 2).await;
        database.set("globex");
        database.revision.advance();
        tokio::join!(tenant_of(&app, from(&w.billing)), async { database.is_stalled.send_replace(false) }).0
    };
    assert_eq!(tokio::join!(tenant_of(&app, from(&w.billing)), after_a_change).1, "globex");
}

#[tokio::test]
async fn a_caller_that_hangs_up_does_not_fail_those_that_share_its_look_up() {
    let (w, app, database) = service(MINUTE, HOUR);
    database.is_stalled.send_replace(true);
    hang_up_during_look_up(&w, &app, &database).await;
    let (tenant, _) =
        tokio::join!(tenant_of(&app, from(&w.billing)), async { database.is_stalled.send_replace(false) });
    assert_eq!((tenant, database.calls()), ("acme".into(), 1));
}

#[test]
fn a_look_up_that_died_with_its_runtime_is_begun_again() {
    let (w, app, database) = service(MINUTE, HOUR);
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    database.is_stalled.send_replace(true);
    runtime().block_on(hang_up_during_look_up(&w, &app, &database));
    database.is_stalled.send_replace(false);
    assert_eq!(runtime().block_on(tenant_of(&app, from(&w.billing))), "acme");
}

async fn hang_up_during_look_up(w: &World, app: &Router, database: &Database) {
    tokio::select! {
        _ = send(app, from(&w.billing)) => panic!("the database has not answered"),
        () = eventually("it is looked up", async || database.calls() == 1) => {}
    }
}
