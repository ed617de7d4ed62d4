//! The tokens that a service accepts, and the layer that checks them.

use std::sync::Arc;

use axess_core::{
    ConfigError, Guard,
    error::{both, with_context},
    pipeline::Pipeline,
};
use axess_reload::source::StartedStage;
use axess_trust::{Trust, state::TrustState};
use http::HeaderName;

use crate::{
    dispatch::Verifiers, header::TokenHeader, issuer::TokenIssuer, stage::TokenStage, svid::JwtSvid,
};

/// The subject of a fault about the header's name. The config file finds its key by it.
pub const HEADER_SUBJECT: &str = "the token's header";

/// The tokens that a service accepts. A token's `cnf` is always enforced.
///
/// ```
/// use axess::{
///     Axess,
///     token::{JwtSvid, TokenIssuer, Tokens},
/// };
///
/// # let trust = axess_testkit::Ca::new("prod.example.com").trust();
/// # let jwks = axess_testkit::TestIssuer::new("https://login.example.com").jwks();
/// let tokens = Tokens::new()
///     .jwt_svid(JwtSvid::new("https://api.example.com"))
///     .issuer(TokenIssuer::new("https://login.example.com", "https://api.example.com").jwks(jwks));
/// let axess = Axess::builder(&trust).tokens(tokens).build()?;
/// # Ok::<_, axess::ConfigError>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Tokens {
    svid: Option<JwtSvid>,
    issuers: Vec<TokenIssuer>,
    header: Option<String>,
    binds_unverified: bool,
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

    /// Reads the token from this header, with or without a scheme, and leaves `Authorization` to the application.
    pub fn header(self, name: impl Into<String>) -> Self {
        Self { header: Some(name.into()), ..self }
    }

    /// Lets a certificate that nobody vouches for, such as a self-signed one, satisfy the `cnf` of
    /// a token that is bound to it (RFC 8705, section 6.2). The token alone then names the caller.
    pub fn danger_bind_unverified_certificates(self) -> Self {
        Self { binds_unverified: true, ..self }
    }

    /// A layer that verifies the token. Behind an optional mTLS layer it checks `cnf` against that
    /// layer's certificate, and keeps its principal.
    pub fn layer(self, trust: &Trust) -> Result<Guard, ConfigError> {
        let stage = start_tokens(self, trust)?.stage;
        Ok(Pipeline::authenticating(stage, TrustState::of(trust).clock.clone()).into_guard())
    }
}

/// The token checks as one stage of a larger pipeline.
pub fn start_tokens(tokens: Tokens, trust: &Trust) -> Result<StartedStage, ConfigError> {
    let trust = TrustState::of(trust);
    let header =
        TokenHeader::named(tokens.header.as_deref()).map_err(|error| with_context(HEADER_SUBJECT, error));
    let (header, verifiers) = both(header, Verifiers::start(tokens.svid, tokens.issuers, trust))?;
    let sources = verifiers.sources();
    Ok(StartedStage {
        stage: Arc::new(TokenStage::new(verifiers, header, tokens.binds_unverified, trust)),
        sources,
    })
}

/// The header that tokens come in, unless its name is a fault.
pub fn header_of(tokens: &Tokens) -> Option<HeaderName> {
    TokenHeader::named(tokens.header.as_deref()).ok().map(|header| header.name().clone())
}

/// Whether some kind of token is accepted only if it is bound to a certificate.
pub fn requires_binding(tokens: &Tokens) -> bool {
    tokens.svid.iter().any(|svid| svid.rules.requires_binding)
        || tokens.issuers.iter().any(|issuer| issuer.rules.requires_binding)
}

/// Whether a certificate that nobody vouches for may satisfy a `cnf`.
pub fn binds_unverified(tokens: &Tokens) -> bool {
    tokens.binds_unverified
}
