//! The tokens that a service accepts, and the layer that checks them.

use std::sync::Arc;

use axess_core::{
    ConfigError, Guard,
    callers::{Binding, PossibleCallers},
    error::{both, with_context},
    pipeline::Pipeline,
    repeats::Repeats,
};
use axess_reload::source::StartedStage;
use axess_trust::{Trust, state::TrustState};
use http::HeaderName;

use crate::{
    dispatch::Verifiers,
    dpop::{Dpop, ProofChecker},
    header::TokenHeader,
    issuer::{Neighbours, TokenIssuer},
    stage::TokenStage,
    svid::JwtSvid,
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
    dpop: Option<Dpop>,
    binds_unverified: bool,
    is_required: bool,
    repeats: Repeats,
}

impl Tokens {
    /// Accepts no token yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Accepts JWT-SVIDs from every trust domain that has JWT authorities.
    pub fn jwt_svid(mut self, svid: JwtSvid) -> Self {
        self.repeats.set("`Tokens::jwt_svid`", &mut self.svid, svid);
        self
    }

    /// Accepts an issuer's tokens.
    pub fn issuer(mut self, issuer: TokenIssuer) -> Self {
        self.issuers.push(issuer);
        self
    }

    /// Accepts tokens that are bound to the caller's own key, each with a DPoP proof.
    pub fn dpop(mut self, dpop: Dpop) -> Self {
        self.repeats.set("`Tokens::dpop`", &mut self.dpop, dpop);
        self
    }

    /// Reads the token from this header, with or without a scheme, and leaves `Authorization` to the application.
    pub fn caller_token_header(self, name: impl Into<String>) -> Self {
        Self { header: Some(name.into()), ..self }
    }

    /// Every caller must present a token. A certificate alone then names nobody, and gets 401 `token_required`
    /// wherever a caller is needed. Public routes still answer.
    pub fn require_token(self) -> Self {
        Self { is_required: true, ..self }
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

    /// The issuers, each knowing what it must of the service's other sources of callers.
    fn issuers_beside(&self, trust: &Trust) -> Vec<TokenIssuer> {
        // One URL may be listed twice, with keys and with introspection.
        let has_one_url = self.issuers.iter().zip(self.issuers.iter().skip(1)).all(|(a, b)| a.url == b.url);
        let neighbours = Neighbours {
            is_alone: has_one_url && TrustState::of(trust).domains().is_empty(),
            user_readings: self.issuers.iter().filter_map(TokenIssuer::user_reading).collect(),
        };
        self.issuers.iter().map(|issuer| issuer.clone().beside(neighbours.clone())).collect()
    }
}

/// The token checks as one stage of a larger pipeline.
pub fn start_tokens(tokens: Tokens, trust: &Trust) -> Result<StartedStage, ConfigError> {
    let mut issuers = tokens.issuers_beside(trust);
    let Tokens { mut svid, issuers: _, header, dpop, binds_unverified, is_required, repeats } = tokens;
    repeats.check()?;
    let trust = TrustState::of(trust);
    let svid_rules = svid.iter_mut().map(|svid| &mut svid.rules);
    for rules in svid_rules.chain(issuers.iter_mut().map(|issuer| &mut issuer.rules)) {
        rules.accepts_dpop = dpop.is_some();
    }
    let header = TokenHeader::named(header.as_deref()).map_err(|error| with_context(HEADER_SUBJECT, error));
    let dpop = dpop.map(|dpop| ProofChecker::start(&dpop, trust));
    let (header, (verifiers, dpop)) =
        both(header, both(Verifiers::start(svid, issuers, trust), dpop.transpose()))?;
    let mut sources = verifiers.sources();
    sources.extend(dpop.iter().flat_map(ProofChecker::sources));
    let stage = Arc::new(TokenStage::new(verifiers, header, dpop, binds_unverified, is_required, trust));
    Ok(StartedStage { stage, sources })
}

/// Whether a token can be bound without a certificate.
pub fn accepts_dpop(tokens: &Tokens) -> bool {
    tokens.dpop.is_some()
}

/// The header that tokens come in, unless its name is a fault.
pub fn header_of(tokens: &Tokens) -> Option<HeaderName> {
    TokenHeader::named(tokens.header.as_deref()).ok().map(|header| header.name().clone())
}

/// Whether some kind of token is accepted only if it is bound.
pub fn requires_binding(tokens: &Tokens) -> bool {
    tokens.svid.iter().any(|svid| svid.rules.requires_binding)
        || tokens.issuers.iter().any(|issuer| issuer.rules.requires_binding)
}

/// Whether a certificate that nobody vouches for may satisfy a `cnf`.
pub fn binds_unverified(tokens: &Tokens) -> bool {
    tokens.binds_unverified
}

/// Whether an issuer has a `groups_claim`.
pub fn reads_groups(tokens: &Tokens) -> bool {
    tokens.issuers.iter().any(|issuer| issuer.groups_claim.is_some())
}

/// Fills in what `deployment` says about tokens.
pub fn describe(tokens: &Tokens, trust: &Trust, deployment: &mut PossibleCallers) {
    deployment.jwt_svids = tokens.svid.as_ref().map(|svid| Binding::required_if(svid.rules.requires_binding));
    deployment.issuers = tokens.issuers_beside(trust).iter().map(TokenIssuer::profile).collect();
    deployment.requires_token = tokens.is_required;
    deployment.accepts_dpop = tokens.dpop.is_some();
    deployment.binds_unverified = tokens.binds_unverified;
}
