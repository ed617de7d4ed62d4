//! `axess prove`, with the real cvc5.

use serde_json::Value;

use crate::{
    Project,
    diff::{Files, ISSUER},
    fenced,
};

pub(crate) const APART: &str = "tenants are apart on GET /{tenant}/invoices/{id}";
pub(crate) const OWN_TENANT: &str =
    r#"permit (principal, action == Action::"Read", resource) when { resource.tenant == principal.tenant };"#;

/// Asserts the one finding that has failed, or that none has. Its case must fail too.
#[track_caller]
pub(crate) fn assert_proof(files: &Files, properties: &str, failed: Option<&str>) -> String {
    let project = Project::new();
    files.write(&project, "own");
    project.write("properties.cedar", properties);
    let option = if properties.is_empty() { "" } else { " --properties properties.cedar" };
    let report = project.json(failed.is_some().into(), &format!("prove -c own.toml --json{option}"));
    let is_open = |finding: &&Value| finding["verdict"] != "proved" && finding["verdict"] != "skipped";
    let open: Vec<_> = report["findings"].as_array().unwrap().iter().filter(is_open).collect();
    assert_eq!(
        Vec::from_iter(open.iter().map(|own| own["subject"].as_str().unwrap())),
        Vec::from_iter(failed),
        "{report:#}"
    );
    for case in open.iter().filter_map(|finding| finding["example"]["case"].as_str()) {
        project.write("found.toml", case);
        project.expect(1, "test -c own.toml found.toml", "expected deny, found allow");
    }
    report.to_string()
}

#[test]
#[ignore = "needs cvc5"]
fn the_template_and_the_cookbook_are_proved() {
    let template = Project::new();
    template.expect(0, "prove", "proved    tenants are apart on DELETE /tenants/{tenant}/invoices/{id}");
    template.expect(0, "diff axess.toml axess.toml", "Both allow the same requests.");
    template.write("properties.cedar", &fenced("proofs.md", "cedar")[0]);
    template.expect(
        0,
        "prove --properties properties.cedar",
        "proved    the property `only-billing-deletes`",
    );

    let cookbook = Project::of_cookbook();
    cookbook.expect(0, "check --strict --cases cases.toml", "");
    let shown = cookbook.expect(0, "prove", "proved    tenants are apart on PUT /{tenant}/invoices/{id}");
    assert_eq!(shown.matches("` can apply").count(), 6, "{shown}");
    cookbook.write("new.toml", cookbook.read("axess.toml").replace("cookbook.cedar\"", "new.cedar\""));
    cookbook.write("new.cedar", cookbook.read("cookbook.cedar").replace("monitoring/*", "monitoring*"));
    cookbook.expect(
        1,
        "diff axess.toml new.toml",
        "widened   GET /metrics\n          spiffe://prod.example.com/ns/monitoring",
    );
}

#[test]
#[ignore = "needs cvc5"]
fn a_property_on_every_action_covers_the_token_action_that_only_the_policies_name() {
    let for_tokens = r#"permit (principal, action == Action::"IssueAccessToken", resource);"#;
    let property =
        r#"@id("only-acme") forbid (principal, action, resource) unless { principal.tenant == "acme" };"#;
    let project = Project::new();
    Files::new(for_tokens).write(&project, "own");
    project.write("properties.cedar", property);
    project.expect(1, "prove -c own.toml --properties properties.cedar", "IssueAccessToken");
}

#[test]
#[ignore = "needs cvc5 and git"]
fn the_manuals_pull_request_check_fails_when_access_changes() {
    let project = Project::new();
    let script = fenced("proofs.md", "sh").pop().unwrap();
    let run = |script: &str| project.shell(script);
    let commit = "git init -q; git add -A; git -c user.name=a -c user.email=a@example.com commit -qm a; git update-ref refs/remotes/origin/main HEAD";
    assert!(run(commit).status.success() && run(&script).status.success());
    project.write(
        "policies/more.cedar",
        r#"permit (principal in Tenant::"ops", action, resource in Tenant::"ops");"#,
    );
    let output = run(&script);
    assert!(
        output.status.code() == Some(1)
            && String::from_utf8(output.stdout).unwrap().contains("widened   DELETE")
    );
}

#[test]
#[ignore = "needs cvc5"]
fn a_caller_that_reaches_another_tenant_is_shown() {
    let with = |more: &str| Files::new(&format!("{OWN_TENANT}{more}"));
    assert_proof(&with(""), "", None);
    assert_proof(&with(r#"permit (principal in Tenant::"a", action, resource in Tenant::"a");"#), "", None);
    let by_id = r#"permit (principal, action, resource in Tenant::"a") when { context has spiffe_id && context.spiffe_id like "spiffe://prod.example.com/ns/a/*" };"#;
    assert_proof(&with(by_id), "", None);
    assert_proof(&with(&by_id.replace("a/*", "a*")), "", Some(APART));
    let support = r#"permit (principal in Tenant::"ops", action, resource);"#;
    assert!(assert_proof(&with(support), "", Some(APART)).contains("/ns/ops/"));
    assert!(
        assert_proof(&with(&format!("@cross_tenant @id(\"support\") {support}")), "", None)
            .contains("under `support`")
    );
    let guard =
        r#"forbid (principal, action, resource is Invoice) unless { resource.tenant == principal.tenant };"#;
    assert_proof(&with(&format!("{support}{guard}")), "", None);

    let as_entity = "entity Invoice in [Tenant] { tenant: Tenant };";
    assert_proof(&Files::when("Read", "principal in resource.tenant").with_schema(as_entity), "", None);
    assert_proof(
        &Files::when("Read", r#"resource.tenant == Tenant::"a""#).with_schema(as_entity),
        "",
        Some(APART),
    );

    // Here the route names no tenant, and a provider does.
    let from_data = |files: Files| {
        files
            .with_config(r#", tenant = "{tenant}""#, "")
            .with_config("/{tenant}/invoices", "/invoices")
            .with_schema("entity Invoice in [Tenant] { tenant: String };")
    };
    assert_proof(&from_data(with("")), "", None);
    let by_data = Some("tenants are apart on GET /invoices/{id}");
    assert!(assert_proof(&from_data(with(support)), "", by_data).contains("entities"));
    let lenient = Files::when("Read", "!(resource has tenant && resource.tenant != principal.tenant)");
    assert_proof(
        &from_data(lenient).with_schema("entity Invoice in [Tenant] { tenant?: String };"),
        "",
        by_data,
    );
    let in_handler = Files::when("Pay", "true")
        .with_schema("action Pay appliesTo { principal: Workload, resource: Invoice };");
    assert_proof(&in_handler, "", Some("tenants are apart on Pay on Invoice, in a handler"));
    assert_proof(
        &with("").with_config("[[trust]]", "danger_observe_only = true\n[[trust]]"),
        "",
        Some("danger_observe_only"),
    );
}

#[test]
#[ignore = "needs cvc5"]
fn a_forbid_that_no_request_meets_is_dead() {
    let forbid = |condition: &str| {
        Files::new(&format!(r#"@id("f") forbid (principal, action, resource) when {{ {condition} }};"#))
    };
    for dead in [
        r#"principal.tenant == "a" && principal in Tenant::"b""#,
        r#"principal.tenant == "a" && context has spiffe_id && context.spiffe_id like "spiffe://prod.example.com/ns/b/*""#,
        r#"principal == Workload::"prod.example.com/ns/a/sa/b""#,
        r#"action == Action::"Export" && context.request.method == "GET""#,
        r#"context.request.method == "get""#,
        r#"context.request.path like "/admin/*/*/*""#,
        r#"context.request.time < datetime("2020-01-01")"#,
        r#"principal.service == "a b""#,
        "context has token",
    ] {
        assert!(
            assert_proof(&forbid(dead), "", Some("`f` can apply"))
                .contains("own.cedar:1: this `forbid` is dead")
        );
    }
    assert_proof(&forbid("context has token").with_tables(ISSUER), "", None);
    assert_proof(&forbid(r#"context.request.method == "GET" && principal.tenant like "a*""#), "", None);
}

#[test]
#[ignore = "needs cvc5"]
fn a_property_is_a_forbid_that_the_set_must_already_obey() {
    let files = Files::when("Export", r#"["web", "job"].contains(principal.service)"#);
    let never = |condition: &str| {
        format!(
            r#"@id("p") forbid (principal, action == Action::"Export", resource) when {{ {condition} }};"#
        )
    };
    assert_proof(&files, &never(r#"principal.service == "other""#), None);
    assert!(
        assert_proof(&files, &never(r#"principal.service != "web""#), Some("the property `p`"))
            .contains("/sa/job")
    );
    assert!(
        assert_proof(&files, &never(r#"principal.issuer == "mTLS""#), Some("the property `p`"))
            .contains("is dead")
    );

    let project = Project::new();
    project.write(
        "properties.cedar",
        "@id(\"p\") forbid (principal, action, resource) unless { resource has tenant };",
    );
    project.expect(1, "prove --properties properties.cedar", "skipped   the property `p` on GET /\n");
    project.expect(2, "prove --properties policies", "invoices.cedar:1: a property is a `forbid`");
    project.write("properties.cedar", "// None.");
    project.expect(2, "prove --properties properties.cedar", "holds no `forbid`");
    project.write("properties.cedar", "forbid (principal, action, resource) when { principal.servce == 1 };");
    project.expect(2, "prove --properties properties.cedar", "properties.cedar:1:");
    project.write("nobody.toml", "[cedar]\npolicies = 'properties.cedar'");
    project.write("properties.cedar", "// None.");
    project.expect(2, "prove -c nobody.toml", "admits no caller");
}

#[test]
#[ignore = "needs cvc5"]
fn a_forbid_on_the_caller_counts_on_a_route_that_needs_no_permit() {
    let forbid = r#"@id("no-shop") forbid (principal in Tenant::"shop", action, resource);"#;
    let report = assert_proof(&Files::new("").with_open_route(), forbid, Some("the property `no-shop`"));
    assert!(report.contains("GET /me/"), "{report}");
    assert_proof(&Files::new(forbid).with_open_route(), forbid, None);
    let only_there =
        r#"forbid (principal, action, resource) when { context.request.route == "/me/{*rest}" };"#;
    assert_proof(&Files::new(only_there).with_open_route(), "", None);
}
