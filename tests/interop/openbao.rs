//! A real OpenBao issues and revokes, with a root and an intermediate that each serve their CRL.

use axess::{Axess, trust::Identity, workload::PeerCertChain};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde_json::{Value, json};

use crate::{
    programs::*,
    support::{net::*, *},
};

const TOKEN: &str = "a-throwaway-root-token";

struct Bao {
    url: String,
    http: reqwest::Client,
    _daemon: Daemon,
}

impl Bao {
    async fn start(folder: &Folder) -> Self {
        let port = free_port();
        let line = format!(
            "server -dev -dev-no-store-token -dev-root-token-id={TOKEN} -dev-listen-address=127.0.0.1:{port}"
        );
        let mut program = command(cache().join("bin/bao"), &line, folder);
        program.env("HOME", folder.path());
        let mut daemon = Daemon::start(program);
        daemon.until(async |log| log.contains("Root Token:")).await;
        Self {
            url: format!("http://127.0.0.1:{port}/v1"),
            http: client(&axess_testkit::Ca::new(DOMAIN), None),
            _daemon: daemon,
        }
    }

    async fn write(&self, path: &str, body: Value) -> Value {
        let request =
            self.http.post(format!("{}/{path}", self.url)).header("x-vault-token", TOKEN).json(&body);
        fetch(request).await.is("ok").body["data"].clone()
    }

    async fn read(&self, path: &str) -> Vec<u8> {
        let request = self.http.get(format!("{}/{path}", self.url)).header("x-vault-token", TOKEN);
        request.send().await.unwrap().error_for_status().unwrap().bytes().await.unwrap().into()
    }

    async fn add_role(&self) {
        let role = json!({ "allowed_uri_sans": format!("spiffe://{DOMAIN}/*"), "require_cn": false, "key_type": "ec" });
        self.write("mesh/roles/svid", role).await;
    }

    /// The certificate's serial, and its chain and key in PEM.
    async fn issue(&self, path: &str) -> (Value, String) {
        let names =
            json!({ "uri_sans": format!("spiffe://{DOMAIN}{path}"), "ip_sans": "127.0.0.1", "ttl": "1h" });
        let issued = self.write("mesh/issue/svid", names).await;
        let pem = ["certificate", "issuing_ca", "private_key"]
            .map(|part| issued[part].as_str().unwrap())
            .join("\n");
        (issued["serial_number"].clone(), pem)
    }
}

#[tokio::test]
#[ignore = "needs OpenBao"]
async fn what_openbao_revokes_is_refused_on_open_connections_by_url_and_by_file() {
    let folder = Folder::new();
    let bao = Bao::start(&folder).await;
    for mount in ["root", "mesh"] {
        bao.write(&format!("sys/mounts/{mount}"), json!({ "type": "pki" })).await;
    }
    let root = bao.write("root/root/generate/internal", json!({ "common_name": "root", "ttl": "48h" })).await;
    let request = bao
        .write("mesh/intermediate/generate/internal", json!({ "common_name": "mesh", "key_type": "ec" }))
        .await;
    let signing = json!({ "csr": request["csr"], "common_name": "mesh", "ttl": "24h" });
    let intermediate = bao.write("root/root/sign-intermediate", signing).await;
    bao.write("mesh/intermediate/set-signed", json!({ "certificate": intermediate["certificate"] })).await;
    bao.add_role().await;

    let root = root["certificate"].as_str().unwrap();
    folder.write("bundle.pem", root);
    folder.write("own.pem", bao.issue("/server").await.1);
    let download = async || {
        folder.replace("root.crl", bao.read("root/crl").await);
        folder.replace("mesh.crl", bao.read("mesh/crl/pem").await);
    };
    download().await;
    let start = async |lists: &str| {
        let tls = "[tls]\ncert_file = 'own.pem'\nkey_file = 'own.pem'";
        let config = format!("[[trust]]\ndomain = '{DOMAIN}'\nbundle_file = 'bundle.pem'\n{lists}\n{tls}");
        Axess::from_file(folder.write("axess.toml", config)).await
    };
    let by_url =
        format!("crl_url = ['{0}/root/crl/pem', '{0}/mesh/crl']\ncrl_refresh_interval = '100ms'", bao.url);
    let mut servers = Vec::new();
    for lists in [by_url.as_str(), "crl_file = ['root.crl', 'mesh.crl']"] {
        let axess = start(lists).await.unwrap();
        eventually("the lists have loaded", async || axess.health().ready).await;
        servers.push(Server::of(&axess).await);
    }
    let pool = |pem: &str| {
        client_with(
            &axess::trust::TlsClient::private_ca(root).identity(&Identity::new(pem, pem).unwrap()),
            "h2",
        )
    };
    let ((serial, leaked), (_, kept)) = (bao.issue(BILLING).await, bao.issue(BILLING).await);
    let (leaked, kept) = (pool(&leaked), pool(&kept));
    let becomes = async |pool: &reqwest::Client, reason: &str| {
        download().await;
        for server in &servers {
            eventually(reason, async || fetch(pool.get(server.https())).await.reason == reason).await;
        }
    };
    becomes(&leaked, "ok").await;

    bao.write("mesh/revoke", json!({ "serial_number": serial })).await;
    becomes(&leaked, "certificate_revoked").await;
    becomes(&kept, "ok").await;

    bao.write("root/revoke", json!({ "serial_number": intermediate["serial_number"] })).await;
    becomes(&kept, "certificate_revoked").await;
}

#[tokio::test]
#[ignore = "needs OpenBao"]
async fn openbaos_delta_revokes_before_its_base_is_rebuilt() {
    let folder = Folder::new();
    let bao = Bao::start(&folder).await;
    let (base, delta) = (format!("{}/mesh/crl", bao.url), format!("{}/mesh/crl/delta", bao.url));
    bao.write("sys/mounts/mesh", json!({ "type": "pki" })).await;
    bao.write(
        "mesh/config/urls",
        json!({ "crl_distribution_points": [base], "delta_crl_distribution_points": [delta] }),
    )
    .await;
    bao.write("mesh/config/crl", json!({ "auto_rebuild": true, "enable_delta": true })).await;
    let root = bao.write("mesh/root/generate/internal", json!({ "common_name": "mesh", "ttl": "48h" })).await;
    bao.add_role().await;
    folder.write("bundle.pem", root["certificate"].as_str().unwrap());
    let start = async |urls: &[&str]| {
        let lists = format!("crl_url = {urls:?}\ncrl_refresh_interval = '100ms'");
        let config = format!("[[trust]]\ndomain = '{DOMAIN}'\nbundle_file = 'bundle.pem'\n{lists}");
        let axess = Axess::from_file(folder.write("axess.toml", config)).await.unwrap();
        eventually("the lists have loaded", async || axess.health().ready).await;
        axess
    };
    let ask = async |axess: &Axess, pem: &str| {
        let chain = CertificateDer::pem_slice_iter(pem.as_bytes()).map(Result::unwrap).collect::<Vec<_>>();
        send(&guarded(axess.layer()), anonymous().extension(PeerCertChain::unverified(chain))).await
    };
    let ((serial, leaked), (_, kept)) = (bao.issue(BILLING).await, bao.issue(BILLING).await);
    for (url, fault) in [(&base, format!("add \"{delta}\" to crl_url")), (&delta, "needs its base".into())] {
        let alone = start(&[url]).await;
        ask(&alone, &kept).await.says("unavailable", &fault);
        assert!(alone.health().sources[1].last_error.as_ref().unwrap().contains(&fault));
    }

    let axess = start(&[&base, &delta]).await;
    ask(&axess, &leaked).await.is("ok");
    let before = bao.read("mesh/crl").await;
    bao.write("mesh/revoke", json!({ "serial_number": serial })).await;
    bao.read("mesh/crl/rotate-delta").await;
    eventually("it is revoked", async || ask(&axess, &leaked).await.reason == "certificate_revoked").await;
    ask(&axess, &kept).await.is("ok");
    assert_eq!(bao.read("mesh/crl").await, before);

    // The entry moves to the base, and the delta is empty again.
    bao.read("mesh/crl/rotate").await;
    let rebuilt = start(&[&base, &delta]).await;
    ask(&rebuilt, &leaked).await.is("certificate_revoked");
    ask(&rebuilt, &kept).await.is("ok");
}
