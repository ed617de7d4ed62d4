//! Starting `axess authz`, and the other commands on its config. The interop tests run it behind real proxies.

use super::{INVOICE, Project, TOKEN};

/// The template's config for Envoy, with this gate.
pub fn project(gate: &str) -> Project {
    let project = Project::new();
    project.write("terminator.token", TOKEN);
    let config = project.read("axess.toml");
    let (trust, rest) = config.split_once("[tls]").unwrap();
    let routes = rest.split_once("[cedar]").unwrap().1;
    project.write(
        "axess.toml",
        format!("[authz]\nproxy = 'envoy'\n[terminator]\nkind = 'envoy'\n{gate}\n{trust}[cedar]{routes}"),
    );
    project
}

#[test]
fn a_server_that_could_answer_no_check_does_not_start() {
    Project::new().expect(2, "authz", "does not say which proxy asks; add [authz]");
    project("unix_socket = true").expect(2, "authz --listen 127.0.0.1:0", "give --listen unix:PATH");
    project("networks = ['127.0.0.1']").expect(2, "authz --listen unix:a.sock", "no Unix socket can pass");
    project("").expect(2, "authz", "the terminator has no gate");

    let project = project("token_file = 'terminator.token'");
    project.expect(2, "authz --listen 9191", "--listen 9191: ");
    project.expect(2, "authz --listen 127.0.0.1:0 --admin 9192", "--admin 9192: ");
    project.expect(1, "authz --listen unix:cases.toml", "");
    assert!(project.read("cases.toml").contains("[[case]]"));
    project.append("axess.toml", "[tls]\ncert_file = 'certs/server.pem'\nkey_file = 'certs/server.key'\n");
    project.expect(2, "authz --listen unix:a.sock", "speaks no TLS");
}

#[test]
fn check_and_explain_judge_as_the_server_does() {
    let project = project("token_file = 'terminator.token'");
    project.expect(0, "check --strict", "");
    project.expect(0, "test cases.toml", "0 failed");
    let from_proxy = format!(
        "-H x-terminator-token:{TOKEN} -H x-forwarded-client-cert:URI=spiffe://dev.example.com/svc/billing/tenant-acme"
    );
    project.expect(0, &format!("explain {from_proxy} GET {INVOICE}"), "no other way to read it is refused");
    project.expect(
        1,
        &format!("explain {from_proxy} GET {INVOICE}?_method=PURGE"),
        "can be read in two ways",
    );
    let caller = "spiffe://dev.example.com/svc/billing/tenant-acme";
    project.expect(1, &format!("explain --caller {caller} GET {INVOICE}%2F"), "can be read in two ways");
    let case =
        format!("[[case]]\ncaller = '{caller}'\nrequest = 'GET {INVOICE}%2F'\nexpect = 'invalid_request'");
    project.write("odd.toml", case);
    project.expect(0, "test odd.toml", "1 passed");
    project.expect(1, "explain GET /", "untrusted_terminator");

    let config = project.read("axess.toml");
    project.write("axess.toml", config.replace("proxy = 'envoy'", "proxy = 'nginx'"));
    project.expect(2, "authz", "any client could name itself");
    project.write("axess.toml", format!("end_streams = true\n{config}"));
    project.expect(1, "check --strict", "end_streams has no effect");

    project.write(
        "axess.toml",
        config + "[[cedar.route]]\nmethod = 'POST'\npath = '/jobs/{id}:cancel'\npublic = true",
    );
    project.expect(0, "check --strict", "");
    project.expect(0, &format!("explain --caller {caller} POST /jobs/9:cancel"), "the route needs no permit");
    project.write("axess.toml", project.read("axess.toml").replace("[authz]\nproxy = 'envoy'", ""));
    project.expect(2, "check", "axum's router cannot match text after {id}");
}

#[test]
fn a_grpc_method_keeps_its_requirement_under_a_public_wildcard() {
    let project = Project::new();
    let routes = "[[cedar.route]]\ngrpc = 'a.B/C'\nauthenticated = true\n[[cedar.route]]\nmethod = '*'\npath = '/{*rest}'\npublic = true";
    project.append("axess.toml", routes);
    project.expect(1, "explain POST /a.B/C", "no_credential");
    project.expect(1, "explain POST /a.B/Unlisted", "no_credential");
    project.expect(0, "explain POST /a.D/C", "");
}
