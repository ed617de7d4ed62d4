use std::{fmt, time::SystemTime};

use crate::{SpiffeId, Thumbprint, internal::Evidence};

/// What the caller proved, beside who it is. It is in the request's extensions, and an extractor.
#[derive(Clone)]
pub struct Credentials(pub(crate) Evidence);

/// A verified certificate, or a terminator's account of one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Certificate {
    /// The SPIFFE ID. Empty for a registered certificate, whose SANs are only its own claim.
    pub san_uris: Vec<String>,
    /// The DNS names. Empty for a registered certificate.
    pub san_dns: Vec<String>,
    /// Its SHA-256.
    pub thumbprint: Option<Thumbprint>,
    /// The subject, in RFC 2253's form.
    pub subject: Option<String>,
    /// The issuer's name, in RFC 2253's form.
    pub issuer: Option<String>,
    /// The serial number, in lower-case hex.
    pub serial: Option<String>,
    /// When it expires.
    pub not_after: Option<SystemTime>,
    /// The name of the trust store that verified it.
    pub trust_store: Option<String>,
}

/// A verified token, without the token's own text.
#[derive(Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Token {
    /// The issuer's URL; for a JWT-SVID, `spiffe://<trust domain>`.
    pub issuer: String,
    /// Whom it is about.
    pub subject: String,
    /// From `scope`, `scp` or `scopes`.
    pub scopes: Vec<String>,
    /// Whether it is bound to the certificate that the caller presented.
    pub bound: bool,
    /// The OAuth client that it was issued to.
    pub client_id: Option<String>,
    /// When it expires.
    pub expires_at: Option<SystemTime>,
    /// The person on whose behalf it was issued.
    pub user: Option<User>,
    /// All its claims.
    pub claims: serde_json::Map<String, serde_json::Value>,
}

/// A person behind the workload: Cedar's `context.user`.
///
/// It comes from a token, or a session layer in front of Axess puts it in the request's extensions.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct User {
    /// The person's ID.
    pub id: String,
    /// The token issuer that vouches for it.
    pub issuer: Option<String>,
    /// Groups or roles.
    pub groups: Vec<String>,
}

impl Credentials {
    /// The SPIFFE ID, if the caller proved an SVID of either kind.
    pub fn spiffe_id(&self) -> Option<&SpiffeId> {
        self.0.spiffe_id.as_ref()
    }

    /// The caller's certificate.
    pub fn certificate(&self) -> Option<&Certificate> {
        self.0.certificate.as_deref()
    }

    /// The caller's token.
    pub fn token(&self) -> Option<&Token> {
        self.0.token.as_deref()
    }

    /// The configured relay through which the call came.
    pub fn relay(&self) -> Option<&SpiffeId> {
        self.0.relay.as_ref()
    }
}

impl User {
    /// The person with this ID, in no group.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), issuer: None, groups: Vec::new() }
    }

    /// Adds a group or role.
    #[must_use]
    pub fn group(mut self, group: impl Into<String>) -> Self {
        self.groups.push(group.into());
        self
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("spiffe_id", &self.spiffe_id())
            .field("certificate", &self.certificate())
            .field("token", &self.token())
            .field("relay", &self.relay())
            .finish()
    }
}

// Claims stay out: an issuer may put anything there.
impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token")
            .field("issuer", &self.issuer)
            .field("subject", &self.subject)
            .field("scopes", &self.scopes)
            .field("bound", &self.bound)
            .finish_non_exhaustive()
    }
}
