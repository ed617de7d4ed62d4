//! A token endpoint's error responses.

use std::{borrow::Cow, fmt};

use axess_core::{Reason, Rejection};
use axum::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header};

/// An error in OAuth's JSON (RFC 6749, section 5.2).
///
/// A [`Rejection`] becomes one: 401 is `invalid_client`, and a policy's denial `unauthorized_client`.
/// Its detail stays in the response's extensions.
///
/// ```
/// use axess::oauth::{AuthenticatedClient, OAuthError};
///
/// async fn token(client: AuthenticatedClient) -> Result<&'static str, OAuthError> {
///     match client.param("grant_type") {
///         Some("client_credentials") => Ok("a token"),
///         _ => Err(OAuthError::new("unsupported_grant_type", "use client_credentials")),
///     }
/// }
/// ```
#[derive(Clone, Debug)]
pub struct OAuthError {
    status: StatusCode,
    code: &'static str,
    description: Cow<'static, str>,
    pub(super) rejection: Option<Rejection>,
    /// RFC 6749, section 5.2, wants a challenge in the answer to a client that sent `Authorization`.
    pub(super) tried_basic: bool,
}

impl OAuthError {
    /// A 400 with this `error`, such as `invalid_grant`. The client sees the description.
    pub fn new(code: &'static str, description: impl Into<Cow<'static, str>>) -> Self {
        Self {
            status: StatusCode::BAD_REQUEST,
            code,
            description: description.into(),
            rejection: None,
            tried_basic: false,
        }
    }

    /// The `error` member.
    pub fn code(&self) -> &'static str {
        self.code
    }

    /// This code is our own. RFC 6749 has none that tells a client to use its certificate.
    pub(super) fn mtls_required(detail: String) -> Self {
        let description = "this client must authenticate with its certificate".into();
        Self { code: "mtls_required", description, ..Reason::NoCredential.because(detail).into() }
    }

    /// An error whose description the client sees. Use it only where that tells nothing about other clients.
    pub(super) fn explained(reason: Reason, description: &'static str) -> Self {
        Self { description: description.into(), ..reason.because(description).into() }
    }
}

impl From<Rejection> for OAuthError {
    fn from(rejection: Rejection) -> Self {
        let (status, code, description) = match rejection.reason() {
            Reason::InvalidRequest => {
                (StatusCode::BAD_REQUEST, "invalid_request", "the request is malformed")
            }
            Reason::Forbidden => {
                (StatusCode::BAD_REQUEST, "unauthorized_client", "policy denies this request")
            }
            Reason::Unavailable => {
                (StatusCode::SERVICE_UNAVAILABLE, "temporarily_unavailable", "try again later")
            }
            Reason::Misconfigured => {
                (StatusCode::INTERNAL_SERVER_ERROR, "server_error", "the server is misconfigured")
            }
            _ => (StatusCode::UNAUTHORIZED, "invalid_client", "client authentication failed"),
        };
        Self { status, rejection: Some(rejection), ..Self::new(code, description) }
    }
}

impl IntoResponse for OAuthError {
    fn into_response(self) -> Response {
        let body = serde_json::json!({ "error": self.code, "error_description": self.description });
        let headers = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
        let mut response = (self.status, headers, body.to_string()).into_response();
        if self.tried_basic && self.status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(r#"Basic realm="oauth""#));
        }
        if let Some(rejection) = self.rejection {
            response.extensions_mut().insert(rejection);
        }
        response
    }
}

impl fmt::Display for OAuthError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code, self.description)
    }
}

impl std::error::Error for OAuthError {}
