//! A workload that serves several tenants is in its token's or its session's tenant, and in no other.

use std::sync::{Arc, Mutex};

use axess::{
    AxessBuilder, Config,
    cedar::{Cedar, Requirement},
    token::{TokenIssuer, Tokens},
    workload::{Credentials, IdPattern, Tenant, TenantFn, User, Validity},
};
use axess_testkit::Jwt;
use axum::{Router, routing::any};
use http::request::Builder;
use serde_json::json;

use crate::support::{
    audit::{Records, assert_has},
    *,
};

const PORTAL: &str = "/svc/portal/tenant-platform";
const README_POLICY: &str =
    "permit (principal, action, resource) when { resource.tenant == principal.tenant };";

fn portal(w: &World) -> IdPattern {
    w.ca.id("/svc/portal/*").parse().unwrap()
}

fn issuer(w: &World) -> TokenIssuer {
    w.token_issuer().tenant_claim("org").user_claim("sub").cross_tenant_workload(portal(w))
}

fn users_token(w: &World, tenant: &str) -> Jwt {
    w.issuer.token("ann", API).claim("client_id", "portal").claim("org", tenant)
}

fn asking(w: &World, caller: &str, tenant: &str) -> Builder {
    w.ca.svid(caller).request("GET", &format!("/{tenant}"))
}

fn under(stack: AxessBuilder, policies: &str) -> Router {
    let read = Requirement::new("Read", r#"Invoice::"1""#).tenant("{tenant}");
    let axess = stack.cedar(Cedar::policies(policies).route("GET", "/{tenant}", read)).build().unwrap();
    Router::new().route("/{tenant}", any(echo)).layer(axess.layer())
}

#[tokio::test]
async fn the_portal_is_in_its_tokens_tenant_and_its_own_gives_it_nothing() {
    let w = World::new();
    let in_platform = r#"permit (principal in Tenant::"platform", action, resource in Tenant::"globex");"#;
    let app =
        under(w.stack().tokens(Tokens::new().issuer(issuer(&w))), &format!("{README_POLICY}{in_platform}"));
    let (acme, globex) = (users_token(&w, "acme").bearer(), users_token(&w, "globex").bearer());
    // The second round is answered from the caches.
    for _ in 0..2 {
        for (token, tenant, reason) in [
            (&acme, "acme", "ok"),
            (&acme, "globex", "forbidden"),
            (&acme, "platform", "forbidden"),
            (&globex, "globex", "ok"),
            (&globex, "acme", "forbidden"),
        ] {
            let seen = send(&app, asking(&w, PORTAL, tenant).header("authorization", token)).await.is(reason);
            assert!(reason != "ok" || seen.body["caller"]["tenant_id"] == tenant, "{seen:?}");
        }
        send(&app, asking(&w, PORTAL, "acme")).await.is("forbidden");
        send(&app, asking(&w, PORTAL, "platform")).await.is("ok");
    }
}

#[tokio::test]
async fn any_other_workload_or_issuer_is_refused() {
    let w = World::new();
    let other = axess_testkit::TestIssuer::new("https://other.example");
    let others = TokenIssuer::new(other.url(), API).jwks(other.jwks()).tenant_claim("org");
    let app = under(w.stack().tokens(Tokens::new().issuer(issuer(&w)).issuer(others)), README_POLICY);
    let (acme, elsewhere) = (users_token(&w, "acme"), other.token("ann", API).claim("org", "acme"));
    for (caller, token) in [(LEDGER, &acme), ("/svc/portal2/tenant-platform", &acme), (PORTAL, &elsewhere)] {
        let request = asking(&w, caller, "acme").header("authorization", token.bearer());
        send(&app, request).await.says("identity_conflict", "cross_tenant_workloads");
    }
    let request = asking(&w, PORTAL, "platform").header("authorization", acme.without("org").bearer());
    send(&app, request).await.is("unknown_tenant");
}

#[tokio::test]
async fn its_own_tenant_is_visible_to_policies_handlers_and_the_log() {
    let w = World::new();
    let stack = || w.stack().tokens(Tokens::new().issuer(issuer(&w)));
    let with = |request: Builder, tenant| request.header("authorization", users_token(&w, tenant).bearer());
    let condition = r#"context.request has home_tenant && context.request.home_tenant == "platform"
        && context has user.tenant && context.user.tenant == principal.tenant"#;
    let app = under(stack(), &format!("permit (principal, action, resource) when {{ {condition} }};"));
    send(&app, with(asking(&w, PORTAL, "a"), "acme")).await.is("ok");
    send(&app, with(asking(&w, PORTAL, "a"), "platform")).await.is("forbidden");

    let (guard, records) = Records::of(stack().build().unwrap().layer());
    let home = async |credentials: Credentials| credentials.home_tenant().unwrap_or("none").to_owned();
    let app = Router::new().route("/", any(home)).layer(guard);
    assert_eq!(send(&app, with(from(&w.ca.svid(PORTAL)), "acme")).await.body, "platform");
    assert_eq!(send(&app, with(from(&w.billing), "acme")).await.body, "none");
    let [crossed, at_home] = records.take();
    assert_has(&crossed, json!({ "tenant": "acme", "home_tenant": "platform" }));
    assert_has(&at_home, json!({ "tenant": "acme", "home_tenant": null }));
}

#[tokio::test]
async fn an_agent_crosses_by_a_delegated_token_and_a_resolver_gives_the_slug() {
    let w = World::new();
    let token = users_token(&w, "acme").claim("act", json!({ "sub": w.ca.id(PORTAL) }));
    let app = w.accepting(issuer(&w).speaks_for(w.ca.domain().clone()));
    let seen = send(&app, bearer(token.sign())).await.names(&w.ca.id(PORTAL));
    assert_eq!(seen.body["caller"]["tenant_id"], "acme");

    let resolver = TenantFn::new(async |_| Ok(Tenant::new("7f3a").slug("acme").service("other")));
    let app = w.accepting(w.token_issuer().tenants(resolver).cross_tenant_workload(portal(&w)));
    let request = from(&w.ca.svid(PORTAL)).header("authorization", users_token(&w, "").bearer());
    let caller = send(&app, request).await.body["caller"].take();
    assert_has(&caller, json!({ "tenant_id": "7f3a", "tenant_slug": "acme", "service_name": "portal" }));
}

#[tokio::test]
async fn a_sessions_user_moves_only_a_listed_workload() {
    let w = World::new();
    let session = |request: Builder, tenant: &str| request.extension(User::new("ann").tenant(tenant));
    let listed = || w.stack().session_cross_tenant_workload(portal(&w));
    let app = under(listed(), README_POLICY);
    send(&app, session(asking(&w, PORTAL, "acme"), "acme")).await.is("ok");
    send(&app, session(asking(&w, PORTAL, "platform"), "acme")).await.is("forbidden");
    send(&app, session(asking(&w, BILLING, "acme"), "acme")).await.is("ok");
    send(&app, session(asking(&w, PORTAL, "acme"), "")).await.says("misconfigured", "empty tenant");
    for app in [app, under(w.stack(), README_POLICY)] {
        send(&app, session(asking(&w, LEDGER, "globex"), "acme"))
            .await
            .says("identity_conflict", "[session]");
    }
    for app in [app_of(listed()), app_of(w.stack())] {
        send(&app, session(from(&w.ledger), "acme")).await.says("identity_conflict", "[session]");
    }
}

#[tokio::test]
async fn a_session_cannot_take_a_caller_out_of_its_tokens_tenant() {
    let w = World::new();
    let stack = w.stack().session_cross_tenant_workload(portal(&w)).tokens(Tokens::new().issuer(issuer(&w)));
    let app = under(stack, README_POLICY);
    for (of_token, reason) in
        [("acme", "ok"), ("globex", "identity_conflict"), ("platform", "identity_conflict")]
    {
        let request = asking(&w, PORTAL, "acme").header("authorization", users_token(&w, of_token).bearer());
        send(&app, request.extension(User::new("ann").tenant("acme"))).await.is(reason);
    }
}

#[tokio::test]
async fn a_list_that_could_have_no_effect_is_a_fault() {
    let (w, folder) = (World::new(), Folder::new());
    let unmapped = Tokens::new().issuer(w.token_issuer().cross_tenant_workload(portal(&w)));
    fails(w.stack().tokens(unmapped).build(), "add tenant_claim or tenant");
    let behind_envoy = "[[trust]]\ndomain = 'd'\n[terminator]\nkind = 'envoy'\nunix_socket = true\n";
    for (tables, fault) in [
        ("[session]\ncross_tenant_workloads = ['portal']", "session.cross_tenant_workloads"),
        ("[session]\ncross_tenant_workloads = ['spiffe://d/a']\n[authz]\nproxy = 'envoy'", "sees no session"),
    ] {
        let config = Config::load(folder.write("axess.toml", format!("{behind_envoy}{tables}"))).unwrap();
        fails(config.build().await, fault);
    }
}

#[tokio::test]
async fn a_user_with_no_tenant_does_not_get_the_portals_own() {
    let w = World::new();
    let app = w.accepting(issuer(&w).speaks_for(w.ca.domain().clone()));
    let of_portal = users_token(&w, "").claim("client_id", w.ca.id(PORTAL));
    for token in [of_portal.clone(), of_portal.without("org")] {
        for request in [anonymous(), from(&w.ca.svid(PORTAL))] {
            send(&app, request.header("authorization", token.bearer())).await.says("unknown_tenant", "`org`");
        }
    }
    send(&app, bearer(w.issuer.token(&w.ca.id(PORTAL), API).sign())).await.names(&w.ca.id(PORTAL));
}

#[tokio::test]
async fn work_under_way_ends_when_its_token_is_mapped_to_another_tenant() {
    let (w, tenant) = (World::new(), Arc::new(Mutex::new("acme")));
    let answer = tenant.clone();
    let resolver = TenantFn::new(move |_| std::future::ready(Ok(Tenant::new(*answer.lock().unwrap()))));
    let issuer = w.token_issuer().speaks_for(w.ca.domain().clone()).tenants(resolver);
    let tokens = Tokens::new().issuer(issuer.cross_tenant_workload(portal(&w)));
    let (sender, kept) = std::sync::mpsc::channel();
    let keep = async move |validity: Validity| sender.send(validity).unwrap();
    let app = Router::new().route("/", any(keep)).layer(w.stack().tokens(tokens).build().unwrap().layer());
    let lease = axess::Limits::default().cache_duration;
    let token = w.issuer.token(&w.ca.id(PORTAL), API).time("exp", w.clock.clock().now() + 3 * lease);
    send(&app, bearer(token.sign())).await.is("ok");
    let validity = kept.try_recv().unwrap();
    w.clock.advance(lease);
    validity.check().await.unwrap();
    *tenant.lock().unwrap() = "globex";
    w.clock.advance(lease);
    assert!(validity.check().await.unwrap_err().detail().contains("has moved to another tenant"));
}
