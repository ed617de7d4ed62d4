//! The tokens that a service accepts, and the layer that checks them.

use std::sync::Arc;

use axess_core::{
    ConfigError, Guard,
    callers::{Binding, IssuerProfile},
    error::{both, in_setting, with_context},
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
pub struct Tokens(TokenSettings);

/// What a [`Tokens`] has been told. Its methods describe each field.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs)]
pub struct TokenSettings {
    pub svid: Option<JwtSvid>,
    pub issuers: Vec<TokenIssuer>,
    pub header: Option<String>,
    pub dpop: Option<Dpop>,
    pub binds_unverified: bool,
    pub is_required: bool,
    pub repeats: Repeats,
}

impl Tokens {
    /// Accepts no token yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Accepts JWT-SVIDs from every trust domain that has JWT authorities.
    pub fn jwt_svid(mut self, svid: JwtSvid) -> Self {
        self.0.repeats.set("`Tokens::jwt_svid`", &mut self.0.svid, svid);
        self
    }

    /// Accepts an issuer's tokens.
    pub fn issuer(mut self, issuer: TokenIssuer) -> Self {
        self.0.issuers.push(issuer);
        self
    }

    /// Accepts tokens that are bound to the caller's own key, each with a DPoP proof.
    pub fn dpop(mut self, dpop: Dpop) -> Self {
        self.0.repeats.set("`Tokens::dpop`", &mut self.0.dpop, dpop);
        self
    }

    /// Reads the token from this header, with or without a scheme, and leaves `Authorization` to the application.
    pub fn caller_token_header(self, name: impl Into<String>) -> Self {
        Self(TokenSettings { header: Some(name.into()), ..self.0 })
    }

    /// Every caller must present a token. A certificate alone then names nobody, and gets 401 `token_required`
    /// wherever a caller is needed. Public routes still answer.
    pub fn require_token(self) -> Self {
        Self(TokenSettings { is_required: true, ..self.0 })
    }

    /// Lets a certificate that nobody vouches for, such as a self-signed one, satisfy the `cnf` of
    /// a token that is bound to it (RFC 8705, section 6.2). The token alone then names the caller.
    pub fn danger_bind_unverified_certificates(self) -> Self {
        Self(TokenSettings { binds_unverified: true, ..self.0 })
    }

    /// A layer that verifies the token. Behind an optional mTLS layer it checks `cnf` against that
    /// layer's certificate, and keeps its principal.
    pub fn layer(self, trust: &Trust) -> Result<Guard, ConfigError> {
        let stage = self.0.start(trust)?.stage;
        Ok(Pipeline::authenticating(stage, TrustState::of(trust).clock.clone()).into_guard())
    }
}

impl TokenSettings {
    /// What the builder's calls have set.
    pub fn of(tokens: Tokens) -> Self {
        tokens.0
    }

    /// The header that tokens come in, unless its name is a fault.
    pub fn header_name(&self) -> Option<HeaderName> {
        TokenHeader::named(self.header.as_deref()).ok().map(|header| header.name().clone())
    }

    /// Whether some kind of token is accepted only if it is bound.
    pub fn requires_binding(&self) -> bool {
        self.svid_binding() == Some(Binding::Required)
            || self.issuers.iter().any(|issuer| issuer.rules.requires_binding)
    }

    /// Whether an issuer has a `groups_claim`.
    pub fn reads_groups(&self) -> bool {
        self.issuers.iter().any(|issuer| issuer.groups_claim.is_some())
    }

    /// The URLs of the issuers that a client can ask for a token, in their order.
    pub fn authorization_servers(&self) -> Vec<&str> {
        let mut urls = Vec::new();
        for issuer in self.issuers.iter().filter(|issuer| issuer.is_authorization_server()) {
            urls.extend(Some(issuer.url.as_str()).filter(|url| !urls.contains(url)));
        }
        urls
    }

    /// Whether some issuer is asked about tokens.
    pub fn introspects(&self) -> bool {
        self.issuers.iter().any(TokenIssuer::introspects)
    }

    /// Whether no kind of token is accepted unless it is bound.
    pub fn accepts_only_bound(&self) -> bool {
        self.svid_binding() != Some(Binding::Optional)
            && self.issuers.iter().all(|issuer| issuer.rules.requires_binding)
    }

    /// Whether JWT-SVIDs must be bound. `None` means that they are not accepted.
    pub fn svid_binding(&self) -> Option<Binding> {
        self.svid.as_ref().map(|svid| Binding::required_if(svid.rules.requires_binding))
    }

    /// Whom each issuer's tokens can name, in a stack that has trust domains or has none.
    pub fn issuer_profiles(&self, has_domains: bool) -> Vec<IssuerProfile> {
        self.issuers_with_neighbours(has_domains).iter().map(TokenIssuer::profile).collect()
    }

    /// Loads the keys, starts their sources, and gives the token stage.
    pub fn start(self, trust: &Trust) -> Result<StartedStage, ConfigError> {
        let trust = TrustState::of(trust);
        let mut issuers = self.issuers_with_neighbours(!trust.domains().is_empty());
        let Self { mut svid, issuers: _, header, dpop, binds_unverified, is_required, repeats } = self;
        repeats.check()?;
        let svid_rules = svid.iter_mut().map(|svid| &mut svid.rules);
        for rules in svid_rules.chain(issuers.iter_mut().map(|issuer| &mut issuer.rules)) {
            rules.accepts_dpop = dpop.is_some();
        }
        let header = TokenHeader::named(header.as_deref())
            .map_err(|error| in_setting("caller_token_header", with_context("the token's header", error)));
        let dpop =
            dpop.map(|dpop| ProofChecker::start(&dpop, trust).map_err(|error| in_setting("dpop", error)));
        let (header, (verifiers, dpop)) =
            both(header, both(Verifiers::start(svid, issuers, trust), dpop.transpose()))?;
        let mut sources = verifiers.sources();
        sources.extend(dpop.iter().flat_map(ProofChecker::sources));
        let stage = Arc::new(TokenStage::new(verifiers, header, dpop, binds_unverified, is_required, trust));
        Ok(StartedStage { stage, sources })
    }

    /// The issuers, each knowing what it must of the service's other sources of callers.
    fn issuers_with_neighbours(&self, has_domains: bool) -> Vec<TokenIssuer> {
        // One URL may be listed twice, with keys and with introspection.
        let has_one_url = self.issuers.iter().zip(self.issuers.iter().skip(1)).all(|(a, b)| a.url == b.url);
        let neighbours = Neighbours {
            is_alone: has_one_url && !has_domains,
            user_readings: self.issuers.iter().filter_map(TokenIssuer::user_reading).collect(),
            logins: self.issuers.iter().filter_map(TokenIssuer::login_url).collect(),
        };
        self.issuers.iter().map(|issuer| issuer.clone().beside(neighbours.clone())).collect()
    }
}
