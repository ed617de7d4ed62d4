//! The calling side: where its tokens come from, and what it believes of an answer.

use std::sync::Arc;

use axess::{
    Limits,
    call::{Assertion, CallError, CallErrorKind, Callee, Client, Entra, OAuth},
    tls::Listener,
    token::Dpop,
    trust::TlsClient,
};
use axum::{Json, Router, response::IntoResponse, routing::post};
use http::{HeaderMap, Request, StatusCode};
use serde_json::json;

use crate::{
    calling_world::{Scene, Tap},
    support::{calling::*, dpop::NONCE_KEY, entra::*, net::Server, roles::Role, stand_in::StandIn, *},
};

const OPENID: &str = "/.well-known/openid-configuration";

fn file_for(audience: &str, folder: &Folder) -> Assertion {
    Assertion::file(folder.write("jwt", axess_testkit::Ca::new(DOMAIN).jwt_svid(BILLING, audience).sign()))
}

pub(crate) fn client_of(callee: Callee) -> Client {
    callee.build().unwrap().client()
}

#[tokio::test]
async fn a_jwt_svid_authenticates_us_or_is_the_token_itself() {
    let (s, folder) = (Scene::new().await, Folder::new());
    let file = Assertion::file(folder.write("svid.jwt", s.w.ca.jwt_svid(BILLING, ISSUER).sign() + "\n"));
    let seen = call(&client_of(s.callee().tls(s.tls()).oauth(s.oauth().assertion(file.clone())))).await;
    assert_eq!(seen.names(&s.w.ca.id(BILLING)).body["token"]["bound"], false);

    let api = Server::plain(s.w.app()).await;
    let client = client_of(Callee::new(api.http()).clock(s.w.clock.clock()).jwt_svid(file, API));
    for (content, why) in [
        (String::new(), "it is empty"),
        ("a b".into(), "no JWT for the audience"),
        (s.w.ca.jwt_svid(BILLING, ISSUER).sign(), "no JWT for the audience"),
        (s.w.ca.jwt_svid(BILLING, API).time("exp", s.w.clock.now() - SECOND).sign(), "has expired already"),
    ] {
        folder.write("svid.jwt", content);
        assert!(failure(&client).await.to_string().contains(why), "{why}");
        s.w.clock.advance(30 * SECOND);
    }
    folder.write("svid.jwt", s.w.ca.jwt_svid(BILLING, API).sign());
    call(&client).await.names(&s.w.ca.id(BILLING));
}

#[tokio::test]
async fn discovery_takes_the_mtls_alias_and_a_configured_url_wins() {
    let s = Scene::new().await;
    let issuer = StandIn::https(&s.w.ca.svid("/server")).await;
    let metadata = json!({
        "issuer": issuer.url, "token_endpoint": issuer.at("/regular"), "mtls_endpoint_aliases": { "token_endpoint": s.issuer.https() },
    });
    let oauth = || OAuth::new(&issuer.url).tls(s.tls());
    call(&client_of(s.callee().oauth(oauth().token_url(s.issuer.https())))).await.is("ok");
    assert!(issuer.asked(OPENID).is_empty());
    issuer.answer(OPENID, 401, "");
    for path in ["/.well-known/oauth-authorization-server", OPENID] {
        issuer.serve(path, &metadata);
        call(&client_of(s.callee().oauth(oauth()))).await.is("ok");
    }
    assert!(issuer.asked("/regular").is_empty());

    for (change, why) in [
        (json!({ "issuer": ISSUER }), "it is that of the issuer"),
        (json!({ "issuer": null }), "it has no `issuer`"),
        (json!({ "mtls_endpoint_aliases": { "token_endpoint": 7 } }), "it has no `token_endpoint`"),
        (json!({ "mtls_endpoint_aliases": { "token_endpoint": s.issuer.http() } }), "https"),
    ] {
        issuer.serve(OPENID, merged(metadata.clone(), change));
        let error = failure(&client_of(s.callee().oauth(oauth()))).await;
        assert!(
            error.kind() == CallErrorKind::TokenUnavailable && error.to_string().contains(why),
            "{error}"
        );
    }
    assert_eq!(s.tokens.count(), 3);
}

#[tokio::test]
async fn a_token_response_is_taken_only_if_it_has_one_meaning() {
    let (server, folder) = (StandIn::http().await, Folder::new());
    let oauth = OAuth::new(ISSUER).token_url(server.at("/token")).assertion(file_for(ISSUER, &folder));
    let client = |oauth: OAuth| client_of(Callee::new(&server.url).oauth(oauth));
    let good = json!({ "access_token": "abc", "token_type": "Bearer", "expires_in": 60 });
    server.serve("/", "{}");
    for change in [
        json!({}),
        json!({ "token_type": "bearer", "expires_in": "60" }),
        json!({ "expires_in": null }),
        json!({ "expires_in": 1e18 }),
    ] {
        server.play(Role::Token, "/token", merged(good.clone(), change));
        call(&client(oauth.clone())).await.is("ok");
        assert_eq!(server.asked("/").last().unwrap().headers["authorization"], "Bearer abc");
    }
    let with = |change| merged(good.clone(), change).to_string();
    for (status, body, why) in [
        (200, with(json!({ "access_token": 7 })), "no `access_token`"),
        (200, with(json!({ "access_token": "a\r\nb: c" })), "does not fit in a header"),
        (200, with(json!({ "token_type": "DPoP" })), "another `token_type` than Bearer"),
        (200, with(json!({ "expires_in": -1 })), "no number of seconds"),
        (
            200,
            r#"{"access_token":"a","access_token":"b","token_type":"Bearer"}"#.into(),
            "not in OAuth's JSON",
        ),
        (200, with(json!({ "expires_in": 0 })), "has expired already"),
        (
            500,
            json!({ "error": "e", "error_description": folder.read("jwt") + "?" }).to_string(),
            "\"<client_assertion>?\"",
        ),
        (502, "<html>".into(), "answered 502"),
        (400, "{}".into(), "no `error`"),
        (429, r#"{"error":"slow_down"}"#.into(), "slow_down"),
    ] {
        server.answer("/token", status, body);
        let error = failure(&client(oauth.clone())).await;
        assert!(
            error.kind() == CallErrorKind::TokenUnavailable && error.to_string().contains(why),
            "{error}"
        );
    }
    server.serve("/token", good);
    assert!(failure(&client(oauth.dpop())).await.to_string().contains("another `token_type` than DPoP"));
    assert_eq!(server.asked("/").len(), 4);
}

#[tokio::test]
async fn dpop_proofs_pass_our_own_layer_and_each_servers_nonce_is_kept() {
    let (w, folder, asked) = (World::new(), Folder::new(), Arc::<Tap>::default());
    let signer = w.issuer.clone();
    // oidc-provider and Keycloak check these proofs for real, in the interop tests.
    let token = async move |headers: HeaderMap| {
        let part = |index| jwt_part(headers["dpop"].to_str().unwrap(), index);
        if part(1)["nonce"] != "the-issuers" {
            return (
                StatusCode::BAD_REQUEST,
                [("dpop-nonce", "the-issuers")],
                Json(json!({ "error": "use_dpop_nonce" })),
            )
                .into_response();
        }
        let key = &part(0)["jwk"];
        let key = format!(r#"{{"crv":"P-256","kty":"EC","x":{},"y":{}}}"#, key["x"], key["y"]);
        let token = signer
            .token("job", API)
            .claim("cnf", json!({ "jkt": axess::workload::Thumbprint::of(key.as_bytes()).to_string() }));
        Json(json!({ "access_token": token.sign(), "token_type": "DPoP" })).into_response()
    };
    let issuer = Server::plain(asked.before(Router::new().route("/", post(token)))).await;
    let (listener, calls) =
        (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::<Tap>::default());
    let url = format!("http://{}", listener.local_addr().unwrap());
    let _api = Server::start(
        Listener::plain(listener),
        calls.before(w.with_dpop(Dpop::new(&url).nonce_key(NONCE_KEY))),
    );

    let oauth = OAuth::new(ISSUER).token_url(issuer.http()).assertion(file_for(ISSUER, &folder)).dpop();
    let client = client_of(Callee::new(url).clock(w.clock.clock()).oauth(oauth));
    for request in [Request::post("/?page=2"), Request::get("/"), Request::get("/")] {
        assert_eq!(call_with(&client, request, "").await.unwrap().is("ok").body["token"]["dpop_bound"], true);
    }
    assert_eq!((asked.count(), calls.count()), (2, 4));
}

#[tokio::test]
async fn a_google_token_is_exchanged_at_entra_in_one_hop_or_two() {
    let (clouds, folder) = (Clouds::start().await, Folder::new());
    let entra = |client, scope| {
        Entra::new(clouds.token_url(), client, scope, Assertion::google_url(clouds.google_url()))
    };
    let orders = async |entra| {
        call_with(&client_of(Callee::new(clouds.api()).entra(entra)), Request::get("/orders"), "").await
    };
    assert_eq!(orders(entra(APPLICATION, ORDERS)).await.unwrap().body, APPLICATION);
    assert_eq!(orders(entra(BLUEPRINT, ORDERS).agent(AGENT)).await.unwrap().body, AGENT);

    let stranger = file_for("api://AzureADTokenExchange", &folder);
    for (entra, error, code) in [
        (entra(AGENT, ORDERS), "invalid_client", "AADSTS700213"),
        (entra(BLUEPRINT, ORDERS), "unauthorized_client", "AADSTS82001"),
        (entra(BLUEPRINT, ORDERS).agent(APPLICATION), "invalid_request", "AADSTS90023"),
        (entra("unknown", ORDERS), "unauthorized_client", "AADSTS700016"),
        (entra(APPLICATION, "api://other/.default"), "invalid_resource", "AADSTS500011"),
        (Entra::new(clouds.token_url(), APPLICATION, ORDERS, stranger), "invalid_client", "AADSTS50027"),
    ] {
        let refusal = orders(entra).await.unwrap_err();
        assert_eq!((refusal.kind(), refusal.oauth_error()), (CallErrorKind::TokenRefused, Some(error)));
        assert!(
            refusal.oauth_description().unwrap().starts_with(code) && !refusal.to_string().contains('\n'),
            "{refusal}"
        );
    }
    let lost = Entra::new(clouds.token_url(), APPLICATION, ORDERS, Assertion::google_url(clouds.api()));
    assert!(orders(lost).await.unwrap_err().to_string().contains("answered 404"));
    fails(Callee::new(clouds.api()).entra(entra(APPLICATION, "orders.read")).build(), "one scope here");
}

/// Calls with a token from Entra, while the metadata server has these faults. Also gives how often that was asked.
async fn despite(faults: &[MetadataFault]) -> (Result<Seen, CallError>, usize) {
    let clouds = Clouds::with_faults(faults).await;
    let entra =
        Entra::new(clouds.token_url(), APPLICATION, ORDERS, Assertion::google_url(clouds.google_url()));
    let mut limits = Limits::default();
    // Only a test with a hanging request waits for this time.
    limits.fetch_timeout = if faults.contains(&MetadataFault::Hang) { 6 * SECOND } else { 30 * SECOND };
    let client = client_of(Callee::new(clouds.api()).entra(entra).limits(limits));
    (call_with(&client, Request::get("/orders"), "").await, clouds.metadata_requests())
}

#[tokio::test]
async fn the_metadata_server_is_asked_again_after_a_passing_fault() {
    use MetadataFault::*;
    let recovers = async |faults: &[MetadataFault]| {
        let (answer, requests) = despite(faults).await;
        assert_eq!((answer.unwrap().body, requests), (APPLICATION.into(), faults.len() + 1), "{faults:?}");
    };
    tokio::join!(
        recovers(&[Status(503), Status(429), Status(500), Cut]),
        recovers(&[Status(408), Status(502)]),
        recovers(&[Hang]),
        recovers(&[RetryAfter(1)]),
    );
}

#[tokio::test]
async fn the_metadata_server_is_asked_at_most_five_times_and_within_the_time_limit() {
    use MetadataFault::*;
    let gives_up = async |faults: &[MetadataFault], why: &str| {
        let (answer, requests) = despite(faults).await;
        let error = answer.unwrap_err();
        assert!(
            error.kind() == CallErrorKind::TokenUnavailable && error.to_string().contains(why),
            "{error}"
        );
        assert_eq!(requests, faults.len(), "{faults:?}");
    };
    tokio::join!(
        gives_up(&[Status(503); 5], "answered 503"),
        gives_up(&[Hang, Hang], "timed out"),
        gives_up(&[RetryAfter(60)], "answered 429"),
        gives_up(&[Status(400)], "answered 400"),
        gives_up(&[Status(403)], "answered 403"),
        gives_up(&[Status(404)], "answered 404"),
    );
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused_at_the_start() {
    let w = World::new();
    let (own, by_ca) = (w.billing.identity(), || TlsClient::private_ca(w.ca.pem()));
    let callee = || Callee::new("https://localhost:1").tls(by_ca().identity(&own));
    let oauth = || OAuth::new("https://localhost:1").tls(by_ca());
    fails(callee().tls(by_ca()).oauth(oauth()).build(), "nothing to authenticate with");
    fails(callee().oauth(oauth().token_url("http://as.example.com/token")).build(), "token_url");
    fails(
        callee().oauth(oauth().token_url("http://localhost:1/token")).build(),
        "cannot see our certificate",
    );
    fails(callee().oauth(oauth().scope("")).build(), "a scope is empty");
    fails(callee().mtls_url("http://localhost:1").build(), "is not https");
    fails(Callee::new("http://localhost:1").tls(by_ca()).build(), "cannot be checked");
    fails(
        Callee::new("http://localhost:1").tls(TlsClient::web_pki().identity(&own)).build(),
        "cannot see our certificate",
    );
}
