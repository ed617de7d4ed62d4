//! `on_rejection` gives every refusal behind its layer one format.

use axess::{
    Guard, Reason,
    cedar::{Access, Caller, Cedar, Entity, Requirement},
    oauth::OAuthError,
    workload::WorkloadPrincipal,
};
use axum::{Json, Router, response::IntoResponse, routing::get};
use http::StatusCode;
use serde_json::json;

use crate::support::*;

fn answering(guard: Guard, format: &'static str) -> Guard {
    guard.on_rejection(move |rejection, request| {
        let body = json!({ "reason": rejection.reason(), "format": format, "accept": request.headers["accept"].to_str().ok() });
        (rejection.reason().status(), Json(body)).into_response()
    })
}

#[tokio::test]
async fn it_answers_for_checks_extractors_handlers_and_later_layers() {
    let (w, read) = (World::new(), Requirement::new("Read", r#"Api::"a""#));
    let cedar = Cedar::policies("").route("GET", "/{any}/layer", read.clone());
    let cedar = ["/check", "/extractor", "/handler", "/later", "/inner", "/default", "/status", "/oauth"]
        .into_iter()
        .fold(cedar, |cedar, path| cedar.route("GET", path, Requirement::public()));
    let axess = w.stack().cedar(cedar).build().unwrap();
    let authorizer = axess.authorizer().unwrap().clone();
    let later = authorizer.route_layer(read).unwrap();
    let check = async move |caller: Caller| {
        authorizer.check(&caller, Access::new("Read", Entity::new("Api", "a"))).await
    };
    let app = Router::new()
        .route("/{any}/layer", get(""))
        .route("/check", get(check))
        .route("/extractor", get(async |_: WorkloadPrincipal| ""))
        .route("/handler", get(async || ([("x-kept", "yes")], Reason::Forbidden.because("no"))))
        .route("/later", get("").layer(later.clone()))
        .route(
            "/default",
            get("").layer(
                later.clone().on_rejection(|rejection, request| rejection.response_to(&request.headers)),
            ),
        )
        .route("/inner", get("").layer(answering(later, "inner")))
        .route("/status", get(async || (StatusCode::NOT_FOUND, Reason::Forbidden.because("hidden"))))
        .route("/oauth", get(async || OAuthError::from(Reason::Forbidden.because("no"))))
        .layer(answering(axess.layer(), "ours"));

    let ask = |path| send(&app, w.billing.request("GET", path).header("accept", "a/b"));
    for path in ["/a/layer", "/check", "/handler", "/later"] {
        let seen = ask(path).await;
        assert_eq!(seen.body, json!({ "reason": "forbidden", "format": "ours", "accept": "a/b" }), "{path}");
        assert_eq!(seen.headers["content-type"], "application/json");
        assert_eq!(seen.headers["content-length"], seen.body.to_string().len().to_string());
        assert!(!seen.detail.is_empty());
    }
    let anonymous = send(&app, http::Request::get("/extractor").header("accept", "a/b")).await;
    assert_eq!(anonymous.is("no_credential").body["format"], "ours");
    assert_eq!(ask("/handler").await.headers["x-kept"], "yes");

    // What the application has shaped itself stays.
    assert_eq!(ask("/inner").await.body["format"], "inner");
    assert_eq!(ask("/default").await.headers["content-type"], "application/problem+json");
    assert_eq!(ask("/status").await.status, 404);
    ask("/oauth").await.is("unauthorized_client");
}

#[tokio::test]
async fn a_rejection_has_the_deciding_forbids_with_their_annotations() {
    use axess::cedar::{Cedar, Requirement};
    let w = World::new();
    let policies = r#"
        @id("all") @advice("never shown") permit (principal in Tenant::"acme", action, resource);
        @id("frozen") @advice("Ask finance.") forbid (principal, action, resource == Doc::"1");
        @id("shut-out") @advice("Renew your contract.") forbid (principal in Tenant::"initech", action, resource);
    "#;
    let cedar = Cedar::policies(policies).route("GET", "/", Requirement::authenticated()).route(
        "GET",
        "/{id}",
        Requirement::new("Read", r#"Doc::"{id}""#),
    );
    let layer = w.stack().cedar(cedar).build().unwrap().layer().on_rejection(|rejection, _| {
        let shown = rejection
            .policies()
            .iter()
            .map(|own| (own.id(), own.annotation("advice"), own.annotations().count()));
        axum::response::IntoResponse::into_response(axum::Json(Vec::from_iter(shown)))
    });
    let app = axum::Router::new()
        .route("/", axum::routing::get(echo))
        .route("/{id}", axum::routing::get(echo))
        .layer(layer);
    let initech = w.ca.svid("/svc/a/tenant-initech");
    let (frozen, shut_out) = (
        serde_json::json!(["frozen", "Ask finance.", 2]),
        serde_json::json!(["shut-out", "Renew your contract.", 2]),
    );
    // The second round's verdicts come from the cache.
    for _ in 0..2 {
        for (caller, path, expected) in [
            (&w.billing, "/1", vec![&frozen]),
            (&initech, "/1", vec![&frozen, &shut_out]),
            (&initech, "/", vec![&shut_out]),
            (&w.ledger, "/2", vec![]),
        ] {
            assert_eq!(
                send(&app, caller.request("GET", path)).await.body,
                serde_json::json!(expected),
                "{path}"
            );
        }
    }
}
