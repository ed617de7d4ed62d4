//! From the router's match to an action and a resource.

use std::sync::{Arc, Mutex};

use axess::{
    cedar::{Access, Cedar, Entity, Requirement},
    terminator::{HeaderFormat, Terminator},
};
use axum::{
    Router,
    extract::Path,
    routing::{any, get},
};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tower::Layer;

use crate::support::{net::Server, *};

const ANYTHING: &str = "permit (principal, action, resource);";
const OWN_TENANT: &str = r#"permit (principal, action == Action::"ReadInvoice", resource) when { resource.tenant == principal.tenant };"#;

fn read_invoice() -> Requirement {
    Requirement::new("ReadInvoice", r#"Invoice::"{id}""#).tenant("{tenant}")
}

fn invoices() -> Router {
    Router::new()
        .route("/invoices/{id}", any(async |Path((_, id)): Path<(String, String)>| format!("id {id}")))
}

#[tokio::test]
async fn the_policy_sees_what_the_handler_sees() {
    let (w, resources) = (World::new(), Arc::new(Mutex::new(Vec::new())));
    let cedar = Cedar::policies(OWN_TENANT).route("GET", "/t/{tenant}/invoices/{id}", read_invoice());
    let seen = resources.clone();
    let guard = w.stack().cedar(cedar).build().unwrap().layer();
    let guard = guard.audit(move |event| {
        seen.lock().unwrap().extend(event.decision().map(|decision| decision.resource()))
    });
    let (outside, inside) = (
        Router::new().nest("/t/{tenant}", invoices()).layer(guard.clone()),
        Router::new().nest("/t/{tenant}", invoices().layer(guard)),
    );
    for app in [outside, inside] {
        let ask = |method, path: &str| send(&app, w.billing.request(method, path));
        for (path, id) in [
            ("/t/acme/invoices/42?tenant=globex&id=1", "42"),
            ("/t/%61cme/invoices/a%2F..%2Fb", "a/../b"),
            ("/t/acme/invoices/..", ".."),
            ("/t/acme/invoices/%2541", "%41"),
            ("/t/acme/invoices/%22%20%7C%7C%20Tenant::%22acme", "\" || Tenant::\"acme"),
        ] {
            assert_eq!(ask("GET", path).await.is("ok").body, format!("id {id}"));
            assert_eq!(resources.lock().unwrap().pop().unwrap(), format!("Invoice::{id:?}"));
        }
        ask("HEAD", "/t/acme/invoices/42").await.is("ok");
        assert_eq!(ask("HEAD", "/t/globex/invoices/42").await.status, 403);
        ask("POST", "/t/acme/invoices/42").await.says("forbidden", "no route maps POST");
        ask("GET", "/t/acme/invoices/%FF").await.is("invalid_request");
        for path in [
            "/t/globex/invoices/42",
            "/t/acme%2F..%2Fglobex/invoices/42",
            "/t/acme/../globex/invoices/42",
            "//t/acme/invoices/42",
            "/t/acme/invoices/42/",
        ] {
            assert!([403, 404].contains(&ask("GET", path).await.status), "{path}");
        }
    }
}

#[tokio::test]
async fn a_path_has_one_spelling_and_parameters_cannot_trade_places() {
    let w = World::new();
    let policies = format!(
        r#"{ANYTHING} forbid (principal, action, resource) when {{
        context.request.path like "/files/secret/*" || context.request.params has id && context.request.params.id == "13" }};"#
    );
    let cedar = Cedar::policies(policies)
        .route("*", "/files/{*name}", Requirement::new("Read", r#"File::"{name}""#))
        .route("GET", "/{org}/item/{id}", Requirement::new("Read", r#"File::"{org}/{id}""#));
    let app = Router::new()
        .route("/files/{*name}", any(echo))
        .route("/{org}/item/{id}", any(echo))
        .layer(w.stack().cedar(cedar).build().unwrap().layer());
    for (path, reason) in [
        ("/files/public/a", "ok"),
        ("/files/%73ecret/a", "forbidden"),
        ("/files/secret%2Fa", "forbidden"),
        ("/files/public/../secret/a", "invalid_request"),
        ("/files/public/%2e%2e%2fsecret/a", "invalid_request"),
        ("/files//secret/a", "invalid_request"),
        ("/files/./secret/a", "invalid_request"),
        ("/files/public/", "ok"),
        ("/acme/item/a%2Fb", "ok"),
        ("/acme%2Fa/item/b", "invalid_request"),
        ("/acme/item/1%33", "forbidden"),
    ] {
        send(&app, w.billing.request("GET", path)).await.is(reason);
    }
}

#[tokio::test]
async fn public_routes_are_explicit() {
    let w = World::new();
    let cedar = Cedar::policies("")
        .route("GET", "/public", Requirement::public())
        .route("*", "/public", Requirement::authenticated())
        .route("GET", "/bound", Requirement::authenticated().require_binding());
    let guard = w.stack().tokens(w.tokens()).cedar(cedar).build().unwrap().layer();
    let routes = Router::new().route("/public", any(echo)).route("/bound", any(echo));
    let app = routes.clone().layer(guard.clone().optional());
    send(&app, anonymous().uri("/public")).await.is("ok");
    send(&app, w.billing.request("GET", "/public")).await.names(&w.ca.id(BILLING));
    send(&app, bearer(w.issuer.token("job", "another-api").sign()).uri("/public")).await.is("invalid_token");
    send(&app, anonymous().method("POST").uri("/public")).await.is("no_credential");
    send(&app, w.billing.request("POST", "/public")).await.is("ok");
    send(&app, w.billing.request("GET", "/bound")).await.is("binding_required");

    let wrapped = tower::ServiceExt::oneshot(
        guard.layer(routes),
        w.billing.request("GET", "/public").body(axum::body::Body::empty()).unwrap(),
    );
    assert!(
        wrapped
            .await
            .unwrap()
            .extensions()
            .get::<axess::Rejection>()
            .unwrap()
            .detail()
            .contains("Router::layer")
    );
}

#[test]
fn a_route_that_could_never_match_does_not_start() {
    let read = |resource| Requirement::new("Read", resource);
    for (method, path, requirement, fault) in [
        ("GET", "/a/:id", read(r#"A::"a""#), "write a parameter as {name}"),
        ("GET", "a", read(r#"A::"a""#), "must start with"),
        ("GET", "/{*a}/b", read(r#"A::"a""#), "axum's router cannot match"),
        ("GET", "/first/{other}", read(r#"A::"a""#), "axum's router cannot have"),
        ("get", "/first/{id}", read(r#"A::"a""#), "listed twice"),
        ("HEAD", "/", read(r#"A::"a""#), "authorized as GET"),
        ("GTE", "/", read(r#"A::"a""#), "method is unknown"),
        ("GET", "/{id}", read(r#"A::"{name}""#), "no parameter {name}"),
        ("GET", "/{a}/{b}", read(r#"A::"{a}{b}""#), "separator"),
        ("GET", "/t/{id}/i/{id}", read(r#"A::"a""#), "one name"),
        (
            "GET",
            &(0..27).map(|at| format!("/{{p{at}}}")).collect::<String>(),
            read(r#"A::"a""#),
            "at most 25",
        ),
        ("GET", "/", read("invoices"), "a type and a quoted ID"),
        ("GET", "/", Requirement::new(r#"Act::"Read""#, r#"A::"a""#), "bare name"),
        ("GET", "/", Requirement::public().require_binding(), "public route cannot"),
    ] {
        fails(
            Cedar::policies("")
                .route("GET", "/first/{id}", Requirement::public())
                .route(method, path, requirement)
                .build(),
            fault,
        );
    }
    fails(Cedar::policies("").grpc("Health", Requirement::public()).build(), "package.Service/Method");
}

#[tokio::test]
async fn a_function_or_a_layer_on_one_route_maps_too() {
    let w = World::new();
    let schema = "entity Invoice in [Tenant] { tenant: String }; action ReadInvoice appliesTo { principal: Workload, resource: Invoice };";
    let cedar = Cedar::policies(OWN_TENANT).schema(schema);
    let by_function = cedar.clone().route_with(|matched| {
        let action = if matched.method() == "GET" { "ReadInvoice" } else { "Undeclared" };
        Some(Access::new(
            action,
            Entity::new("Invoice", matched.param("id")?).tenant(matched.param("tenant")?),
        ))
    });
    let authorizer = cedar.build().unwrap();
    let per_route = Router::new()
        .route("/{tenant}/{id}", get(echo).layer(authorizer.route_layer(read_invoice()).unwrap()));
    let by_function = Router::new()
        .route("/{tenant}/{id}", any(echo))
        .route("/", any(echo))
        .layer(w.stack().cedar(by_function).build().unwrap().layer());
    for app in [&by_function, &per_route.layer(w.stack().build().unwrap().layer())] {
        send(app, w.billing.request("GET", "/acme/1")).await.is("ok");
        send(app, w.billing.request("GET", "/globex/1")).await.is("forbidden");
    }
    let twice = Router::new()
        .route("/{tenant}/{id}/{tenant}", get(echo).layer(authorizer.route_layer(read_invoice()).unwrap()));
    send(&twice.layer(w.stack().build().unwrap().layer()), w.billing.request("GET", "/globex/1/acme"))
        .await
        .says("misconfigured", "one name");
    send(&by_function, from(&w.billing)).await.says("forbidden", "no route maps");
    send(&by_function, w.billing.request("PUT", "/acme/1")).await.says("misconfigured", "Undeclared");
    fails(authorizer.route_layer(Requirement::new("Undeclared", r#"Api::"a""#)), "not in the schema");
}

#[tokio::test]
async fn grpc_methods_map_in_tonics_own_server_and_in_axums() {
    let w = World::new();
    let cedar =
        Cedar::policies(r#"permit (principal in Tenant::"acme", action == Action::"Check", resource);"#);
    let cedar = cedar.grpc("grpc.health.v1.Health/Check", Requirement::new("Check", r#"Api::"health""#));
    let guard = w
        .stack()
        .terminator(Terminator::new(HeaderFormat::istio()).token(GATE))
        .cedar(cedar)
        .build()
        .unwrap()
        .layer();
    let (_reporter, health) = tonic_health::server::health_reporter();
    let in_axum =
        Server::plain(tonic::service::Routes::new(health.clone()).into_axum_router().layer(guard.clone()))
            .await;
    let incoming = tonic::transport::server::TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let own = format!("http://{}", incoming.local_addr().unwrap());
    tokio::spawn(
        tonic::transport::Server::builder().layer(guard).add_service(health).serve_with_incoming(incoming),
    );

    let request = |xfcc: String| {
        let mut request = tonic::Request::new(HealthCheckRequest::default());
        request.metadata_mut().insert("x-terminator-token", GATE.parse().unwrap());
        request.metadata_mut().insert(XFCC, xfcc.parse().unwrap());
        request
    };
    let refusal = |status: tonic::Status| (status.code(), status.message().to_owned());
    for url in [own, in_axum.http()] {
        let mut client =
            HealthClient::new(tonic::transport::Endpoint::from_shared(url).unwrap().connect().await.unwrap());
        assert_eq!(client.check(request(w.billing.xfcc())).await.unwrap().into_inner().status, 1);
        let denied = (tonic::Code::PermissionDenied, "forbidden".to_owned());
        assert_eq!(refusal(client.check(request(w.ledger.xfcc())).await.unwrap_err()), denied);
        assert_eq!(refusal(client.watch(request(w.billing.xfcc())).await.unwrap_err()), denied);
        assert_eq!(
            refusal(client.check(request(String::new())).await.unwrap_err()),
            (tonic::Code::Unauthenticated, "no_credential".into())
        );
    }
}

#[tokio::test]
async fn no_other_method_or_content_type_gets_round_a_grpc_rule() {
    let w = World::new();
    let cedar = Cedar::policies("").route("*", "/pkg.Service/{*rest}", Requirement::authenticated());
    let guard = w
        .stack()
        .cedar(cedar.grpc("pkg.Service/Delete", Requirement::new("Delete", r#"Api::"a""#)))
        .build()
        .unwrap()
        .layer();
    let app = Router::new().route("/pkg.Service/{*rest}", any(echo)).layer(guard);
    send(&app, w.billing.request("POST", "/pkg.Service/List")).await.is("ok");
    send(&app, w.billing.request("PUT", "/pkg.Service/Delete").header("content-type", "text/plain"))
        .await
        .is("forbidden");
}

#[tokio::test]
async fn a_public_grpc_method_opens_no_http_route() {
    let w = World::new();
    let guard = w
        .stack()
        .cedar(Cedar::policies("").grpc("pkg.Service/Ping", Requirement::public()))
        .build()
        .unwrap()
        .layer();
    let app = Router::new().route("/{tenant}/{id}", any(echo)).layer(guard);
    let seen = send(
        &app,
        anonymous().method("POST").uri("/pkg.Service/Ping").header("content-type", "application/grpc"),
    )
    .await;
    assert_eq!(seen.headers["grpc-status"], "16");
}

#[tokio::test]
async fn no_other_spelling_of_a_wildcard_passes_a_policy() {
    let w = World::new();
    let schema = "entity Page; action Read appliesTo { principal: Workload, resource: Page };
        type RouteParams = { rest?: String };";
    let by_name = || Requirement::new("Read", r#"Page::"{rest}""#);
    let fixed = || Requirement::new("Read", r#"Page::"any""#);
    let by_path = r#"["/status/internal", "/status/a/b", "/status/index/"].contains(context.request.path)"#;
    let by_param = r#"context.request.params has rest && ["internal", "a/b", "index/"].contains(context.request.params.rest)"#;
    let by_resource = r#"[Page::"internal", Page::"a/b", Page::"index/"].contains(resource)"#;
    let mut apps = Vec::new();
    for (condition, requirement) in
        [(by_path, fixed()), (by_path, by_name()), (by_param, fixed()), (by_resource, by_name())]
    {
        let scope = r#"(principal, action == Action::"Read", resource)"#;
        for policies in [
            format!("{ANYTHING} forbid {scope} when {{ {condition} }};"),
            format!("permit {scope} unless {{ {condition} }};"),
        ] {
            let cedar = Cedar::policies(policies).schema(schema);
            let by_function = cedar
                .clone()
                .route_with(|matched| Some(Access::new("Read", Entity::new("Page", matched.param("rest")?))));
            for cedar in [cedar.clone().route("GET", "/status/{*rest}", requirement.clone()), by_function] {
                apps.push(
                    Router::new()
                        .route("/status/{*rest}", any(echo))
                        .layer(w.stack().cedar(cedar).build().unwrap().layer()),
                );
            }
            if condition == by_path {
                let guarded = any(echo).layer(cedar.build().unwrap().route_layer(fixed()).unwrap());
                apps.push(Router::new().fallback_service(guarded).layer(w.stack().build().unwrap().layer()));
            }
        }
    }
    for (tail, reason) in [
        ("internal", "forbidden"),
        ("internal/", "forbidden"),
        ("internal%2F", "forbidden"),
        ("%69nternal%2f", "forbidden"),
        ("internal%5C", "forbidden"),
        ("a%5Cb/", "forbidden"),
        ("index/", "forbidden"),
        ("internal//", "invalid_request"),
        ("internal/.", "invalid_request"),
        ("x/../internal", "invalid_request"),
        ("index", "ok"),
        ("public/", "ok"),
        ("internal%252F", "ok"),
    ] {
        for (number, app) in apps.iter().enumerate() {
            let seen = send(app, w.billing.request("GET", &format!("/status/{tail}"))).await;
            assert_eq!(seen.reason, reason, "{tail} in app {number}: {}", seen.detail);
        }
    }
}

#[tokio::test]
async fn a_path_is_judged_as_sent_too_and_a_denial_names_the_spelling() {
    let w = World::new();
    let cedar = Cedar::policies(
        r#"permit (principal, action, resource) when { context.request.path like "/api/public/*" };
        forbid (principal, action, resource) when { context.request.path like "/api/public/internal/*" };
        forbid (principal, action, resource) when { context.request.path == "/api/public/c%20d" };"#,
    )
    .schema("entity Page; action Read appliesTo { principal: Workload, resource: Page };");
    let layer = cedar.build().unwrap().route_layer(Requirement::new("Read", r#"Page::"any""#)).unwrap();
    let (handler, guard) = (any(echo).layer(layer), w.stack().build().unwrap().layer());
    let matched = Router::new().route("/api/{*rest}", handler.clone()).layer(guard.clone());
    let unmatched = Router::new().fallback_service(handler).layer(guard);
    for app in [&matched, &unmatched] {
        send(app, w.billing.request("GET", "/api/public/a%20b/")).await.is("ok");
        send(app, w.billing.request("GET", "/api/public/internal%5C"))
            .await
            .says("forbidden", r#"may read the path as "/api/public/internal/""#);
    }
    // The router has decoded a wildcard for its handler. A fallback may take this for one segment.
    let encoded = || w.billing.request("GET", "/api/public%2Fx");
    send(&unmatched, w.billing.request("GET", "/api/public/c%20d/"))
        .await
        .says("forbidden", "policies#3 forbids");
    send(&matched, encoded()).await.is("ok");
    send(&unmatched, encoded()).await.says("forbidden", "no policy permits");
}
