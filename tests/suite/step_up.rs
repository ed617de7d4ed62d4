//! A route's `scopes`, `acr` and `max_auth_age`, and the challenges that tell a client about them.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use axess::{
    BoxError, Guard, async_trait,
    cedar::{Cedar, Entity, EntityProvider, Requirement, Routes},
    workload::WorkloadPrincipal,
};
use axess_testkit::Jwt;
use axum::{Router, response::IntoResponse, routing::any};
use serde_json::json;

use crate::support::{dpop::dpop, *};

/// It knows no document, and counts how often it is asked.
#[derive(Clone, Default)]
struct NoDocuments(Arc<AtomicUsize>);

#[async_trait]
impl EntityProvider for NoDocuments {
    async fn entities(&self, _: &WorkloadPrincipal, _: &str) -> Result<Vec<Entity>, BoxError> {
        self.0.fetch_add(1, Ordering::SeqCst);
        Ok(Vec::new())
    }
}

fn layer(w: &World, requirement: Requirement) -> Guard {
    let cedar = Cedar::policies("").route("*", "/", requirement);
    w.stack().tokens(w.tokens()).cedar(cedar).build().unwrap().layer()
}

fn with(token: Jwt) -> http::request::Builder {
    bearer(token.sign())
}

fn challenge(seen: &Seen) -> (u16, &str) {
    (seen.status, seen.headers["www-authenticate"].to_str().unwrap())
}

#[tokio::test]
async fn a_token_needs_every_scope_and_each_refusal_names_them_all() {
    let w = World::new();
    let app = guarded(layer(&w, Requirement::authenticated().scopes(["read"]).scopes(["write", "read"])));
    let token = |scope| with(w.issuer.token("job", API).claim("scope", scope));
    send(&app, token("write other read")).await.is("ok");
    for scope in ["read", "read Write", "read,write", "readwrite", ""] {
        let seen = send(&app, token(scope)).await.says("insufficient_scope", r#""write"]"#);
        assert_eq!(challenge(&seen), (403, r#"Bearer error="insufficient_scope", scope="read write""#));
    }
    for (request, reason) in [(anonymous(), "no_credential"), (from(&w.billing), "token_required")] {
        assert_eq!(challenge(&send(&app, request).await.is(reason)), (401, r#"Bearer scope="read write""#));
    }
}

#[tokio::test]
async fn a_person_must_have_signed_in_by_the_right_means_and_recently() {
    let w = World::new();
    let strict =
        Requirement::authenticated().acr(["gold", "mfa"]).max_auth_age(5 * MINUTE).max_auth_age(HOUR);
    let app = guarded(layer(&w, strict.scopes(["pay"])));
    let now = w.clock.now();
    let good = || {
        w.issuer
            .token("ann", API)
            .claim("scope", "pay")
            .claim("acr", "mfa")
            .time("auth_time", now - 4 * MINUTE)
    };
    send(&app, with(good())).await.is("ok");
    let milliseconds = now.duration_since(std::time::UNIX_EPOCH).unwrap().as_millis() as u64;
    for (token, detail) in [
        (good().claim("acr", "password").without("scope"), r#"found "password""#),
        (good().claim("acr", json!(["mfa"])), "no such text"),
        (good().without("acr"), "no such text"),
        (good().time("auth_time", now - 6 * MINUTE), "in the last 5m"),
        (good().claim("auth_time", milliseconds), "in the last 5m"),
        (good().claim("auth_time", "now"), "no such number"),
        (good().without("auth_time"), "no such number"),
    ] {
        let seen = send(&app, with(token)).await.says("insufficient_user_authentication", detail);
        let expected = r#"Bearer error="insufficient_user_authentication", scope="pay", acr_values="gold mfa", max_age="300""#;
        assert_eq!(challenge(&seen), (401, expected));
    }
    // The token is remembered, and its age is not.
    let token = good().sign();
    send(&app, bearer(&token)).await.is("ok");
    w.clock.advance(MINUTE + SECOND);
    send(&app, bearer(&token)).await.is("insufficient_user_authentication");
}

#[tokio::test]
async fn no_resource_is_loaded_for_a_token_that_lacks_a_scope() {
    let (w, provider) = (World::new(), NoDocuments::default());
    let read = Requirement::new("Read", r#"Doc::"1""#).scopes(["read"]);
    let cedar = Cedar::policies("permit (principal, action, resource);")
        .route("GET", "/", read)
        .provider("Doc", provider.clone());
    let app = app_of(w.stack().tokens(w.tokens()).cedar(cedar));
    send(&app, with(w.issuer.token("job", API))).await.is("insufficient_scope");
    assert_eq!(provider.0.load(Ordering::SeqCst), 0);
    let seen = send(&app, with(w.issuer.token("job", API).claim("scope", "read"))).await.is("forbidden");
    assert_eq!((provider.0.load(Ordering::SeqCst), seen.headers.get("www-authenticate")), (1, None));
}

#[tokio::test]
async fn dpop_grpc_and_an_own_response_have_the_challenge_too() {
    let (w, needs) = (World::new(), Requirement::authenticated().scopes(["read"]));
    let cedar = Cedar::policies("").route("GET", "/", needs.clone()).grpc("a.B/C", needs.clone());
    let stack = w.stack().tokens(w.tokens().dpop(dpop())).cedar(cedar).build().unwrap();
    let app = Router::new().route("/", any(echo)).route("/a.B/{*rest}", any(echo)).layer(stack.layer());
    let seen = send(&app, w.holder("job").request()).await.is("insufficient_scope");
    let (_, value) = challenge(&seen);
    assert!(
        value.starts_with(r#"DPoP error="insufficient_scope", algs="ES256 "#)
            && value.ends_with(r#", scope="read""#),
        "{value}"
    );

    let token = || with(w.issuer.token("job", API));
    let seen = send(&app, token().uri("/a.B/C").header("content-type", "application/grpc")).await;
    assert_eq!([&seen.headers["grpc-status"], &seen.headers["grpc-message"]], ["7", "insufficient_scope"]);
    assert!(challenge(&seen).1.starts_with(r#"Bearer error="insufficient_scope", scope="read", DPoP "#));

    let own = layer(&w, needs).on_rejection(|rejection, _| rejection.reason().status().into_response());
    assert_eq!(
        challenge(&send(&guarded(own), token()).await),
        (403, r#"Bearer error="insufficient_scope", scope="read""#)
    );
}

#[test]
fn a_demand_that_no_token_could_meet_is_an_error() {
    let (w, any) = (World::new(), Requirement::authenticated);
    for (requirement, expected) in [
        (any().scopes(["read write"]), r#""read write" in `scopes` must be one word"#),
        (any().scopes(["a\"b"]), "must be one word"),
        (any().acr([""]), r#""" in `acr` must be one word"#),
        (any().scopes([""; 0]), "its `scopes` is empty"),
        (any().acr([""; 0]), "its `acr` is empty"),
        (any().max_auth_age(std::time::Duration::ZERO), "at least 1s"),
        (Requirement::public().scopes(["read"]), "a public route cannot require a token"),
    ] {
        fails(Cedar::policies("").route("GET", "/", requirement).build(), expected);
    }
    let cedar = Cedar::policies("").route("GET", "/", any().scopes(["read"]));
    fails(w.stack().cedar(cedar).build(), "a route requires a token, but no token is accepted");
}

#[test]
fn a_routes_file_holds_the_demands() {
    let needs = Requirement::authenticated().scopes(["a", "b"]).acr(["mfa"]).max_auth_age(5 * MINUTE);
    let written = Routes::<()>::new().get("/", async || (), needs).to_toml();
    assert!(
        written.ends_with("scopes = [\"a\", \"b\"]\nacr = [\"mfa\"]\nmax_auth_age = \"5m\"\n"),
        "{written}"
    );
}

#[tokio::test]
async fn a_machine_has_not_signed_in_whatever_its_token_says() {
    let w = World::new();
    let recent = Requirement::authenticated().max_auth_age(5 * MINUTE);
    let tokens = axess::token::Tokens::new().issuer(w.token_issuer().user_claim("sub"));
    let app = guarded(
        w.stack().tokens(tokens).cedar(Cedar::policies("").route("*", "/", recent)).build().unwrap().layer(),
    );
    let token = |subject| {
        let token = w.issuer.token(subject, API).claim("client_id", "robot");
        with(token.time("auth_time", w.clock.now()))
    };
    send(&app, token("ann")).await.is("ok");
    send(&app, token("robot")).await.says("insufficient_user_authentication", "names no person");
}
