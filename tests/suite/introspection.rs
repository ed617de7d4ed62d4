//! Opaque tokens, against a stand-in for the issuer.

use axess::{
    Reason,
    tls::Tls,
    token::{Introspection, TokenIssuer, Tokens},
    trust::TlsClient,
    workload::WorkloadPrincipal,
};
use axum::{Json, Router, routing::post};
use serde_json::{Value, json};

use futures_util::FutureExt;

use crate::{
    streams::{next, open},
    support::{net::Server, roles::Role, stand_in::StandIn, *},
};

async fn asking(w: &World, adjust: impl FnOnce(Introspection) -> Introspection) -> (StandIn, Router) {
    let server = StandIn::http().await;
    server.play(Role::Introspection, "/", active(json!({})));
    let introspection = adjust(Introspection::new(&server.url, "api").secret("s:é"));
    (server, w.accepting(TokenIssuer::new(ISSUER, API).introspection(introspection)))
}

fn active(more: Value) -> Value {
    merged(json!({ "active": true, "client_id": "job", "aud": API, "scope": "read" }), more)
}

#[tokio::test]
async fn an_answer_is_checked_like_a_token() {
    let w = World::new();
    let (server, app) = asking(&w, |introspection| introspection).await;
    let bound = json!({ "cnf": { "x5t#S256": w.billing.thumbprint().to_string() } });
    for (number, (answer, reason)) in [
        (active(json!({ "iss": ISSUER, "token_type": "bearer" })), "ok"),
        (json!({ "active": false }), "invalid_token"),
        (json!({ "active": true, "sub": "a" }), "invalid_token"),
        (active(json!({ "aud": "other" })), "invalid_token"),
        (active(json!({ "iss": "https://other.example" })), "invalid_token"),
        (active(json!({ "token_type": "refresh_token" })), "invalid_token"),
        (active(json!({ "exp": 1 })), "token_expired"),
        (active(json!({ "active": "true" })), "unavailable"),
        (json!("<html>"), "unavailable"),
        (active(bound), "binding_mismatch"),
    ]
    .into_iter()
    .enumerate()
    {
        server.serve("/", answer);
        send(&app, bearer(format!("opaque+{number}"))).await.is(reason);
    }
    send(&app, from(&w.billing).header("authorization", "Bearer opaque+9")).await.names(&w.ca.id(BILLING));
    let first = &server.asked("/")[0];
    assert_eq!(first.body, "token=opaque%2B0&token_type_hint=access_token");
    assert_eq!(first.headers["authorization"], "Basic YXBpOnMlM0ElQzMlQTk=");
    server.answer("/", 307, server.at("/elsewhere"));
    assert_eq!(send(&app, bearer("another")).await.is("unavailable").status, 503);
    assert!(server.asked("/elsewhere").is_empty());
}

#[tokio::test]
async fn answers_are_remembered_but_never_past_their_time() {
    let w = World::new();
    let (server, app) = asking(&w, |introspection| introspection).await;
    let in_twenty_seconds =
        (w.clock.now() + 20 * SECOND).duration_since(std::time::UNIX_EPOCH).unwrap().as_secs();
    send(&app, bearer("long")).await.names(&format!("{ISSUER}#job"));
    server.serve("/", active(json!({ "exp": in_twenty_seconds })));
    send(&app, bearer("short")).await.is("ok");
    server.serve("/", json!({ "active": false }));
    w.clock.advance(30 * SECOND);
    send(&app, bearer("long")).await.is("ok");
    send(&app, bearer("short")).await.is("invalid_token");
    send(&app, bearer("short")).await.is("invalid_token");
    assert_eq!(server.asked("/").len(), 3);
    w.clock.advance(31 * SECOND);
    send(&app, bearer("long")).await.is("invalid_token");
}

#[tokio::test]
async fn calls_are_shared_and_capped() {
    let w = World::new();
    let (server, app) = asking(&w, |introspection| introspection.max_calls(2)).await;
    server.stall(true);
    let mut waiting = tokio::task::JoinSet::new();
    for token in ["a", "b"].repeat(10) {
        let app = app.clone();
        waiting.spawn(async move { send(&app, bearer(token)).await.is("ok") });
    }
    eventually("both calls are under way", async || server.asked("/").len() == 2).await;
    send(&app, bearer("c")).await.says("unavailable", "under way");
    server.stall(false);
    waiting.join_all().await;
    assert_eq!(server.asked("/").len(), 2);
    send(&app, bearer("c")).await.is("ok");
}

#[tokio::test]
async fn our_svid_can_stand_in_for_a_secret() {
    let w = World::new();
    let issuer = w.stack().tls(Tls::new(w.ca.svid("/issuer").identity())).build().unwrap();
    let answer = async |caller: WorkloadPrincipal| {
        Json(active(json!({ "sub": format!("asked-by-{}", caller.service_name) })))
    };
    let server = Server::start(
        issuer.bind("127.0.0.1:0").await.unwrap(),
        Router::new().route("/", post(answer)).layer(issuer.layer()),
    );
    let tls = TlsClient::spiffe(&w.trust, w.ca.id("/issuer").parse().unwrap());
    let with =
        |tls| TokenIssuer::new(ISSUER, API).introspection(Introspection::new(server.https(), "api")).tls(tls);
    let app = w.accepting(with(tls.clone().identity(&w.ledger.identity())));
    send(&app, bearer("opaque")).await.names(&format!("{ISSUER}#asked-by-ledger"));
    w.ban("/issuer");
    send(&app, bearer("opaque")).await.says("unavailable", "banned");
    fails(Tokens::new().issuer(with(tls)).layer(&w.trust), "needs a secret");
}

#[tokio::test]
async fn to_an_issuer_that_introspects_every_token_is_opaque() {
    let (w, server) = (World::new(), StandIn::http().await);
    server.play(Role::Introspection, "/", active(json!({})));
    let introspecting =
        TokenIssuer::new(ISSUER, API).introspection(Introspection::new(&server.url, "api").secret("s"));
    let (alone, beside_keys) =
        (w.accepting(introspecting.clone()), app_of(w.stack().tokens(w.tokens().issuer(introspecting))));
    let jwt = || w.issuer.token("local", API);
    let opaque = [
        jwt().header("alg", "HS256").sign(),
        jwt().header("alg", "ES256K").header("crit", json!(["x"])).header("kid", 7).sign(),
        jwt().header("alg", "HS256").without("iss").sign(),
        jwt().claim("iss", 7).sign(),
        w.issuer.sign_raw(r#"{"alg":"HS256","zip":"DEF"}"#, "not JSON"),
    ];
    for (app, token) in opaque.iter().flat_map(|token| [(&alone, token), (&beside_keys, token)]) {
        send(app, bearer(token)).await.names(&format!("{ISSUER}#job"));
        assert!(server.asked("/").pop().unwrap().body.starts_with(&format!("token={token}&")));
    }
    send(&alone, bearer(jwt().header("alg", "EdDSA").sign())).await.names(&format!("{ISSUER}#job"));

    // What keys can check is never shown to the issuer, and neither is another issuer's token.
    let asked = server.asked("/").len();
    send(&beside_keys, bearer(jwt().sign())).await.names(&format!("{ISSUER}#local"));
    send(&beside_keys, bearer(jwt().header("alg", "EdDSA").sign())).await.says("invalid_token", "signature");
    send(&beside_keys, bearer(w.ca.jwt_svid(BILLING, API).header("alg", "HS256").sign()))
        .await
        .says("invalid_token", "as alg");
    let no_svids =
        TokenIssuer::new(ISSUER, API).introspection(Introspection::new(&server.url, "api").secret("s"));
    let no_svids = app_of(w.stack().tokens(axess::token::Tokens::new().issuer(no_svids)));
    send(&no_svids, bearer(w.ca.jwt_svid(BILLING, API).sign()))
        .await
        .says("invalid_token", "found the issuer");
    send(&alone, bearer(jwt().header("alg", "HS256").claim("iss", "https://other.example").sign()))
        .await
        .says("invalid_token", "found the issuer");
    assert_eq!(server.asked("/").len(), asked);
}

#[tokio::test]
async fn an_inactive_token_ends_its_stream_unless_it_has_only_expired() {
    for (life, expected) in [(20 * SECOND, None), (HOUR, Some(Reason::InvalidToken))] {
        let (w, server) = (World::new(), StandIn::http().await);
        let expiry = (w.clock.now() + life).duration_since(std::time::UNIX_EPOCH).unwrap().as_secs();
        server.play(Role::Introspection, "/", active(json!({ "exp": expiry, "sub": w.ca.id(BILLING) })));
        let issuer =
            TokenIssuer::new(ISSUER, API).introspection(Introspection::new(&server.url, "api").secret("s"));
        let tokens = Tokens::new().issuer(issuer.speaks_for(w.ca.domain().clone()));
        let (mut body, sender) = open(tokens.layer(&w.trust).unwrap(), bearer("opaque")).await;
        assert_eq!(next(&mut body).now_or_never(), None);
        server.serve("/", json!({ "active": false }));
        w.clock.advance(2 * MINUTE);
        w.ban(LEDGER);
        if expected.is_none() {
            sender.send("late").unwrap();
            assert_eq!(next(&mut body).await.unwrap(), "late");
            assert_eq!(server.asked("/").len(), 1);
            w.ban(BILLING);
        }
        assert_eq!(next(&mut body).await, Err(expected.unwrap_or(Reason::Banned)));
    }
}

#[tokio::test]
async fn an_outage_shows_in_health_and_retry_after_is_honoured() {
    let (w, server) = (World::new(), StandIn::http().await);
    let issuer =
        TokenIssuer::new(ISSUER, API).introspection(Introspection::new(&server.url, "api").secret("s"));
    let axess = w.stack().tokens(Tokens::new().issuer(issuer)).build().unwrap();
    let app = guarded(axess.layer());
    let status = || axess.health().sources.pop().unwrap();
    assert_eq!((status().name, status().last_error), (format!("introspection {ISSUER}"), None));

    server.play(Role::Introspection, "/", "");
    server.answer("/", 429, "");
    server.retry_after(20);
    send(&app, bearer("a")).await.says("unavailable", "429");
    assert!(status().ready && status().last_error.unwrap().contains("429"));
    server.serve("/", active(json!({})));
    w.clock.advance(19 * SECOND);
    send(&app, bearer("b")).await.says("unavailable", "Retry-After");
    assert_eq!(server.asked("/").len(), 1);

    w.clock.advance(SECOND);
    send(&app, bearer("b")).await.is("ok");
    assert_eq!(status().last_error, None);
}
