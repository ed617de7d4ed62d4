//! `axess authz` behind Envoy, whose one connection carries the checks of all its clients.

use axess_testkit::Ca;
use axum::Router;
use futures_util::future::join_all;

use crate::{
    authz_programs::Authz,
    programs::*,
    support::{net::*, wire::Wire, *},
};

pub const INVOICE: &str = "/tenants/acme/invoices/42";

/// Envoy with the example's config, in front of a service that answers every request.
pub struct Envoy {
    pub url: String,
    port: u16,
    _running: (Daemon, Server),
}

impl Envoy {
    pub async fn start(folder: &Folder, ca: &Ca, authz_port: u16) -> Self {
        let (service, port) = (Server::plain(Router::new().fallback(async || "ok")).await, free_port());
        let own = ca.svid("/envoy");
        folder.write("certs/server.pem", own.chain_pem());
        folder.write("certs/server.key", own.key_pem());
        folder.write("certs/bundle.pem", ca.pem());
        // A test asserts nothing about time, and a debug build on a busy machine may need more than 2 seconds.
        let mut config = project_file("examples/authz/envoy.yaml").replace("timeout: 2s", "timeout: 60s");
        for (old, new) in [(8443, port), (8080, service.address.port()), (9191, authz_port)] {
            config = config.replace(&format!("port_value: {old} "), &format!("port_value: {new} "));
        }
        folder.write("envoy.yaml", config);
        let line = "--config-path envoy.yaml --disable-hot-restart --log-level warn --concurrency 1";
        let mut envoy = command(cache().join("bin/envoy"), line, folder);
        envoy.env("TERMINATOR_TOKEN", GATE);
        Self {
            url: format!("https://localhost:{port}"),
            port,
            _running: (Daemon::listening(envoy, port).await, service),
        }
    }

    /// Sends 60 requests, and cancels them all once Envoy has passed their checks on.
    pub async fn cancel_requests(&self, ca: &Ca) {
        let tcp = tokio::net::TcpStream::connect(("127.0.0.1", self.port)).await.unwrap();
        let mut wire = Wire::over(tcp, ca, None).await.begin_http2().await;
        let streams = || (1..120_u8).step_by(2);
        wire.write(Vec::from_iter(streams().flat_map(|stream| Wire::headers(stream.into(), "/")))).await;
        wire.ping().await;
        wire.write(Vec::from_iter(streams().flat_map(|stream| [0, 0, 4, 3, 0, 0, 0, 0, stream, 0, 0, 0, 8])))
            .await;
        wire.ping().await;
    }
}

/// The example's config and policies, for the tests' trust domain.
pub fn example_config(folder: &Folder) -> String {
    folder.write("authz.cedar", project_file("examples/authz/authz.cedar"));
    project_file("examples/authz/authz.toml").replace("dev.example.com", DOMAIN)
}

async fn start() -> (Folder, Ca, Authz, Envoy) {
    let (folder, ca) = (Folder::new(), Ca::new(DOMAIN));
    folder.write("authz.toml", example_config(&folder));
    let authz = Authz::start(&folder, "authz --config authz.toml --listen 127.0.0.1:0").await;
    let envoy = Envoy::start(&folder, &ca, authz.address().port()).await;
    (folder, ca, authz, envoy)
}

/// Runs `meanwhile` while the server is suspended, so that all that Envoy sends reaches it at once.
async fn while_suspended(
    authz: &Authz,
    envoy: &Envoy,
    ca: &Ca,
    requests: usize,
    meanwhile: impl Future<Output = ()>,
) -> Vec<Seen> {
    let tls = tls_as(ca, Some(&ca.svid(BILLING).identity())).build().unwrap();
    // Without this, each request would first make a connection of its own.
    let client = reqwest::Client::builder().no_proxy().http2_prior_knowledge();
    let client = client.tls_backend_preconfigured(tls).build().unwrap();
    authz.daemon.signal("STOP");
    let answers = join_all((0..requests).map(|_| fetch(client.get(format!("{}{INVOICE}", envoy.url)))));
    let resume = async {
        eventually("Envoy has sent the checks", async || unread_bytes(authz) > 0).await;
        meanwhile.await;
        authz.daemon.signal("CONT");
    };
    tokio::join!(answers, resume).0
}

/// What waits in the kernel for the server to read it.
fn unread_bytes(authz: &Authz) -> usize {
    let (table, local) =
        (std::fs::read_to_string("/proc/net/tcp").unwrap(), format!(":{:04X}", authz.address().port()));
    let sockets = table.lines().map(|line| Vec::from_iter(line.split_whitespace()));
    let connected = sockets.filter(|fields| fields[1].ends_with(&local) && fields[3] == "01");
    connected.map(|fields| usize::from_str_radix(fields[4].split_once(':').unwrap().1, 16).unwrap()).sum()
}

#[tokio::test]
#[ignore = "needs Envoy"]
async fn a_burst_on_envoys_new_connection_is_answered_whole() {
    let (_folder, ca, authz, envoy) = start().await;
    // The pause only lets more checks gather. The outcome must be the same after any pause.
    let pause = tokio::time::sleep(SECOND);
    for seen in while_suspended(&authz, &envoy, &ca, 900, pause).await {
        seen.is("ok");
    }
}

#[tokio::test]
#[ignore = "needs Envoy"]
async fn one_clients_cancellations_fail_no_other_clients_request() {
    let (_folder, ca, authz, envoy) = start().await;
    fetch(client(&ca, None).get(&envoy.url)).await.is("ok");
    let cancelling = async {
        for _ in 0..3 {
            envoy.cancel_requests(&ca).await;
        }
    };
    for seen in while_suspended(&authz, &envoy, &ca, 10, cancelling).await {
        seen.is("ok");
    }
    assert!(!authz.daemon.log().contains("refused"));
}
