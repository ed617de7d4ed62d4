//! On a public route, `Authorization` is the application's, unless it may hold a token of a configured issuer.

use axess::{
    cedar::{Cedar, Requirement},
    token::{Introspection, TokenIssuer, Tokens},
};
use axess_testkit::TestIssuer;
use axum::{Router, handler::Handler, routing::get};
use http::{Request, request::Builder};
use serde_json::json;

use crate::support::{roles::Role, stand_in::StandIn, *};

fn service(w: &World, tokens: Tokens) -> Router {
    let cedar = Cedar::policies("").route("GET", "/metrics", Requirement::public()).route(
        "GET",
        "/me",
        Requirement::authenticated(),
    );
    let axess = w.stack().tokens(tokens).cedar(cedar).build().unwrap();
    let routes =
        Router::new().route("/metrics", get(echo)).route("/me", get(echo)).route("/unmapped", get(echo));
    routes.layer(axess.layer()).fallback(echo.layer(axess.layer_for(Requirement::public()).unwrap()))
}

fn with(path: &str, authorization: &str) -> Builder {
    Request::get(path).header("authorization", authorization)
}

#[tokio::test]
async fn a_value_that_is_no_token_of_ours_reaches_the_handler_of_a_public_route_only() {
    let w = World::new();
    let app = service(&w, w.tokens());
    let of_cluster = TestIssuer::new("https://kubernetes.default.svc").token("prometheus", API).bearer();
    for (value, elsewhere) in [
        ("Bearer scrape-secret", "invalid_token"),
        ("Bearer glsa.a.b", "invalid_token"),
        (&of_cluster, "invalid_token"),
        ("Bearer eyJ1c2VyIjoxfQ.ZxYz1A.c2ln", "invalid_token"),
        ("Bearer eyJhbGciOiJkaXIiLCJlbmMiOiJBMjU2R0NNIn0..aXY.dGV4dA.dGFn", "invalid_token"),
        ("Bearer", "invalid_request"),
        ("Basic cHJvbTpzZWNyZXQ=", "no_credential"),
        ("AWS4-HMAC-SHA256 Credential=a/b, SignedHeaders=host, Signature=00", "no_credential"),
        ("a-bare-api-key", "no_credential"),
    ] {
        for path in ["/metrics", "/in-the-fallback"] {
            let seen = send(&app, with(path, value)).await.is("ok");
            assert_eq!([&seen.body["caller"], &seen.body["token"]], [&json!(null); 2], "{value}");
            assert_eq!(seen.body["headers"], json!(["authorization"]));
        }
        let beside_certificate = |path| w.billing.request("GET", path).header("authorization", value);
        send(&app, beside_certificate("/metrics")).await.names(&w.ca.id(BILLING));
        for path in ["/me", "/unmapped"] {
            let seen = send(&app, beside_certificate(path)).await.is(elsewhere);
            assert!(seen.status == 400 || seen.headers.contains_key("www-authenticate"), "{value}");
        }
    }
}

#[tokio::test]
async fn a_bad_token_of_our_own_issuer_is_refused_on_a_public_route() {
    let w = World::new();
    let app = service(&w, w.tokens());
    let good = w.issuer.token("job", API).sign();
    let (unsigned, _) = good.rsplit_once('.').unwrap();
    let (header, _) = good.split_once('.').unwrap();
    let forged = |issuer: &str, subject: &str| TestIssuer::new(issuer).token(subject, API).bearer();
    for (value, reason) in [
        (w.issuer.token("job", API).time("exp", w.clock.now() - HOUR).bearer(), "token_expired"),
        (w.issuer.token("job", "another-api").bearer(), "invalid_token"),
        (forged(ISSUER, "job"), "invalid_token"),
        (forged(&format!("{ISSUER}/"), "job"), "invalid_token"),
        (forged("https://spire.example.com", &w.ca.id(BILLING)), "invalid_token"),
        (w.issuer.token("job", API).claim("iss", json!([ISSUER])).bearer(), "invalid_token"),
        (format!("Bearer {unsigned}"), "invalid_token"),
        (format!("Bearer {header}.unreadable.x"), "invalid_token"),
        (format!("Bearer a,{good}"), "invalid_request"),
        (format!("Token {good}"), "no_credential"),
        (format!("Token token=\"{good}\""), "no_credential"),
        (format!("Token token={good}"), "no_credential"),
        (format!("DPoP {good}"), "no_credential"),
        (good.clone(), "no_credential"),
        (format!("Bearer {}", "a".repeat(1 << 16)), "too_large"),
    ] {
        send(&app, with("/metrics", &value)).await.is(reason);
    }
    let twice = with("/metrics", "Basic YTpi").header("authorization", "Basic YTpi");
    send(&app, twice).await.says("invalid_request", "found several");
}

#[tokio::test]
async fn any_bearer_value_may_be_the_token_of_an_issuer_that_introspects() {
    let (w, server) = (World::new(), StandIn::http().await);
    server.play(Role::Introspection, "/", json!({ "active": false }));
    let issuer =
        TokenIssuer::new(ISSUER, API).introspection(Introspection::new(&server.url, "api").secret("s"));
    let app = service(&w, Tokens::new().issuer(issuer));
    // The second answer is a remembered one.
    for _ in 0..2 {
        send(&app, with("/metrics", "Bearer scrape-secret")).await.is("invalid_token");
    }
    send(&app, with("/metrics", "Basic YTpi")).await.is("ok");
}

#[tokio::test]
async fn where_a_token_is_required_such_a_value_does_not_make_a_certificate_count() {
    let w = World::new();
    let request = w.billing.request("GET", "/metrics").header("authorization", "Basic YTpi");
    let seen = send(&service(&w, w.tokens().require_token()), request).await.is("ok");
    assert_eq!(seen.body["caller"], json!(null));
}

#[tokio::test]
async fn such_a_value_does_not_excuse_a_certificate_that_only_a_token_could() {
    let w = World::new();
    let app = service(&w, w.tokens().danger_bind_unverified_certificates());
    let chain = axess_testkit::CertificateBuilder::self_signed().issue().chain();
    let request = with("/metrics", "Basic YTpi").extension(axess::workload::PeerCertChain::unverified(chain));
    send(&app, request).await.says("no_credential", "expected the Bearer scheme");
}
