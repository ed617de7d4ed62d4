//! Sums up which callers a stack's parts admit, for the warnings about its policies.

use axess_core::callers::{CertificateDetail, PossibleCallers};
use axess_trust::{Trust, state::TrustState};

/// The settings that say how a caller can prove who it is.
pub(crate) struct Parts<'a> {
    pub(crate) trust: &'a Trust,
    #[cfg(feature = "mtls")]
    pub(crate) has_tls: bool,
    #[cfg(feature = "mtls")]
    pub(crate) terminator: Option<&'a axess_mtls::Terminator>,
    /// Whether chains are verified here whatever the terminator says, as they are for a domain with CRLs.
    #[cfg(feature = "mtls")]
    pub(crate) reverifies: bool,
    /// Whether each domain has a bundle.
    #[cfg(feature = "mtls")]
    pub(crate) has_bundles: bool,
    #[cfg(feature = "jwt-svid")]
    pub(crate) tokens: Option<&'a axess_jwt_svid::Tokens>,
}

impl Parts<'_> {
    /// Its `workloads` are left unknown, because code can add trust stores and certificates at any time.
    pub(crate) fn deployment(&self) -> PossibleCallers {
        #[cfg_attr(not(any(feature = "mtls", feature = "jwt-svid")), allow(unused_mut))]
        let mut deployment = PossibleCallers {
            workloads: None,
            certificates: CertificateDetail::VerifiedHere,
            receives_certificates: false,
            ends_all_tls: false,
            binds_unverified: false,
            jwt_svids: None,
            issuers: Vec::new(),
            requires_token: false,
            accepts_dpop: false,
            relays: TrustState::of(self.trust).relays().clone(),
        };
        #[cfg(feature = "mtls")]
        {
            deployment.receives_certificates = self.has_tls || self.terminator.is_some();
            deployment.ends_all_tls = self.has_tls && self.terminator.is_none();
            // With TLS of our own, a caller may also come past the terminator.
            if let (Some(terminator), false) = (self.terminator, self.has_tls) {
                let domain_count = TrustState::of(self.trust).domains().len();
                let reverifies =
                    self.reverifies || axess_mtls::terminator::needs_certificates(terminator, domain_count);
                deployment.certificates =
                    axess_mtls::terminator::detail_of(terminator, reverifies, self.has_bundles);
            }
        }
        #[cfg(feature = "jwt-svid")]
        if let Some(tokens) = self.tokens {
            axess_jwt_svid::tokens::describe(tokens, self.trust, &mut deployment);
        }
        deployment
    }
}
