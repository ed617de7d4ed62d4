//! A client's certificate expires behind each real proxy, and Envoy connects to the `peers` gate.

use axess::{Config, trust::Identity};
use axess_testkit::{Ca, TestClock};

use crate::{
    curl::{TLS, TRUST, serve},
    openssl::*,
    programs::*,
    proxies::{Proxy, behind},
    support::{log::Log, net::*, *},
};

#[derive(PartialEq)]
enum Ending {
    ByAge,
    ByRefusal,
}

/// The client resumes its session if the proxy lets it, and then never shows its new certificate.
async fn expire_behind(product: &str, file: &str, changes: &[(&str, &str)], ending: Ending) {
    let (folder, ca, clock) = (Folder::new(), Ca::new(DOMAIN), TestClock::new());
    let own = ca.svid("/server");
    folder.write("bundle.pem", ca.pem());
    folder.write("server.pem", own.chain_pem());
    folder.write("server.key", own.key_pem());
    folder.write("server-and-key.pem", own.chain_pem() + own.key_pem());
    let mut config = project_file(&format!("docs/proxies/{file}"));
    for (shipped, changed) in changes {
        assert_eq!(config.matches(shipped).count(), 1, "{shipped}");
        config = config.replace(shipped, changed);
    }
    let settings = Config::load(folder.write("axess.toml", behind(product, &folder))).unwrap();
    let server = Server::of(&settings.clock(clock.clock()).build().await.unwrap()).await;
    let proxy = Proxy::start(product, &config, &folder, &server).await;

    let start = clock.now();
    let install = |hours: u32| {
        let svid = ca.certificate().uri(ca.id(BILLING)).valid(start - HOUR, start + hours * HOUR).issue();
        folder.replace("svid.pem", svid.chain_pem() + svid.key_pem());
        svid.thumbprint()
    };
    install(1);
    let identity = Identity::from_files(folder.at("svid.pem"), folder.at("svid.pem")).await.unwrap();
    let mut tls = tls_as(&ca, Some(&identity)).build().unwrap();
    tls.resumption = rustls::client::Resumption::in_memory_sessions(256);
    let pool = reqwest::Client::builder().no_proxy().tls_backend_preconfigured(tls).build().unwrap();
    let ask = async || fetch(pool.get(&proxy.url)).await;
    ask().await.is("ok");

    if ending == Ending::ByAge {
        let renewed = install(2).to_string();
        eventually("the new certificate shows, with no refusal", async || {
            ask().await.is("ok").body["certificate"]["thumbprint"] == renewed
        })
        .await;
    }
    // This time the client is late, and its certificate expires first.
    clock.advance(3 * HOUR);
    ask().await.is("certificate_expired");
    let renewed = install(4).to_string();
    eventually("the client has recovered", async || {
        let seen = ask().await;
        assert!(["ok", "certificate_expired"].contains(&seen.reason.as_str()), "{seen:?}");
        seen.body["certificate"]["thumbprint"] == renewed
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Envoy"]
async fn envoy() {
    let changes = [("duration: 300s", "duration: 2s"), ("{ subject: true,", "{ cert: true, subject: true,")];
    expire_behind("envoy", "envoy.yaml", &changes, Ending::ByAge).await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx() {
    expire_behind("nginx", "nginx.conf", &[("300s", "2s")], Ending::ByAge).await;
}

#[tokio::test]
#[ignore = "needs HAProxy"]
async fn haproxy() {
    expire_behind("haproxy", "haproxy.cfg", &[("date(300)", "date(2)")], Ending::ByAge).await;
}

#[tokio::test]
#[ignore = "needs Traefik"]
async fn traefik() {
    expire_behind("traefik", "traefik-dynamic.yaml", &[("300s", "2s")], Ending::ByAge).await;
}

#[tokio::test]
#[ignore = "needs Apache"]
async fn apache() {
    expire_behind("apache", "apache.conf", &[], Ending::ByAge).await;
    expire_behind("apache", "apache.conf", &[("Requests 60", "Requests 0")], Ending::ByRefusal).await;
}

#[tokio::test]
#[ignore = "needs Caddy and jq"]
async fn caddy() {
    expire_behind("caddy", "Caddyfile", &[], Ending::ByRefusal).await;
}

#[tokio::test]
#[ignore = "needs Envoy"]
async fn envoy_passes_the_peers_gate_with_the_manuals_setting_and_the_log_names_it() {
    let (folder, id) = (pki().await, format!("spiffe://{DOMAIN}/proxy"));
    svid(&folder, "proxy", "bundle", &id, NEW_KEY).await;
    let server = serve(&folder, &format!("{TRUST}{TLS}[terminator]\nkind = 'envoy'\npeers = ['{id}']")).await;
    let config = project_file("docs/proxies/envoy.yaml") + &blocks("docs/terminators.md", "yaml")[0];
    let by_default = config.replace("tls_maximum_protocol_version: TLSv1_3", "");
    for (config, reason, warnings) in [(config, "ok", 0), (by_default, "503", 1)] {
        let (log, proxy) = (Log::start(), Proxy::start("envoy", &config, &folder, &server).await);
        curl(&folder, &format!("{} {}", as_client("billing"), proxy.url), &[]).await.is(reason);
        let named =
            || log.warnings().iter().filter(|line| line.contains("tls_maximum_protocol_version")).count();
        eventually("the cause is logged, if there is one", async || named() == warnings).await;
    }
}
