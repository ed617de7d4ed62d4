//! `axess access`, with the real cvc5. `mutations` tests that its answers are complete.

use serde_json::json;

use crate::{
    Project,
    diff::{EXPORT, FETCH, Files, ISSUER, READ},
    fenced,
};

const WEB: &str = "spiffe://prod.example.com/ns/acme/sa/web";

fn project_with(files: &Files) -> Project {
    let project = Project::new();
    files.write(&project, "axess");
    project
}

#[test]
#[ignore = "needs cvc5"]
fn the_manuals_answers_are_those_of_the_template() {
    let (project, shown) = (Project::new(), fenced("access.md", "text"));
    project.expect(0, "access --request DELETE~/tenants/acme/invoices/1", &shown[0]);
    project.expect(0, "access --caller spiffe://dev.example.com/svc/reports/tenant-acme", &shown[1]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_request_lists_each_permit_that_can_apply_with_what_is_left_of_it() {
    let policies = r#"
        @id("other-invoice") permit (principal, action, resource == Invoice::"2");
        @id("other-tenant") permit (principal, action, resource in Tenant::"globex");
        @id("no-issuer") permit (principal, action, resource) when { principal.issuer == "jwt_svid" };
        @id("banned") permit (principal in Tenant::"gone", action, resource);
        @id("forbidden") permit (principal in Tenant::"ops", action, resource);
        @id("no-ops") forbid (principal in Tenant::"ops", action, resource);
        @id("elsewhere") forbid (principal, action, resource) when { context.request.path like "/globex/*" };
        @id("staff") permit (principal in Group::"staff", action, resource is Invoice) when { resource.amount < 5 };
        @id("own") permit (principal, action, resource)
        when { context.request.params has tenant && context.request.params.tenant == principal.tenant };"#;
    let entities = json!([{ "uid": { "type": "Workload", "id": WEB }, "parents": [{ "type": "Group", "id": "staff" }] }]);
    let files = Files {
        entities,
        ..Files::new(policies).with_schema("entity Invoice in [Tenant] { amount: Long };")
    };
    let project = project_with(
        &files.with_config("tenant.paths", "banned = ['spiffe://prod.example.com/ns/gone/*']\ntenant.paths"),
    );
    let route = project.json(0, "access --json --request get~/acme/invoices/1")["routes"][0].take();
    let names = |key: &str| {
        Vec::from_iter(route[key].as_array().unwrap().iter().map(|own| own["policy"].as_str().unwrap()))
    };
    assert_eq!((names("permits"), names("forbids")), (vec!["staff", "own"], vec!["no-ops"]));
    let [staff, own] = [0, 1].map(|position| &route["permits"][position]["conditions"]);
    assert_eq!(
        [&staff[0]["members"], &staff[1]["words"]],
        [&json!({ r#"Group::"staff""#: [WEB] }), &json!("the resource's amount is below 5")]
    );
    assert_eq!(
        *own,
        json!([{ "words": r#"the caller's tenant is "acme""#, "cedar": r#"principal.tenant == "acme""#, "members": {} }])
    );
}

#[test]
#[ignore = "needs cvc5"]
fn a_caller_is_shown_each_route_and_what_else_it_can_become() {
    let files = Files::new(r#"permit (principal in Tenant::"globex", action, resource is Api);"#);
    let routes = |files: &Files| {
        let mut report =
            project_with(files).json(0, &format!("access --json --caller {}", WEB.replace("prod", "PROD")));
        (
            Vec::from_iter(report["routes"].as_array().unwrap().iter().map(|own| own["route"].clone())),
            report["notes"].take(),
        )
    };
    assert_eq!(
        routes(&files),
        (vec![], json!([r#"Its service is "web", and its tenant is "acme"."#, "It may do nothing."]))
    );
    let portal =
        files.with_tables(&format!("{ISSUER}tenant_claim = 'org'\ncross_tenant_workloads = ['{WEB}']"));
    assert_eq!(routes(&portal).0, [EXPORT, FETCH]);
    let (_, notes) = routes(
        &files
            .with_config("[[trust]]", &format!("relays = ['{WEB}']\ndanger_observe_only = true\n[[trust]]")),
    );
    assert!(
        notes.to_string().contains("It is a relay") && notes[0].to_string().contains("EVERY request"),
        "{notes}"
    );
}

#[test]
#[ignore = "needs cvc5"]
fn a_mistyped_question_is_never_an_empty_answer() {
    let project = project_with(
        &Files::when("Read", "true")
            .with_config("tenant.paths", &format!("banned = ['{WEB}']\ntenant.paths")),
    );
    for (status, options, why) in [
        (1, "--request GET~/invoices", "No route maps this request"),
        (0, "--request POST~/export", "Nobody may make this request"),
        (1, "--caller spiffe://other.example/a", "trusts no such caller"),
        (1, "--caller spiffe://prod.example.com/a", "gives it no tenant"),
        (1, &format!("--caller {WEB}"), "It is banned"),
        (2, "--caller web", "other callers are <issuer>#<subject>"),
        (2, "--request /export", "expected a method and a path"),
        (2, "--request GET~/{tenant}/invoices/1", "give a real path"),
        (2, "--json", "--request"),
    ] {
        project.expect(status, &format!("access {options}"), why);
    }
}

#[test]
fn without_an_answer_from_the_solver_every_permit_is_listed() {
    let project = project_with(&Files::when("Read", r#"principal.issuer == "jwt_svid""#));
    let mut command = project.command(env!("CARGO_BIN_EXE_axess"), &format!("access --caller {WEB}"));
    let shown = String::from_utf8(command.env("CVC5", "false").output().unwrap().stdout).unwrap();
    assert!(
        shown.contains(READ) && shown.contains("It is not known whether any request meets this"),
        "{shown}"
    );
}

#[test]
#[ignore = "needs cvc5"]
fn no_condition_is_lost_in_words_and_a_forbid_on_everybody_is_named() {
    let direct = Files::when("Export", "context has token && !(context.token has actor)").with_tables(ISSUER);
    project_with(&direct).expect(
        0,
        "access --request POST~/export",
        "if the caller has a token\n        and the token's actor is absent",
    );
    let frozen = Files {
        policies: direct.policies.clone() + r#"@id("frozen") forbid (principal, action, resource);"#,
        ..direct
    };
    project_with(&frozen).expect(
        0,
        "access --request POST~/export",
        "`frozen` (axess.cedar:1) forbids it, always.",
    );
}
