//! A resource's tenant comes from stored data, and what a request names conforms to the schema.

use axess::{
    BoxError, Config, async_trait,
    cedar::{Access, Cedar, Entity, EntityProvider, Requirement},
    workload::WorkloadPrincipal,
};
use axum::{Router, routing::any};
use serde_json::{Value, json};

use crate::support::*;

const PATH: &str = "/tenants/{tenant}/invoices/{id}";
const OWN_TENANT: &str =
    r#"permit (principal, action == Action::"Use", resource) when { resource.tenant == principal.tenant };"#;
const ANYTHING: &str = "permit (principal, action, resource);";
const METHODS: [&str; 6] = ["GET", "HEAD", "DELETE", "PATCH", "POST", "PUT"];

/// Reads the ID as a number, as a database does. Invoice 7 is globex's, and 8 acme's.
struct Numbered;

#[async_trait]
impl EntityProvider for Numbered {
    async fn entities(&self, _: &WorkloadPrincipal, id: &str) -> Result<Vec<Entity>, BoxError> {
        let found = match id.parse() {
            Ok(7) => Some(Entity::new("Invoice", "7").tenant("globex")),
            Ok(8) => Some(Entity::new("Invoice", "8").tenant("acme")),
            _ => None,
        };
        Ok(found.into_iter().chain([Entity::new("Group", "unrelated")]).collect())
    }
}

struct Always(Entity);

#[async_trait]
impl EntityProvider for Always {
    async fn entities(&self, _: &WorkloadPrincipal, _: &str) -> Result<Vec<Entity>, BoxError> {
        Ok(vec![self.0.clone()])
    }
}

fn requirement() -> Requirement {
    Requirement::new("Use", r#"Invoice::"{id}""#).tenant("{tenant}")
}

fn declaring(attributes: &str, policies: &str) -> Cedar {
    Cedar::policies(policies).schema(format!(
        "type Owner = Tenant; entity Invoice in [Tenant] {{ {attributes} }};
         action Use appliesTo {{ principal: Workload, resource: Invoice }};"
    ))
}

fn app(w: &World, cedar: Cedar) -> Router {
    Router::new().route(PATH, any(echo)).layer(w.stack().cedar(cedar).build().unwrap().layer())
}

/// The route as an entry of the table, as a function, and as a layer of its own.
fn mapped_in_each_way(w: &World, cedar: Cedar, must_exist: Option<bool>) -> [Router; 3] {
    let requirement = must_exist.into_iter().fold(requirement(), Requirement::must_exist);
    let by_function = cedar.clone().route_with(move |matched| {
        let access =
            Access::new("Use", Entity::new("Invoice", matched.param("id")?).tenant(matched.param("tenant")?));
        Some(must_exist.into_iter().fold(access, Access::must_exist))
    });
    let own_layer = any(echo).layer(cedar.clone().build().unwrap().route_layer(requirement.clone()).unwrap());
    [
        app(w, cedar.route("*", PATH, requirement)),
        app(w, by_function),
        Router::new().route(PATH, own_layer).layer(w.stack().build().unwrap().layer()),
    ]
}

/// acme asks for an invoice under its own name. A response to HEAD has no body, so only the status is compared.
async fn expect(w: &World, app: &Router, method: &str, id: &str, denial: Option<&str>) {
    let seen = send(app, w.billing.request(method, &format!("/tenants/acme/invoices/{id}"))).await;
    assert_eq!(seen.status, if denial.is_some() { 403 } else { 200 }, "{method} {id}: {seen:?}");
    assert!(seen.detail.contains(denial.unwrap_or_default()), "{method} {id}: {seen:?}");
}

#[tokio::test]
async fn another_spelling_of_an_id_is_denied_whatever_the_method_and_policy() {
    let w = World::new();
    for (policies, must_exist) in [(OWN_TENANT, None), (ANYTHING, Some(false))] {
        for app in mapped_in_each_way(
            &w,
            declaring("tenant: String", policies).provider("Invoice", Numbered),
            must_exist,
        ) {
            for method in METHODS {
                expect(&w, &app, method, "8", None).await;
                expect(&w, &app, method, "7", Some("but the resource is in \"globex\"")).await;
                for id in ["07", "%2B7"] {
                    expect(&w, &app, method, id, Some("the provider returned Invoice::\"7\"")).await;
                }
            }
        }
    }
}

#[tokio::test]
async fn with_a_provider_a_resource_must_exist_unless_the_route_says_otherwise() {
    let w = World::new();
    let cedar = |policies: &str| declaring("tenant: String", policies).provider("Invoice", Numbered);
    for (must_exist, denial) in
        [(None, Some("must exist")), (Some(true), Some("must exist")), (Some(false), None)]
    {
        for policies in [OWN_TENANT, r#"permit (principal, action, resource in Tenant::"acme");"#] {
            for app in mapped_in_each_way(&w, cedar(policies), must_exist) {
                for method in METHODS {
                    expect(&w, &app, method, "9", denial).await;
                    expect(&w, &app, method, "8", None).await;
                }
            }
        }
    }
    let without_tenant = cedar(ANYTHING).route("PUT", PATH, Requirement::new("Use", r#"Invoice::"{id}""#));
    expect(&w, &app(&w, without_tenant), "PUT", "9", Some("set must_exist to false")).await;
}

#[tokio::test]
async fn a_resource_that_must_exist_gets_its_tenant_from_the_data_alone() {
    let w = World::new();
    let unowned = || Entity::new("Invoice", "1").attribute("amount", 1);
    for (entity, must_exist, denial) in [
        (unowned(), None, Some("the resource is in none")),
        (unowned(), Some(false), Some("the resource is in none")),
        (unowned(), Some(true), Some("the resource is in none")),
        (unowned().attribute("tenant", Value::Null), None, Some("the resource is in none")),
        (unowned().attribute("tenant", "acme").attribute("note", Value::Null), Some(true), None),
        (unowned().parent("Tenant", "acme"), Some(true), None),
    ] {
        let cedar = declaring("tenant: String, amount: Long, note?: String", OWN_TENANT)
            .provider("Invoice", Always(entity));
        for app in mapped_in_each_way(&w, cedar, must_exist) {
            expect(&w, &app, "GET", "1", denial).await;
        }
    }
    let stored = json!([{ "uid": { "type": "Invoice", "id": "1" }, "attrs": { "tenant": "acme", "note": null }, "parents": null, "tags": null }]);
    let cedar = declaring("tenant: String, note?: String", OWN_TENANT).entities(stored.to_string());
    for app in mapped_in_each_way(&w, cedar.clone(), Some(true)) {
        expect(&w, &app, "GET", "1", None).await;
        expect(&w, &app, "GET", "2", Some("must exist")).await;
    }
    for app in mapped_in_each_way(&w, cedar.provider("Invoice", Numbered), None) {
        expect(&w, &app, "GET", "1", None).await;
    }
    fails(
        Cedar::policies("").route("GET", "/", Requirement::public().must_exist(true)).build(),
        "must_exist needs",
    );
}

#[tokio::test]
async fn a_url_supplies_no_tenant_where_any_data_says_otherwise() {
    let w = World::new();
    let in_acme = r#"permit (principal, action, resource in Tenant::"acme");"#;
    let entry = |kind: &str, attrs: Value| json!({ "uid": { "type": kind, "id": "1" }, "attrs": attrs });
    let bare = || Entity::new("Invoice", "1").attribute("amount", 1);
    let (in_globex, in_none) = (Some(r#"the resource is in "globex""#), Some("the resource is in none"));
    let account = |tenant: &str| {
        let above = json!([{ "type": "Reseller", "id": "1" }, { "type": "Tenant", "id": "acme" }]);
        let account = merged(entry("Account", json!({ "tenant": tenant })), json!({ "parents": above }));
        vec![account, entry("Reseller", json!({ "tenant": "acme" }))]
    };
    let unrelated = || Some(Entity::new("Group", "unrelated"));
    let declared = "tenant?: String,";
    for (attribute, stored, provided, denial) in [
        (declared, vec![entry("Invoice", json!({ "tenant": null }))], None, in_none),
        (declared, vec![entry("Invoice", json!({ "tenant": null }))], Some(bare()), in_none),
        (declared, vec![entry("Invoice", json!({}))], None, None),
        (declared, vec![entry("Invoice", json!({}))], unrelated(), in_none),
        (declared, vec![entry("Invoice", json!({ "tenant": "globex" }))], Some(bare()), in_globex),
        (declared, vec![entry("Invoice", json!({ "tenant": "globex" }))], Some(bare().tenant("acme")), None),
        (declared, account("globex"), Some(bare().parent("Account", "1")), in_globex),
        (declared, account("acme"), Some(bare().parent("Account", "1")), None),
        ("", vec![], Some(bare()), in_none),
        ("", vec![], Some(bare().tenant("acme")), None),
    ] {
        let schema = format!(
            "entity Reseller {{ tenant: String }}; entity Account in [Reseller, Tenant] {{ tenant: String }};
             entity Invoice in [Tenant, Account] {{ {attribute} amount?: Long }};
             action Use appliesTo {{ principal: Workload, resource: Invoice }};"
        );
        let cedar = Cedar::policies(in_acme).schema(schema).entities(json!(stored).to_string());
        let cedar =
            provided.into_iter().fold(cedar, |cedar, entity| cedar.provider("Invoice", Always(entity)));
        for app in mapped_in_each_way(&w, cedar, None) {
            expect(&w, &app, "GET", "1", denial).await;
        }
    }
}

#[tokio::test]
async fn a_route_in_the_config_says_whether_it_creates() {
    let (w, folder) = (World::new(), Folder::new());
    folder.write("own.cedar", OWN_TENANT);
    folder.write("root.pem", w.ca.pem());
    for (method, must_exist, denial) in [("PUT", "", Some("must exist")), ("PUT", "must_exist = false", None)]
    {
        let text = format!(
            "[[trust]]\ndomain = '{DOMAIN}'\nbundle_file = 'root.pem'\ntenant.fixed = 'acme'\n[cedar]\npolicies = 'own.cedar'\n\
             [[cedar.route]]\nmethod = '{method}'\npath = '{PATH}'\naction = 'Use'\nresource = 'Invoice::\"{{id}}\"'\n\
             tenant = '{{tenant}}'\n{must_exist}"
        );
        let config = Config::load(folder.write("axess.toml", text)).unwrap();
        let axess = config.cedar(|cedar| cedar.provider("Invoice", Numbered)).build().await.unwrap();

        let app = Router::new().route(PATH, any(echo)).layer(axess.layer());
        expect(&w, &app, method, "9", denial).await;
    }
}

#[tokio::test]
async fn a_tenant_that_is_an_entity_is_compared_and_keeps_its_type() {
    let w = World::new();
    let policies =
        r#"permit (principal, action == Action::"Use", resource) when { principal in resource.tenant };"#;
    let in_globex = Some("but the resource is in \"globex\"");
    let invoice = || Entity::new("Invoice", "1");
    for attributes in ["tenant: Tenant", "tenant: Owner"] {
        let cedar = || declaring(attributes, policies).route("GET", PATH, requirement());
        for (tenant, denial) in [("acme", None), ("globex", in_globex)] {
            let stored = json!([{ "uid": { "type": "Invoice", "id": "1" }, "attrs": { "tenant": { "type": "Tenant", "id": tenant } } }]);
            for cedar in [
                cedar().entities(stored.to_string()),
                cedar().provider("Invoice", Always(invoice().reference("tenant", "Tenant", tenant))),
                cedar().provider("Invoice", Always(invoice().tenant(tenant))),
            ] {
                expect(&w, &app(&w, cedar), "GET", "1", denial).await;
            }
        }
        let unstored = app(&w, cedar());
        expect(&w, &unstored, "GET", "1", None).await;
        send(&unstored, w.ledger.request("GET", "/tenants/acme/invoices/1"))
            .await
            .says("forbidden", "no policy permits");
    }
}

#[tokio::test]
async fn a_tenant_that_cannot_be_compared_is_refused() {
    let w = World::new();
    let request = || w.billing.request("GET", "/tenants/acme/invoices/1");
    for attributes in ["tenant: Long", "tenant: Set<String>", "tenant: Group"] {
        let (cedar, fix) = (declaring(attributes, ANYTHING), "`tenant` of Invoice as a String or a Tenant");
        let routed = || cedar.clone().route("GET", PATH, requirement()).build();
        fails(routed(), &format!("the route GET {PATH}: "));
        fails(routed(), fix);
        fails(cedar.clone().build().unwrap().route_layer(requirement()), fix);
        let by_function =
            cedar.route_with(|_| Some(Access::new("Use", Entity::new("Invoice", "1").tenant("acme"))));
        send(&app(&w, by_function), request()).await.says("misconfigured", fix);
    }
    let invoice = || Entity::new("Invoice", "1");
    for entity in [invoice().tenant("acme").attribute("tenant", "globex"), invoice().attribute("tenant", 7)] {
        let cedar = declaring("tenant: String", ANYTHING).route("GET", PATH, requirement());
        send(&app(&w, cedar.provider("Invoice", Always(entity))), request())
            .await
            .says("misconfigured", "does not fit");
    }
}

#[tokio::test]
async fn a_type_with_no_tenant_attribute_is_in_its_tenant_and_gains_nothing_by_one() {
    let w = World::new();
    let has_own = r#"resource has tenant && resource.tenant == principal.tenant"#;
    for (policies, denial) in [
        (r#"permit (principal, action, resource in Tenant::"acme");"#.to_owned(), None),
        (format!("permit (principal, action, resource) when {{ {has_own} }};"), Some("no policy permits")),
        (format!("{ANYTHING} forbid (principal, action, resource) when {{ {has_own} }};"), Some("forbids")),
    ] {
        // The `has` can be true only where some other type of resource has a tenant.
        let cedar = declaring("", &policies).route("GET", PATH, requirement());
        if policies.contains("has") {
            fails(cedar.clone().build(), "each name after `has` is spelt right, and declared in the schema");
        }
        let cedar = cedar.route("GET", "/reports", Requirement::new("Read", r#"Report::"a""#));
        for cedar in [cedar.clone(), cedar.provider("Invoice", Numbered)] {
            expect(&w, &app(&w, cedar), "GET", "8", denial).await;
        }
    }
}

#[tokio::test]
async fn an_enumerated_type_has_no_other_ids() {
    let w = World::new();
    for (declaration, kind) in [
        ("entity Env enum [\"dev\", \"prod\"];", "Env"),
        ("namespace Ops { entity Env enum [\"dev\", \"prod\"]; }", "Ops::Env"),
    ] {
        let schema =
            format!("{declaration} action Deploy appliesTo {{ principal: Workload, resource: {kind} }};");
        let not_prod = format!(
            r#"permit (principal, action == Action::"Deploy", resource) unless {{ resource == {kind}::"prod" }};"#
        );
        for (policies, prod) in [(ANYTHING, "ok"), (&not_prod, "forbidden")] {
            let cedar = Cedar::policies(policies)
                .schema(&schema)
                .route("GET", "/{env}", Requirement::new("Deploy", format!("{kind}::\"{{env}}\"")))
                .route_with(move |matched| {
                    Some(Access::new("Deploy", Entity::new(kind, matched.param("env")?)))
                });
            let fixed =
                |id| cedar.clone().route("GET", "/", Requirement::new("Deploy", format!("{kind}::\"{id}\"")));
            fails(fixed("staging").build(), "the route GET /: the schema lists");
            fails(fixed("staging").build(), "correct the route's resource, or add that ID to the `enum`");
            let staging = Requirement::new("Deploy", format!("{kind}::\"staging\""));
            fails(fixed("dev").build().unwrap().route_layer(staging), "the schema lists");
            let guard = w.stack().cedar(fixed("dev")).build().unwrap().layer();
            let app = Router::new().route("/{env}", any(echo)).route("/", any(echo)).layer(guard);
            for method in ["GET", "POST"] {
                send(&app, w.billing.request(method, "/dev")).await.is("ok");
                send(&app, w.billing.request(method, "/prod")).await.is(prod);
                for path in ["/PROD", "/prod%20"] {
                    send(&app, w.billing.request(method, path)).await.says("forbidden", "the schema lists");
                }
            }
            send(&app, from(&w.billing)).await.is("ok");
        }
    }
}

#[tokio::test]
async fn a_providers_reference_to_an_enumerated_type_conforms_too() {
    let w = World::new();
    let schema = r#"entity Env enum ["dev", "prod"]; entity Invoice in [Tenant, Env] { tenant: String, env?: Env };
        action Use appliesTo { principal: Workload, resource: Invoice };"#;
    let invoice = || Entity::new("Invoice", "1").tenant("acme");
    for (id, reason) in [("dev", "ok"), ("PROD", "misconfigured")] {
        for entity in [invoice().parent("Env", id), invoice().reference("env", "Env", id)] {
            let cedar = Cedar::policies(ANYTHING).schema(schema).route("GET", PATH, requirement());
            send(
                &app(&w, cedar.provider("Invoice", Always(entity))),
                w.billing.request("GET", "/tenants/acme/invoices/1"),
            )
            .await
            .is(reason);
        }
    }
}

/// Cedar's reader also takes a reference as a list of its type and its ID.
#[tokio::test]
async fn a_tenant_counts_in_each_form_that_cedar_reads() {
    struct OneInvoice(Value);
    #[async_trait]
    impl EntityProvider for OneInvoice {
        async fn entities(&self, _: &WorkloadPrincipal, id: &str) -> Result<Vec<Entity>, BoxError> {
            Ok(vec![Entity::new("Invoice", id).attribute("tenant", self.0.clone())])
        }
    }
    let (w, read) = (World::new(), Requirement::new("Read", r#"Invoice::"{id}""#).tenant("{tenant}"));
    let cedar = Cedar::policies(r#"permit (principal, action, resource in Tenant::"acme");"#)
        .schema("entity Invoice in [Tenant] { tenant: Tenant };")
        .route("GET", "/{tenant}/{id}", read);
    for form in [json!({ "type": "Tenant", "id": "globex" }), json!(["Tenant", "globex"])] {
        for form in [json!({ "__entity": form }), form] {
            let stored = json!([{ "uid": { "type": "Invoice", "id": "1" }, "attrs": { "tenant": form } }]);
            for cedar in [
                cedar.clone().entities(stored.to_string()),
                cedar.clone().provider("Invoice", OneInvoice(form)),
            ] {
                let guard = w.stack().cedar(cedar).build().unwrap().layer();
                let app = Router::new().route("/{tenant}/{id}", any(echo)).layer(guard);
                send(&app, w.billing.request("GET", "/acme/1"))
                    .await
                    .says("forbidden", r#"the resource is in "globex""#);
            }
        }
    }
}
