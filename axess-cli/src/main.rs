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

/// Set up, check, explain, test and prove an Axess configuration.
#[derive(Parser)]
#[command(
    name = "axess",
    version,
    after_help = "Exit status: 0 good or allowed, 1 refused or failed, 2 a bad call or config, 3 a proof's answer is unknown."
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
    /// Validate the config, its trust material and its policies
    Check(check::Options),
    /// Walk one request through each step, with no server
    Explain(explain::Options),
    /// Run a table of callers, requests and expected outcomes against the policies
    Test(test::Options),
    /// Say for each route whether a change widens or narrows access. It needs the solver cvc5
    Diff(proofs::DiffOptions),
    /// Prove that tenants are apart, that no forbid is dead, and your own properties. It needs the solver cvc5
    Prove(proofs::ProveOptions),
    /// Print the whole Cedar schema
    Schema(ConfigFile),
    /// Serve each allowed caller its own principal, to check a deployment's wiring
    Serve {
        #[command(flatten)]
        file: ConfigFile,
        /// The address to listen on
        #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8443")]
        listen: String,
    },
    /// Answer Envoy, Istio, nginx, Caddy or Traefik when it asks whether a request may pass
    Authz(authz::Options),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    let command = Cli::parse().command;
    let level = match command {
        Command::Serve { .. } | Command::Authz(_) => "info",
        // The warnings about a source have this field, and are in the report.
        Command::Check(_) => "warn,axess::audit=off,axess[{about}]=off",
        _ => "warn,axess::audit=off",
    };
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(level));
    let colour = output::allows_colour() && std::io::stderr().is_terminal();
    tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_ansi(colour).init();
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

fn runtime_for(command: &Command) -> std::io::Result<Runtime> {
    // On one core, the multi-threaded scheduler sends each answer by itself. This one sends all that are ready in one
    // write, which also saves the proxy work.
    let has_one_core = std::thread::available_parallelism().is_ok_and(|cores| cores.get() == 1);
    if matches!(command, Command::Serve { .. } | Command::Authz(_)) && has_one_core {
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
