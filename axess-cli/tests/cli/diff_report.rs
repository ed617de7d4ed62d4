//! What `axess diff` shows of a change, and that it has an answer for a large estate. With the real cvc5.

use serde_json::{Value, json};

use crate::{
    Project,
    diff::{ANYTHING, EXPORT, FETCH, Files, READ, assert_diff, differences},
    prove::assert_proof,
};

const OWN_TENANT: &str = "resource has tenant && resource.tenant == principal.tenant";

fn id(namespace: impl std::fmt::Display, service: impl std::fmt::Display) -> String {
    format!("spiffe://prod.example.com/ns/{namespace}/sa/{service}")
}

#[test]
#[ignore = "needs cvc5"]
fn a_service_may_be_named_like_a_resource_or_like_the_solvers_own_texts() {
    for service in ["self", "A", "B"] {
        let permit = Files::when("Export", &format!(r#"principal == Workload::"{}""#, id("a", service)));
        assert_diff(&Files::new(""), &permit, &[("widened", EXPORT)]);
    }
}

#[test]
#[ignore = "needs cvc5"]
fn each_cause_is_shown_once_with_its_routes() {
    let permit = |name| format!(r#"@id("{name}") permit (principal in Tenant::"{name}", action, resource);"#);
    let project = Project::new();
    let findings = differences(&project, &Files::new(""), &Files::new(&(permit("a") + &permit("b"))));
    let causes = Vec::from_iter(findings.iter().map(|finding| finding["cause"].as_str().unwrap()));
    assert_eq!(causes, ["`a`", "`b`"].repeat(3));
    let routes = format!(
        "widened   {READ}\nwidened   {EXPORT}\nwidened   {FETCH}\n          These 3 have one cause: `b`."
    );
    assert_eq!(project.expect(1, "diff old.toml new.toml", &routes).matches("[[case]]").count(), 2);
}

#[test]
#[ignore = "needs cvc5"]
fn the_example_has_the_least_privileged_caller_that_gains() {
    let glass = id("ops", "break-glass");
    let privileged = format!(
        r#"permit (principal == Workload::"{glass}", action, resource); permit (principal in Tenant::"ops", action, resource);
        permit (principal, action, resource) when {{ context has spiffe_id && context.spiffe_id like "*/sa/admin" }};
        permit (principal in Group::"admins", action, resource); permit (principal, action, resource) when {{ principal.service == "root" }};"#
    );
    let wall = format!("forbid (principal, action, resource is Invoice) unless {{ {OWN_TENANT} }};");
    let for_both =
        |others: &str| Files::when("Read", &format!(r#"principal == Workload::"{glass}" || {others}"#));
    for (old, new) in [
        (
            Files::new(&format!("{privileged}{ANYTHING}{wall}")),
            Files::new(&format!("{privileged}{ANYTHING}")),
        ),
        (Files::new(""), for_both(r#"principal.service != "none""#)),
    ] {
        let [widened] = differences(&Project::new(), &old, &new).try_into().unwrap();
        assert_eq!(widened["example"]["caller"], id("some-tenant", "some-service"));
        assert!(!widened["example"]["case"].to_string().contains("entities"), "{widened}");
    }
}

#[test]
#[ignore = "needs cvc5"]
fn one_more_ban_among_a_thousand_is_found() {
    let banning = |more: &[String]| {
        let bans = (0..1000).map(|n| id(n, if n % 3 == 0 { "*" } else { "web" })).chain(more.iter().cloned());
        Files::when("Export", "true")
            .with_config("tenant.paths", &format!("banned = {:?}\ntenant.paths", Vec::from_iter(bans)))
    };
    assert!(
        assert_diff(&banning(&[]), &banning(&[id("a", "b")]), &[("narrowed", EXPORT)])
            .contains(&id("a", "b"))
    );
    assert_diff(&banning(&[]), &banning(&[id(999, "covered")]), &[]);
}

#[test]
#[ignore = "needs cvc5"]
fn groups_with_thousands_of_members_have_an_answer() {
    let member = |id: String, group| json!({ "uid": { "type": "Workload", "id": id }, "parents": [{ "type": "Group", "id": group }] });
    let members =
        Vec::from_iter((0..3000).map(|n| member(id(n, "web"), if n % 2 == 0 { "even" } else { "odd" })));
    let with = |members: Vec<Value>, condition: &str| Files {
        entities: members.into(),
        ..Files::when("Read", condition)
    };
    let of_even = format!(r#"principal in Group::"even" && {OWN_TENANT}"#);
    let old = with(members.clone(), &of_even);
    assert_proof(&old, "", None);
    let one_more = with([members.clone(), vec![member(id("z", "z"), "even")]].concat(), &of_even);
    assert!(assert_diff(&old, &one_more, &[("widened", READ)]).contains(&id("z", "z")));
    // This member is far from the first, and has the access already.
    let named = format!(
        r#"(principal in Group::"even" || principal == Workload::"{}") && {OWN_TENANT}"#,
        id(998, "web")
    );
    assert_diff(&old, &with(members, &named), &[]);
}
