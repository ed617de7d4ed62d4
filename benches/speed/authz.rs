//! `axess authz` behind Envoy, beside a server that always allows.

use std::{fs, path::Path};

use crate::{
    scene::*,
    server::{CONNECTIONS, Load, Measurement, Server, free_port, on_core},
    summary, tls_load,
};

/// Envoy has core 0. The load and the service have core 1.
const PLACES: [(&str, &str); 2] = [("apart from Envoy", "1"), ("on Envoy's core", "0")];

/// The name, and the command's `RUST_LOG`. The first is the one that the others are compared with.
const CONTENDERS: [(&str, Option<&str>); 3] =
    [("Always allows", None), ("Axess", Some("info")), ("Axess, logging only refusals", Some("warn"))];

/// A server, and the Envoy that asks it.
struct Pair {
    server: Server,
    envoy: Server,
}

/// `program` is a release build of the command.
pub fn run(program: &str, rounds: usize, seconds: u64) {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    write_files(folder);
    let backend = Server::own("backend", "1", folder);
    println!(
        "| | Requests/s | Spread | Share | Its spread | p99, ms | Server CPU, µs |\n|---|--:|--:|--:|--:|--:|--:|"
    );
    for (place, core) in PLACES {
        let pairs = CONTENDERS.map(|(_, level)| Pair::start(program, level, core, backend.port, folder));
        let measure =
            |pair: &Pair, seconds| pair.server.measure(pair.envoy.port, Load::Mtls, folder, seconds);
        pairs.iter().for_each(|pair| _ = measure(pair, 3));
        let results: Vec<_> =
            (0..rounds).map(|_| pairs.each_ref().map(|pair| measure(pair, seconds))).collect();
        let over_rounds = |figure: &dyn Fn(&[Measurement]) -> f64| {
            summary(results.iter().map(|round| figure(round)).collect())
        };
        for (at, (name, _)) in CONTENDERS.into_iter().enumerate() {
            let [rate, least, most] = over_rounds(&|round| round[at].requests_per_second);
            let [share, low, high] =
                over_rounds(&|round| round[at].requests_per_second / round[0].requests_per_second);
            let [p99, ..] = over_rounds(&|round| round[at].p99_milliseconds);
            let [cpu, ..] = over_rounds(&|round| round[at].cpu_microseconds);
            println!(
                "| {name}, {place} | {rate:.0} | {least:.0} to {most:.0} | {share:.2} | {low:.2} to {high:.2} | {p99:.2} | {cpu:.1} |"
            );
        }
    }
}

fn example(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/authz").join(name)).unwrap()
}

/// The example's config and policy, with bound tokens and 99 more policies.
fn write_files(folder: &Path) {
    let scene = Scene::new();
    tls_load::write_clients(folder, &scene, CONNECTIONS);
    let auditor = |tenant| {
        format!(
            r#"permit (principal in Tenant::"t{tenant}", action == Action::"ReadInvoice", resource)
            when {{ principal.service == "audit" && context has token && context.token.scopes.contains("read") }};"#
        )
    };
    let issuer = format!(
        "[[issuer]]\nurl = '{ISSUER}'\naudience = '{API}'\njwks_file = 'jwks'\nrequire_binding = true"
    );
    let server = scene.ca.svid("/server");
    for (name, content) in [
        ("root.pem", scene.ca.pem()),
        ("bundle.pem", scene.ca.pem()),
        ("jwks", scene.issuer.jwks()),
        ("server.pem", server.chain_pem()),
        ("server.key", server.key_pem().into()),
        ("authz.toml", example("authz.toml").replace("dev.example.com", DOMAIN) + &issuer),
        ("authz.cedar", example("authz.cedar") + &(1..TENANTS).map(auditor).collect::<String>()),
    ] {
        fs::write(folder.join(name), content).unwrap();
    }
}

impl Pair {
    fn start(program: &str, level: Option<&str>, core: &str, backend: u16, folder: &Path) -> Self {
        let server = match level {
            None => Server::own("always-allow", core, folder),
            Some(level) => {
                let port = free_port();
                let line = format!("authz --config authz.toml --listen 127.0.0.1:{port} --admin 127.0.0.1:0");
                let mut command = on_core(core, program, &line, folder);
                let log = fs::File::create(folder.join(format!("{port}.log"))).unwrap();
                command.env("TERMINATOR_TOKEN", GATE).env("RUST_LOG", level).stderr(log);
                Server::listening(command, port)
            }
        };
        let (port, mut config) = (free_port(), example("envoy.yaml").replace("certs/", ""));
        for (old, new) in [(8443, port), (8080, backend), (9191, server.port)] {
            config = config.replace(&format!("port_value: {old} "), &format!("port_value: {new} "));
        }
        fs::write(folder.join(format!("{port}.yaml")), config).unwrap();
        let mut envoy = on_core(
            "0",
            "envoy",
            &format!("-c {port}.yaml --disable-hot-restart --concurrency 1 -l error"),
            folder,
        );
        envoy.env("TERMINATOR_TOKEN", GATE);
        Self { server, envoy: Server::listening(envoy, port) }
    }
}
