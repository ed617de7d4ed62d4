use std::sync::Arc;

use axess_core::{ConfigError, Guard, Reason, Rejection, internal::Pipeline};
use axess_trust::{Trust, internal::State};

use crate::{JwtSvid, TokenIssuer, stage::TokenStage};

/// The bearer tokens that a service accepts. A token's `cnf` is always enforced.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Tokens {
    pub(crate) svid: Option<JwtSvid>,
    pub(crate) issuers: Vec<TokenIssuer>,
    pub(crate) binds_unverified: bool,
}

impl Tokens {
    /// Accepts no token yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Accepts JWT-SVIDs from every trust domain that has JWT authorities.
    pub fn jwt_svid(self, svid: JwtSvid) -> Self {
        Self { svid: Some(svid), ..self }
    }

    /// Accepts an issuer's tokens.
    pub fn issuer(mut self, issuer: TokenIssuer) -> Self {
        self.issuers.push(issuer);
        self
    }

    /// Lets a certificate that nobody vouches for, such as a self-signed one, satisfy the `cnf` of
    /// a token that is bound to it (RFC 8705, section 6.2). The token alone then names the caller.
    pub fn danger_bind_unverified_certificates(self) -> Self {
        Self { binds_unverified: true, ..self }
    }

    /// A layer that verifies the token. Behind an optional mTLS layer it checks `cnf` against that
    /// layer's certificate, and keeps its principal.
    pub fn layer(self, trust: &Trust) -> Result<Guard, ConfigError> {
        let stage = Arc::new(TokenStage::start(self, trust)?);
        Ok(Pipeline::authenticating(stage, State::of(trust).clock.clone()).into_guard())
    }
}

pub(crate) fn check_size(token: &[u8], state: &State) -> Result<(), Rejection> {
    let most = state.limits.token_bytes;
    if token.len() > most {
        return Err(Reason::TooLarge
            .because(format!("expected a token of at most {most} bytes, found {}", token.len())));
    }
    Ok(())
}
