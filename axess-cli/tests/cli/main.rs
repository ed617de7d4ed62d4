//! The command, as a new user runs it.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic)]

mod access;
mod adopting;
mod authoring;
mod authz;
mod diff;
mod diff_absent;
mod diff_files;
mod diff_malformed;
mod diff_paths;
mod diff_reach;
mod diff_report;
mod environments;
mod explain;
mod hundred;
mod issue;
mod learn;
mod manual;
mod mcp;
mod mutations;
mod prove;
mod prove_coverage;
mod released;
#[cfg(target_os = "linux")]
mod running;
mod serve;
mod setup;
#[cfg(unix)]
mod solver_faults;
mod step_up;
mod whole_call;

use std::{
    fs,
    path::Path,
    process::{Child, Command},
};

use axess_testkit::TestIssuer;
use serde_json::Value;

const INVOICE: &str = "/tenants/acme/invoices/42";
const TOKEN: &str = "0123456789abcdef-terminator";

struct Project(tempfile::TempDir);

impl Project {
    fn new() -> Self {
        let project = Self(tempfile::tempdir().unwrap());
        project.expect(0, "init .", "axess serve");
        project
    }

    fn of_cookbook() -> Self {
        let project = Self::new();
        project.write("axess.toml", include_str!("../cookbook/axess.toml"));
        project.write("cases.toml", include_str!("../cookbook/cases.toml"));
        project.write("cookbook.cedar", fenced("cookbook.md", "cedar").concat());
        project.write("own.cedarschema", fenced("cookbook.md", "cedarschema").concat());
        project.write("entities.json", &fenced("cookbook.md", "json")[0]);
        project.write("keys.json", TestIssuer::new("https://as.example.com").jwks());
        project
    }

    fn command(&self, program: &str, line: &str) -> Command {
        let mut command = Command::new(program);
        // `~` stands for a space inside an argument.
        command
            .args(line.split(' ').map(|word| word.replace('~', " ")))
            .current_dir(self.0.path())
            .env_remove("RUST_LOG");
        command
    }

    #[track_caller]
    fn expect(&self, status: i32, line: &str, text: &str) -> String {
        let output = self.command(env!("CARGO_BIN_EXE_axess"), line).output().unwrap();
        let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        let shown = if status == 2 { &errors } else { &out };
        assert!(
            output.status.code() == Some(status) && shown.contains(text) && !shown.contains('\x1b'),
            "{line}: {:?}\n{out}{errors}",
            output.status
        );
        out
    }

    #[track_caller]
    fn json(&self, status: i32, line: &str) -> Value {
        serde_json::from_str(&self.expect(status, line, "")).unwrap()
    }

    /// Runs a script of the manual's with `sh -e`.
    fn shell(&self, script: &str) -> std::process::Output {
        let programs = Path::new(env!("CARGO_BIN_EXE_axess")).parent().unwrap().display();
        let (path, scratch) =
            (format!("{programs}:{}", std::env::var("PATH").unwrap()), tempfile::tempdir().unwrap());
        self.command("sh", "-ec")
            .arg(script)
            .env("PATH", path)
            .env("TMPDIR", scratch.path())
            .output()
            .unwrap()
    }

    fn append(&self, name: &str, text: &str) {
        self.write(name, self.read(name) + text);
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), text).unwrap();
    }

    fn behind_istio(&self) {
        self.write("terminator.token", format!("{TOKEN}\n"));
        self.write("mesh.toml", "[[trust]]\ndomain = 'dev.example.com'\n[terminator]\nkind = 'istio'\ntoken_file = 'terminator.token'");
    }
}

struct Serving(Child);

impl Drop for Serving {
    fn drop(&mut self) {
        drop(self.0.kill());
    }
}

fn manual(page: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(page)).unwrap()
}

fn fenced(page: &str, language: &str) -> Vec<String> {
    manual(page)
        .split("```")
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .map(str::to_owned)
        .collect()
}
