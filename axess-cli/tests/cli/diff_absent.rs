//! `axess diff` and `axess prove` on entities and claims that are absent, with the real cvc5.

use serde_json::{Value, json};

use crate::{
    Project,
    diff::{ANYTHING, EXPORT, FETCH, Files, ISSUER, READ, assert_diff, differences},
    prove::{APART, assert_proof},
};

const SCHEMA: &str = r#"entity Folder { locked: Bool }; entity Workload { level: Long };
    entity Invoice in [Tenant, Folder] { tenant: String, locked: Bool, folder: Folder, owner: Workload };
    type TokenClaims = { level: Long };"#;

fn forbid(condition: &str) -> Files {
    let forbid = format!(r#"forbid (principal, action == Action::"Read", resource) when {{ {condition} }};"#);
    Files::new(&format!("{ANYTHING}{forbid}")).with_schema(SCHEMA)
}

#[test]
#[ignore = "needs cvc5"]
fn a_forbid_that_no_longer_fails_on_absent_data_widens_access() {
    for (read, guard) in [
        ("resource.locked", "resource has locked"),
        ("resource.folder.locked", "resource has folder.locked"),
        (r#"Folder::"all".locked"#, r#"Folder::"all" has locked"#),
        ("principal.level < 3", "principal has level"),
        (r#"resource.owner.service == "a""#, "(!(resource has owner) || resource.owner has service)"),
    ] {
        let (failing, guarded) = (forbid(read), forbid(&format!("{guard} && {read}")));
        assert!(assert_diff(&failing, &guarded, &[("widened", READ)]).contains("after errors"), "{read}");
    }
}

#[test]
#[ignore = "needs cvc5"]
fn a_guard_changes_nothing_where_the_data_is_always_there() {
    let (failing, guarded) = (forbid("resource.locked"), forbid("resource has locked && resource.locked"));
    let existing = |files: &Files| {
        files.with_config(r#"tenant = "{tenant}""#, r#"tenant = "{tenant}", must_exist = true"#)
    };
    assert_diff(&existing(&failing), &existing(&guarded), &[]);
    assert_diff(
        &forbid(r#"resource.tenant == "a""#),
        &forbid(r#"resource has tenant && resource.tenant == "a""#),
        &[],
    );
    let in_folder = |test: &str| forbid(&format!(r#"resource in Folder::"a" && {test}"#));
    assert_diff(&in_folder("resource.locked"), &in_folder("resource has locked && resource.locked"), &[]);
    let stored = |test: &str| Files {
        entities: json!([{ "uid": { "type": "Folder", "id": "all" }, "attrs": { "locked": false } }]),
        ..forbid(&format!(r#"{test} Folder::"all".locked"#))
    };
    assert_diff(&stored(""), &stored(r#"Folder::"all" has locked &&"#), &[]);
}

#[test]
#[ignore = "needs cvc5"]
fn the_order_of_two_tests_counts_if_one_can_fail() {
    let web = r#"principal.service == "web""#;
    for fallible in ["resource.locked", "(context has token && context.token.claims.level > 3)"] {
        let [early, late] = [format!("{fallible} || {web}"), format!("{web} || {fallible}")]
            .map(|condition| Files::when("Read", &condition).with_schema(SCHEMA).with_tables(ISSUER));
        assert_diff(&early, &late, &[("widened", READ)]);
    }
}

#[test]
#[ignore = "needs cvc5"]
fn a_wall_that_an_absent_resource_passes_is_not_proved() {
    let files = Files::when("Read", "!(resource has locked) || resource.tenant == principal.tenant");
    assert_proof(&files.with_schema(SCHEMA), "", Some(APART));
}

fn entity(kind: &str, id: &str, attrs: Value, parent: Option<(&str, &str)>) -> Value {
    let parents = Vec::from_iter(parent.map(|(kind, id)| json!({ "type": kind, "id": id })));
    json!({ "uid": { "type": kind, "id": id }, "attrs": attrs, "parents": parents })
}

#[test]
#[ignore = "needs cvc5"]
fn static_data_that_only_the_layer_reads_is_never_the_same() {
    let schema = "entity Org { tenant: String }; entity Group in [Org]; entity Invoice in [Tenant, Group];
        action Pay appliesTo { principal: Workload, resource: Invoice };";
    let in_org = |org: &str| Files {
        entities: json!([
            entity("Org", org, json!({ "tenant": org }), None),
            entity(
                "Org",
                if org == "a" { "b" } else { "a" },
                json!({ "tenant": if org == "a" { "b" } else { "a" } }),
                None
            ),
            entity("Group", "g", json!({}), Some(("Org", org))),
            entity("Invoice", "1", json!({}), Some(("Group", "g"))),
        ]),
        ..Files::new(ANYTHING).with_schema(schema)
    };
    let findings = differences(&Project::new(), &in_org("a"), &in_org("b"));
    for subject in [READ, "Pay on Invoice, in a handler"] {
        assert!(findings.iter().any(|finding| finding["subject"] == subject), "{findings:#?}");
    }
    let web = "spiffe://prod.example.com/ns/a/sa/web";
    let must_exist = Files::new(ANYTHING)
        .with_config(r#"'Api::"self"'"#, &format!(r#"'Workload::"{web}"', must_exist = true"#));
    let listed = Files {
        entities: json!([entity("Workload", web, json!({}), Some(("Group", "g")))]),
        ..must_exist.clone()
    };
    assert_eq!(differences(&Project::new(), &must_exist, &listed)[0]["verdict"], "widened");
}

#[test]
#[ignore = "needs cvc5"]
fn a_change_to_a_stored_resource_is_shown_in_its_tenant_and_an_empty_entity_is_none() {
    let with = |entities| Files {
        entities,
        ..forbid("resource.locked")
            .with_schema("entity Invoice in [Tenant] { tenant: String, locked: Bool };")
    };
    let [open, locked] = [false, true]
        .map(|locked| entity("Invoice", "1", json!({ "tenant": "acme", "locked": locked }), None));
    let findings = differences(&Project::new(), &with(json!([open])), &with(json!([locked])));
    assert_eq!(
        [&findings[0]["verdict"], &findings[0]["example"]["request"]],
        ["narrowed", "GET /acme/invoices/1"]
    );
    assert_diff(&with(json!([open])), &with(json!([open, entity("Group", "g", json!({}), None)])), &[]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_value_that_is_rare_and_real_is_not_ruled_out() {
    for condition in [
        r#"context has certificate.not_after && context.certificate.not_after > datetime("9999-06-01")"#,
        r#"context has token && context.token.scopes.contains("a b")"#,
    ] {
        assert_diff(
            &forbid(condition).with_tables(ISSUER),
            &Files::new(ANYTHING).with_schema(SCHEMA).with_tables(ISSUER),
            &[("widened", READ)],
        );
    }
}

#[test]
#[ignore = "needs cvc5"]
fn another_tenant_or_type_is_unknown_where_no_example_shows_more() {
    let in_tenant = |name: &str| {
        Files::when("Export", "true").with_config("tenant.paths", &format!("tenant.fixed = '{name}'\n#"))
    };
    assert_diff(&in_tenant("a"), &in_tenant("b"), &[("unknown", EXPORT); 2]);
    let own = Files::when("Read", "resource.tenant == principal.tenant");
    assert_diff(&own, &own.with_config("Invoice", "Bill"), &[("unknown", READ); 2]);
}

#[test]
#[ignore = "needs cvc5"]
fn what_is_absent_on_one_route_may_be_there_on_the_next() {
    let forbidding = |condition: &str| {
        let forbid = format!("forbid (principal, action, resource) when {{ {condition} }};");
        Files::new(&format!("{ANYTHING}{forbid}"))
            .with_schema("entity Workload { suspended?: Bool }; entity Api { up: Bool };")
    };
    // No provider is asked on the first route.
    let [old, new] = ["principal has suspended && principal.suspended", r#"principal.service == """#]
        .map(|test| forbidding(test).with_open_route());
    assert_diff(&old, &new, &[READ, EXPORT, FETCH].map(|route| ("widened", route)));
    // The first route requires the entity that the policies read.
    let first = r#"route = [{ method = 'GET', path = '/up', action = 'Export', resource = 'Api::"self"', must_exist = true },"#;
    let [old, new] = ["", r#"Api::"self" has up &&"#]
        .map(|guard| forbidding(&format!(r#"{guard} Api::"self".up"#)).with_config("route = [", first));
    assert_diff(&old, &new, &[READ, EXPORT, FETCH].map(|route| ("widened", route)));
}
