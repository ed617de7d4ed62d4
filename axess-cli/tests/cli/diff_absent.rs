//! `axess diff` and `axess prove` on entities and claims that are absent, with the real cvc5.

use serde_json::json;

use crate::{
    diff::{ANYTHING, Files, ISSUER, READ, assert_diff},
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
