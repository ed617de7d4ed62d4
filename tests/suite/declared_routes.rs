//! `Routes`: the router and the table from one declaration, and that table as a file.

use axess::{
    Axess, Config,
    cedar::{Cedar, Requirement, Routes},
    internal::CommandConfig,
};
use axess_testkit::{TestStack, missing_routes};
use axum::{
    Router,
    extract::{MatchedPath, State},
    routing::{any, get, post},
};

use crate::support::{log::Log, *};

const OWN_TENANT: &str =
    r#"permit (principal, action == Action::"Read", resource) when { resource.tenant == principal.tenant };"#;

async fn route(path: MatchedPath) -> String {
    path.as_str().to_owned()
}

fn routes() -> Routes {
    let read = Requirement::new("Read", r#"Invoice::"{id}""#).tenant("{tenant}");
    let invoices = Routes::new()
        .get("/", route, Requirement::authenticated())
        .get("/{id}", route, read.clone())
        .put("/{id}", route, read.must_exist(false))
        .delete("/{id}", route, Requirement::new("Delete", r#"Invoice::"\"\'{id}""#).tenant("{tenant}"));
    let status = Routes::new()
        .any("/status", async |State(text): State<&'static str>| text, Requirement::public())
        .map_router(|router| router.with_state("up"));
    Routes::new().nest("/v1", Routes::new().nest("/{tenant}/invoices", invoices)).merge(status)
}

fn config(folder: &Folder, more: &str) -> std::path::PathBuf {
    folder.write("a.cedar", OWN_TENANT);
    let trust =
        format!("[[trust]]\ndomain = '{DOMAIN}'\ntenant.paths = ['/svc/{{service}}/tenant-{{tenant}}']");
    folder.write("axess.toml", format!("{trust}\n[cedar]\npolicies = 'a.cedar'\n{more}"))
}

#[tokio::test]
async fn each_route_gets_its_own_requirement_through_nesting_and_merging() {
    let w = World::new();
    let axess = w.stack().cedar(Cedar::policies(OWN_TENANT).routes(&routes())).build().unwrap();
    let app = routes().into_router().layer(axess.layer());
    let ask = |method, path| send(&app, w.billing.request(method, path));
    assert_eq!(ask("GET", "/v1/acme/invoices/1").await.body, "/v1/{tenant}/invoices/{id}");
    ask("PUT", "/v1/acme/invoices/1").await.is("ok");
    ask("GET", "/v1/globex/invoices").await.is("ok");
    ask("GET", "/v1/globex/invoices/1").await.says("forbidden", "no policy permits Read");
    ask("DELETE", "/v1/acme/invoices/1").await.says("forbidden", "no policy permits Delete");
    send(&app, http::Request::get("/v1/acme/invoices")).await.is("no_credential");
    assert_eq!(send(&app, http::Request::post("/status")).await.body, "up");
}

#[tokio::test]
async fn no_declared_handler_runs_unless_the_table_was_applied_or_observed() {
    let (w, bare) = (World::new(), routes().into_router());
    let request = || w.ledger.request("GET", "/v1/acme/invoices/1");
    for app in [bare.clone(), bare.clone().layer(w.stack().build().unwrap().layer())] {
        send(&app, request()).await.says("misconfigured", "no layer with policies ran");
    }
    let observing = w.stack().cedar(Cedar::policies(OWN_TENANT).routes(&routes())).danger_observe_only();
    send(&bare.layer(observing.build().unwrap().layer()), request()).await.is("ok");
}

#[tokio::test]
async fn a_nested_path_is_joined_as_axum_joins_it() {
    let w = World::new();
    for prefix in ["/a", "/a/", "/{a}", "/a/{b}/", "/{{a}}"] {
        for path in ["/", "/x", "/x/", "//x", "/{x}", "/{*x}"] {
            let inner = Routes::new().post(path, route, Requirement::public()).patch(
                path,
                route,
                Requirement::public(),
            );
            let routes = Routes::new().nest(prefix, inner);
            let axess = w.stack().cedar(Cedar::policies("").routes(&routes)).build().unwrap();
            assert_eq!(missing_routes(&axess, &routes.into_router()).await, [""; 0], "{prefix} {path}");
        }
    }
    let unknown = Routes::<()>::new().get("/{id}", route, Requirement::new("Read", r#"Api::"{tenant}""#));
    fails(Cedar::policies("").routes(&unknown).build(), "its path has no parameter {tenant}");
}

#[tokio::test]
async fn the_file_gives_the_command_the_same_table_and_no_service_goes_by_it() {
    let (folder, log) = (Folder::new(), Log::start());
    let path = config(&folder, "routes_file = 'routes.toml'");
    let as_command = || CommandConfig::read(&path).unwrap().start(axess::Clock::system());
    for saved in as_saved(&routes().to_toml()) {
        folder.write("routes.toml", saved);
        let from_file = as_command().await.unwrap();
        let from_code = Config::load(&path).unwrap().routes(&routes()).build().await.unwrap();
        assert_eq!(from_file.authorizer().unwrap().schema(), from_code.authorizer().unwrap().schema());
        assert_eq!(missing_routes(&from_file, &routes().into_router()).await, [""; 0]);
        assert_eq!(missing_routes(&from_file, &Router::new()).await.len(), 5);
    }
    assert_eq!(log.warnings(), [""; 0]);
    fails(Axess::from_file(&path).await, "give the program's routes to `Config::routes`");
    let every_key = Requirement::new("Pay", r#"Invoice::"{id}""#)
        .tenant("t")
        .must_exist(true)
        .cross_tenant()
        .require_binding();
    let expected = "[[route]]\nmethod = \"POST\"\npath = \"/{id}\"\naction = \"Pay\"\nresource = 'Invoice::\"{id}\"'\n\
        tenant = \"t\"\nmust_exist = true\ncross_tenant = true\nrequire_binding = true\n";
    assert!(Routes::<()>::new().post("/{id}", route, every_key).to_toml().ends_with(expected));

    folder.write("routes.toml", "\n[[route]]\nmethod = 'GET'\npath = '/'\npublik = true");
    fails(as_command().await, "routes.toml:5: route[0].publik: unknown key");
    folder.write("routes.toml", "");
    let error = as_command().await.unwrap_err();
    assert!(error.split().count() == 1 && error.to_string().contains("holds no route"), "{error}");
}

#[tokio::test]
async fn a_stale_or_missing_file_changes_nothing_in_the_service_but_warns_and_fails_its_tests() {
    let folder = Folder::new();
    let config = || Config::load(config(&folder, "routes_file = 'routes.toml'")).unwrap().routes(&routes());
    for fault in ["cannot be read", "differs from the program at GET /v1/{tenant}/invoices;"] {
        let log = Log::start();
        let app = routes().into_router().layer(config().build().await.unwrap().layer());
        send(&app, http::Request::get("/v1/acme/invoices")).await.is("no_credential");
        assert!(log.warnings()[0].contains(fault));
        let panic = tokio::spawn(TestStack::new(config())).await.unwrap_err().into_panic();
        assert!(panic.downcast_ref::<String>().unwrap().contains("cedar.routes_file"));
        folder.write("routes.toml", routes().to_toml().replace("authenticated", "public"));
    }
    let without_cedar = folder.write("plain.toml", format!("[[trust]]\ndomain = '{DOMAIN}'"));
    fails(Config::load(without_cedar).unwrap().routes(&routes()).build().await, "add a [cedar] table");
}

#[tokio::test]
async fn the_kit_finds_each_kind_of_slip_and_runs_no_handler() {
    async fn never() {
        panic!("a handler ran")
    }
    let table = [
        ("GET", "/v1/good/{id}"),
        ("*", "/v1/good/{id}"),
        ("DELETE", "/any/{*rest}"),
        ("POST", "/service"),
        ("GET", "/outside"),
        ("PUT", "/v1/good/{id}"),
        ("GET", "/renamed/{id}"),
        ("GET", "/unprefixed"),
        ("*", "/v1/good/fixed"),
    ];
    let cedar = table
        .iter()
        .fold(Cedar::policies(""), |cedar, (method, path)| cedar.route(method, *path, Requirement::public()));
    let axess = World::new().stack().cedar(cedar.grpc("a.B/C", Requirement::public())).build().unwrap();
    let router = Router::new()
        .nest("/v1", Router::new().route("/good/{id}", get(never)).route("/unprefixed", get(never)))
        .route("/any/{*rest}", any(never))
        .route_service("/service", post(never))
        .route("/renamed/{invoice_id}", get(never))
        .fallback(never)
        .layer(axess.layer())
        .route("/outside", get(never));
    let expected: Vec<_> = table[5..].iter().map(|(method, path)| format!("{method} {path}")).collect();
    assert_eq!(missing_routes(&axess, &router).await, expected);
}
