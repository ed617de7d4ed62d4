//! Changes whose effect comes by an indirect way, which `diff` must never call the same. With the real cvc5.

use serde_json::{Value, json};

use crate::{
    Project,
    diff::{ANYTHING, Files, READ, differences},
    prove::{APART, assert_proof},
};

const WEB: &str = "spiffe://prod.example.com/ns/a/sa/web";

#[track_caller]
fn assert_not_same(old: &Files, new: &Files, subject: &str) {
    let findings = differences(&Project::new(), old, new);
    assert!(findings.iter().any(|finding| finding["subject"] == subject), "{findings:#?}");
}

fn entity(kind: &str, id: &str, parents: &[(&str, &str)]) -> Value {
    let parents = Vec::from_iter(parents.iter().map(|(kind, id)| json!({ "type": kind, "id": id })));
    json!({ "uid": { "type": kind, "id": id }, "parents": parents })
}

#[test]
#[ignore = "needs cvc5"]
fn a_resource_can_be_in_a_tenant_or_a_group_by_way_of_a_workload() {
    let in_a = r#"principal in Tenant::"a" && resource in Tenant::"a""#;
    let project = Project::new();
    Files::when("Read", in_a).with_schema("entity Invoice in [Tenant, Workload];").write(&project, "own");
    let shown = project.command(env!("CARGO_BIN_EXE_axess"), "prove -c own.toml").output().unwrap();
    assert!(
        !shown.status.success()
            && !String::from_utf8(shown.stdout).unwrap().contains(&format!("proved    {APART}"))
    );
    assert_proof(&Files::when("Read", in_a).with_schema("entity Invoice in [Tenant];"), "", None);

    let by_team = Files::when("Read", "resource in principal.team")
        .with_schema("entity Invoice in [Tenant, Workload]; entity Workload { team: Group };");
    let [old, new] = ["x", "y"].map(|group| Files {
        entities: json!([entity("Workload", WEB, &[("Group", group)])]),
        ..by_team.clone()
    });
    assert_not_same(&old, &new, READ);
}

#[test]
#[ignore = "needs cvc5"]
fn a_resource_of_two_tenants_counts_among_many() {
    let mut entities =
        Vec::from_iter((0..40).map(|n| entity("Invoice", &n.to_string(), &[("Tenant", ["a", "b"][n % 2])])));
    entities.push(entity("Invoice", "shared", &[("Tenant", "a"), ("Tenant", "b")]));
    let with = |more: &str| Files {
        entities: entities.clone().into(),
        ..Files::when("Read", &format!(r#"resource in Tenant::"a"{more}"#))
            .with_schema("entity Invoice in [Tenant];")
    };
    assert_not_same(&with(r#" && !(resource in Tenant::"b")"#), &with(""), READ);
}

#[test]
#[ignore = "needs cvc5"]
fn a_route_that_loses_its_resource_loses_its_provider() {
    let forbid =
        "forbid (principal, action, resource) when { principal has suspended && principal.suspended };";
    let old = Files::new(&format!("{ANYTHING}{forbid}")).with_schema("entity Workload { suspended?: Bool };");
    let new = old.with_config(r#"action = "Export", resource = 'Api::"self"'"#, "authenticated = true");
    assert_not_same(&old, &new, "POST /export");
}

#[test]
#[ignore = "needs cvc5"]
fn a_route_with_no_request_or_few_hides_nothing() {
    let with = |policies: &str, routes: &str| {
        Files::new(policies).with_config("route = [", &format!("route = [{routes}"))
    };
    let dead = r#"{ method = 'GET', path = '/r/{n}', action = 'Show', resource = 'Report::"{n}.pdf"' },"#;
    let [old, new] =
        ["", ANYTHING].map(|policies| with(policies, dead).with_schema(r#"entity Report enum ["daily"];"#));
    assert_not_same(&old, &new, READ);

    let route = |(path, action)| {
        format!(r#"{{ method = 'GET', path = '{path}', action = '{action}', resource = 'Api::"a"' }},"#)
    };
    let routes = [("/a/{*rest}", "Rest"), ("/a/{b}", "Show"), ("/a/{b}/{*rest}", "Show")].map(route).concat();
    let rest = r#"permit (principal, action == Action::"Rest", resource);"#;
    // The server also reads `/a/b/` as `/a/b`, so that must be permitted too.
    let show = rest.replace("Rest", "Show");
    let [old, new] =
        ["", rest].map(|more| with(&format!("{show}{more}"), &routes).with_tables(crate::diff_paths::AUTHZ));
    assert_not_same(&old, &new, "GET /a/{*rest}");
}

#[test]
#[ignore = "needs cvc5"]
fn a_property_on_a_wildcard_that_nothing_checks_is_not_proved() {
    let project = Project::new();
    Files::when("Fetch", r#"principal.service != "old""#).write(&project, "own");
    let forbid = r#"forbid (principal, action, resource) when { principal.service == "old" || context.request.path like "*/../*" };"#;
    project.write("properties.cedar", forbid);
    project.expect(3, "prove -c own.toml --properties properties.cedar", "a wildcard that no policy reads");
}

#[test]
#[ignore = "needs cvc5"]
fn a_route_that_is_checked_in_its_handler_is_neither_the_same_as_an_open_one_nor_proved() {
    let open = Files::new("").with_open_route().with_config("/me/{*rest}", "/tenants/{tenant}");
    let checked = open.with_config("authenticated", "checked_in_handler");
    assert_not_same(&checked, &open, "checked_in_handler of /tenants/{tenant}");
    assert!(assert_proof(&checked, "", None).contains("its handler says what is checked"));

    let project = Project::new();
    checked.write(&project, "axess");
    project.expect(0, "access --request GET~/tenants/a", "unless its handler has asked the policies");
    let shown = project.expect(0, &format!("explain --caller {WEB} GET /tenants/a"), "Allowed");
    assert!(!shown.contains("misconfigured"), "{shown}");
}

#[test]
#[ignore = "needs cvc5"]
fn credentials_that_may_name_another_caller_are_reported_beside_any_other_finding() {
    let (plain, narrower) = (Files::new(ANYTHING), Files::when("Export", "true"));
    let relay = "[[relay]]\nid = 'spiffe://prod.example.com/ns/a/sa/gateway'\nspeaks_for = ['spiffe://prod.example.com/ns/a/*']";
    assert_not_same(&plain.with_tables(relay), &narrower, "relays");
    let registered = format!("[[registered_certificate]]\nname = 'old'\nfingerprint = '{}'", "ab".repeat(32));
    assert_not_same(&plain.with_tables(&registered), &narrower, "certificates");

    let with_svids = plain
        .with_config("tenant.paths", "bundle_file = 'certs/bundle.pem'\ntenant.paths")
        .with_tables("[jwt_svid]\naudience = 'a'");
    assert_not_same(&with_svids.with_tables(crate::diff::ISSUER), &with_svids, "issuers");
    let authz = "[authz]\nproxy = 'envoy'\n[terminator]\nkind = 'envoy'\nunix_socket = true";
    assert_not_same(&plain.with_tables(authz), &narrower.with_tables(authz), "ambiguous requests");
}

#[test]
#[ignore = "needs cvc5"]
fn a_changed_parent_counts_where_a_credential_a_route_or_data_continues_the_chain() {
    let schema =
        "entity Folder in [Tenant, Invoice]; entity Invoice in [Tenant, Workload, Folder] { home?: Folder };";
    let with = |condition: &str, entities: Value| Files {
        entities,
        ..Files::when("Read", condition).with_schema(schema)
    };
    for (condition, moved) in [
        (r#"resource in Tenant::"a""#, entity("Invoice", "1", &[("Workload", WEB)])),
        (r#"Folder::"f" in Tenant::"a""#, entity("Folder", "f", &[("Invoice", "1")])),
    ] {
        let before =
            entity(moved["uid"]["type"].as_str().unwrap(), moved["uid"]["id"].as_str().unwrap(), &[]);
        assert_not_same(&with(condition, json!([before])), &with(condition, json!([moved])), READ);
    }
    let old = with(r#"resource in Folder::"f""#, json!([entity("Invoice", "1", &[])]));
    let new = with(
        r#"resource has home && resource.home == Folder::"f" && resource in resource.home"#,
        json!([entity("Invoice", "1", &[("Folder", "f")])]),
    );
    assert_may_widen(&old, &new);
}

#[track_caller]
fn assert_may_widen(old: &Files, new: &Files) {
    let findings = differences(&Project::new(), old, new);
    let is_open =
        |own: &Value| own["verdict"] == "widened" || own["detail"].to_string().contains("may have widened");
    assert!(findings.iter().any(is_open), "{findings:#?}");
}

#[test]
#[ignore = "needs cvc5"]
fn what_the_solver_cannot_see_as_the_engine_does_is_never_the_same() {
    let with = |forbid: &str, schema: &str| {
        Files::new(&format!("{ANYTHING} forbid (principal, action, {forbid};")).with_schema(schema)
    };
    // A record has only its declared members.
    let claims = |members| {
        let schema = format!("type TokenClaims = {{ a: {{ {members} }}, b: {{ {members} }} }};");
        with(
            "resource) when { context has token && context.token.claims.a == context.token.claims.b }",
            &schema,
        )
        .with_tables(crate::diff::ISSUER)
    };
    assert_may_widen(&claims("x: Long"), &claims("x: Long, y?: Long"));
    // An action that data holds is in its groups.
    let actions = |groups| {
        with(
            "resource is Invoice) when { resource.a in resource.b }",
            &format!("entity Invoice in [Tenant] {{ a: Action, b: Action }}; action G; action X {groups};"),
        )
    };
    assert_may_widen(&actions("in [G]"), &actions(""));
    // A handler can give a tenant to a type that declares none.
    let schema = "entity Doc in [Tenant]; action Open appliesTo { principal: Workload, resource: Doc };";
    let wall = |scope| {
        with(
            &format!(
                "resource {scope}) when {{ resource has tenant && resource.tenant != principal.tenant }}"
            ),
            schema,
        )
    };
    assert_may_widen(&wall(""), &wall("is Invoice"));
}

#[test]
#[ignore = "needs cvc5"]
fn unusual_tenants_and_names_give_no_proof_and_hide_no_permit() {
    let answer = |files: &Files, line: &str| {
        let project = Project::new();
        files.write(&project, "axess");
        String::from_utf8(project.command(env!("CARGO_BIN_EXE_axess"), line).output().unwrap().stdout)
            .unwrap()
    };
    let shared = Files {
        entities: json!([entity("Invoice", "1", &[("Tenant", "a"), ("Tenant", "b")])]),
        ..Files::when(
            "Read",
            r#"principal has org && principal.org == Tenant::"a" && resource in principal.org"#,
        )
        .with_schema("entity Invoice in [Tenant]; entity Workload { org?: Tenant };")
    };
    assert!(answer(&shared, "access --request GET~/b/invoices/1").contains("permits it"));

    let by_ancestor = Files::when("Read", "resource has tenant")
        .with_config("/{tenant}/invoices/{id}", "/invoices/{id}")
        .with_config(r#", tenant = "{tenant}""#, "")
        .with_schema("entity Folder { tenant: String }; entity Invoice in [Folder] { tenant?: Long };");
    assert!(!answer(&by_ancestor, "prove").contains("proved   tenants are apart on GET /invoices"));

    let private_use =
        Files::when("Read", r#"resource == Invoice::"\u{e000}" && !(context.request.path like "*%2F*")"#);
    assert!(answer(&private_use, "prove").contains("does not support this: the characters U+E000"));
}

#[test]
#[ignore = "needs cvc5"]
fn a_route_that_goes_can_hand_its_requests_to_one_with_a_key_that_no_proof_covers() {
    let with = |routes: &str| Files::new(ANYTHING).with_config("route = [", &format!("route = [{routes}"));
    let unchecked = "{ path = '/mcp/{s}', mcp = true, danger_unchecked_sessions = true },";
    let old = with(&format!("{unchecked} {{ path = '/mcp/admin', mcp = true }},"));
    assert_not_same(&old, &with(unchecked), "danger_unchecked_sessions of /mcp/{s}");

    let checked = "{ method = 'GET', path = '/d/{id}', checked_in_handler = true },";
    let new = with(&format!("{checked} {{ method = 'GET', path = '/d/admin', authenticated = true }},"));
    assert_not_same(&with(checked), &new, "checked_in_handler of /d/{id}");
    assert_eq!(differences(&Project::new(), &new, &new), [] as [Value; 0]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_second_spelling_that_is_declared_is_no_longer_refused() {
    for (record, part, first, second) in
        [("RequestQuery", "query", "limit", "Limit"), ("RequestHeaders", "headers", "x-mode", "x_mode")]
    {
        let with = |more: &str| {
            Files::when("Read", &format!("!(context.request.{part} has \"{first}\")"))
                .with_schema(&format!("type {record} = {{ \"{first}\"?: Long, {more} }};"))
        };
        assert_not_same(&with(""), &with(&format!("\"{second}\"?: Long")), "spellings");
    }
}

#[test]
#[ignore = "needs cvc5"]
fn a_change_to_credentials_that_no_question_follows_is_reported() {
    let with = |tables: &str| Files::new(ANYTHING).with_tables(tables);
    let registered = |tenants: [&str; 2]| {
        let table = |(digits, tenant): (&str, &str)| {
            format!(
                "[[registered_certificate]]\nname = 'a'\nfingerprint = '{}'\ntenant = '{tenant}'\n",
                digits.repeat(32)
            )
        };
        with(&["ab", "cd"].into_iter().zip(tenants).map(table).collect::<String>())
    };
    assert_not_same(&registered(["a", "b"]), &registered(["b", "a"]), "tables of one name");
    let tenant = "11111111-2222-3333-4444-555555555555";
    let entra = format!("[[issuer]]\nkind = 'entra-v2'\nentra_tenant = '{tenant}'\naudience = 'a'");
    let plain =
        format!("[[issuer]]\nurl = 'https://login.microsoftonline.com/{tenant}/v2.0'\naudience = 'a'");
    assert_not_same(&with(&entra), &with(&plain), "tables of one name");

    let banning =
        |files: &Files| files.with_config("tenant.paths", &format!("banned = ['{WEB}']\ntenant.paths"));
    assert_not_same(&registered(["a", "a"]), &banning(&registered(["a", "a"])), "registered certificates");
    let tls = "[tls]\ncert_file = 'certs/server.pem'\nkey_file = 'certs/server.key'";
    let behind = |peer: &str| {
        with(&format!("{tls}\n[terminator]\nkind = 'envoy'\npeers = ['{peer}']"))
            .with_config("tenant.paths", "bundle_file = 'certs/bundle.pem'\ntenant.paths")
    };
    assert_not_same(&behind(WEB), &banning(&behind(WEB)), "terminator.peers");
    let other = behind("spiffe://prod.example.com/ns/b/*");
    assert!(
        differences(&Project::new(), &other, &banning(&other)).iter().all(|own| own["verdict"] == "narrowed")
    );
    let second = other.with_tables("[[trust]]\ndomain = 'b.example.com'\nbundle_file = 'certs/bundle.pem'");
    assert_not_same(&other, &second, "terminator");

    let with_claim = format!("{}tenant_claim = 'org'\n", crate::diff::ISSUER);
    assert_not_same(
        &with(&with_claim),
        &with(&format!("{with_claim}speaks_for = ['prod.example.com']")),
        "tenant claims",
    );
}

#[test]
#[ignore = "needs cvc5"]
fn a_handlers_check_sees_its_route_and_a_policy_any_method_and_the_resource_by_any_name() {
    let forbid = |condition: &str| {
        Files::new(&format!("{ANYTHING} forbid (principal, action, resource) when {{ {condition} }};"))
    };
    let old = forbid(r#"context.request.params has rest && action == Action::"Open""#)
        .with_schema("entity Doc; action Open appliesTo { principal: Workload, resource: Doc };")
        .with_config("route = [", "route = [{ method = 'GET', path = '/x/y/z/{rest}', public = true },")
        .with_open_route();
    assert_not_same(&old, &old.with_config("/me/{*rest}", "/me/{*other}"), "Open on Doc, in a handler");

    assert_not_same(
        &Files::new(ANYTHING),
        &forbid(r#"context.request.method == "PURGE2""#),
        "* /files/x/y/{*name}",
    );
    let [old, new] = ["", r#"Invoice::"1" has tenant ||"#].map(|test| {
        forbid(&format!(r#"{test} principal.service == "old""#)).with_schema("entity Invoice in [Tenant];")
    });
    assert_not_same(&old, &new, READ);
}

#[test]
#[ignore = "needs cvc5"]
fn an_empty_entity_and_a_disputed_user_are_never_the_same() {
    let old = Files { entities: json!([entity("Invoice", "1", &[])]), ..Files::when("Read", "true") }
        .with_config(r#"'Invoice::"{id}"', tenant = "{tenant}""#, r#"'Invoice::"1"'"#);
    let new = Files { config: old.config.clone(), ..Files::when("Read", "resource has locked") };
    assert_not_same(&old, &new.with_schema("entity Invoice { locked: Bool };"), READ);

    let issuer = |host| format!("[[issuer]]\nurl = 'https://{host}'\naudience = 'a'\nuser_claim = 'sub'\n");
    let with = |more: &str| {
        Files::new(&format!("{ANYTHING}{more}")).with_tables(&(issuer("a.test") + &issuer("b.test")))
    };
    let reading = r#"permit (principal, action, resource) when { context has user && context.user.entity == User::"https://b.test#bob" };"#;
    assert_not_same(&with(""), &with(reading), READ);
}

#[test]
#[ignore = "needs cvc5"]
fn a_route_below_a_wildcard_that_takes_its_slash_is_never_the_same() {
    let with = |routes: &str| {
        let open = "{ method = 'GET', path = '/d/e/f/docs{*rest}', authenticated = true },";
        Files::when("Admin", r#"principal.service == "admin""#)
            .with_config("route = [", &format!("route = [{open}{routes}"))
            .with_schema("action Admin appliesTo { principal: Workload, resource: Api };")
    };
    let admin = r#"{ method = 'GET', path = '/d/e/f/docs/admin', action = 'Admin', resource = 'Api::"a"' },"#;
    assert_not_same(&with(admin), &with(""), "overlapping routes");
}

#[test]
#[ignore = "needs cvc5"]
fn a_table_that_changes_how_other_credentials_are_read_is_reported() {
    let plain =
        Files::new(ANYTHING).with_config("tenant.paths", "bundle_file = 'certs/bundle.pem'\ntenant.paths");
    let one = plain.with_tables(crate::diff::ISSUER);
    let login = "[[issuer]]\nurl = 'https://login.test'\naudience = 'a'\nuser_claim = 'sub'";
    assert_not_same(&one, &one.with_tables(login), "delegated tokens");

    let behind = one.with_tables("[terminator]\nkind = 'envoy'\nunix_socket = true\nmax_elements = 1");
    assert_not_same(&behind, &behind.with_tables("[jwt_svid]\naudience = 'a'"), "jwt_svid");
    let relay = |path: &str| {
        behind.with_tables(&format!(
            "[[relay]]\nid = '{WEB}'\nspeaks_for = ['spiffe://prod.example.com/{path}/*']"
        ))
    };
    assert_not_same(&relay("ns/a"), &relay("ns/b"), "chains of relays");

    let speaking = plain.with_tables(&format!("{}speaks_for = ['prod.example.com']", crate::diff::ISSUER));
    let walled = Files { policies: crate::prove::OWN_TENANT.into(), ..speaking };
    assert!(assert_proof(&walled, "", None).contains("lets it name any"));
}
