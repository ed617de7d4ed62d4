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

#[tokio::main]
async fn main() -> ExitCode {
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
    match run(command).await {
        Ok(status) => ExitCode::from(status as u8),
        Err(error) => {
            eprintln!("{error}");
            ExitCode::from(2)
        }
    }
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
