//! `axess authz` and the example's Python service, as processes.

use std::net::SocketAddr;

use crate::{programs::*, support::*};

pub const INVOICE: &str = "/tenants/acme/invoices/42";
pub const AXESS_HEADERS: [&str; 4] =
    ["x-axess-workload", "x-axess-tenant", "x-axess-service", "x-axess-user"];

pub fn example_file(name: &str) -> String {
    project_file(&format!("examples/authz/{name}"))
}

/// The example's config, for this proxy and the tests' trust domain.
pub fn example_config(proxy: &str) -> String {
    example_file("authz.toml")
        .replace("dev.example.com", DOMAIN)
        .replace(r#"= "envoy""#, &format!("= {proxy:?}"))
}

pub struct Authz {
    pub daemon: Daemon,
    /// What follows `listening on` in its log.
    pub url: String,
}

impl Authz {
    pub async fn start(folder: &Folder, options: &str) -> Self {
        let mut command = command(axess_command(), options, folder);
        command.env("TERMINATOR_TOKEN", GATE).env_remove("RUST_LOG");
        let mut daemon = Daemon::start(command);
        daemon.until(async |log| logged(log, "listening on ").is_some()).await;
        Self { url: logged(&daemon.log(), "listening on ").unwrap(), daemon }
    }

    pub fn address(&self) -> SocketAddr {
        self.url.split_once("://").unwrap().1.parse().unwrap()
    }

    pub fn admin_url(&self) -> String {
        logged(&self.daemon.log(), "health and metrics are on ").unwrap()
    }

    pub async fn stop(&mut self) {
        self.daemon.signal("TERM");
        eventually("it has stopped", async || self.daemon.child.try_wait().unwrap().is_some()).await;
        assert!(self.daemon.child.wait().unwrap().success());
    }
}

/// The rest of the first whole line that holds `words`.
fn logged(log: &str, words: &str) -> Option<String> {
    Some(log.split_once(words)?.1.split_once('\n')?.0.to_owned())
}

pub async fn python_service(folder: &Folder) -> (Daemon, SocketAddr) {
    let (port, script) = (free_port(), in_checkout("examples/authz/service.py"));
    let daemon =
        Daemon::listening(command("python3", &format!("{} {port}", script.display()), folder), port).await;
    (daemon, ([127, 0, 0, 1], port).into())
}

/// The workload that the Python service has been told of.
#[track_caller]
pub fn assert_caller(seen: Seen, workload: Option<&str>) -> Seen {
    let seen = seen.is("ok");
    assert_eq!(seen.body["caller"]["workload"].as_str(), workload, "{seen:?}");
    seen
}
