//! An MCP route in cases, `explain`, `diff`, `prove`, `access` and `learn`.

use serde_json::json;

use crate::{
    Project,
    diff::{Files, ISSUER, assert_diff, differences},
    prove::assert_proof,
};

const WEB: &str = "spiffe://prod.example.com/ns/a/sa/web";
const CALLS: &str = "* /mcp, tools/call";
const LISTS: &str = "CallTool on Tool, in a handler";
const TOOLS: &str = r#"@id("tools") permit (principal, action == Action::"CallTool", resource);"#;

fn server(keys: &str, policies: &str) -> Files {
    let files =
        Files::new(policies).with_tables(ISSUER).with_schema("type ToolArguments = { cents?: Long };");
    files.with_config("route = [", &format!("route = [{{ path = '/mcp', mcp = true {keys} }},"))
}

fn limited_to(cents: u32) -> String {
    format!(
        r#"@id("limit") forbid (principal, action, resource == Tool::"refund")
           when {{ context.request has arguments.cents && context.request.arguments.cents > {cents} }};"#
    )
}

fn example() -> Project {
    let project = Project::new();
    for name in ["axess.toml", "cases.toml", "tools.cedar", "tools.cedarschema"] {
        project.write(
            name,
            std::fs::read(format!("{}/../examples/mcp/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap(),
        );
    }
    project
}

#[test]
fn the_examples_cases_pass_and_explain_shows_a_messages_arguments() {
    let project = example();
    project.expect(0, "check --strict", "policies: 4");
    project.expect(0, "test --strict --fail-on-unreached cases.toml", "5 passed");
    let message =
        json!({ "method": "tools/call", "params": { "name": "close_books", "arguments": { "cents": 5 } } });
    for caller in ["--cert certs/reports.pem", "--caller spiffe://dev.example.com/svc/reports/tenant-globex"]
    {
        let report = project.json(1, &format!("explain --json {caller} --message {message} POST /mcp"));
        assert_eq!(report["request"]["context"]["request"]["arguments"], json!({ "cents": 5 }));
        assert_eq!(report["nearest_permits"][0]["policy"], "billing-closes-the-books");
    }
    project.expect(
        0,
        "explain GET /.well-known/oauth-protected-resource/mcp",
        "does not ask the application",
    );
}

#[test]
#[ignore = "needs cvc5"]
fn diff_compares_tools_their_arguments_and_their_scopes() {
    let limit = |cents| server("", &format!("{TOOLS}{}", limited_to(cents)));
    assert!(assert_diff(&limit(100), &limit(101), &[("widened", CALLS)]).contains("cents = 101"));
    let hidden = server("", &format!(r#"{TOOLS} forbid (principal, action, resource == Tool::"wipe");"#));
    assert!(
        assert_diff(&hidden, &server("", TOOLS), &[("widened", CALLS), ("widened", LISTS)])
            .contains("tools/call wipe")
    );
    let scoped = server(", tool_scopes = { refund = ['pay'] }", TOOLS);
    assert!(assert_diff(&server("", TOOLS), &scoped, &[("narrowed", CALLS)]).contains("tools/call refund"));
    assert_diff(&scoped, &scoped, &[]);

    let reads = server("", r#"permit (principal, action == Action::"ReadResource", resource);"#);
    let expected =
        [("widened", "* /mcp, resources/read"), ("widened", "ReadResource on McpResource, in a handler")];
    assert_diff(&server("", ""), &reads, &expected);
    // Once a policy reads an argument, one of another type is refused.
    let never = limit(0).policies.replace("> 0", "< context.request.arguments.cents");
    assert!(
        assert_diff(&server("", TOOLS), &server("", &never), &[("narrowed", CALLS)])
            .contains("does not have the type")
    );
}

#[test]
#[ignore = "needs cvc5"]
fn a_route_that_no_longer_reads_its_messages_has_widened() {
    let open = server("", "").with_config("mcp = true", "method = '*', authenticated = true");
    let findings = differences(&Project::new(), &server("", ""), &open);
    assert_eq!(
        findings.iter().map(|own| [&own["verdict"], &own["subject"]]).collect::<Vec<_>>(),
        [["widened", "* /mcp"]]
    );
    let unchecked = server(", danger_unchecked_sessions = true", "");
    assert_diff(&server("", ""), &unchecked, &[("unknown", "danger_unchecked_sessions of /mcp")]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_limit_on_an_argument_is_proved_and_access_lists_each_tool() {
    assert_proof(
        &server("", &format!("{TOOLS}{}", limited_to(100).replace("limit", "own"))),
        &limited_to(200),
        None,
    );
    assert!(
        assert_proof(&server("", TOOLS), &limited_to(200), Some("the property `limit`"))
            .contains("tools/call refund")
    );

    let project = example();
    project.expect(0, "prove", "3 permits can each apply");
    let shown = project.expect(
        0,
        "access --request POST~/mcp",
        r#"for the tool "refund", the token has the scopes ["invoices:refund"]"#,
    );
    assert!(
        ["everybody-lists", "the-agent-refunds", "small-refunds-only", "billing-closes-the-books"]
            .iter()
            .all(|name| shown.contains(name)),
        "{shown}"
    );
}

#[test]
fn learn_permits_only_the_tools_that_were_called() {
    let project = Project::new();
    server("", "").write(&project, "axess");
    let event = |asked: serde_json::Value| {
        let mut event = json!({
            "time": "2030-01-01T00:00:00.000Z", "call_id": "1", "kind": "request", "outcome": "allowed", "method": "POST", "path": "/mcp",
            "route": "/mcp", "workload": WEB, "tenant": "a", "credential": "mtls",
        });
        event.as_object_mut().unwrap().extend(asked.as_object().unwrap().clone());
        format!("{event}\n")
    };
    let call = json!({
        "outcome": "observed", "reason": "forbidden", "detail": "no policy permits it", "action": "CallTool", "resource": "Tool::\"read\"",
    });
    project.write("audit.log", event(call) + &event(json!({})));
    let printed = |line| {
        String::from_utf8(project.command(env!("CARGO_BIN_EXE_axess"), line).output().unwrap().stdout)
            .unwrap()
    };
    let (policies, cases) = (printed("learn audit.log"), printed("learn --cases audit.log"));
    assert!(policies.contains(r#"action == Action::"CallTool", resource == Tool::"read")"#), "{policies}");
    project.write("axess.cedar", policies);
    project.write("learnt.toml", cases);
    project.expect(0, "test learnt.toml", "2 passed");
}
