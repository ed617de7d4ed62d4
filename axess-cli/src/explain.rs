//! `axess explain` runs one request through the real layer, and reports each step.

use std::{
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    time::SystemTime,
};

use axess::{BoxError, Clock, internal::Settings, workload::PeerCertChain};
use axess_analysis::{
    cases::Case,
    observed::{Observed, as_deployed},
    request::{request_for, set_message},
    runner::Runner,
};
use axess_core::{pipeline::Pipeline, time::rfc3339};
use axess_jwt_svid::dpop::rehearsal::Rehearsal;
use axess_mtls::connection::simulated_connection;
use axess_reload::file::parse_file;
use axess_trust::x509::files::parse_chain;
use axum::{
    extract::{ConnectInfo, Request},
    http::{HeaderName, HeaderValue},
};

use crate::{
    command::{ConfigFile, Outcome},
    explanation::{Given, Report},
    output::say,
    stack,
};

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// The caller's certificate chain: PEM or DER, leaf first. With [terminator], it is the proxy's own, so give the caller's in a --header
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// A header of the request. It can be given several times
    #[arg(long, short = 'H', value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// The JSON-RPC message of a request to an MCP route, such as '{"method": "tools/call", "params": {"name": "refund"}}'
    #[arg(long, value_name = "JSON")]
    message: Option<String>,
    /// Skip authentication, and assume this caller: a SPIFFE ID, <issuer>#<subject> or registered:<name>
    #[arg(long, value_name = "ID", conflicts_with_all = ["cert", "header", "from", "unix"])]
    caller: Option<String>,
    /// The caller's tenant, where the config does not give it
    #[arg(long, value_name = "ID", requires = "caller")]
    tenant: Option<String>,
    /// Any other key of a test case, such as 'user.id = "ann"', 'source_ip = "10.0.0.1"' or 'headers.x-mode = "a"'. It can be given several times
    #[arg(long, value_name = "KEY = VALUE", requires = "caller")]
    with: Vec<String>,
    /// Decide as if it were this time, such as 2027-01-31T09:00:00Z
    #[arg(long, value_name = "RFC3339", value_parser = axess_analysis::time::parse)]
    at: Option<SystemTime>,
    /// The address that the connection comes from, for the `networks` gate and `source_ip`. With --caller, use --with
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    from: IpAddr,
    /// The connection comes over a Unix socket, for the `unix_socket` gate
    #[arg(long, conflicts_with = "from")]
    unix: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// The request's method, such as GET
    method: String,
    /// The request's path, such as /invoices/42
    path: String,
}

pub(crate) async fn run(options: Options) -> Outcome {
    let report = match &options.caller {
        Some(caller) => explain_case(&options.file.config, &options.case(caller)?).await?,
        None => explain_request(&options).await?,
    };
    if options.json {
        say!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        report.print()?;
    }
    Ok(report.allowed)
}

async fn explain_request(options: &Options) -> Result<Report, BoxError> {
    let request = options.request()?;
    let clock = options.at.map_or_else(Clock::system, |time| Clock::from_fn(move || time));
    let axess = stack::start_and_settle(&options.file.config, clock).await?;
    let resource = &Pipeline::of(&axess.layer()).protected_resource.clone();
    if resource.iter().any(|resource| resource.answer(request.method(), request.uri()).is_some()) {
        return Ok(Report::of_metadata());
    }
    let reader = axess.clone();
    let given = Given { cert: options.cert.is_some(), headers: !options.header.is_empty() };
    let guard = as_deployed(Settings::of(&axess), axess.authorizer(), axess.layer());
    let stages = guard.clone();
    let read = move |event: &axess::AuditEvent<'_>| Report::of_request(event, &reader, &stages, given);
    Observed::new(axess.authorizer(), guard, async || ()).send(request, read).await
}

async fn explain_case(config: &Path, case: &Case) -> Result<Report, BoxError> {
    let entities = case.entities().unwrap_or_default();
    let runner = Runner::start(config)?.with_server_refusals();
    let report = runner.observe(case, move |event, authorizer| Report::of_case(event, authorizer, &entities));
    Ok(report.await?.unwrap_or_else(|refusal| Report::of_refused_caller(&refusal)))
}

impl Options {
    /// The test case that says the same.
    fn case(&self, caller: &str) -> Result<Case, BoxError> {
        let bad_key = |error: toml::de::Error| {
            format!("--with takes a key of a test case, in TOML: {}", error.message())
        };
        let mut table: toml::Table = self.with.join("\n").parse().map_err(bad_key)?;
        let own = [
            ("caller", Some(caller.to_owned())),
            ("request", Some(format!("{} {}", self.method, self.path))),
            ("expect", Some("allow".to_owned())),
            ("tenant", self.tenant.clone()),
            ("at", self.at.map(rfc3339)),
        ];
        for (key, value) in own.into_iter().filter_map(|(key, value)| Some((key, value?))) {
            if table.insert(key.into(), value.into()).is_some() {
                return Err(format!("--with cannot set `{key}` here").into());
            }
        }
        let case: Case = table.try_into().map_err(bad_key)?;
        let case = case.with_message_text(self.message.clone())?;
        Ok(case.checked()?)
    }

    fn request(&self) -> Result<Request<()>, BoxError> {
        let mut request = request_for(&self.method, &self.path)?;
        for (number, line) in (1..).zip(&self.header) {
            // The value may be a secret, so it stays out of the message.
            let bad = || format!("--header number {number} must look like 'Name: value', on one line");
            let (name, value) = line.split_once(':').ok_or_else(bad)?;
            let name: HeaderName = name.trim().parse().map_err(|_| bad())?;
            request
                .headers_mut()
                .append(name, HeaderValue::from_bytes(value.trim().as_bytes()).map_err(|_| bad())?);
        }
        set_message(&mut request, self.message.clone());
        let remote = (!self.unix).then(|| SocketAddr::new(self.from, 0));
        let chain = self.cert.as_deref().map(read_chain).transpose()?;
        request.extensions_mut().insert(ConnectInfo(simulated_connection(remote, chain)));
        // Explaining a request must not use up its DPoP proof in the store that the service shares.
        request.extensions_mut().insert(Rehearsal::default());
        Ok(request)
    }
}

fn read_chain(path: &Path) -> Result<PeerCertChain, BoxError> {
    Ok(PeerCertChain::unverified(parse_file(path, parse_chain)?))
}
