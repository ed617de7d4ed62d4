//! `IssueAccessToken` and `Api` are declared only where they are used.

use axess::{
    Rejection,
    cedar::{Access, Caller, Cedar, Entity, Requirement},
};
use axum::{Router, routing::get};
use serde_json::json;

use crate::support::*;

const ANYTHING: &str = "permit (principal, action, resource);";
const GUARDRAIL: &str =
    "forbid (principal, action, resource) unless { resource.tenant == principal.tenant };";
const FOR_TOKENS: &str = r#"permit (principal, action == Action::"IssueAccessToken", resource);"#;
const DECLARATION: &str = r#"action "IssueAccessToken" appliesTo { principal: Workload, resource: Api };"#;

fn with_tenant_route(cedar: Cedar, resource_type: &str) -> Cedar {
    let read = Requirement::new("Read", format!(r#"{resource_type}::"a""#)).tenant("{tenant}");
    cedar.route("GET", "/{tenant}", read)
}

/// Whether the schema has the action, and whether it has the type.
fn declared(cedar: Cedar) -> (bool, bool) {
    let schema = cedar.build().unwrap().schema();
    (schema.contains(r#"action "IssueAccessToken""#), schema.contains("entity Api"))
}

/// A service whose handler asks what a token endpoint asks, and which has no route with an action.
fn token_endpoint(w: &World, cedar: Cedar) -> Router {
    let axess = w.stack().cedar(cedar.route("GET", "/", Requirement::authenticated())).build().unwrap();
    let policies = axess.authorizer().unwrap().clone();
    let issue = async move |caller: Caller| -> Result<(), Rejection> {
        policies.check(&caller, Access::new("IssueAccessToken", Entity::new("Api", API))).await
    };
    Router::new().route("/", get(issue)).layer(axess.layer())
}

#[tokio::test]
async fn the_tenant_guardrail_loads_and_applies_with_and_without_a_schema() {
    let w = World::new();
    let policies = format!("// No IssueAccessToken here, and no Api.\n{ANYTHING}{GUARDRAIL}");
    for kind in ["Invoice", "Api"] {
        let cedar = with_tenant_route(Cedar::policies(&policies), kind);
        let action = format!("action Read appliesTo {{ principal: Workload, resource: {kind} }};");
        for cedar in [cedar.clone(), cedar.clone().schema("type TokenClaims = {};"), cedar.schema(action)] {
            assert_eq!(declared(cedar.clone()), (false, kind == "Api"));
            let guard = w.stack().cedar(cedar).build().unwrap().layer();
            let app = Router::new().route("/{tenant}", get(echo)).layer(guard);
            send(&app, w.billing.request("GET", "/acme")).await.is("ok");
            send(&app, w.billing.request("GET", "/globex")).await.says("forbidden", "policies#2 forbids");
        }
    }
    Cedar::policies(policies).build().unwrap();
}

#[test]
fn the_guardrail_beside_the_token_action_is_refused_with_advice() {
    fails(
        with_tenant_route(Cedar::policies(format!("{FOR_TOKENS}{GUARDRAIL}")), "Invoice").build(),
        "IssueAccessToken; name your actions in the policy. A `has` test would turn a `forbid` off",
    );
}

#[test]
fn each_is_declared_where_a_parsed_file_or_a_route_names_it() {
    let when = |test| Cedar::policies(format!("permit (principal, action, resource) when {{ {test} }};"));
    let schema = |text: &str| Cedar::policies("").schema(text);
    let template = r#"@id("t") permit (principal, action, resource == ?resource);"#;
    let link = json!([{ "template_id": "t", "link_id": "l", "args": { "?resource": r#"Api::"a""# } }]);
    let entities = |uid| Cedar::policies("").entities(json!([{ "uid": uid }]).to_string());
    let api = json!({ "type": "Api", "id": "a" });
    let in_json = FOR_TOKENS.parse::<cedar_policy::Policy>().unwrap().to_json().unwrap().to_string();
    let route = Requirement::new("IssueAccessToken", r#"Api::"a""#);
    let (neither, only_api, both) = ((false, false), (false, true), (true, true));
    let cases = [
        (Cedar::policies(ANYTHING), neither),
        (when(r#"principal.service == "IssueAccessToken" || principal in Group::"Api""#), neither),
        (Cedar::policies(FOR_TOKENS), both),
        (Cedar::policies(in_json), both),
        (
            Cedar::policies(r#"forbid (principal, action in [Action::"IssueAccess\u{54}oken"], resource);"#),
            both,
        ),
        (when(r#"action == Action::"IssueAccessToken""#), both),
        (when("resource is Api"), both),
        (Cedar::policies(template).links(link.to_string()), both),
        (with_tenant_route(when("resource is Api"), "Api"), only_api),
        (schema("entity App;").route("POST", "/", route), both),
        (schema(DECLARATION), both),
        (schema("action Refresh in [IssueAccessToken];"), both),
        (schema("entity Job { target: Api };"), only_api),
        (entities(api.clone()), only_api),
        (entities(json!({ "__entity": api })), only_api),
    ];
    for (at, (cedar, expected)) in cases.into_iter().enumerate() {
        assert_eq!(declared(cedar), expected, "case {at}");
    }
    let own_api = Cedar::policies(FOR_TOKENS).schema("namespace App { entity Api; }");
    fails(own_api.build(), "or the schema declares it");
}

#[tokio::test]
async fn a_token_endpoint_whose_files_never_name_the_action_refuses_and_gives_the_line_to_add() {
    let w = World::new();
    let cedar =
        Cedar::policies(format!(r#"{ANYTHING} forbid (principal in Tenant::"globex", action, resource);"#));
    send(&token_endpoint(&w, cedar.clone()), from(&w.billing)).await.says("misconfigured", DECLARATION);
    for cedar in [cedar.schema(DECLARATION), Cedar::policies(FOR_TOKENS)] {
        send(&token_endpoint(&w, cedar), from(&w.billing)).await.is("ok");
    }
}

#[tokio::test]
async fn a_forbid_about_the_caller_is_validated_and_applies_where_the_schema_has_no_action() {
    let w = World::new();
    let forbid = |test| {
        Cedar::policies(format!("forbid (principal, action, resource) when {{ {test} }};")).route(
            "GET",
            "/",
            Requirement::authenticated(),
        )
    };
    fails(forbid(r#"principal.tennant == "globex""#).build(), "`tennant` on entity type `Workload`");
    fails(forbid("context.token.bound").build(), "optional attribute `token`");
    let cedar = forbid(r#"principal.tenant == "globex""#);
    assert!(!cedar.clone().build().unwrap().schema().contains("action"));
    let app = app_of(w.stack().cedar(cedar));
    send(&app, from(&w.billing)).await.is("ok");
    send(&app, from(&w.ledger)).await.says("forbidden", "policies#1 forbids");
}

#[test]
fn an_entities_file_may_list_the_action_and_a_provider_may_outlast_its_last_policy() {
    let listed =
        json!([{ "uid": { "type": "Action", "id": "IssueAccessToken" }, "attrs": {}, "parents": [] }]);
    assert_eq!(declared(Cedar::policies("").entities(listed.to_string())), (true, true));

    struct Nothing;
    #[axess::async_trait]
    impl axess::cedar::EntityProvider for Nothing {
        async fn entities(
            &self,
            _: &axess::workload::WorkloadPrincipal,
            _: &str,
        ) -> Result<Vec<Entity>, axess::BoxError> {
            Ok(Vec::new())
        }
    }
    assert_eq!(declared(Cedar::policies("").provider("Api", Nothing)), (false, false));
}
