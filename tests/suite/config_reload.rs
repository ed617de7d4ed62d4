//! A config file that changes while its stack serves.

use std::sync::{Arc, OnceLock};

use axess::{
    Axess, BoxError, Config, SourceStatus, async_trait,
    cedar::{Entity, EntityProvider},
    workload::{Tenant, TenantFn, WorkloadPrincipal},
};
use axess_authz::LiveRoutes;
use axum::{Router, routing::get};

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
async fn a_version_that_could_not_start_is_not_used_in_any_part() {
    let w = World::new();
    let folder = first_version(&w);
    let (axess, good) = (load(&w, &folder).build().await.unwrap(), folder.read("axess.toml"));
    folder.write("a.cedar", permit("A") + FORBID_LEDGER);
    for (text, expected) in [
        (good.clone() + "[[ceder.route]]", "axess.toml:12: ceder: unknown key"),
        (good.clone() + &route("/a", "A"), "axess.toml:12: cedar.route[1]: the route GET /a"),
        (good.clone() + "require_token = true", "no token is accepted"),
        (good.replace("root.pem", "${NO_SUCH_VARIABLE}"), "NO_SUCH_VARIABLE is not set"),
        (good.clone() + "path = ", "this is not TOML"),
        (TRUST.into(), "no [cedar] table any more"),
        (String::new(), "no [cedar] table any more"),
    ] {
        folder.write("axess.toml", text);
        fails(axess.reload(), expected);
        send(&app(&axess), from(&w.ledger).uri("/a")).await.is("ok");
        assert!(
            axess.health().ready
                && source(&axess, "policies").unwrap().last_error.unwrap().contains(expected)
        );
    }
    folder.write("axess.toml", good);
    axess.reload().unwrap();
    send(&app(&axess), from(&w.ledger).uri("/a")).await.is("forbidden");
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
        ("include = ['other/base.toml']".into(), "`trust[0].bundle_file`"),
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
            source(&axess, "policies").unwrap().warnings.concat().contains("GET /late needs a caller")
        };
        eventually("the route is named", is_named).await;
    }
}
