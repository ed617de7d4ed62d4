//! Refusals: their stable reasons, and the responses that callers get.

use std::{borrow::Cow, fmt, sync::Arc};

use axum_core::{
    body::Body,
    response::{IntoResponse, Response},
};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde_json::json;

use crate::{
    challenge::Challenge,
    claim_demand::ClaimDemand,
    deciding_policy::{DecidingPolicies, DecidingPolicy},
    macros::impl_as_text,
    stage_kind::StageKind,
};

/// A refused request.
///
/// The caller sees only the [`Reason`]. The detail goes to the log, and the whole rejection into
/// the response's extensions.
///
/// A handler can refuse in the same form:
///
/// ```
/// use axess::{Reason, Rejection, workload::WorkloadPrincipal};
///
/// async fn handler(caller: WorkloadPrincipal) -> Result<&'static str, Rejection> {
///     if caller.tenant_id != "acme" {
///         return Err(Reason::Forbidden.because("only acme is in the trial"));
///     }
///     Ok("welcome")
/// }
/// # let _: axum::Router = axum::Router::new().route("/", axum::routing::get(handler));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rejection {
    reason: Reason,
    detail: Cow<'static, str>,
    /// The stage that refused, unless the application did.
    pub(crate) stage: Option<StageKind>,
    /// For `WWW-Authenticate`, if a token could end the refusal.
    challenge: Option<Box<Challenge>>,
    policies: DecidingPolicies,
}

/// Marks the default response to a refusal, which `on_rejection` may replace. It holds the status that it was made with.
#[derive(Clone)]
pub(crate) struct DefaultResponse(pub(crate) StatusCode);

macro_rules! reasons {
    ($($name:ident $code:literal $status:ident $doc:literal;)*) => {
        /// The stable cause of a refusal.
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason {
            $(#[doc = $doc] $name,)*
        }

        impl Reason {
            /// Every reason.
            pub const ALL: &'static [Self] = &[$(Self::$name),*];

            /// The code in the response's `reason` member.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$name => $code,)*
                }
            }

            /// The response's status.
            pub fn status(self) -> StatusCode {
                match self {
                    $(Self::$name => StatusCode::$status,)*
                }
            }
        }
    };
}

reasons! {
    InvalidRequest "invalid_request" BAD_REQUEST "The request is malformed, or carries a token twice.";
    NoCredential "no_credential" UNAUTHORIZED "The caller presented no certificate, identity header or token.";
    UntrustedTerminator "untrusted_terminator" UNAUTHORIZED "The request failed the terminator's gate.";
    MalformedHeader "malformed_header" UNAUTHORIZED "An identity header is unreadable or ambiguous.";
    MalformedCertificate "malformed_certificate" UNAUTHORIZED "The certificate is not X.509.";
    NoSpiffeId "no_spiffe_id" UNAUTHORIZED "The certificate has no URI SAN.";
    MalformedSpiffeId "malformed_spiffe_id" UNAUTHORIZED "The URI is not a SPIFFE ID.";
    InvalidSvid "invalid_svid" UNAUTHORIZED "The certificate breaks the X.509-SVID profile.";
    UntrustedChain "untrusted_chain" UNAUTHORIZED "No trusted authority vouches for the certificate.";
    CertificateExpired "certificate_expired" UNAUTHORIZED "A certificate is expired, or not yet valid.";
    TrustDomainMismatch "trust_domain_mismatch" UNAUTHORIZED "The caller's trust domain is not trusted.";
    InvalidToken "invalid_token" UNAUTHORIZED "The token is malformed, forged or meant for another service.";
    TokenExpired "token_expired" UNAUTHORIZED "The token is expired, or older than `max_age`.";
    BindingRequired "binding_required" UNAUTHORIZED "A bound token is required.";
    BindingMismatch "binding_mismatch" UNAUTHORIZED "The token is bound to a key that the caller has not proved.";
    IdentityConflict "identity_conflict" UNAUTHORIZED "Two credentials name different callers.";
    InvalidClient "invalid_client" UNAUTHORIZED "At a token endpoint, the credential is not that of the OAuth client.";
    TooLarge "too_large" UNAUTHORIZED "A credential is past a limit.";
    Banned "banned" FORBIDDEN "The caller is banned.";
    UnknownTenant "unknown_tenant" FORBIDDEN "The caller belongs to no tenant.";
    Forbidden "forbidden" FORBIDDEN "Policy denies the request.";
    Misconfigured "misconfigured" INTERNAL_SERVER_ERROR "The service's layers, or the data that it gives to Cedar, are wrong.";
    Unavailable "unavailable" SERVICE_UNAVAILABLE "Something that the check needs cannot be reached.";
    CertificateRevoked "certificate_revoked" UNAUTHORIZED "A certificate is on its issuer's revocation list.";
    NotFound "not_found" NOT_FOUND "No route has this path. It needs `answer_not_found`.";
    MethodNotAllowed "method_not_allowed" METHOD_NOT_ALLOWED "The route lacks this method. It needs `answer_not_found`.";
    InvalidDpopProof "invalid_dpop_proof" UNAUTHORIZED "The DPoP proof is missing, malformed, forged or for another request.";
    DpopProofExpired "dpop_proof_expired" UNAUTHORIZED "The DPoP proof is too old, or from the future.";
    DpopProofReplayed "dpop_proof_replayed" UNAUTHORIZED "The DPoP proof has been used before.";
    UseDpopNonce "use_dpop_nonce" UNAUTHORIZED "The DPoP proof needs the nonce in the response's `DPoP-Nonce`.";
    TooManyProofs "too_many_proofs" TOO_MANY_REQUESTS "The client has used up its share of the store of DPoP proofs.";
    TokenRequired "token_required" UNAUTHORIZED "A token is required, and the caller presented only a certificate.";
    InsufficientScope "insufficient_scope" FORBIDDEN "The token lacks a scope that the route or the tool needs.";
    InsufficientUserAuthentication "insufficient_user_authentication" UNAUTHORIZED "The person must sign in again, or by stronger means.";
    MessageTooLarge "message_too_large" PAYLOAD_TOO_LARGE "An MCP message is past the limit, or a proxy has sent only its start.";
    HeaderMismatch "header_mismatch" BAD_REQUEST "`Mcp-Method` or `Mcp-Name` disagrees with the message.";
    UnknownSession "unknown_session" NOT_FOUND "The caller has not opened this MCP session.";
}

impl Reason {
    /// A rejection for this reason. `detail` is for the operator, and must hold no secret.
    // This moves every refusal's code out of the way of admitted requests.
    #[cold]
    pub fn because(self, detail: impl Into<Cow<'static, str>>) -> Rejection {
        let mut detail = detail.into();
        // A library's error may quote the caller, who must not be able to start a new log line.
        if detail.contains(char::is_control) {
            detail = detail.replace(char::is_control, "\u{fffd}").into();
        }
        Rejection { reason: self, detail, stage: None, challenge: None, policies: None }
    }
}

impl Rejection {
    /// The stable cause.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// What was expected and found. Its wording is not stable.
    pub fn detail(&self) -> &str {
        &self.detail
    }

    /// The `forbid` policies that have refused the request. There are none if it only lacks a `permit`.
    ///
    /// Whatever you tell the caller of them shows that they apply, and so perhaps that a resource exists.
    ///
    /// ```
    /// use axum::response::IntoResponse;
    ///
    /// # let axess = axess::Axess::builder(&axess_testkit::Ca::new("prod.example.com").trust()).build()?;
    /// let layer = axess.layer().on_rejection(|rejection, request| {
    ///     match rejection.policies().iter().find_map(|policy| policy.annotation("advice")) {
    ///         Some(advice) => (rejection.reason().status(), advice.to_owned()).into_response(),
    ///         None => rejection.response_to(&request.headers),
    ///     }
    /// });
    /// # Ok::<_, axess::BoxError>(())
    /// ```
    pub fn policies(&self) -> &[DecidingPolicy] {
        self.policies.as_deref().map_or(&[], Vec::as_slice)
    }

    /// The default response to a request with these headers: gRPC callers get a `grpc-status`,
    /// all others `application/problem+json`.
    pub fn response_to(&self, request: &HeaderMap) -> Response {
        let Some(grpc) = grpc_content_type(request) else {
            return self.clone().into_response();
        };
        let mut response = Response::new(Body::empty());
        *response.headers_mut() = grpc_status(self.reason);
        response.headers_mut().insert(header::CONTENT_TYPE, grpc.clone());
        response
            .headers_mut()
            .extend(self.challenge_to_follow().map(|value| (header::WWW_AUTHENTICATE, value)));
        self.clone().attach_to(response)
    }

    fn attach_to(self, mut response: Response) -> Response {
        let mark = DefaultResponse(response.status());
        response.extensions_mut().insert(mark);
        response.extensions_mut().insert(self);
        response
    }

    /// The challenge, where a token was refused or would have helped.
    pub(crate) fn www_authenticate(&self) -> Option<HeaderValue> {
        let error = match self.reason {
            Reason::NoCredential | Reason::TokenRequired => None,
            Reason::InvalidRequest => Some("invalid_request"),
            Reason::InvalidDpopProof | Reason::DpopProofExpired | Reason::DpopProofReplayed => {
                Some("invalid_dpop_proof")
            }
            Reason::UseDpopNonce | Reason::InsufficientScope | Reason::InsufficientUserAuthentication => {
                Some(self.reason.as_str())
            }
            reason if reason.status() == StatusCode::UNAUTHORIZED => Some("invalid_token"),
            _ => return None,
        };
        self.challenge.as_ref()?.header_value(error)
    }

    /// The challenge, if it is a step of a protocol: without it, a client cannot try again.
    pub(crate) fn challenge_to_follow(&self) -> Option<HeaderValue> {
        let is_needed = self.reason == Reason::UseDpopNonce || self.challenge.as_ref()?.has_directions();
        is_needed.then(|| self.www_authenticate())?
    }
}

/// The request's content type, if it is that of gRPC or gRPC-Web.
pub fn grpc_content_type(request: &HeaderMap) -> Option<&HeaderValue> {
    request.get(header::CONTENT_TYPE).filter(|value| value.as_bytes().starts_with(b"application/grpc"))
}

/// The headers or trailers that end a gRPC call for this reason.
pub fn grpc_status(reason: Reason) -> HeaderMap {
    let status = match reason.status() {
        StatusCode::BAD_REQUEST => "3",   // INVALID_ARGUMENT
        StatusCode::UNAUTHORIZED => "16", // UNAUTHENTICATED
        StatusCode::FORBIDDEN => "7",     // PERMISSION_DENIED
        StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED => "12", // UNIMPLEMENTED
        StatusCode::PAYLOAD_TOO_LARGE | StatusCode::TOO_MANY_REQUESTS => "8", // RESOURCE_EXHAUSTED
        StatusCode::SERVICE_UNAVAILABLE => "14", // UNAVAILABLE
        _ => "13",                        // INTERNAL
    };
    let mut fields = HeaderMap::new();
    fields.insert("grpc-status", HeaderValue::from_static(status));
    fields.insert("grpc-message", HeaderValue::from_static(reason.as_str()));
    fields
}

/// Marks a refusal as one that a token, or a better token, could end. Its response gets `WWW-Authenticate`.
pub fn with_challenge(rejection: Rejection, challenge: &Challenge) -> Rejection {
    Rejection { challenge: Some(challenge.clone().into()), ..rejection }
}

/// Adds what the route asks of a token to the refusal's challenge, if it has one.
pub fn with_demand(mut rejection: Rejection, demand: Option<&Arc<ClaimDemand>>) -> Rejection {
    if let Some(challenge) = &mut rejection.challenge {
        challenge.demand = demand.cloned();
    }
    rejection
}

/// Names the policies that have decided a refusal.
pub fn with_policies(rejection: Rejection, policies: DecidingPolicies) -> Rejection {
    Rejection { policies, ..rejection }
}

/// The same refusal, with more words after its detail.
pub fn with_remark(rejection: Rejection, remark: &'static str) -> Rejection {
    Rejection { detail: format!("{}{remark}", rejection.detail).into(), ..rejection }
}

impl StageKind {
    /// The stage that gave this refusal, unless the application did.
    pub fn of(rejection: &Rejection) -> Option<Self> {
        rejection.stage
    }
}

/// The body is a problem document (RFC 9457). It has the reason, and never the detail.
/// A 404 or 405 has no body, like the router's own.
impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        let status = self.reason.status();
        if matches!(self.reason, Reason::NotFound | Reason::MethodNotAllowed) {
            return self.attach_to(status.into_response());
        }
        let (content_type, body) = if self.reason == Reason::HeaderMismatch {
            // MCP prescribes this error.
            let error = json!({ "code": -32020, "message": "A header disagrees with the body" });
            ("application/json", json!({ "jsonrpc": "2.0", "error": error }))
        } else {
            let (title, status) = (status.canonical_reason(), status.as_u16());
            (
                "application/problem+json",
                json!({ "type": "about:blank", "title": title, "status": status, "reason": self.reason }),
            )
        };
        let mut response = Response::new(Body::from(body.to_string()));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if let Some(challenge) = self.www_authenticate() {
            headers.insert(header::WWW_AUTHENTICATE, challenge);
        }
        self.attach_to(response)
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.reason, self.detail)
    }
}

impl std::error::Error for Rejection {}

impl_as_text!(Reason);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_detail_cannot_start_a_new_log_line() {
        assert_eq!(Reason::Banned.because("a\r\nb").detail(), "a\u{fffd}\u{fffd}b");
    }

    #[test]
    fn only_a_refusal_that_a_token_could_end_has_a_challenge() {
        let challenge =
            |reason: Reason| with_challenge(reason.because(""), &Challenge::default()).www_authenticate();
        assert_eq!(challenge(Reason::NoCredential).unwrap(), "Bearer");
        assert_eq!(challenge(Reason::TokenExpired).unwrap(), r#"Bearer error="invalid_token""#);
        assert_eq!(challenge(Reason::Banned), None);
        assert_eq!(Reason::NoCredential.because("").www_authenticate(), None);
    }

    #[test]
    fn reason_codes_keep_their_statuses() {
        let with = |status: u16| {
            Reason::ALL
                .iter()
                .filter(|reason| reason.status() == status)
                .map(|reason| reason.as_str())
                .collect::<Vec<_>>()
                .join(" ")
        };
        assert_eq!(
            [with(400), with(403), with(500), with(503)],
            [
                "invalid_request header_mismatch",
                "banned unknown_tenant forbidden insufficient_scope",
                "misconfigured",
                "unavailable"
            ]
        );
        let unauthorized = "no_credential untrusted_terminator malformed_header malformed_certificate no_spiffe_id malformed_spiffe_id \
            invalid_svid untrusted_chain certificate_expired trust_domain_mismatch invalid_token token_expired binding_required \
            binding_mismatch identity_conflict invalid_client too_large certificate_revoked invalid_dpop_proof dpop_proof_expired \
            dpop_proof_replayed use_dpop_nonce token_required insufficient_user_authentication";
        assert_eq!(with(401), unauthorized);
        assert_eq!(
            [404, 405, 413, 429].map(with),
            ["not_found unknown_session", "method_not_allowed", "message_too_large", "too_many_proofs"]
        );
    }
}
