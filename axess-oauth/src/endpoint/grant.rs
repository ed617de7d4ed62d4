//! What a token request asks for.

use super::{client::AuthenticatedClient, error::OAuthError};
use crate::urn::{ACCESS_TOKEN, TOKEN_EXCHANGE};

/// A token request's `grant_type`, from [`AuthenticatedClient::grant`]. See [`NewToken`](crate::NewToken) for an example.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Grant<'a> {
    /// A token for the client itself.
    ClientCredentials,
    /// A token in exchange for another (RFC 8693).
    #[non_exhaustive]
    TokenExchange {
        /// The access token that the client offers. Nobody has verified it yet.
        subject_token: &'a str,
    },
}

impl AuthenticatedClient {
    /// What it asks for. Any other grant is `unsupported_grant_type`.
    pub fn grant(&self) -> Result<Grant<'_>, OAuthError> {
        match self.param("grant_type") {
            Some("client_credentials") => Ok(Grant::ClientCredentials),
            Some(TOKEN_EXCHANGE) => Ok(Grant::TokenExchange { subject_token: self.subject_token()? }),
            _ => Err(OAuthError::new("unsupported_grant_type", "use client_credentials or token exchange")),
        }
    }

    fn subject_token(&self) -> Result<&str, OAuthError> {
        let invalid = |why| OAuthError::new("invalid_request", why);
        if self.param("subject_token_type") != Some(ACCESS_TOKEN) {
            return Err(invalid("subject_token_type must be access_token"));
        }
        if self.param("requested_token_type").is_some_and(|kind| kind != ACCESS_TOKEN) {
            return Err(invalid("requested_token_type must be access_token"));
        }
        // To ignore it would give a token that names another actor than the one that was asked for.
        if self.param("actor_token").is_some() {
            return Err(invalid("the client is the actor, so send no actor_token"));
        }
        self.param("subject_token").ok_or_else(|| invalid("subject_token is missing"))
    }
}

impl std::fmt::Debug for Grant<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::ClientCredentials => "ClientCredentials",
            Self::TokenExchange { .. } => "TokenExchange { .. }",
        })
    }
}
