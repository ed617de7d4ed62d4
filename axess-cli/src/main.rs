//! The `axess` command.

mod access;
mod advice;
mod authz;
mod check;
mod command;
mod explain;
mod explanation;
mod init;
mod issue;
mod learn;
mod log;
mod output;
mod progress;
mod proofs;
mod schema;
mod serve;
mod server;
mod stack;
mod test;

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::{CommandFactory, Parser, Subcommand};
use command::{ConfigFile, Status};
use log::ServerLog;
use output::say;
use tokio::runtime::Runtime;

/// The exit status for invalid arguments or an invalid config.
const INVALID: u8 = 2;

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
    #[command(flatten)]
    Tool(Tool),
    #[command(flatten)]
    Server(Server),
}

/// A command that runs to its end.
#[derive(Subcommand)]
enum Tool {
    /// Write a working config, policies, policy tests and development certificates
    Init {
        /// The folder to write to. Nothing in it is overwritten
        dir: PathBuf,
    },
    /// Make a development certificate or token, with the keys that `axess init` wrote
    #[command(subcommand)]
    Issue(issue::Credential),
    /// Load the config and every bundle, key and policy that it names, and report each error
    Check(check::Options),
    /// Show why one request is allowed or refused. No server needs to run
    Explain(explain::Options),
    /// Run a file of test cases against the policies. It needs no certificates
    Test(test::Options),
    /// Compare two configs, and show who gains or loses access. It needs the solver cvc5
    Diff(proofs::DiffOptions),
    /// Prove that no caller reaches another tenant, and that each policy can apply. It needs the solver cvc5
    Prove(proofs::ProveOptions),
    /// Say who may make a request, or what a caller may do. It needs the solver cvc5
    Access(access::Options),
    /// Print the least policies that permit the traffic in an audit log
    Learn(learn::Options),
    /// Print the Cedar schema that the policies are checked against
    Schema(ConfigFile),
    /// Print a completion script for a shell
    Completions {
        /// The shell that will read the script
        shell: clap_complete::Shell,
    },
}

/// A command that runs until it is stopped.
#[derive(Subcommand)]
enum Server {
    /// Run a test server that answers each allowed caller with its own identity
    Serve(serve::Options),
    /// Run the authorization server that Envoy, Istio, nginx, Caddy or Traefik asks about each request
    Authz(authz::Options),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Tool(tool) => run_tool(tool),
        Command::Server(server) => run_server(server),
    };
    outcome.unwrap_or_else(|error| {
        // `eprintln!` would panic if standard error is closed or full.
        drop(writeln!(io::stderr(), "{error}"));
        ExitCode::from(INVALID)
    })
}

fn run_tool(tool: Tool) -> Result<ExitCode, axess::BoxError> {
    log::start_for_report(match tool {
        // The warnings about a source have this field, and are in the report.
        Tool::Check(_) => "warn,axess::audit=off,axess[{about}]=off",
        _ => "warn,axess::audit=off",
    });
    Ok(ExitCode::from(Runtime::new()?.block_on(run(tool))? as u8))
}

fn run_server(server: Server) -> Result<ExitCode, axess::BoxError> {
    let (Server::Serve(serve::Options { log, .. }) | Server::Authz(authz::Options { log, .. })) = &server;
    let (log, runtime) = (ServerLog::start(*log)?, server_runtime()?);
    let _flush = log.flush_on_drop();
    let outcome = match server {
        Server::Serve(options) => runtime.block_on(serve::run(options, &log)),
        Server::Authz(options) => runtime.block_on(authz::run(options, &log)),
    };
    // A reload that is under way must not hold up the stop.
    runtime.shutdown_background();
    let status = match outcome {
        Ok(true) => Status::Good as u8,
        Ok(false) => Status::Failed as u8,
        Err(error) => {
            log.write_error(&error.to_string());
            INVALID
        }
    };

    Ok(ExitCode::from(status))
}

fn server_runtime() -> io::Result<Runtime> {
    // On one core, the multi-threaded scheduler sends each answer by itself. This one sends all that are ready in one
    // write, which also saves the proxy work.
    let has_one_core = std::thread::available_parallelism().is_ok_and(|cores| cores.get() == 1);
    if has_one_core {
        return tokio::runtime::Builder::new_current_thread().enable_all().build();
    }
    Runtime::new()
}

async fn run(tool: Tool) -> Result<Status, axess::BoxError> {
    let outcome = match tool {
        Tool::Diff(options) => return proofs::diff(&options),
        Tool::Prove(options) => return proofs::prove(&options),
        Tool::Access(options) => return access::run(options),
        Tool::Init { dir } => init::run(&dir),
        Tool::Issue(credential) => issue::run(credential),
        Tool::Check(options) => check::run(options).await,
        Tool::Explain(options) => explain::run(options).await,
        Tool::Test(options) => test::run(options).await,

        Tool::Learn(options) => learn::run(options).await,
        Tool::Schema(file) => schema::run(&file.config),
        Tool::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "axess", &mut script);
            say!("{}", String::from_utf8_lossy(&script));
            Ok(true)
        }
    };
    Ok(if outcome? { Status::Good } else { Status::Failed })
}
