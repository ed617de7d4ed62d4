//! The authorization server admits a request exactly if it admits every way in which a framework could read it.

use std::collections::BTreeSet;

use axess_authz::{LiveRoutes, with_server_stages};

use fastrand::Rng;

use crate::support::{authz::*, loose_path::loose_segments, *};

const POLICIES: &str = r#"
permit (principal, action == Action::"Read", resource is Job);
permit (principal, action == Action::"Write", resource is Job) unless { resource == Job::"8" };
permit (principal, action == Action::"Read", resource == Project::"shop/web");
permit (principal, action == Action::"Read", resource == Project::"ann@example.com");
forbid (principal, action, resource == Job::"9");
"#;

const ROUTES: &str = r#"
    { method = "GET", path = "/{*rest}", public = true },
    { method = "*", path = "/secret", authenticated = true },
    { method = "POST", path = "/login", authenticated = true },
    { method = "GET", path = "/secret.css", public = true },
    { method = "GET", path = "/admin/{*rest}", authenticated = true },
    { method = "GET", path = "/jobs/{id}", action = "Read", resource = 'Job::"{id}"' },
    { method = "POST", path = "/jobs/{id}", action = "Read", resource = 'Job::"{id}"' },
    { method = "PUT", path = "/jobs/{id}", action = "Write", resource = 'Job::"{id}"' },
    { method = "GET", path = "/projects/{id}", action = "Read", resource = 'Project::"{id}"', keeps_escapes = true },
"#;

const TWO_WAYS: &str = "invalid_request";

async fn server(w: &World, asker: Asker) -> AuthzServer {
    AuthzServer::with_table(w, asker, POLICIES, ROUTES).await
}

const EVERYDAY: [&str; 19] = [
    "/api/v4/projects/shop%2Fweb",
    "/@scope%2fname/-/name-1.0.0.tgz",
    "/tags/c%23",
    "/rooms/%23general:example.org/messages",
    "/wiki/Why%3F",
    "/cars;color=red/models",
    "/a%3Bb",
    "/users/EXAMPLE%5Cann",
    "/sale/100%2525",
    "/fetch/https://example.com/a",
    "/fetch/https%3A%2F%2Fexample.com%2Fa%3Fb%3D%252Fc%23d",
    "/a//b",
    "/a/./b/../c",
    "/caf%E9",
    "/euc-kr/%C1%A4%BA%B8",
    "/wiki/K-On!!",
    "/p/https%3A%2F%2Fe.com%2Fa%2F..%2Fb%2520c%3Bx%3Fq%3Dhttp%253A%252F%252Fx%252Fy%23z",
    "/café",
    "/sheets/Sheet1!A1",
];

#[tokio::test]
async fn an_everyday_url_passes_without_routes_and_under_one_catch_all() {
    let w = World::new();
    let fixed = r#"action = "Read", resource = 'Job::"all"'"#;
    for asker in ASKERS {
        let without_table = |text: String| text.split("[cedar]").next().unwrap().to_owned();
        let mut servers = vec![AuthzServer::with(&w, asker, without_table).await];
        for demand in ["public = true", "authenticated = true", fixed] {
            let route = format!(r#"{{ method = "*", path = "/{{*rest}}", {demand} }}"#);
            servers.push(
                AuthzServer::with_table(&w, asker, "permit (principal, action, resource);", &route).await,
            );
        }
        for server in &servers {
            for path in EVERYDAY {
                server.ask(&billing(&w, &format!("GET {path}"))).await.is("ok");
            }
            server
                .ask(&billing(&w, "POST /a?_method=DELETE").header("x-http-method-override", "PUT"))
                .await
                .is("ok");
            server.ask(&billing(&w, "GET /a").header("x-rewrite-url", "/b")).await.is("ok");
        }
        servers[0].ask(&billing(&w, "GET /100%")).await.is("ok");
        servers[1].ask(&billing(&w, "GET /100%")).await.says(TWO_WAYS, "send that as %25");
    }
}

#[tokio::test]
async fn a_reading_that_is_protected_needs_what_its_route_needs() {
    let w = World::new();
    for asker in ASKERS {
        let server = server(&w, asker).await;
        for (path, habit) in [
            ("/secret.json", "takes the suffix"),
            ("/secret.a.b", "takes the suffix"),
            ("/secret%2Ejson/", "takes the suffix"),
            ("/secret/.json", "takes the suffix"),
            ("/SECRET:reveal", "takes the suffix"),
            ("/admin.json", "takes the suffix"),
            ("/x/../secret", "resolves dot segments"),
            ("/x/%2e%2e/secret", "a segment of dots"),
            ("/x%2F..%2Fsecret.json", "takes %2F for a slash"),
            ("/admin%2Fusers", "takes %2F for a slash"),
            ("/admin%5Cusers", "takes %5C for a slash"),
            (r"/admin\users", "takes a backslash"),
            ("/secret;v=1", "`;` parameters"),
            ("/secret%3Bv=1", "takes %3B"),
            ("/secret%3Fx", "ends the path at %3F"),
            ("/secret%23x", "ends the path at %23"),
            ("/secret%00x", "at a control character"),
            ("/sec%09ret", "no printable text"),
            ("/sec%FFret", "no printable text"),
            ("/%2573ecret", "decodes twice"),
            ("//host/secret", "for a host"),
            ("/secret//", "merges slashes"),
            ("/%73ecret", "ignores case"),
            ("/ſecret/", "ignores case"),
            ("/secret%C2%A0", "ignores case"),
            ("/admin", "ignores case"),
        ] {
            let line = format!("GET {path}");
            let seen = server.ask(&Proxied::new(&line)).await.says(TWO_WAYS, habit);
            assert!(seen.detail.contains("expected a client certificate"), "{seen:?}");
            server.ask(&billing(&w, &line)).await.is("ok");
        }
        for path in ["/secrets.json", "/secret.css", "/.env", "/static/app.min.js", "/secret/x"] {
            server.ask(&Proxied::new(&format!("GET {path}"))).await.is("ok");
        }
        server.ask(&Proxied::new("GET /secret")).await.is("no_credential");
        server.ask(&billing(&w, "GET /LOGIN")).await.says(TWO_WAYS, "GET /login, which no route maps");
        server.ask(&Proxied::new("GET /login.json")).await.says(TWO_WAYS, "GET /login, which no route maps");
        server.ask(&Proxied::new("GET /login.js")).await.is("ok");
        for (path, prefix) in [("/x/secret", "/x"), ("/x/ysecret", "/x/y")] {
            let request = Proxied::new(&format!("GET {path}")).header("script_name", prefix);
            server.ask(&request).await.says(TWO_WAYS, r#"obeys "script_name""#);
        }
    }
}

#[tokio::test]
async fn a_header_that_names_another_path_is_a_reading() {
    let w = World::new();
    for asker in ASKERS {
        let server = server(&w, asker).await;
        // ingress-nginx writes the first itself.
        let names = ["x-original-url", "x_original_url", "x-rewrite-url", "path_info"];
        for name in &names[usize::from(asker == Asker::IngressNginx)..] {
            for url in [
                "/secret",
                "secret?a",
                "https://a.example/secret",
                "/x/../SECRET.json",
                "/secret#a",
                "/sec\tret",
            ] {
                let obeys = format!("obeys \"{name}\"");
                server.ask(&Proxied::new("GET /a").header(name, url)).await.says(TWO_WAYS, &obeys);
                server.ask(&billing(&w, "GET /a").header(name, url)).await.is("ok");
            }
            for url in ["/a", "https://a.example/b?next=/secret", ""] {
                server.ask(&Proxied::new("GET /a").header(name, url)).await.is("ok");
            }
            let with_method = billing(&w, "POST /jobs/8").header(name, "/jobs/8?_method=PUT");
            server.ask(&with_method).await.says(TWO_WAYS, "no policy permits Write");
        }
    }
}

#[tokio::test]
async fn a_method_in_the_query_or_in_a_header_is_a_reading() {
    let w = World::new();
    for asker in ASKERS {
        let server = server(&w, asker).await;
        let mut ways: Vec<Box<dyn Fn(&str, &str) -> Proxied>> = Vec::new();
        for parameter in ["_method", "a=<b>&%5fMETHOD", "_method=POST&_method"] {
            let w = &w;
            ways.push(Box::new(move |job, method| {
                billing(w, &format!("POST /jobs/{job}?{parameter}={method}"))
            }));
        }
        for name in ["x-http-method-override", "x_http_method", "x-method-override"] {
            let w = &w;
            ways.push(Box::new(move |job, method| {
                billing(w, &format!("POST /jobs/{job}")).header(name, method)
            }));
        }
        for with in ways {
            server.ask(&with("7", "DELETE")).await.says(TWO_WAYS, r#"DELETE "/jobs/7", which no route maps"#);
            server.ask(&with("8", "put")).await.says(TWO_WAYS, r#"no policy permits Write on Job::"8""#);
            server.ask(&with("8", "GET,PUT")).await.says(TWO_WAYS, "no policy permits Write");
            server.ask(&with("7", "PUT")).await.is("ok");
            server.ask(&with("8", "POST")).await.is("ok");
            server.ask(&with("8", "A,B,C,D,E")).await.says(TWO_WAYS, "more than 5 methods");
        }
        server
            .ask(&billing(&w, "POST /jobs/8?_method=PUT#/"))
            .await
            .says(TWO_WAYS, "no policy permits Write");
        server.ask(&billing(&w, "POST /jobs/8?payment_method=PUT")).await.is("ok");
    }
}

#[tokio::test]
async fn a_suffix_does_not_hide_a_name_that_the_policies_single_out() {
    let w = World::new();
    for asker in ASKERS {
        let server = server(&w, asker).await;
        for line in
            ["POST /jobs/9:cancel", "POST /jobs/9%3Acancel", "GET /jobs/9.json", "POST /jobs/9:cancel.json"]
        {
            server.ask(&billing(&w, line)).await.says(TWO_WAYS, r#"forbids Read on Job::"9""#);
        }
        server
            .ask(&billing(&w, "PUT /jobs/8.json"))
            .await
            .says(TWO_WAYS, r#"no policy permits Write on Job::"8""#);
        for line in
            ["POST /jobs/7:cancel", "GET /jobs/19.json", "GET /jobs/..data", "GET /projects/ann@example.com"]
        {
            server.ask(&billing(&w, line)).await.is("ok");
        }
        server.ask(&billing(&w, "GET /projects/ann@example")).await.is("forbidden");
    }
    let policies = r#"
        permit (principal, action, resource) when { context.request.path like "*.json" };
        forbid (principal, action, resource == Job::"9");
        forbid (principal, action, resource) unless { context.request.path like "*.*" };
    "#;
    let server = AuthzServer::with_table(&w, Asker::Nginx, policies, ROUTES).await;
    server.ask(&billing(&w, "GET /jobs/7.json")).await.is("ok");
    server.ask(&billing(&w, "GET /jobs/9.json")).await.says(TWO_WAYS, r#"forbids Read on Job::"9""#);
}

#[tokio::test]
async fn a_route_can_say_that_its_service_keeps_escapes_in_a_parameter() {
    let w = World::new();
    for asker in ASKERS {
        let table = |routes: String| async move {
            AuthzServer::with_table(&World::new(), asker, POLICIES, &routes).await
        };
        let routes = ROUTES.replacen("/{*rest}", "/", 1);
        let (keeping, silent) =
            (table(routes.clone()).await, table(routes.replace(", keeps_escapes = true", "")).await);
        let request = billing(&w, "GET /projects/shop%2Fweb");
        keeping.ask(&request).await.is("ok");
        silent.ask(&request).await.says(TWO_WAYS, "set keeps_escapes = true");
        keeping
            .ask(&billing(&w, "GET /projects/shop%2Fapi"))
            .await
            .says("forbidden", r#"Project::"shop/api""#);
        // It says nothing about other routes, or about what is not escaped.
        keeping.ask(&billing(&w, "GET /jobs/a%2Fb")).await.says(TWO_WAYS, "which no route maps");
        keeping.ask(&billing(&w, "GET /projects/%2e%2e")).await.is("forbidden");
        keeping.ask(&billing(&w, r"GET /projects/shop\web")).await.says(TWO_WAYS, "takes a backslash");
        keeping.ask(&billing(&w, "GET /x/../jobs/7")).await.says(TWO_WAYS, "no route maps it as it was sent");
    }
}

#[tokio::test]
async fn a_wildcard_is_a_path_even_if_the_service_keeps_escapes() {
    let w = World::new();
    let routes = r#"
        { method = "GET", path = "/{project}/files/{*path}", public = true, keeps_escapes = true },
        { method = "GET", path = "/{project}/files/private/{*path}", authenticated = true },
        { method = "GET", path = "/{project}/{kind}/{name}", public = true, keeps_escapes = true },
    "#;
    let server = AuthzServer::with_table(&w, Asker::Nginx, "", routes).await;
    server.ask(&Proxied::new("GET /shop%2Fweb/files/docs%2Fa.txt")).await.is("ok");
    for path in ["private%2Fa.txt", "private%5ca.txt", "docs%2F..%2Fprivate%2Fa.txt"] {
        let request = Proxied::new(&format!("GET /shop%2Fweb/files/{path}"));
        server.ask(&request).await.says(TWO_WAYS, "uses the decoded wildcard as a path");
    }
    server
        .ask(&Proxied::new("GET /shop/FILES/private%2Fa.txt"))
        .await
        .says(TWO_WAYS, "uses the decoded wildcard");
    let in_header = Proxied::new("GET /a/b/c").header("x-rewrite-url", "/shop/files/private%2Fa.txt");
    server.ask(&in_header).await.says(TWO_WAYS, "the route GET /{project}/files/private/{*path}");
}

#[tokio::test]
async fn a_route_with_fixed_text_further_on_is_a_reading() {
    let w = World::new();
    let routes = r#"
        { method = "GET", path = "/{org}/settings", authenticated = true },
        { method = "GET", path = "/{org}/{project}", authenticated = true },
        { method = "GET", path = "/{*name}:export", authenticated = true },
        { method = "POST", path = "/{org}/members", authenticated = true },
        { method = "GET", path = "/docs/{*page}", public = true },
        { method = "GET", path = "/help/settings", public = true },
        { method = "GET", path = "/{org}/{name}.{type}", authenticated = true },
        { method = "GET", path = "/{org}/{base}...{head}", authenticated = true },
        { method = "GET", path = "/f/{name}.pdf", authenticated = true },
        { method = "*", path = "/f/report-{number}", public = true },
        { method = "GET", path = "/f/report-all", authenticated = true },
    "#;
    let server = AuthzServer::with_table(&w, Asker::Nginx, "", routes).await;
    for path in [
        "/docs/settings",
        "/docs/SETTINGS",
        "/docs/settings.json",
        "/docs/a...b",
        "/f/report-1.pdf",
        "/docs/a/b/c/d:export",
    ] {
        server
            .ask(&Proxied::new(&format!("GET {path}")))
            .await
            .says(TWO_WAYS, "expected a client certificate");
    }
    for path in ["/docs/intro", "/docs/members", "/docs/settings.css", "/docs/a/settings", "/help/settings"] {
        server.ask(&Proxied::new(&format!("GET {path}"))).await.is("ok");
    }
    let unlisted = Proxied::new("DELETE /f/report-all.json");
    server.ask(&unlisted).await.says(TWO_WAYS, "DELETE /f/report-all, which no route maps");
}

#[tokio::test]
async fn routes_that_the_table_tells_apart_are_no_readings_of_each_other() {
    let w = World::new();
    let pairs = [
        ("/a/{id}", "/A/{id}", "/a/1"),
        ("/b", "/b/", "/b"),
        ("/c.json", "/c", "/c.json"),
        ("/d", "/d/{*rest}", "/d"),
    ];
    let route = |path, demand| format!("{{ method = 'GET', path = '{path}', {demand} = true }},\n");
    let routes: String = pairs
        .iter()
        .flat_map(|(open, other, _)| [route(open, "public"), route(other, "authenticated")])
        .collect();
    let server = AuthzServer::with_table(&w, Asker::Nginx, "", &routes).await;
    for (_, _, path) in pairs {
        server.ask(&Proxied::new(&format!("GET {path}"))).await.is("ok");
    }
    // Neither of these is closer to the path, so either may get it.
    let routes = route(&"/{a}.{b}", "public") + &route(&"/{a}-{b}", "authenticated");
    let server = AuthzServer::with_table(&w, Asker::Nginx, "", &routes).await;
    server.ask(&Proxied::new("GET /x.y-z")).await.says(TWO_WAYS, "the route GET /{a}-{b}");
}

#[tokio::test]
async fn the_layers_own_rules_for_parameters_hold_in_the_server() {
    let w = World::new();
    let routes = r#"
        { method = "GET", path = "/files/{*path}", action = "Read", resource = 'Job::"{path}"' },
        { method = "GET", path = "/open/{name}/x", public = true },
        { method = "GET", path = "/{*rest}", public = true },
    "#;
    let policies = r#"permit (principal, action, resource) unless { resource == Job::"9" };"#;
    let server = AuthzServer::with_table(&w, Asker::Nginx, policies, routes).await;
    server.ask(&billing(&w, "GET /files/9/")).await.says("forbidden", "a handler may read the path as");
    server.ask(&billing(&w, "GET /open//x")).await.says("invalid_request", "{name} is empty");
    // Without its suffix this would be a dot segment, and so it has none.
    server.ask(&billing(&w, "GET /files/..data")).await.is("ok");
}

#[tokio::test]
async fn a_dry_run_reports_a_reading_that_it_would_refuse() {
    let (w, folder) = (World::new(), Folder::new());
    let candidate = folder
        .write("next.cedar", r#"permit (principal, action, resource) unless { resource == Invoice::"9" };"#);
    let with_dry_run =
        |text: String| text.replace("route = [", &format!("dry_run = {candidate:?}\nroute = ["));
    let axess = load(&w, "envoy", with_dry_run).await.unwrap();
    let routes = LiveRoutes::of(axess.authorizer());
    let (report, reported) = std::sync::mpsc::channel();
    let layer = with_server_stages(&axess.layer(), &routes)
        .audit(move |event| report.send(event.dry_run().map(axess::Decision::resource)).unwrap());
    let request = gated().uri("/t/acme/9;v=1").header(XFCC, w.billing.xfcc());
    send(&routes.router(layer, echo), request).await.is("ok");
    assert_eq!(reported.recv().unwrap().as_deref(), Some(r#"Invoice::"9""#));
}

#[tokio::test]
async fn a_request_with_too_many_readings_is_refused() {
    let w = World::new();
    let server = server(&w, Asker::Nginx).await;
    let nested = format!("GET /a%{}2F", "25".repeat(600));
    server.ask(&Proxied::new(&nested)).await.says(TWO_WAYS, "it has more than 512 readings");
    let with_methods = format!("GET /secret/a%{}2Fb.c.d:e?_method=A,B,C", "25".repeat(40));
    let any_method = AuthzServer::with_table(
        &w,
        Asker::Nginx,
        "",
        r#"{ method = "*", path = "/{*rest}", authenticated = true }"#,
    );
    any_method.await.ask(&Proxied::new(&with_methods)).await.says(TWO_WAYS, "or has more than 512 readings");
}

#[tokio::test]
async fn no_path_passes_that_a_forgiving_framework_takes_for_a_forbidden_resource() {
    let (w, mut rng) = (World::new(), Rng::with_seed(14));
    let server = server(&w, Asker::Nginx).await;
    let pieces = "/ / / jobs JOBS 9 9 %39 7 .. . %2e %2F %252F %5C ; %3B %3F %23 %00 x";
    let pieces: Vec<_> = pieces.split(' ').collect();
    let (mut lookalikes, mut admitted) = (BTreeSet::new(), BTreeSet::new());
    for _ in 0..4000 {
        let mut parts = vec!["jobs", "/", "9"];
        for _ in 0..rng.usize(1..5) {
            parts.insert(rng.usize(..=parts.len()), rng.choice(&pieces).unwrap());
        }
        let path = format!("/{}", parts.concat());
        let seen = server.ask(&billing(&w, &format!("GET {path}"))).await;
        assert!(seen.status < 500, "{path}: {seen:?}");
        // A parameter is compared exactly, so a dot at its end is no other spelling.
        if loose_segments(&path) == ["jobs", "9"] && !path.contains("%2e") {
            assert_ne!(seen.reason, "ok", "{path}");
            lookalikes.insert(path);
        } else if seen.reason == "ok" {
            admitted.insert(path);
        }
    }
    assert!(lookalikes.len() > 200 && admitted.len() > 1000, "{} and {}", lookalikes.len(), admitted.len());
}
