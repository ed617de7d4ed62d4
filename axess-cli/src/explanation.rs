//! What `axess explain` reports of one request.

use axess::{
    AuditEvent, Axess, BoxError, Decision, Guard, Rejection,
    cedar::{Authorizer, Entity},
};
use axess_cedar::inspect::{FailedCondition, NearPermit, describe_request, nearest_permits};
use axess_core::{call::Call, pipeline::Pipeline, stage::StageKind, time::rfc3339};
use axess_jwt_svid::dpop::rehearsal::{Check, Rehearsal};
use serde::Serialize;
use serde_json::{Value, json};

use crate::{
    advice,
    output::{mark, say},
};

#[derive(Default, Serialize)]
pub(crate) struct Report {
    pub(crate) allowed: bool,
    status: u16,
    reason: Option<&'static str>,
    detail: Option<String>,
    advice: Option<&'static str>,
    principal: Option<axess::workload::WorkloadPrincipal>,
    steps: Vec<Step>,
    request: Option<Value>,
    decision: Option<Value>,
    nearest_permits: Vec<NearPermit>,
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

/// Which credentials the command line has.
#[derive(Clone, Copy)]
pub(crate) struct Given {
    pub(crate) cert: bool,
    pub(crate) headers: bool,
}

impl Report {
    /// Of a request that has gone through the whole stack.
    pub(crate) fn of_request(event: &AuditEvent<'_>, axess: &Axess, guard: &Guard, given: Given) -> Self {
        let rejection = event.rejection();
        let mut has_stopped = false;
        let (pipeline, call) = (Pipeline::of(guard), Call::of(event));
        let mut steps = Vec::new();
        for kind in pipeline.stages.iter().map(|stage| stage.kind()) {
            let (result, detail) = match rejection.filter(|rejection| StageKind::of(rejection) == Some(kind))
            {
                _ if has_stopped => (StepResult::Skipped, "not reached".into()),
                Some(rejection) => {
                    has_stopped = true;
                    (StepResult::Refused, rejection.detail().into())
                }
                None => (StepResult::Passed, findings(kind, event, given.cert)),
            };
            let step = Step { name: kind.name(), result, detail };
            match kind {
                StageKind::Token => steps.extend(with_proof_steps(step, call.parts.extensions.get())),
                _ => steps.push(step),
            }
        }
        if call.parts.headers.contains_key("authorization") && pipeline.stage(StageKind::Token).is_none() {
            let detail =
                "no [[issuer]] or [jwt_svid] is configured, so Authorization is left to the application"
                    .into();
            steps.push(Step { name: StageKind::Token.name(), result: StepResult::Skipped, detail });
        }
        let mut report = Self { steps, ..Self::of_outcome(event, axess.authorizer(), &[]) };
        let has_terminator = pipeline.stage(StageKind::Terminator).is_some();
        if has_terminator && given.cert && !given.headers && !report.allowed {
            report.advice = Some(advice::FOR_CERT_BEHIND_TERMINATOR);
        }
        report
    }

    /// Of a request whose caller was taken as proved. `entities` are those that its provider gave.
    pub(crate) fn of_case(event: &AuditEvent<'_>, authorizer: &Authorizer, entities: &[Entity]) -> Self {
        let caller = Step {
            name: "caller",
            result: StepResult::Passed,
            detail: "assumed, because of --caller".into(),
        };
        let (result, detail) = match event.rejection() {
            Some(rejection) => (StepResult::Refused, rejection.detail().into()),
            None => (StepResult::Passed, findings(StageKind::Cedar, event, false)),
        };
        let name = event.rejection().and_then(StageKind::of).unwrap_or(StageKind::Cedar).name();
        let steps = vec![caller, Step { name, result, detail }];
        Self { steps, ..Self::of_outcome(event, Some(authorizer), entities) }
    }

    /// Of a caller that the config would refuse whatever it proved.
    pub(crate) fn of_refused_caller(rejection: &Rejection) -> Self {
        let steps = vec![
            Step { name: "caller", result: StepResult::Refused, detail: rejection.detail().into() },
            Step { name: "cedar", result: StepResult::Skipped, detail: "not reached".into() },
        ];
        Self {
            steps,
            advice: Some(advice::for_reason(rejection.reason())),
            ..Self::of_rejection(Some(rejection))
        }
    }

    /// Of a request for the protected resource's metadata, which no stage judges.
    pub(crate) fn of_metadata() -> Self {
        let detail =
            "Axess gives anybody the protected resource's metadata, and does not ask the application".into();
        Self {
            steps: vec![Step { name: "metadata", result: StepResult::Passed, detail }],
            ..Self::of_rejection(None)
        }
    }

    fn of_rejection(rejection: Option<&Rejection>) -> Self {
        Self {
            allowed: rejection.is_none(),
            status: rejection.map_or(200, |rejection| rejection.reason().status().as_u16()),
            reason: rejection.map(|rejection| rejection.reason().as_str()),
            detail: rejection.map(|rejection| rejection.detail().into()),
            ..Self::default()
        }
    }

    fn of_outcome(event: &AuditEvent<'_>, authorizer: Option<&Authorizer>, entities: &[Entity]) -> Self {
        Self {
            advice: advice::for_event(event),
            principal: event.principal().cloned(),
            request: authorizer.and_then(|authorizer| describe_request(authorizer, event)),
            decision: event.decision().map(describe_decision),
            nearest_permits: authorizer.map(|own| nearest_permits(own, event, entities)).unwrap_or_default(),
            dry_run: event.dry_run().map(describe_decision),
            ..Self::of_rejection(event.rejection())
        }
    }

    pub(crate) fn print(&self) -> Result<(), BoxError> {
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
        if !self.nearest_permits.is_empty() {
            say!("\nThe nearest permits:");
            self.nearest_permits.iter().for_each(print_near_permit);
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

fn print_near_permit(permit: &NearPermit) {
    say!("  {} ({})", permit.policy, permit.place);
    for FailedCondition { condition, values, error } in &permit.failed {
        say!("    needs {condition}");
        for (name, value) in values {
            say!("      {name} is {}", value.as_deref().unwrap_or("absent"));
        }
        if let Some(error) = error {
            say!("      it fails: {error}");
        }
    }
}

/// The token's step and then the checks of a DPoP proof, if the request has come as far as those.
fn with_proof_steps(mut token: Step, rehearsal: Option<&Rehearsal>) -> Vec<Step> {
    let Some(rehearsal) = rehearsal.filter(|rehearsal| rehearsal.finding(Check::Form).is_some()) else {
        return vec![token];
    };
    let proof_steps = Check::ALL.map(|(check, name)| match rehearsal.finding(check) {
        Some(Ok(detail)) => Step { name, result: StepResult::Passed, detail },
        Some(Err(detail)) => Step { name, result: StepResult::Refused, detail },
        None => Step { name, result: StepResult::Skipped, detail: "not reached".into() },
    });

    if proof_steps.iter().any(|step| matches!(step.result, StepResult::Refused)) {
        token.result = StepResult::Passed;
        token.detail = "it is genuine and current, and bound to a DPoP key".into();
    }
    [token].into_iter().chain(proof_steps).collect()
}

/// What a stage that passed has found.
fn findings(stage: StageKind, event: &AuditEvent<'_>, has_cert: bool) -> String {
    let evidence = &Call::of(event).evidence;
    let relay = event.relay().map(|relay| format!(", through the relay {relay}")).unwrap_or_default();
    match (stage, event.certificate(), event.token(), event.decision()) {
        (StageKind::Terminator, ..) if evidence.peer.is_some() => {
            "the gate is passed, and its header names a client".into()
        }
        (StageKind::Terminator, ..) if has_cert => {
            "no header names a client; here --cert is the terminator's own certificate".into()
        }
        (StageKind::Terminator, ..) => "no header names a client".into(),
        (StageKind::Session, ..) => "only a running service has a session".into(),
        (StageKind::Request, ..) => "it is well formed".into(),
        (StageKind::Readings, ..) => "no other way to read it is refused".into(),
        (StageKind::Certificate, Some(certificate), ..) => {
            let name = certificate.san_uris.first().map_or("a registered certificate", String::as_str);
            let store = certificate
                .trust_store
                .as_ref()
                .map(|store| format!(", verified by the trust store {store}"));
            let expiry = certificate.not_after.map(|time| format!(", valid until {}", rfc3339(time)));
            format!("{name}{}{}{relay}", store.unwrap_or_default(), expiry.unwrap_or_default())
        }
        (StageKind::Certificate, ..) if let Some(caller) = &evidence.caller_without_token => {
            format!("{caller}, which counts only beside a token")
        }
        (StageKind::Certificate, ..) if evidence.peer.is_some() => {
            format!("it does not name the caller{relay}")
        }
        (StageKind::Token, _, Some(token), _) => {
            format!(
                "{}{:?} from {}, {}{}",
                token.actor.as_ref().map(|actor| format!("{actor:?} acting for ")).unwrap_or_default(),
                token.subject,
                token.issuer,
                match (token.certificate_bound, token.dpop_bound) {
                    (true, true) => "bound to the certificate and to a DPoP key",
                    (true, false) => "bound to the certificate",
                    (false, true) => "bound to a DPoP key",
                    (false, false) => "not bound",
                },
                evidence
                    .home_tenant
                    .as_ref()
                    .map(|home| format!("; it takes the caller out of the tenant {home:?}"))
                    .unwrap_or_default(),
            )
        }
        (StageKind::Token, ..) if Call::of(event).parts.headers.contains_key("authorization") => {
            "none was presented; Authorization is left to the application".into()
        }
        (StageKind::Cedar, _, _, Some(decision)) => format!(
            "{} permits {} on {}",
            decision.policies().join(", "),
            decision.action(),
            decision.resource()
        ),
        (StageKind::Cedar, ..) => "the route needs no permit; a check in the handler may still refuse".into(),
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
