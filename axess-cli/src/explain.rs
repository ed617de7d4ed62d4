//! `axess explain` runs one request through the real layer, and reports each step.

use std::{
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    time::SystemTime,
};

use axess::{
    AuditEvent, Axess, BoxError, Clock, Decision,
    for_cli::{Purpose, build_from_file},
    workload::PeerCertChain,
};
use axess_cedar::authorizer::describe_request;
use axess_core::{audit::call_of, pipeline::Pipeline, rejection::stage_of, time::rfc3339};
use axess_jwt_svid::dpop::rehearsal::{Check, Rehearsal};
use axess_mtls::connection::simulated_connection;
use axess_reload::file::parse_file;
use axess_trust::x509::files::parse_chain;
use axum::{
    extract::{ConnectInfo, Request},
    http::{HeaderName, HeaderValue},
};
use serde::Serialize;
use serde_json::{Value, json};

use crate::{
    advice,
    command::{ConfigFile, Outcome},
    output::{mark, say},
    request::request_for,
    stack,
};

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// The chain that the peer presented: PEM or DER, leaf first
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// A header of the request. It can be given several times
    #[arg(long, short = 'H', value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// Judge at this time, and not now
    #[arg(long, value_name = "RFC3339", value_parser = crate::time::parse)]
    at: Option<SystemTime>,
    /// The peer's address, for a gate on networks
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    from: IpAddr,
    /// The request comes over a Unix socket
    #[arg(long, conflicts_with = "from")]
    unix: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Such as GET
    method: String,
    /// Such as /invoices/42
    path: String,
}

#[derive(Serialize)]
struct Report {
    allowed: bool,
    status: u16,
    reason: Option<&'static str>,
    detail: Option<String>,
    advice: Option<&'static str>,
    principal: Option<axess::workload::WorkloadPrincipal>,
    steps: Vec<Step>,
    request: Option<Value>,
    decision: Option<Value>,
    dry_run: Option<Value>,
}

#[derive(Serialize)]
struct Step {
    name: &'static str,
    result: StepResult,
    detail: String,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
enum StepResult {
    Passed,
    Refused,
    Skipped,
}

pub(crate) async fn run(options: Options) -> Outcome {
    let request = options.request()?;
    let clock = options.at.map_or_else(Clock::system, |time| Clock::from_fn(move || time));
    let axess = build_from_file(&options.file.config, clock, Purpose::Serving).await?;
    stack::settle(&axess).await;
    let (reader, has_cert) = (axess.clone(), options.cert.is_some());
    let report =
        stack::observe(&axess, axess.layer(), request, move |event| Report::of(event, &reader, has_cert))
            .await?;
    if options.json {
        say!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        report.print()?;
    }
    Ok(report.allowed)
}

impl Options {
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

impl Report {
    fn of(event: &AuditEvent<'_>, axess: &Axess, has_cert: bool) -> Self {
        let (rejection, guard) = (event.rejection(), axess.layer());
        let mut has_stopped = false;
        let steps = Pipeline::of(&guard).stages.iter().map(|stage| {
            let name = stage.name();
            match rejection.filter(|rejection| stage_of(rejection) == name) {
                _ if has_stopped => Step { name, result: StepResult::Skipped, detail: "not reached".into() },
                Some(rejection) => {
                    has_stopped = true;
                    Step { name, result: StepResult::Refused, detail: rejection.detail().into() }
                }
                None => Step { name, result: StepResult::Passed, detail: findings(name, event, has_cert) },
            }
        });
        let call = call_of(event);
        let is_unread = call.parts.headers.contains_key("authorization")
            && Pipeline::of(&guard).stages.iter().all(|stage| stage.name() != "token");
        let detail =
            "no [[issuer]] or [jwt_svid] is configured, so Authorization is left to the application".into();
        let unread_token = is_unread.then_some(Step { name: "token", result: StepResult::Skipped, detail });
        Self {
            allowed: rejection.is_none(),
            status: rejection.map_or(200, |rejection| rejection.reason().status().as_u16()),
            reason: rejection.map(|rejection| rejection.reason().as_str()),
            detail: rejection.map(|rejection| rejection.detail().into()),
            advice: advice::for_event(event),
            principal: event.principal().cloned(),
            steps: with_proof_steps(steps.chain(unread_token).collect(), call.parts.extensions.get()),
            request: axess.authorizer().and_then(|authorizer| describe_request(authorizer, event)),
            decision: event.decision().map(describe_decision),
            dry_run: event.dry_run().map(describe_decision),
        }
    }

    fn print(&self) -> Result<(), BoxError> {
        for Step { name, result, detail } in &self.steps {
            let result = match result {
                StepResult::Passed => mark(true, "passed "),
                StepResult::Refused => mark(false, "refused"),
                StepResult::Skipped => "-      ".into(),
            };
            say!("{result}  {name:11}  {detail}");
        }
        if let Some(caller) = &self.principal {
            say!(
                "\nCaller: {} (tenant {}, service {}, by {})",
                caller.workload_id,
                caller.tenant_id,
                caller.service_name,
                caller.issuer
            );
        }
        if let Some(request) = &self.request {
            say!("\nCedar request:");
            for name in ["principal", "action", "resource", "resource_tenant"] {
                if let Some(value) = request.get(name).and_then(Value::as_str) {
                    say!("  {name}: {value}");
                }
            }
            say!(
                "  context: {}",
                serde_json::to_string_pretty(&request.get("context"))?.replace('\n', "\n  ")
            );
        }
        if let Some(policies) = self.decision.as_ref().and_then(|decision| decision.get("policies")) {
            say!("Deciding policies: {policies}");
        }
        if let Some(dry_run) = &self.dry_run {
            say!("The dry run differs: {dry_run}");
        }
        match self.reason.zip(self.advice) {
            Some((reason, advice)) => {
                say!("\n{} {} {reason}\nTry: {advice}", mark(false, "Refused:"), self.status)
            }
            None => say!("\n{}", mark(true, "Allowed")),
        }
        Ok(())
    }
}

/// Puts the checks of a DPoP proof after the token's step, if the request has come as far as those.
fn with_proof_steps(mut steps: Vec<Step>, rehearsal: Option<&Rehearsal>) -> Vec<Step> {
    let Some(rehearsal) = rehearsal.filter(|rehearsal| rehearsal.finding(Check::Form).is_some()) else {
        return steps;
    };
    let proof_steps = Check::ALL.map(|(check, name)| match rehearsal.finding(check) {
        Some(Ok(detail)) => Step { name, result: StepResult::Passed, detail },
        Some(Err(detail)) => Step { name, result: StepResult::Refused, detail },
        None => Step { name, result: StepResult::Skipped, detail: "not reached".into() },
    });
    let Some((index, token)) = steps.iter_mut().enumerate().find(|(_, step)| step.name == "token") else {
        return steps;
    };
    if proof_steps.iter().any(|step| matches!(step.result, StepResult::Refused)) {
        token.result = StepResult::Passed;
        token.detail = "it is genuine and current, and bound to a DPoP key".into();
    }
    steps.splice(index + 1..index + 1, proof_steps);
    steps
}

/// What a stage that passed has found.
fn findings(stage: &str, event: &AuditEvent<'_>, has_cert: bool) -> String {
    let evidence = &call_of(event).evidence;
    let relay = event.relay().map(|relay| format!(", through the relay {relay}")).unwrap_or_default();
    match (stage, event.certificate(), event.token(), event.decision()) {
        ("terminator", ..) if evidence.peer.is_some() => {
            "the gate is passed, and its header names a client".into()
        }
        ("terminator", ..) if has_cert => {
            "no header names a client; here --cert is the terminator's own certificate".into()
        }
        ("terminator", ..) => "no header names a client".into(),
        ("certificate", Some(certificate), ..) => {
            let name = certificate.san_uris.first().map_or("a registered certificate", String::as_str);
            let store = certificate
                .trust_store
                .as_ref()
                .map(|store| format!(", verified by the trust store {store}"));
            let expiry = certificate.not_after.map(|time| format!(", valid until {}", rfc3339(time)));
            format!("{name}{}{}{relay}", store.unwrap_or_default(), expiry.unwrap_or_default())
        }
        ("certificate", ..) if evidence.peer.is_some() => format!("it does not name the caller{relay}"),
        ("token", _, Some(token), _) => {
            format!(
                "{:?} from {}, {}",
                token.subject,
                token.issuer,
                match (token.certificate_bound, token.dpop_bound) {
                    (true, true) => "bound to the certificate and to a DPoP key",
                    (true, false) => "bound to the certificate",
                    (false, true) => "bound to a DPoP key",
                    (false, false) => "not bound",
                }
            )
        }
        ("cedar", _, _, Some(decision)) => format!(
            "{} permits {} on {}",
            decision.policies().join(", "),
            decision.action(),
            decision.resource()
        ),
        ("cedar", ..) => "the route asks no policy".into(),
        _ => "none was presented, so there is nothing to refuse yet".into(),
    }
}

fn describe_decision(decision: &Decision) -> Value {
    json!({
        "allowed": decision.is_allowed(),
        "policies": decision.policies(),
        "errors": decision.errors(),
        "digest": decision.digest(),
    })
}
