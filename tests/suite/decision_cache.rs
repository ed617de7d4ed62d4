//! A remembered decision equals a fresh one, on random entity graphs and in random orders.

use std::time::Duration;

use axess::{
    Axess, Limits,
    cedar::{Cedar, Requirement},
    terminator::{HeaderFormat, Terminator},
    trust::Trust,
};
use axess_testkit::Ca;
use axum::{Router, routing::any};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::{oracle::*, support::*};

const SCHEMA: &str = "entity Folder in [Tenant, Group, Workload] { tenant?: String };
    entity Job in [Tenant, Group, Workload, Folder] { tenant?: String, owner?: Workload, home?: Folder } tags Workload;
    action Run appliesTo { principal: Workload, resource: [Job, Folder, Workload, Tenant, Group] };";
const TENANTS: [&str; 2] = ["acme", "globex"];
const IDS: [&str; 2] = ["1", "2"];
const ROUTES: [(&str, &str, bool); 8] = [
    ("/tenants/{tenant}", r#"Tenant::"{tenant}""#, false),
    ("/groups/{id}", r#"Group::"{id}""#, false),
    ("/jobs/{id}", r#"Job::"{id}""#, false),
    ("/folders/{id}", r#"Folder::"{id}""#, false),
    ("/first", r#"Job::"1""#, false),
    ("/{tenant}/jobs/{id}", r#"Job::"{id}""#, true),
    ("/{tenant}/folders/{id}", r#"Folder::"{id}""#, true),
    ("/{tenant}/workloads/{id}", r#"Workload::"spiffe://prod.example.com/ns/{tenant}/sa/{id}""#, false),
];

fn any_id(rng: &mut Rng, kind: &str) -> String {
    match kind {
        "Workload" => format!("spiffe://{DOMAIN}/ns/{}/sa/{}", pick(rng, &TENANTS), pick(rng, &IDS)),
        "Tenant" => pick(rng, &TENANTS).into(),
        _ => pick(rng, &IDS).into(),
    }
}

fn any_uid(rng: &mut Rng, kinds: &[&str]) -> Value {
    let kind = pick(rng, kinds);
    json!({ "type": kind, "id": any_id(rng, kind) })
}

fn any_literal(rng: &mut Rng, kinds: &[&str]) -> String {
    let kind = pick(rng, kinds);
    format!("{kind}::{:?}", any_id(rng, kind))
}

/// Sparse, because each kind of link makes the cache more careful, and would hide a fault in another.
fn any_graph(rng: &mut Rng) -> Value {
    let mut entities: Vec<Value> = Vec::new();
    for _ in 0..rng.usize(..4) {
        let uid = any_uid(rng, &["Job", "Job", "Job", "Folder", "Folder", "Workload", "Tenant"]);
        let above: &[_] = match uid["type"].as_str().unwrap() {
            "Job" => &["Workload", "Workload", "Folder", "Folder", "Tenant", "Group"],
            "Folder" => &["Workload", "Tenant", "Group"],
            _ => &["Group"],
        };
        let mut entity = json!({ "uid": uid, "attrs": {}, "tags": {}, "parents": [any_uid(rng, above)] });
        match (uid["type"] == "Job", rng.u8(..10)) {
            (true, 0) => entity["attrs"]["owner"] = any_uid(rng, &["Workload"]),
            (true, 1) => entity["attrs"]["home"] = any_uid(rng, &["Folder"]),
            (true, 2) => entity["attrs"]["tenant"] = pick(rng, &TENANTS).into(),
            (true, 3) => entity["tags"]["runner"] = any_uid(rng, &["Workload"]),
            _ => {}
        }
        if entities.iter().all(|earlier| earlier["uid"] != uid) {
            entities.push(entity);
        }
    }
    entities.into()
}

fn any_policy(rng: &mut Rng) -> String {
    let (above, job) =
        (any_literal(rng, &["Tenant", "Tenant", "Tenant", "Group", "Workload"]), any_literal(rng, &["Job"]));
    let condition = match rng.u8(..17) {
        0..3 => return format!("permit (principal, action, resource in {above});"),
        3 => return format!("permit (principal in {above}, action, resource);"),
        4..7 => format!("{job} in {above}"),
        7 => format!("resource in {above}"),
        8 => "resource in principal".into(),
        9 => "resource has tenant && resource.tenant == principal.tenant".into(),
        10 => format!("{job} has owner && {job}.owner in {above}"),
        11 => format!("{job} has home && {job}.home in {above}"),
        12 => r#"resource is Job && resource.hasTag("runner") && resource.getTag("runner").service == "1""#
            .into(),
        13 => "principal in resource".into(),
        14 => format!("resource == {job}"),
        15 => return format!("permit (principal, action, resource == {job});"),
        _ => r#"resource is Workload && resource.tenant == "acme""#.into(),
    };
    match rng.u8(..4) {
        0 => format!(
            "permit (principal, action, resource); forbid (principal, action, resource) when {{ {condition} }};"
        ),
        _ => format!("permit (principal, action, resource) when {{ {condition} }};"),
    }
}

fn app(ca: &Ca, policies: &str, entities: &Value, cache_duration: Duration) -> Router {
    let mut limits = Limits::default();
    limits.cache_duration = cache_duration;
    let trust = Trust::builder().limits(limits).store(ca.store().tenants(templates())).build().unwrap();
    let (mut cedar, mut router) =
        (Cedar::policies(policies).schema(SCHEMA).entities(entities.to_string()), Router::new());
    for (path, resource, has_tenant) in ROUTES {
        let run = Requirement::new("Run", resource);
        cedar = cedar.route("GET", path, if has_tenant { run.tenant("{tenant}") } else { run });
        router = router.route(path, any(async || ()));
    }
    let terminator = Terminator::new(HeaderFormat::istio()).token(GATE);
    router.layer(Axess::builder(&trust).terminator(terminator).cedar(cedar).build().expect(policies).layer())
}

fn request(caller: &str, path: &str) -> http::request::Builder {
    gated().uri(path).header(XFCC, format!("URI={caller}"))
}

#[tokio::test]
async fn a_job_under_a_workload_is_in_that_workloads_tenant_for_it_alone() {
    let ca = Ca::new(DOMAIN);
    let [owner, other] = ["/ns/acme/sa/1", "/ns/acme/sa/2"].map(|path| ca.id(path));
    let entities =
        json!([{ "uid": { "type": "Job", "id": "1" }, "parents": [{ "type": "Workload", "id": owner }] }]);
    for order in [[(&owner, "ok"), (&other, "forbidden")], [(&other, "forbidden"), (&owner, "ok")]] {
        let app = app(&ca, r#"permit (principal, action, resource in Tenant::"acme");"#, &entities, MINUTE);
        for (caller, reason) in order {
            send(&app, request(caller, "/jobs/1")).await.is(reason);
        }
    }
}

#[tokio::test]
async fn a_parent_with_no_entry_is_in_a_tenant_only_while_it_is_the_resource() {
    let ca = Ca::new(DOMAIN);
    let entities =
        json!([{ "uid": { "type": "Job", "id": "1" }, "parents": [{ "type": "Folder", "id": "1" }] }]);
    let app = app(
        &ca,
        r#"permit (principal, action, resource) when { Job::"1" in Tenant::"acme" };"#,
        &entities,
        MINUTE,
    );
    for (path, reason) in
        [("/acme/folders/1", "ok"), ("/acme/folders/2", "forbidden"), ("/globex/folders/1", "forbidden")]
    {
        send(&app, request(&ca.id(BILLING), path)).await.is(reason);
    }
}

#[tokio::test]
async fn a_resource_that_is_named_in_any_one_way_does_not_get_the_answer_for_a_new_one() {
    let schema = "entity Doc in [Doc] { one?: Doc, held?: { inner: Doc }, many?: Set<Doc> } tags Doc;
        entity Workload { home?: Doc };
        action Read appliesTo { principal: Workload, resource: Doc };";
    let (caller, named) = ("spiffe://d/a", uid("Doc", "named"));
    let holder = |data: Value| merged(json!({ "uid": uid("Doc", "holder") }), data);
    let when =
        |condition: &str| format!("resource) when {{ {} }}", condition.replace('@', r#"Doc::"holder""#));
    for (rest, entity) in [
        (r#"resource == Doc::"named")"#.into(), holder(json!({}))),
        (r#"resource in Doc::"named")"#.into(), holder(json!({}))),
        (when(r#"[Doc::"named"].contains(resource)"#), holder(json!({}))),
        (when("resource has one"), json!({ "uid": named, "attrs": { "one": uid("Doc", "holder") } })),
        (when("@ in resource"), holder(json!({ "parents": [named] }))),
        (when("@ has one && @.one == resource"), holder(json!({ "attrs": { "one": named } }))),
        (
            when("@ has held && @.held.inner == resource"),
            holder(json!({ "attrs": { "held": { "inner": named } } })),
        ),
        (when("@ has many && @.many.contains(resource)"), holder(json!({ "attrs": { "many": [named] } }))),
        (when(r#"@.hasTag("t") && @.getTag("t") == resource"#), holder(json!({ "tags": { "t": named } }))),
        (
            when("principal has home && principal.home == resource"),
            json!({ "uid": uid("Workload", caller), "attrs": { "home": named } }),
        ),
    ] {
        let cedar = Cedar::policies(format!("permit (principal, action, {rest};")).schema(schema);
        let cedar = cedar.entities(json!([entity]).to_string());
        let authorizer =
            cedar.route("GET", "/{id}", Requirement::new("Read", r#"Doc::"{id}""#)).build().unwrap();
        let app = Router::new().route("/{id}", any(async || ())).layer(authorizer.layer());
        for (path, reason) in [("/new", "forbidden"), ("/named", "ok"), ("/newer", "forbidden")] {
            assert_eq!(send(&app, called_by(caller).uri(path)).await.reason, reason, "{path}: {rest}");
        }
    }
}

#[tokio::test]
async fn a_policys_error_names_this_requests_resource() {
    let w = World::new();
    let cedar = Cedar::policies(
        r#"permit (principal, action == Action::"Run", resource) when { resource.tenant == "acme" };"#,
    )
    .schema("entity Job { tenant: String }; action Run appliesTo { principal: Workload, resource: Job };")
    .route("GET", "/{id}", Requirement::new("Run", r#"Job::"{id}""#));
    let guard = w.stack().cedar(cedar).build().unwrap().layer();
    let app = Router::new().route("/{id}", any(echo)).layer(guard);
    for id in IDS {
        send(&app, w.billing.request("GET", &format!("/{id}")))
            .await
            .says("forbidden", &format!("`Job::\"{id}\"` does not exist"));
    }
}

#[tokio::test]
async fn random_entity_graphs_decide_alike_with_caches_on_and_off() {
    let (ca, mut outcomes) = (Ca::new(DOMAIN), [0, 0]);
    for seed in 0..250 {
        let rng = &mut Rng::with_seed(seed);
        let (entities, policies) =
            (any_graph(rng), (0..rng.usize(1..3)).map(|_| any_policy(rng)).collect::<String>());
        let [cached, fresh] =
            [MINUTE, Duration::ZERO].map(|duration| app(&ca, &policies, &entities, duration));
        for _ in 0..60 {
            let caller = any_id(rng, "Workload");
            let path = pick(rng, &ROUTES)
                .0
                .replace("{tenant}", pick(rng, &TENANTS))
                .replace("{id}", pick(rng, &["1", "2", "1", "2", "new", "newer"]));
            let (cached, fresh) =
                (send(&cached, request(&caller, &path)).await, send(&fresh, request(&caller, &path)).await);
            assert_eq!(
                (&cached.reason, &cached.detail),
                (&fresh.reason, &fresh.detail),
                "seed {seed}: {caller} {path}\n{policies}\n{entities}"
            );
            outcomes[usize::from(fresh.status == 200)] += 1;
        }
    }
    assert!(outcomes.iter().all(|count| *count > 2000), "{outcomes:?}");
}
