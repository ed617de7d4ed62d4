//! Starts other programs, and stops them again.

use std::{
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicU16, Ordering},
};

use crate::support::{Folder, Seen, eventually, in_checkout};

pub fn cache() -> PathBuf {
    std::env::var_os("AXESS_CACHE").expect("run these tests with tests/interop/run").into()
}

pub fn shared_folder() -> PathBuf {
    std::env::var_os("AXESS_SHARED").map_or_else(|| in_checkout("../shared"), Into::into)
}

pub fn shared(name: &str) -> Vec<u8> {
    let folder = shared_folder();
    std::fs::read(folder.join(name)).unwrap_or_else(|error| panic!("{name} in {}: {error}", folder.display()))
}

pub fn example(name: &str) -> PathBuf {
    std::env::current_exe().unwrap().parent().unwrap().with_file_name("examples").join(name)
}

pub fn axess_command() -> PathBuf {
    std::env::current_exe().unwrap().parent().unwrap().with_file_name("axess")
}

/// Each is given once. They are below those that the kernel picks, so no listener on port 0 takes one before its use.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(20_000);
    let mut ports =
        std::iter::repeat_with(|| NEXT.fetch_add(1, Ordering::Relaxed)).take_while(|port| *port < 32_768);
    ports.find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

/// A program with the words of `line` as its arguments, in `folder`.
pub fn command(program: impl AsRef<Path>, line: &str, folder: &Folder) -> Command {
    let mut command = Command::new(program.as_ref());
    command
        .args(line.split_whitespace())
        .current_dir(folder.path())
        .env("no_proxy", "*")
        .env("NO_PROXY", "*");
    command
}

/// Its output, or its error output.
pub async fn attempt(command: Command) -> Result<String, String> {
    let shown = format!("{command:?}");
    let output = tokio::process::Command::from(command)
        .output()
        .await
        .unwrap_or_else(|error| panic!("{shown}: {error}"));
    let [out, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    if output.status.success() { Ok(out) } else { Err(format!("{shown}: {out}{errors}")) }
}

pub async fn run(command: Command) -> String {
    attempt(command).await.unwrap_or_else(|error| panic!("{error}"))
}

/// curl, trusting `bundle.pem`. A failed connection has the reason `no_answer`.
pub async fn curl(folder: &Folder, line: &str, headers: &[(&str, &str)]) -> Seen {
    let mut command = command(
        "curl",
        &format!("-sS --max-time 60 -w \\n%{{http_code}} --cacert bundle.pem {line}"),
        folder,
    );
    command.args(headers.iter().flat_map(|(name, value)| ["-H".into(), format!("{name}: {value}")]));
    match attempt(command).await {
        Ok(output) => {
            let (body, status) = output.rsplit_once('\n').unwrap();
            Seen::new(status.parse().unwrap(), Default::default(), body.as_bytes(), String::new())
        }
        Err(error) => Seen::new(0, Default::default(), br#"{"reason":"no_answer"}"#, error),
    }
}

/// Killed, with its children, when it is dropped. Its log is shown if a test is failing.
pub struct Daemon {
    pub child: Child,
    log: tempfile::NamedTempFile,
}

impl Daemon {
    pub fn start(mut command: Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let file = || log.as_file().try_clone().unwrap();
        let child = command.process_group(0).stdin(Stdio::piped()).stdout(file()).stderr(file()).spawn();
        Self { child: child.unwrap_or_else(|error| panic!("{command:?}: {error}")), log }
    }

    pub async fn listening(command: Command, port: u16) -> Self {
        let mut daemon = Self::start(command);
        daemon.until(async |_| tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok()).await;
        daemon
    }

    pub async fn until(&mut self, mut condition: impl AsyncFnMut(&str) -> bool) {
        eventually("the program has got there", async || {
            let has_ended = self.child.try_wait().unwrap().is_some();
            let holds = condition(&self.log()).await;
            assert!(holds || !has_ended, "the program has ended");
            holds
        })
        .await;
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.log.path()).unwrap()).into_owned()
    }

    pub fn signal(&self, name: &str) {
        Command::new("bash").args(["-c", &format!("kill -{name} -- -{}", self.child.id())]).output().unwrap();
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            self.signal("KILL");
            self.child.wait().unwrap();
        }
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "--- the end of a program's log\n{}",
                log.lines()
                    .rev()
                    .take(15)
                    .collect::<Vec<_>>()
                    .into_iter()
                    .rev()
                    .collect::<Vec<_>>()
                    .join("\n")
            );
        }
    }
}
