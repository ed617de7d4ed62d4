//! JWT-SVIDs, and the checks that every JWT shares.

use axess::{
    Axess,
    token::{JwtSvid, Tokens},
    trust::{Bundle, Trust, TrustStore},
};
use axess_testkit::Ca;
use serde_json::json;

use crate::support::*;

fn accepting(w: &World, svid: JwtSvid) -> axum::Router {
    app_of(w.stack().tokens(Tokens::new().jwt_svid(svid)))
}

#[tokio::test]
async fn a_jwt_svid_gives_the_same_principal_as_a_certificate() {
    let w = World::new();
    let mut expected = send(&w.app(), from(&w.billing)).await.body["caller"].clone();
    expected["issuer"] = "jwt_svid".into();
    let good = || w.ca.jwt_svid(BILLING, API);
    for token in [
        good(),
        good().claim("aud", json!([API])),
        good().without("typ"),
        good().header("typ", "JOSE"),
        good().without("kid"),
        good().claim("iss", "https://spire.example"),
    ] {
        let seen = send(&w.app(), bearer(token.sign())).await;
        assert_eq!((&seen.body["caller"], &seen.body["certificate"]), (&expected, &json!(null)), "{seen:?}");
        assert_eq!(seen.body["spiffe_id"], w.ca.id(BILLING));
    }
    send(&w.app(), anonymous().header("authorization", format!("bEARER  {}", good().sign()))).await.is("ok");
}

#[tokio::test]
async fn each_fault_has_its_reason() {
    let w = World::new();
    let (app, now, good) = (w.app(), w.clock.now(), || w.ca.jwt_svid(BILLING, API));
    let forged = |token: axess_testkit::Jwt| token.without("kid");
    for (token, reason, detail) in [
        (good().header("alg", "none"), "invalid_token", "as alg"),
        (good().header("alg", "HS256"), "invalid_token", "as alg"),
        (good().header("alg", "EdDSA"), "invalid_token", "as alg"),
        (good().header("alg", "ES384"), "invalid_token", "signature"),
        (good().header("crit", json!(["exp"])), "invalid_token", "crit"),
        (good().header("typ", "at+jwt"), "invalid_token", "typ"),
        (good().header("kid", "other"), "invalid_token", "no key for the kid"),
        (forged(Ca::new(DOMAIN).jwt_svid(BILLING, API)), "invalid_token", "signature"),
        (good().without("exp"), "invalid_token", "no `exp`"),
        (good().claim("exp", "soon"), "invalid_token", "not a number"),
        (good().without("aud"), "invalid_token", "audience"),
        (good().claim("aud", json!([])), "invalid_token", "audience"),
        (good().claim("aud", format!("{API}/")), "invalid_token", "audience"),
        (good().claim("aud", json!([API, "other"])), "invalid_token", "alone"),
        (good().claim("aud", json!([API, 1])), "invalid_token", "neither a string"),
        (good().time("nbf", now + MINUTE), "invalid_token", "not valid before"),
        (good().time("exp", now - MINUTE), "token_expired", "expired at"),
        (good().claim("sub", w.ca.id("")), "invalid_token", "no path"),
        (good().claim("sub", "billing"), "invalid_token", "SPIFFE ID as its subject"),
        (good().claim("sub", w.ca.id("/a//b")), "malformed_spiffe_id", ""),
        (good().claim("sub", "spiffe://other.example/a"), "trust_domain_mismatch", "other.example"),
        (good().claim("sub", w.ca.id("/unmapped")), "unknown_tenant", ""),
    ] {
        send(&app, bearer(token.sign())).await.says(reason, detail);
    }
    for (value, reason) in [
        ("Bearer", "invalid_request"),
        ("Bearer a b", "invalid_request"),
        ("Bearer a,b", "invalid_request"),
        ("Basic YTpi", "no_credential"),
        ("Bearer a.b.c", "invalid_token"),
    ] {
        send(&app, anonymous().header("authorization", value)).await.is(reason);
    }
    send(&app, bearer(good().sign() + ".x")).await.is("invalid_token");
}

#[tokio::test]
async fn leeway_age_and_other_audiences_are_options() {
    let w = World::new();
    let now = std::time::UNIX_EPOCH + SECOND * 1_900_000_000;
    let token = |exp, nbf| w.ca.jwt_svid(BILLING, API).time("exp", exp).time("nbf", nbf).time("iat", now);
    w.clock.set(now);
    let (usual, patient) = (w.app(), accepting(&w, JwtSvid::new(API).leeway(5 * MINUTE)));
    send(&usual, bearer(token(now - 4 * SECOND, now + 5 * SECOND).sign())).await.is("ok");
    send(&usual, bearer(token(now - 5 * SECOND, now).sign())).await.is("token_expired");
    send(&usual, bearer(token(now, now + 6 * SECOND).sign())).await.is("invalid_token");
    send(&patient, bearer(token(now - MINUTE, now + MINUTE).sign())).await.is("ok");
    let shared = token(now + HOUR, now).claim("aud", json!(["other", API])).sign();
    send(&accepting(&w, JwtSvid::new(API).danger_allow_other_audiences()), bearer(shared)).await.is("ok");

    let (young, long) = (accepting(&w, JwtSvid::new(API).max_age(MINUTE)), token(now + HOUR, now));
    send(&young, bearer(long.sign())).await.is("ok");
    send(&young, bearer(long.clone().without("iat").sign())).await.says("invalid_token", "iat");
    send(&young, bearer(long.clone().time("iat", now + MINUTE).sign())).await.is("invalid_token");
    let signed = long.sign();
    send(&young, bearer(&signed)).await.is("ok");
    w.clock.advance(2 * MINUTE);
    send(&young, bearer(&signed)).await.says("token_expired", "max_age");
    fails(Tokens::new().jwt_svid(JwtSvid::new(API).leeway(HOUR)).layer(&w.trust), "leeway");
    fails(Tokens::new().jwt_svid(JwtSvid::new(" ")).layer(&w.trust), "audience is empty");
    fails(Tokens::new().layer(&w.trust), "accepts nothing");
}

#[tokio::test]
async fn only_a_jwt_authority_of_the_subjects_own_domain_signs() {
    let (ca, other) = (Ca::new(DOMAIN), Ca::new("other.example"));
    let mut relabelled = ca.bundle_json();
    relabelled["keys"][1]["use"] = "wit-svid".into();
    let app = |store| {
        let trust = Trust::builder().store(store).store(other.store()).build().unwrap();
        app_of(Axess::builder(&trust).tokens(Tokens::new().jwt_svid(JwtSvid::new(API))))
    };
    let token = ca.jwt_svid(BILLING, API).sign();
    send(&app(ca.store().bundle(Bundle::parse(relabelled.to_string()).unwrap())), bearer(&token))
        .await
        .says("invalid_token", "no key");
    send(&app(TrustStore::new(ca.domain().clone())), bearer(&token)).await.says("invalid_token", "no bundle");
    send(&app(ca.store()), bearer(other.jwt_svid("/a", API).claim("sub", ca.id(BILLING)).sign()))
        .await
        .is("invalid_token");
}
