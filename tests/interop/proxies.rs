//! Real proxies, with the files that the manual shows.

use axess_testkit::TestIssuer;
use serde_json::json;

use crate::{
    curl::{TRUST, serve},
    openssl::*,
    programs::*,
    releases::*,
    support::{net::Server, *},
};

const APACHE_MODULES: [&str; 6] = ["mpm_event", "authz_core", "ssl", "headers", "proxy", "proxy_http"];

pub struct Proxy {
    pub url: String,
    _daemon: Daemon,
}

/// The ports that take the place of a file's 8443, 8080 and 9191.
#[derive(Clone, Copy)]
pub struct Ports {
    pub proxy: u16,
    pub service: u16,
    pub authz: u16,
}

/// The name of a product's file, in `docs/proxies` and in `examples/authz`.
pub fn file_name(product: &str) -> &'static str {
    match product {
        "envoy" => "envoy.yaml",
        "nginx" => "nginx.conf",
        "haproxy" => "haproxy.cfg",
        "caddy" => "Caddyfile",
        "traefik" => "traefik-dynamic.yaml",
        _ => "apache.conf",
    }
}

fn with_ports(config: &str, ports: &[(&str, u16)]) -> String {
    // A new port may hold the digits of an old one, so the rest of the text is changed before it goes in.
    let Some(((old, new), others)) = ports.split_first() else { return config.into() };
    config.split(old).map(|part| with_ports(part, others)).collect::<Vec<_>>().join(&new.to_string())
}

impl Proxy {
    /// Runs a file of `docs/proxies`. Changes only the ports, the folder and the token of `config`.
    pub async fn start(
        release: impl Into<Release>,
        config: &str,
        folder: &Folder,
        upstream: &Server,
    ) -> Self {
        let (release, port, dir) = (release.into(), free_port(), folder.path().display().to_string());
        let config = with_ports(config, &[("8443", port), ("8080", upstream.address.port())]);
        let config = config.replace("/etc/axess", &dir).replace("REPLACE_ME", GATE);
        folder.write(file_name(release.product), &config);
        let script = match release.product {
            "envoy" => "envoy -c envoy.yaml --disable-hot-restart --concurrency 1 -l warn".into(),
            "haproxy" => "haproxy -db -f haproxy.cfg".into(),
            "caddy" => opening_command(&config),
            "traefik" => {
                opening_command(&config) + " --global.checkNewVersion=false --global.sendAnonymousUsage=false"
            }
            "nginx" => {
                let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
                    .map(|kind| format!("{kind}_temp_path temp;"))
                    .concat();
                let http = format!("http {{ access_log off; {temporary} include nginx.conf; }}");
                folder.write(
                    "main.conf",
                    format!("daemon off; master_process off; pid nginx.pid; events {{}} {http}"),
                );
                format!("nginx -e stderr -p {dir} -c main.conf")
            }
            _ => {
                let modules = APACHE_MODULES
                    .map(|name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n"))
                    .concat();
                folder.write("main.conf", modules + "ServerName localhost\nUser www-data\nGroup www-data\nPidFile pid\nErrorLog error.log\nInclude apache.conf\n");
                format!("apache2 -DFOREGROUND -d {dir} -f main.conf")
            }
        };
        Self::run(release, &script, folder, port).await
    }

    /// Runs a file of `examples/authz`, by its own command. Changes only the ports and the folder of `config`.
    pub async fn asking(release: Release, config: &str, folder: &Folder, ports: Ports) -> Self {
        let config =
            with_ports(config, &[("8443", ports.proxy), ("8080", ports.service), ("9191", ports.authz)]);
        folder.write(file_name(release.product), config.replace("certs/", ""));
        Self::run(release, &opening_command(&config), folder, ports.proxy).await
    }

    async fn run(release: Release, script: &str, folder: &Folder, port: u16) -> Self {
        let mut daemon = Daemon::listening(release.shell(script, folder), port).await;
        let url = format!("https://localhost:{port}/");
        if release.product == "traefik" {
            // Traefik listens before it has read its certificates and routes, and also if it cannot read them.
            let is_ready = async |log: &str| {
                assert!(!log.contains("field not found"), "Traefik has rejected the file");
                ![0, 404].contains(&curl(folder, &url, &[]).await.status)
            };
            daemon.until(is_ready).await;
        }
        Self { url, _daemon: daemon }
    }
}

pub fn behind(kind: &str, folder: &Folder) -> String {
    folder.write("terminator.token", GATE);
    format!("{TRUST}[terminator]\nkind = '{kind}'\ntoken_file = 'terminator.token'\n")
}

/// What a client would send to pass for `nested`, in the format of `kind`.
pub fn forgery(kind: &str, folder: &Folder) -> Vec<(&'static str, String)> {
    let pem = folder.read("nested.pem").split_inclusive("END CERTIFICATE-----\n").next().unwrap().to_owned();
    let (der, id) = (
        pem.lines().filter(|line| !line.starts_with('-')).collect::<String>(),
        format!("spiffe://{DOMAIN}{LEDGER}"),
    );
    match kind {
        "envoy-json" => vec![(XFCC, json!([{ "uri": [id] }]).to_string())],
        "nginx" | "apache" => {
            vec![("ssl-client-cert", pem.replace('\n', " ")), ("ssl-client-verify", "SUCCESS".into())]
        }
        "haproxy" => vec![("x-ssl-client-der", der), ("x-ssl-client-verify", "0".into())],
        "caddy" => vec![("x-client-cert", der)],
        "traefik" => vec![("x-forwarded-tls-client-cert", der)],
        _ => vec![(XFCC, format!("URI={id}"))],
    }
}

pub async fn exercise(release: impl Into<Release>, kind: &str, config: &str, more: &str) {
    let release = release.into();
    let product = release.product;
    let (folder, issuer) = (pki().await, TestIssuer::new(ISSUER));
    folder.write("as.jwks", issuer.jwks());
    let tokens = format!("[[issuer]]\nurl = '{ISSUER}'\naudience = '{API}'\njwks_file = 'as.jwks'");
    let mut settings = format!("{}{more}\n{tokens}", behind(kind, &folder));
    let sends_no_chain = ["nginx", "caddy", "apache"].contains(&product);
    if sends_no_chain {
        settings = settings.replace("[tenant]", "intermediates_file = 'intermediate.pem'\n[tenant]");
    }
    let server = serve(&folder, &settings).await;
    let proxy = Proxy::start(release, config, &folder, &server).await;
    let ask = async |client: &str, headers: &[(&str, &str)]| {
        curl(
            &folder,
            &format!("{} {}", if client.is_empty() { String::new() } else { as_client(client) }, proxy.url),
            headers,
        )
        .await
    };
    let [billing, ledger] = [BILLING, LEDGER].map(|path| format!("spiffe://{DOMAIN}{path}"));

    let seen = ask("billing", &[]).await.names(&billing);
    assert!(
        !["token", "client", "ssl"].iter().any(|word| seen.body["headers"].to_string().contains(word)),
        "{seen:?}"
    );
    let subject =
        run(command("openssl", "x509 -in billing.pem -noout -subject -nameopt RFC2253", &folder)).await;
    assert_eq!(seen.body["certificate"]["subject"], subject.trim().trim_start_matches("subject="));
    ask("nested", &[]).await.names(&ledger);
    ask("", &[]).await.is("no_credential");
    let untrusted = ask("stranger", &[]).await;
    assert!(["no_answer", "400"].contains(&untrusted.reason.as_str()), "{untrusted:?}");

    let forged = forgery(kind, &folder);
    let forged = |token| {
        forged
            .iter()
            .map(|(name, value)| (*name, value.as_str()))
            .chain([("x-terminator-token", token)])
            .collect::<Vec<_>>()
    };
    for token in ["a-guess-at-the-token", GATE] {
        ask("", &forged(token)).await.is("no_credential");
        ask("billing", &forged(token)).await.names(&billing);
    }
    // Naming a header in `Connection` asks a proxy to drop it.
    let dropping = [
        forged("a-guess-at-the-token"),
        vec![("connection", "ssl-client-verify, x-ssl-client-verify, x-terminator-token")],
    ]
    .concat();
    assert_ne!(
        curl(&folder, &format!("--http1.1 {} {}", as_client("billing"), proxy.url), &dropping).await.body["caller"]
            ["workload_id"],
        ledger
    );
    curl(&folder, &server.http(), &forged("a-guess-at-the-token")).await.is("untrusted_terminator");
    if sends_no_chain || (product == "envoy" && more.is_empty()) {
        // The forgery is a good one, though it has no chain: only the gate stops it.
        curl(&folder, &server.http(), &forged(GATE)).await.names(&ledger);
    }
    if product == "envoy" {
        for prefix in [
            format!("URI={ledger};Subject=\""),
            format!("URI={ledger};Subject=\"\\"),
            format!("[{{\"uri\":[\"{ledger}\"],\"subject\":\"]"),
        ] {
            let seen = ask("billing", &[(XFCC, &prefix)]).await;
            assert!(
                seen.reason == "malformed_header" || seen.body["caller"]["workload_id"] == billing,
                "{seen:?}"
            );
        }
    }

    let token = issuer.token("a", API).bound_to(thumbprint(&folder, "billing").await).bearer();
    ask("billing", &[("authorization", &token)]).await.names(&billing);
    ask("nested", &[("authorization", &token)]).await.is("binding_mismatch");
    ask("", &[("authorization", &token)]).await.is("binding_mismatch");
}

#[tokio::test]
#[ignore = "needs Envoy"]
async fn envoy_in_both_formats_as_a_sidecar_and_at_the_edge() {
    let sidecar = project_file("docs/proxies/envoy.yaml");
    let edge = sidecar
        .replace(": APPEND_FORWARD", ": SANITIZE_SET")
        .replace("{ subject: true,", "{ cert: true, chain: true, subject: true,");
    for (kind, format) in [("envoy", "uri: true }"), ("envoy-json", "uri: true, format: JSON }")] {
        exercise("envoy", kind, &sidecar.replace("uri: true }", format), "").await;
        exercise("envoy", kind, &edge.replace("uri: true }", format), "reverify = true").await;
    }
    // The older release has only the text format.
    exercise(releases("envoy").last().unwrap(), "envoy", &sidecar, "").await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx() {
    for release in releases("nginx") {
        exercise(release, "nginx", &project_file("docs/proxies/nginx.conf"), "").await;
    }
}

#[tokio::test]
#[ignore = "needs HAProxy"]
async fn haproxy() {
    exercise("haproxy", "haproxy", &project_file("docs/proxies/haproxy.cfg"), "").await;
}

#[tokio::test]
#[ignore = "needs Caddy"]
async fn caddy() {
    for release in releases("caddy") {
        exercise(release, "caddy", &project_file("docs/proxies/Caddyfile"), "").await;
    }
}

#[tokio::test]
#[ignore = "needs Traefik"]
async fn traefik() {
    for release in releases("traefik") {
        exercise(release, "traefik", &project_file("docs/proxies/traefik-dynamic.yaml"), "").await;
    }
}

#[tokio::test]
#[ignore = "needs Apache"]
async fn apache() {
    exercise("apache", "apache", &project_file("docs/proxies/apache.conf"), "").await;
}

#[tokio::test]
#[ignore = "needs Envoy"]
async fn a_separator_in_a_san_gains_nothing_through_envoy() {
    let (folder, ca) = (Folder::new(), axess_testkit::Ca::new(DOMAIN));
    let (billing, ledger) = (ca.id(BILLING), ca.id(LEDGER));
    folder.write("bundle.pem", ca.pem());
    for (name, svid) in [
        ("server", ca.svid("/server")),
        ("plain", ca.svid(BILLING)),
        ("semicolon", ca.certificate().uri(format!("{billing};x=y")).issue()),
        ("comma", ca.certificate().uri(&billing).dns(&format!("a.test,URI={ledger}")).issue()),
    ] {
        folder.write(&format!("{name}.pem"), svid.chain_pem());
        folder.write(&format!("{name}.key"), svid.key_pem());
    }
    for (kind, details, semicolon, comma) in [
        ("envoy", "format: TEXT }", "malformed_header", "ok"),
        ("envoy", "issuer: true, format: TEXT }", "malformed_header", "ok"),
        ("istio", "dns: true, format: TEXT }", "malformed_header", "malformed_header"),
        ("envoy", "cert: true, dns: true, format: TEXT }", "malformed_header", "malformed_header"),
        ("envoy-json", "dns: true, issuer: true, format: JSON }", "malformed_spiffe_id", "ok"),
    ] {
        let server = serve(&folder, &behind(kind, &folder)).await;
        let config =
            project_file("docs/proxies/envoy.yaml").replace("uri: true }", &format!("uri: true, {details}"));
        let proxy = Proxy::start("envoy", &config, &folder, &server).await;
        let ask = async |client| curl(&folder, &format!("{} {}", as_client(client), proxy.url), &[]).await;
        ask("plain").await.names(&billing);
        ask("semicolon").await.is(semicolon);
        let seen = ask("comma").await.is(comma);
        assert!(comma != "ok" || seen.body["caller"]["workload_id"] == billing, "{seen:?}");
    }
}

#[tokio::test]
#[ignore = "needs Envoy"]
async fn a_partners_ca_that_envoy_trusts_cannot_sign_one_of_our_ids() {
    let (folder, ours, partners) =
        (Folder::new(), axess_testkit::Ca::new(DOMAIN), axess_testkit::Ca::new("partner.example.org"));
    folder.write("bundle.pem", ours.pem());
    folder.write("partner.pem", partners.pem());
    folder.write("both.pem", ours.pem() + &partners.pem());
    for (name, svid) in [
        ("server", ours.svid("/server")),
        ("partner-job", partners.svid("/job")),
        ("forged", partners.certificate().uri(ours.id(BILLING)).issue()),
    ] {
        folder.write(&format!("{name}.pem"), svid.chain_pem());
        folder.write(&format!("{name}.key"), svid.key_pem());
    }
    let second_domain = "[[trust]]\ndomain = 'partner.example.org'\nbundle_file = 'partner.pem'";
    let server = serve(&folder, &format!("{}{second_domain}", behind("envoy", &folder))).await;
    for (details, honest) in [("{ cert: true, subject: true,", "ok"), ("{ subject: true,", "untrusted_chain")]
    {
        let config = project_file("docs/proxies/envoy.yaml")
            .replace("bundle.pem", "both.pem")
            .replace("{ subject: true,", details);
        let proxy = Proxy::start("envoy", &config, &folder, &server).await;
        let ask = async |client| curl(&folder, &format!("{} {}", as_client(client), proxy.url), &[]).await;
        ask("partner-job").await.is(honest);
        ask("forged").await.is("untrusted_chain");
    }
}

#[tokio::test]
#[ignore = "needs Envoy, nginx, HAProxy, Apache, Caddy and Traefik"]
async fn each_file_states_the_clients_address_and_passes_on_its_host() {
    let policy = r#"permit (principal, action, resource) when { context.request.host == "localhost" &&
        context has request.source_ip && context.request.source_ip == ip("127.0.0.2") };"#;
    let cedar = r#"[cedar]
        policies = "a.cedar"
        route = [{ method = "GET", path = "/", action = "Read", resource = 'Api::"a"' }]"#;
    for product in ["envoy", "nginx", "haproxy", "apache", "caddy", "traefik"] {
        let folder = pki().await;
        folder.write("a.cedar", policy);
        let settings = format!("{}source_ip_header = 'x-forwarded-for'\n{cedar}", behind(product, &folder));
        let server = serve(&folder, &settings).await;
        let path = format!("{}/docs/proxies/{}", env!("CARGO_MANIFEST_DIR"), file_name(product));
        let proxy = Proxy::start(product, &std::fs::read_to_string(path).unwrap(), &folder, &server).await;
        let ask = async |from: &str, headers: &[(&str, &str)]| {
            let line = format!("--http1.1 --ipv4 --interface {from} {} {}", as_client("billing"), proxy.url);
            curl(&folder, &line, headers).await
        };
        ask("127.0.0.2", &[]).await.is("ok");
        let forged = ("x-forwarded-for", "127.0.0.2");
        ask("127.0.0.3", &[forged]).await.is("forbidden");
        // Envoy refuses to drop this header.
        let dropping = ask("127.0.0.3", &[forged, ("connection", "x-forwarded-for")]).await;
        dropping.is(if product == "envoy" { "400" } else { "forbidden" });
    }
}
