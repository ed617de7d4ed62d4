//! A config file that changes while its stack serves.

use std::sync::{Arc, OnceLock};

use axess::{
    Axess, BoxError, Config, SourceStatus, async_trait,
    cedar::{Access, Caller, Entity, EntityProvider},
    workload::{Tenant, TenantFn, WorkloadPrincipal},
};
use axess_authz::LiveRoutes;
use axess_cedar::policy_set::PolicySet;
use axum::{Json, Router, routing::get};
use serde_json::json;

use crate::support::{log::Log, *};

const TRUST: &str = "[[trust]]\ndomain = 'prod.example.com'\nbundle_file = 'root.pem'\ntenant.paths = ['/svc/{service}/tenant-{tenant}']\n";
const CEDAR: &str = "[cedar]\npolicies = 'a.cedar'\n";
const FORBID_LEDGER: &str = r#"forbid (principal in Tenant::"globex", action, resource);"#;

fn route(path: &str, action: &str) -> String {
    format!(
        "[[cedar.route]]\nmethod = 'GET'\npath = '{path}'\naction = '{action}'\nresource = 'Doc::\"a\"'\n"
    )
}

fn permit(action: &str) -> String {
    format!("permit (principal, action == Action::\"{action}\", resource);\n")
}

/// A config with the route `/a`, which everybody may call.
fn first_version(w: &World) -> Folder {
    let folder = Folder::new();
    folder.write("root.pem", w.ca.pem());
    folder.write("a.cedar", permit("A"));
    folder.write("axess.toml", [TRUST, CEDAR, &route("/a", "A")].concat());
    folder
}

fn load(w: &World, folder: &Folder) -> Config {
    Config::load(folder.at("axess.toml")).unwrap().clock(w.clock.clock())
}

fn app(axess: &Axess) -> Router {
    Router::new().route("/a", get(echo)).route("/b", get(echo)).layer(axess.layer())
}

fn source(axess: &Axess, name: &str) -> Option<SourceStatus> {
    axess.health().sources.into_iter().find(|source| source.name == name)
}

#[tokio::test]
async fn a_new_route_loads_with_its_permit_and_an_urgent_forbid() {
    let w = World::new();
    let folder = first_version(&w);
    let axess = load(&w, &folder).build().await.unwrap();
    let apps = [app(&axess), LiveRoutes::of(axess.authorizer()).router(axess.layer(), echo)];
    for app in &apps {
        send(app, from(&w.ledger).uri("/a")).await.is("ok");
        send(app, from(&w.billing).uri("/b")).await.says("forbidden", "no route maps");
    }
    folder.write("a.cedar", [&permit("A"), &permit("B"), FORBID_LEDGER].concat());
    folder.write("axess.toml", folder.read("axess.toml") + &route("/b", "B"));
    eventually("the watch loads both", async || {
        send(&apps[0], from(&w.billing).uri("/b")).await.reason == "ok"
    })
    .await;
    for app in &apps {
        send(app, from(&w.ledger).uri("/a")).await.is("forbidden");
        send(app, from(&w.billing).uri("/b")).await.is("ok");
    }
    assert!(
        axess.health().sources.iter().all(|source| source.last_error.is_none() && source.warnings.is_empty())
    );
}

#[tokio::test]
async fn the_table_can_name_other_files_also_from_an_included_one() {
    let w = World::new();
    let folder = first_version(&w);
    let axess = load(&w, &folder).build().await.unwrap();
    folder.write("axess.toml", format!("include = ['more/cedar.toml']\n{TRUST}"));
    fails(axess.reload(), "axess.toml:1: include: cannot read");
    folder.write("more/cedar.toml", CEDAR.to_owned() + &route("/b", "B"));
    fails(axess.reload(), "more/a.cedar");
    send(&app(&axess), from(&w.billing).uri("/a")).await.is("ok");

    folder.write("more/a.cedar", permit("B"));
    axess.reload().unwrap();
    send(&app(&axess), from(&w.billing).uri("/a")).await.says("forbidden", "no route maps");
    send(&app(&axess), from(&w.billing).uri("/b")).await.is("ok");
    assert_eq!(source(&axess, "config").unwrap().warnings, [""; 0]);
}

#[tokio::test]
async fn a_fault_in_the_config_keeps_the_routes_and_holds_no_forbid_back() {
    let w = World::new();
    let folder = first_version(&w);
    let (axess, good) = (load(&w, &folder).build().await.unwrap(), folder.read("axess.toml"));
    let with_new_route = good.clone() + &route("/b", "A");
    for (text, expected) in [
        (with_new_route.clone() + "[[ceder.route]]", "axess.toml:17: ceder: unknown key"),
        (with_new_route.clone() + &route("/a", "A"), "axess.toml:17: cedar.route[2]: the route GET /a"),
        (with_new_route.clone() + "require_token = true", "no token is accepted"),
        (with_new_route.clone() + "tenant = '${NO_SUCH_VARIABLE}'", "NO_SUCH_VARIABLE is not set"),
        (with_new_route.clone() + "path = ", "this is not TOML"),
        (TRUST.into(), "no [cedar] table any more"),
        (String::new(), "no [cedar] table any more"),
    ] {
        folder.write("axess.toml", text);
        folder.write("a.cedar", permit("A") + FORBID_LEDGER);
        fails(axess.reload(), expected);
        assert!(
            axess.health().ready && source(&axess, "config").unwrap().last_error.unwrap().contains(expected)
        );
        send(&app(&axess), from(&w.ledger).uri("/a")).await.is("forbidden");
        send(&app(&axess), from(&w.billing).uri("/a")).await.is("ok");
        send(&app(&axess), from(&w.billing).uri("/b")).await.says("forbidden", "no route maps");

        folder.write("axess.toml", &good);
        folder.write("a.cedar", permit("A"));
        axess.reload().unwrap();
        send(&app(&axess), from(&w.ledger).uri("/a")).await.is("ok");
    }
}

#[tokio::test]
async fn a_fault_outside_the_table_holds_no_route_back() {
    let w = World::new();
    for (from_text, to_text, expected) in [
        ("root.pem", "${NO_SUCH_VARIABLE}", "axess.toml:3: trust[0].bundle_file: the environment variable"),
        ("[[trust]]", "[limit]\n[[trust]]", "axess.toml:1: limit: unknown key"),
        ("[[trust]]", "require_tokn = true\n[[trust]]", "axess.toml:1: require_tokn: unknown key"),
    ] {
        let folder = first_version(&w);
        let axess = load(&w, &folder).build().await.unwrap();
        folder.write("axess.toml", folder.read("axess.toml").replace(from_text, to_text) + &route("/b", "B"));
        folder.write("a.cedar", [&permit("A"), &permit("B"), FORBID_LEDGER].concat());
        fails(axess.reload(), expected);
        fails(axess.reload(), "until that is fixed, new policies can only take access away");
        send(&app(&axess), from(&w.ledger).uri("/a")).await.is("forbidden");
        send(&app(&axess), from(&w.billing).uri("/b")).await.is("ok");
    }
}

#[tokio::test]
async fn policies_still_reload_when_the_config_file_is_gone() {
    let w = World::new();
    let folder = first_version(&w);
    folder.write("a.cedar", permit("A") + FORBID_LEDGER);
    let axess = load(&w, &folder).build().await.unwrap();
    std::fs::remove_file(folder.at("axess.toml")).unwrap();
    folder.write("a.cedar", permit("A"));
    fails(axess.reload(), "cannot read");
    send(&app(&axess), from(&w.ledger).uri("/a")).await.is("ok");
}

#[tokio::test]
async fn a_protection_that_moves_to_a_key_which_needs_a_restart_does_not_lapse() {
    let w = World::new();
    let folder = first_version(&w);
    let first = [
        TRUST,
        "[jwt_svid]\naudience = 'a'\n",
        CEDAR,
        &route("/a", "A"),
        &route("/b", "A"),
        "require_token = true\n",
    ]
    .concat();
    folder.write("axess.toml", &first);
    folder.write("a.cedar", permit("A") + FORBID_LEDGER);
    let axess = load(&w, &folder).cedar(|cedar| cedar.provider("Doc", EveryDoc)).build().await.unwrap();
    let policies = axess.authorizer().unwrap().clone();
    let list = async move |caller: Caller| {
        let read = |_: &u8| Access::new("A", Entity::new("Doc", "a"));
        let is_allowed = policies.check(&caller, read(&0)).await.is_ok();
        Json((is_allowed, policies.filter(&caller, vec![0], read).await.unwrap()))
    };
    let app = Router::new()
        .route("/a", get(echo))
        .route("/b", get(echo))
        .route("/list", get(list))
        .layer(axess.layer());
    let list_route = "[[cedar.route]]\nmethod = 'GET'\npath = '/list'\npublic = true";
    let moved = first.replace("require_token = true", list_route);
    let ban = "banned = ['spiffe://prod.example.com/svc/ledger/*']\nbundle_file";
    // The second round shows that a further reload keeps the same earlier policies.
    for comment in ["", "// again"] {
        folder.write("axess.toml", format!("require_token = true\n{}", moved.replace("bundle_file", ban)));
        folder.write("a.cedar", permit("A") + comment);
        axess.reload().unwrap();
        send(&app, from(&w.billing).uri("/a")).await.is("ok");
        send(&app, from(&w.billing).uri("/b")).await.is("token_required");
        send(&app, from(&w.ledger).uri("/a")).await.says("forbidden", "they apply too until a restart");
        assert_eq!(send(&app, from(&w.ledger).uri("/list")).await.body, json!([false, []]));
        assert_eq!(send(&app, from(&w.billing).uri("/list")).await.body, json!([true, [0]]));
    }
    for harmless in ["", "\n[limits]\nxfcc_elements = 2"] {
        folder.write("axess.toml", moved.clone() + harmless);
        axess.reload().unwrap();
        send(&app, from(&w.ledger).uri("/b")).await.is("ok");
    }
}

#[tokio::test]
async fn until_the_restart_no_later_edit_lifts_a_forbid_and_no_changed_route_escapes_it() {
    let w = World::new();
    let folder = first_version(&w);
    let config = |routes: &[&str]| {
        let routes = Vec::from_iter(routes.iter().map(|path| route(path, "A"))).concat();
        folder.write("axess.toml", ["danger_observe_only = false\n", TRUST, CEDAR, &routes].concat());
    };
    folder.write("axess.toml", [TRUST, CEDAR, &route("/a/{id}", "A"), &route("/a/1", "A")].concat());
    let axess = load(&w, &folder).build().await.unwrap();
    let app = LiveRoutes::of(axess.authorizer()).router(axess.layer(), echo);
    config(&["/a/{id}", "/a/1"]);
    for policies in [permit("A") + FORBID_LEDGER, permit("A")] {
        folder.write("a.cedar", policies);
        axess.reload().unwrap();
        send(&app, from(&w.ledger).uri("/a/1")).await.is("forbidden");
    }
    config(&["/a/{id}", "/a/2", "/b"]);
    axess.reload().unwrap();
    for rerouted in ["/a/1", "/a/2"] {
        send(&app, from(&w.billing).uri(rerouted)).await.says("forbidden", "route has changed");
    }
    for path in ["/a/3", "/b"] {
        send(&app, from(&w.billing).uri(path)).await.is("ok");
        send(&app, from(&w.ledger).uri(path)).await.says("forbidden", "they apply too until a restart");
    }
    for version in 0..20 {
        folder.write("a.cedar", format!("{}// {version}", permit("A")));
        axess.reload().unwrap();
    }
    assert_eq!(PolicySet::source(axess.authorizer().unwrap()).last().unwrap().ceilings().len(), 16);
}

#[tokio::test]
async fn until_the_restart_a_grpc_route_and_another_reading_escape_no_forbid() {
    let w = World::new();
    let folder = first_version(&w);
    let any = route("/{*id}", "A").replace("'GET'", "'*'");
    folder.write("axess.toml", [TRUST, CEDAR, &any, &route("/a/{id}", "B")].concat());
    let axess = load(&w, &folder).build().await.unwrap();
    let routes = LiveRoutes::of(axess.authorizer());
    let app = routes.router(axess_authz::with_server_stages(&axess.layer(), &routes), echo);
    send(&app, from(&w.billing).uri("/A/1")).await.says("invalid_request", "no policy permits B");

    let grpc = "[[cedar.route]]\ngrpc = 'pkg.Svc/Get'\nauthenticated = true";
    folder.write("axess.toml", ["danger_observe_only = false\n", TRUST, CEDAR, &any, grpc].concat());
    axess.reload().unwrap();
    send(&app, from(&w.billing).uri("/A/1")).await.says("invalid_request", "the route /a/{id} has changed");
    send(&app, from(&w.billing).method("POST").uri("/pkg.Svc/Get"))
        .await
        .says("forbidden", "route has changed");
    send(&app, from(&w.billing).uri("/other")).await.is("ok");
}

#[tokio::test]
async fn a_route_that_needs_a_new_kind_of_token_is_named_in_health() {
    let w = World::new();
    let folder = first_version(&w);
    let axess = load(&w, &folder).build().await.unwrap();
    folder
        .write("axess.toml", folder.read("axess.toml") + "require_token = true\n[jwt_svid]\naudience = 'a'");
    axess.reload().unwrap();
    send(&app(&axess), from(&w.billing).uri("/a")).await.is("misconfigured");
    assert!(source(&axess, "config").unwrap().warnings.concat().contains("requires a new kind of token"));
}

#[tokio::test]
async fn a_key_that_needs_a_restart_is_named_and_holds_no_policy_back() {
    let (w, log) = (World::new(), Log::start());
    let folder = first_version(&w);
    let (axess, good) = (load(&w, &folder).build().await.unwrap(), folder.read("axess.toml"));
    let changed = good.replace("bundle_file", "banned = ['spiffe://prod.example.com/hunter2']\nbundle_file");
    folder.write("axess.toml", format!("end_streams = true\n{changed}[limits]\nxfcc_elements = 2"));
    folder.write("a.cedar", permit("A") + FORBID_LEDGER);
    axess.reload().unwrap();
    send(&app(&axess), from(&w.ledger).uri("/a")).await.is("forbidden");
    let mut warnings = source(&axess, "config").unwrap().warnings;
    assert!(warnings.pop().unwrap().contains("can only take access away"));
    warnings.sort();
    let expected = ["end_streams", "limits", "trust[prod.example.com].banned"]
        .map(|key| format!("`{key}` has changed, and its new value applies only after a restart"));
    assert_eq!(warnings, expected);
    assert!(
        expected.iter().all(|line| log.text().contains(line)) && !log.text().contains("hunter2"),
        "{}",
        log.text()
    );

    folder.write("axess.toml", format!("# Only a comment is new.\n{good}"));
    axess.reload().unwrap();
    assert_eq!(source(&axess, "config").unwrap().warnings, [""; 0]);
}

#[tokio::test]
async fn a_first_cedar_table_another_order_and_a_moved_path_need_a_restart() {
    let w = World::new();
    let folder = first_version(&w);
    let partner = "[[trust]]\ndomain = 'partner.example.org'\n";
    folder.write("axess.toml", [TRUST, partner].concat());
    folder.write("other/base.toml", [TRUST, partner].concat());
    let axess = load(&w, &folder).build().await.unwrap();
    for (text, key) in [
        ([TRUST, partner, CEDAR].concat(), "`cedar`"),
        ([partner, TRUST].concat(), "`trust`"),
        ("include = ['other/base.toml']".into(), "`trust[prod.example.com].bundle_file`"),
    ] {
        folder.write("axess.toml", text);
        axess.reload().unwrap();
        let warnings = source(&axess, "config").unwrap().warnings;
        assert!(matches!(warnings.as_slice(), [only] if only.starts_with(key)), "{warnings:?}");
    }
}

#[tokio::test]
async fn a_dry_run_comes_and_goes_and_its_fault_holds_nothing_back() {
    let w = World::new();
    let folder = first_version(&w);
    let (axess, good) = (load(&w, &folder).build().await.unwrap(), folder.read("axess.toml"));
    assert!(source(&axess, "dry-run policies").is_none());
    folder.write("axess.toml", good.replace(CEDAR, &format!("{CEDAR}dry_run = 'next.cedar'\n")));
    folder.write("a.cedar", permit("A") + FORBID_LEDGER);
    fails(axess.reload(), "next.cedar");
    assert!(axess.health().ready);
    send(&app(&axess), from(&w.ledger).uri("/a")).await.is("forbidden");

    folder.write("next.cedar", permit("A"));
    axess.reload().unwrap();
    let (report, reported) = std::sync::mpsc::channel();
    let audited = axess.clone().audit(move |event| report.send(event.dry_run().is_some()).unwrap());
    send(&app(&audited), from(&w.ledger).uri("/a")).await.is("forbidden");
    assert!(reported.recv().unwrap());

    folder.write("axess.toml", good);
    axess.reload().unwrap();
    assert!(source(&axess, "dry-run policies").is_none());
}

struct EveryDoc;

#[async_trait]
impl EntityProvider for EveryDoc {
    async fn entities(&self, _: &WorkloadPrincipal, id: &str) -> Result<Vec<Entity>, BoxError> {
        Ok(vec![Entity::new("Doc", id)])
    }
}

/// Replaces the config and the policies while a request waits.
#[derive(Clone)]
struct Switch {
    folder: Arc<Folder>,
    axess: Arc<OnceLock<Axess>>,
    next: [String; 2],
}

impl Switch {
    /// Nobody may call `/docs/admin` before or after. The first routes with the second policies would admit it.
    fn new(w: &World) -> Self {
        let (folder, first) = (first_version(w), [TRUST, CEDAR, &route("/docs/{id}", "Read")].concat());
        folder.write("a.cedar", "// Nobody may do anything yet.");
        folder.write("axess.toml", &first);
        Self {
            folder: folder.into(),
            axess: Arc::default(),
            next: [first + &route("/docs/admin", "Admin"), permit("Read")],
        }
    }

    fn run(&self) {
        self.folder.write("axess.toml", &self.next[0]);
        self.folder.write("a.cedar", &self.next[1]);
        self.axess.get().unwrap().reload().unwrap();
    }

    async fn start(&self, config: Config) -> Router {
        let axess = config.build().await.unwrap();
        let axess = self.axess.get_or_init(|| axess);
        LiveRoutes::of(axess.authorizer()).router(axess.layer(), echo)
    }
}

#[async_trait]
impl EntityProvider for Switch {
    async fn entities(&self, _: &WorkloadPrincipal, id: &str) -> Result<Vec<Entity>, BoxError> {
        self.run();
        Ok(vec![Entity::new("Doc", id)])
    }
}

#[tokio::test]
async fn a_request_that_waits_never_meets_the_policies_of_other_routes() {
    let w = World::new();
    for waits_for_tenant in [true, false] {
        let switch = Switch::new(&w);
        let (config, waiting) = (load(&w, &switch.folder), switch.clone());
        let config = if waits_for_tenant {
            let tenants = TenantFn::new(move |_| {
                waiting.run();
                async { Ok(Tenant::new("acme")) }
            });
            config.tenants(DOMAIN.parse().unwrap(), tenants)
        } else {
            config.cedar(move |cedar| cedar.provider("Doc", waiting.clone()))
        };
        let app = switch.start(config).await;
        send(&app, from(&w.billing).uri("/docs/admin")).await.says("forbidden", "no policy permits Read");
        send(&app, from(&w.billing).uri("/docs/admin")).await.says("forbidden", "no policy permits Admin");
        send(&app, from(&w.billing).uri("/docs/7")).await.is("ok");
    }
}

#[tokio::test]
async fn a_forbid_reaches_a_waiting_request_if_the_routes_are_the_same() {
    let w = World::new();
    let mut switch = Switch::new(&w);
    switch.folder.write("a.cedar", permit("Read"));
    switch.next = [switch.folder.read("axess.toml"), permit("Read") + FORBID_LEDGER];
    let waiting = switch.clone();
    let app = switch
        .start(load(&w, &switch.folder).cedar(move |cedar| cedar.provider("Doc", waiting.clone())))
        .await;
    send(&app, from(&w.ledger).uri("/docs/7")).await.says("forbidden", "forbids");
}

#[tokio::test]
async fn a_reloaded_route_that_is_outside_the_layer_shows_in_health() {
    let w = World::new();
    let folder = first_version(&w);
    let axess = load(&w, &folder).build().await.unwrap();
    let app = app(&axess).route("/late", get(async || "open"));
    let listener = axess.bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/late", listener.local_addr().unwrap());
    tokio::spawn(axess.serve(listener, app).into_future());
    assert_eq!(net::fetch(net::client(&w.ca, None).get(url)).await.status, 200);

    folder.write("axess.toml", folder.read("axess.toml") + &route("/late", "A"));
    for policies in [permit("A"), permit("A") + FORBID_LEDGER] {
        folder.write("a.cedar", policies);
        axess.reload().unwrap();
        let is_named = async || {
            source(&axess, "policies")
                .unwrap()
                .last_error
                .unwrap_or_default()
                .contains("GET /late needs a caller")
        };
        eventually("the route is named", is_named).await;
    }
}
