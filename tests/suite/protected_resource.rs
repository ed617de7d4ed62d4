//! The protected resource's metadata, and the challenges that name it.

use axess::{
    AxessBuilder,
    cedar::{Cedar, Requirement},
    tls::Tls,
    token::{JwtSvid, TokenIssuer, Tokens},
};
use axum::{Router, routing::get};
use http::Request;
use serde_json::json;

use crate::support::{authz::*, dpop::dpop, net::*, *};

const PATH: &str = "/.well-known/oauth-protected-resource/billing";
const NAMED: &str =
    r#"resource_metadata="https://api.example.com/.well-known/oauth-protected-resource/billing""#;

fn stack(w: &World, tokens: Tokens) -> AxessBuilder {
    let cedar = Cedar::policies("")
        .route("GET", "/", Requirement::authenticated())
        .route("POST", "/", Requirement::authenticated().scopes(["write", "read"]))
        .route("PUT", "/", Requirement::authenticated().scopes(["write"]));
    w.stack().tokens(tokens).cedar(cedar).protected_resource(API)
}

#[tokio::test]
async fn the_metadata_is_made_from_the_issuers_the_scopes_and_the_binding() {
    let w = World::new();
    let github = TokenIssuer::github_actions(API).allow([("repository_owner_id", "1")]).jwks(w.issuer.jwks());
    let seen = send(&app_of(stack(&w, w.tokens().issuer(github))), Request::get(PATH)).await;
    let expected = json!({
        "resource": API, "authorization_servers": [ISSUER], "scopes_supported": ["read", "write"], "bearer_methods_supported": ["header"],
    });
    assert_eq!((&seen.body, seen.headers["content-type"].to_str().unwrap()), (&expected, "application/json"));

    let bound = || stack(&w, Tokens::new().issuer(w.token_issuer().require_binding()).dpop(dpop()));
    let with_tls = bound().tls(Tls::new(w.ca.svid("/server").identity()));
    for (stack, by_certificate, only_dpop) in
        [(bound(), json!(null), json!(true)), (with_tls, json!(true), json!(null))]
    {
        let body = send(&app_of(stack), Request::get(PATH)).await.body;
        assert_eq!(body["dpop_signing_alg_values_supported"][0], "ES256");
        assert_eq!(
            [&body["tls_client_certificate_bound_access_tokens"], &body["dpop_bound_access_tokens_required"]],
            [&by_certificate, &only_dpop]
        );
    }
}

#[tokio::test]
async fn only_a_read_of_its_own_path_needs_no_credential() {
    let w = World::new();
    let app = app_of(stack(&w, w.tokens()));
    for request in [
        Request::post(PATH),
        Request::get(format!("{PATH}/x")),
        Request::get("/.well-known/oauth-protected-resource"),
    ] {
        send(&app, request).await.is("no_credential");
    }
    let preflight = send(&app, Request::options(PATH)).await;
    assert_eq!(
        (preflight.status, &preflight.headers["access-control-allow-headers"]),
        (200, &"*".parse().unwrap())
    );
    let at_root = app_of(w.stack().tokens(w.tokens()).protected_resource("https://api.example.com/"));
    let seen = send(&at_root, Request::get("/.well-known/oauth-protected-resource")).await;
    assert_eq!(
        (&seen.body["resource"], seen.body.get("scopes_supported")),
        (&json!("https://api.example.com/"), None)
    );
}

#[tokio::test]
async fn every_challenge_names_the_metadata() {
    let w = World::new();
    let app = app_of(stack(&w, w.tokens().dpop(dpop())));
    for (request, reason) in [
        (anonymous(), "no_credential"),
        (bearer("nonsense"), "invalid_token"),
        (from(&w.billing).method("POST"), "token_required"),
        (bearer(w.issuer.token("job", API).sign()).method("POST"), "insufficient_scope"),
        (anonymous().header("content-type", "application/grpc"), "ok"),
    ] {
        let seen = send(&app, request).await.is(reason);
        assert_eq!(seen.headers["www-authenticate"].to_str().unwrap().matches(NAMED).count(), 2, "{seen:?}");
    }
}

#[tokio::test]
async fn serve_needs_no_route_even_if_the_layer_does_not_see_that_path() {
    let w = World::new();
    let axess = w.stack().tokens(w.tokens()).protected_resource(API).build().unwrap();
    let app = Router::new().route("/", get(echo)).layer(axess.layer()).fallback(async || "the application's");
    let listener = axess.bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let _server = tokio::spawn(axess.serve(listener, app).into_future());
    let client = client_with(&tls_as(&w.ca, None), "http/1.1");
    assert_eq!(fetch(client.get(format!("{url}{PATH}"))).await.body["resource"], API);
    assert_eq!(fetch(client.get(format!("{url}/other"))).await.body, "the application's");
}

#[tokio::test]
async fn no_proxy_takes_the_metadata_for_permission() {
    let w = World::new();
    for asker in ASKERS {
        let server =
            AuthzServer::with(&w, asker, |text| format!("{text}\n[protected_resource]\nurl = '{API}'")).await;
        assert!(
            server.ask(&Proxied::new("GET /me")).await.headers["www-authenticate"]
                .to_str()
                .unwrap()
                .contains(NAMED)
        );
        if asker.proxy() == "envoy" {
            let check =
                ext_authz::Attributes::of("GET", PATH, &Default::default(), "", asker != Asker::Envoy);
            let call = ext_authz::grpc_call().header("x-terminator-token", GATE);
            let ext_authz::Verdict::Denied(seen) = check.send(&server.checks, call).await else {
                panic!("it is allowed")
            };
            assert_eq!((seen.status, &seen.body["resource"]), (200, &json!(API)));
            continue;
        }
        assert_eq!(send(&server.checks, Request::get(PATH)).await.body["resource"], API);
        let check = Request::get(PATH)
            .header("x-terminator-token", GATE)
            .header("x-original-method", "GET")
            .header("x-forwarded-method", "GET")
            .header("x-original-uri", PATH)
            .header("x-forwarded-uri", PATH)
            .header("x-original-url", format!("https://api.example.com{PATH}"));
        send(&server.checks, check).await.says("misconfigured", "have it send that path to this server");
    }
}

#[test]
fn metadata_that_would_lead_a_client_nowhere_is_an_error() {
    let w = World::new();
    for (url, expected) in [
        ("api.example.com", "must be the one that clients call"),
        ("https://api.example.com/\"", "must be the one that clients call"),
        ("http://api.example.com", "must start with https://"),
        ("https://api.example.com/?a", "no query"),
        ("https://api.example.com/#a", "no query, fragment"),
        ("https://ann@api.example.com", "user name"),
        ("https://:443", "needs a host"),
        ("https://api.example.com:99999", "a port below"),
        ("https://api.example.com/a/../b", "`..` segment"),
    ] {
        fails(w.stack().tokens(w.tokens()).protected_resource(url).build(), expected);
    }
    for stack in [w.stack(), w.stack().tokens(Tokens::new().jwt_svid(JwtSvid::new(API)))] {
        fails(stack.protected_resource(API).build(), "no issuer that a client can ask");
    }
}
