//! Issuers' tokens, and the fetching of their keys.

use axess::{
    token::{TokenIssuer, Tokens},
    trust::TlsClient,
};
use axess_testkit::TestIssuer;
use serde_json::{Value, json};

use crate::support::{roles::Role, stand_in::StandIn, *};

pub async fn discoverable() -> (StandIn, TestIssuer) {
    let server = StandIn::http().await;
    let issuer = TestIssuer::new(&server.url);
    server.serve(
        "/.well-known/openid-configuration",
        json!({ "issuer": server.url, "jwks_uri": server.at("/jwks") }),
    );
    server.play(Role::KeySet, "/jwks", issuer.jwks());
    (server, issuer)
}

#[tokio::test]
async fn a_token_alone_names_a_workload_of_its_issuer() {
    let w = World::new();
    let app = w.accepting(w.token_issuer().tenant_claim("/org/id").attribute("plan", "plan"));
    let token = || {
        w.issuer
            .token("job-1", API)
            .claim("org", json!({ "id": "acme" }))
            .claim("plan", "gold")
            .claim("azp", "cli")
    };
    let seen = send(&app, bearer(token().claim("aud", json!(["other", API])).sign()))
        .await
        .names(&format!("{ISSUER}#job-1"));
    let caller = &seen.body["caller"];
    assert_eq!(
        [&caller["issuer"], &caller["tenant_id"], &caller["service_name"], &caller["attributes"]["plan"]],
        [ISSUER, "acme", "job-1", "gold"]
    );
    assert_eq!((&seen.body["spiffe_id"], &seen.body["token"]["client_id"]), (&json!(null), &json!("cli")));
    send(&app, bearer(token().without("org").sign())).await.is("unknown_tenant");
    for (name, value) in [
        ("scope", json!("a  b")),
        ("scp", json!("a b")),
        ("scp", json!(["a", "b"])),
        ("scopes", json!(["a", "b"])),
    ] {
        assert_eq!(
            send(&app, bearer(token().claim(name, value).sign())).await.body["token"]["scopes"],
            json!(["a", "b"])
        );
    }
    for token in [
        token().without("aud"),
        token().without("exp"),
        token().without("sub"),
        token().claim("sub", ""),
        token().without("iss"),
        token().header("typ", "dpop+jwt"),
    ] {
        send(&app, bearer(token.sign())).await.is("invalid_token");
    }
    for near in [format!("{ISSUER}/"), ISSUER.to_uppercase()] {
        send(&app, bearer(token().claim("iss", near).sign()))
            .await
            .says("invalid_token", "only by case or a trailing slash");
    }
}

#[tokio::test]
async fn each_issuer_has_its_own_keys_and_rules() {
    let (w, second) = (World::new(), TestIssuer::new("https://second.example"));
    let strict = TokenIssuer::new(second.url(), API).jwks(second.jwks()).require_at_jwt().allow([
        ("roles", "reader"),
        ("level", "2"),
        ("mfa", "true"),
    ]);
    let app = app_of(w.stack().tokens(w.tokens().issuer(strict)));
    let good =
        || second.token("a", API).claim("roles", json!(["reader", "x"])).claim("level", 2).claim("mfa", true);
    send(&app, bearer(good().header("typ", "application/AT+JWT").sign())).await.is("ok");
    send(&app, bearer(good().header("typ", "JWT").sign())).await.says("invalid_token", "typ");
    for (claim, value) in
        [("roles", json!(["x"])), ("level", json!(3)), ("mfa", json!(false)), ("mfa", json!(null))]
    {
        send(&app, bearer(good().claim(claim, value).sign())).await.says("forbidden", "no `allow` rule");
    }
    send(&app, bearer(w.issuer.token("a", API).header("typ", "JWT").sign())).await.is("ok");
    send(&app, bearer(good().claim("iss", ISSUER).sign())).await.says("invalid_token", "no key");
    fails(w.tokens().issuer(w.token_issuer()).layer(&w.trust), "configured twice");
    fails(w.tokens().issuer(w.token_issuer().url(format!("{ISSUER}/"))).layer(&w.trust), "trailing slash");
    for url in ["", "spiffe://prod.example.com", "https://a.example#b"] {
        fails(Tokens::new().issuer(w.token_issuer().url(url)).layer(&w.trust), "its URL must not");
    }
}

#[tokio::test]
async fn an_issuer_speaks_for_spiffe_ids_only_where_it_is_tied() {
    let w = World::new();
    let (token, tied) = (
        w.issuer.token(&w.ca.id(BILLING), API).sign(),
        w.accepting(w.token_issuer().speaks_for(w.ca.domain().clone())),
    );
    send(&w.app(), bearer(&token)).await.says("invalid_token", "may not speak for");
    assert_eq!(
        send(&tied, bearer(&token)).await.names(&w.ca.id(BILLING)).body["caller"]["tenant_id"],
        "acme"
    );
    send(&tied, bearer(w.issuer.token("spiffe://other.example/a", API).sign())).await.is("invalid_token");
    w.ban(BILLING);
    send(&tied, bearer(&token)).await.is("banned");
}

#[tokio::test]
async fn one_bad_key_spoils_no_set_and_a_withdrawn_key_is_gone_at_once() {
    let (w, folder) = (World::new(), Folder::new());
    let good = serde_json::from_str::<Value>(&w.issuer.jwks()).unwrap()["keys"][0].clone();
    let with = |name: &str, value: Value| {
        let mut key = good.clone();
        key[name] = value;
        json!({ "keys": [key] }).to_string()
    };
    let mixed =
        json!({ "keys": [{ "kty": "oct", "k": "AA" }, { "kty": "RSA", "n": "AQAB", "e": "AQAB" }, 7, good] });
    let axess = w
        .stack()
        .tokens(Tokens::new().issuer(w.token_issuer().jwks_file(folder.write("jwks", mixed.to_string()))))
        .build()
        .unwrap();
    let (app, token) = (guarded(axess.layer()), w.issuer.token("a", API).sign());
    send(&app, bearer(&token)).await.is("ok");
    for (jwks, reason) in [
        (with("use", "enc".into()), "invalid_token"),
        (with("alg", "ES256".into()), "ok"),
        (with("alg", "ES384".into()), "invalid_token"),
        (with("key_ops", json!(["verify"])), "ok"),
        (with("key_ops", json!(["encrypt"])), "invalid_token"),
    ] {
        folder.write("jwks", jwks);
        axess.reload().unwrap();
        send(&app, bearer(&token)).await.is(reason);
        let defect = axess.health().sources.pop().unwrap().last_error;
        assert_eq!(defect.is_some_and(|defect| defect.contains("no usable signing key")), reason != "ok");
    }
    fails(Tokens::new().issuer(w.token_issuer().jwks(with("d", "AA".into()))).layer(&w.trust), "private key");
    fails(
        Tokens::new().issuer(w.token_issuer().jwks(r#"{"keys":[]}"#)).layer(&w.trust),
        "no usable signing key",
    );
}

#[tokio::test]
async fn unknown_key_ids_share_one_fetch_in_thirty_seconds() {
    let (w, (server, old)) = (World::new(), discoverable().await);
    let (app, new) = (w.accepting(TokenIssuer::new(old.url(), API)), TestIssuer::new(old.url()));
    send(&app, bearer(old.token("a", API).sign())).await.is("ok");
    server.serve("/jwks", new.jwks());
    let mut burst = tokio::task::JoinSet::new();
    for _ in 0..20 {
        let (app, token) = (app.clone(), new.token("a", API).sign());
        burst.spawn(async move { send(&app, bearer(token)).await.is("ok") });
    }
    burst.join_all().await;
    assert_eq!(server.asked("/jwks").len(), 2);
    let unknown = async |kid: usize| {
        let token = new
            .token("a", API)
            .header("kid", kid.to_string())
            .header("jku", server.at("/chosen"))
            .header("x5u", server.at("/chosen"));
        send(&app, bearer(token.sign())).await.says("invalid_token", "no key")
    };
    for kid in 0..20 {
        unknown(kid).await;
        w.clock.advance(SECOND);
    }
    assert_eq!(server.asked("/jwks").len(), 2);
    w.clock.advance(10 * SECOND);
    unknown(0).await;
    assert_eq!((server.asked("/jwks").len(), server.asked("/chosen").len()), (3, 0));
}

#[tokio::test]
async fn a_failed_fetch_is_503_and_no_bad_signature() {
    let (w, (server, issuer)) = (World::new(), discoverable().await);
    let app = w.accepting(TokenIssuer::new(issuer.url(), API).max_stale(MINUTE));
    let known = issuer.token("a", API).sign();
    send(&app, bearer(&known)).await.is("ok");
    server.answer("/jwks", 500, "");
    send(&app, bearer(TestIssuer::new(issuer.url()).token("a", API).sign())).await.says("unavailable", "500");
    send(&app, bearer(&known)).await.is("ok");
    w.clock.advance(2 * MINUTE);
    send(&app, bearer(&known)).await.says("unavailable", "too old");

    server.serve(
        "/.well-known/openid-configuration",
        json!({ "issuer": server.at("/"), "jwks_uri": server.at("/jwks") }),
    );
    send(&w.accepting(TokenIssuer::new(issuer.url(), API)), bearer(&known))
        .await
        .says("unavailable", "trailing slash");
    fails(Tokens::new().issuer(TokenIssuer::new("http://as.invalid", API)).layer(&w.trust), "must be https");
}

#[tokio::test]
async fn discovery_tries_rfc_8414_only_if_the_openid_path_has_no_document() {
    let (w, server) = (World::new(), StandIn::http().await);
    let issuer = TestIssuer::new(server.at("/realm"));
    let (openid, oauth) =
        ("/realm/.well-known/openid-configuration", "/.well-known/oauth-authorization-server/realm");
    let metadata = |issuer: &str| json!({ "issuer": issuer, "jwks_uri": server.at("/jwks") }).to_string();
    server.play(Role::KeySet, "/jwks", issuer.jwks());
    server.serve(oauth, metadata(issuer.url()));
    let ask = async || {
        send(&w.accepting(TokenIssuer::new(issuer.url(), API)), bearer(issuer.token("a", API).sign())).await
    };

    for (status, body, why) in [
        (408, "", "answered 408"),
        (429, "", "answered 429"),
        (500, "", "answered 500"),
        (503, "<html>", "answered 503"),
        (200, r#"{"issuer":"#, openid),
        (200, &metadata(ISSUER), ISSUER),
    ] {
        server.answer(openid, status, body);
        ask().await.says("unavailable", why);
    }
    assert!(server.asked(oauth).is_empty());
    for status in [400, 401, 403, 404, 405, 410] {
        server.answer(openid, status, "");
        ask().await.is("ok");
    }
    server.serve(openid, "\n<!doctype html><title>Sign in</title>");
    ask().await.is("ok");

    server.answer(openid, 302, server.at("/login"));
    ask().await.is("ok");

    server.answer(openid, 403, "");
    for (status, body, why) in [
        (404, "", "openid-configuration answered 403"),
        (200, "<html>", "openid-configuration answered 403"),
        (503, "", "oauth-authorization-server/realm answered 503"),
        (200, &metadata(ISSUER), ISSUER),
    ] {
        server.answer(oauth, status, body);
        ask().await.says("unavailable", why);
    }
}

#[tokio::test]
async fn a_jwks_url_takes_a_private_ca_and_a_bearer_token_and_refreshes_by_itself() {
    let (w, folder) = (World::new(), Folder::new());
    let server = StandIn::https(&w.ca.svid("/apiserver")).await;
    server.play(Role::Protected(Box::new(Role::KeySet), "secret"), "/jwks", w.issuer.jwks());
    let issuer = w.token_issuer().jwks_url(server.at("/jwks")).tls(TlsClient::private_ca(w.ca.pem()));
    let app = w.accepting(
        issuer.bearer_token_file(folder.write("token", "secret\r\n")).refresh_interval(SECOND / 20),
    );
    let token = w.issuer.token("a", API).sign();
    send(&app, bearer(&token)).await.is("ok");
    assert_eq!(server.asked("/jwks")[0].headers["authorization"], "Bearer secret");
    server.answer("/moved", 302, server.at("/elsewhere"));
    let redirected = w.token_issuer().jwks_url(server.at("/moved")).tls(TlsClient::private_ca(w.ca.pem()));
    send(&w.accepting(redirected.bearer_token_file(folder.at("token"))), bearer(&token))
        .await
        .says("unavailable", "302");
    assert!(server.asked("/elsewhere").is_empty());
    server.serve("/jwks", r#"{"keys":[]}"#);
    eventually("the key is withdrawn", async || send(&app, bearer(&token)).await.reason == "invalid_token")
        .await;
}

#[tokio::test]
async fn the_bearer_token_goes_only_to_an_origin_that_the_config_names() {
    let (w, folder, cluster, other) =
        (World::new(), Folder::new(), StandIn::http().await, StandIn::http().await);
    let issuer = TestIssuer::new(&cluster.url);
    let protected = |role| Role::Protected(Box::new(role), "secret");
    let ask = async |jwks_uri: String, adjust: &dyn Fn(TokenIssuer) -> TokenIssuer| {
        let document = format!(
            "\u{feff}{}",
            json!({ "issuer": cluster.url, "jwks_uri": jwks_uri, "token_endpoint": null })
        );
        cluster.play(protected(Role::Document), "/.well-known/openid-configuration", document);
        let ours = TokenIssuer::new(issuer.url(), API).bearer_token_file(folder.write("token", "secret"));
        send(&w.accepting(adjust(ours)), bearer(issuer.token("a", API).sign())).await
    };
    cluster.play(protected(Role::KeySet), "/openid/v1/jwks", issuer.jwks());
    other.play(Role::KeySet, "/open", issuer.jwks());
    other.play(protected(Role::KeySet), "/closed", issuer.jwks());
    ask(cluster.at("/openid/v1/jwks"), &|ours| ours).await.is("ok");
    ask(other.at("/open"), &|ours| ours).await.is("ok");
    ask(other.at("/closed"), &|ours| ours)
        .await
        .says("unavailable", "403 Forbidden; the token in bearer_token_file was not sent");
    let asked = [other.asked("/open"), other.asked("/closed")].concat();
    assert!(asked.len() >= 2 && asked.iter().all(|asked| !asked.headers.contains_key("authorization")));
    ask(other.at("/closed"), &|ours| ours.jwks_url(other.at("/closed"))).await.is("ok");
}

#[cfg(unix)]
#[tokio::test]
async fn a_bearer_token_file_that_hangs_shows_in_health_and_stops_no_request() {
    let (w, folder, (_server, issuer)) = (World::new(), Folder::new(), discoverable().await);
    let ours = TokenIssuer::new(issuer.url(), API).bearer_token_file(folder.write("token", "secret"));
    let axess = w.stack().tokens(Tokens::new().issuer(ours.refresh_interval(SECOND / 20))).build().unwrap();
    axess.ready().await;
    folder.hang("token");
    let has_hung = |source: &axess::SourceStatus| {
        source.last_error.as_ref().is_some_and(|error| error.contains("has hung"))
    };
    eventually("health shows it", async || axess.health().sources.iter().any(has_hung)).await;
    folder.replace("token", "secret");
    send(&guarded(axess.layer()), bearer(issuer.token("a", API).sign())).await.is("ok");
}

#[tokio::test]
async fn no_token_causes_a_fetch_before_retry_after() {
    let (w, (server, issuer)) = (World::new(), discoverable().await);
    server.answer("/jwks", 503, "");
    server.retry_after(200);
    let app = w.accepting(TokenIssuer::new(&server.url, API));
    for _ in 0..2 {
        send(&app, bearer(issuer.token("a", API).sign())).await.says("unavailable", "503");
        w.clock.advance(MINUTE);
    }
    assert_eq!(server.asked("/jwks").len(), 1);
}

#[tokio::test]
async fn a_withdrawn_key_ends_a_stream_without_another_fetch() {
    let (w, (server, issuer)) = (World::new(), discoverable().await);
    let tokens = Tokens::new().issuer(TokenIssuer::new(&server.url, API));
    let axess = w.stack().tokens(tokens).build().unwrap();
    let (mut body, _frames) =
        crate::streams::open(axess.layer(), bearer(issuer.token("a", API).sign())).await;
    let next_key = TestIssuer::new(&server.url);
    server.serve("/jwks", next_key.jwks());
    send(&guarded(axess.layer()), bearer(next_key.token("a", API).sign())).await.is("ok");
    server.stall(true);
    w.clock.advance(MINUTE);
    assert_eq!(crate::streams::next(&mut body).await, Err(axess::Reason::InvalidToken));
}
