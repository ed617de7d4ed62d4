//! The command line.

use std::path::PathBuf;

use axess::{
    BoxError,
    call::{Assertion, OAuth},
    trust::WorkloadApi,
};
use clap::{Args, Parser, Subcommand};

#[derive(Parser)]
pub struct Options {
    /// The authorities of the servers. The default is the web PKI
    #[arg(long, global = true)]
    pub ca: Option<PathBuf>,
    #[command(subcommand)]
    pub way: Way,
}

#[derive(Subcommand)]
pub enum Way {
    /// Call as a [[call]] table says. Paths will do for URLs
    Config { file: PathBuf, name: String },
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
pub struct Server {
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
pub struct Source {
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

impl Server {
    pub fn oauth(self) -> OAuth {
        self.client_id.into_iter().fold(OAuth::new(self.issuer).resource(self.resource), OAuth::client_id)
    }
}

impl Source {
    pub fn assertion(self) -> Result<Assertion, BoxError> {
        Ok(match (self.assertion_file, self.workload_api, self.google_identity_url) {
            (Some(path), ..) => Assertion::file(path),
            (_, Some(address), _) => Assertion::workload_api(&WorkloadApi::new(&address)?),
            (.., url) => Assertion::google_url(url.ok_or("no source of assertions is given")?),
        })
    }
}
