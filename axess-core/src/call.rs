//! A request while the stages work on it.

use core::net::{IpAddr, SocketAddr};
use std::{sync::Arc, time::SystemTime};

use axum::{
    body::Body,
    extract::{ConnectInfo, OriginalUri},
};
use http::{HeaderValue, Response, StatusCode, Uri, header, request::Parts};

use crate::{
    credentials::{Credentials, Evidence},
    decision::{Decision, ListDecision},
    principal::{Principal, WorkloadPrincipal},
    progress::{PeerSource, Progress},
    quoting::quote,
    rejection::{Reason, Rejection},
    request_body::BodySlot,
    transport::Transport,
    user::User,
};

/// A request on its way through the stages of one layer.
///
/// Between layers, its principal and evidence rest in the request's extensions. A client cannot put
/// anything there, so a later layer can rely on them.
pub struct Call {
    /// The request, without its body.
    pub parts: Parts,
    /// Its body, if the call is a layer's.
    pub body: BodySlot,
    /// What is being judged.
    pub subject: Subject,
    /// Whether the layer lets it through even if a stage refuses it.
    pub is_observed: bool,
    /// The time by which its credentials are judged.
    pub now: SystemTime,
    /// Who is calling, once a stage has proved it.
    pub principal: Option<WorkloadPrincipal>,
    /// What the caller has proved.
    pub evidence: Evidence,
    /// The enforced policies' decision.
    pub decision: Option<Decision>,
    /// The dry-run policies' decision, where its outcome differs.
    pub dry_run: Option<Decision>,
    /// What the stages want added to the response.
    pub response_headers: ResponseHeaders,
    /// What else they do with the inner service's response.
    pub(crate) on_response: Option<OnResponse>,
}

/// Looks at the inner service's response, and may replace it.
pub(crate) type OnResponse = Box<dyn FnOnce(Response<Body>) -> Response<Body> + Send + Sync>;

/// What a call judges. One request can have several calls, and each gives an audit event.
#[derive(Debug)]
pub enum Subject {
    /// The request, in a layer.
    Request,
    /// One resource, in a handler.
    Check,
    /// The rows of a list, in a handler. It has no decision if it was refused as a whole.
    Filter(Option<Box<ListDecision>>),
    /// The caller of a response stream.
    Stream,
}

/// Headers that go into the response, whether or not the request is admitted.
#[derive(Clone, Debug, Default)]
pub struct ResponseHeaders {
    /// `Connection: close`, if this HTTP/1 connection is closing by the time of the response.
    pub closing: Option<Arc<dyn Transport>>,
    /// `Vary: Client-Cert`, so that no cache gives one client's response to another (RFC 9440, section 2.4).
    pub vary_client_cert: bool,
    /// The token's header, for `Vary`. A shared cache knows by itself only that `Authorization` makes a response private.
    pub vary_token_header: Option<Arc<HeaderValue>>,
    /// `DPoP-Nonce`, for the client's next proofs (RFC 9449, section 9). It is rare, so it is boxed.
    pub dpop_nonce: Option<Box<HeaderValue>>,
}

impl Call {
    /// Takes over what earlier layers have left in the request's extensions.
    pub fn new(mut parts: Parts, now: SystemTime) -> Self {
        let principal = parts.extensions.remove().map(|Principal::Workload(workload)| workload);
        let evidence = parts.extensions.remove().map(|Credentials(evidence)| evidence).unwrap_or_default();
        Self {
            parts,
            body: BodySlot::default(),
            subject: Subject::Request,
            is_observed: false,
            now,
            principal,
            evidence,
            decision: None,
            dry_run: None,
            response_headers: ResponseHeaders::default(),
            on_response: None,
        }
    }

    /// Leaves the principal and the evidence in the extensions, for later layers and the handler.
    pub fn into_parts(mut self) -> Parts {
        self.parts.extensions.insert(self.evidence.into_credentials());
        if let Some(workload) = self.principal {
            self.parts.extensions.insert(Principal::Workload(workload));
        }
        self.parts
    }

    /// Has the layer give the inner service's response to `look`, after any that was added before.
    pub fn on_response(
        &mut self,
        look: impl FnOnce(Response<Body>) -> Response<Body> + Send + Sync + 'static,
    ) {
        self.on_response = Some(match self.on_response.take() {
            Some(earlier) => Box::new(move |response| look(earlier(response))),
            None => Box::new(look),
        });
    }

    /// Forgets all that the caller has proved, so that the request goes on as a stranger's.
    pub(crate) fn waive(&mut self, refusal: Rejection) {
        let Evidence { transport, peer_addr, call_id, .. } = std::mem::take(&mut self.evidence);
        let progress = Progress::Waived(Box::new(refusal));
        self.evidence = Evidence { progress, transport, peer_addr, call_id, ..Evidence::default() };
        self.principal = None;
    }

    /// Tells the connection if the caller has proved who it is, whether or not it may do what it asks.
    pub(crate) fn mark_connection(&self) {
        if let (Some(_), Some(transport)) = (&self.principal, &self.evidence.transport) {
            transport.mark_authenticated();
        }
    }

    /// A nested router takes its prefix off the request's own URI, and this keeps it.
    pub fn uri_as_sent(&self) -> &Uri {
        self.parts.extensions.get().map_or(&self.parts.uri, |OriginalUri(uri)| uri)
    }

    /// The other end of the connection, by our connect info or else by axum's.
    pub(crate) fn peer_addr(&self) -> Option<SocketAddr> {
        self.evidence.peer_addr.or_else(|| self.parts.extensions.get().map(|ConnectInfo(address)| *address))
    }

    /// The client's address. Behind a terminator the connection's is the terminator's, so only its word counts.
    pub fn source_ip(&self) -> Option<IpAddr> {
        let address = match self.evidence.progress.peer_source() {
            PeerSource::Connection => self.peer_addr()?.ip(),
            PeerSource::Terminator => self.evidence.forwarded_ip?,
        };
        // A dual-stack listener reports an IPv4 peer as ::ffff:a.b.c.d, which no IPv4 range holds.
        Some(address.to_canonical())
    }

    /// Refuses a session whose user is of another tenant than the caller.
    pub fn check_sessions_tenant(&self) -> Result<(), Rejection> {
        let stated = self.parts.extensions.get::<User>().and_then(|user| user.tenant.as_deref());
        match (&self.principal, stated) {
            (Some(caller), Some(tenant)) if caller.tenant_id != tenant => Err(Reason::IdentityConflict.because(format!(
                "{} is in the tenant {}, and the session's user in {}; if it serves several tenants, add it to `cross_tenant_workloads` in [session]",
                quote(caller.workload_id.as_str()),
                quote(&caller.tenant_id),
                quote(tenant),
            ))),
            _ => Ok(()),
        }
    }

    /// The token's person, or else the one from the application's session layer.
    pub fn user(&self) -> Option<&User> {
        let from_token = self.evidence.token.as_ref().and_then(|token| token.user.as_ref());
        from_token.or_else(|| self.parts.extensions.get::<User>())
    }
}

impl Subject {
    /// The audit event's `kind`.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Request => "request",
            Self::Check => "check",
            Self::Filter(_) => "filter",
            Self::Stream => "stream",
        }
    }
}

impl ResponseHeaders {
    /// Adds them to a response.
    pub fn add_to<B>(&self, response: &mut Response<B>) {
        // An upgrade needs its own `Connection` header, and no further request follows it anyway.
        let is_closing = self.closing.as_ref().is_some_and(|connection| connection.is_closing());
        if is_closing && response.status() != StatusCode::SWITCHING_PROTOCOLS {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        if self.vary_client_cert {
            response.headers_mut().append(header::VARY, HeaderValue::from_static("client-cert"));
        }
        if let Some(name) = &self.vary_token_header {
            response.headers_mut().append(header::VARY, HeaderValue::clone(name));
        }
        if let Some(nonce) = &self.dpop_nonce {
            response.headers_mut().insert("dpop-nonce", HeaderValue::clone(nonce));
            // From a cache, this response would later give the client a stale nonce (RFC 9449, section 8.2).
            response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
    }
}

// The request's headers may hold a token.
crate::opaque_debug!(Call);
