//! The contenders under load, in turns: the server on one core, and the load on another.

use std::{
    fs,
    net::{TcpListener, TcpStream},
    path::Path,
    process::{Child, Command, Stdio},
    time::Duration,
};

use crate::{chart, contenders::envoy_config, scene::*, summary, tls_load};

pub const CONNECTIONS: usize = 32;

/// The name, the server, the requests, and the row that it is compared with.
const CONTENDERS: [(&str, &str, &str, usize); 9] = [
    ("bare axum", "bare", "one", 0),
    ("Axess", "axess", "one", 0),
    ("Axess, formatting a log line for each request", "axess-logging", "one", 0),
    ("Envoy: jwt_authn and RBAC", "envoy", "one", 0),
    ("wired by hand", "by-hand", "one", 0),
    ("bare axum, 10,000 callers", "bare", "many", 5),
    ("Axess, 10,000 callers", "axess", "many", 5),
    ("bare axum over rustls mTLS", "bare-mtls", "mtls", 7),
    ("Axess over its own mTLS", "axess-mtls", "mtls", 7),
];

const SCRIPT: &str = r#"
local requests, at = {}, 0
function init(args)
  for request in io.open(args[1], "rb"):read("*a"):gmatch(".-\r\n\r\n") do requests[#requests + 1] = request end
end
function request()
  at = at % #requests + 1
  return requests[at]
end
function done(s, latency)
  local e = s.errors
  print("result", s.requests, s.duration, latency:percentile(99), e.status + e.connect + e.read + e.write + e.timeout)
end
"#;

pub struct Server(Child, pub u16);

pub fn run(rounds: usize, seconds: u64) {
    let folder = tempfile::tempdir().unwrap();
    write_files(folder.path());
    let servers = CONTENDERS.map(|(_, server, ..)| Server::start(server, folder.path()));
    let measure =
        |at: usize, seconds| servers[at].measure(servers[at].1, CONTENDERS[at].2, folder.path(), seconds);
    (0..servers.len()).for_each(|at| _ = measure(at, 3));
    let results: Vec<[_; CONTENDERS.len()]> =
        (0..rounds).map(|_| std::array::from_fn(|at| measure(at, seconds))).collect();
    let over_rounds =
        |figure: &dyn Fn(&[[f64; 3]]) -> f64| summary(results.iter().map(|round| figure(round)).collect());

    println!(
        "| | Requests/s | Spread | Share of bare | p99, ms | Server CPU, µs |\n|---|--:|--:|--:|--:|--:|"
    );
    let mut bars = Vec::new();
    for (at, (name, .., bare)) in CONTENDERS.into_iter().enumerate() {
        let [rate, least, most] = over_rounds(&|round| round[at][0]);
        let [share, _, _] = over_rounds(&|round| round[at][0] / round[bare][0]);
        let [p99, cpu] = [1, 2].map(|figure| over_rounds(&|round| round[at][figure])[0]);
        println!("| {name} | {rate:.0} | {least:.0} to {most:.0} | {share:.2} | {p99:.2} | {cpu:.1} |");
        bars.push((name, rate));
    }
    let [envoy, by_hand] = [3, 4].map(|other| over_rounds(&|round| round[1][0] / round[other][0])[0]);
    println!(
        "\nAxess has {envoy:.1} times Envoy's throughput, and {by_hand:.1} times the hand-wired stack's."
    );
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("benchmarks.svg");
    fs::write(&path, chart::bars(&bars)).unwrap();
    println!("The chart is {}", path.display());
}

fn write_files(folder: &Path) {
    let scene = Scene::new();
    let request = |number| {
        let headers: String = scene
            .headers(number)
            .iter()
            .map(|(name, value)| format!("{name}: {}\r\n", value.to_str().unwrap()))
            .collect();
        format!("GET {PATH} HTTP/1.1\r\nhost: localhost\r\n{headers}\r\n")
    };
    let server = scene.ca.svid("/server");
    tls_load::write_clients(folder, &scene, [(scene.svid(0), PATH.into())].into_iter());
    for (name, content) in [
        ("root.pem", scene.ca.pem()),
        ("jwks", scene.issuer.jwks()),
        ("server.pem", server.chain_pem() + server.key_pem()),
        ("one.request", request(0)),
        ("many.request", (0..10_000).map(request).collect()),
        ("wrk.lua", SCRIPT.into()),
    ] {
        fs::write(folder.join(name), content).unwrap();
    }
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub fn on_core(core: &str, program: impl AsRef<std::ffi::OsStr>, line: &str, folder: &Path) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", core]).arg(program).args(line.split(' ')).current_dir(folder);
    command
}

impl Server {
    fn start(contender: &str, folder: &Path) -> Self {
        let port = free_port();
        let command = if contender == "envoy" {
            fs::write(
                folder.join("envoy.json"),
                envoy_config(&fs::read_to_string(folder.join("jwks")).unwrap(), port),
            )
            .unwrap();
            on_core("0", "envoy", "-c envoy.json --disable-hot-restart --concurrency 1 -l error", folder)
        } else {
            on_core("0", std::env::current_exe().unwrap(), &format!("serve {contender} . {port}"), folder)
        };
        Self::listening(command, port)
    }

    pub fn listening(mut command: Command, port: u16) -> Self {
        let mut server = Self(command.spawn().unwrap(), port);
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            assert!(server.0.try_wait().unwrap().is_none(), "{command:?} has ended");
            std::thread::sleep(Duration::from_millis(50));
        }
        server
    }

    /// Requests in a second, p99 in milliseconds, and the server's CPU time for one request in microseconds.
    /// The load goes to `port`, which is the server's own unless a proxy stands in front of it.
    pub fn measure(&self, port: u16, requests: &str, folder: &Path, seconds: u64) -> [f64; 3] {
        let before = self.cpu_microseconds();
        let mut load = match requests {
            "mtls" => {
                on_core("1", std::env::current_exe().unwrap(), &format!("load . {port} {seconds}"), folder)
            }
            _ => on_core(
                "1",
                "wrk",
                &format!(
                    "-t1 -c{CONNECTIONS} -d{seconds} -s wrk.lua http://127.0.0.1:{port} -- {requests}.request"
                ),
                folder,
            ),
        };
        let output = String::from_utf8(load.stderr(Stdio::inherit()).output().unwrap().stdout).unwrap();
        let figures: Vec<f64> = output
            .rsplit_once("result")
            .unwrap()
            .1
            .split_whitespace()
            .map(|figure| figure.parse().unwrap())
            .collect();
        assert_eq!(figures[3], 0.0, "some requests failed:\n{output}");
        [figures[0] * 1e6 / figures[1], figures[2] / 1e3, (self.cpu_microseconds() - before) / figures[0]]
    }

    fn cpu_microseconds(&self) -> f64 {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0.id())).unwrap();
        // utime and stime, in hundredths of a second.
        stat.rsplit_once(") ")
            .unwrap()
            .1
            .split(' ')
            .skip(11)
            .take(2)
            .map(|ticks| ticks.parse::<f64>().unwrap() * 1e4)
            .sum()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop((self.0.kill(), self.0.wait()));
    }
}
