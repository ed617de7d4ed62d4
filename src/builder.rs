//! Puts the stages in their order, and refuses settings of different parts that cannot work together.

use std::sync::Arc;

#[cfg(feature = "cedar")]
use axess_core::token::TokenDemand;
use axess_core::{
    ConfigError,
    error::combine,
    pipeline::{Pipeline, StreamEnding},
    repeats::Repeats,
    stage::Stage,
};
#[cfg(feature = "jwt-svid")]
use axess_jwt_svid::tokens::{requires_binding, start_tokens};
#[cfg(feature = "mtls")]
use axess_mtls::tls::Peers;
#[cfg(feature = "mtls")]
use axess_mtls::{
    CertificateField, MtlsResolver, Terminator, Tls,
    resolver::{NextStage, StackPosition, resolver_stage},
    terminator::start_terminator,
    tls::{identity_of, validate_tls, verifies_in_handshake},
};
use axess_reload::source::Source;
use axess_trust::{Trust, state::TrustState};

use crate::stack::Axess;

/// Builds an [`Axess`].
///
/// The order of the calls does not matter. The stages always run as terminator, certificate, token, Cedar.
/// Giving one of them twice is an error.
///
/// ```
/// use axess::{
///     Axess,
///     cedar::{Cedar, Requirement},
///     tls::Tls,
///     token::{JwtSvid, Tokens},
/// };
///
/// # let ca = axess_testkit::Ca::new("prod.example.com");
/// # let (trust, identity) = (ca.trust(), ca.svid("/server").identity());
/// let cedar = Cedar::policies(r#"permit (principal in Tenant::"acme", action, resource);"#)
///     .route("GET", "/invoices", Requirement::new("List", r#"Api::"invoices""#));
/// let axess = Axess::builder(&trust)
///     .tls(Tls::new(identity))
///     .tokens(Tokens::new().jwt_svid(JwtSvid::new("https://api.example.com")))
///     .cedar(cedar)
///     .build()?;
/// # Ok::<_, axess::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct AxessBuilder {
    trust: Trust,
    repeats: Repeats,
    ends_streams: bool,
    observes_only: bool,
    #[cfg(feature = "mtls")]
    resolver: MtlsResolver,
    #[cfg(feature = "mtls")]
    #[cfg_attr(not(feature = "cedar"), allow(dead_code))]
    reverifies: bool,
    #[cfg(feature = "mtls")]
    tls: Option<Tls>,
    #[cfg(feature = "mtls")]
    terminator: Option<Terminator>,
    #[cfg(feature = "jwt-svid")]
    tokens: Option<axess_jwt_svid::Tokens>,
    #[cfg(feature = "cedar")]
    cedar: Option<axess_cedar::Cedar>,
}

/// The part of a stack that a fault is in. The config file reports the fault under that part's table.
#[derive(Clone, Copy)]
pub(crate) enum StackPart {
    Trust,
    #[cfg(feature = "mtls")]
    Tls,
    #[cfg(any(feature = "mtls", feature = "jwt-svid"))]
    Terminator,
    #[cfg(feature = "jwt-svid")]
    Tokens,
    #[cfg(feature = "cedar")]
    Cedar,
}

/// A stack while it is being put together.
#[derive(Default)]
struct Assembly {
    stages: Vec<Arc<dyn Stage>>,
    sources: Vec<Arc<dyn Source>>,
    faults: Vec<(StackPart, ConfigError)>,
}

impl Axess {
    /// A builder for a stack that trusts `trust`, and takes its clock and limits.
    pub fn builder(trust: &Trust) -> AxessBuilder {
        AxessBuilder::new(trust)
    }
}

impl AxessBuilder {
    /// Ends TLS in this process.
    #[cfg(feature = "mtls")]
    pub fn tls(mut self, tls: Tls) -> Self {
        self.repeats.set("`AxessBuilder::tls`", &mut self.tls, tls);
        self
    }

    /// Takes the caller's certificate from a proxy's headers.
    #[cfg(feature = "mtls")]
    pub fn terminator(mut self, terminator: Terminator) -> Self {
        self.repeats.set("`AxessBuilder::terminator`", &mut self.terminator, terminator);
        self
    }

    /// Copies a part of the caller's certificate, where it is known, into the principal's attributes.
    #[cfg(feature = "mtls")]
    pub fn attribute(self, name: impl Into<String>, field: CertificateField) -> Self {
        Self { resolver: self.resolver.attribute(name, field), ..self }
    }

    /// Demands a path to the bundle from every caller, as [`MtlsResolver::reverify`] does.
    #[cfg(feature = "mtls")]
    pub fn reverify(self) -> Self {
        Self { resolver: self.resolver.reverify(), reverifies: true, ..self }
    }

    /// Accepts tokens. Without this, the `Authorization` header is the application's own business.
    #[cfg(feature = "jwt-svid")]
    pub fn tokens(mut self, tokens: axess_jwt_svid::Tokens) -> Self {
        self.repeats.set("`AxessBuilder::tokens`", &mut self.tokens, tokens);
        self
    }

    /// Authorizes each request. Without this, callers are authenticated only.
    #[cfg(feature = "cedar")]
    pub fn cedar(mut self, cedar: axess_cedar::Cedar) -> Self {
        self.repeats.set("`AxessBuilder::cedar`", &mut self.cedar, cedar);
        self
    }

    /// Ends a response stream or a WebSocket when its caller's certificate or token expires, so clients must be ready
    /// to reconnect. All else that makes a caller [invalid](axess_core::Validity), such as a ban, always ends it.
    pub fn end_streams(self) -> Self {
        Self { ends_streams: true, ..self }
    }

    /// Judges and audits each request, and then **lets it through**. It is for adding Axess to a live service.
    ///
    /// A request that would have been refused carries no principal, and its audit event says `observed`.
    /// What your own code demands behind the layer is still enforced: a `WorkloadPrincipal` that is not an
    /// `Option`, a route's own layer, and a check in a handler. No stream is ended.
    pub fn danger_observe_only(self) -> Self {
        Self { observes_only: true, ..self }
    }

    /// Starts every part, and reports all faults at once.
    pub fn build(self) -> Result<Axess, ConfigError> {
        self.repeats.check()?;
        let (axess, faults) = self.assemble();
        combine(faults.into_iter().map(|(_, fault)| fault))?;
        axess.warn_if_nothing_authorizes();
        Ok(axess)
    }

    fn new(trust: &Trust) -> Self {
        Self {
            trust: trust.clone(),
            repeats: Repeats::default(),
            ends_streams: false,
            observes_only: false,
            #[cfg(feature = "mtls")]
            resolver: MtlsResolver::from_trust(trust),
            #[cfg(feature = "mtls")]
            reverifies: false,
            #[cfg(feature = "mtls")]
            tls: None,
            #[cfg(feature = "mtls")]
            terminator: None,
            #[cfg(feature = "jwt-svid")]
            tokens: None,
            #[cfg(feature = "cedar")]
            cedar: None,
        }
    }

    /// The stack lacks each part that has a fault, so it must not be used unless the list is empty.
    pub(crate) fn assemble(self) -> (Axess, Vec<(StackPart, ConfigError)>) {
        let mut assembly = Assembly::default();
        #[cfg(feature = "mtls")]
        self.add_certificate_stages(&mut assembly);
        #[cfg(feature = "jwt-svid")]
        self.add_token_stage(&mut assembly);
        if assembly.stages.is_empty() && assembly.faults.is_empty() {
            assembly.fault(
                StackPart::Trust,
                "nothing can authenticate a caller; turn on the `mtls` feature, or add tokens",
            );
        }
        #[cfg(feature = "cedar")]
        let authorizer = self.add_cedar_stage(&mut assembly);
        #[cfg(feature = "cedar")]
        let has_cedar = authorizer.is_some();
        #[cfg(not(feature = "cedar"))]
        let has_cedar = false;
        let pipeline = Pipeline {
            stages: assembly.stages,
            clock: TrustState::of(&self.trust).clock.clone(),
            // Cedar demands a caller itself, on each route that is not public.
            requires_principal: !has_cedar,
            applies_route_table: has_cedar,
            reports_admissions: true,
            ends_streams: match (self.observes_only, self.ends_streams) {
                (true, _) => StreamEnding::Never,
                (false, false) => StreamEnding::OnRevocation,
                (false, true) => StreamEnding::OnRevocationOrExpiry,
            },
            observes_only: self.observes_only,
            ..Pipeline::default()
        };
        let axess = Axess {
            guard: Arc::new(pipeline.into_guard()),
            sources: assembly.sources,
            #[cfg(feature = "config")]
            config_summary: crate::config_summary::ConfigSummary::default(),
            #[cfg(all(feature = "config", feature = "call"))]
            callees: Arc::default(),
            #[cfg(feature = "mtls")]
            identity: self.tls.as_ref().map(identity_of).cloned(),
            #[cfg(feature = "mtls")]
            peers: if self.terminator.is_some() { Peers::Proxy } else { Peers::Callers },
            #[cfg(not(feature = "mtls"))]
            identity: None,
            #[cfg(feature = "mtls")]
            tls: self.tls,
            #[cfg(feature = "cedar")]
            authorizer,
            trust: self.trust,
        };
        if self.observes_only {
            axess_core::log!(
                warn,
                "danger_observe_only is on: requests are judged and audited, and all are let through"
            );
            axess.set_observe_only_gauge();
        }
        (axess, assembly.faults)
    }

    #[cfg(feature = "mtls")]
    fn add_certificate_stages(&self, assembly: &mut Assembly) {
        if let Some(tls) = &self.tls {
            for check in [self.check_tls_has_bundles(tls), validate_tls(tls)] {
                assembly.faults.extend(check.err().map(|error| (StackPart::Tls, error)));
            }
            assembly.sources.push(axess_trust::identity::source_of(identity_of(tls)));
        }
        if let Some(terminator) = self.terminator.clone() {
            assembly.add(StackPart::Terminator, start_terminator(terminator, &self.trust));
        }
        let position =
            StackPosition { expects_listener: self.tls.is_some(), next: self.stage_after_resolver() };
        assembly.stages.push(resolver_stage(&self.resolver, position));
    }

    /// A listener that has to verify chains refuses every caller of a domain that has no bundle.
    #[cfg(feature = "mtls")]
    fn check_tls_has_bundles(&self, tls: &Tls) -> Result<(), ConfigError> {
        let domains = TrustState::of(&self.trust).domains();
        let Some(lacking) = domains.iter().find(|domain| !domain.has_bundle()) else { return Ok(()) };
        // Behind a terminator the listener verifies at most the terminator, for which one bundle is enough.
        if self.terminator.is_some()
            && (!verifies_in_handshake(tls) || domains.iter().any(|domain| domain.has_bundle()))
        {
            return Ok(());
        }
        Err(ConfigError::new(format!(
            "TLS needs a bundle to verify callers, and {} has none; give it bundle_file, bundle_url or workload_api",
            lacking.name()
        )))
    }

    #[cfg(feature = "mtls")]
    fn stage_after_resolver(&self) -> NextStage {
        #[cfg(feature = "jwt-svid")]
        if let Some(tokens) = &self.tokens {
            return match axess_jwt_svid::tokens::header_of(tokens) {
                Some(header) if axess_jwt_svid::tokens::binds_unverified(tokens) => {
                    NextStage::TokensBindingUnverified(header)
                }
                Some(_) | None => NextStage::Tokens,
            };
        }
        NextStage::NoTokens
    }

    #[cfg(feature = "jwt-svid")]
    fn add_token_stage(&self, assembly: &mut Assembly) {
        let Some(tokens) = self.tokens.clone() else { return };
        if requires_binding(&tokens) && !self.can_check_binding() {
            assembly.fault(StackPart::Terminator, NO_THUMBPRINT);
        }
        // A released config may have its gate in `Authorization`, so that header is no fault.
        #[cfg(feature = "mtls")]
        if let (Some(terminator), Some(header)) =
            (&self.terminator, axess_jwt_svid::tokens::header_of(&tokens))
            && axess_mtls::terminator::removes_header(terminator, header.as_str())
            && header != axum::http::header::AUTHORIZATION
        {
            let message =
                format!("the terminator takes {header} out of each request, so no token can come in it");
            assembly.fault(StackPart::Terminator, &message);
        }
        assembly.add(StackPart::Tokens, start_tokens(tokens, &self.trust));
    }

    #[cfg(feature = "cedar")]
    fn add_cedar_stage(&self, assembly: &mut Assembly) -> Option<axess_cedar::Authorizer> {
        let trust = TrustState::of(&self.trust);
        let cedar = self.cedar.clone()?.clock(trust.clock.clone()).limits(trust.limits.clone());
        let parts = crate::deployment::Parts {
            trust: &self.trust,
            #[cfg(feature = "mtls")]
            has_tls: self.tls.is_some(),
            #[cfg(feature = "mtls")]
            terminator: self.terminator.as_ref(),
            #[cfg(feature = "mtls")]
            reverifies: self.reverifies || trust.domains().iter().any(|domain| domain.checks_revocation()),
            #[cfg(feature = "mtls")]
            has_bundles: trust.domains().iter().all(|domain| domain.has_bundle()),
            #[cfg(feature = "jwt-svid")]
            tokens: self.tokens.as_ref(),
        };
        let cedar = axess_cedar::settings::with_deployment(cedar, || parts.deployment());
        let authorizer = match cedar.build() {
            Ok(authorizer) => authorizer,
            Err(error) => {
                assembly.faults.push((StackPart::Cedar, error));
                return None;
            }
        };
        self.check_token_demand(axess_cedar::authorizer::highest_token_demand(&authorizer), assembly);
        assembly.stages.extend(Pipeline::of(&authorizer.layer()).stages.iter().cloned());
        assembly.sources.extend(axess_cedar::authorizer::sources_of(&authorizer));
        Some(authorizer)
    }

    /// Refuses a stack in which no caller could meet what a route demands.
    #[cfg(feature = "cedar")]
    fn check_token_demand(&self, demand: TokenDemand, assembly: &mut Assembly) {
        let Some(needed) = demand.needed() else { return };
        if demand == TokenDemand::BoundToken && !self.can_check_binding() {
            assembly.fault(StackPart::Cedar, NO_THUMBPRINT);
        }
        if !self.accepts_tokens() {
            let message = format!(
                "a route requires {needed}, but no token is accepted; add an issuer or JWT-SVIDs, as [[issuer]] or [jwt_svid]"
            );
            assembly.fault(StackPart::Cedar, &message);
        }
    }

    /// Whether a token's `cnf` can be compared with anything.
    #[cfg(any(feature = "jwt-svid", feature = "cedar"))]
    fn can_check_binding(&self) -> bool {
        #[cfg(feature = "jwt-svid")]
        if self.tokens.as_ref().is_some_and(axess_jwt_svid::tokens::accepts_dpop) {
            return true;
        }
        #[cfg(feature = "mtls")]
        if let Some(terminator) = &self.terminator {
            return axess_mtls::terminator::forwards_thumbprint(terminator);
        }
        true
    }

    #[cfg(feature = "cedar")]
    fn accepts_tokens(&self) -> bool {
        #[cfg(feature = "jwt-svid")]
        return self.tokens.is_some();
        #[cfg(not(feature = "jwt-svid"))]
        false
    }
}

#[cfg(any(feature = "jwt-svid", feature = "cedar"))]
const NO_THUMBPRINT: &str = "bound tokens are required, but this terminator forwards no thumbprint; add [dpop], or remove require_binding";

impl Assembly {
    #[cfg(any(feature = "mtls", feature = "jwt-svid"))]
    fn add(&mut self, part: StackPart, started: Result<axess_reload::source::StartedStage, ConfigError>) {
        match started {
            Ok(started) => {
                self.stages.push(started.stage);
                self.sources.extend(started.sources);
            }
            Err(error) => self.faults.push((part, error)),
        }
    }

    fn fault(&mut self, part: StackPart, message: &str) {
        self.faults.push((part, ConfigError::new(message)));
    }
}

axess_core::opaque_debug!(AxessBuilder);
