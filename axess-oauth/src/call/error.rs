//! Why a call has no response.

use std::{error::Error, fmt, sync::Arc, time::Duration};

use axess_core::{BoxError, error::with_causes};
use axess_trust::fetch::FetchError;
use http::StatusCode;

use super::tls::certificate_fault;

/// Why a call has no response. A response with any status is no error, except a 401 when the new token for it cannot be had.
///
/// ```
/// use axess::call::{CallError, CallErrorKind};
///
/// fn may_pass_later(error: &CallError) -> bool {
///     matches!(error.kind(), CallErrorKind::TokenUnavailable | CallErrorKind::Transport)
/// }
/// ```
#[derive(Clone)]
pub struct CallError(Arc<Inner>);

struct Inner {
    kind: CallErrorKind,
    message: String,
    oauth: Option<OAuthAnswer>,
    cause: Option<BoxError>,
    scope: Scope,
}

/// Whether a failed token request says anything about the next one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Scope {
    /// It is about this request, as a refusal or a gateway's 413 is.
    Request,
    /// One user's token can cause it, and so can an outage. A 500, a 429 or a time-out is such a failure.
    Unclear { retry_after: Option<Duration> },
    /// The issuer says that it is down, and perhaps for how long.
    Issuer { retry_after: Option<Duration> },
}

impl Scope {
    pub(super) fn of_status(status: StatusCode, retry_after: Option<Duration>) -> Self {
        match status {
            StatusCode::SERVICE_UNAVAILABLE => Self::Issuer { retry_after },
            _ if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                Self::Unclear { retry_after }
            }
            _ => Self::Request,
        }
    }
}

/// A token endpoint's error response (RFC 6749, section 5.2).
pub(super) struct OAuthAnswer {
    pub(super) status: StatusCode,
    pub(super) error: String,
    pub(super) description: Option<String>,
}

/// The kinds of [`CallError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallErrorKind {
    /// The request was not sent, because this client cannot make it. One for another origin is such a request.
    InvalidRequest,
    /// Our identity has no certificate that is valid now.
    NoCertificate,
    /// The token endpoint has refused us. [`CallError::oauth_error`] says why.
    TokenRefused,
    /// The token's source is out of reach, has failed, or has given an answer that cannot be used.
    TokenUnavailable,
    /// The callee is out of reach, is not who we expect, or has not answered.
    Transport,
}

impl CallError {
    /// What has failed.
    pub fn kind(&self) -> CallErrorKind {
        self.0.kind
    }

    /// The token endpoint's `error`, such as `invalid_client`.
    pub fn oauth_error(&self) -> Option<&str> {
        Some(&self.0.oauth.as_ref()?.error)
    }

    /// The token endpoint's `error_description`.
    pub fn oauth_description(&self) -> Option<&str> {
        self.0.oauth.as_ref()?.description.as_deref()
    }

    pub(super) fn new(kind: CallErrorKind, message: impl Into<String>) -> Self {
        Self(Arc::new(Inner {
            kind,
            message: message.into(),
            oauth: None,
            cause: None,
            scope: Scope::Request,
        }))
    }

    pub(super) fn scope(&self) -> Scope {
        self.0.scope
    }

    /// How long the issuer has asked us to wait. Without such a request it is zero.
    pub(super) fn retry_after(&self) -> Duration {
        match self.scope() {
            Scope::Issuer { retry_after } | Scope::Unclear { retry_after } => retry_after.unwrap_or_default(),
            Scope::Request => Duration::ZERO,
        }
    }

    pub(super) fn caused_by(
        kind: CallErrorKind,
        what: impl fmt::Display,
        cause: impl Into<BoxError>,
    ) -> Self {
        let cause = cause.into();
        let message =
            format!("{what}: {}", certificate_fault(&*cause).unwrap_or_else(|| with_causes(&*cause)));
        Self(Arc::new(Inner {
            kind,
            message,
            oauth: None,
            cause: Some(cause),
            scope: Scope::Unclear { retry_after: None },
        }))
    }

    pub(super) fn no_token(why: impl fmt::Display) -> Self {
        Self::no_token_for(Scope::Request, why)
    }

    pub(super) fn no_token_for(scope: Scope, why: impl fmt::Display) -> Self {
        let (kind, message) = (CallErrorKind::TokenUnavailable, format!("cannot get a token: {why}"));
        Self(Arc::new(Inner { kind, message, oauth: None, cause: None, scope }))
    }

    pub(super) fn of_endpoint(url: impl fmt::Display, answer: OAuthAnswer, scope: Scope) -> Self {
        let OAuthAnswer { status, error, description } = &answer;
        let kind = if scope == Scope::Request {
            CallErrorKind::TokenRefused
        } else {
            CallErrorKind::TokenUnavailable
        };
        // The server's text must not be able to start a new log line.
        let description = description.as_ref().map(|text| format!(": {text:?}")).unwrap_or_default();
        let message = format!("{url} answered {} with {error:?}{description}", status.as_u16());
        Self(Arc::new(Inner { kind, message, oauth: Some(answer), cause: None, scope }))
    }

    pub(super) fn of_fetch(error: FetchError) -> Self {
        let message = match certificate_fault(&error) {
            Some(fault) => format!("cannot get a token from the issuer: {fault}"),
            None => format!("cannot get a token: {error}"),
        };
        let scope = Scope::Unclear { retry_after: error.retry_after() };
        Self(Arc::new(Inner {
            kind: CallErrorKind::TokenUnavailable,
            message,
            oauth: None,
            cause: Some(error.into()),
            scope,
        }))
    }
}

impl fmt::Display for CallError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

/// It is what a `main` that returns this error prints.
impl fmt::Debug for CallError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl Error for CallError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.0.cause.as_deref()?)
    }
}
