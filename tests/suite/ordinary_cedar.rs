//! Cedar as it is written elsewhere: namespaces, JSON, contexts and principals of one's own.

use axess::cedar::{Access, Authorizer, Caller, Cedar, ContextValues, Entity, Requirement};
use axum::{Router, routing::any};
use cedar_policy::{Policy, PolicySet, SchemaFragment};
use serde_json::{Value, json};

use crate::support::{log::Log, *};

const CALLER: &str = "spiffe://prod.example.com/svc/billing/tenant-acme";
const ANYTHING: &str = "permit (principal, action, resource);";

fn routed(cedar: Cedar, action: &str, resource_type: &str) -> Cedar {
    cedar.route("GET", "/{id}", Requirement::new(action, format!(r#"{resource_type}::"{{id}}""#)))
}

fn app(w: &World, cedar: Cedar) -> Router {
    Router::new().route("/{id}", any(echo)).layer(w.stack().cedar(cedar).build().unwrap().layer())
}

fn get(w: &World, id: &str) -> http::request::Builder {
    w.billing.request("GET", &format!("/{id}"))
}

/// The policies, and the billing service as a handler holds it.
async fn in_handler(w: &World, cedar: Cedar) -> (Authorizer, Caller) {
    let axess =
        w.stack().cedar(cedar.route("GET", "/held/caller", Requirement::authenticated())).build().unwrap();
    let (sender, held) = std::sync::mpsc::channel();
    let handler = async move |caller: Caller| sender.send(caller).unwrap();
    let app = Router::new().route("/held/caller", any(handler)).layer(axess.layer());
    send(&app, get(w, "held/caller")).await;
    (axess.authorizer().unwrap().clone(), held.recv().unwrap())
}

fn uid(entity_type: &str, id: &str) -> Value {
    json!({ "type": entity_type, "id": id })
}

#[tokio::test]
async fn actions_in_two_namespaces_may_share_a_name() {
    let w = World::new();
    let schema = ["Billing", "Shipping"].map(|namespace| {
        format!(
            "namespace {namespace} {{ entity Doc; action Look; \
             action Read in [Look] appliesTo {{ principal: Workload, resource: [Billing::Doc, Shipping::Doc] }}; }}"
        )
    });
    let policies =
        r#"permit (principal, action in Billing::Action::"Look", resource) when { context has spiffe_id };"#;
    let cedar = Cedar::policies(policies).schema(schema.concat());
    let (billing, shipping) = (r#"Billing::Action::"Read""#, r#"Shipping::Action::"Read""#);
    send(&app(&w, routed(cedar.clone(), billing, "Billing::Doc")), get(&w, "a")).await.is("ok");
    fails(routed(cedar.clone(), "Read", "Billing::Doc").build(), r#"which has [Billing::Action::"Read", "#);
    fails(routed(cedar.clone(), billing, "Doc").build(), "not to Doc");
    fails(routed(cedar.clone(), r#"Billing::Action::"Look""#, "Billing::Doc").build(), "only a group");
    fails(routed(cedar.clone(), r#"Billing::"Read""#, "Billing::Doc").build(), "or a full one");

    // The first answer is cached, and must not serve the other action.
    let (policies, caller) = in_handler(&w, cedar).await;
    let check = |action| policies.check(&caller, Access::new(action, Entity::new("Billing::Doc", "a")));
    check(billing).await.unwrap();
    assert!(check(shipping).await.unwrap_err().detail().contains(&format!("no policy permits {shipping}")));
}

#[tokio::test]
async fn the_routes_declare_what_the_schema_leaves_out() {
    let w = World::new();
    let own_tenant = "permit (principal, action, resource is Billing::Invoice) when { resource.tenant == principal.tenant };";
    let read = Requirement::new(r#"Billing::Action::"Read""#, r#"Billing::Invoice::"1""#).tenant("{id}");
    let cedar = Cedar::policies(own_tenant).route("GET", "/{id}", read);
    for cedar in [cedar.clone(), cedar.schema("type TokenClaims = { team?: String };")] {
        send(&app(&w, cedar.clone()), get(&w, "acme")).await.is("ok");
        send(&app(&w, cedar), get(&w, "globex")).await.is("forbidden");
    }
    let with = |schema: &str, action, kind| routed(Cedar::policies("").schema(schema), action, kind).build();
    let whole = with("entity Invoice { amount: Long };", "Pay", "Invoice").unwrap().schema();
    assert!(whole.contains(r#"action "Pay""#) && whole.contains("amount: Long"), "{whole}");
    with("action Pay appliesTo { principal: Workload, resource: Invoice };", "Pay", "Invoice").unwrap();
    // Deriving a misspelt name would turn off each `forbid` on the declared one.
    fails(with("entity Invoice;", "Pay", "Invoce"), "correct the action or the type Invoce");
    let both = Cedar::policies("").schema("action Pay appliesTo { principal: Workload, resource: Api };");
    let both = routed(both, "Pay", "Api").route("PUT", "/{id}", Requirement::new("Pya", r#"Api::"a""#));
    fails(both.build(), r#"the action "Pya" is not in the schema"#);
}

#[test]
fn an_action_in_a_namespace_gets_our_context_only_if_it_applies_to_workloads() {
    let policy = r#"permit (principal, action, resource) when { context has spiffe_id && resource has tenant && principal.tenant == "a" };"#;
    let with = |principals| {
        let schema = format!(
            "namespace N {{ entity User; entity T {{ tenant: String }}; action V appliesTo {{ principal: {principals}, resource: T }}; }}"
        );
        routed(Cedar::policies(policy).schema(schema), "Read", "Doc")
    };
    let warnings =
        |principals| with(principals).build().unwrap().health().sources.remove(0).warnings.concat();
    assert_eq!(warnings("User"), "");
    fails(with("[User, Workload]").build(), "`tenant` on entity type `N::User`");
    let in_namespace = Requirement::new(r#"N::Action::"V""#, r#"N::T::"a""#);
    fails(with("[User, Workload]").route("PUT", "/", in_namespace).build(), "N::User");
}

#[test]
fn a_reload_and_a_restart_refuse_the_same_files() {
    let folder = Folder::new();
    let schema = "namespace N { entity User; entity T; action V appliesTo { principal: [User, Workload], resource: T }; }";
    let cedar = Cedar::policies_paths([folder.write("a.cedar", ANYTHING)]).schema(schema);
    let authorizer = cedar.clone().build().unwrap();
    let digest = authorizer.digest();
    folder.replace(
        "a.cedar",
        r#"permit (principal, action, resource) when { context has spiffe_id && principal.tenant == "a" };"#,
    );
    fails(authorizer.reload(), "N::User");
    assert_eq!(authorizer.digest(), digest);
    fails(cedar.build(), "N::User");
}

#[tokio::test]
async fn the_application_supplies_the_context_that_its_schema_declares() {
    let w = World::new();
    let schema = "namespace Bank {
        type Origin = { address: ipaddr };
        type Context = { origin: Origin, payee?: Account };
        entity Account { frozen: Bool };
        action Pay appliesTo { principal: Workload, resource: Account, context: Context };
        action View appliesTo { principal: Workload, resource: Account };
    }";
    let policies = r#"
        permit (principal, action == Bank::Action::"View", resource);
        permit (principal, action == Bank::Action::"Pay", resource)
        when { context.origin.address.isInRange(ip("10.0.0.0/8")) && context.request.method == "GET" };
        forbid (principal, action, resource) when { context has payee && context.payee.frozen };"#;
    let accounts = ["open", "frozen"]
        .map(|id| json!({ "uid": uid("Bank::Account", id), "attrs": { "frozen": id == "frozen" } }));
    let cedar = Cedar::policies(policies).schema(schema).entities(json!(accounts).to_string());
    let pay = r#"Bank::Action::"Pay""#;
    let paying = app(&w, routed(cedar.clone(), pay, "Bank::Account"));
    let from = |address| ContextValues::new().value("origin", json!({ "address": address }));
    let (inside, payee) = (from("10.0.0.1"), |id| uid("Bank::Account", id));
    for (values, reason, detail) in [
        (inside.clone(), "ok", ""),
        (from("192.0.2.1"), "forbidden", "no policy permits"),
        (inside.clone().value("payee", payee("open")), "ok", ""),
        (inside.clone().value("payee", Value::Null), "ok", ""),
        (inside.clone().value("payee", payee("frozen")), "forbidden", "policies#3 forbids"),
        (inside.clone().value("payee", uid("Tenant", "acme")), "misconfigured", "does not fit the schema"),
        (inside.clone().value("payea", payee("frozen")), "misconfigured", "no member `payea`"),
        (inside.clone().value("spiffe_id", "spiffe://a/b"), "misconfigured", "no member `spiffe_id`"),
        (from("nowhere"), "misconfigured", "does not fit the schema"),
        (ContextValues::new(), "misconfigured", "origin"),
    ] {
        send(&paying, get(&w, "a").extension(values)).await.says(reason, detail);
    }
    let viewing = app(&w, routed(cedar.clone(), r#"Bank::Action::"View""#, "Bank::Account"));
    send(&viewing, get(&w, "a").extension(inside)).await.is("ok");

    let whole = cedar.clone().build().unwrap().schema();
    assert_eq!(Cedar::policies(policies).schema(&whole).build().unwrap().schema(), whole);

    let (policies, caller) = in_handler(&w, cedar).await;
    let access = |action, to| {
        let access = Access::new(action, Entity::new("Bank::Account", "a"));
        access.context("origin", json!({ "address": "10.0.0.1" })).context("payee", payee(to))
    };
    let rows = policies.filter(&caller, vec!["open", "frozen", "open"], |to| access(pay, to)).await;
    assert_eq!(rows.unwrap(), ["open", "open"]);
    let undeclared = policies.check(&caller, access(r#"Bank::Action::"View""#, "open")).await.unwrap_err();
    assert!(undeclared.detail().contains("no member `origin`"), "{undeclared}");
}

#[test]
fn a_schema_that_cannot_work_says_what_to_change() {
    let read = |principal, context| {
        format!(
            "entity User, Doc; action Read appliesTo {{ principal: {principal}, resource: Doc, context: {{ {context} }} }};"
        )
    };
    for (schema, advice) in [
        (read("User", ""), "write `principal: Workload`"),
        (read("Workload", "user: User"), "its own `context.user`, which Axess fills; rename"),
        ("entity Workload { service: Long };".into(), "schema:1:8: the attribute `service` of Workload"),
        ("entity Tenant enum [\"a\"];".into(), "callers bring their own IDs"),
        ("namespace App { entity Tenant; }".into(), "rename App::Tenant, or move it out"),
        ("entity Team in [Tenant]; entity Workload in [Team];".into(), "Team may not be in Tenant"),
        ("entity Group in [TrustDomain];".into(), "may not be in"),
    ] {
        fails(routed(Cedar::policies("").schema(schema), "Read", "Doc").build(), advice);
    }
}

/// One set in each style of Cedar's public examples. Its principal type is `Person`, until the test renames it.
fn styles() -> Vec<(&'static str, &'static str, &'static str, Value)> {
    let person = uid("Workload", CALLER);
    vec![
        (
            // Roles are entities that the resource points at, and the principal has several kinds of parent.
            "entity Role in [Role]; entity Crew in [Role]; entity Person in [Crew, Role];
             entity Item { editors: Role }; action Use appliesTo { principal: [Person], resource: [Item] };",
            "permit (principal, action, resource) when { principal in resource.editors };",
            "",
            json!([
                { "uid": person, "parents": [uid("Crew", "night")] },
                { "uid": uid("Crew", "night"), "parents": [uid("Role", "yes")] },
                { "uid": uid("Item", "yes"), "attrs": { "editors": uid("Role", "yes") } },
                { "uid": uid("Item", "no"), "attrs": { "editors": uid("Role", "no") } },
            ]),
        ),
        (
            // The principal has attributes and tags, and is compared with the resource's owner.
            "entity Group { lead?: Person }; entity Person in [Group] { grade: Long, site: String } tags String;
             entity Item { owner: Person }; action Use appliesTo { principal: Person, resource: Item };",
            r#"permit (principal is Person, action, resource)
               when { principal.grade > 3 && resource.owner.site == principal.site }
               when { principal.hasTag("shift") && principal.getTag("shift") == "day" };"#,
            "",
            json!([
                { "uid": person, "attrs": { "grade": 4, "site": "north" }, "tags": { "shift": "day" } },
                { "uid": uid("Workload", "registered:near"), "attrs": { "grade": 1, "site": "north" } },
                { "uid": uid("Workload", "registered:far"), "attrs": { "grade": 1, "site": "south" } },
                { "uid": uid("Item", "yes"), "attrs": { "owner": uid("Workload", "registered:near") } },
                { "uid": uid("Item", "no"), "attrs": { "owner": uid("Workload", "registered:far") } },
            ]),
        ),
        (
            // All is in one namespace, with groups of its own, action groups and an optional context.
            "namespace Lab { entity Group; entity Shelf; entity Person in [Group]; entity Item in [Shelf];
             action Borrow; action Use in [Borrow] appliesTo { principal: Person, resource: Item, context: { urgent?: Bool } }; }",
            r#"permit (principal in Lab::Group::"staff", action in Lab::Action::"Borrow", resource in Lab::Shelf::"open")
               unless { context has urgent && context.urgent };"#,
            "Lab::",
            json!([
                { "uid": person, "parents": [uid("Lab::Group", "staff")] },
                { "uid": uid("Lab::Item", "yes"), "parents": [uid("Lab::Shelf", "open")] },
            ]),
        ),
        (
            // Tenants have attributes, and the data has enumerations and times.
            r#"entity Plan enum ["free", "paid"]; entity Tenant { plan: Plan }; entity Person in [Tenant];
             entity Item { org: Tenant, since: datetime }; action Use appliesTo { principal: Person, resource: Item };"#,
            r#"permit (principal, action, resource) when { principal in resource.org && resource.org.plan == Plan::"paid" };
               forbid (principal, action, resource) when { resource.since > datetime("2100-01-01") };"#,
            "",
            json!([
                { "uid": uid("Tenant", "acme"), "attrs": { "plan": uid("Plan", "paid") } },
                { "uid": uid("Item", "yes"), "attrs": { "org": uid("Tenant", "acme"), "since": "2020-01-01" } },
                { "uid": uid("Item", "no"), "attrs": { "org": uid("Tenant", "acme"), "since": "2200-01-01" } },
            ]),
        ),
    ]
}

#[tokio::test]
async fn sets_in_the_usual_styles_load_in_both_formats_with_only_the_principal_renamed() {
    let w = World::new();
    for (schema, policies, namespace, entities) in styles() {
        let [schema, policies] = [schema, policies].map(|text| text.replace("Person", "Workload"));
        let schema_json = SchemaFragment::from_cedarschema_str(&schema).unwrap().0.to_json_string().unwrap();
        let policies_json = policies.parse::<PolicySet>().unwrap().to_json().unwrap().to_string();
        for (schema, policies) in [(schema, policies), (schema_json, policies_json)] {
            let with_schema = |schema: &str| {
                let cedar = Cedar::policies(&*policies).schema(schema).entities(entities.to_string());
                routed(cedar, &format!(r#"{namespace}Action::"Use""#), &format!("{namespace}Item"))
            };
            let cedar = with_schema(&schema);
            let app = app(&w, cedar.clone());
            send(&app, get(&w, "yes")).await.is("ok");
            send(&app, get(&w, "no")).await.is("forbidden");
            send(&app, w.ledger.request("GET", "/yes")).await.is("forbidden");
            let whole = cedar.build().unwrap().schema();
            with_schema(&whole).build().unwrap();
        }
    }
}

#[test]
fn a_shape_may_be_a_common_type_in_json() {
    let shape = json!({ "type": "Record", "attributes": { "size": { "type": "Long" } } });
    let namespace = json!({ "commonTypes": { "Sized": shape }, "entityTypes": { "Doc": { "shape": { "type": "Sized" } } }, "actions": {} });
    let cedar =
        Cedar::policies("permit (principal, action, resource is App::Doc) when { resource.size > 1 };");
    routed(cedar.schema(json!({ "App": namespace }).to_string()), "Read", "App::Doc").build().unwrap();
}

#[test]
fn claims_may_use_the_common_types_of_a_namespace() {
    let policy = "permit (principal, action, resource) when { context has token && context.token.claims.org.level > 1 };";
    let with = |level: &str| {
        let schema = format!(
            "namespace App {{ {level}; type Org = {{ level: Level }}; }} type TokenClaims = {{ org: App::Org }};"
        );
        routed(Cedar::policies(policy).schema(schema), "Read", "Doc").build()
    };
    with("type Level = Long").unwrap();
    fails(with("entity Level"), "change the type of `org`");
    fails(with("type Level = { a: Level, b: Level }"), "change the type of `org`");
}

#[test]
fn a_workload_has_no_namespace() {
    let (schema, advice) = ("namespace App { entity Workload; }", "write `Workload` with no namespace");
    fails(
        Cedar::policies(r#"permit (principal == App::Workload::"registered:a", action, resource);"#)
            .schema(schema)
            .build(),
        advice,
    );
    let entities = json!([{ "uid": uid("App::Workload", CALLER) }]).to_string();
    fails(Cedar::policies("").schema(schema).entities(entities).build(), advice);
}

#[test]
fn data_cannot_change_what_a_credential_says() {
    let cedar = Cedar::policies("").schema("entity Workload { grade: Long };");
    let with = |more| {
        cedar
            .clone()
            .entities(json!([merged(json!({ "uid": uid("Workload", CALLER) }), more)]).to_string())
            .build()
    };
    with(json!({ "attrs": { "grade": 1 } })).unwrap();
    fails(with(json!({ "attrs": { "grade": 1, "tenant": "globex" } })), "`tenant`");
    fails(with(json!({ "attrs": { "grade": "high" } })), "grade");
    fails(with(json!({ "parents": [uid("Tenant", "globex")] })), "may only have parents of the type Group");
}

#[tokio::test]
async fn a_json_policy_loads_only_where_it_is_named() {
    let (w, folder, log) = (World::new(), Folder::new(), Log::start());
    folder.write("main.cedar", "// None yet.");
    folder.write("notes.json", "{}");
    let permit = folder.write("all.json", ANYTHING.parse::<Policy>().unwrap().to_json().unwrap().to_string());
    send(&app(&w, routed(Cedar::policies_path(folder.path()), "Read", "Doc")), get(&w, "a"))
        .await
        .is("forbidden");
    let named = routed(Cedar::policies_paths([folder.path(), &permit]), "Read", "Doc");
    send(&app(&w, named), get(&w, "a")).await.is("ok");
    let about_json: Vec<_> = log.warnings().into_iter().filter(|line| line.contains(".json")).collect();
    assert!(
        matches!(&about_json[..], [line] if line.contains("all.json:1: these policies in JSON are not loaded"))
    );

    std::fs::remove_file(folder.at("main.cedar")).unwrap();
    fails(Cedar::policies_path(folder.path()).build(), "name each JSON policy file");
    fails(Cedar::policies(r#"{ "effect": "permit", "effect": "forbid" }"#).build(), "effect");
    fails(Cedar::policies(r#"{ "staticPolicy": {} }"#).build(), "staticPolicy");
    fails(Cedar::policies("").schema(r#"{ "": { "entityTypes": {} } }"#).build(), "actions");
}

#[tokio::test]
async fn a_json_set_brings_its_templates_and_links() {
    let w = World::new();
    let any = json!({ "op": "All" });
    let template = json!({
        "effect": "permit", "principal": { "op": "in", "slot": "?principal" }, "action": any, "resource": any, "conditions": [],
    });
    let link =
        json!({ "templateId": "grant", "newId": "acme", "values": { "?principal": uid("Tenant", "acme") } });
    let set = json!({ "staticPolicies": {}, "templates": { "grant": template }, "templateLinks": [link] });
    let cedar = routed(Cedar::policies(set.to_string()), "Read", "Doc");
    assert_eq!(cedar.clone().build().unwrap().policy_ids(), ["acme"]);
    send(&app(&w, cedar.clone()), get(&w, "a")).await.is("ok");
    send(&app(&w, cedar), w.ledger.request("GET", "/a")).await.is("forbidden");
    assert!(Cedar::policies(template.to_string()).build().unwrap().policy_ids().is_empty());
}

#[tokio::test]
async fn several_places_make_one_set() {
    let (w, folder) = (World::new(), Folder::new());
    let common =
        folder.write("common/main.cedar", r#"forbid (principal in Tenant::"globex", action, resource);"#);
    folder.write("own/main.cedar", ANYTHING);
    let cedar = routed(Cedar::policies_paths([folder.at("common"), folder.at("own"), common]), "Read", "Doc");
    assert_eq!(cedar.clone().build().unwrap().policy_ids(), ["main.cedar#1", "2:main.cedar#1"]);
    send(&app(&w, cedar.clone()), get(&w, "a")).await.is("ok");
    send(&app(&w, cedar), w.ledger.request("GET", "/a")).await.says("forbidden", "main.cedar#1 forbids");
    fails(Cedar::policies_paths(Vec::<String>::new()).build(), "is empty");
    fails(Cedar::policies_paths([folder.at("own"), folder.at("gone")]).build(), "gone");
}
