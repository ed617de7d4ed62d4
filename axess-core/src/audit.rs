use std::{fmt, sync::Arc, time::SystemTime};

use http::Method;

use crate::{
    Reason, Rejection, SpiffeId, Token, WorkloadPrincipal,
    internal::{Call, Target, Verdict},
};

/// One admission or refusal, as an audit sink receives it.
#[derive(Clone, Copy)]
pub struct AuditEvent<'a> {
    pub(crate) call: &'a Call,
    pub(crate) rejection: Option<&'a Rejection>,
}

/// What a policy set made of a request.
#[derive(Clone, Debug)]
pub struct Decision {
    pub(crate) target: Arc<Target>,
    pub(crate) verdict: Arc<Verdict>,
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
    pub fn certificate(&self) -> Option<&'a crate::Certificate> {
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

    pub(crate) fn log(&self) {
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

impl Decision {
    /// Whether the policies allow the request.
    pub fn is_allowed(&self) -> bool {
        self.verdict.allowed
    }

    /// The action's name, such as `ReadInvoice`.
    pub fn action(&self) -> &str {
        &self.target.action
    }

    /// The resource in Cedar's syntax, such as `Invoice::"42"`.
    pub fn resource(&self) -> String {
        format!("{}::\"{}\"", self.target.resource_type, self.target.resource_id.escape_debug())
    }

    /// The deciding policies, each by its `@id` or else as `<file>#<position>`. None means that nothing permits.
    pub fn policies(&self) -> &[String] {
        &self.verdict.policies
    }

    /// The errors that policies raised.
    pub fn errors(&self) -> &[String] {
        &self.verdict.errors
    }

    /// The SHA-256, in hex, of the policies, links, entities and schema that decided.
    pub fn digest(&self) -> &str {
        &self.verdict.digest
    }
}
