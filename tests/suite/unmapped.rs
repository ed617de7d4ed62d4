//! Requests that no route maps: unknown paths, wrong methods, fallbacks, files and CORS preflights.

use axess::{
    Axess,
    cedar::{Cedar, Requirement, Routes},
};
use axum::{
    Router,
    handler::Handler,
    response::IntoResponse,
    routing::{get, get_service},
};
use http::{HeaderValue, Method, StatusCode};
use tower::Layer;
use tower_http::{cors::CorsLayer, services::ServeDir};

use crate::support::*;

async fn never() {
    panic!("an unmapped handler ran")
}

fn routes() -> Routes {
    Routes::new().get("/invoices/{id}", "read", Requirement::authenticated()).put(
        "/invoices/{id}",
        "written",
        Requirement::authenticated(),
    )
}

fn answering_not_found(w: &World) -> Axess {
    w.stack().cedar(Cedar::policies("").routes(&routes()).answer_not_found()).build().unwrap()
}

#[tokio::test]
async fn a_known_caller_gets_what_the_bare_router_answers_and_a_stranger_learns_nothing() {
    let w = World::new();
    let (bare, app) = (routes().into_router(), routes().into_router().layer(answering_not_found(&w).layer()));
    let by_default =
        bare.clone().layer(w.stack().cedar(Cedar::policies("").routes(&routes())).build().unwrap().layer());
    for (method, path, status) in
        [("GET", "/nothing", 404), ("HEAD", "/", 404), ("DELETE", "/invoices/1", 405)]
    {
        let request = || w.billing.request(method, path);
        let (ours, own) = (send(&app, request()).await, send(&bare, request()).await);
        assert_eq!((ours.status, &ours.headers, &ours.body), (status, &own.headers, &own.body), "{path}");
        assert!(ours.detail.contains("no route maps"));
        assert_eq!(send(&app, http::Request::builder().method(method).uri(path)).await.status, 401);
        assert_eq!(send(&by_default, request()).await.status, 403);
    }
    let grpc = w.billing.request("POST", "/a.B/C").header("content-type", "application/grpc");
    assert_eq!(send(&app, grpc).await.headers["grpc-status"], "12");
}

#[tokio::test]
async fn no_unmapped_handler_fallback_or_nested_service_is_reached() {
    let w = World::new();
    let guard = answering_not_found(&w).layer().on_rejection(|rejection, _| {
        (rejection.reason().status(), axum::Json(serde_json::json!({ "reason": rejection.reason() })))
            .into_response()
    });
    let app = routes()
        .into_router()
        .route("/invoices/{id}", axum::routing::post(never))
        .route("/forgotten", get(never))
        .nest_service("/nested", Router::new().fallback(never))
        .method_not_allowed_fallback(never)
        .fallback(never)
        .layer(guard);
    for (method, path, reason) in [
        ("POST", "/invoices/1", "method_not_allowed"),
        ("PATCH", "/invoices/1", "method_not_allowed"),
        ("GET", "/forgotten", "forbidden"),
        ("GET", "/nested", "forbidden"),
        ("GET", "/nested/a", "not_found"),
        ("GET", "/other", "not_found"),
    ] {
        let seen = send(&app, w.billing.request(method, path)).await.is(reason);
        assert_eq!(seen.detail.contains("layer_for"), reason == "not_found");
    }
}

#[tokio::test]
async fn a_fallback_runs_under_a_requirement_of_its_own() {
    let w = World::new();
    let (sender, audited) = std::sync::mpsc::channel();
    let axess = answering_not_found(&w)
        .audit(move |event| sender.send(event.path().to_owned()).unwrap())
        .on_rejection(|rejection, _| (rejection.reason().status(), "our own format").into_response());
    let own = async || (StatusCode::NOT_FOUND, "our own page");
    let fallback = own.layer(axess.layer_for(Requirement::authenticated()).unwrap());
    let app = routes().into_router().layer(axess.layer()).fallback(fallback);
    assert_eq!(send(&app, w.billing.request("GET", "/nothing")).await.body, "our own page");
    for path in ["/nothing", "/invoices/1"] {
        assert_eq!(send(&app, http::Request::get(path)).await.is("401").body, "our own format");
    }
    assert_eq!(audited.try_iter().collect::<Vec<_>>(), ["/nothing", "/nothing", "/invoices/1"]);
    fails(w.stack().build().unwrap().layer_for(Requirement::public()), "a requirement needs policies");
}

#[tokio::test]
async fn files_are_served_under_a_policy_for_each_or_for_all() {
    let (w, folder) = (World::new(), Folder::new());
    folder.write("terms.txt", "the terms");
    folder.write("internal/plan.txt", "the plan");
    folder.write("guide/index.html", "the guide");
    let policies = r#"permit (principal in Tenant::"acme", action, resource);
        forbid (principal, action, resource == File::"internal/plan.txt");
        forbid (principal, action, resource) when { context.request.path like "/all/internal/*" };"#;
    let files = |prefix| ServeDir::new(folder.path()).redirect_path_prefix(prefix);
    let each = Requirement::new("Download", r#"File::"{path}""#);
    let routes =
        Routes::new().nest("/each", Routes::new().get("/{*path}", get_service(files("/each")), each));
    let axess = w.stack().cedar(Cedar::policies(policies).routes(&routes)).build().unwrap();
    let all = axess.layer_for(Requirement::new("Download", r#"File::"all""#)).unwrap();
    let app = routes.into_router().layer(axess.layer()).nest_service("/all", all.layer(files("/all")));
    for prefix in ["/each", "/all"] {
        let redirect = send(&app, w.billing.request("GET", &format!("{prefix}/guide"))).await;
        assert_eq!(redirect.headers["location"], format!("{prefix}/guide/"));
        assert_eq!(
            send(&app, w.billing.request("GET", &format!("{prefix}/terms.txt"))).await.body,
            "the terms"
        );
        assert_eq!(send(&app, w.billing.request("GET", &format!("{prefix}/none.txt"))).await.status, 404);
        send(&app, w.ledger.request("GET", &format!("{prefix}/terms.txt"))).await.is("forbidden");
    }
    for (path, reason) in [
        ("internal/plan.txt", "forbidden"),
        ("internal%2Fplan.txt", "forbidden"),
        ("internal/plan.txt/", "forbidden"),
        ("./internal/plan.txt", "invalid_request"),
        ("internal//plan.txt", "invalid_request"),
    ] {
        for prefix in ["/each", "/all"] {
            send(&app, w.billing.request("GET", &format!("{prefix}/{path}"))).await.is(reason);
        }
    }
}

#[tokio::test]
async fn cors_outside_the_layer_answers_preflights_and_marks_refusals() {
    const ORIGIN: &str = "https://app.example.com";
    let w = World::new();
    let cors = CorsLayer::new().allow_origin(HeaderValue::from_static(ORIGIN)).allow_methods([Method::PUT]);
    let guard = answering_not_found(&w).layer();
    let preflight = || {
        http::Request::options("/invoices/1")
            .header("origin", ORIGIN)
            .header("access-control-request-method", "PUT")
    };
    let app = routes().into_router().layer(guard.clone()).layer(cors.clone());
    assert_eq!(send(&app, preflight()).await.is("ok").headers["access-control-allow-methods"], "PUT");
    for (request, reason) in [
        (w.billing.request("PUT", "/invoices/1"), "ok"),
        (http::Request::put("/invoices/1"), "no_credential"),
    ] {
        assert_eq!(
            send(&app, request.header("origin", ORIGIN)).await.is(reason).headers["access-control-allow-origin"],
            ORIGIN
        );
    }
    // A browser sends no credential with a preflight.
    send(&routes().into_router().layer(cors).layer(guard), preflight()).await.is("no_credential");
}

#[tokio::test]
async fn the_detail_names_the_nearest_mapped_route() {
    let w = World::new();
    let cedar = [
        ("PUT", "/invoices/{id}"),
        ("GET", "/invoices/{id}"),
        ("GET", "/reports"),
        ("GET", "/internal/billing/v2/export"),
    ]
    .into_iter()
    .fold(Cedar::policies(""), |cedar, (method, path)| {
        cedar.route(method, path, Requirement::authenticated())
    })
    .grpc("shop.Cart/Add", Requirement::authenticated())
    .grpc("shop.Cart/Remove", Requirement::authenticated());
    let guard = w.stack().cedar(cedar).build().unwrap().layer();
    for (route, path, nearest) in [
        ("/invoices/{invoice_id}", "/invoices/1", "GET /invoices/{id}"),
        ("/internal/billing/v2/reports", "/internal/billing/v2/reports", "GET /reports"),
        ("/invoices/{*rest}", "/invoices/1", "GET /invoices/{id}"),
        ("/shop.Cart/{*rest}", "/shop.Cart/Remov", "gRPC shop.Cart/Remove"),
    ] {
        let app = Router::new().route(route, get(never)).layer(guard.clone());
        let content_type = if nearest.starts_with("gRPC") { "application/grpc" } else { "text/plain" };
        let seen = send(&app, w.billing.request("GET", path).header("content-type", content_type)).await;
        assert!(seen.detail.ends_with(&format!("the nearest is the route {nearest}")), "{seen:?}");
    }
}
