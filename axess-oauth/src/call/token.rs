//! A token of ours, and a token endpoint's answer (RFC 6749, section 5).

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axess_core::{
    Thumbprint,
    encoding::decode_base64url,
    json::{self, Members},
};
use axess_reload::text::decode_answer;
use axess_trust::fetch::{Url, retry_after, without_query};
use http::{HeaderValue, Response, StatusCode};
use serde_json::{Map, Value};

use super::error::{CallError, OAuthAnswer, Scope};

/// `expires_in` is optional. A token that has expired sooner gets a 401, and is then renewed.
const LIFETIME_IF_UNKNOWN: Duration = Duration::from_secs(300);
const LONGEST_LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// The rest of an error's text is dropped. Entra's descriptions have about 400 characters.
const MAX_ERROR_CHARS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Scheme {
    Bearer,
    Dpop,
}

pub(super) struct AccessToken {
    /// The whole value of `Authorization`.
    pub(super) header: HeaderValue,
    /// For a DPoP proof's `ath`.
    pub(super) hash: Thumbprint,
    pub(super) asked_at: SystemTime,
    /// From `asked_at`.
    pub(super) lifetime: Duration,
}

/// A token as its source gave it.
pub(super) struct Issued {
    pub(super) text: String,
    expires_in: Option<Duration>,
}

impl Scheme {
    fn name(self) -> &'static str {
        match self {
            Self::Bearer => "Bearer",
            Self::Dpop => "DPoP",
        }
    }
}

impl Issued {
    pub(super) fn of_jwt(text: String) -> Self {
        Self { text, expires_in: None }
    }

    /// `expected` is the kind of token that was asked for, with this form.
    pub(super) fn parse(
        url: &Url,
        form: &[(&str, &str)],
        response: &Response<Vec<u8>>,
        expected: Scheme,
    ) -> Result<Self, CallError> {
        let url = without_query(url);
        let scope = Scope::of_status(response.status(), retry_after(response));
        let unusable = |why: &str| {
            CallError::no_token_for(scope, format_args!("{url} answered {}{why}", response.status().as_u16()))
        };
        let body = decode_answer(response.body()).map_err(|error| unusable(&format!(", and {error}")))?;
        let Ok(answer) = json::parse_object(body.as_bytes()) else {
            return Err(unusable(", and not in OAuth's JSON"));
        };
        let text = |name| answer.member(name).and_then(Value::as_str);
        if response.status() != StatusCode::OK {
            let short =
                |text: &str| without_secrets(text, form).chars().take(MAX_ERROR_CHARS).collect::<String>();
            let error = text("error").map(short).ok_or_else(|| unusable(" with no `error`"))?;
            let description = text("error_description").map(short);
            return Err(CallError::of_endpoint(
                url,
                OAuthAnswer { status: response.status(), error, description },
                scope,
            ));
        }
        let token = text("access_token").ok_or_else(|| unusable(" with no `access_token`"))?;
        // A server that ignores our proof gives a bearer token, which anybody who sees it could use.
        if !text("token_type").is_some_and(|kind| kind.eq_ignore_ascii_case(expected.name())) {
            return Err(unusable(&format!(" with another `token_type` than {}", expected.name())));
        }
        let expires_in = expires_in(&answer)
            .map_err(|()| unusable(" with an `expires_in` that is no number of seconds"))?;
        Ok(Self { text: token.to_owned(), expires_in })
    }

    pub(super) fn into_token(self, scheme: Scheme, asked_at: SystemTime) -> Result<AccessToken, CallError> {
        let is_one_word = !self.text.is_empty() && self.text.bytes().all(|byte| byte.is_ascii_graphic());
        let header =
            HeaderValue::try_from(format!("{} {}", scheme.name(), self.text)).ok().filter(|_| is_one_word);
        let mut header =
            header.ok_or_else(|| CallError::no_token("it is empty, or does not fit in a header"))?;
        header.set_sensitive(true);
        let lifetime = match (self.expires_in, expiry_of_jwt(&self.text)) {
            (Some(lifetime), _) => lifetime,
            (None, Some(expiry)) => {
                expiry.duration_since(asked_at).map_err(|_| CallError::no_token("it has expired already"))?
            }
            (None, None) => LIFETIME_IF_UNKNOWN,
        };
        Ok(AccessToken {
            header,
            hash: Thumbprint::of(self.text.as_bytes()),
            asked_at,
            lifetime: lifetime.min(LONGEST_LIFETIME),
        })
    }
}

/// An error goes into logs, and a server may quote what it was sent.
fn without_secrets(text: &str, form: &[(&str, &str)]) -> String {
    let secrets = form.iter().filter(|(name, _)| ["client_assertion", "subject_token"].contains(name));
    secrets.fold(text.to_owned(), |text, (name, value)| text.replace(value, &format!("<{name}>")))
}

/// Entra's first endpoint, among others, writes the number as a string.
fn expires_in(answer: &Map<String, Value>) -> Result<Option<Duration>, ()> {
    let seconds = match answer.member("expires_in") {
        None => return Ok(None),
        Some(Value::String(text)) => text.parse().ok(),
        Some(value) => value.as_f64(),
    };
    seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).map(Some).ok_or(())
}

/// The signature is not checked. No access is decided by these claims.
pub(super) fn claims_of(jwt: &str) -> Option<Map<String, Value>> {
    json::parse_object(&decode_base64url(jwt.split('.').nth(1)?.as_bytes())?).ok()
}

fn expiry_of_jwt(token: &str) -> Option<SystemTime> {
    let claims = claims_of(token)?;
    UNIX_EPOCH.checked_add(Duration::try_from_secs_f64(claims.member("exp")?.as_f64()?).ok()?)
}
