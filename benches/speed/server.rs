//! A server process, and one measurement of it: the server on one core, and the load on another.

use std::{
    env,
    ffi::OsStr,
    fs,
    net::{TcpListener, TcpStream},
    path::Path,
    process::{Child, Command, Stdio},
    thread,
    time::Duration,
};

pub const CONNECTIONS: usize = 32;

/// Sends the requests of a file in turn. Each gets the next number for its `{id}`, from 1 up to a limit.
pub const WRK_SCRIPT: &str = r#"
local heads, tails, at, id, last_id = {}, {}, 0, 0, 0
function init(args)
  for head, tail in io.open(args[1], "rb"):read("*a"):gmatch("(.-){id}(.-\r\n\r\n)") do
    heads[#heads + 1], tails[#tails + 1] = head, tail
  end
  last_id = tonumber(args[2])
  at, id = tonumber(args[3]) % #heads, tonumber(args[3]) % last_id
end
function request()
  at, id = at % #heads + 1, id % last_id + 1
  return heads[at] .. id .. tails[at]
end
function done(s, latency)
  local e = s.errors
  print("result", s.requests, s.duration, latency:percentile(99), e.status + e.connect + e.read + e.write)
end
"#;

#[derive(Clone, Copy, PartialEq)]
pub enum Load {
    /// One caller, who names a new invoice each time.
    OneCaller,
    /// 10,000 such callers in turn.
    ManyCallers,
    /// One caller, who names the static invoices in turn.
    StaticInvoices,
    /// The clients that `tls_load` has written.
    Mtls,
}

#[derive(Clone, Copy)]
pub struct Measurement {
    pub requests_per_second: f64,
    pub p99_milliseconds: f64,
    /// The server's, for one request.
    pub cpu_microseconds: f64,
}

pub struct Server {
    process: Child,
    pub port: u16,
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub fn on_core(core: &str, program: impl AsRef<OsStr>, line: &str, folder: &Path) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", core]).arg(program).args(line.split(' ')).current_dir(folder);
    command
}

impl Load {
    fn command(self, port: u16, folder: &Path, seconds: u64) -> Command {
        const NO_LIMIT: usize = 10_000_000_000_000;
        let (file, last_id) = match self {
            Self::OneCaller => ("one.request", NO_LIMIT),
            Self::ManyCallers => ("many.request", NO_LIMIT),
            Self::StaticInvoices => ("one.request", workload::STATIC_ENTITIES - 1),
            Self::Mtls => {
                return on_core(
                    "1",
                    env::current_exe().unwrap(),
                    &format!("load . {port} {seconds}"),
                    folder,
                );
            }
        };
        // Each run starts elsewhere, so that a new invoice is never one that an earlier run has named.
        let first = fastrand::usize(..NO_LIMIT / 2);
        let options = format!("-t1 -c{CONNECTIONS} -d{seconds} -s wrk.lua");
        on_core("1", "wrk", &format!("{options} http://127.0.0.1:{port} -- {file} {last_id} {first}"), folder)
    }
}

impl Server {
    /// One of the [`contenders`](crate::contenders) that this program serves itself.
    pub fn own(contender: &str, core: &str, folder: &Path) -> Self {
        let port = free_port();
        let line = format!("serve {contender} . {port}");
        Self::listening(on_core(core, env::current_exe().unwrap(), &line, folder), port)
    }

    pub fn listening(mut command: Command, port: u16) -> Self {
        let mut server = Self { process: command.spawn().unwrap(), port };
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            assert!(server.process.try_wait().unwrap().is_none(), "{command:?} has ended");
            thread::sleep(Duration::from_millis(50));
        }
        server
    }

    /// The load goes to `port`, which is the server's own unless a proxy stands in front of it.
    pub fn measure(&self, port: u16, load: Load, folder: &Path, seconds: u64) -> Measurement {
        let before = self.cpu_microseconds();
        let output = load.command(port, folder, seconds).stderr(Stdio::inherit()).output().unwrap();
        let output = String::from_utf8(output.stdout).unwrap();
        let figures = output.rsplit_once("result").unwrap().1.split_whitespace();
        let figures: Vec<f64> = figures.map(|figure| figure.parse().unwrap()).collect();
        let [requests, microseconds, p99, failures] = figures[..] else { panic!("{output}") };
        assert_eq!(failures, 0.0, "some requests failed:\n{output}");
        let cpu = self.cpu_microseconds() - before;
        // A slow server still has requests to answer, and would take the core from the next one.
        while self.status()[0] == "R" {
            thread::sleep(Duration::from_millis(10));
        }
        Measurement {
            requests_per_second: requests * 1e6 / microseconds,
            p99_milliseconds: p99 / 1e3,
            cpu_microseconds: cpu / requests,
        }
    }

    fn cpu_microseconds(&self) -> f64 {
        // utime and stime, in hundredths of a second.
        self.status()[11..13].iter().map(|ticks| ticks.parse::<f64>().unwrap() * 1e4).sum()
    }

    /// The fields of `/proc/<pid>/stat`, from the state on.
    fn status(&self) -> Vec<String> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.process.id())).unwrap();
        stat.rsplit_once(") ").unwrap().1.split(' ').map(str::to_owned).collect()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop((self.process.kill(), self.process.wait()));
    }
}
