//! What handlers and policies see of the caller's token.

use std::{fmt, time::SystemTime};

use crate::user::User;

/// A verified token, without the token's own text.
#[derive(Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Token {
    /// The issuer's URL; for a JWT-SVID, `spiffe://<trust domain>`.
    pub issuer: String,
    /// Whom it is about.
    pub subject: String,
    /// The workload that acts for the subject, from `act` (RFC 8693). It is the caller.
    pub actor: Option<String>,
    /// Those that acted before it, the latest first. They decide nothing.
    pub earlier_actors: Vec<String>,
    /// From `scope`, `scp` or `scopes`.
    pub scopes: Vec<String>,
    /// Whether it is bound to a key that the caller has proved, in either of the next two ways.
    pub bound: bool,
    /// Whether it is bound to the certificate that the caller presented.
    pub certificate_bound: bool,
    /// Whether it is bound to the key that signed the request's DPoP proof.
    pub dpop_bound: bool,
    /// The OAuth client that it was issued to.
    pub client_id: Option<String>,
    /// When it expires.
    pub expires_at: Option<SystemTime>,
    /// The person on whose behalf it was issued.
    pub user: Option<User>,
    /// Whether it names no person, although its issuer names people.
    pub lacks_user: bool,
    /// All its claims.
    pub claims: serde_json::Map<String, serde_json::Value>,
}

/// What a route asks of a caller's token, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TokenDemand {
    /// A certificate alone will do.
    Nothing,
    /// A token, whether or not it is bound.
    AnyToken,
    /// A token that is bound to a certificate or by DPoP.
    BoundToken,
}

impl TokenDemand {
    /// What a caller needs, in the words of a message. `None` means that it needs no token.
    pub fn needed(self) -> Option<&'static str> {
        match self {
            Self::Nothing => None,
            Self::AnyToken => Some("a token"),
            Self::BoundToken => Some("a bound token"),
        }
    }
}

// The claims are left out, because an issuer may put a secret in them.
impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token")
            .field("issuer", &self.issuer)
            .field("subject", &self.subject)
            .field("actor", &self.actor)
            .field("scopes", &self.scopes)
            .field("bound", &self.bound)
            .finish_non_exhaustive()
    }
}
