//! The `axess` command.

mod advice;
mod authz;
mod case_entities;
mod cases;
mod check;
mod command;
mod explain;
mod explanation;
mod init;
mod output;
mod progress;
mod proof;
mod proofs;
mod request;
mod runner;
mod schema;
mod serve;
mod server;
mod stack;
mod test;
mod time;

use std::{io::IsTerminal, path::PathBuf, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};
use command::{ConfigFile, Status};
use output::say;
use tokio::runtime::Runtime;
use tracing_subscriber::EnvFilter;

/// Set up and test an Axess config and its policies, or serve them to a proxy.
#[derive(Parser)]
#[command(
    name = "axess",
    version,
    after_help = "Start with `axess init demo`.\n\nExit status:\n  0  success, or the request is allowed\n  1  a check failed, or the request is refused\n  2  the arguments or the config are invalid\n  3  a proof's answer is unknown"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a working config, policies, policy tests and development certificates
    Init {
        /// The folder to write to. Nothing in it is overwritten
        dir: PathBuf,
    },
    /// Load the config and every bundle, key and policy that it names, and report each error
    Check(check::Options),
    /// Show why one request is allowed or refused. No server needs to run
    Explain(explain::Options),
    /// Run a file of test cases against the policies. It needs no certificates
    Test(test::Options),
    /// Compare two configs, and show who gains or loses access. It needs the solver cvc5
    Diff(proofs::DiffOptions),
    /// Prove that no caller reaches another tenant, and that each forbid can apply. It needs the solver cvc5
    Prove(proofs::ProveOptions),
    /// Print the Cedar schema that the policies are checked against
    Schema(ConfigFile),
    /// Run a test server that answers each allowed caller with its own identity
    Serve {
        #[command(flatten)]
        file: ConfigFile,
        /// The address to listen on
        #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8443")]
        listen: String,
    },
    /// Run the authorization server that Envoy, Istio, nginx, Caddy or Traefik asks about each request
    Authz(authz::Options),
    /// Print a completion script for a shell
    Completions {
        /// The shell that will read the script
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    let command = Cli::parse().command;
    start_log(&command);
    let outcome = match runtime_for(&command) {
        Ok(runtime) => runtime.block_on(run(command)),
        Err(error) => Err(error.into()),
    };
    match outcome {
        Ok(status) => ExitCode::from(status as u8),
        Err(error) => {
            eprintln!("{error}");
            ExitCode::from(2)
        }
    }
}

impl Command {
    fn is_server(&self) -> bool {
        matches!(self, Self::Serve { .. } | Self::Authz(_))
    }
}

fn start_log(command: &Command) {
    let level = match command {
        Command::Serve { .. } | Command::Authz(_) => "info",
        // The warnings about a source have this field, and are in the report.
        Command::Check(_) => "warn,axess::audit=off,axess[{about}]=off",
        _ => "warn,axess::audit=off",
    };
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(level));
    let colour = output::allows_colour() && std::io::stderr().is_terminal();
    let log =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_ansi(colour);
    if command.is_server() {
        log.init();
    } else {
        // A person reads these lines beside the command's report, where a time and a module say nothing.
        log.without_time().with_target(false).init();
    }
}

fn runtime_for(command: &Command) -> std::io::Result<Runtime> {
    // On one core, the multi-threaded scheduler sends each answer by itself. This one sends all that are ready in one
    // write, which also saves the proxy work.
    let has_one_core = std::thread::available_parallelism().is_ok_and(|cores| cores.get() == 1);
    if command.is_server() && has_one_core {
        return tokio::runtime::Builder::new_current_thread().enable_all().build();
    }
    Runtime::new()
}

async fn run(command: Command) -> Result<Status, axess::BoxError> {
    let outcome = match command {
        Command::Diff(options) => return proofs::diff(&options),
        Command::Prove(options) => return proofs::prove(&options),
        Command::Init { dir } => init::run(&dir),
        Command::Check(options) => check::run(options).await,
        Command::Explain(options) => explain::run(options).await,
        Command::Test(options) => test::run(options).await,
        Command::Serve { file, listen } => serve::run(&file.config, &listen).await,
        Command::Authz(options) => authz::run(options).await,
        Command::Schema(file) => schema::run(&file.config).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "axess", &mut script);
            say!("{}", String::from_utf8_lossy(&script));
            Ok(true)
        }
    };
    Ok(if outcome? { Status::Good } else { Status::Failed })
}
