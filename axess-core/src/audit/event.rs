//! What a sink can read of a judged request, and its line in the log.

use core::net::SocketAddr;
use std::{fmt, time::SystemTime};

use http::Method;

use crate::{
    call::{Call, Subject},
    call_id::REQUEST_ID,
    certificate::Certificate,
    decision::{Decision, ListDecision, Target},
    id::SpiffeId,
    principal::WorkloadPrincipal,
    rejection::{Reason, Rejection},
    route::matched_pattern,
    thumbprint::Thumbprint,
    token::Token,
};

/// One admission or refusal, as an audit sink receives it. [`to_record`](Self::to_record) has all its fields.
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
    pub(super) call: &'a Call,
    pub(super) rejection: Option<&'a Rejection>,
}

impl Call {
    /// The call that an event is about, for `axess explain`.
    pub fn of<'a>(event: &AuditEvent<'a>) -> &'a Self {
        event.call
    }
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
        self.call.uri_as_sent().path()
    }

    /// The route that the router matched, such as `/invoices/{id}`.
    pub fn route(&self) -> Option<&'a str> {
        matched_pattern(&self.call.parts)
    }

    /// The other end of the connection. Behind a terminator, that is the terminator.
    pub fn peer(&self) -> Option<SocketAddr> {
        self.call.peer_addr()
    }

    /// The request's `x-request-id`.
    pub fn request_id(&self) -> Option<&'a str> {
        self.call.parts.headers.get(&REQUEST_ID)?.to_str().ok()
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

    /// Whether the request was let through despite its [`rejection`](Self::rejection), under `danger_observe_only`.
    pub fn is_observed(&self) -> bool {
        self.call.is_observed && self.rejection.is_some()
    }

    /// The enforced policies' decision, if they were asked.
    pub fn decision(&self) -> Option<&'a Decision> {
        self.call.decision.as_ref()
    }

    /// The dry-run policies' decision, where its outcome differs from the enforced one.
    pub fn dry_run(&self) -> Option<&'a Decision> {
        self.call.dry_run.as_ref()
    }

    pub(super) fn outcome(&self) -> &'static str {
        match self.rejection {
            None => "allowed",
            Some(_) if self.is_observed() => "observed",
            Some(_) => "refused",
        }
    }

    pub(super) fn list(&self) -> Option<&'a ListDecision> {
        match &self.call.subject {
            Subject::Filter(list) => list.as_deref(),
            Subject::Request | Subject::Check | Subject::Stream => None,
        }
    }

    pub(super) fn detail(&self) -> Option<&'a str> {
        self.rejection.or_else(|| self.list()?.first_error.as_ref()).map(Rejection::detail)
    }

    pub(super) fn thumbprint(&self) -> Option<Thumbprint> {
        self.certificate()?.thumbprint
    }

    pub(super) fn earlier_actors(&self) -> Option<&'a [String]> {
        Some(self.token()?.earlier_actors.as_slice()).filter(|actors| !actors.is_empty())
    }

    pub(super) fn binding(&self) -> Option<&'static str> {
        self.token().map(|token| match (token.certificate_bound, token.dpop_bound) {
            (false, false) => "none",
            (true, false) => "certificate",
            (false, true) => "dpop",
            (true, true) => "both",
        })
    }

    pub(super) fn action(&self) -> Option<&'a str> {
        self.decision().map(Decision::action).or_else(|| self.list()?.action.as_deref())
    }

    pub(super) fn resource_tenant(&self) -> Option<&'a str> {
        Target::of(self.decision()?).tenant.as_deref()
    }

    pub(super) fn policies(&self) -> Option<&'a [String]> {
        self.decision().map(Decision::policies).or_else(|| Some(&self.list()?.policies))
    }

    pub(super) fn digest(&self) -> Option<&'a str> {
        self.decision().map(Decision::digest).or_else(|| Some(&self.list()?.digest))
    }

    pub(super) fn dry_run_rows(&self) -> Option<usize> {
        self.list().map(|list| list.dry_run_rows).filter(|rows| *rows > 0)
    }

    pub(super) fn log(&self) {
        // tracing needs the level at compile time, so the fields are listed once in a macro.
        macro_rules! event {
            ($level:ident) => {
                tracing::$level!(
                    target: "axess::audit",
                    outcome = self.outcome(),
                    reason = self.rejection.map(|r| r.reason().as_str()),
                    detail = self.detail(),
                    method = self.method().as_str(),
                    path = self.path(),
                    route = self.route(),
                    peer = self.peer().map(tracing::field::display),
                    forwarded_ip = self.call.evidence.forwarded_ip.map(tracing::field::display),
                    request_id = self.request_id(),
                    call_id = %self.call.evidence.call_id,
                    kind = self.call.subject.name(),
                    workload = self.principal().map(|p| p.workload_id.as_str()),
                    tenant = self.principal().map(|p| p.tenant_id.as_str()),
                    home_tenant = self.call.evidence.home_tenant.as_deref(),
                    credential = self.principal().map(|p| p.issuer.as_str()),
                    thumbprint = self.thumbprint().map(tracing::field::display),
                    token_issuer = self.token().map(|t| t.issuer.as_str()),
                    token_subject = self.token().map(|t| t.subject.as_str()),
                    actor = self.token().and_then(|t| t.actor.as_deref()),
                    earlier_actors = self.earlier_actors().map(as_json),
                    client_id = self.token().and_then(|t| t.client_id.as_deref()),
                    scopes = self.token().map(|t| as_json(&t.scopes)),
                    binding = self.binding(),
                    user = self.user(),
                    relay = self.relay().map(SpiffeId::as_str),
                    action = self.action(),
                    resource = self.decision().map(Decision::resource),
                    resource_tenant = self.resource_tenant(),
                    policies = self.policies().map(as_json),
                    digest = self.digest(),
                    rows = self.list().map(|list| list.rows),
                    rows_allowed = self.list().map(|list| list.rows_allowed),
                    dry_run_rows = self.dry_run_rows(),
                    dry_run_allowed = self.dry_run().map(Decision::is_allowed),
                    dry_run_policies = self.dry_run().map(|d| as_json(d.policies())),
                    dry_run_digest = self.dry_run().map(Decision::digest),
                )
            };
        }
        let needs_attention =
            self.dry_run().is_some() || self.dry_run_rows().is_some() || self.detail().is_some();
        match self.rejection.map(Rejection::reason) {
            None if !needs_attention => event!(info),
            Some(Reason::Misconfigured | Reason::Unavailable) => event!(error),
            None | Some(_) => event!(warn),
        }
    }
}

/// tracing has no lists. As JSON text, a subscriber can make one of it again.
fn as_json(list: &[String]) -> impl tracing::Value {
    tracing::field::display(serde_json::Value::from(list))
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
