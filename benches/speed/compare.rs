//! Each workload under load, beside bare axum and its rivals. The contenders take turns in each round.

use std::{env, fs, path::Path};

use crate::{
    chart,
    contenders::envoy_config,
    scene::*,
    server::{Load, Measurement, Server, WRK_SCRIPT, free_port, on_core},
    summary, tls_load,
};

/// The title, the name that the service knows it by, and the requests.
const WORKLOADS: [(&str, &str, Load); 8] = [
    ("One caller", "plain", Load::OneCaller),
    ("10,000 callers in turn", "plain", Load::ManyCallers),
    ("A policy on the time", "time", Load::OneCaller),
    ("A policy on one resource", "resource", Load::OneCaller),
    ("Entities from a provider", "provider", Load::OneCaller),
    ("5,000 linked entities", "entities", Load::StaticInvoices),
    ("Always a cache miss", "distinct", Load::OneCaller),
    ("Never cached", "uncached", Load::OneCaller),
];

/// Servers that get the same requests. The first is bare axum, and the second is Axess.
struct Group {
    title: &'static str,
    load: Load,
    servers: Vec<(&'static str, Server)>,
    rounds: Vec<Vec<Measurement>>,
}

/// `service` is the program of that name. `baseline` is the same, built against another revision.
pub fn run(service: &str, baseline: Option<&str>, rounds: usize, seconds: u64) {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    write_files(folder);
    let mut groups = start_groups(service, baseline, folder);
    if let Ok(only) = env::var("ONLY") {
        groups.retain(|group| only.split('|').any(|part| group.title.contains(part)));
    }
    // One group after the other, so that no cache entry ends while its server waits for its turn.
    for group in &mut groups {
        // This fills the caches. 10,000 new callers take a few seconds.
        group.measure(folder, if group.load == Load::ManyCallers { 8 } else { 1 });
        group.rounds = (0..rounds).map(|_| group.measure(folder, seconds)).collect();
    }

    println!(
        "| Workload | Server | Requests/s | Share of bare | Its spread | Axess has | p99, ms | CPU, µs |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|--:|");
    groups.iter().for_each(Group::print);
    let shares: Vec<_> = groups.iter().map(|group| (group.title, group.times(1, 0))).collect();
    let path = env::current_exe().unwrap().with_file_name("benchmarks.svg");
    fs::write(&path, chart::bars(&shares)).unwrap();
    println!("\nThe chart is {}", path.display());
}

fn start_groups(service: &str, baseline: Option<&str>, folder: &Path) -> Vec<Group> {
    let start = |program: &str, workload: &str| {
        let port = free_port();
        Server::listening(on_core("0", program, &format!("{workload} {port}"), folder), port)
    };
    let own = |contender| Server::own(contender, "0", folder);
    let mut groups = Vec::new();
    for (title, workload, load) in WORKLOADS {
        let mut servers = vec![("bare axum", start(service, "bare")), ("Axess", start(service, workload))];
        servers.extend(baseline.map(|baseline| ("the baseline", start(baseline, workload))));
        servers.push(("Envoy", start_envoy(folder)));
        if groups.is_empty() {
            servers.extend([("Axess, with a log", own("axess-logging")), ("wired by hand", own("by-hand"))]);
        }
        groups.push(Group { title, load, servers, rounds: Vec::new() });
    }
    let servers = vec![("bare axum over rustls", own("bare-mtls")), ("Axess", own("axess-mtls"))];
    groups.push(Group { title: "In-process mTLS", load: Load::Mtls, servers, rounds: Vec::new() });
    groups
}

fn start_envoy(folder: &Path) -> Server {
    let (port, jwks) = (free_port(), fs::read_to_string(folder.join("jwks")).unwrap());
    fs::write(folder.join("envoy.json"), envoy_config(&jwks, port)).unwrap();
    let line = "-c envoy.json --disable-hot-restart --concurrency 1 -l error";
    Server::listening(on_core("0", "envoy", line, folder), port)
}

fn write_files(folder: &Path) {
    let scene = Scene::new();
    let request = |caller| {
        let headers: String = scene
            .headers(caller)
            .iter()
            .map(|(name, value)| format!("{name}: {}\r\n", value.to_str().unwrap()))
            .collect();
        format!("GET {} HTTP/1.1\r\nhost: localhost\r\n{headers}\r\n", path_of(caller, "{id}"))
    };
    let server = scene.ca.svid("/server");
    tls_load::write_clients(folder, &scene, 1);
    for (name, content) in [
        ("root.pem", scene.ca.pem()),
        ("jwks", scene.issuer.jwks()),
        ("server.pem", server.chain_pem() + server.key_pem()),
        ("one.request", request(0)),
        ("many.request", (0..10_000).map(request).collect()),
        ("wrk.lua", WRK_SCRIPT.into()),
    ] {
        fs::write(folder.join(name), content).unwrap();
    }
}

impl Group {
    fn measure(&self, folder: &Path, seconds: u64) -> Vec<Measurement> {
        self.servers
            .iter()
            .map(|(_, server)| server.measure(server.port, self.load, folder, seconds))
            .collect()
    }

    fn over_rounds(&self, figure: impl Fn(&[Measurement]) -> f64) -> [f64; 3] {
        summary(self.rounds.iter().map(|round| figure(round)).collect())
    }

    /// One server's throughput over another's. It is taken within each round, so that the machine's drift cancels.
    fn times(&self, one: usize, other: usize) -> [f64; 3] {
        self.over_rounds(|round| round[one].requests_per_second / round[other].requests_per_second)
    }

    fn print(&self) {
        for (at, (name, _)) in self.servers.iter().enumerate() {
            let title = if at == 0 { self.title } else { "" };
            let ([share, least, most], [times, ..]) = (self.times(at, 0), self.times(1, at));
            let [rate, ..] = self.over_rounds(|round| round[at].requests_per_second);
            let [p99, ..] = self.over_rounds(|round| round[at].p99_milliseconds);
            let [cpu, ..] = self.over_rounds(|round| round[at].cpu_microseconds);
            println!(
                "| {title} | {name} | {rate:.0} | {share:.2} | {least:.2} to {most:.2} | {times:.1} times | {p99:.2} | {cpu:.1} |"
            );
        }
    }
}
