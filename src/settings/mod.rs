//! [`Settings`]: all that a stack is told, as plain data.
//!
//! ```text
//! builder | config file  ->  Settings  ->  start: a running stack
//!                                      ->  check, test, explain, diff, prove, access, learn
//! ```
//!
//! Nothing here reads a file or opens a socket. What code gives, such as a started [`Trust`] or a provider, is carried as
//! it is. `checks` refuses parts that do not fit together. A part checks its own ranges and files when it starts.
//!
//! # Adding a setting
//!
//! Most settings take two files, because `Settings` holds the other crates' own types:
//!
//! 1. Add a field and a builder method in the crate that acts on it.
//! 2. Add a key to its table in `src/config`, which calls that method or sets that field.
//!
//! Includes, variables and the note that a restart is needed then work by themselves. `axess diff` asks for a review by
//! hand of any key that it does not know. Some settings need one more step:
//!
//! | If it | Also |
//! |---|---|
//! | belongs to no part, or is needed before a part can be made, as a bundle endpoint's are | Add a field in this folder, and use it in `src/start`. |
//! | changes who can be admitted | Describe it in `callers`. |
//! | names a secret file or a server | Replace it in `stand_ins`. |
//! | is in `[cedar]` | Put it in `axess_cedar::policy_set::Definition`, which a reload replaces. |

#[cfg(feature = "cedar")]
mod callers;

mod checks;
#[cfg(feature = "config")]
pub(crate) mod connections;
#[cfg(feature = "config")]
pub(crate) mod origin;
#[cfg(feature = "config")]
pub(crate) mod stand_ins;
#[cfg(feature = "config")]
pub(crate) mod trust;

#[cfg(feature = "mtls")]
use axess_mtls::{CertificateField, terminator::TerminatorSettings, tls::TlsOptions};
use axess_trust::Trust;

/// All that a stack is told. The builder and the config file both make one.
#[derive(Clone)]
pub struct Settings {
    #[cfg_attr(not(any(feature = "mtls", feature = "cedar")), expect(dead_code))]
    pub(crate) trust: TrustSource,
    /// Whether a stream ends when its caller's credential expires.
    pub ends_streams: bool,
    /// Whether a refused request is let through.
    pub observes_only: bool,
    /// The workloads that a session's user puts in that user's tenant.
    pub session_cross_tenant_workloads: Vec<axess_core::IdPattern>,
    /// Our own TLS server.
    #[cfg(feature = "mtls")]
    pub tls: Option<TlsOptions>,
    /// The proxy in front.
    #[cfg(feature = "mtls")]
    pub terminator: Option<TerminatorSettings>,
    /// The parts of a caller's certificate that become attributes, by their names.
    #[cfg(feature = "mtls")]
    pub attributes: Vec<(String, CertificateField)>,
    /// Whether every caller needs a path to the bundle.
    #[cfg(feature = "mtls")]
    pub reverifies: bool,
    /// The tokens that are accepted.
    #[cfg(feature = "jwt-svid")]
    pub tokens: Option<axess_jwt_svid::tokens::TokenSettings>,
    /// The URL under which clients know this service, if it publishes metadata.
    #[cfg(feature = "jwt-svid")]
    pub protected_resource: Option<String>,
    /// The policies and the routes.
    #[cfg(feature = "cedar")]
    pub cedar: Option<axess_cedar::settings::CedarSettings>,
    /// The proxy that asks the authorization server.
    #[cfg(feature = "config")]
    pub authz: Option<axess_core::proxy::Proxy>,
    /// Our own certificates, and how we reach other servers.
    #[cfg(feature = "config")]
    pub connections: connections::Connections,
    /// Where each setting was written.
    #[cfg(feature = "config")]
    pub origin: origin::Origin,
}

/// Whom the stack trusts.
#[derive(Clone)]
pub(crate) enum TrustSource {
    /// The application has started it, and may change it at any time.
    Code(#[cfg_attr(not(any(feature = "mtls", feature = "cedar")), expect(dead_code))] Trust),
    #[cfg(feature = "config")]
    File(Box<trust::TrustSettings>),
}

/// What other settings depend on, of one trust domain.
#[cfg(feature = "mtls")]
struct DomainOutline {
    name: String,
    has_bundle: bool,
    #[cfg_attr(not(feature = "cedar"), expect(dead_code))]
    has_crls: bool,
}

impl Settings {
    pub(crate) fn new(trust: TrustSource) -> Self {
        Self {
            trust,
            ends_streams: false,
            observes_only: false,
            session_cross_tenant_workloads: Vec::new(),
            #[cfg(feature = "mtls")]
            tls: None,
            #[cfg(feature = "mtls")]
            terminator: None,
            #[cfg(feature = "mtls")]
            attributes: Vec::new(),
            #[cfg(feature = "mtls")]
            reverifies: false,
            #[cfg(feature = "jwt-svid")]
            tokens: None,
            #[cfg(feature = "jwt-svid")]
            protected_resource: None,
            #[cfg(feature = "cedar")]
            cedar: None,
            #[cfg(feature = "config")]
            authz: None,
            #[cfg(feature = "config")]
            connections: connections::Connections::default(),
            #[cfg(feature = "config")]
            origin: origin::Origin::default(),
        }
    }

    /// The headers of the terminator.
    #[cfg(all(feature = "mtls", any(feature = "cedar", feature = "config")))]
    pub fn header_layout(&self) -> Option<axess_mtls::terminator::HeaderLayout> {
        Some(self.terminator.as_ref()?.layout(self.trust.domains().len()))
    }

    /// Each trust domain that has its bundle in a file, with that file.
    #[cfg(feature = "config")]
    pub fn bundle_files(&self) -> Vec<(&axess_core::TrustDomain, &std::path::Path)> {
        let TrustSource::File(trust) = &self.trust else { return Vec::new() };
        let files = trust.domains.iter().filter_map(|domain| match &domain.bundle {
            Some(trust::BundleSource::File(path)) => Some((domain.name.as_ref()?, path.as_path())),
            _ => None,
        });
        files.collect()
    }

    /// Whether the program calls others, and accepts no credential itself.
    #[cfg(feature = "config")]
    pub(crate) fn only_calls(&self) -> bool {
        #[cfg(feature = "call")]
        return !self.connections.callees.is_empty()
            && self.tls.is_none()
            && self.terminator.is_none()
            && self.tokens.is_none();
        #[cfg(not(feature = "call"))]
        false
    }

    /// Settings that are probably not what their author means. They matter only to the authorization server.
    #[cfg(feature = "config")]
    pub fn authz_warnings(&self) -> Vec<String> {
        let ends_no_stream = "end_streams has no effect with [authz]: a proxy asks once for each request";
        Vec::from_iter((self.authz.is_some() && self.ends_streams).then(|| ends_no_stream.to_owned()))
    }
}

impl TrustSource {
    #[cfg(feature = "mtls")]
    fn domains(&self) -> Vec<DomainOutline> {
        match self {
            Self::Code(trust) => {
                let domains = axess_trust::state::TrustState::of(trust).domains().into_iter();
                let outlines = domains.map(|domain| DomainOutline {
                    name: domain.name().to_string(),
                    has_bundle: domain.has_bundle(),
                    has_crls: domain.checks_revocation(),
                });
                outlines.collect()
            }
            #[cfg(feature = "config")]
            Self::File(trust) => {
                let outlines = trust.domains.iter().map(|domain| DomainOutline {
                    name: domain.name.as_ref().map_or_else(|| domain.key.clone(), ToString::to_string),
                    has_bundle: domain.bundle.is_some(),
                    has_crls: domain.options.crls.has_sources(),
                });
                outlines.collect()
            }
        }
    }
}

axess_core::opaque_debug!(Settings);
