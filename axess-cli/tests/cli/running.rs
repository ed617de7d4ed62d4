//! The two servers as processes, when their log, their signals or their peers misbehave.

use std::{
    fs::File,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    os::unix::net::UnixStream,
    process::Stdio,
    time::{Duration, Instant},
};

use serde_json::{Value, json};

use crate::{INVOICE, Project, Serving, TOKEN, authz};

const AXESS: &str = env!("CARGO_BIN_EXE_axess");
const BILLING: &str = "spiffe://dev.example.com/svc/billing/tenant-acme";
const AUTHZ: &str = "authz --listen unix:a.sock --admin 127.0.0.1:0";

/// A server that takes checks over HTTP/1.1, on the socket `a.sock`.
fn project() -> Project {
    let project = authz::project("token_file = 'terminator.token'");
    let proxy = "proxy = 'nginx'\ndanger_trust_passed_on_header = true";
    let config = project.read("axess.toml").replace("proxy = 'envoy'", proxy);
    let config: Vec<_> = config.lines().filter(|line| !line.starts_with("ban_file")).collect();
    project.write("axess.toml", format!("ban_file = 'bans.txt'\n{}", config.join("\n")));
    project.write("bans.txt", "# nobody\n");
    project
}

fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(120), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

fn exchange(mut stream: impl Read + Write, head: &str) -> String {
    let mut answer = String::new();
    stream.write_all(format!("{head}\r\nhost: a\r\nconnection: close\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

fn get(address: &str, path: &str) -> String {
    let answer = exchange(TcpStream::connect(address).unwrap(), &format!("GET {path} HTTP/1.1"));
    answer.split_once("\r\n\r\n").unwrap().1.to_owned()
}

impl Project {
    fn connect(&self) -> std::io::Result<UnixStream> {
        let stream = UnixStream::connect(self.0.path().join("a.sock"))?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        Ok(stream)
    }

    /// The answer to a check about a request of the billing service.
    fn check(&self, path: &str) -> String {
        let gate = format!("x-terminator-token: {TOKEN}\r\nx-forwarded-client-cert: URI={BILLING}");
        exchange(
            self.connect().unwrap(),
            &format!("GET / HTTP/1.1\r\n{gate}\r\nx-original-method: GET\r\nx-original-uri: {path}"),
        )
    }

    fn ban_takes_effect(&self) {
        assert!(self.check(INVOICE).starts_with("HTTP/1.1 204"));
        self.write("bans.txt", BILLING);
        until("the ban has loaded", || self.check(INVOICE).contains("banned"));
    }

    /// Runs a line of the shell, whose `$0` is the command, with its log in the file `log`.
    fn start(&self, line: &str) -> Serving {
        let log = File::create(self.0.path().join("log")).unwrap();
        Serving(self.command("sh", "-c").args([line, AXESS]).stderr(log).spawn().unwrap())
    }

    fn signal(&self, serving: &Serving, name: &str) {
        assert!(
            self.command("sh", &format!("-c kill~-{name}~{}", serving.0.id())).status().unwrap().success()
        );
    }

    fn stop(&self, mut serving: Serving) {
        self.signal(&serving, "TERM");
        until("it has stopped", || serving.0.try_wait().unwrap().is_some());
        assert!(serving.0.wait().unwrap().success());
    }
}

#[test]
fn a_log_that_nobody_reads_or_that_is_closed_loses_counted_lines_and_stops_nothing() {
    for is_closed in [false, true] {
        let project = project();
        let mut serving = Serving(project.command(AXESS, AUTHZ).stderr(Stdio::piped()).spawn().unwrap());
        let mut log = BufReader::new(serving.0.stderr.take().unwrap()).lines().map(Result::unwrap);
        let admin = log.find_map(|line| Some(line.split_once("are on http://")?.1.to_owned())).unwrap();
        assert!(log.any(|line| line.contains("listening on")));
        let _unread = (!is_closed).then_some(log);

        let health = || serde_json::from_str::<Value>(&get(&admin, "/readyz")).unwrap();
        assert_eq!(health()["log_lines_lost"], 0);
        let long_path = INVOICE.to_owned() + &"2".repeat(50_000);
        until("lines are lost", || {
            assert!((0..20).all(|_| project.check(&long_path).starts_with("HTTP/1.1 204")));
            health()["log_lines_lost"] != 0
        });
        project.ban_takes_effect();
        let metrics = get(&admin, "/metrics");
        let lost = metrics.lines().find_map(|line| line.strip_prefix("axess_log_lines_lost_total "));
        assert!(lost.unwrap().parse::<u64>().unwrap() > 0 && health()["ready"] == true);
        project.stop(serving);
    }
}

#[test]
fn a_full_disk_from_the_start_stops_neither_a_server_nor_an_error_status() {
    let project = project();
    let serving = project.start(&format!("exec $0 {AUTHZ} 2>/dev/full"));
    until("it listens", || project.connect().is_ok());
    project.ban_takes_effect();
    project.stop(serving);
    let status = project.start("exec $0 check --config absent.toml 2>/dev/full").0.wait().unwrap();
    assert_eq!(status.code(), Some(2));
}

#[test]
fn each_line_of_a_json_log_is_an_object_with_the_time_and_the_events_fields() {
    let project = project();
    let serving = project.start(&format!("exec $0 {AUTHZ} --log-format json"));
    until("it listens", || project.connect().is_ok());
    project.check(INVOICE);
    project.check(r#"/a"b"#);
    project.stop(serving);
    let lines = || {
        Vec::from_iter(project.read("log").lines().map(|line| serde_json::from_str::<Value>(line).unwrap()))
    };
    assert!(lines().iter().all(|line| humantime::parse_rfc3339(line["time"].as_str().unwrap()).is_ok()));
    assert_eq!(lines().last().unwrap()["message"], "stopped");
    let audit = Vec::from_iter(lines().into_iter().filter(|line| line["target"] == "axess::audit"));
    let members = ["level", "outcome", "workload", "path"].map(|name| &audit[0][name]);
    assert_eq!(json!(members), json!(["INFO", "allowed", BILLING, INVOICE]));
    assert!(audit[0]["policies"][0].is_string(), "{}", audit[0]);
    assert_eq!((&audit[1]["outcome"], &audit[1]["path"]), (&json!("refused"), &json!(r#"/a"b"#)));

    project.start("exec $0 serve --config absent.toml --log-format json").0.wait().unwrap();
    assert!(lines()[0]["message"].as_str().unwrap().contains("absent.toml"));
}

#[test]
fn idle_connections_on_a_unix_socket_keep_no_ban_from_loading() {
    let project = project();
    let serving = project.start(&format!("ulimit -n 256 && exec $0 {AUTHZ}"));
    until("it listens", || project.connect().is_ok());
    let idle = Vec::from_iter((0..600).map(|_| project.connect().unwrap()));
    project.ban_takes_effect();
    assert_eq!((&idle[0]).read(&mut [0]).unwrap(), 0);
    project.stop(serving);
}

#[test]
fn sighup_reloads_either_server_even_while_it_starts() {
    for server in ["serve", "authz"] {
        let project = project();
        assert!(project.command("mkfifo", "slow.toml").status().unwrap().success());
        let serving = project.start(&format!("exec $0 {server} --config slow.toml --listen 127.0.0.1:0"));
        // This returns once the server is reading its config.
        let mut config = File::options().write(true).open(project.0.path().join("slow.toml")).unwrap();
        project.signal(&serving, "HUP");
        config.write_all(project.read("axess.toml").as_bytes()).unwrap();
        drop(config);
        let count = |text| project.read("log").matches(text).count();
        until("it has started and reloaded", || count("listening on") == 1 && count("reloaded") == 1);
        project.signal(&serving, "HUP");
        until("it has reloaded again", || count("reloaded") == 2);
        project.stop(serving);
    }
}

#[test]
fn the_guarded_services_routes_are_not_looked_for_in_the_servers_own() {
    let project = project();
    project
        .append("axess.toml", "\n[[cedar.route]]\nmethod = 'GET'\npath = '/metrics'\nauthenticated = true");
    let _serving = project.start(&format!("exec $0 {AUTHZ}"));
    until("it listens", || project.read("log").contains("listening on"));
    let log = project.read("log");
    let admin = log.lines().find_map(|line| Some(line.split_once("are on http://")?.1)).unwrap();
    project.check(INVOICE);
    let metrics = get(admin, "/metrics");
    assert!(
        metrics.contains(r#"outcome="allowed""#) && !metrics.contains(r#"outcome="refused""#),
        "{metrics}"
    );
}

#[test]
fn few_of_a_strangers_requests_are_begun_while_it_takes_no_answers() {
    const GOAWAY: u8 = 7;
    let project = project();
    let serving = project.start(&format!("exec $0 {AUTHZ}"));
    until("it listens", || project.connect().is_ok());
    // After the preface, a window of zero lets no response end. Each further frame is a GET.
    let mut frames = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\x06\x04\0\0\0\0\0\0\x04\0\0\0\0".to_vec();
    for stream in (1..4000_u32).step_by(2) {
        frames.extend(
            [b"\0\0\x06\x01\x05".as_slice(), &stream.to_be_bytes(), b"\x82\x86\x84\x01\x01a"].concat(),
        );
    }
    let (mut stranger, mut header) = (project.connect().unwrap(), [0; 9]);
    stranger.write_all(&frames).unwrap();
    while header[3] != GOAWAY {
        stranger.read_exact(&mut header).unwrap();
        stranger.read_exact(&mut vec![0; usize::from(header[1]) << 8 | usize::from(header[2])]).unwrap();
    }
    project.stop(serving);
    let begun = project.read("log").matches("untrusted_terminator").count();
    assert!((1..100).contains(&begun), "{begun}");
}

#[test]
fn the_authorization_server_reloads_its_routes_and_names_a_key_that_needs_a_restart() {
    let project = project();
    let serving = project.start(&format!("exec $0 {AUTHZ}"));
    until("it listens", || project.connect().is_ok());
    assert!(
        project.check(INVOICE).starts_with("HTTP/1.1 204")
            && project.check("/jobs/7:run").contains("forbidden")
    );

    let route = "\n[[cedar.route]]\nmethod = 'GET'\npath = '/jobs/{id}:run'\naction = 'Run'\nresource = 'Job::\"{id}\"'";
    let policies = r#"permit (principal, action == Action::"Run", resource);
        forbid (principal, action == Action::"ReadInvoice", resource);"#;
    project.write("policies/jobs.cedar", policies);
    project.write("axess.toml", format!("danger_observe_only = true\n{}{route}", project.read("axess.toml")));
    until("the route has loaded", || project.check("/jobs/7:run").starts_with("HTTP/1.1 204"));
    assert!(project.check(INVOICE).contains("forbidden"));

    let warning = "`danger_observe_only` has changed";
    until("the log names the key", || project.read("log").contains(warning));
    let log = project.read("log");
    let admin = log.lines().find_map(|line| Some(line.split_once("are on http://")?.1)).unwrap();
    assert!(get(admin, "/readyz").contains(warning));
    project.stop(serving);
}
