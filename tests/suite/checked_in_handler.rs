//! On a `checked_in_handler` route, a forgotten check gives nothing away.

use axess::{
    Axess, AxessBuilder,
    cedar::{Access, Caller, Cedar, Entity, Requirement, Routes},
};
use axum::{
    Router,
    extract::Path,
    response::{IntoResponse, Redirect},
    routing::any,
};
use http::StatusCode;

use crate::support::{authz::load, log::Log, *};

fn stack(w: &World) -> AxessBuilder {
    let policies = r#"
        permit (principal in Tenant::"acme", action, resource);
        forbid (principal in Tenant::"initech", action, resource);"#;
    let cedar = Cedar::policies(policies)
        .schema("entity Doc; action Read appliesTo { principal: Workload, resource: Doc };")
        .route("GET", "/{how}", Requirement::checked_in_handler());
    w.stack().cedar(cedar)
}

fn app(axess: &Axess) -> Router {
    let authorizer = axess.authorizer().unwrap().clone();
    let handler = async move |caller: Caller, Path(how): Path<String>| {
        let read = |id: &&str| Access::new("Read", Entity::new("Doc", *id));
        let secret = ([("x-secret", "1")], "the secret");
        match how.as_str() {
            "check" => authorizer.check(&caller, read(&"1")).await.map(|()| secret).into_response(),
            "filter" => {
                authorizer.filter(&caller, vec!["1"], read).await.map(|rows| rows.concat()).into_response()
            }
            "empty" => {
                authorizer.filter(&caller, Vec::new(), read).await.map(|rows| rows.concat()).into_response()
            }
            "not-awaited" => {
                drop(authorizer.check(&caller, read(&"1")));
                secret.into_response()
            }
            "redirect" => Redirect::to("/signed-url").into_response(),
            "upgrade" => StatusCode::SWITCHING_PROTOCOLS.into_response(),
            "missing" => StatusCode::NOT_FOUND.into_response(),
            "grpc" => ([("content-type", "application/grpc")], secret).into_response(),
            "grpc-missing" => [("content-type", "application/grpc"), ("grpc-status", "5")].into_response(),
            "not-grpc" => ([("grpc-status", "5")], secret).into_response(),
            _ => secret.into_response(),
        }
    };
    Router::new().route("/{how}", any(handler)).layer(axess.layer())
}

#[tokio::test]
async fn a_handler_that_has_asked_or_has_failed_answers_itself() {
    let w = World::new();
    let app = app(&stack(&w).build().unwrap());
    assert_eq!(send(&app, w.billing.request("GET", "/check")).await.body, "the secret");
    send(&app, w.ledger.request("GET", "/check")).await.says("forbidden", "no policy permits Read");
    for (caller, path, body) in
        [(&w.billing, "/filter", "1"), (&w.ledger, "/filter", ""), (&w.billing, "/empty", "")]
    {
        assert_eq!(
            send(&app, caller.request("GET", path)).await.is("ok").body.to_string().trim_matches('"'),
            body
        );
    }
    send(&app, w.billing.request("GET", "/missing")).await.is("404");
    assert_eq!(send(&app, w.billing.request("GET", "/grpc-missing")).await.headers["grpc-status"], "5");
    send(&app, anonymous().uri("/missing")).await.is("no_credential");
    send(&app, w.ca.svid("/svc/a/tenant-initech").request("GET", "/missing"))
        .await
        .says("forbidden", "every action");
}

#[tokio::test]
async fn a_success_with_no_check_is_replaced_and_the_log_names_the_route() {
    let (w, log) = (World::new(), Log::start());
    let app = app(&stack(&w).build().unwrap());
    // One request's check does not count for the next.
    send(&app, w.billing.request("GET", "/check")).await.is("ok");
    for path in ["/forgotten", "/not-awaited", "/redirect", "/upgrade", "/not-grpc"] {
        let seen = send(&app, w.billing.request("GET", path))
            .await
            .says("misconfigured", "with no `check` or `filter`");
        assert!(
            seen.status == 500
                && !format!("{seen:?}").contains("secret")
                && !seen.headers.contains_key("location"),
            "{seen:?}"
        );
    }
    let seen = send(&app, w.billing.request("GET", "/grpc")).await;
    assert_eq!((&seen.headers["grpc-status"], &seen.body), (&"13".parse().unwrap(), &"".into()));
    let text = log.text();
    let events = Vec::from_iter(text.lines().filter(|line| line.contains("is `checked_in_handler`")));
    assert_eq!(events.len(), 6, "{text}");
    for field in ["ERROR axess::audit", r#"outcome="refused""#, r#"route="/{how}""#, BILLING] {
        assert!(events.iter().all(|event| event.contains(field)), "{field}: {text}");
    }
}

#[tokio::test]
async fn on_rejection_answers_for_it_and_an_observing_layer_only_logs() {
    let (w, log) = (World::new(), Log::start());
    let own = stack(&w).build().unwrap().on_rejection(|_, _| StatusCode::IM_A_TEAPOT.into_response());
    send(&app(&own), w.billing.request("GET", "/forgotten")).await.is("418");
    let observing = app(&stack(&w).danger_observe_only().build().unwrap());
    send(&observing, w.billing.request("GET", "/forgotten")).await.is("ok");
    assert_eq!(log.text().matches("is `checked_in_handler`").count(), 2);
}

#[tokio::test]
async fn a_routes_own_layer_refuses_below_one_that_only_observes() {
    let w = World::new();
    let axess = stack(&w).danger_observe_only().build().unwrap();
    let own = axess.authorizer().unwrap().route_layer(Requirement::checked_in_handler()).unwrap();
    let app = Router::new()
        .route("/{how}", axum::routing::get(async || "the secret").route_layer(own))
        .layer(axess.layer());
    send(&app, w.billing.request("GET", "/forgotten")).await.says("misconfigured", "with no `check`");
}

#[tokio::test]
async fn the_authorization_server_has_no_such_route() {
    let w = World::new();
    let loading =
        load(&w, "envoy", |text| text.replacen("authenticated = true", "checked_in_handler = true", 1));
    fails(loading.await, "`axess authz` sees no handler");
    fails(
        Cedar::policies("").route("GET", "/", Requirement::checked_in_handler().tenant("a")).build(),
        "a tenant needs an action",
    );
    let written = Routes::<()>::new().get("/", async || (), Requirement::checked_in_handler()).to_toml();
    assert!(written.ends_with("checked_in_handler = true\n"), "{written}");
}
