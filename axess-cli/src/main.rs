//! The `axess` command.

mod advice;
mod cases;
mod check;
mod explain;
mod init;
mod output;
mod serve;
mod stack;
mod test;
mod time;

use std::{io::IsTerminal, path::PathBuf, process::ExitCode};

use axess::{BoxError, Clock, internal::Purpose};
use clap::{Args, CommandFactory, Parser, Subcommand};
use output::say;
use tracing_subscriber::EnvFilter;

/// `Ok` tells good or allowed (0) from refused or failed (1). An error is a bad call or config (2).
type Outcome = Result<bool, BoxError>;

/// Set up, check, explain and test an Axess configuration.
#[derive(Parser)]
#[command(
    name = "axess",
    version,
    after_help = "Exit status: 0 good or allowed, 1 refused or failed, 2 a bad call or config."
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
    Check(ConfigFile),
    /// Walk one request through each step, with no server
    Explain(explain::Options),
    /// Run a table of callers, requests and expected outcomes against the policies
    Test {
        #[command(flatten)]
        file: ConfigFile,
        /// The TOML file of cases
        cases: PathBuf,
    },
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
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct ConfigFile {
    /// The config file
    #[arg(long, short, value_name = "FILE", default_value = "axess.toml")]
    config: PathBuf,
}

#[tokio::main]
async fn main() -> ExitCode {
    let command = Cli::parse().command;
    let level = if matches!(command, Command::Serve { .. }) { "info" } else { "warn,axess::audit=off" };
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(level));
    let colour = output::allows_colour() && std::io::stderr().is_terminal();
    tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_ansi(colour).init();
    match run(command).await {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(1),
        Err(error) => {
            eprintln!("{error}");
            ExitCode::from(2)
        }
    }
}

async fn run(command: Command) -> Outcome {
    match command {
        Command::Init { dir } => init::run(&dir),
        Command::Check(file) => check::run(&file.config).await,
        Command::Explain(options) => explain::run(options).await,
        Command::Test { file, cases } => test::run(&file.config, &cases).await,
        Command::Serve { file, listen } => serve::run(&file.config, &listen).await,
        Command::Schema(file) => {
            let axess =
                axess::internal::build_from_file(&file.config, Clock::system(), Purpose::Policies).await?;
            let ours_alone = || axess::cedar::Cedar::policies("").build();
            say!("{}", axess.authorizer().cloned().map_or_else(ours_alone, Ok)?.schema().trim_end());
            Ok(true)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "axess", &mut script);
            say!("{}", String::from_utf8_lossy(&script));
            Ok(true)
        }
    }
}
