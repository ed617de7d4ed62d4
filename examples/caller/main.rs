//! The other end: a workload that gets a token and calls a resource server.
//!
//! It reads URLs from standard input, and prints the status and body of each. Every URL is given
//! explicitly. See `docs/oauth.md`.

mod assertion;
mod grant;
mod session;

use std::{path::PathBuf, process::ExitCode};

use assertion::{AssertionFile, AssertionSource, GoogleIdentity};
use axess::{
    BoxError,
    trust::{Identity, TlsClient, WorkloadApi},
};
use clap::{Args, Parser, Subcommand};
use grant::Grant;
use session::Session;
use tokio::io::{AsyncBufReadExt, BufReader};

#[derive(Parser)]
struct Options {
    /// The authorities of the servers. The default is the web PKI
    #[arg(long, global = true)]
    ca: Option<PathBuf>,
    #[command(subcommand)]
    way: Way,
}

#[derive(Subcommand)]
enum Way {
    /// Authenticate with an X.509-SVID or a registered certificate, and get a bound token
    X509 {
        #[command(flatten)]
        server: Server,
        /// A PEM file with the chain and its key. It is watched
        #[arg(long)]
        cert: PathBuf,
    },
    /// Authenticate with a JWT-SVID, and get a bearer token
    Jwt {
        #[command(flatten)]
        server: Server,
        #[command(flatten)]
        source: Source,
    },
    /// Exchange a Google identity token at Microsoft Entra
    Entra {
        /// The tenant's OAuth 2.0 token endpoint
        #[arg(long)]
        token_url: String,
        /// The application, or the blueprint of --agent
        #[arg(long)]
        client_id: String,
        /// An agent identity's client ID, for the exchange in two hops
        #[arg(long)]
        agent: Option<String>,
        /// Such as api://orders/.default
        #[arg(long)]
        scope: String,
        #[command(flatten)]
        source: Source,
    },
}

#[derive(Args)]
struct Server {
    /// The token service's issuer URL
    #[arg(long)]
    issuer: String,
    /// The API that the token is for
    #[arg(long)]
    resource: String,
    /// Needed for a registered certificate, or if several clients list our SPIFFE ID
    #[arg(long)]
    client_id: Option<String>,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
struct Source {
    /// A file that holds the assertion
    #[arg(long)]
    assertion_file: Option<PathBuf>,
    /// The Workload API, as unix:///path
    #[arg(long)]
    workload_api: Option<String>,
    /// The identity endpoint of Google's metadata server
    #[arg(long)]
    google_identity_url: Option<String>,
}

#[tokio::main]
async fn main() -> Result<ExitCode, BoxError> {
    let options = Options::parse();
    let (grant, identity) = match options.way {
        Way::X509 { server, cert } => (server.grant(None), Some(Identity::from_files(&cert, &cert).await?)),
        Way::Jwt { server, source } => (server.grant(Some(source.open()?)), None),
        Way::Entra { token_url, client_id, agent, scope, source } => {
            (Grant::Entra { token_url, client_id, agent, scope, source: source.open()? }, None)
        }
    };
    let mut session =
        Session::new(options.ca.map_or_else(TlsClient::web_pki, TlsClient::private_ca_file), identity, grant);
    let (mut lines, mut status) = (BufReader::new(tokio::io::stdin()).lines(), ExitCode::SUCCESS);
    while let Some(url) = lines.next_line().await? {
        match session.get(url.trim()).await {
            Ok((status, body)) => println!("{} {}", status.as_u16(), body.trim().replace('\n', " ")),
            Err(error) => {
                println!("error {error}");
                status = ExitCode::FAILURE;
            }
        }
    }
    Ok(status)
}

impl Server {
    fn grant(self, source: Option<Box<dyn AssertionSource>>) -> Grant {
        Grant::Spiffe { issuer: self.issuer, resource: self.resource, client_id: self.client_id, source }
    }
}

impl Source {
    fn open(self) -> Result<Box<dyn AssertionSource>, BoxError> {
        Ok(match (self.assertion_file, self.workload_api, self.google_identity_url) {
            (Some(path), ..) => Box::new(AssertionFile(path)),
            (_, Some(address), _) => Box::new(WorkloadApi::new(&address)?),
            (.., url) => Box::new(GoogleIdentity(url.ok_or("no source of assertions is given")?)),
        })
    }
}
