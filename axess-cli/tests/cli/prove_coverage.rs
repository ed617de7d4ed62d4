//! `axess prove` never sums up as proved what it has not proved. With the real cvc5.

use crate::{
    Project,
    diff::{Files, ISSUER},
    prove::{APART, OWN_TENANT, assert_proof},
};

const REPORT: &str = "action = 'Report', resource = 'Api::\"reports\"'";
const ANY_REPORT: &str = r#"permit (principal, action == Action::"Report", resource);"#;

fn with_route(path: &str, keys: &str, policies: &str) -> Files {
    let route = format!("route = [{{ method = 'GET', path = '{path}', {keys} }},");
    Files::new(&format!("{OWN_TENANT}{policies}")).with_config("route = [", &route)
}

#[test]
#[ignore = "needs cvc5"]
fn a_route_that_looks_like_a_tenants_fails_until_it_is_covered_or_meant() {
    let wrong_key = "action = 'Report', resource = 'Report::\"{id}\"', tenant = '{id}'";
    let by_wrong_key = OWN_TENANT.replace("Read", "Report");
    for (path, keys, policies) in [
        ("/tenants/{tenant}/reports", REPORT, ANY_REPORT),
        ("/tenants/{tenant}/reports", "authenticated = true", ""),
        ("/tenants/{tenant}/logo", "public = true", ""),
        ("/v1/Tenants/{t}", "authenticated = true", ""),
        ("/tenants/globex/reports", "authenticated = true", ""),
        ("/in/{region}/tenants/globex/reports", "authenticated = true", ""),
        ("/tenants/a/of/tenants/b/{id}", &wrong_key.replace("'{id}'", "'a'"), &by_wrong_key),
        ("/v1/of/{tenantId}", "authenticated = true", ""),
        // The route for invoices has its tenant in this place.
        ("/{org}/reports", "authenticated = true", ""),
        ("/tenants/{tenant}/reports/{id}", wrong_key, &by_wrong_key),
    ] {
        let subject = format!("tenants are apart on GET {path}");
        let report = assert_proof(&with_route(path, keys, policies), "", Some(&subject));
        assert!(report.contains("looks like a tenant") && report.contains("cross_tenant = true"), "{report}");
        let report =
            assert_proof(&with_route(path, &format!("{keys}, cross_tenant = true"), policies), "", None);
        assert!(report.contains(&format!(r#""subject":"{subject}","verdict":"skipped""#)), "{report}");
    }
    let by_parameter = r#"permit (principal, action == Action::"Report", resource)
        when { context.request.params has tenant && context.request.params.tenant == principal.tenant };"#;
    let report = assert_proof(&with_route("/tenants/{tenant}/reports", REPORT, by_parameter), "", None);
    assert!(
        report.contains(r#"/reports, by its path and not by a provider's data","verdict":"proved""#),
        "{report}"
    );
    assert_proof(&with_route("/jobs/{id}", "authenticated = true", ""), "", None);
}

#[test]
#[ignore = "needs cvc5"]
fn a_resource_that_is_a_tenant_is_covered_whatever_its_id_is() {
    let permit = |condition: &str| ANY_REPORT.replace(';', &format!(" when {{ {condition} }};"));
    for (path, id) in [("/of/acme", "acme"), ("/of/{n}", "t-{n}")] {
        let keys = format!("action = 'Report', resource = 'Tenant::\"{id}\"'");
        assert_proof(&with_route(path, &keys, &permit("principal in resource")), "", None);
        assert_proof(
            &with_route(path, &keys, ANY_REPORT),
            "",
            Some(&format!("tenants are apart on GET {path}")),
        );
    }
}

#[test]
#[ignore = "needs cvc5"]
fn a_route_is_not_proved_where_its_permits_are_exempt() {
    let (project, support) =
        (Project::new(), r#"@cross_tenant @id("support") permit (principal, action, resource);"#);
    Files::new(support).write(&project, "own");
    let shown = project.expect(0, "prove -c own.toml", &format!("skipped   {APART}"));
    assert!(
        !shown.contains("proved    tenants") && shown.contains("what is skipped is not proved"),
        "{shown}"
    );
    Files::new(&format!("{support}{OWN_TENANT}")).write(&project, "own");
    project.expect(0, "prove -c own.toml", &format!("proved    {APART}, except under `support`"));
}

#[test]
#[ignore = "needs cvc5"]
fn a_second_domain_that_chooses_its_tenants_fails_unless_they_are_shared() {
    let with = |keys: &str| {
        Files::new(OWN_TENANT).with_tables(&format!("[[trust]]\ndomain = 'partner.example'\n{keys}"))
    };
    let paths = "tenant.paths = ['/ns/{tenant}/sa/{service}']";
    assert_proof(&with(paths), "", Some("partner.example names only its own tenants"));
    assert!(
        assert_proof(&with(&format!("{paths}\ntenant.shared = true")), "", None).contains("tenant.shared")
    );
    for keys in ["", "tenant.fixed = 'partner'", "tenant.paths = ['/sa/{service}']"] {
        assert!(!assert_proof(&with(keys), "", None).contains("partner.example names"));
    }
    let by_claim = Files::new(OWN_TENANT).with_tables(&format!("{ISSUER}tenant_claim = 'org'"));
    assert!(
        assert_proof(&by_claim, "", None)
            .contains(r#"as.example.com names only its own tenants","verdict":"skipped""#)
    );
    let project = Project::new();
    with("tenant.fixed = 'a'\ntenant.shared = true").write(&project, "own");
    project.expect(2, "prove -c own.toml", "tenant.shared");
}

#[test]
#[ignore = "needs cvc5"]
fn a_permit_that_no_request_meets_is_dead() {
    let night = |join: &str| {
        let hour = "context.request.time.toTime()";
        Files::when("Export", &format!(r#"{hour} >= duration("22h") {join} {hour} < duration("6h")"#))
    };
    assert!(
        assert_proof(&night("&&"), "", Some("`own.cedar#1` can apply")).contains("this `permit` is dead")
    );
    assert_proof(&night("||"), "", None);
    let mut frozen = night("||");
    frozen.policies += "forbid (principal, action, resource);";
    assert!(assert_proof(&frozen, "", None).contains("a `forbid` refuses all that it permits"));
}

#[test]
#[ignore = "needs cvc5"]
fn a_tenants_name_counts_also_where_a_resource_has_it_in_its_id() {
    let files =
        with_route("/v2/of/{org}/{id}", "action = 'Report', resource = 'Report::\"{org}/{id}\"'", ANY_REPORT);
    let files = files
        .with_config("/{tenant}/invoices", "/{org}/invoices")
        .with_config("tenant = \"{tenant}", "tenant = \"{org}");
    assert_proof(&files, "", Some("tenants are apart on GET /v2/of/{org}/{id}"));
}

#[test]
#[ignore = "needs cvc5"]
fn a_resource_may_have_the_tenant_of_what_it_is_in() {
    let with = |attributes: &str, condition: &str| {
        let permit = ANY_REPORT.replace(';', &format!(" when {{ {condition} }};"));
        with_route("/r/of/x/{id}", "action = 'Report', resource = 'Report::\"{id}\"'", &permit).with_schema(
            &format!("entity Account {{ tenant: String }}; entity Report in [Account] {{ {attributes} }};"),
        )
    };
    let failed = Some("tenants are apart on GET /r/of/x/{id}");
    assert_proof(&with("", "true"), "", failed);
    assert_proof(
        &with("tenant?: String", "!(resource has tenant && resource.tenant != principal.tenant)"),
        "",
        failed,
    );
    let report = assert_proof(
        &with("tenant?: String", "resource has tenant && resource.tenant == principal.tenant"),
        "",
        None,
    );
    assert!(report.contains(r#"/r/of/x/{id}","verdict":"proved""#), "{report}");
}

#[test]
#[ignore = "needs cvc5"]
fn a_relay_and_a_resource_of_two_tenants_are_listed_as_not_proved() {
    let entities = serde_json::json!([
        { "uid": { "type": "Invoice", "id": "1" }, "attrs": { "tenant": "a" }, "parents": [{ "type": "Tenant", "id": "b" }] },
    ]);
    let files = Files { entities, ..Files::new(OWN_TENANT) };
    let report = assert_proof(
        &files.with_config("[[trust]]", "relays = ['spiffe://prod.example.com/edge']\n[[trust]]"),
        "",
        None,
    );
    assert!(report.contains("it is a relay") && report.contains("puts it in several tenants"), "{report}");
}

#[test]
#[ignore = "needs cvc5"]
fn a_resource_that_may_have_its_groups_tenant_may_have_its_own_too() {
    let permit = ANY_REPORT.replace("resource", r#"resource in Tenant::"globex""#);
    let files = with_route("/r/of/x/{id}", "action = 'Report', resource = 'Report::\"{id}\"'", &permit);
    let failed = Some("tenants are apart on GET /r/of/x/{id}");
    assert_proof(&files.with_schema("entity Group { tenant: String };"), "", failed);
}

#[test]
#[ignore = "needs cvc5"]
fn beside_a_route_that_is_checked_in_its_handler_any_action_may_be_checked_there() {
    let in_list = OWN_TENANT.replace("when {", r#"when { context.request.route == "/list" && "#);
    let files = Files::new(&in_list)
        .with_config("route = [", "route = [{ method = 'GET', path = '/list', checked_in_handler = true },");
    assert!(assert_proof(&files, "", None).contains("tenants are apart on Read on Invoice, in a handler"));
}

#[test]
#[ignore = "needs cvc5"]
fn a_property_may_hold_by_a_routes_scopes_and_may_not_be_a_template() {
    let files =
        with_route("/r/of/x", &format!("{REPORT}, scopes = ['read']"), ANY_REPORT).with_tables(ISSUER);
    let unless = |test: &str| {
        format!(r#"@id("p") forbid (principal, action == Action::"Report", resource) unless {{ {test} }};"#)
    };
    assert_proof(&files, &unless(r#"context has token && context.token.scopes.contains("read")"#), None);
    assert_proof(&files, &unless(r#"principal.issuer != "mTLS""#), Some("the property `p`"));

    let project = Project::new();
    files.write(&project, "axess");
    project.write(
        "properties.cedar",
        format!("{} forbid (principal == ?principal, action, resource);", unless("false")),
    );
    project.expect(2, "prove --properties properties.cedar", "holds a template");
}

#[test]
#[ignore = "needs cvc5"]
fn the_metadata_is_open_to_anybody_whatever_a_route_says() {
    let (project, path) = (Project::new(), "/.well-known/oauth-protected-resource");
    let tables = format!("{ISSUER}\n[protected_resource]\nurl = 'https://api.example.com'");
    Files::new("").with_tables(&tables).write(&project, "axess");
    project.write("properties.cedar", r#"@id("p") forbid (principal, action, resource);"#);
    project.expect(0, &format!("access --request GET~{path}"), "which anybody may get");
    project.expect(0, "access --caller spiffe://prod.example.com/ns/a/sa/web", &format!("it may GET {path}"));
    project.expect(
        0,
        "prove --properties properties.cedar",
        &format!("skipped   the property `p` on GET {path}"),
    );
}
