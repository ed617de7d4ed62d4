//! `examples/mcp` with MCP's official client and a real issuer, and an MCP route behind Envoy.

use serde_json::{Value, json};

use crate::{
    authz_programs::*,
    oidc::start_provider,
    openssl::*,
    programs::*,
    proxies::{Ports, Proxy},
    releases::releases,
    support::{mcp::call, *},
};

/// Envoy refuses a long body itself, or sends its start. Which it does depends on how the body arrives.
const TOO_LARGE: &str = "413 from either";

/// Runs the example with its own files. Only the certificates, the issuer and the port are others.
async fn start_example(folder: &Folder, issuer: &str, has_sessions: bool) -> (Daemon, String) {
    let port = free_port();
    for name in ["axess.toml", "tools.cedar", "tools.cedarschema"] {
        let text = project_file(&format!("examples/mcp/{name}"))
            .replace("8443", &port.to_string())
            .replace(r#"jwks_file = "certs/issuer.jwks""#, r#"ca_file = "bundle.pem""#)
            .replace(ISSUER, issuer)
            .replace("certs/", "")
            .replace("dev.example.com", DOMAIN);
        folder.write(name, text);
    }
    let mut server =
        command(axess_command().with_file_name("mcp-server"), &format!("127.0.0.1:{port}"), folder);
    server.envs(has_sessions.then_some(("MCP_SESSIONS", "1")));
    (Daemon::listening(server, port).await, format!("https://localhost:{port}/mcp"))
}

#[tokio::test]
#[ignore = "needs MCP's TypeScript client and oidc-provider"]
async fn the_official_client_finds_the_issuer_sees_its_own_tools_and_steps_up() {
    let folder = pki().await;
    let (_provider, issuer) = start_provider(&folder).await;
    for (mode, version, has_sessions) in
        [("legacy", "2025-11-25", false), ("legacy", "2025-11-25", true), ("auto", "2026-07-28", false)]
    {
        let (_server, url) = start_example(&folder, &issuer, has_sessions).await;
        let run_client = async |credential: &str| -> Value {
            let script = in_checkout("tests/interop/peers/mcp_client.mjs");
            serde_json::from_str(
                &run(command("node", &format!("{} {url} {mode} {credential}", script.display()), &folder))
                    .await,
            )
            .unwrap()
        };
        let metadata = format!(
            r#"resource_metadata="{}""#,
            url.replace("/mcp", "/.well-known/oauth-protected-resource/mcp")
        );
        let token_request = json!({ "grant_type": "client_credentials", "resource": url });
        let expected = json!({
            "version": version,
            "hasSession": has_sessions,
            "challenges": [
                format!("401 Bearer {metadata}"),
                format!(r#"403 Bearer error="insufficient_scope", scope="invoices:refund", {metadata}"#),
            ],
            "tokenRequests": [token_request, merged(token_request.clone(), json!({ "scope": "invoices:refund" }))],
            "tools": ["list_invoices", "refund"],
            "calls": {
                "list": "acme has the open invoices 41 and 42",
                "smallRefund": "refunded 500 cents of the invoice 42 of acme",
                "largeRefund": "refused: 403",
                "close": "refused: 403",
            },
        });
        assert_eq!(run_client("secret").await, expected);

        for (workload, tools, close) in [
            ("billing", json!(["close_books", "list_invoices"]), "closed the books of acme"),
            ("nested", json!(["list_invoices"]), "refused: 403"),
        ] {
            let seen = run_client(workload).await;
            assert_eq!(
                [&seen["version"], &seen["tools"], &seen["calls"]["close"]],
                [&json!(version), &tools, &json!(close)]
            );
            assert!(seen["calls"]["smallRefund"].as_str().unwrap().starts_with("refused: "), "{seen}");
        }
    }
}

#[tokio::test]
#[ignore = "needs Envoy and Python"]
async fn behind_envoy_each_tool_is_judged_and_a_body_that_is_cut_off_is_refused() {
    let folder = pki().await;
    folder.write(
        "authz.toml",
        format!("{}\n[[cedar.route]]\npath = '/mcp'\nmcp = true", example_config("envoy")),
    );
    folder.write("authz.cedar", r#"permit (principal, action, resource == Tool::"read");"#);
    let authz = Authz::start(&folder, "authz --config authz.toml --listen 127.0.0.1:0").await;
    let (_service, service) = python_service(&folder).await;
    let read = call("read", json!({}));
    folder.write("read", &read);
    folder.write("wipe", call("wipe", json!({})));
    // Its start is a whole message.
    folder.write("long", format!("{read}{}{}", " ".repeat(524_288), call("wipe", json!({}))));
    folder.write(
        "not-utf-8",
        [&br#"{"method":"tools/call","params":{"name":"read","arguments":{"a":""#[..], b"\xc3", br#""}}}"#]
            .concat(),
    );

    let as_shown = blocks("docs/mcp.md", "yaml").remove(0);
    let cutting = as_shown.replace("pack_as_bytes", "allow_partial_message: true, pack_as_bytes");
    let (as_text, without_body) =
        (as_shown.replace("pack_as_bytes: true", "pack_as_bytes: false"), String::new());
    let usual = "encode_raw_headers: true";
    for release in releases("envoy") {
        for (setting, expected) in [
            (
                &as_shown,
                &[
                    ("read", "ok"),
                    ("wipe", "forbidden"),
                    ("not-utf-8", "invalid_request"),
                    ("long", TOO_LARGE),
                ][..],
            ),
            (&cutting, &[("read", "ok"), ("long", "message_too_large")]),
            (&as_text, &[("read", "misconfigured")]),
            (&without_body, &[("read", "misconfigured")]),
        ] {
            let file = example_file("envoy.yaml").replace(usual, &format!("{usual}\n{:22}{setting}", ""));
            let ports = Ports { proxy: free_port(), service: service.port(), authz: authz.address().port() };
            let envoy = Proxy::asking(release, &file, &folder, ports).await;
            for (body, reason) in expected {
                // A client's own word that the body is whole must not count.
                let headers = [("content-type", "application/json"), ("x-envoy-auth-partial-body", "false")];
                let arguments = format!("{} --data-binary @{body} {}mcp", as_client("billing"), envoy.url);
                let seen = curl(&folder, &arguments, &headers).await;
                if *reason == TOO_LARGE {
                    assert_eq!(seen.status, 413, "{seen:?}");
                } else {
                    seen.is(reason);
                }
            }
        }
    }
}
