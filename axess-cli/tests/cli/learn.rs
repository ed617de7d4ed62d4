//! `axess learn`.

use serde_json::{Value, json};

use crate::{
    Project,
    diff::{Files, ISSUER},
};

const WEB: &str = "spiffe://prod.example.com/ns/acme/sa/web";

/// An event of a request by `WEB` that no policy has permitted, with these fields in the place of its own.
fn event(request: &str, fields: Value) -> Value {
    let (method, path) = request.split_once(' ').unwrap();
    let mut event = json!({
        "target": "axess::audit", "outcome": "observed", "reason": "forbidden", "detail": "no policy permits it", "kind": "request",
        "method": method, "path": path, "workload": WEB, "tenant": "acme", "credential": "mtls", "policies": [],
    });
    event.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    event
}

fn lines(events: &[Value]) -> String {
    events.iter().map(|event| format!("{event}\n")).collect()
}

/// The policies and the report. The policies must load with no warning, and decide the learnt cases as those expect.
#[track_caller]
fn learn(files: &Files, log: impl AsRef<[u8]>) -> (Project, String, String) {
    let project = Project::new();
    files.write(&project, "axess");
    project.write("audit.log", log);
    let output = project.command(env!("CARGO_BIN_EXE_axess"), "learn audit.log").output().unwrap();
    let [policies, report] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{report}");
    project.write("cases.toml", project.expect(0, "learn --cases audit.log", ""));
    project.append("axess.cedar", &policies);
    project.expect(0, "test --strict cases.toml", " 0 failed");
    (project, policies, report)
}

fn assert_decides(project: &Project, status: i32, request: &str) {
    project.expect(status, &format!("explain --caller {WEB} {request}"), "");
}

#[test]
fn what_is_not_permitted_is_reported_with_its_count() {
    let files = Files::new(
        r#"@id("no-put") forbid (principal, action, resource) when { context.request.method == "PUT" };
        @id("used") permit (principal, action == Action::"Export", resource);
        @id("idle") permit (principal in Tenant::"ops", action, resource);"#,
    );
    let crossing = event("GET /globex/invoices/1", json!({}));
    let log = lines(&[
        event("GET /acme/invoices/1", json!({})),
        event("HEAD /%61cme/invoices/2", json!({ "outcome": "refused" })),
        crossing.clone(),
        crossing,
        event("POST /export", json!({ "outcome": "allowed", "reason": null, "policies": ["used"] })),
        event("PUT /files/x/y/a", json!({ "action": "Fetch", "policies": ["no-put"] })),
        event("GET /files/x/y/a", json!({ "reason": "binding_required" })),
        event("GET /files/x/y/a", json!({ "action": "Fetch", "detail": "it is denied, after errors" })),
        event("GET /files/x/y/a", json!({ "workload": "spiffe://other.example/a" })),
        event("GET /files/x/y/a", json!({ "kind": "filter", "action": "Fetch" })),
        event("GET /acme/invoices/all", json!({ "route": "/{tenant}/invoices/all" })),
        event("GET /.env", json!({ "workload": null, "reason": "no_credential" })),
    ]);
    let (project, policies, report) = learn(&files, log + "starting\n\n{\"target\":\"app\"}\n{\"cut\":");
    assert_eq!(policies.matches("permit (").count(), 2, "{policies}");
    assert!(
        policies.contains("Requests: 2. Not permitted so far: 2.")
            && policies.contains(r#"resource == Api::"self""#)
    );
    for expected in [
        "Audit events: 12. Other lines, skipped: 3. Policies: 2.",
        &format!("Crossed a tenant:\n      2  \"{WEB}\""),
        r#"(by "no-put")"#,
        "binding_required",
        "a policy has failed",
        "does not admit this caller",
        "it has filtered a list",
        &format!("Has no route:\n      1  \"{WEB}\" \"GET /{{tenant}}/invoices/all\""),
        "was refused:\n      1  \"GET /.env\" (\"no_credential\")",
        "no request has used:\n      0  \"idle\"\n",
    ] {
        assert!(report.contains(expected), "{expected}\n{report}");
    }
    assert_decides(&project, 0, "GET /acme/invoices/9");
    assert_decides(&project, 1, "GET /globex/invoices/9");
    assert_decides(&project, 1, "GET /files/x/y/a");
}

#[test]
fn the_wall_stays_however_a_resource_has_its_tenant() {
    let route = |path, action, resource| {
        format!("{{ method = 'GET', path = '{path}', action = '{action}', resource = '{resource}' }},")
    };
    let routes = [
        route("/of/{n}", "Show", r#"Tenant::"{n}""#),
        route("/{tenant}/report", "Report", r#"Api::"report""#),
        route("/report", "Report", r#"Api::"report""#),
        route("/invoices/{id}", "Read", r#"Invoice::"{id}""#),
    ];
    let files = Files::new("").with_config("route = [", &format!("route = [{}", routes.concat()));
    let requests =
        ["GET /of/acme", "GET /acme/report", "GET /report", "GET /acme/invoices/1", "GET /invoices/1"];
    for schema in ["", "entity Invoice in [Tenant] { tenant?: Tenant };", "entity Invoice in [Tenant];"] {
        let log = lines(&requests.map(|request| event(request, json!({}))));
        let (project, ..) = learn(&files.with_schema(schema), log);
        for request in requests.iter().filter(|request| request.contains("acme")) {
            assert_decides(&project, 1, &request.replace("acme", "globex"));
        }
    }
}

#[test]
fn a_check_in_a_handler_is_learnt_with_its_tenant() {
    let files =
        Files::new("").with_schema("action Pay appliesTo { principal: Workload, resource: Invoice };");
    let check = |action, tenant| {
        event(
            "POST /export",
            json!({ "kind": "check", "action": action, "resource": r#"Invoice::"1""#, "resource_tenant": tenant }),
        )
    };
    let (_, policies, report) =
        learn(&files, lines(&[check("Pay", "acme"), check("Pay", "globex"), check("Gone", "acme")]));
    assert_eq!(policies.matches(r#"action == Action::"Pay", resource is Invoice"#).count(), 1, "{policies}");
    assert!(
        report.contains("Pay on Invoice, in a handler") && report.contains("the config lacks its action"),
        "{report}"
    );
}

#[test]
fn a_callers_text_stays_text() {
    let subject = "a\", action, resource);\npermit (principal, action, resource); // \u{1b}[2J\\ \u{202e}' é";
    let by_token = json!({
        "workload": format!("https://as.example.com#{subject}"), "tenant": "acme", "credential": "https://as.example.com",
        "token_issuer": "https://as.example.com", "token_subject": subject, "scopes": [subject], "binding": "none",
    });
    let log = lines(
        &["GET /acme/invoices/1", "GET /other/invoices/%0A", "GET /\u{1b}[2J\n"]
            .map(|request| event(request, by_token.clone())),
    );
    let (project, policies, report) =
        learn(&Files::new("").with_tables(&format!("{ISSUER}tenant_claim = 'org'")), log);
    assert_eq!(policies.lines().count(), 4, "{policies}");
    assert!(![policies, report, project.read("cases.toml")].concat().contains('\u{1b}'));
    assert_decides(&project, 1, "GET /acme/invoices/1");
}

#[test]
fn each_way_to_write_the_log_gives_the_same_policies() {
    let (files, plain) = (Files::new(""), event("GET /acme/invoices/1", json!({})));
    let expected = learn(&files, plain.to_string()).1;
    let mut fields = plain.clone();
    (fields["policies"], fields["target"]) = (json!("[]"), Value::Null);
    let nested =
        json!({ "timestamp": "2027-01-01T00:00:00.123456Z", "target": "axess::audit", "fields": fields });
    let utf16 = format!("\u{feff}{plain}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let shipped =
        event("GET /acme/invoices/1", json!({ "fields": { "env": "prod" }, "time": 17, "timestamp": "now" }));
    assert_eq!(learn(&files, format!("started\n\u{feff}{shipped}")).1, expected);
    let (_, policies, report) =
        learn(&files, format!("{plain}\n[pod/a] {}", event("POST /export", json!({}))));
    assert!(
        policies == expected && report.contains("audit.log:2: WARNING: audit events that cannot be read: 1"),
        "{report}"
    );
    let after_long_line = format!("{}\n{plain}", "x".repeat(3 << 20));
    for log in [
        nested.to_string().into(),
        utf16,
        format!("\u{feff}{plain}\r\n").into(),
        after_long_line.into_bytes(),
    ] {
        assert_eq!(learn(&files, log).1, expected);
    }
}

#[test]
fn a_log_with_no_event_is_an_error() {
    let project = Project::new();
    project.write("text.log", "2027-01-01T00:00:00Z  INFO axess::audit: outcome=\"allowed\"\n");
    project.expect(2, "learn text.log", "--log-format json");
    project.expect(2, "learn missing.log", "cannot read missing.log");
}

#[test]
fn a_scanners_paths_do_not_grow_the_report() {
    let probes = (0..1000)
        .map(|n| event(&format!("GET /{n}"), json!({ "workload": null, "reason": "no_credential" })));
    let log = lines(&Vec::from_iter(probes.chain([event("POST /export", json!({}))])));
    let (.., report) = learn(&Files::new(""), log);
    assert!(report.contains("    960  \"(other requests)\"") && report.lines().count() < 50, "{report}");
}

#[test]
fn a_crossing_that_only_the_entities_or_the_path_show_is_reported() {
    let routes = r#"route = [{ method = 'GET', path = '/doc/{id}', action = 'Open', resource = 'Doc::"{id}"' },
        { method = 'GET', path = '/ping/{tenant}', authenticated = true },"#;
    let stored = |entity: Value| Files {
        entities: json!([entity]),
        ..Files::new("").with_config("route = [", routes)
    };
    let log = lines(
        &["GET /doc/1", "GET /doc/2", "GET /ping/acme", "GET /ping/globex"]
            .map(|request| event(request, json!({}))),
    );
    let uid = json!({ "type": "Doc", "id": "1" });
    for (entity, permits) in [
        (json!({ "uid": uid, "attrs": { "tenant": "globex" } }), 1),
        (json!({ "uid": uid, "parents": [{ "type": "Tenant", "id": "globex" }] }), 0),
    ] {
        let (project, policies, report) = learn(&stored(entity), &log);
        assert_eq!(policies.matches("permit (").count(), permits, "{policies}");
        assert!(
            report.contains(r#"such as "/doc/1""#)
                && report.contains(r#"stays allowed), such as "/ping/globex""#),
            "{report}"
        );
        assert_decides(&project, 1, "GET /doc/1");
    }
}
