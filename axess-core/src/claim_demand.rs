//! What a route asks of a token's claims: scopes (RFC 6750), and how the person has signed in (RFC 9470).

use std::time::{Duration, SystemTime};

use crate::{
    quoting::quote,
    time::{later, rfc3339, unix_time},
    token::Token,
};

/// An `auth_time` may be this far ahead of our clock. One in milliseconds would otherwise be recent for ever.
const CLOCK_SKEW: Duration = Duration::from_secs(60);

/// The default asks nothing. Each text is a [word](is_word), so it can stand in a challenge as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClaimDemand {
    /// The token must have all of these.
    pub scopes: Vec<String>,
    /// Its `acr` must be one of these, if there are any.
    pub acr: Vec<String>,
    /// Its `auth_time` must be no older than this.
    pub max_auth_age: Option<Duration>,
}

/// Whether the text can be one scope (RFC 6749, section 3.3), or one value of `acr_values`.
pub fn is_word(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte))
}

impl ClaimDemand {
    /// What was expected and found, if the token lacks a scope.
    pub(crate) fn lacking_scopes(&self, token: &Token) -> Option<String> {
        let lacking = Vec::from_iter(self.scopes.iter().filter(|scope| !token.scopes.contains(scope)));
        (!lacking.is_empty())
            .then(|| format!("expected the scopes {:?}, and the token lacks {lacking:?}", self.scopes))
    }

    /// What was expected and found, if the person has signed in by other means.
    pub(crate) fn other_acr(&self, token: &Token) -> Option<String> {
        if self.acr.is_empty() {
            return None;
        }
        let found = match token.claims.get("acr").and_then(|acr| acr.as_str()) {
            Some(acr) if self.acr.iter().any(|accepted| accepted == acr) => return None,
            Some(acr) => quote(acr),
            None => "no such text".into(),
        };
        Some(format!("expected a token whose `acr` is one of {:?}, found {found}", self.acr))
    }

    /// What was expected and found, if the person has signed in too long ago.
    pub(crate) fn old_sign_in(&self, token: &Token, now: SystemTime) -> Option<String> {
        let max_age = self.max_auth_age?;
        // RFC 7519, section 2, allows a fraction. The cast drops it, and saturates.
        let auth_time = token.claims.get("auth_time").and_then(|time| Some(unix_time(time.as_f64()? as i64)));
        let found = match auth_time {
            // Some issuers give a machine's token the claim too.
            _ if token.lacks_user => "a token that names no person".into(),
            Some(time) if time <= later(now, CLOCK_SKEW) && now <= later(time, max_age) => return None,
            Some(time) => rfc3339(time),
            None => "no such number".into(),
        };
        Some(format!(
            "expected a token whose `auth_time` is in the last {}, found {found}",
            humantime::format_duration(max_age)
        ))
    }
}
