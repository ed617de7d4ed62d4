//! `axess serve`.

use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};

use crate::{INVOICE, Project, Serving, TOKEN};

#[test]
#[ignore = "needs curl"]
fn serve_answers_curl_over_tls_or_behind_a_mesh_and_stops_on_sigterm() {
    let project = Project::new();
    project.behind_istio();
    let meshed = format!(
        "-H x-forwarded-client-cert:URI=spiffe://dev.example.com/billing -H x-terminator-token:{TOKEN}"
    );
    for (config, credentials) in
        [("axess.toml", "--cert certs/billing.pem --key certs/billing.key"), ("mesh.toml", &meshed)]
    {
        let mut command = project
            .command(env!("CARGO_BIN_EXE_axess"), &format!("serve --config {config} --listen 127.0.0.1:0"));
        let mut serving = Serving(command.stderr(Stdio::piped()).spawn().unwrap());
        let mut log = BufReader::new(serving.0.stderr.take().unwrap()).lines().map(Result::unwrap);
        let url = log.find_map(|line| Some(line.split_once("listening on ")?.1.to_owned())).unwrap();
        let curl = |options: &str, path: &str| {
            let line =
                format!("-sS --noproxy * --cacert certs/bundle.pem -w ~%{{http_code}} {options} {url}{path}");
            String::from_utf8(project.command("curl", &line).output().unwrap().stdout).unwrap()
        };
        assert!(curl(credentials, INVOICE).ends_with(r#""service_name":"billing","attributes":{}} 200"#));
        assert!(curl("-g", INVOICE).ends_with(r#""reason":"no_credential"} 401"#));
        assert_eq!(curl("-H x-forwarded-client-cert:forged", "/healthz"), "ok\n 200");
        assert!(curl("-g", "/readyz").starts_with(r#"{"ready":true"#));

        project.command("sh", &format!("-c kill~-TERM~{}", serving.0.id())).status().unwrap();
        assert_eq!(log.filter(|line| line.contains("axess::audit")).count(), 2);
        assert!(serving.0.wait().unwrap().success());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn check_fails_where_no_token_could_be_verified() {
    let project = Project::new();
    let issuer = axess_testkit::TestIssuer::new("https://as.example.com");
    let keys = axum::Router::new()
        .route("/good", axum::routing::get(issuer.jwks()))
        .route("/empty", axum::routing::get(r#"{"keys":[]}"#))
        .route("/null", axum::routing::get(r#"{"keys":null}"#))
        .route("/secret", axum::routing::get(r#"{"keys":[{"kty":"oct","k":"AA"}]}"#));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, keys).into_future());
    for (path, status, finding) in [
        ("good", 0, "ok    keys https://as.example.com"),
        ("empty", 1, "no usable signing key: it is empty"),
        ("null", 1, "no usable signing key: it is empty"),
        ("secret", 1, "its `kty` is missing or unsupported"),
    ] {
        let table = format!(
            "[[issuer]]\nurl = '{}'\naudience = 'a'\njwks_url = 'http://{address}/{path}'",
            issuer.url()
        );
        project.write("issuer.toml", table);
        project.expect(status, "check --config issuer.toml", finding);
    }
    project.write("svid.toml", project.read("axess.toml") + "\n[jwt_svid]\naudience = 'a'");
    project.expect(1, "check --config svid.toml", "no bundle holds a usable JWT key");
}
