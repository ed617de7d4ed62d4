//! Memory, by counting allocations. It is a binary of its own because the count covers the whole process.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::indexing_slicing, clippy::panic)]

mod support;

use axess::{
    Axess, BoxError, Limits,
    cedar::{Cedar, Entity, EntityProvider, Requirement},
    terminator::{HeaderFormat, Terminator},
    trust::{Bundle, Trust, TrustStore},
    workload::{PeerCertChain, WorkloadPrincipal},
};
use axess_testkit::Ca;
use serde_json::json;
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use support::*;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<std::alloc::System> = &INSTRUMENTED_SYSTEM;
static ALONE: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

#[tokio::test]
async fn input_just_past_a_limit_is_refused_before_it_is_copied() {
    let (_alone, w, limits) = (ALONE.lock().await, World::new(), Limits::default());
    let (mesh, direct) = (w.behind(HeaderFormat::envoy()), w.app());
    for (app, request) in [
        (&mesh, gated().header(XFCC, "a".repeat(limits.header_bytes + 1))),
        (&mesh, gated().header(XFCC, vec!["a=b"; limits.xfcc_elements + 1].join(","))),
        (&mesh, gated().header(XFCC, format!("URI={:a<2049}", w.ca.id("/")))),
        (&direct, bearer("a".repeat(limits.token_bytes + 1))),
        (
            &direct,
            anonymous().extension(PeerCertChain::unverified(vec![
                w.billing.chain()[0].clone();
                limits.chain_certificates + 1
            ])),
        ),
    ] {
        let region = Region::new(ALLOCATOR);
        send(app, request).await.is("too_large");
        assert!(region.change().bytes_allocated < 32 << 10, "{:?}", region.change());
    }

    let (app, holder) = (w.with_dpop(dpop::dpop()), w.holder("job"));
    send(&app, holder.request()).await.is("ok");
    let request = holder.without_proof().header("dpop", "a".repeat(limits.token_bytes + 1));
    let region = Region::new(ALLOCATOR);
    send(&app, request).await.says("invalid_dpop_proof", "expected at most");
    assert!(region.change().bytes_allocated < 32 << 10, "{:?}", region.change());
}

#[tokio::test]
async fn ten_times_the_input_costs_no_more_than_ten_times_the_allocations() {
    let (_alone, folder, ca) = (ALONE.lock().await, Folder::new(), Ca::new(DOMAIN));
    let keys: Vec<_> =
        (0..500).flat_map(|_| Ca::new(DOMAIN).bundle_json()["keys"].as_array().unwrap().clone()).collect();
    let bundle_keys =
        |count: usize| drop(Bundle::parse(json!({ "keys": keys[..count] }).to_string()).unwrap());
    let domains = |count: usize| {
        let stores = (0..count)
            .map(|at| TrustStore::new(format!("d{at}.example").parse().unwrap()).bundle(ca.bundle()));
        Axess::builder(&stores.fold(Trust::builder(), |trust, store| trust.store(store)).build().unwrap())
            .build()
            .unwrap();
    };
    let bans = |count: usize| {
        let lines: String = (0..count).map(|at| format!("spiffe://{DOMAIN}/{at}/* reason\n")).collect();
        Trust::builder().ban_file(folder.write("bans", lines)).build().unwrap();
    };
    let policies = |count: usize| {
        let text: String = (0..count)
            .map(|at| format!("permit (principal in Tenant::\"{at}\", action, resource);\n"))
            .collect();
        Cedar::policies(text).build().unwrap();
    };
    assert_linear("bundle keys", &bundle_keys);
    assert_linear("domains", &domains);
    assert_linear("bans", &bans);
    assert_linear("policies", &policies);
}

fn assert_linear(what: &str, load: &dyn Fn(usize)) {
    let [_warm, usual, tenfold] = [100, 100, 1000].map(|count| {
        let region = Region::new(ALLOCATOR);
        load(count);
        region.change()
    });
    // Tables double as they grow, which moves the bytes by up to a factor of two.
    assert!(
        tenfold.allocations <= 11 * usual.allocations
            && tenfold.bytes_allocated <= 20 * usual.bytes_allocated,
        "{what}: {usual:?} {tenfold:?}"
    );
}

fn each(count: usize, part: impl Fn(usize) -> String) -> String {
    (0..count).map(part).collect()
}

/// Adds routes with an action each. `resource` gives a route's resource.
fn with_routes(cedar: Cedar, count: usize, resource: impl Fn(usize) -> String) -> Cedar {
    (0..count).fold(cedar, |cedar, at| {
        cedar.route("GET", format!("/r{at}"), Requirement::new(format!("A{at}"), resource(at)))
    })
}

#[tokio::test]
async fn ten_times_the_routes_and_their_policies_cost_ten_times_the_allocations() {
    let _alone = ALONE.lock().await;
    let shapes = [
        (r#"action == Action::"A%", resource"#, r#"Doc::"a""#),
        (r#"action in [Action::"A%"], resource is Doc%"#, r#"Doc%::"a""#),
        ("action, resource is Doc%", r#"Doc%::"a""#),
        (r#"action, resource == Doc::"d%""#, r#"Doc::"d%""#),
    ];
    for (scope, resource) in shapes {
        assert_linear(scope, &|count| {
            let policy = format!("permit (principal, {scope}) when {{ context has token }};");
            let cedar = Cedar::policies(each(count, |at| policy.replace('%', &at.to_string())));
            with_routes(cedar, count, |at| resource.replace('%', &at.to_string())).build().unwrap();
        });
    }
}

#[tokio::test]
async fn memory_levels_off_at_the_caches_bound() {
    const BOUND: usize = 256 << 10;
    let (_alone, mut limits) = (ALONE.lock().await, Limits::default());
    limits.cache_bytes = BOUND;
    let w = World::with(|trust| trust.limits(limits));
    let cedar = Cedar::policies("permit (principal, action, resource);").route(
        "GET",
        "/",
        Requirement::new("Read", r#"Api::"a""#),
    );
    let app = app_of(
        w.stack()
            .terminator(Terminator::new(HeaderFormat::envoy()).token(GATE))
            .tokens(w.tokens())
            .cedar(cedar),
    );
    let region = Region::new(ALLOCATOR);
    for number in 0..3000 {
        let svid = w.ca.svid(&format!("/ns/n{number}/sa/a"));
        let token = w
            .issuer
            .token("a", API)
            .bound_to(svid.thumbprint())
            .claim("wide", json!(vec![json!({ "a": [] }); number % 50]));
        send(&app, gated().header(XFCC, svid.xfcc_with_cert()).header("authorization", token.bearer()))
            .await
            .is("ok");
    }
    let held = region.change().bytes_allocated.saturating_sub(region.change().bytes_deallocated);
    assert!((BOUND..3 * BOUND + (64 << 10)).contains(&held), "three caches hold {held} bytes");
}

/// Each invoice has a long note, which becomes a part of its decision's key.
struct Notes;

#[axess::async_trait]
impl EntityProvider for Notes {
    async fn entities(&self, _: &WorkloadPrincipal, id: &str) -> Result<Vec<Entity>, BoxError> {
        Ok(vec![Entity::new("Invoice", id).attribute("note", format!("{id:>8000}"))])
    }
}

#[tokio::test]
async fn a_providers_values_count_towards_the_bound_of_the_decision_cache() {
    const BOUND: usize = 256 << 10;
    let (_alone, mut limits) = (ALONE.lock().await, Limits::default());
    limits.cache_bytes = BOUND;
    let w = World::with(|trust| trust.limits(limits));
    let cedar = Cedar::policies(
        r#"permit (principal, action, resource is Invoice) when { resource.note like " *" };"#,
    )
    .schema("entity Invoice { note: String };")
    .route("GET", "/{id}", Requirement::new("Read", r#"Invoice::"{id}""#))
    .provider("Invoice", Notes);
    let app = axum::Router::new()
        .route("/{id}", axum::routing::get(""))
        .layer(w.stack().cedar(cedar).build().unwrap().layer());
    let region = Region::new(ALLOCATOR);
    for number in 0..300 {
        send(&app, w.billing.request("GET", &format!("/{number}"))).await.is("ok");
    }
    let held = held_in(&region);
    assert!((BOUND / 2..2 * BOUND).contains(&held), "the cache holds {held} bytes");
}

/// The heap that is in use since `region` began, with what glibc adds to each allocation on average.
fn held_in(region: &Region<'_, std::alloc::System>) -> usize {
    let change = region.change();
    let overhead = 16 * change.allocations.saturating_sub(change.deallocations);
    change.bytes_allocated.saturating_sub(change.bytes_deallocated) + overhead
}

const CALLERS: usize = 400;

/// The heap that a request of each caller leaves behind.
async fn heap_after_callers(cache_bytes: usize, with_header: bool, with_token: bool) -> usize {
    let mut limits = Limits::default();
    limits.cache_bytes = cache_bytes;
    let w = World::with(|trust| trust.limits(limits));
    let app =
        app_of(w.stack().terminator(Terminator::new(HeaderFormat::envoy()).token(GATE)).tokens(w.tokens()));
    let region = Region::new(ALLOCATOR);
    for number in 0..CALLERS {
        let svid = w.ca.svid(&format!("/svc/s{number}/tenant-acme"));
        let (mut request, mut token) = (gated(), w.issuer.token("client", API).claim("scope", "read"));
        if with_header {
            (request, token) =
                (request.header(XFCC, svid.xfcc_with_cert()), token.bound_to(svid.thumbprint()));
        }
        if with_token {
            request = request.header("authorization", token.bearer());
        }
        send(&app, request).await.is("ok");
    }
    held_in(&region)
}

#[tokio::test]
async fn a_known_caller_takes_few_bytes_and_each_cache_counts_them_fairly() {
    const BOUND: usize = 768 << 10;
    let _alone = ALONE.lock().await;
    let each = heap_after_callers(Limits::default().cache_bytes, true, true).await / CALLERS;
    assert!(each < 7700, "a caller takes {each} bytes");
    for (with_header, with_token) in [(true, false), (false, true)] {
        let share = heap_after_callers(BOUND, with_header, with_token).await as f64 / BOUND as f64;
        assert!(
            (0.8..1.15).contains(&share),
            "a full cache takes {share} of its bound; header: {with_header}"
        );
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_watching_thread_ends_with_the_last_stack() {
    let _alone = ALONE.lock().await;
    let is_watching = || {
        let names = std::fs::read_dir("/proc/self/task")
            .unwrap()
            .filter_map(|task| std::fs::read_to_string(task.ok()?.path().join("comm")).ok());
        names.into_iter().any(|name| name.trim() == "axess-watch" || name.trim() == "axess-read")
    };
    let folder = Folder::new();
    let w = World::with(|trust| trust.ban_file(folder.write("bans", "")));
    w.stack().build().unwrap().reload().unwrap();
    let app = w.behind(HeaderFormat::envoy());
    send(&app, gated().header(XFCC, w.billing.xfcc())).await.is("ok");
    eventually("the thread runs", async || is_watching()).await;
    drop((w, app));
    eventually("the thread has ended", async || !is_watching()).await;
}

#[tokio::test]
async fn ten_times_the_names_cost_ten_times_the_search_for_misspelt_ones() {
    let _alone = ALONE.lock().await;
    assert_linear("unknown groups", &|count| {
        let forbids =
            each(count, |at| format!("forbid (principal in Group::\"new-{at}\", action, resource);\n"));
        let groups = (0..count).map(|at| json!({ "uid": { "type": "Group", "id": format!("old-{at}") } }));
        let cedar = Cedar::policies(forbids).entities(serde_json::Value::from_iter(groups).to_string());
        assert_eq!(cedar.build().unwrap().health().sources[0].warnings.len(), count);
    });
    assert_linear("routes beside declared actions", &|count| {
        let schema = each(count, |at| format!("action Declared{at};"));
        with_routes(Cedar::policies("").schema(schema), count, |_| r#"Doc::"a""#.into()).build().unwrap();
    });
}

#[tokio::test]
async fn ten_times_the_stars_in_a_pattern_cost_ten_times_the_allocations() {
    let _alone = ALONE.lock().await;
    assert_linear("stars", &|count| {
        let test = format!("context.request.path like \"x{}\"", "*".repeat(5 * count));
        Cedar::policies(format!("permit (principal, action, resource) when {{ {test} }};")).build().unwrap();
    });
}
