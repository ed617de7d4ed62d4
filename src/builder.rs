//! The builder, which makes [`Settings`] in code.

use axess_core::{ConfigError, IdPattern, error::combine, repeats::Repeats};
#[cfg(feature = "mtls")]
use axess_mtls::{CertificateField, Terminator, Tls, terminator::TerminatorSettings, tls::TlsOptions};
use axess_trust::Trust;

use crate::{
    settings::{Settings, TrustSource},
    stack::Axess,
    start::{Material, assemble},
};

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
    settings: Settings,
    material: Material,
    repeats: Repeats,
}

impl Axess {
    /// A builder for a stack that trusts `trust`, and takes its clock and limits.
    pub fn builder(trust: &Trust) -> AxessBuilder {
        AxessBuilder {
            settings: Settings::new(TrustSource::Code(trust.clone())),
            material: Material::new(trust.clone()),
            repeats: Repeats::default(),
        }
    }
}

impl AxessBuilder {
    /// Ends TLS in this process.
    #[cfg(feature = "mtls")]
    pub fn tls(mut self, tls: Tls) -> Self {
        let (options, identity) = TlsOptions::split(tls);
        self.repeats.set("`AxessBuilder::tls`", &mut self.settings.tls, options);
        self.material.tls_identity = Some(identity);
        self
    }

    /// Takes the caller's certificate from a proxy's headers.
    #[cfg(feature = "mtls")]
    pub fn terminator(mut self, terminator: Terminator) -> Self {
        self.repeats.set(
            "`AxessBuilder::terminator`",
            &mut self.settings.terminator,
            TerminatorSettings::of(terminator),
        );
        self
    }

    /// Copies a part of the caller's certificate, where it is known, into the principal's attributes.
    #[cfg(feature = "mtls")]
    pub fn attribute(mut self, name: impl Into<String>, field: CertificateField) -> Self {
        self.settings.attributes.push((name.into(), field));
        self
    }

    /// Demands a path to the bundle from every caller, as [`MtlsResolver::reverify`](axess_mtls::MtlsResolver::reverify) does.
    #[cfg(feature = "mtls")]
    pub fn reverify(mut self) -> Self {
        self.settings.reverifies = true;
        self
    }

    /// Accepts tokens. Without this, the `Authorization` header is the application's own business.
    #[cfg(feature = "jwt-svid")]
    pub fn tokens(mut self, tokens: axess_jwt_svid::Tokens) -> Self {
        self.repeats.set(
            "`AxessBuilder::tokens`",
            &mut self.settings.tokens,
            axess_jwt_svid::tokens::TokenSettings::of(tokens),
        );
        self
    }

    /// Tells clients where to get a token. `url` is the one that they call, such as `https://api.example.com`.
    ///
    /// The stack serves its issuers, scopes and bindings at that URL's well-known path (RFC 9728), and each challenge names that.
    #[cfg(feature = "jwt-svid")]
    pub fn protected_resource(mut self, url: impl Into<String>) -> Self {
        self.repeats.set(
            "`AxessBuilder::protected_resource`",
            &mut self.settings.protected_resource,
            url.into(),
        );
        self
    }

    /// Lets these workloads call for a session's [`User`](axess_core::User) of any tenant. For that request, the
    /// principal is in the user's tenant and not in its own.
    pub fn session_cross_tenant_workload(mut self, pattern: IdPattern) -> Self {
        self.settings.session_cross_tenant_workloads.push(pattern);
        self
    }

    /// Authorizes each request. Without this, callers are authenticated only.
    #[cfg(feature = "cedar")]
    pub fn cedar(mut self, cedar: axess_cedar::Cedar) -> Self {
        self.repeats.set(
            "`AxessBuilder::cedar`",
            &mut self.settings.cedar,
            axess_cedar::settings::CedarSettings::of(cedar),
        );
        self
    }

    /// Ends a response stream or a WebSocket when its caller's certificate or token expires, so clients must be ready
    /// to reconnect. All else that makes a caller [invalid](axess_core::Validity), such as a ban, always ends it.
    pub fn end_streams(mut self) -> Self {
        self.settings.ends_streams = true;
        self
    }

    /// Judges and audits each request, and then **lets it through**. It is for adding Axess to a live service.
    ///
    /// A request that would have been refused carries no principal, and its audit event says `observed`.
    /// What your own code demands behind the layer is still enforced: a `WorkloadPrincipal` that is not an
    /// `Option`, a route's own layer, and a check in a handler. No stream is ended.
    pub fn danger_observe_only(mut self) -> Self {
        self.settings.observes_only = true;
        self
    }

    /// Starts every part, and reports all faults at once.
    pub fn build(self) -> Result<Axess, ConfigError> {
        self.repeats.check()?;
        let mut faults = Vec::from_iter(self.settings.check().err());
        let axess = assemble(self.settings, self.material, &mut faults);
        combine(faults)?;
        axess.warn_if_nothing_authorizes();
        Ok(axess)
    }
}

axess_core::opaque_debug!(AxessBuilder);
