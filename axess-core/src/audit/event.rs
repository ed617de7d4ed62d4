//! The record of each admission and refusal: a metric, and an event for the log or the application's sink.

use std::{fmt, sync::Arc, time::SystemTime};

use http::Method;

use crate::{
    call::Call,
    certificate::Certificate,
    decision::Decision,
    id::SpiffeId,
    principal::WorkloadPrincipal,
    rejection::{Reason, Rejection},
    token::Token,
};

/// One admission or refusal, as an audit sink receives it.
///
/// ```
/// # let axess = axess::Axess::builder(&axess_testkit::Ca::new("prod.example.com").trust()).build()?;
/// let layer = axess.layer().audit(|event| {
///     if let Some(rejection) = event.rejection() {
///         eprintln!("{} {}: {rejection}", event.method(), event.path());
///     }
/// });
/// # Ok::<_, axess::BoxError>(())
/// ```
#[derive(Clone, Copy)]
pub struct AuditEvent<'a> {
    call: &'a Call,
    rejection: Option<&'a Rejection>,
}

/// The application's receiver of audit events.
///
/// It travels in the request's extensions, so that later layers and handlers report to the same place.
#[derive(Clone)]
pub struct AuditSink(pub(crate) Arc<dyn Fn(&AuditEvent<'_>) + Send + Sync>);

/// Counts a request's outcome, and sends its audit event. No rejection means that it was admitted.
pub fn report(call: &Call, rejection: Option<&Rejection>) {
    let counter = match rejection.map(|rejection| rejection.reason().as_str()) {
        None => metrics::counter!("axess_requests_total", "outcome" => "allowed", "reason" => "none"),
        Some(reason) => metrics::counter!("axess_requests_total", "outcome" => "refused", "reason" => reason),
    };
    counter.increment(1);
    let event = AuditEvent { call, rejection };
    match call.parts.extensions.get::<AuditSink>() {
        Some(AuditSink(sink)) => sink(&event),
        None => event.log(),
    }
}

/// Counts and logs a refused TLS handshake. There is no request yet, so no sink gets an event.
pub fn report_refused_handshake(rejection: &Rejection) {
    let reason = rejection.reason().as_str();
    metrics::counter!("axess_handshakes_refused_total", "reason" => reason).increment(1);
    tracing::warn!(target: "axess::audit", outcome = "handshake refused", reason, detail = rejection.detail());
}

/// The call that an event is about, for `axess explain`.
pub fn call_of<'a>(event: &AuditEvent<'a>) -> &'a Call {
    event.call
}

impl<'a> AuditEvent<'a> {
    /// When the request was judged.
    pub fn time(&self) -> SystemTime {
        self.call.now
    }

    /// The request's method.
    pub fn method(&self) -> &'a Method {
        &self.call.parts.method
    }

    /// The request's path, as it was sent and without the query.
    pub fn path(&self) -> &'a str {
        self.call.parts.uri.path()
    }

    /// The request's `x-request-id`.
    pub fn request_id(&self) -> Option<&'a str> {
        self.call.parts.headers.get("x-request-id")?.to_str().ok()
    }

    /// The caller, if the request got that far. Its `issuer` tells the kind of credential.
    pub fn principal(&self) -> Option<&'a WorkloadPrincipal> {
        self.call.principal.as_ref()
    }

    /// The caller's certificate.
    pub fn certificate(&self) -> Option<&'a Certificate> {
        self.call.evidence.certificate.as_deref()
    }

    /// The caller's token.
    pub fn token(&self) -> Option<&'a Token> {
        self.call.evidence.token.as_deref()
    }

    /// The relay through which the call came.
    pub fn relay(&self) -> Option<&'a SpiffeId> {
        self.call.evidence.relay.as_ref()
    }

    /// The ID of the person behind the workload.
    pub fn user(&self) -> Option<&'a str> {
        self.call.user().map(|user| user.id.as_str())
    }

    /// Why the request was refused. `None` means that it was admitted.
    pub fn rejection(&self) -> Option<&'a Rejection> {
        self.rejection
    }

    /// The enforced policies' decision, if they were asked.
    pub fn decision(&self) -> Option<&'a Decision> {
        self.call.decision.as_ref()
    }

    /// The dry-run policies' decision, where its outcome differs from the enforced one.
    pub fn dry_run(&self) -> Option<&'a Decision> {
        self.call.dry_run.as_ref()
    }

    fn log(&self) {
        // tracing needs the level at compile time, so the fields are listed once in a macro.
        macro_rules! event {
            ($level:ident, $message:literal) => {
                tracing::$level!(
                    target: "axess::audit",
                    outcome = $message,
                    reason = self.rejection.map(|r| r.reason().as_str()),
                    detail = self.rejection.map(Rejection::detail),
                    method = self.method().as_str(),
                    path = self.path(),
                    request_id = self.request_id(),
                    workload = self.principal().map(|p| p.workload_id.as_str()),
                    tenant = self.principal().map(|p| p.tenant_id.as_str()),
                    credential = self.principal().map(|p| p.issuer.as_str()),
                    thumbprint = self.certificate().and_then(|c| c.thumbprint).map(tracing::field::display),
                    token_issuer = self.token().map(|t| t.issuer.as_str()),
                    user = self.user(),
                    relay = self.relay().map(SpiffeId::as_str),
                    action = self.decision().map(Decision::action),
                    resource = self.decision().map(Decision::resource),
                    policies = self.decision().map(|d| tracing::field::debug(d.policies())),
                    digest = self.decision().map(Decision::digest),
                    dry_run_allowed = self.dry_run().map(Decision::is_allowed),
                    dry_run_policies = self.dry_run().map(|d| tracing::field::debug(d.policies())),
                    dry_run_digest = self.dry_run().map(Decision::digest),
                )
            };
        }
        match self.rejection.map(Rejection::reason) {
            None if self.dry_run().is_none() => event!(info, "allowed"),
            None => event!(warn, "allowed"),
            Some(Reason::Misconfigured | Reason::Unavailable) => event!(error, "refused"),
            Some(_) => event!(warn, "refused"),
        }
    }
}

impl fmt::Debug for AuditEvent<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AuditEvent")
            .field("principal", &self.principal())
            .field("decision", &self.decision())
            .field("rejection", &self.rejection)
            .finish_non_exhaustive()
    }
}

crate::opaque_debug!(AuditSink);
