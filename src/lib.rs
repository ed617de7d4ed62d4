//! Tells an axum or tower service which workload is calling, and whether it may.
//!
//! [`Axess`] puts the stages together, from code or from a config file. Each stage is also a layer
//! that works alone. No feature is on by default:
//!
//! | Feature | Adds |
//! |---|---|
//! | `mtls` | `workload::MtlsResolver`, and the modules `tls` and `terminator` |
//! | `jwt-svid` | the module `token`: JWT-SVIDs, issuers' tokens, `cnf` and DPoP |
//! | `redis` | a store of used DPoP proofs that replicas share |
//! | `cedar` | the module `cedar` |
//! | `fetch` | bundle endpoints, CRL URLs, discovery, JWKS URLs and introspection |
//! | `workload-api` | the SPIFFE Workload API |
//! | `config` | the config file, with `mtls` and `jwt-svid` |
//! | `client-auth` | the module `oauth`, for token endpoints |
//! | `call` | the module `call`, for calling other workloads |
//! | `reqwest` | that, with reqwest's clients and requests |
//! | `axum-server` | an acceptor for that crate |
//! | `tonic` | the listener for tonic's own server; with `call`, its channels |
//! | `full` | all of them but `reqwest` |

mod builder;
#[cfg(feature = "config")]
mod config;
#[cfg(feature = "config")]
mod document;
#[cfg(all(feature = "cedar", feature = "mtls"))]
mod route_check;
mod settings;
mod stack;
mod start;

pub use axess_core::{
    AuditEvent, AuditRecord, BoxError, Clock, ConfigError, ConfigErrorKind, DecidingPolicy, Decision, Guard,
    Guarded, Limits, Reason, Rejection, ResponseFuture, async_trait,
};
pub use axess_reload::{Health, SourceStatus};
pub use builder::AxessBuilder;
#[cfg(feature = "config")]
pub use config::Config;
pub use stack::Axess;

/// What the `axess` command, its analysis and the test kit need. None of it is public API.
#[cfg(feature = "config")]
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        config::CommandConfig,
        document::{Change, ChangedKey, Document},
        settings::{Settings, stand_ins::StandIns},
    };

    /// The routes of the table that `router` lacks or leaves unguarded. `None` means that there are no policies.
    #[cfg_attr(not(feature = "cedar"), expect(unused_variables))]
    pub async fn missing_routes(axess: &crate::Axess, router: &axum::Router) -> Option<Vec<String>> {
        #[cfg(feature = "cedar")]
        return Some(crate::route_check::missing_routes(axess.authorizer()?, router).await);
        #[cfg(not(feature = "cedar"))]
        None
    }
}

/// Who is calling: IDs, principals, credentials and tenants.
///
/// With the `mtls` feature, a service whose own TLS code verifies each chain needs only this:
///
/// ```
/// use axess::workload::{MtlsResolver, MtlsResolverConfig, PathTemplates, PeerCertChain, Principal};
///
/// # #[tokio::main] async fn main() -> Result<(), axess::BoxError> {
/// # let chain = axess_testkit::Ca::new("prod.example.com").svid("/svc/billing/tenant-acme").chain();
/// # let mut request = http::Request::new(());
/// request.extensions_mut().insert(PeerCertChain::danger_already_verified(chain));
/// let resolver = MtlsResolver::new(MtlsResolverConfig {
///     trust_domain: "prod.example.com".parse()?,
///     tenant_resolver: Box::new(PathTemplates::new(["/svc/{service}/tenant-{tenant}"])?),
/// });
/// let Principal::Workload(caller) = resolver.resolve(&request).await? else { unreachable!() };
/// assert_eq!((caller.service_name.as_str(), caller.tenant_id.as_str()), ("billing", "acme"));
/// # Ok(()) }
/// ```
pub mod workload {
    pub use axess_core::{
        Attributes, Certificate, Credentials, FixedTenant, IdError, IdPattern, Issuer, PathTemplates,
        PeerCertChain, Principal, Revision, SpiffeId, Tenant, TenantError, TenantFn, TenantResolver,
        TenantTable, Thumbprint, Token, TrustDomain, User, Validity, VerifiedBy, WorkloadId,
        WorkloadPrincipal,
    };
    #[cfg(feature = "mtls")]
    pub use axess_mtls::{CertificateField, HasExtensions, MtlsError, MtlsResolver, MtlsResolverConfig};
    pub use axess_reload::TenantCache;
}

/// Whom we trust, and our own credentials.
///
/// A [`Trust`](trust::Trust) holds one [`TrustStore`](trust::TrustStore) for each trust domain. A
/// certificate or a JWT-SVID is verified only against the bundle of the domain in its own SPIFFE ID.
/// An [`Identity`](trust::Identity) is the certificate that we present ourselves.
pub mod trust {
    #[cfg(feature = "fetch")]
    pub use axess_trust::BundleEndpoint;
    #[cfg(feature = "workload-api")]
    pub use axess_trust::WorkloadApi;
    pub use axess_trust::{Bundle, Identity, TlsClient, Trust, TrustBuilder, TrustStore, select_endpoint};
}

/// In-process TLS, for a service that ends its callers' connections itself.
///
/// Give [`Tls`](tls::Tls) to the builder, and then use [`Axess::bind`] and [`Axess::serve`].
#[cfg(feature = "mtls")]
pub mod tls {
    #[cfg(feature = "axum-server")]
    pub use axess_mtls::{Acceptor, WithConnection};
    pub use axess_mtls::{ClientCertificates, Connection, Listener, Serve, Stream, Tls};
}

/// Identity from the headers of a proxy that ends TLS, such as an Istio sidecar or nginx.
///
/// A [`HeaderFormat`](terminator::HeaderFormat) says what the proxy writes. Anybody can send such
/// headers, so a [`Terminator`](terminator::Terminator) reads them only after the request has passed a gate.
#[cfg(feature = "mtls")]
pub mod terminator {
    pub use axess_mtls::{Encoding, HeaderFormat, Terminator};
}

/// Callers that present a token: a JWT-SVID, or an access token from an OAuth or OpenID issuer.
///
/// [`Tokens`](token::Tokens) lists what a service accepts. A token that is bound to a certificate by
/// its `cnf` claim passes only together with that certificate. With [`Dpop`](token::Dpop), a token can be
/// bound to the caller's own key instead.
#[cfg(feature = "jwt-svid")]
pub mod token {
    #[cfg(feature = "fetch")]
    pub use axess_jwt_svid::Introspection;
    #[cfg(feature = "redis")]
    pub use axess_jwt_svid::Redis;
    pub use axess_jwt_svid::{
        Dpop, JwtSvid, ProofRecord, ProofUse, ReplayStore, TokenIssuer, Tokens, require_bound_token,
        require_token,
    };
}

/// Authorization with Cedar: whether an authenticated caller may do what it asks.
///
/// [`Cedar`](cedar::Cedar) holds the policies, and a [`Requirement`](cedar::Requirement) for each
/// route. A request that no route maps, or that no policy permits, is denied.
#[cfg(feature = "cedar")]
pub mod cedar {
    pub use axess_cedar::{
        Access, Authorizer, Caller, Cedar, ContextValues, Entity, EntityProvider, Requirement, RouteMatch,
        Routes,
    };
}

/// For a service that issues tokens: authenticates OAuth clients at its token endpoint.
///
/// A client proves an X.509-SVID, a JWT-SVID, a registered certificate or a secret.
/// [`ClientAuthenticator`](oauth::ClientAuthenticator) checks that, and the handler takes an
/// [`AuthenticatedClient`](oauth::AuthenticatedClient).
#[cfg(feature = "client-auth")]
pub mod oauth {
    pub use axess_oauth::{
        AuthenticatedClient, Client, ClientAuthenticator, ClientRegistry, ClientTable, Grant, NewToken,
        OAuthError, UserTokens,
    };
}

/// For a service that calls others: presents our certificate, and gets and renews tokens.
///
/// A [`Callee`](call::Callee) describes another workload. It builds a [`CallLayer`](call::CallLayer), which makes
/// [`Client`](call::Client)s.
#[cfg(feature = "call")]
pub mod call {
    pub use axess_oauth::call::{
        Assertion, CallError, CallErrorKind, CallLayer, Callee, Client, Entra, OAuth,
    };
}

/// Compiles and runs the Rust in the manual.
#[cfg(doctest)]
mod manual {
    macro_rules! pages {
        ($($name:ident $path:literal)*) => {$(
            #[doc = include_str!($path)]
            struct $name;
        )*};
    }

    pages! {
        Tutorial "../docs/tutorial.md"
        Services "../docs/services.md"
        Routes "../docs/routes.md"
        Testing "../docs/testing.md"
        Audit "../docs/audit.md"
        Connections "../docs/connections.md"
        Trust "../docs/trust.md"
        Revocation "../docs/revocation.md"
        Terminators "../docs/terminators.md"
        Tokens "../docs/tokens.md"
        Dpop "../docs/dpop.md"
        Policies "../docs/policies.md"
        Data "../docs/data.md"
        Challenges "../docs/challenges.md"
        Mcp "../docs/mcp.md"
        Oauth "../docs/oauth.md"
        Calling "../docs/calling.md"
        Config "../docs/config.md"
    }
}
