//! The authorization server's table takes the paths of real HTTP APIs, and matches axum's paths as axum does.

use axess::{
    Config,
    cedar::{Cedar, Requirement},
};
use axess_authz::RouteIndex;
use axess_cedar::policy_set::PolicySet;
use axum::{
    Json, Router,
    extract::{MatchedPath, RawPathParams},
    routing::any,
};
use fastrand::Rng;
use http::Request;
use serde_json::{Value, json};

use crate::support::{authz::*, *};

/// Nothing is permitted, so each refusal names the resource that the route has made of the path.
fn route(line: &str, resource: &str) -> String {
    let (method, path) = line.split_once(' ').unwrap();
    format!("{{ method = '{method}', path = '{path}', action = 'A', resource = 'R::\"{resource}\"' }},\n")
}

#[tokio::test]
async fn the_routes_of_real_apis_load_and_name_their_resources() {
    let w = World::new();
    let rows = [
        ("POST /v1/jobs/{id}:cancel", "cancel {id}", "POST /v1/jobs/9:cancel", "cancel 9"),
        ("POST /v1/jobs/{id}:pause", "pause {id}", "POST /v1/jobs/a:b:pause", "pause a:b"),
        ("POST /v1/jobs/{id}", "job {id}", "POST /v1/jobs/9", "job 9"),
        ("DELETE /v1/jobs/{name}", "delete {name}", "DELETE /v1/jobs/9", "delete 9"),
        ("POST /v1/jobs:batchGet", "all", "POST /v1/jobs:batchGet", "all"),
        (
            "POST /v1/{*name}:wait",
            "wait {name}",
            "POST /v1/projects/a/operations/b:wait",
            "wait projects/a/operations/b",
        ),
        ("GET /v2/{*name}/manifests/{tag}", "{name} {tag}", "GET /v2/shop/web/manifests/1", "shop/web 1"),
        ("GET /v2/{*name}/tags/list", "tags {name}", "GET /v2/tags/list/tags/list", "tags tags/list"),
        ("GET /compare/{base}...{head}", "{base} {head}", "GET /compare/v1.0...main", "v1.0 main"),
        ("GET /files/{name}.{type}", "{name} {type}", "GET /files/a%40b.pdf", "a@b pdf"),
        ("GET /files/{name}.tar.gz", "archive {name}", "GET /files/a.tar.gz", "archive a"),
        ("GET /files/{name}", "file {name}", "GET /files/a", "file a"),
        ("GET /files/{*path}", "path {path}", "GET /files/a/b", "path a/b"),
        ("GET /Products({key})/Name", "{key}", "GET /Products(7)/Name", "7"),
        ("GET /cars;color={color}", "{color}", "GET /cars;color=red", "red"),
        ("GET /@{user}", "{user}", "GET /@ann", "ann"),
    ];
    let routes: String = rows.iter().map(|(line, resource, ..)| route(line, resource)).collect();
    let denying = AuthzServer::with_table(&w, Asker::Envoy, "", &routes).await;
    let permitting =
        AuthzServer::with_table(&w, Asker::Envoy, "permit (principal, action, resource);", &routes).await;
    for (_, _, request, resource) in rows {
        denying.ask(&billing(&w, request)).await.says("forbidden", &format!("A on R::\"{resource}\""));
        permitting.ask(&billing(&w, request)).await.is("ok");
    }
    for request in
        ["GET /v1/jobs/9:cancel", "GET /v2/manifests/1", "GET /compare/...main", "GET /Products()/Name"]
    {
        permitting.ask(&billing(&w, request)).await.says("forbidden", "no route maps");
    }
    permitting.ask(&billing(&w, "GET /v2/a/../b/manifests/1")).await.says("invalid_request", "`..` segment");
}

#[tokio::test]
async fn each_route_and_split_that_a_router_could_choose_is_judged() {
    let w = World::new();
    let routes = [
        route("POST /jobs/{id}:cancel", "cancel {id}"),
        route("POST /jobs/{id}", "{id}"),
        route("GET /files/{name}.{type}", "{name}"),
    ];
    let policies = r#"permit (principal, action, resource) unless { resource == R::"cancel 9é" || resource == R::"a.b" };"#;
    let server = AuthzServer::with_table(&w, Asker::Nginx, policies, &routes.concat()).await;
    server.ask(&billing(&w, "POST /jobs/9%C3%A9:cancel")).await.is("forbidden");
    for verb in ["%3Acancel", ":CANCEL", ":cancel%20", ":cancel.json", ":%63ancel"] {
        server
            .ask(&billing(&w, &format!("POST /jobs/9%C3%A9{verb}")))
            .await
            .says("invalid_request", "cancel 9é");
        server.ask(&billing(&w, &format!("POST /jobs/8{verb}"))).await.is("ok");
    }
    server.ask(&billing(&w, "GET /files/a.b.c")).await.says("invalid_request", r#"R::"a.b""#);
    server.ask(&billing(&w, "GET /files/a.c.b")).await.is("ok");
}

#[tokio::test]
async fn a_path_that_nothing_can_match_is_refused_with_its_cause() {
    let w = World::new();
    for (lines, cause) in [
        (&["GET /{*a}/b/{*c}"][..], "only one wildcard"),
        (&["GET /{*a}.{b}"], "cannot share a segment"),
        (&["GET /v1/{name=jobs/*}:cancel"], "holds a `/` or a `*`"),
        (&["GET /a/{rest...}"], "write a parameter as {name}"),
        (&["GET /a/{rest:path}"], "write a parameter as {name}"),
        (&["GET /a/<path:rest>"], "write a parameter as {name}"),
        (&["GET /a/{proxy+}"], "write a parameter as {name}"),
        (&["GET /a/[...slug]"], "write a parameter as {name}"),
        (&["GET /a(.:format)"], "write a parameter as {name}"),
        (&["GET /a*"], "write a parameter as {name}"),
        (&["GET /a/{b}{c}"], "needs a separator"),
        (&["GET /a/{b}:c", "GET /a/{d}:c"], "it fits the same requests as /a/{b}:c"),
    ] {
        let routes: String = lines.iter().map(|line| route(line, "r")).collect();
        fails(
            load(&w, "envoy", |text| text.replace("route = [", &format!("route = [{routes}"))).await,
            cause,
        );
    }
}

#[tokio::test]
async fn a_rust_service_is_told_that_axum_cannot_have_such_a_path() {
    for (path, cause) in [
        ("/jobs/{id}:cancel", "axum's router cannot match text after {id} in its segment"),
        ("/v2/{*name}/tags", "axum's router cannot match text after {*name}"),
        ("/jobs/{name}", "axum's router cannot have its path"),
    ] {
        let cedar = Cedar::policies("").route("GET", "/jobs/{id}", Requirement::public());
        fails(cedar.route("POST", path, Requirement::public()).build(), cause);
    }
    // With a router of its own, it would never match the route, whatever its config says.
    let folder = Folder::new();
    folder.write("a.cedar", "");
    folder.write("gate", GATE);
    let config = "trust = [{ domain = 'a.example' }]\nauthz.proxy = 'istio'\nterminator = { kind = 'envoy', token_file = 'gate' }\n\
         cedar = { policies = 'a.cedar', route = [{ method = 'GET', path = '/{a}.json', public = true }] }";
    fails(
        Config::load(folder.write("axess.toml", config)).unwrap().build().await,
        "Only `axess authz` takes this path",
    );
}

async fn report(route: MatchedPath, params: RawPathParams) -> Json<Value> {
    Json(json!([route.as_str(), params.iter().collect::<Vec<_>>()]))
}

#[tokio::test]
async fn on_axums_paths_the_table_matches_as_axum_does() {
    let (mut rng, mut matched) = (Rng::with_seed(15), 0);
    let random_path = |rng: &mut Rng, segments: &[&str]| -> String {
        (0..rng.usize(1..4))
            .map(|at| format!("/{}", rng.choice(segments).unwrap().replace('#', &at.to_string())))
            .collect()
    };
    for _ in 0..60 {
        let (mut fitting, mut cedar, mut router) =
            (matchit::Router::new(), Cedar::policies(""), Router::new());
        for _ in 0..8 {
            let path =
                random_path(&mut rng, &["a", "A", "ab", "b", "", "{p#}", "{p#}", "a{p#}", "{*r}", "a{*r}"]);
            // A failed insertion can leave a part of its path behind.
            if fitting.clone().insert(&path, ()).is_ok() && fitting.insert(&path, ()).is_ok() {
                cedar = cedar.route("GET", &path, Requirement::public());
                router = router.route(&path, any(report));
            }
        }
        let index = RouteIndex::new(&PolicySet::source(&cedar.build().unwrap()).last().unwrap().routes());
        for _ in 0..60 {
            let path = random_path(&mut rng, &["a", "A", "ab", "abc", "b", "c", "", "%61", "a%2Fb", "a."]);
            let seen = send(&router, Request::get(format!("http://a{path}"))).await;
            let ours = index.find(None, &path).map(|(_, found)| {
                let params =
                    found.params.iter().map(|(name, value)| (&**name, str::from_utf8(value).unwrap()));
                json!([&*found.pattern, params.collect::<Vec<_>>()])
            });
            matched += usize::from(ours.is_some());
            assert_eq!(ours, (seen.status == 200).then_some(seen.body), "{path} in {index:?}");
        }
    }
    assert!(matched > 1000, "only {matched} paths have matched");
}
