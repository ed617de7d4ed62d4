//! `axess diff`, with the real cvc5.

use serde_json::{Value, json};

use crate::Project;

pub(crate) const CONFIG: &str = r#"
[[trust]]
domain = "prod.example.com"
tenant.paths = ["/ns/{tenant}/sa/{service}"]

[cedar]
policies = "SIDE.cedar"
schema = "SIDE.cedarschema"
entities = "SIDE.json"
route = [
    { method = "GET", path = "/{tenant}/invoices/{id}", action = "Read", resource = 'Invoice::"{id}"', tenant = "{tenant}" },
    { method = "POST", path = "/export", action = "Export", resource = 'Api::"self"' },
    { method = "*", path = "/files/x/y/{*name}", action = "Fetch", resource = 'Api::"files"' },
]
"#;
pub(crate) const READ: &str = "GET /{tenant}/invoices/{id}";
pub(crate) const EXPORT: &str = "POST /export";
pub(crate) const FETCH: &str = "* /files/x/y/{*name}";
pub(crate) const ISSUER: &str = "[[issuer]]\nurl = 'https://as.example.com'\naudience = 'a'\n";
pub(crate) const ANYTHING: &str = "permit (principal, action, resource);";

/// The files of one config.
#[derive(Clone, Debug)]
pub(crate) struct Files {
    pub(crate) config: String,
    pub(crate) policies: String,
    pub(crate) schema: String,
    pub(crate) entities: Value,
}

impl Files {
    pub(crate) fn new(policies: &str) -> Self {
        Self { config: CONFIG.into(), policies: policies.into(), schema: String::new(), entities: json!([]) }
    }

    /// One `permit` for one action.
    pub(crate) fn when(action: &str, condition: &str) -> Self {
        Self::new(&format!(
            r#"permit (principal, action == Action::"{action}", resource) when {{ {condition} }};"#
        ))
    }

    pub(crate) fn with_config(&self, from: &str, to: &str) -> Self {
        assert!(self.config.contains(from), "{from}");
        Self { config: self.config.replacen(from, to, 1), ..self.clone() }
    }

    pub(crate) fn with_tables(&self, tables: &str) -> Self {
        self.with_config("[cedar]", &format!("{tables}\n[cedar]"))
    }

    /// With the route `GET /me/{*rest}`, which needs only a caller.
    pub(crate) fn with_open_route(&self) -> Self {
        self.with_config(
            "route = [",
            "route = [{ method = 'GET', path = '/me/{*rest}', authenticated = true },",
        )
    }

    pub(crate) fn with_schema(&self, schema: &str) -> Self {
        Self { schema: schema.into(), ..self.clone() }
    }

    pub(crate) fn write(&self, project: &Project, side: &str) {
        project.write(&format!("{side}.toml"), self.config.replace("SIDE", side));
        project.write(&format!("{side}.cedar"), &self.policies);
        project.write(&format!("{side}.cedarschema"), &self.schema);
        project.write(&format!("{side}.json"), self.entities.to_string());
    }
}

/// The findings that are not `same`. Each example's case must pass before the change, and fail after it.
#[track_caller]
pub(crate) fn differences(project: &Project, old: &Files, new: &Files) -> Vec<Value> {
    old.write(project, "old");
    new.write(project, "new");
    let output =
        project.command(env!("CARGO_BIN_EXE_axess"), "diff old.toml new.toml --json").output().unwrap();
    let Ok(mut report) = serde_json::from_slice::<Value>(&output.stdout) else {
        panic!("{}", String::from_utf8_lossy(&output.stderr));
    };
    let mut findings: Vec<Value> = serde_json::from_value(report["findings"].take()).unwrap();
    findings.retain(|finding| finding["verdict"] != "same");
    let differs = findings.iter().any(|finding| finding["verdict"] != "unknown");
    assert_eq!(output.status.code(), Some(if differs { 1 } else { 3 * i32::from(!findings.is_empty()) }));
    // `axess test` takes a token as verified, and a case's data must fit the schema that it runs under.
    let is_replayable = |finding: &&Value| {
        !["invalid_token", "identity_conflict"]
            .iter()
            .any(|reason| finding["detail"].to_string().contains(reason))
            && old.schema == new.schema
    };
    for case in
        findings.iter().filter(is_replayable).filter_map(|finding| finding["example"]["case"].as_str())
    {
        project.write("found.toml", case);
        project.expect(1, "test -c new.toml found.toml", "0 passed, 1 failed");
        if !case.contains("\ntenant = ") || old.config == new.config {
            project.expect(0, "test --strict -c old.toml found.toml", "1 passed");
        }
    }
    findings
}

/// Asserts each finding's verdict and subject, and gives the findings as text.
#[track_caller]
pub(crate) fn assert_diff(old: &Files, new: &Files, expected: &[(&str, &str)]) -> String {
    let findings = differences(&Project::new(), old, new);
    let mut found: Vec<_> = findings
        .iter()
        .map(|own| (own["verdict"].as_str().unwrap(), own["subject"].as_str().unwrap()))
        .collect();
    // A route has one finding for each cause.
    found.dedup_by(|a, b| a == b && a.0 != "unknown");
    assert_eq!(found, expected, "{}\n{findings:#?}", new.policies);
    json!(findings).to_string()
}

#[test]
#[ignore = "needs cvc5"]
fn a_lost_slash_widens_access_to_an_id_that_is_shown() {
    let like = |pattern| {
        Files::when(
            "Export",
            &format!(
                r#"context has spiffe_id && context.spiffe_id like "spiffe://prod.example.com/ns/{pattern}""#
            ),
        )
    };
    let (project, old, new) = (Project::new(), like("shop/*"), like("shop*"));
    let [widened] = differences(&project, &old, &new).try_into().unwrap();
    let caller = widened["example"]["caller"].as_str().unwrap();
    assert!(
        caller.starts_with("spiffe://prod.example.com/ns/shop") && !caller.contains("/shop/"),
        "{caller}"
    );
    let shown = project.expect(
        1,
        "diff old.toml new.toml",
        &format!("widened   {EXPORT}\n          {caller} asks {EXPORT}"),
    );
    assert!(shown.contains(&format!("same      {READ}")) && shown.contains("This assumes:"), "{shown}");
    assert_diff(&new, &old, &[("narrowed", EXPORT)]);
    assert_diff(&old, &like("ops/*"), &[("widened", EXPORT), ("narrowed", EXPORT)]);
    project.expect(0, "diff old.toml old.toml", "Both allow the same requests.");
}

#[test]
#[ignore = "needs cvc5"]
fn two_ways_to_say_one_thing_are_the_same() {
    let id = |test| format!("context has spiffe_id && context.spiffe_id {test}");
    let web = r#""spiffe://prod.example.com/ns/a/sa/web""#;
    for (action, a, b) in [
        ("Export", r#"principal in Tenant::"a""#, r#"principal.tenant == "a""#),
        ("Export", r#"principal.tenant == "a""#, &id(r#"like "spiffe://prod.example.com/ns/a/*""#)),
        ("Export", r#"principal.service like "web-*""#, &id(r#"like "spiffe://*/ns/*/sa/web-*""#)),
        ("Export", &format!("principal == Workload::{web}"), &id(&format!("== {web}"))),
        (
            "Export",
            &format!("principal == Workload::{web}"),
            r#"principal.tenant == "a" && principal.service == "web""#,
        ),
        (
            "Export",
            &id(&format!("== {web}")),
            &format!("context has certificate && context.certificate.san_uris.contains({web})"),
        ),
        (
            "Export",
            r#"principal in TrustDomain::"prod.example.com" && context.request.method == "POST""#,
            r#"resource == Api::"self""#,
        ),
        (
            "Export",
            "!(context has token) && !(context has relay)",
            r#"context.request.time > datetime("2020-01-01")"#,
        ),
        ("Read", r#"resource in Tenant::"a""#, r#"context.request.path like "/a/*""#),
        (
            "Read",
            r#"resource == Invoice::"7""#,
            r#"context.request.params has id && context.request.params.id == "7""#,
        ),
        (
            "Fetch",
            r#"context.request.path like "/files/x/y/a/*""#,
            r#"context.request.params has name && context.request.params.name like "a/*""#,
        ),
    ] {
        assert_diff(&Files::when(action, a), &Files::when(action, b), &[]);
    }
}

#[test]
#[ignore = "needs cvc5"]
fn each_part_of_a_request_can_be_the_one_that_shows_a_difference() {
    let relays = "relays = ['spiffe://prod.example.com/ns/edge/*']\n[[trust]]\nbundle_file = 'unread'";
    let more = "[jwt_svid]\naudience = 'a'\n[dpop]\npublic_urls = ['https://a.example']\n\
        [[registered_certificate]]\nname = 'old'\nfingerprint = 'A4DtL2JmUMhAsvJj5tKyn64SqzmuXbMrJa0n761y5v0'\ntenant = 'b'\n";
    let schema = r#"type TokenClaims = { level?: Long }; type WorkloadAttributes = { zone?: String };
        entity Workload { grade?: Long } tags String;
        entity Invoice in [Tenant, Group] { tenant: String, amount: Long, owner: Workload, due: datetime, rate: decimal };
        action Export appliesTo { principal: Workload, resource: Api, context: { from: ipaddr } };"#;
    let full = |files: Files| {
        files
            .with_config("[[trust]]", relays)
            .with_tables(&format!("{more}{ISSUER}speaks_for = ['prod.example.com']"))
            .with_schema(schema)
    };
    for (action, condition, shown) in [
        ("Read", "resource.tenant == principal.tenant && principal.service == resource.tenant", "caller"),
        ("Read", r#"resource.tenant like "eu-*" && resource.tenant == principal.tenant"#, "eu-"),
        (
            "Read",
            r#"resource.amount > 100 && resource.owner == principal && resource in Group::"g""#,
            "entities",
        ),
        (
            "Read",
            r#"resource.due < context.request.time && resource.rate.greaterThan(decimal("1.5"))"#,
            "entities",
        ),
        ("Read", r#"context.request.path like "*/secret-*" && resource.tenant == "a/b""#, "a%2Fb"),
        ("Read", r#"principal has grade && principal.grade == 3 && principal.hasTag("a")"#, "grade = 3"),
        ("Fetch", r#"context.request.method == "PUT" && context.request.path like "*.pdf""#, "PUT /files"),
        ("Export", r#"context.from.isInRange(ip("10.0.0.0/8"))"#, "from = "),
        ("Export", r#"principal.issuer == "jwt_svid" && context has relay"#, "/ns/edge/"),
        (
            "Export",
            r#"principal.issuer == "https://as.example.com" && context has spiffe_id"#,
            r#"via = \"token\""#,
        ),
        ("Export", r#"!(context has spiffe_id) && principal.service == "job""#, "https://as.example.com#job"),
        ("Export", r#"!(context has spiffe_id) && context has certificate"#, "registered:old"),
        (
            "Export",
            r#"context has token && context.token.dpop_bound && context.token.scopes.contains("a")"#,
            "dpop_bound = true",
        ),
        ("Export", "context has token.claims.level && context.token.claims.level > 7", "level = "),
        (
            "Export",
            r#"context has user && context.user.groups.contains("a") && principal.attributes has zone"#,
            "zone = ",
        ),
        (
            "Export",
            r#"context has certificate.thumbprint && context has certificate.serial && context.certificate.serial like "ab*""#,
            "serial = ",
        ),
        ("Export", r#"context.request.time.toTime() < duration("1h")"#, "at = "),
    ] {
        let subject = [("Read", READ), ("Export", EXPORT), ("Fetch", FETCH)]
            .into_iter()
            .find(|(own, _)| *own == action)
            .unwrap()
            .1;
        let found = assert_diff(
            &full(Files::new("")),
            &full(Files::when(action, condition)),
            &[("widened", subject)],
        );
        assert!(found.contains(shown), "{condition}: {found}");
    }
}

#[test]
#[ignore = "needs cvc5"]
fn a_change_of_routes_is_a_difference() {
    let files = Files::new(r#"permit (principal, action, resource) when { principal.service == "web" };"#);
    let (export, read) = (r#"action = "Export", resource = 'Api::"self"'"#, "{ method = \"GET\"");
    let public = assert_diff(&files, &files.with_config(export, "public = true"), &[("widened", EXPORT)]);
    assert!(public.contains(r#""caller":null"#), "{public}");
    assert_diff(&files, &files.with_config(export, "authenticated = true"), &[("widened", EXPORT)]);
    assert_diff(&files, &files.with_config("POST", "*"), &[("widened", "* /export"), ("narrowed", EXPORT)]);
    assert_diff(
        &files,
        &files.with_config("/export", "/dump"),
        &[("widened", "POST /dump"), ("narrowed", EXPORT)],
    );
    assert_diff(&files, &files.with_config("Export", "Dump"), &[]);
    assert_diff(&files, &files.with_config("/{id}", "/{n}").with_config("\"{id}\"", "\"{n}\""), &[]);
    let must_exist = files.with_config(r#"tenant = "{tenant}""#, r#"tenant = "{tenant}", must_exist = true"#);
    assert_diff(
        &must_exist.with_config("must_exist = true", "must_exist = false"),
        &must_exist,
        &[("narrowed", READ)],
    );
    // These differ only without a provider, where a case takes every resource to exist.
    assert_diff(&files, &must_exist, &[("unknown", READ)]);

    // A longer fixed part takes requests from another route.
    let carved = |demand: &str| {
        files.with_config(
            read,
            &format!("{{ method = 'GET', path = '/{{tenant}}/invoices/all', {demand} }},\n{read}"),
        )
    };
    assert_diff(&files, &carved("public = true"), &[("widened", "GET /{tenant}/invoices/all")]);
    assert_diff(&files, &carved(r#"action = "Read", resource = 'Invoice::"all"', tenant = "{tenant}""#), &[]);
    let post_only =
        files.with_config(read, &format!("{{ method = 'POST', path = '/files/x/y/up', {export} }},\n{read}"));
    // Only a `*` route refuses a header that names another method.
    let both_ways = [("widened", "POST /files/x/y/up"), ("narrowed", FETCH)];
    assert!(assert_diff(&files, &post_only, &both_ways).contains("GET /files/x/y/up"));

    let tokens = files.with_tables(ISSUER);
    assert_diff(
        &tokens,
        &tokens.with_config(export, &format!("{export}, require_binding = true")),
        &[("narrowed", EXPORT)],
    );
    let demanding = |key: &str| tokens.with_config(export, &format!("{export}, {key} = true"));
    assert_diff(&tokens, &demanding("require_token"), &[("narrowed", EXPORT)]);
    assert_diff(&demanding("require_binding"), &demanding("require_token"), &[("widened", EXPORT)]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_change_of_who_can_call_is_a_difference() {
    let files = Files::when("Export", r#"principal.service == "web""#);
    let (widened, narrowed) = ([("widened", EXPORT)], [("narrowed", EXPORT)]);
    assert_diff(&files, &files.with_tables("[[trust]]\ndomain = 'partner.example'"), &widened);
    assert_diff(&files, &files.with_tables(ISSUER), &[("narrowed", "tokens"), ("widened", EXPORT)]);
    assert_diff(&files, &files.with_config("paths = [", "paths = ['/job/{service}', "), &widened);
    let banning = |ban: &str| {
        files.with_config(
            "tenant.paths",
            &format!("banned = ['spiffe://prod.example.com/ns/{ban}']\ntenant.paths"),
        )
    };
    assert_diff(&files, &banning("a/*"), &narrowed);
    assert_diff(&files, &banning("a/sa/other"), &[]);
    let tokens = files.with_tables(ISSUER);
    assert_diff(&tokens, &files.with_tables(&format!("{ISSUER}require_binding = true")), &narrowed);
    assert_diff(&tokens, &tokens.with_config("[[trust]]", "require_token = true\n[[trust]]"), &narrowed);
    assert_diff(
        &tokens,
        &files.with_tables(&format!("{ISSUER}allow = [{{ sub = 'a' }}]")),
        &[("unknown", "issuer[https://as.example.com].allow")],
    );
    let relaying = |clients: &str| {
        let relay = format!(
            "[[relay]]\nid = 'spiffe://prod.example.com/edge'\nspeaks_for = ['spiffe://prod.example.com/ns/{clients}']"
        );
        Files::when("Export", "context has relay").with_tables(&relay)
    };
    assert!(assert_diff(&relaying("a/*"), &relaying("*"), &widened).contains("/edge"));
    let twice = files.with_tables(&format!(
        "{ISSUER}tenant = 'a'\n{ISSUER}tenant = 'b'\nintrospection.url = 'https://as.example.com/i'\nintrospection.client_id = 'c'"
    ));
    let for_subjects = Files {
        policies: Files::when(
            "Export",
            r#"principal.service == "web" || principal.tenant == "a" && !(context has spiffe_id)"#,
        )
        .policies,
        ..twice.clone()
    };
    assert_eq!(differences(&Project::new(), &twice, &for_subjects)[0]["verdict"], "widened");
    let observing = files.with_config("[[trust]]", "danger_observe_only = true\n[[trust]]");
    assert_diff(&files, &observing, &[("widened", "danger_observe_only")]);

    let mapped = |tenant: &str| {
        let table = format!(
            "tenant.table = {{ 'spiffe://prod.example.com/a' = '{tenant}', 'spiffe://prod.example.com/*' = 'rest' }}\n#"
        );
        Files::when("Read", "resource.tenant == principal.tenant").with_config("tenant.paths", &table)
    };
    assert_diff(&mapped("acme"), &mapped("globex"), &[("widened", READ), ("narrowed", READ)]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_change_of_entities_schema_or_a_handlers_action_is_a_difference() {
    let uid = |kind: &str, id: &str| json!({ "type": kind, "id": id });
    let member = |name: &str| json!({ "uid": uid("Workload", &format!("spiffe://prod.example.com/ns/a/sa/{name}")), "parents": [uid("Group", "team")] });
    let team = json!({ "uid": uid("Group", "team"), "parents": [uid("Group", "finance")] });
    let with = |entities| Files { entities, ..Files::when("Export", r#"principal in Group::"finance""#) };
    let found = assert_diff(
        &with(json!([team, member("a")])),
        &with(json!([team, member("a"), member("b")])),
        &[("widened", EXPORT)],
    );
    assert!(found.contains("/sa/b") && !found.contains("entities"), "{found}");
    let by_data = |entities| {
        let files =
            Files::when("Read", r#"principal in resource.readers && resource.readers == Group::"finance""#);
        Files { entities, ..files.with_schema("entity Invoice in [Tenant] { readers: Group };") }
    };
    assert_diff(
        &by_data(json!([team, member("a")])),
        &by_data(json!([team, member("b")])),
        &[("widened", READ), ("narrowed", READ)],
    );
    let emptied = Files { entities: json!([team, member("a")]), ..Files::new("") };
    assert!(
        !assert_diff(&with(emptied.entities.clone()), &emptied, &[("narrowed", EXPORT)]).contains("entities")
    );

    let schema = |more: &str| {
        format!(
            "entity Invoice in [Tenant] {{ tenant: String, {more} }}; action Pay appliesTo {{ principal: Workload, resource: Invoice }};"
        )
    };
    let (open, pay) = (Files::new(ANYTHING).with_schema(&schema("")), "Pay on Invoice, in a handler");
    let locked =
        format!("{ANYTHING} forbid (principal, action, resource is Invoice) when {{ resource.locked }};");
    let locked = Files::new(&locked).with_schema(&schema("locked: Bool"));
    assert!(assert_diff(&open, &locked, &[("narrowed", READ), ("narrowed", pay)]).contains("locked = true"));

    // What the prover cannot compare is never the same.
    let stored = |is_locked: bool| Files {
        entities: json!([{ "uid": uid("Invoice", "1"), "attrs": { "tenant": "a", "locked": is_locked } }]),
        ..locked.clone()
    };
    let findings = differences(&Project::new(), &stored(false), &stored(true));
    assert!(
        findings.iter().any(|own| own["verdict"] == "narrowed" && own["subject"] == pay),
        "{findings:#?}"
    );
    assert!(
        findings.iter().any(|own| own["verdict"] == "unknown"
            && own["detail"].to_string().contains("the static entities differ"))
    );
}

#[test]
#[ignore = "needs cvc5"]
fn what_only_one_side_gets_to_see_is_a_difference() {
    let forbid = |condition: &str| {
        Files::new(&format!("{ANYTHING} forbid (principal, action, resource) when {{ {condition} }};"))
    };

    // An escape takes a request past the route with the fixed name.
    let carved = |files: Files| {
        files.with_config(
            "route = [",
            "route = [{ method = 'GET', path = '/{tenant}/invoices/all', public = true },",
        )
    };
    let found = assert_diff(
        &carved(forbid(r#"resource == Invoice::"all""#)),
        &carved(Files::new(ANYTHING)),
        &[("widened", READ)],
    );
    assert!(found.contains("/invoices/%61ll"), "{found}");

    let declaring = |actions| {
        format!(
            "action {actions} appliesTo {{ principal: Workload, resource: Api, context: {{ frozen?: Bool }} }};"
        )
    };
    let frozen = forbid("context has frozen && context.frozen");
    assert_diff(
        &frozen.with_schema(&declaring("Export, Fetch")),
        &frozen.with_schema(&declaring("Fetch")),
        &[("widened", EXPORT)],
    );

    let by_name = Files::new(ANYTHING).with_config(r#"Api::"files""#, r#"Api::"{name}""#);
    assert!(assert_diff(&by_name, &Files::new(ANYTHING), &[("widened", FETCH)]).contains("/../"));
}

#[test]
#[ignore = "needs cvc5"]
fn a_forbid_that_fails_denies() {
    let files =
        Files::new(ANYTHING).with_schema("entity Invoice in [Tenant] { tenant: String, amount: Long };");
    let never_true =
        "forbid (principal, action, resource is Invoice) when { resource.amount + 1 == resource.amount };";
    let overflowing = Files { policies: format!("{ANYTHING}{never_true}"), ..files.clone() };
    assert!(assert_diff(&files, &overflowing, &[("narrowed", READ)]).contains("9223372036854775807"));
}

#[test]
#[ignore = "needs cvc5"]
fn a_forbid_on_the_caller_narrows_a_route_that_needs_no_permit() {
    let forbidding = |forbid: &str| Files::new(&format!("forbid {forbid};")).with_open_route();
    let (nothing, me) = (Files::new("").with_open_route(), "GET /me/{*rest}");
    for forbid in [
        r#"(principal == Workload::"spiffe://prod.example.com/ns/a/sa/b", action, resource)"#,
        r#"(principal, action, resource) when { context.request.path == "/me/secret" }"#,
    ] {
        assert_diff(&nothing, &forbidding(forbid), &[("narrowed", me)]);
        assert_diff(&forbidding(forbid), &nothing, &[("widened", me)]);
    }
    assert_diff(&nothing, &forbidding("(principal, action, resource is Invoice)"), &[]);

    let no_members = forbidding(r#"(principal in Group::"gone", action, resource)"#);
    let member = json!({ "type": "Workload", "id": "spiffe://prod.example.com/ns/a/sa/b" });
    let entities = json!([{ "uid": member, "parents": [{ "type": "Group", "id": "gone" }] }]);
    assert_diff(&nothing, &no_members, &[]);
    assert_diff(&no_members, &Files { entities, ..no_members.clone() }, &[("narrowed", me)]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_sources_own_tenant_and_a_tokens_tenant_count() {
    let in_default =
        Files::when("Export", r#"principal.tenant == "default""#).with_config("tenant.paths", "#");
    let with_partner = |files: &Files, keys: &str| {
        files.with_tables(&format!("[[trust]]\ndomain = 'partner.example.org'\n{keys}"))
    };
    assert_diff(&in_default, &with_partner(&in_default, ""), &[]);
    assert_diff(&in_default, &with_partner(&in_default, "tenant.fixed = 'default'"), &[("widened", EXPORT)]);

    let with_both = Files::when("Export", "context has certificate && context has token");
    let [unmapped, of_acme] =
        ["", "tenant = 'acme'"].map(|key| with_both.with_tables(&format!("{ISSUER}{key}")));
    assert!(assert_diff(&unmapped, &of_acme, &[("narrowed", EXPORT)]).contains("identity_conflict"));
}

#[test]
#[ignore = "needs cvc5"]
fn a_resource_that_need_no_longer_exist_widens_access() {
    let must = Files::when("Export", "true");
    let need_not = must.with_config(r#"'Api::"self"'"#, r#"'Api::"self"', must_exist = false"#);
    assert_diff(&must, &need_not, &[("widened", EXPORT)]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_policy_that_would_double_with_each_level_is_unknown() {
    let level = r#" in [Group::"a", Group::"b"] then principal else principal)"#;
    let subject = format!("{}principal{}", "(if ".repeat(15), level.repeat(15));
    let project = Project::new();
    Files::new(&format!("permit (principal, action, resource) when {{ {subject} == principal }};"))
        .write(&project, "old");
    project.expect(3, "diff old.toml old.toml", "more than 1000 parts");
}
