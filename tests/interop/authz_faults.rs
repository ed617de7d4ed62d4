//! Faults of the log, the files, the issuer and other clients, in a seeded order, while callers are revoked under load.

use std::{
    cell::{Cell, RefCell},
    io::Read,
    net::SocketAddr,
    process::{Child, Stdio},
};

use axess_testkit::{Ca, Svid, TestIssuer};
use axum::body::Bytes;
use futures_util::future::join_all;
use serde_json::json;
use tokio::{net::TcpStream, time::sleep};

use crate::{
    authz_load::{Envoy, INVOICE, example_config},
    programs::*,
    support::{ext_authz::grpc_call, net::*, stand_in::StandIn, *},
};

#[derive(Clone, Copy, Debug)]
enum Fault {
    /// Long lines fill the log's pipe, which nobody reads.
    FillLog,
    /// Some of the log is read, and perhaps its pipe is then closed for good.
    ReadLog,
    IssuerOutage,
    SwapDuringReload,
    ChurnBans,
    Cancel,
    UnfinishedChecks,
    IdleConnections,
}

const FAULTS: [Fault; 8] = [
    Fault::FillLog,
    Fault::ReadLog,
    Fault::IssuerOutage,
    Fault::SwapDuringReload,
    Fault::ChurnBans,
    Fault::Cancel,
    Fault::UnfinishedChecks,
    Fault::IdleConnections,
];

/// A certificate, and a token if it has one.
#[derive(Clone)]
struct Caller {
    client: reqwest::Client,
    token: Option<String>,
}

struct Deployment {
    folder: Folder,
    ca: Ca,
    issuer: StandIn,
    /// The signers whose keys the issuer serves. The first one stays.
    signers: RefCell<Vec<TestIssuer>>,
    /// The certificates on the revocation list that the issuer serves too.
    listed: RefCell<Vec<Svid>>,
    is_issuer_down: Cell<bool>,
    bans: RefCell<String>,
    server: RefCell<Child>,
    address: SocketAddr,
    envoy: Envoy,
    /// Each caller that has once been refused, with the reason.
    revoked: RefCell<Vec<(Caller, &'static str)>>,
}

impl Deployment {
    async fn start() -> Self {
        let (folder, ca, issuer) = (Folder::new(), Ca::new(DOMAIN), StandIn::http().await);
        let config = example_config(&folder)
            .replace(r#""authz.cedar""#, "'..data/policies'\nentities = '..data/entities.json'");
        let lists = format!(
            "[[trust]]\nbundle_file = 'certs/bundle.pem'\ncrl_url = '{}'\ncrl_refresh_interval = '100ms'",
            issuer.at("/crl")
        );
        let config = config.replace("[[trust]]", &lists);
        folder.write("certs/bundle.pem", ca.pem());
        let keys = format!(
            "url = '{ISSUER}'\naudience = '{API}'\njwks_url = '{}'\nrefresh_interval = '100ms'",
            issuer.at("/jwks")
        );
        folder.write("authz.toml", format!("ban_file = 'bans'\n{config}\n[[issuer]]\n{keys}"));
        folder.write("bans", "# nobody\n");
        // Each generation forbids one caller by another group, so a mix of the two would admit it.
        for generation in ["a", "b"] {
            let forbid = format!(r#"forbid (principal in Group::"{generation}", action, resource);"#);
            let member = json!({ "uid": { "type": "Workload", "id": ca.id("/svc/barred/tenant-acme") }, "attrs": {}, "parents": [{ "type": "Group", "id": generation }] });
            folder.write(&format!("{generation}/policies/0.cedar"), folder.read("authz.cedar") + &forbid);
            folder.write(&format!("{generation}/entities.json"), json!([member]).to_string());
            (1..100).for_each(|number| {
                drop(folder.write(&format!("{generation}/policies/{number}.cedar"), "// Empty."))
            });
        }
        std::os::unix::fs::symlink("a", folder.at("..data")).unwrap();

        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let mut shell = command("sh", "-c", &folder);
        shell
            .arg(format!("ulimit -n 256 && exec $0 authz --config authz.toml --listen {address}"))
            .arg(axess_command());
        let server = shell
            .env("TERMINATOR_TOKEN", GATE)
            .env_remove("RUST_LOG")
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let envoy = Envoy::start(&folder, &ca, address.port()).await;
        let (signers, bans, revoked) =
            (vec![TestIssuer::new(ISSUER)].into(), "".to_owned().into(), Vec::new().into());
        let deployment = Self {
            listed: RefCell::default(),
            is_issuer_down: Cell::new(false),
            folder,
            ca,
            issuer,
            signers,
            bans,
            server: server.into(),
            address,
            envoy,
            revoked,
        };
        deployment.publish();
        deployment
    }

    fn caller(&self, svid: &Svid, signer: Option<&TestIssuer>) -> Caller {
        let client = client_with(&tls_as(&self.ca, Some(&svid.identity())), "h2");
        Caller { client, token: signer.map(|signer| signer.token("job", API).sign()) }
    }

    async fn ask(&self, caller: &Caller, path: &str) -> Seen {
        let request = caller.client.get(format!("{}{path}", self.envoy.url));
        fetch(caller.token.iter().fold(request, |request, token| request.bearer_auth(token))).await
    }

    async fn until(&self, caller: &Caller, reason: &str) {
        eventually(reason, async || self.ask(caller, INVOICE).await.reason == reason).await;
    }

    fn publish(&self) {
        if self.is_issuer_down.get() {
            return ["/jwks", "/crl"].into_iter().for_each(|path| self.issuer.answer(path, 500, ""));
        }
        let listed = self.listed.borrow();
        let list =
            listed.iter().fold(self.ca.crl().number(listed.len() as u64 + 1), |list, svid| list.revoke(svid));
        self.issuer.serve("/crl", list.pem());
        let key_of = |signer: &TestIssuer| {
            serde_json::from_str::<serde_json::Value>(&signer.jwks()).unwrap()["keys"][0].clone()
        };
        self.issuer
            .serve("/jwks", json!({ "keys": Vec::from_iter(self.signers.borrow().iter().map(key_of)) }));
    }

    async fn ban_a_caller(&self, number: usize) {
        let path = format!("/svc/victim-{number}/tenant-acme");
        let caller = self.caller(&self.ca.svid(&path), None);
        self.ask(&caller, INVOICE).await.is("ok");
        self.bans.borrow_mut().push_str(&format!("{}\n", self.ca.id(&path)));
        self.folder.replace("bans", &*self.bans.borrow());
        self.until(&caller, "banned").await;
        self.revoked.borrow_mut().push((caller, "banned"));
    }

    async fn revoke_a_certificate(&self) {
        let svid = self.ca.svid(BILLING);
        let caller = self.caller(&svid, None);
        self.ask(&caller, INVOICE).await.is("ok");
        self.listed.borrow_mut().push(svid);
        self.publish();
        self.until(&caller, "certificate_revoked").await;
        self.revoked.borrow_mut().push((caller, "certificate_revoked"));
    }

    async fn withdraw_a_key(&self) {
        let signer = TestIssuer::new(ISSUER);
        let caller = self.caller(&self.ca.svid(BILLING), Some(&signer));
        self.signers.borrow_mut().push(signer);
        self.publish();
        self.until(&caller, "ok").await;
        self.signers.borrow_mut().pop();
        self.publish();
        self.until(&caller, "invalid_token").await;
        self.revoked.borrow_mut().push((caller, "invalid_token"));
    }

    async fn cause(&self, fault: Fault, honest: &Caller, random: &mut fastrand::Rng) {
        match fault {
            Fault::FillLog => {
                for _ in 0..100 {
                    self.ask(honest, &(INVOICE.to_owned() + &"2".repeat(15_000))).await.is("ok");
                }
            }

            Fault::ReadLog => {
                let Some(mut log) = self.server.borrow_mut().stderr.take() else { return };
                let log =
                    tokio::task::spawn_blocking(move || log.read_exact(&mut [0; 100_000]).map(|()| log))
                        .await;

                self.server.borrow_mut().stderr = Some(log.unwrap().unwrap()).filter(|_| random.bool());
            }
            Fault::IssuerOutage => {
                let asked = self.issuer.asked("/jwks").len();
                self.is_issuer_down.set(true);
                self.publish();
                eventually("it has failed thrice", async || self.issuer.asked("/jwks").len() > asked + 3)
                    .await;
                self.is_issuer_down.set(false);
                self.publish();
            }
            Fault::SwapDuringReload => {
                let hangup = format!("kill -HUP {}", self.server.borrow().id());
                for generation in ["b", "a"].repeat(10) {
                    assert!(command("sh", "-c", &self.folder).arg(&hangup).status().unwrap().success());
                    sleep(SECOND / 1000 * random.u32(0..6)).await;
                    std::os::unix::fs::symlink(generation, self.folder.at("..next")).unwrap();
                    std::fs::rename(self.folder.at("..next"), self.folder.at("..data")).unwrap();
                    sleep(SECOND / 20).await;
                }
            }
            Fault::ChurnBans => {
                for _ in 0..10 {
                    self.folder.replace("bans", format!("# {}\n{}", random.u64(..), self.bans.borrow()));
                    sleep(SECOND / 1000 * random.u32(50..300)).await;
                }
            }
            Fault::Cancel => self.envoy.cancel_requests(&self.ca).await,
            Fault::UnfinishedChecks => {
                let (mut sender, connection) =
                    h2::client::handshake(TcpStream::connect(self.address).await.unwrap()).await.unwrap();
                tokio::spawn(connection);
                let mut answers = Vec::new();
                for _ in 0..150 {
                    let call = grpc_call()
                        .uri("http://a/envoy.service.auth.v3.Authorization/Check")
                        .body(())
                        .unwrap();
                    let (answer, mut body) = sender.send_request(call, false).unwrap();
                    body.send_data(Bytes::from_static(&[0; 900_000]), false).unwrap();
                    answers.push(async move { (answer.await, body) });
                }
                // Each is refused, or is cut with its connection.
                tokio::time::timeout(MINUTE, join_all(answers)).await.unwrap();
            }
            Fault::IdleConnections => {
                let _idle = join_all((0..400).map(|_| TcpStream::connect(self.address))).await;
                sleep(SECOND).await;
            }
        }
    }
}

impl Drop for Deployment {
    fn drop(&mut self) {
        drop((self.server.get_mut().kill(), self.server.get_mut().wait()));
    }
}

#[tokio::test]
#[ignore = "needs Envoy"]
async fn under_mixed_faults_no_revoked_caller_gets_in_and_no_honest_one_is_dropped() {
    let seed = std::env::var("AXESS_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (d, mut random) = (Deployment::start().await, fastrand::Rng::with_seed(seed));
    let honest =
        [d.caller(&d.ca.svid(BILLING), None), d.caller(&d.ca.svid(BILLING), d.signers.borrow().first())];
    d.until(&honest[1], "ok").await;
    d.revoked.borrow_mut().push((d.caller(&d.ca.svid("/svc/barred/tenant-acme"), None), "forbidden"));

    let (is_over, rounds) = (Cell::new(false), Cell::new(0));
    let load = async || {
        while !is_over.get() {
            for caller in &honest {
                d.ask(caller, INVOICE).await.is("ok");
            }
            let revoked = d.revoked.borrow().clone();
            for (caller, reason) in revoked {
                let seen = d.ask(&caller, INVOICE).await;
                // While the issuer is down, nobody can tell a withdrawn key from a new one.
                let may_be_unknown = reason == "invalid_token" && seen.reason == "unavailable";
                assert!(seen.reason == reason || may_be_unknown, "expected {reason}, found {seen:?}");
            }
            rounds.set(rounds.get() + 1);
        }
    };
    let mut faults = FAULTS.repeat(2);
    random.shuffle(&mut faults);
    let script = async {
        for (number, fault) in faults.into_iter().enumerate() {
            let revoke = async {
                match number % 3 {
                    0 => d.ban_a_caller(number).await,
                    1 => d.withdraw_a_key().await,
                    _ => d.revoke_a_certificate().await,
                }
            };
            tokio::join!(d.cause(fault, &honest[0], &mut random), revoke);
        }
        is_over.set(true);
    };
    tokio::join!(join_all((0..4).map(|_| load())), script);
    assert!(rounds.get() > 16, "the load has hardly run");
}
