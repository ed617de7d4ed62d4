//! Cases, warnings and proofs about the actor, the request's tenant, the user's entity and what the client sends.

use serde_json::json;

use crate::{
    Project,
    diff::{Files, ISSUER, assert_diff},
    prove::assert_proof,
};

const READ: &str = "GET /{tenant}/invoices/{id}";
const EXPORT: &str = "POST /export";
const PORTAL: &str = "spiffe://prod.example.com/ns/platform/sa/portal";
const OWN_TENANT: &str = "resource.tenant == principal.tenant";
const TYPES: &str = r#"type RequestQuery = { limit?: Long, q?: String }; type RequestHeaders = { "x-v"?: String };
    type TokenClaims = { org?: String };"#;

fn login(more: &str) -> String {
    format!("{ISSUER}tenant_claim = 'org'\nuser_claim = 'sub'\ngroups_claim = 'groups'\n{more}")
}

fn for_portal() -> String {
    format!("cross_tenant_workloads = ['{PORTAL}']")
}

#[test]
fn a_case_says_whom_its_caller_acts_for() {
    let project = Project::new();
    let files = Files::when(
        "Read",
        &format!(r#"{OWN_TENANT} && context has user && context.user.entity in Group::"acme/staff""#),
    );
    let banned = "banned = ['spiffe://prod.example.com/ns/acme/sa/old']\ntenant.paths";
    let tables = format!(
        "{}\n[session]\ncross_tenant_workloads = ['spiffe://prod.example.com/ns/platform/sa/web']",
        login(&for_portal())
    );
    files.with_tables(&tables).with_config("tenant.paths", banned).write(&project, "own");
    let (token, ann) =
        ("token.issuer = 'https://as.example.com'", "user.id = 'ann'\nuser.groups = ['staff']");
    let cases = [
        ("platform/sa/portal", format!("{token}\ntoken.tenant = 'acme'"), "allow"),
        ("platform/sa/portal", format!("{token}\nuser.tenant = 'acme'"), "allow"),
        ("platform/sa/portal", format!("{token}\ntoken.claims.org = 'acme'"), "allow"),
        ("platform/sa/portal", format!("{token}\ntoken.tenant = 'acme'\ntoken.actor = '{PORTAL}'"), "allow"),
        ("platform/sa/portal", format!("{token}\ntoken.tenant = 'globex'"), "forbidden"),
        (
            "platform/sa/portal",
            format!("{token}\nuser.tenant = 'acme'\ntoken.claims.org = 'globex'"),
            "identity_conflict",
        ),
        ("platform/sa/portal", token.into(), "forbidden"),
        ("platform/sa/portal", "user.tenant = 'acme'".into(), "identity_conflict"),
        ("platform/sa/web", "user.tenant = 'acme'".into(), "allow"),
        ("platform/sa/web", format!("{token}\ntoken.tenant = 'acme'"), "identity_conflict"),
        ("acme/sa/app", token.into(), "allow"),
        (
            "acme/sa/app",
            format!("{token}\ntoken.actor = 'a'\ntoken.subject = 'spiffe://prod.example.com/ns/acme/sa/app'"),
            "identity_conflict",
        ),
        (
            "acme/sa/app",
            format!("token.actor = 'spiffe://prod.example.com/ns/acme/sa/app'\ntoken.subject = '{PORTAL}'"),
            "identity_conflict",
        ),
        ("acme/sa/app", format!("{token}\ntoken.actor = '{PORTAL}'"), "identity_conflict"),
        (
            "acme/sa/app",
            format!(
                "{token}\ntoken.actor = 'app'\ntoken.subject = 'spiffe://prod.example.com/ns/acme/sa/old'"
            ),
            "banned",
        ),
    ];
    let write = |(caller, keys, expect): &(&str, String, &str)| {
        format!(
            "[[case]]\ncaller = 'spiffe://prod.example.com/ns/{caller}'\nrequest = 'GET /acme/invoices/1'\n{ann}\n{keys}\nexpect = '{expect}'\n"
        )
    };
    project.write("cases.toml", cases.iter().map(write).collect::<String>());
    project.expect(0, "test -c own.toml cases.toml", "15 passed");
    let explain = format!(
        "explain -c own.toml --json --caller {PORTAL} --with token.issuer='https://as.example.com' --with user.id='ann' GET /acme/invoices/1"
    );
    let context = project.json(1, &explain)["request"]["context"].take();
    assert_eq!([&context["token"]["subject"], &context["user"]["issuer"]], ["ann", "https://as.example.com"]);
    project.write("own.toml", project.read("own.toml").replace("user_claim = 'sub'", "user_claim = 'email'"));
    assert_eq!(project.json(1, &explain)["request"]["context"]["token"]["subject"], PORTAL);

    for (key, fault) in [
        ("token.actor = 'a'", "needs a `subject` or a `user`"),
        ("headers.a = [1]", "must be a header's name"),
        ("source_ip = 'a'", "IP address"),
    ] {
        project.write(
            "cases.toml",
            format!("[[case]]\ncaller = '{PORTAL}'\nrequest = 'GET /'\nexpect = 'deny'\n{key}"),
        );
        project.expect(2, "test -c own.toml cases.toml", fault);
    }
}

#[test]
fn a_permit_on_the_service_alone_gets_a_warning_if_two_sources_can_give_the_name() {
    let project = Project::new();
    let (config, billing) = (project.read("axess.toml"), r#"principal.service == "billing""#);
    let partner = "[[trust]]\ndomain = 'partner.example'\nbundle_file = 'certs/bundle.pem'\n";
    let issuer = format!("{ISSUER}jwks_file = 'certs/issuer.jwks'\n");
    let (any_tenant, by_issuer) = (format!("{issuer}tenant_claim = 'org'\n"), Some("https://as.example.com"));
    let (bound, of_globex) =
        (format!("{issuer}require_binding = true\n"), format!("{issuer}tenant = 'globex'\n"));
    let in_domain = r#"principal.trust_domain == "dev.example.com""#;
    for (tables, effect, condition, other) in [
        (partner, "permit", billing, Some("partner.example")),
        (&issuer, "permit", r#"["a", "b"].contains(principal.service)"#, Some("https://as.example.com")),
        (
            &issuer,
            "permit",
            r#"principal.service like "bill*" && context.request.method == "GET""#,
            Some("https://as.example.com"),
        ),
        (partner, "permit", &format!("{billing} && context has spiffe_id"), Some("partner.example")),
        (&issuer, "permit", &format!("{billing} && context has spiffe_id"), None),
        (&issuer, "permit", r#"principal.service == "a job""#, None),
        (&issuer, "permit", &format!("{billing} && {OWN_TENANT}"), None),
        (partner, "permit", &format!(r#"{billing} && principal in TrustDomain::"dev.example.com""#), None),
        (&any_tenant, "permit", &format!("{billing} && {OWN_TENANT}"), by_issuer),
        (&any_tenant, "permit", &format!(r#"{billing} && principal.tenant == "acme""#), by_issuer),
        (&any_tenant, "permit", &format!("{billing} && {OWN_TENANT} && {in_domain}"), None),
        (&of_globex, "permit", &format!(r#"{billing} && principal in Tenant::"globex""#), by_issuer),
        (&of_globex, "permit", &format!(r#"{billing} && principal in Tenant::"acme""#), None),
        (&issuer, "permit", &format!("{billing} || {in_domain}"), by_issuer),
        (&issuer, "permit", &format!("(context has spiffe_id || context has token) && {billing}"), by_issuer),
        (&issuer, "permit", &format!("{billing} && {in_domain} || context has token"), None),
        (&bound, "permit", billing, None),
        (&issuer, "permit", &format!("{billing} }} unless {{ context has token"), None),
        (
            &issuer,
            "permit",
            &format!(r#"{billing} }} unless {{ principal.trust_domain != "dev.example.com""#),
            None,
        ),
        (&issuer, "permit", &format!(r#"{billing} }} unless {{ principal.tenant == "acme""#), by_issuer),
        (
            &issuer,
            "permit",
            &format!(r#"{billing} && !(principal in Group::"a" || context has spiffe_id)"#),
            by_issuer,
        ),
        (&issuer, "permit", &format!("{billing} && !(context has token)"), None),
        (
            &issuer,
            "permit",
            &format!(r#"{billing} && principal != Workload::"spiffe://dev.example.com/ns/a/sa/b""#),
            by_issuer,
        ),
        (&of_globex, "permit", &format!(r#"{billing} && principal.tenant != "acme""#), by_issuer),
        (partner, "permit", &format!("{billing} && {OWN_TENANT}"), None),
        (&issuer, "forbid", billing, None),
        ("", "permit", billing, None),
    ] {
        project.write("axess.toml", format!("{config}{tables}"));
        project.write(
            "policies/invoices.cedar",
            format!("{effect} (principal, action, resource) when {{ {condition} }};"),
        );
        let report = project.expect(0, "check", "");
        assert_eq!(report.contains("does not say who has named"), other.is_some(), "{condition}\n{report}");
        assert!(
            other.is_none_or(|other| report.contains(&format!("both dev.example.com and {other}"))),
            "{report}"
        );
    }
}

#[test]
#[ignore = "needs cvc5"]
fn tenants_are_apart_with_a_portal_and_not_by_its_own_tenant() {
    let when = |condition: &str| {
        Files::when("Read", condition).with_tables(&login(&for_portal())).with_schema(TYPES)
    };
    for sound in [
        OWN_TENANT,
        "context has user.tenant && context.user.tenant == resource.tenant",
        "context has token.claims.org && context.token.claims.org == resource.tenant",
    ] {
        assert_proof(&when(sound), "", None);
    }
    let by_home = when("context has request.home_tenant && context.request.home_tenant == resource.tenant");
    let report = assert_proof(&by_home, "", Some(&format!("tenants are apart on {READ}")));
    assert!(report.contains(PORTAL) && report.contains("/platform/invoices"), "{report}");

    let stays_home = format!(
        r#"@id("home") forbid (principal == Workload::"{PORTAL}", action, resource) when {{ principal.tenant != "platform" }};"#
    );
    assert_proof(&when(OWN_TENANT), &stays_home, Some("the property `home`"));
}

#[test]
#[ignore = "needs cvc5"]
fn a_new_cross_tenant_workload_widens_access() {
    let files = Files::when("Read", OWN_TENANT);
    let report = assert_diff(
        &files.with_tables(&login("")),
        &files.with_tables(&login(&for_portal())),
        &[("widened", READ)],
    );
    assert!(report.contains(PORTAL), "{report}");
    assert_diff(&files.with_tables(&format!("[session]\n{}", for_portal())), &files, &[("narrowed", READ)]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_ban_or_a_lost_speaks_for_narrows_access_for_whoever_acts_for_that_workload() {
    let only_portal = format!(r#"principal == Workload::"{PORTAL}" && context has certificate"#);
    let speaking = format!("{ISSUER}speaks_for = ['prod.example.com']");
    let old = Files::when("Export", &only_portal).with_tables(&speaking);
    let by_claim = old.with_config(&speaking, &format!("{speaking}\ntenant_claim = 'org'"));
    for (old, ban) in [(&old, "ns/platform/sa/admin"), (&by_claim, "ns/a/sa/admin"), (&by_claim, "ns/a/*")] {
        let new = old.with_config(
            "tenant.paths",
            &format!("banned = ['spiffe://prod.example.com/{ban}']\ntenant.paths"),
        );
        assert!(assert_diff(old, &new, &[("narrowed", EXPORT)]).contains("actor"));
    }
    assert_diff(&old, &old.with_config(&speaking, ISSUER), &[("narrowed", EXPORT)]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_difference_in_each_new_member_is_found_with_a_case() {
    let when = |condition: &str| Files::when("Export", condition).with_tables(&login("")).with_schema(TYPES);
    let in_range = |range| {
        format!(r#"context has request.source_ip && context.request.source_ip.isInRange(ip("{range}"))"#)
    };
    for (narrow, wide, shown) in [
        ("!(context has token.actor)", "true", "actor"),
        (
            &in_range("10.0.0.0/9"),
            &format!("{} || {}", in_range("10.0.0.0/9"), in_range("11.0.0.0/8")),
            "11.",
        ),
        (&in_range("10.0.0.0/8"), "context has request.source_ip", "source_ip"),
        (r#"context.request.host like "*.a.example""#, r#"context.request.host like "*a.example""#, "host"),
        (
            "context.request.query has limit && context.request.query.limit < 9",
            "context.request.query has limit && context.request.query.limit <= 9",
            "limit=9",
        ),
        (
            "!(context.request.query has q)",
            r#"if context.request.query has q then context.request.query.q == "a&b" else true"#,
            "q=a%26b",
        ),
        (r#"!(context.request.headers has "x-v")"#, "true", "x-v"),
        (
            r#"context has user && context.user.entity == User::"ann""#,
            r#"context has user && [User::"ann", User::"bob"].contains(context.user.entity)"#,
            "bob",
        ),
        (
            r#"context has user && context.user.entity in Group::"a/x""#,
            r#"context has user && context.user.entity in [Group::"a/x", Group::"a/y"]"#,
            "y",
        ),
    ] {
        assert!(assert_diff(&when(narrow), &when(wide), &[("widened", EXPORT)]).contains(shown), "{wide}");
    }
}

#[test]
#[ignore = "needs cvc5"]
fn a_change_to_a_users_static_groups_or_name_is_never_the_same() {
    let in_staff = Files::when("Export", r#"context has user && context.user.entity in Group::"staff""#)
        .with_tables(&login(""));
    let member =
        json!([{ "uid": { "type": "User", "id": "ann" }, "parents": [{ "type": "Group", "id": "staff" }] }]);
    assert_diff(&in_staff, &Files { entities: member, ..in_staff.clone() }, &[("widened", EXPORT)]);

    let not_ann = Files::when("Export", r#"context has user && context.user.entity != User::"ann""#)
        .with_tables(&login(""));
    let with_second =
        not_ann.with_tables("[[issuer]]\nurl = 'https://other'\naudience = 'a'\nuser_claim = 'sub'");
    let report = crate::diff::differences(&Project::new(), &with_second, &not_ann);
    assert!(report.iter().any(|finding| finding["subject"] == EXPORT), "{report:?}");
}

#[test]
#[ignore = "needs cvc5"]
fn the_invoices_example_is_proved_with_no_exemption() {
    let (project, example) = (Project::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/invoices"));
    let report =
        project.expect(0, &format!("prove -c {example}/axess.toml"), "proved    tenants are apart on GET");
    assert!(!report.contains("@cross_tenant") && !report.contains("its resource has no tenant"), "{report}");

    // Without its wall, a route whose resource is the tenant itself must fail.
    let read = |name: &str| std::fs::read_to_string(format!("{example}/{name}")).unwrap();
    for name in ["axess.toml", "routes.toml", "invoices.cedarschema", "bans.txt"] {
        project.write(name, read(name));
    }
    project.write(
        "policies/invoices.cedar",
        read("policies/invoices.cedar").replace("principal in resource && ", ""),
    );
    let report = project.expect(1, "prove", "tenants are apart on POST /v1/tenants/{tenant}/invoices\n");
    assert_eq!(report.matches("reaches another tenant's resource").count(), 1, "{report}");
}

#[test]
fn an_actor_or_an_address_that_no_request_has_gets_a_warning() {
    let project = Project::new();
    project.append("axess.toml", &format!("{ISSUER}jwks_file = 'certs/issuer.jwks'\n"));
    let actor = |name| format!(r#"context has token.actor && context.token.actor == "{name}""#);
    let address =
        |text| format!(r#"context has request.source_ip && context.request.source_ip == ip("{text}")"#);
    for (condition, warning) in [
        (actor("spiffe://dev.example.com/ns/*"), Some("a whole SPIFFE ID")),
        (actor("spiffe://DEV.example.com/a"), Some("a whole SPIFFE ID")),
        (actor("spiffe://dev.example.com/a"), None),
        (actor("agent"), None),
        (address("10.0.0.0/8"), Some("use `isInRange`")),
        (address("10.0.0.1/32"), None),
    ] {
        project.write(
            "policies/more.cedar",
            format!("forbid (principal, action, resource) when {{ {condition} }};"),
        );
        let report = project.expect(0, "check", "");
        assert_eq!(report.contains("more.cedar#1"), warning.is_some(), "{report}");
        assert!(report.contains(warning.unwrap_or_default()), "{report}");
    }
}

#[test]
#[ignore = "needs cvc5"]
fn a_parameter_that_becomes_required_narrows_access() {
    let small = "!(context.request.query has limit && context.request.query.limit > 5)";
    let required = Files::when("Export", small).with_schema("type RequestQuery = { limit: Long };");
    let optional = Files::when("Export", small).with_schema("type RequestQuery = { limit?: Long };");
    assert_diff(&optional, &required, &[("narrowed", EXPORT)]);
    assert_diff(&required, &required, &[]);

    let schema = "type RequestQuery = { limit: Long }; type TokenClaims = { query?: String };";
    let when = |condition: &str| Files::when("Export", condition).with_tables(ISSUER).with_schema(schema);
    for other in ["!(context has token.claims.query)", "context.request.headers == {}"] {
        let both = format!("{other} && context.request.query.limit == context.request.query.limit");
        assert_diff(&when(other), &when(&both), &[("narrowed", EXPORT)]);
    }
}

#[test]
#[ignore = "needs cvc5"]
fn another_tenant_for_a_subject_is_never_the_same_for_its_actor() {
    let only_portal = Files::when("Export", &format!(r#"principal == Workload::"{PORTAL}""#));
    let old = only_portal.with_tables(&format!("{ISSUER}speaks_for = ['prod.example.com']"));
    let new = old.with_config(r#"paths = ["#, r#"paths = ["/ns/platform/sa/admin-{tenant}", "#);
    let report = crate::diff::differences(&Project::new(), &old, &new);
    assert!(report.iter().any(|finding| finding["subject"] == EXPORT), "{report:?}");

    let fixed = old.with_config("speaks_for", "tenant = 'platform'\nspeaks_for");
    let report = crate::diff::differences(&Project::new(), &old, &fixed);
    assert!(format!("{report:?}").contains("widened"), "{report:?}");

    // A template for new IDs takes nothing from anybody.
    let more = old.with_config(r#"{service}"]"#, r#"{service}", "/team/{tenant}"]"#);
    let report = crate::diff::differences(&Project::new(), &old, &more);
    assert!(!format!("{report:?}").contains("narrowed"), "{report:?}");
}

#[test]
fn a_second_type_of_group_cannot_turn_off_a_forbid_on_a_users_group() {
    let forbid = r#"forbid (principal, action, resource) when { context has user && context.user.entity in A::Group::"g" };"#;
    let (project, schema) = (Project::new(), "namespace A { entity Group; } entity User in [A::Group];");
    project.write("none.toml", "[[case]]\nrequest = 'POST /export'\nexpect = 'deny'");
    for (more, status, shown) in
        [("", 0, "1 passed"), ("namespace B { entity Group; }", 2, "several types named Group")]
    {
        Files::new(forbid)
            .with_tables(&login(""))
            .with_schema(&format!("{schema}{more}"))
            .write(&project, "own");
        project.expect(status, "test -c own.toml none.toml", shown);
    }
}
