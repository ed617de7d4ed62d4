//! What a policy author runs: `check --strict`, `schema`, `explain --caller` and `test`.

use std::fs;

use serde_json::json;

use crate::{INVOICE, Project};

const POLICIES: &str = "policies/invoices.cedar";
const REPORTS: &str = "spiffe://dev.example.com/svc/reports/tenant-globex";

#[test]
fn strict_passes_a_sound_set_and_fails_on_any_warning() {
    let project = Project::new();
    assert!(!project.expect(0, "check --strict --cases cases.toml", "").contains("warn"));
    project.append(
        POLICIES,
        "forbid (principal, action, resource) when { context.request.method == \"delete\" };\n",
    );
    let warning =
        "warn  policies/invoices.cedar:9:71: in `invoices.cedar#3`, context.request.method never has";
    project.expect(0, "check", warning);
    project.expect(1, "check --strict", "warnings: 1, and --strict allows none");
    let output = project.command(env!("CARGO_BIN_EXE_axess"), "check").output().unwrap();
    assert_eq!(String::from_utf8(output.stderr).unwrap(), "");
    let output = project.command(env!("CARGO_BIN_EXE_axess"), "test cases.toml").output().unwrap();
    let logged = String::from_utf8(output.stderr).unwrap();
    assert!(logged.starts_with(" WARN policies/invoices.cedar:9:71: "), "{logged}");

    let project = Project::new();
    project.write("bans", "");
    project.write("axess.toml", format!("ban_file = 'bans'\n{}", project.read("axess.toml")));
    project.expect(1, "check --strict", "bans:1: the ban file is empty");
}

#[test]
fn policies_may_be_a_list() {
    let project = Project::new();
    project.write("common.cedar", r#"forbid (principal in Tenant::"globex", action, resource);"#);
    let list = r#"policies = ["common.cedar", "policies"]"#;
    project.write("axess.toml", project.read("axess.toml").replace(r#"policies = "policies""#, list));
    project.expect(1, "test cases.toml", "common.cedar#1 forbids");
    fs::remove_file(project.0.path().join("common.cedar")).unwrap();
    project.expect(2, "check", "cedar.policies: cannot read common.cedar");
}

#[test]
fn the_schema_is_printed_while_a_policy_is_broken() {
    let project = Project::new();
    let whole = project.expect(0, "schema", "ReadInvoice");
    project.append(POLICIES, "permit (principal, action");
    assert_eq!(project.expect(0, "schema", ""), whole);
    project
        .write("axess.toml", project.read("axess.toml").replace("[cedar]", "[cedar]\nschema = 'cases.toml'"));
    project.expect(2, "schema", "cases.toml:1:");
}

#[test]
fn the_printed_schema_has_the_token_action_only_if_a_policy_names_it_even_an_invalid_one() {
    let project = Project::new();
    assert!(!project.expect(0, "schema", "ReadInvoice").contains("IssueAccessToken"));
    project.append(POLICIES, r#"permit (principal, action == Action::"IssueAccessToken", resource);"#);
    let whole = project.expect(0, "schema", r#"action "IssueAccessToken""#);
    project.append(POLICIES, "permit (principal, action, resource) when { principal.tennant };");
    assert_eq!(project.expect(0, "schema", ""), whole);
    fs::remove_dir_all(project.0.path().join("policies")).unwrap();
    fs::create_dir(project.0.path().join("policies")).unwrap();
    project.expect(0, "schema", "ReadInvoice");
}

#[test]
fn a_case_that_is_denied_only_for_want_of_a_route_gets_a_warning() {
    let project = Project::new();
    let with = |request: &str, expect: &str| {
        project.write(
            "own.toml",
            format!("\n[[case]]\ncaller = '{REPORTS}'\nrequest = '{request}'\nexpect = '{expect}'"),
        );
    };
    let warning = "warn  own.toml:2: no route maps GET /tenant/acme/invoices/42";
    for expect in ["deny", "forbidden"] {
        with("GET /tenant/acme/invoices/42", expect);
        project.expect(0, "test own.toml", warning);
        project.expect(1, "test own.toml --strict", warning);
        project.expect(1, "check --strict --cases own.toml", warning);
    }
    with(&format!("PUT {INVOICE}"), "unmapped");
    project.expect(0, "test own.toml --strict", "1 passed");
    with(&format!("GET {INVOICE}"), "unmapped");
    project.expect(1, "test own.toml", "expected unmapped, found forbidden: no policy permits");
    with(&format!("GET {INVOICE}"), "deny");
    project.expect(0, "test own.toml --strict", "1 passed");
}

#[test]
fn a_case_that_is_denied_only_for_a_mistyped_caller_gets_a_warning() {
    let project = Project::new();
    for (caller, reason) in [
        (REPORTS.replace("tenant-", "tennant-"), "unknown_tenant"),
        (REPORTS.replace("dev.", "dve."), "trust_domain_mismatch"),
    ] {
        let expecting =
            |expect| format!("[[case]]\ncaller = '{caller}'\nrequest = 'GET {INVOICE}'\nexpect = '{expect}'");
        project.write("own.toml", expecting("deny"));
        project.expect(0, "test own.toml", "warn  own.toml:1: the caller is refused before any policy runs");
        project.expect(1, "test own.toml --strict", &format!(r#"write expect = "{reason}""#));
        project.write("own.toml", expecting(reason));
        project.expect(0, "test own.toml --strict", "1 passed");
    }
}

#[test]
fn test_gives_json_and_filters_by_name() {
    let project = Project::new();
    let report = project.json(0, "test cases.toml --json --filter billing~deletes");
    let case = json!({
        "name": "billing deletes", "line": 15, "passed": true, "expected": "allow", "found": "allow", "detail": null,
        "policies": ["billing-deletes-own-invoices"], "failure": null, "warning": null,
    });
    assert_eq!(report, json!({ "passed": 1, "failed": 0, "cases": [case], "unreached": [] }));
    project.expect(2, "test cases.toml --filter nobody", r#"has "nobody" in its name"#);
    project.write(POLICIES, "// None.");
    let report = project.json(1, "test cases.toml --json");
    assert_eq!((&report["failed"], &report["cases"][0]["found"]), (&json!(2), &json!("forbidden")));
}

/// A namespaced service whose invoices come from a provider.
fn billing() -> Project {
    let project = Project::new();
    project.write(
        "own.cedarschema",
        "namespace Billing {
            entity Invoice in [Tenant] { tenant: String, amount: Long };
            action Read appliesTo { principal: Workload, resource: Invoice };
            action Refund appliesTo { principal: Workload, resource: Invoice, context: { approved: Bool } };
        }",
    );
    project.write(
        POLICIES,
        r#"@id("small") permit (principal, action == Billing::Action::"Read", resource)
        when { resource.tenant == principal.tenant && resource.amount < 100 };
        @id("refund") permit (principal, action == Billing::Action::"Refund", resource) when { context.approved };"#,
    );
    project.write(
        "axess.toml",
        r#"[[trust]]
        domain = "dev.example.com"
        tenant.fixed = "acme"
        [cedar]
        policies = "policies"
        schema = "own.cedarschema"
        [[cedar.route]]
        method = "GET"
        path = "/{tenant}/{id}"
        action = 'Billing::Action::"Read"'
        resource = 'Billing::Invoice::"{id}"'
        tenant = "{tenant}"
        must_exist = true"#,
    );
    project
}

#[test]
fn a_case_can_bring_entities_a_context_and_a_handlers_check() {
    let project = billing();
    let invoice = |tenant, amount| {
        format!(
            r#"entities = [{{ uid = 'Billing::Invoice::"1"', attrs = {{ tenant = "{tenant}", amount = {amount} }} }}]"#
        )
    };
    let (read, refund) = (
        "request = 'GET /acme/1'",
        r#"action = 'Billing::Action::"Refund"'
        resource = 'Billing::Invoice::"1"'"#,
    );
    let case = |keys: String| {
        project.write("own.toml", format!("[[case]]\ncaller = '{REPORTS}'\nexpect = 'allow'\n{keys}"))
    };
    for (keys, found, detail) in [
        (format!("{read}\n{}", invoice("acme", "5")), "allow", ""),
        (format!("{read}\n{}", invoice("acme", "500")), "forbidden", "no policy permits"),
        (format!("{read}\n{}", invoice("globex", "5")), "forbidden", r#"the resource is in "globex""#),
        (format!("{read}\n{}", invoice("acme", "'5'")), "misconfigured", "does not fit the schema"),
        (format!("{read}\nentities = []"), "forbidden", "the resource must exist"),
        (read.into(), "forbidden", "does not have the attribute `amount`"),
        (format!("{refund}\ncontext.approved = true"), "allow", ""),
        (format!("{refund}\ncontext.approved = false"), "forbidden", "no policy permits"),
        (format!("{read}\ncontext.aproved = true"), "misconfigured", "no `context.aproved`"),
    ] {
        case(keys);
        let case = &project.json(i32::from(found != "allow"), "test own.toml --json")["cases"][0];
        assert!(case["found"] == found && case["detail"].as_str().unwrap_or("").contains(detail), "{case}");
    }
    for (keys, fault) in [
        (format!("{read}\nentities = [{{ uid = 'Invoice' }}]"), "expected an entity such as"),
        (
            format!("{read}\nentities = [{{ uid = 'A::\"1\"', parent = [] }}]"),
            "the nearest known one is `parents`",
        ),
        (format!("{read}\naction = 'Read'"), "needs both `action` and `resource`"),
        (format!("{read}\nvia = 'token'"), "needs the `issuer`"),
    ] {
        case(keys);
        project.expect(2, "test own.toml", fault);
    }
}

#[test]
fn explain_needs_no_credential_and_names_the_nearest_permits() {
    let project = Project::new();
    fs::remove_dir_all(project.0.path().join("certs")).unwrap();
    project.append(
        POLICIES,
        r#"@id("admins") permit (principal in Tenant::"ops", action, resource)
        when { context has token && context.token.scopes.contains("admin") } unless { principal.service == "reports" };"#,
    );
    let line = format!("explain --caller {REPORTS} DELETE /tenants/globex/invoices/42");
    project.expect(
        1,
        &line,
        "  billing-deletes-own-invoices (policies/invoices.cedar:6)\n    needs principal.service == \"billing\"\n      \
         principal.service is \"reports\"\n  admins",
    );
    let nearest = &project.json(1, &format!("{line} --json"))["nearest_permits"];
    let principal = format!(r#"Workload::"{REPORTS}" in [Tenant::"globex", TrustDomain::"dev.example.com"]"#);
    let failed = |condition, values| json!({ "condition": condition, "values": values, "error": null });
    let expected = [
        failed(r#"principal in Tenant::"ops""#, json!({ "principal": principal })),
        failed("context has token", json!({ "context.token": null })),
        failed(r#"!(principal.service == "reports")"#, json!({ "principal.service": r#""reports""# })),
    ];
    assert_eq!((&nearest[1]["failed"], nearest.get(2)), (&json!(expected), None));

    project.expect(
        0,
        &format!("{line} --tenant ops --with service='a' --with token.scopes=['admin']"),
        "admins permits",
    );
    project.expect(
        1,
        &format!("explain --caller spiffe://other.example/a GET {INVOICE}"),
        "trust_domain_mismatch",
    );
    project.expect(2, &format!("explain --caller billing GET {INVOICE}"), "not a SPIFFE ID");
    project.expect(2, &format!("{line} --with scopes=[]"), "unknown field `scopes`");
    project.expect(2, &format!("{line} --with caller='a'"), "cannot set `caller`");
    let entities = r#"entities=[{uid='Billing::Invoice::"1"',attrs={amount=500,tenant='acme'}}]"#;
    billing().expect(
        1,
        &format!("explain --caller {REPORTS} GET /acme/1 --with {entities}"),
        "resource.amount is 500",
    );
    let real = format!("explain --cert certs/reports.pem GET {INVOICE}");
    Project::new().expect(1, &real, r#"resource.tenant is "acme""#);
}

#[test]
fn a_policy_that_decides_no_case_can_fail_the_test() {
    let project = Project::new();
    project.expect(0, "test --fail-on-unreached cases.toml", "5 passed");
    project
        .write("policies/more.cedar", r#"@id("ops") permit (principal in Tenant::"ops", action, resource);"#);
    project.expect(0, "test cases.toml", "no case reached: ops");
    project.expect(1, "test --fail-on-unreached cases.toml", "a policy is unreached");
    project.expect(2, "test --fail-on-unreached --filter billing cases.toml", "cannot be used with");
}
