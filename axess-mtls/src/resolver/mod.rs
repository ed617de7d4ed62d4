//! From a peer's certificate, or a terminator's account of it, to a principal.
//!
//! The checks on the certificate are in `axess_trust::peer`. The stage here runs them for the first
//! request of a connection or header value, and asks for the tenant. It [remembers](axess_core::memo)
//! the result until its [lease](axess_core::lease) ends, and then runs them again.

mod attributes;
mod credential;
mod stage;

use std::sync::Arc;

pub use attributes::CertificateField;
use axess_core::{
    Credentials, Guard, Principal, Reason, Rejection, TenantResolver, TrustDomain,
    call::Call,
    credentials::Evidence,
    memo::MemoOwner,
    peer::{Admits, HomeDomain, Peer, PeerRules},
    pipeline::Pipeline,
    progress::Progress,
    repeats::Repeats,
    stage::Stage,
    tenant::TenantMapping,
};
use axess_trust::{Trust, state::TrustState};
use credential::ResolverSettings;
use http::{Extensions, Request, request::Parts};
use stage::ResolverStage;
pub use stage::{NextStage, StackPosition, peer_of};

use crate::connection::Connection;

/// The two settings that a resolver needs. Every further option is a method of [`MtlsResolver`].
///
/// ```
/// use axess::workload::{FixedTenant, MtlsResolver, MtlsResolverConfig};
///
/// let resolver = MtlsResolver::new(MtlsResolverConfig {
///     trust_domain: "prod.example.com".parse()?,
///     tenant_resolver: Box::new(FixedTenant::new("acme")),
/// });
/// # Ok::<_, axess::BoxError>(())
/// ```
pub struct MtlsResolverConfig {
    /// The trust domain that callers must be in.
    pub trust_domain: TrustDomain,
    /// Maps them to tenants.
    pub tenant_resolver: Box<dyn TenantResolver>,
}

/// Turns the peer's certificate into a principal. Cloning is cheap.
///
/// It remembers the result on the connection, until the certificate expires or the trust changes.
///
/// Behind a proxy, the [`Terminator`](crate::Terminator)'s layer goes outside this one, which is later in the code.
///
/// ```
/// use axess::workload::{MtlsResolver, WorkloadPrincipal};
/// use axum::{Router, routing::get};
///
/// # let trust = axess_testkit::Ca::new("prod.example.com").trust();
/// let app: Router = Router::new()
///     .route("/", get(async |caller: WorkloadPrincipal| caller.service_name))
///     .layer(MtlsResolver::from_trust(&trust).layer());
/// ```
#[derive(Clone)]
#[must_use]
pub struct MtlsResolver(Arc<ResolverSettings>);

/// The step at which [`MtlsResolver::resolve`] stopped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MtlsError {
    /// The request's extensions hold no chain.
    #[error("the peer presented no certificate")]
    NoPeerCert,
    /// The leaf has no URI SAN.
    #[error("the peer's certificate has no SPIFFE ID")]
    NoSpiffeId,
    /// The URI SAN is not a SPIFFE ID.
    #[error("the peer's SPIFFE ID is malformed")]
    MalformedSpiffeId,
    /// The ID is in a trust domain that the resolver does not admit.
    #[error("the peer is in another trust domain")]
    TrustDomainMismatch,
    /// Any other refusal, such as an expired certificate, a ban or an unknown tenant.
    #[error(transparent)]
    Refused(Rejection),
}

/// A request, its parts or its extensions.
pub trait HasExtensions {
    /// The extensions.
    fn extensions(&self) -> &Extensions;
}

impl MtlsResolver {
    /// A resolver for one trust domain. It admits no other domain and no registered certificate,
    /// whatever the listener or terminator in front of it trusts.
    pub fn new(config: MtlsResolverConfig) -> Self {
        let home =
            HomeDomain { name: config.trust_domain, tenants: TenantMapping::new(config.tenant_resolver) };
        Self::admitting(Admits::HomeOnly(home), Trust::default())
    }

    /// A resolver for every domain of `trust`, each with its own store's tenants.
    pub fn from_trust(trust: &Trust) -> Self {
        Self::admitting(Admits::Trusted, trust.clone())
    }

    /// Uses the bundles, bans, limits and clock of `trust`, and admits its domains and registered certificates too.
    ///
    /// A resolver has one trust. One that is given a second answers 500, because it would miss the bans of the first.
    pub fn trust(self, trust: &Trust) -> Self {
        self.change(|settings| {
            let has_own = !matches!(settings.rules.admits, Admits::HomeOnly(_));
            let is_another = !Arc::ptr_eq(TrustState::of(&settings.trust), TrustState::of(trust));
            settings.repeats.note_if(has_own && is_another, "the `MtlsResolver`'s trust");
            settings.trust = trust.clone();
            if let Admits::HomeOnly(home) = &settings.rules.admits {
                settings.rules.admits = Admits::TrustedAndHome(home.clone());
            }
        })
    }

    /// Demands a path to the bundle from every caller. It refuses one whose terminator forwards no certificate, and
    /// verifies a chain from `PeerCertChain::danger_already_verified` too.
    pub fn reverify(self) -> Self {
        self.change(|settings| settings.rules.reverify = true)
    }

    /// Copies a part of the certificate, where it is known, into the principal's attributes.
    pub fn attribute(self, name: impl Into<String>, field: CertificateField) -> Self {
        self.change(|settings| settings.attributes.push((name.into(), field)))
    }

    /// Takes the chain from the extensions, finds and parses its SPIFFE ID, checks the trust
    /// domain and the certificate, and asks for the tenant.
    pub fn resolve<R: HasExtensions>(
        &self,
        request: &R,
    ) -> impl Future<Output = Result<Principal, MtlsError>> + Send + use<R> {
        let extensions = request.extensions();
        let peer = match extensions.get::<Credentials>() {
            Some(from_earlier_layers) => peer_of(Evidence::of(from_earlier_layers), extensions).cloned(),
            None => peer_of(&Evidence::default(), extensions).cloned(),
        };
        let waived =
            extensions.get().map_or(Ok(()), |earlier| Evidence::of(earlier).progress.check_not_waived());
        let connection = Connection::of(extensions).cloned();
        let pipeline = self.pipeline(StackPosition::default());
        async move {
            waived?;
            let (parts, ()) = Request::new(()).into_parts();
            let mut call = Call::new(parts, pipeline.clock.now());
            // In this state the stage takes the peer from the evidence, and looks for no connection.
            call.evidence = Evidence { peer, progress: Progress::PastTerminator, ..Evidence::default() };
            if let Some(connection) = &connection {
                connection.drain_if_due(call.now);
                call.evidence.transport = connection.transport();
            }
            if let Err(refusal) = pipeline.check(&mut call).await {
                axess_core::log!(debug, "{refusal}");
                // A forwarded certificate's fault is no reason to end the terminator's connection.
                if let (Some(connection), Some(peer)) = (&connection, &call.evidence.peer)
                    && connection.peer_chain().is_some_and(|chain| Arc::ptr_eq(Peer::of(chain), peer))
                {
                    connection.evict_if_reconnecting_may_help(&refusal);
                }
                return Err(refusal.into());
            }
            call.principal.map(Principal::Workload).ok_or(MtlsError::NoPeerCert)
        }
    }

    /// A layer that puts the [`Principal`] in the extensions, or refuses the request.
    pub fn layer(&self) -> Guard {
        // A service that has bundles means to verify chains, so it must have something that supplies them.
        let expects_listener =
            TrustState::of(&self.0.trust).domains().iter().any(|domain| domain.has_bundle());
        self.pipeline(StackPosition { expects_listener, next: NextStage::NoTokens }).into_guard()
    }

    fn admitting(admits: Admits, trust: Trust) -> Self {
        let rules = PeerRules { admits, reverify: false };
        Self(Arc::new(ResolverSettings {
            memo_owner: MemoOwner::default(),
            rules,
            trust,
            attributes: Vec::new(),
            repeats: Repeats::default(),
        }))
    }

    /// A changed resolver must not use what was remembered under the old settings.
    fn change(mut self, change: impl FnOnce(&mut ResolverSettings)) -> Self {
        let settings = Arc::make_mut(&mut self.0);
        change(settings);
        settings.memo_owner = MemoOwner::default();
        self
    }

    fn pipeline(&self, position: StackPosition) -> Pipeline {
        Pipeline::authenticating(resolver_stage(self, position), TrustState::of(&self.0.trust).clock.clone())
    }
}

/// The resolver as one stage of a larger pipeline.
pub fn resolver_stage(resolver: &MtlsResolver, position: StackPosition) -> Arc<dyn Stage> {
    Arc::new(ResolverStage { settings: resolver.0.clone(), position })
}

impl From<Rejection> for MtlsError {
    fn from(rejection: Rejection) -> Self {
        match rejection.reason() {
            Reason::NoCredential => Self::NoPeerCert,
            Reason::NoSpiffeId => Self::NoSpiffeId,
            Reason::MalformedSpiffeId => Self::MalformedSpiffeId,
            Reason::TrustDomainMismatch => Self::TrustDomainMismatch,
            _ => Self::Refused(rejection),
        }
    }
}

impl From<MtlsError> for Rejection {
    fn from(error: MtlsError) -> Self {
        let reason = match error {
            MtlsError::NoPeerCert => Reason::NoCredential,
            MtlsError::NoSpiffeId => Reason::NoSpiffeId,
            MtlsError::MalformedSpiffeId => Reason::MalformedSpiffeId,
            MtlsError::TrustDomainMismatch => Reason::TrustDomainMismatch,
            MtlsError::Refused(rejection) => return rejection,
        };
        reason.because(error.to_string())
    }
}

impl HasExtensions for Extensions {
    fn extensions(&self) -> &Extensions {
        self
    }
}

impl HasExtensions for Parts {
    fn extensions(&self) -> &Extensions {
        &self.extensions
    }
}

impl<B> HasExtensions for Request<B> {
    fn extensions(&self) -> &Extensions {
        Request::extensions(self)
    }
}

axess_core::opaque_debug!(MtlsResolver, MtlsResolverConfig);
