//! A token in another header than `Authorization`.

use axess::{
    Config,
    terminator::{HeaderFormat, Terminator},
    token::{TokenIssuer, Tokens},
};
use axess_testkit::{CertificateBuilder, TestStack};
use axum::{Router, routing::get};
use http::HeaderMap;
use serde_json::json;

use crate::support::*;

const HEADER: &str = "x-workload-token";

#[tokio::test]
async fn the_token_comes_from_the_named_header_alone() {
    let w = World::new();
    let app = app_of(w.stack().tokens(w.tokens().caller_token_header("X-Workload-Token")));
    let token = w.issuer.token("job", API);
    for value in [token.sign(), token.bearer()] {
        let request = anonymous().header(HEADER, value).header("authorization", "Basic YTpi");
        assert_eq!(send(&app, request).await.names(&format!("{ISSUER}#job")).headers["vary"], HEADER);
    }
    assert!(!send(&w.app(), bearer(token.sign())).await.is("ok").headers.contains_key("vary"));
    send(&app, bearer(token.sign())).await.is("no_credential");
    let seen = send(&app, from(&w.billing).header("authorization", "Bearer a-users-own")).await.is("ok");
    assert_eq!(seen.body["token"], json!(null));
    send(&app, from(&w.billing).header(HEADER, "forged")).await.is("invalid_token");
    send(&app, from(&w.billing).header(HEADER, "")).await.says("invalid_request", "holds no token");
    let twice = anonymous().header(HEADER, token.sign()).header(HEADER, token.sign());
    send(&app, twice).await.says("invalid_request", "found several");
    let joined = anonymous().header(HEADER, format!("{0},{0}", token.sign()));
    send(&app, joined).await.says("invalid_request", "more than one token");
}

#[tokio::test]
async fn the_token_stays_out_of_debug_output() {
    let w = World::new();
    let app = Router::new()
        .route("/", get(async |headers: HeaderMap| format!("{headers:?}")))
        .layer(w.tokens().caller_token_header(HEADER).layer(&w.trust).unwrap());
    let seen = send(&app, anonymous().header(HEADER, w.issuer.token("job", API).sign())).await.is("ok");
    assert_eq!(seen.body, r#"{"x-workload-token": Sensitive}"#);
}

#[tokio::test]
async fn an_unverified_certificate_binds_a_token_in_that_header() {
    let (w, own) = (World::new(), CertificateBuilder::self_signed().issue());
    let app = app_of(
        w.stack().tokens(w.tokens().caller_token_header(HEADER).danger_bind_unverified_certificates()),
    );
    let token = w.issuer.token("job", API);
    send(&app, from(&own).header(HEADER, token.clone().bound_to(own.thumbprint()).sign())).await.is("ok");
    send(&app, from(&own).header(HEADER, token.sign())).await.is("no_spiffe_id");
}

#[test]
fn a_header_that_no_token_can_come_in_is_a_fault() {
    let w = World::new();
    let build = |name: &str| {
        let terminator = Terminator::new(HeaderFormat::envoy()).token(GATE);
        w.stack().terminator(terminator).tokens(w.tokens().caller_token_header(name)).build()
    };
    fails(build("x-token: secret"), "a name alone");
    fails(build("DPoP"), "has another use");
    fails(build("X-Terminator-Token"), "the terminator takes x-terminator-token out");
    fails(build(XFCC), "the terminator takes");
    let in_authorization = Terminator::new(HeaderFormat::envoy()).token(GATE).token_header("Authorization");
    fails(
        w.stack().terminator(in_authorization).tokens(w.tokens()).build(),
        "the terminator takes authorization out",
    );
}

#[tokio::test]
async fn the_manuals_configs_take_the_tokens_of_iap_and_cloudflare_access() {
    let start = async |header: &str| {
        let text = blocks("docs/issuers.md", "toml").into_iter().find(|text| text.contains(header)).unwrap();
        let kit = TestStack::new(toml::from_str::<Config>(&text).unwrap()).await;
        (guarded(kit.axess().layer()), kit)
    };
    let (header, url) = ("x-goog-iap-jwt-assertion", "https://cloud.google.com/iap");
    let (app, kit) = start(header).await;
    let token = kit.token(url, "accounts.google.com:1070").header("typ", "JWT");
    let token = token.claim("email", "job@acme.iam.gserviceaccount.com").claim("identity_source", "GOOGLE");
    send(&app, anonymous().header(header, token.sign()))
        .await
        .names(&format!("{url}#accounts.google.com:1070"));

    let (header, url) = ("cf-access-jwt-assertion", "https://acme.cloudflareaccess.com");
    let (app, kit) = start(header).await;
    let token = |subject| kit.token(url, subject).header("typ", "JWT").claim("type", "app");
    let service = token("").claim("common_name", "e367826f.access");
    send(&app, anonymous().header(header, service.sign())).await.names(&format!("{url}#e367826f.access"));
    send(&app, anonymous().header(header, token("7335d417").sign()))
        .await
        .says("invalid_token", "no `common_name`");
}

#[test]
fn subject_claim_must_name_a_claim_of_a_plain_issuer() {
    let w = World::new();
    let start = |issuer: TokenIssuer| Tokens::new().issuer(issuer.jwks(w.issuer.jwks())).layer(&w.trust);
    fails(start(w.token_issuer().subject_claim(" ")), "subject_claim is empty");
    fails(start(TokenIssuer::kubernetes(ISSUER, API).subject_claim("name")), "remove subject_claim");
}
