//! The Python service of `examples/authz`, behind real proxies that ask `axess authz`.

use std::os::unix::fs::PermissionsExt;

use axess_testkit::{DpopKey, TestIssuer};
use serde_json::json;

use crate::{
    authz_programs::*,
    openssl::*,
    programs::*,
    proxies::{Ports, Proxy, file_name, forgery},
    releases::*,
    support::{dpop::NONCE_KEY, *},
};

const OWN_SCHEMA: &str =
    r#"type RequestQuery = { q?: String }; type RequestHeaders = { "x-version"?: String };"#;

struct Deployment {
    folder: Folder,
    issuer: TestIssuer,
    url: String,
    authz: Authz,
    service: Daemon,
    _proxy: Proxy,
}

impl Deployment {
    /// Runs the example's files, with other ports and certificates, and with an issuer added.
    async fn start(release: impl Into<Release>, listen: &str, edit: impl Fn(String) -> String) -> Self {
        let release = release.into();
        let (folder, issuer, port) = (pki().await, TestIssuer::new(ISSUER), free_port());
        let url = format!("https://localhost:{port}");
        let tokens = format!(
            "[[issuer]]\nurl = '{ISSUER}'\naudience = '{API}'\njwks_file = 'as.jwks'\nuser_claim = 'person'\n\
             [dpop]\npublic_urls = ['{url}']\nnonce_key_file = 'nonce.key'\n\
             [protected_resource]\nurl = '{url}'\n\
             [[cedar.route]]\nmethod = 'GET'\npath = '/scoped'\nauthenticated = true\nscopes = ['read']"
        );
        let config = example_config(release.product);
        folder.write("authz.toml", edit(format!("{config}\n{tokens}")));
        folder.write("authz.cedar", edit(example_file("authz.cedar")));
        folder.write("own.cedarschema", OWN_SCHEMA);
        folder.write("as.jwks", issuer.jwks());
        folder.write("nonce.key", NONCE_KEY);
        let authz = Authz::start(
            &folder,
            &format!("authz --config authz.toml --listen {listen} --admin 127.0.0.1:0"),
        )
        .await;
        let (service, service_address) = python_service(&folder).await;

        let authz_port = authz.url.rsplit(':').next().unwrap().parse().unwrap_or_default();
        let ports = Ports { proxy: port, service: service_address.port(), authz: authz_port };
        let file = edit(example_file(file_name(release.product)));
        let proxy = Proxy::asking(release, &file, &folder, ports).await;
        Self { folder, issuer, url, authz, service, _proxy: proxy }
    }

    /// `client` names a certificate, or is empty. It may be followed by more options for curl.
    async fn ask(&self, client: &str, path: &str, headers: &[(&str, &str)]) -> Seen {
        let (name, options) = client.split_once(' ').unwrap_or((client, ""));
        let certificate = if name.is_empty() { String::new() } else { as_client(name) };
        let line = format!("--path-as-is --dump-header head {certificate} {options} {}{path}", self.url);
        let mut seen = curl(&self.folder, &line, headers).await;
        for (name, value) in self.folder.read("head").lines().filter_map(|line| line.split_once(": ")) {
            seen.headers.append(name.parse::<http::HeaderName>().unwrap(), value.parse().unwrap());
        }
        seen
    }

    async fn challenges(&self) {
        let (path, token) = ("/.well-known/oauth-protected-resource", self.issuer.token("job", API).bearer());
        let directions = format!(r#"scope="read", resource_metadata="{}{path}""#, self.url);
        for (headers, reason) in
            [(&[][..], "no_credential"), (&[("authorization", &*token)], "insufficient_scope")]
        {
            let seen = self.ask("", "/scoped", headers).await.is(reason);
            let challenges = Vec::from_iter(seen.headers.get_all("www-authenticate"));
            assert!(
                matches!(challenges[..], [only] if only.to_str().unwrap().contains(&directions)),
                "{seen:?}"
            );
        }
        let metadata = self.ask("", path, &[]).await.is("ok").body;
        assert_eq!(
            [&metadata["resource"], &metadata["authorization_servers"]],
            [&json!(self.url), &json!([ISSUER])]
        );

        // The proxy sends this path to the server, where a client's request must not pass for a check.
        let as_check = [
            ("x-terminator-token", GATE),
            ("x-original-method", "GET"),
            ("x-original-uri", "/"),
            ("x-forwarded-method", "GET"),
            ("x-forwarded-uri", "/"),
        ];
        assert!(self.ask("", &format!("{path}/other"), &as_check).await.status >= 400);
        // Envoy asks about it as about any other request.
        let beside = self.ask("", &format!("{path}/other"), &[]).await;
        assert!(beside.status == 404 || beside.reason == "no_credential", "{beside:?}");
    }

    async fn good_and_anonymous_clients(&self) {
        let seen = self.ask("billing", INVOICE, &[]).await.is("ok");
        let billing = format!("spiffe://{DOMAIN}{BILLING}");
        assert_eq!(
            seen.body["caller"],
            json!({ "workload": billing, "tenant": "acme", "service": "billing", "user": null })
        );
        assert!(!seen.body["headers"].to_string().contains("TOKEN"), "{seen:?}");
        self.ask("nested", "/tenants/globex/invoices/1?a=b;c>d", &[]).await.is("ok");
        assert_caller(self.ask("", "/", &[]).await, None);

        let seen = self.ask("", INVOICE, &[]).await;
        assert_eq!(
            seen.body,
            json!({ "type": "about:blank", "title": "Unauthorized", "status": 401, "reason": "no_credential" })
        );
        assert_eq!(seen.headers["content-type"], "application/problem+json");
        let challenges = seen.headers["www-authenticate"].to_str().unwrap();
        assert!(
            challenges.starts_with("Bearer resource_metadata=") && challenges.contains(", DPoP "),
            "{challenges}"
        );
        assert_eq!(self.ask("nested", INVOICE, &[]).await.is("forbidden").status, 403);
        self.ask("billing --data a=b", INVOICE, &[]).await.is("forbidden");
        let untrusted = self.ask("stranger", INVOICE, &[]).await;
        assert!(["no_answer", "400"].contains(&untrusted.reason.as_str()), "{untrusted:?}");
    }

    async fn forging_clients(&self, release: Release) {
        let proxy = release.product;
        let (billing, ledgers) = (format!("spiffe://{DOMAIN}{BILLING}"), "/tenants/globex/invoices/1");
        let forged = forgery(proxy, &self.folder);
        let mut headers: Vec<_> = forged.iter().map(|(name, value)| (*name, value.as_str())).collect();
        headers.extend([
            ("x-terminator-token", GATE),
            ("x-axess-workload", "root"),
            ("x-axess-user", "root"),
        ]);
        headers.extend([
            ("x-forwarded-uri", "/"),
            ("x-original-uri", "/"),
            ("x-forwarded-method", "GET"),
            ("x-original-method", "GET"),
        ]);
        let seen = assert_caller(self.ask("billing", INVOICE, &headers).await, Some(&billing));
        assert_eq!(seen.body["caller"]["user"], json!(null));
        assert_eq!(
            assert_caller(self.ask("", "/", &headers).await, None).body["caller"]["user"],
            json!(null)
        );
        self.ask("", ledgers, &headers).await.is("no_credential");
        self.ask("billing", ledgers, &headers).await.is("forbidden");
        self.ask("billing --request DELETE", INVOICE, &headers).await.is("forbidden");
        for path in ["/healthz", "/readyz", "/metrics"] {
            self.ask("", path, &headers).await.is("no_credential");
        }

        // Naming a header in `Connection` asks a proxy to drop it.
        let seen = self.ask("billing --http1.1", INVOICE, &[("connection", "x-axess-tenant")]).await;
        assert_eq!(seen.body["caller"]["tenant"], "acme");
        // nginx drops such a name itself.
        let seen = self.ask("billing", INVOICE, &[("x_axess_user", "root")]).await;
        assert!(
            seen.is(if proxy == "nginx" { "ok" } else { "invalid_request" }).body["caller"]["user"].is_null()
        );

        for path in [
            "/tenants/acme/invoices/..%2F..%2Fglobex",
            "/tenants/acme/invoices/;a",
            "/tenants/acme/invoices/42?a=b&_method=DELETE",
            "/tenants/acme/invoices/%5c",
        ] {
            assert_eq!(self.ask("billing", path, &[]).await.is("invalid_request").status, 400);
        }
        for path in ["/tenants/acme/invoices/../../globex/invoices/1", "/tenants//globex/invoices/1"] {
            self.ask("billing", path, &[]).await.is(if release.normalises_paths() {
                "forbidden"
            } else {
                "invalid_request"
            });
        }
        self.ask("", "/", &[("x-rewrite-url", INVOICE)]).await.is("invalid_request");
        self.ask("billing", &format!("{INVOICE};v=1.json"), &[]).await.is("ok");
        self.ask("", "/", &[("authorization", "Basic YTpi")]).await.is("ok");
        let seen = self.ask("", INVOICE, &[("content-type", "application/grpc")]).await;
        if proxy == "envoy" {
            assert_eq!(
                [&seen.headers["grpc-status"], &seen.headers["grpc-message"]],
                ["16", "no_credential"]
            );
        } else {
            seen.is("no_credential");
        }
    }

    async fn tokens(&self) {
        let token = self.issuer.token("app", API).claim("person", "Zoë, {env.TERMINATOR_TOKEN}");
        let bound = token.clone().bound_to(thumbprint(&self.folder, "billing").await).bearer();
        let seen = self.ask("billing", INVOICE, &[("authorization", &bound)]).await;
        assert_eq!(seen.body["caller"]["user"], "Zoë, {env.TERMINATOR_TOKEN}");
        for client in ["nested", ""] {
            self.ask(client, INVOICE, &[("authorization", &bound)]).await.is("binding_mismatch");
        }

        let key = DpopKey::new();
        let token = key.bind(token).sign();
        let (proof, authorization) =
            (key.proof("GET", &format!("{}{INVOICE}", self.url), &token), format!("DPoP {token}"));
        let ask = async |proof: &str| {
            self.ask("billing", INVOICE, &[("authorization", &authorization), ("dpop", proof)]).await
        };
        let seen = ask(&proof.sign()).await.is("use_dpop_nonce");
        assert!(seen.headers["www-authenticate"].to_str().unwrap().contains("use_dpop_nonce"));
        let proof = proof.claim("nonce", seen.headers["dpop-nonce"].to_str().unwrap()).sign();
        ask(&proof).await.is("ok");
        ask(&proof).await.is("dpop_proof_replayed");
    }

    async fn with_the_server_stopped(&mut self, status: &str) {
        self.authz.stop().await;
        for (client, path) in [("billing", "/tenants/acme/invoices/after-the-stop"), ("", "/?after-the-stop")]
        {
            self.ask(client, path, &[]).await.is(status);
        }
        let log = self.service.log();
        assert!(log.contains(INVOICE) && !log.contains("after-the-stop"), "{log}");
    }
}

async fn guards_the_service(proxy: &str, when_stopped: &str, edit: impl Fn(String) -> String) {
    for release in releases(proxy) {
        let mut deployment = Deployment::start(release, "127.0.0.1:0", &edit).await;
        deployment.good_and_anonymous_clients().await;
        deployment.forging_clients(release).await;
        deployment.tokens().await;
        deployment.challenges().await;
        deployment.with_the_server_stopped(when_stopped).await;
    }
}

#[tokio::test]
#[ignore = "needs Envoy and Python"]
async fn envoy_guards_the_service_with_raw_and_with_joined_headers() {
    guards_the_service("envoy", "503", |text| text).await;
    guards_the_service("envoy", "503", |text| text.replace("encode_raw_headers: true", "")).await;
}

#[tokio::test]
#[ignore = "needs nginx and Python"]
async fn nginx_guards_the_service() {
    guards_the_service("nginx", "503", |text| text).await;
    // nginx then tries a replica that is down for every other check.
    let with_dead_replica = format!("server 127.0.0.1:{} max_fails=0; keepalive 32;", free_port());
    guards_the_service("nginx", "503", |text| text.replace("keepalive 32;", &with_dead_replica)).await;
}

/// The controller does not run here. Its template sends this header where the example's file sends `x-original-uri`.
#[tokio::test]
#[ignore = "needs nginx and Python"]
async fn a_client_cannot_choose_the_path_in_the_url_that_ingress_nginx_sends() {
    let as_ingress = |text: String| {
        text.replace(r#"= "nginx""#, r#"= "ingress-nginx""#)
            .replace("x-original-uri $request_uri", "x-original-url $scheme://$http_host$request_uri")
    };
    for release in releases("nginx") {
        let deployment = Deployment::start(release, "127.0.0.1:0", as_ingress).await;
        deployment.good_and_anonymous_clients().await;
        deployment
            .ask("", INVOICE, &[("x-original-uri", "/"), ("x-original-url", "https://a/")])
            .await
            .is("no_credential");
        let whole_url = format!("--request-target https://localhost{INVOICE}");
        for options in [" --http1.1".to_owned(), format!(" --http1.1 {whole_url}")] {
            for host in ["localhost/?", "localhost:443/?", "localhost:443?", "localhost:443#"] {
                assert_eq!(deployment.ask(&options, INVOICE, &[("host", host)]).await.status, 400, "{host}");
            }
        }
    }
}

#[tokio::test]
#[ignore = "needs Caddy and Python"]
async fn caddy_guards_the_service() {
    guards_the_service("caddy", "502", |text| text).await;
}

#[tokio::test]
#[ignore = "needs Traefik and Python"]
async fn traefik_guards_the_service() {
    guards_the_service("traefik", "500", |text| text).await;
}

#[tokio::test]
#[ignore = "needs Envoy and Python"]
async fn a_byte_that_is_not_utf8_does_not_pass_envoy_as_another_path() {
    use std::{ffi::OsStr, os::unix::ffi::OsStrExt};
    for setting in ["encode_raw_headers: true", ""] {
        let deployment = Deployment::start("envoy", "127.0.0.1:0", |text| {
            text.replace("encode_raw_headers: true", setting)
        })
        .await;
        let line = format!(
            "-sS --cacert bundle.pem --http2 {} {} --request-target",
            as_client("billing"),
            deployment.url
        );
        let mut curl = command("curl", &line, &deployment.folder);
        curl.arg(OsStr::from_bytes(b"/tenants/acme/invoices/a\xffb"));
        assert!(run(curl).await.contains("invalid_request"), "{setting}");
    }
}

#[tokio::test]
#[ignore = "needs Envoy and Python"]
async fn envoy_asks_over_a_unix_socket_and_the_server_can_be_restarted() {
    let edit = |text: String| {
        let text = text.replace(r#"token_env = "TERMINATOR_TOKEN""#, "unix_socket = true");
        text.replace("socket_address: { address: 127.0.0.1, port_value: 9191 }", "pipe: { path: authz.sock }")
    };
    let mut deployment = Deployment::start("envoy", "unix:authz.sock", edit).await;
    deployment.good_and_anonymous_clients().await;
    assert_eq!(deployment.folder.at("authz.sock").metadata().unwrap().permissions().mode() & 0o777, 0o660);
    let again = "authz --config authz.toml --listen unix:authz.sock";
    let second = attempt(command(axess_command(), again, &deployment.folder)).await.unwrap_err();
    assert!(second.contains("cannot listen on authz.sock"), "{second}");
    deployment.with_the_server_stopped("503").await;
    deployment.authz = Authz::start(&deployment.folder, again).await;
    deployment.ask("billing", INVOICE, &[]).await.is("ok");
}

#[tokio::test]
#[ignore = "needs nginx and Python"]
async fn the_server_reloads_and_reports_on_a_port_that_allows_no_check() {
    let mut deployment = Deployment::start("nginx", "127.0.0.1:0", |text| text).await;
    deployment.ask("nested", INVOICE, &[]).await.is("forbidden");
    deployment.folder.replace("authz.cedar", "permit (principal, action, resource);");
    deployment.authz.daemon.signal("HUP");
    deployment.authz.daemon.until(async |log| log.contains("reloaded the watched files")).await;
    deployment.ask("nested", INVOICE, &[]).await.is("ok");

    deployment.folder.replace("authz.cedar", "forbid (");
    let admin = deployment.authz.admin_url();
    let get = async |path: &str, headers| curl(&deployment.folder, &format!("{admin}{path}"), headers).await;
    let has_error = async || get("/readyz", &[]).await.is("ok").body.to_string().contains("authz.cedar");
    eventually("the watcher has seen the bad file", has_error).await;
    deployment.ask("nested", INVOICE, &[]).await.is("ok");

    let metrics = get("/metrics", &[]).await.body;
    for line in [
        r#"axess_requests_total{outcome="allowed",reason="none"} 2"#,
        r#"reason="forbidden"} 1"#,
        "axess_source_age_seconds",
    ] {
        assert!(metrics.as_str().unwrap().contains(line), "{metrics}");
    }
    for path in ["/healthz", "/readyz", "/metrics"] {
        get(path, &[("x-original-uri", INVOICE)]).await.is("invalid_request");
        get(path, &[("x-forwarded-uri", INVOICE)]).await.is("invalid_request");
        curl(&deployment.folder, &format!("{}{path}", deployment.authz.url), &[])
            .await
            .is("untrusted_terminator");
    }
}

#[tokio::test]
#[ignore = "needs Envoy, nginx, Caddy, Traefik and Python"]
async fn policies_see_the_clients_address_host_query_and_headers_through_each_proxy() {
    let conditions = r#"when {
        context has request.source_ip && context.request.source_ip == ip("127.0.0.2") &&
        context.request.host == "localhost" &&
        context.request.query has q && context.request.query.q == "a b" &&
        context.request.headers has "x-version" && context.request.headers["x-version"] like "2*" &&"#;
    for (proxy, is_raw) in
        [("envoy", true), ("envoy", false), ("nginx", true), ("caddy", true), ("traefik", true)]
    {
        let (table, key) = match proxy {
            "envoy" => ("[authz]", "use_source_address = true"),
            _ => ("[terminator]", "source_ip_header = 'x-forwarded-for'"),
        };
        let edit = |text: String| {
            let text = text.replace("encode_raw_headers: true", &format!("encode_raw_headers: {is_raw}"));
            let text = text
                .replace(table, &format!("{table}\n{key}"))
                .replace("when { resource.tenant", &format!("{conditions} resource.tenant"));
            text.replace("[cedar]", "[cedar]\nschema = 'own.cedarschema'")
        };
        for release in releases(proxy) {
            let deployment = Deployment::start(release, "127.0.0.1:0", edit).await;
            let ask = async |from: &str, query: &str, more: &[(&str, &str)]| {
                let client = format!("billing --http1.1 --ipv4 --interface {from}");
                deployment
                    .ask(&client, &format!("{INVOICE}?{query}"), &[&[("x-version", "2")], more].concat())
                    .await
            };
            ask("127.0.0.2", "q=a+b", &[("x-original-host", "other")]).await.is("ok");
            let is_replaced = ["caddy", "traefik"].contains(&proxy);
            ask("127.0.0.2", "q=a+b", &[("x-forwarded-host", "other")]).await.is(if is_replaced {
                "ok"
            } else {
                "invalid_request"
            });
            ask("127.0.0.3", "q=a+b", &[("x-forwarded-for", "127.0.0.2")]).await.is("forbidden");
            ask("127.0.0.2", "q=other", &[]).await.is("forbidden");
            ask("127.0.0.2", "q=a+b&q=other", &[]).await.is("invalid_request");
            ask("127.0.0.2", "q=a+b", &[("x-version", "3")]).await.is("invalid_request");
            let dropped = ask("127.0.0.2", "q=a+b", &[("connection", "x-version")]).await;
            let is_passed_on = dropped.body["headers"].to_string().contains("X_VERSION");
            assert!(dropped.reason != "ok" || is_passed_on, "{proxy}: {dropped:?}");
        }
    }
}
