//! One trusted domain while it serves: its current roots and keys, and its settings.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axess_core::{Limits, Reason, Rejection, TrustDomain, lease::Lease, tenant::TenantMapping};
use axess_reload::reloadable::Reloadable;
use rustls_pki_types::CertificateDer;

use crate::{
    bundle::{Bundle, Bundles},
    key_set::KeySet,
    x509::{
        chain::{Authorities, Role},
        loaded_crls::CrlSource,
        parsed::ParsedCertificate,
        svid::CertificateRules,
    },
};

/// A bundle's source. Several domains share one if it is the Workload API.
pub(crate) type BundleSource = Arc<Reloadable<Bundles>>;

/// A started [`TrustStore`](crate::TrustStore).
#[derive(Debug)]
pub struct TrustedDomain {
    /// The store's name, as policies see it.
    pub(crate) store_name: String,
    /// Maps the domain's workloads to tenants.
    pub tenants: TenantMapping,
    pub(crate) cache_duration: Duration,
    pub(crate) rules: CertificateRules,
    /// `None` admits only callers that a terminator has verified.
    pub(crate) sources: Option<BundleSources>,
}

/// Where a domain's roots and keys come from. Only the Workload API gives them separately.
#[derive(Clone, Debug)]
pub(crate) struct BundleSources {
    pub(crate) x509: BundleSource,
    pub(crate) jwt: BundleSource,
    /// The revocation lists that come with the roots. Only the Workload API has any.
    pub(crate) crls: Option<Arc<CrlSource>>,
    /// Whether the application gave the bundle, and so may replace it.
    pub(crate) is_fixed: bool,
}

impl TrustedDomain {
    /// A domain that has no roots, and so can verify no chain.
    pub(crate) fn without_bundle(domain: TrustDomain, limits: &Limits) -> Self {
        Self {
            store_name: domain.to_string(),
            tenants: TenantMapping::default(),
            cache_duration: limits.cache_duration,
            rules: CertificateRules::strict(domain, limits),
            sources: None,
        }
    }

    /// The trust domain's name.
    pub fn name(&self) -> &TrustDomain {
        &self.rules.domain
    }

    /// Whether it has a source of roots and keys, loaded or not.
    pub fn has_bundle(&self) -> bool {
        self.sources.is_some()
    }

    /// Whether it has a file or URL of revocation lists, loaded or not.
    pub fn checks_revocation(&self) -> bool {
        self.rules.revocation.is_on()
    }

    /// Whether a certificate of it could be revoked now. `lease` ends when that changes.
    ///
    /// Teleport always sends a list, so an empty one from the Workload API does not count.
    pub(crate) fn may_have_revocations(&self, lease: &mut Lease) -> Result<bool, Rejection> {
        match &self.sources {
            _ if self.checks_revocation() => Ok(true),
            Some(sources) if sources.crls.is_some() => {
                Ok(sources.x509.get(lease)?.for_domain(self.name()).has_revocations)
            }
            Some(_) | None => Ok(false),
        }
    }

    /// What is wrong with the revocation lists that the bundle's CAs need now, for `axess check`.
    pub fn crl_faults(&self, now: SystemTime) -> Vec<String> {
        let bundle = self.current_bundle().unwrap_or_default();
        self.rules.revocation.find_faults(&bundle.x509.in_use(now), now)
    }

    /// The roots and keys as they are now, for `axess check`.
    pub fn current_bundle(&self) -> Option<Bundle> {
        let sources = self.sources.as_ref()?;
        let mut bundle = sources.x509.last()?.for_domain(self.name());
        bundle.jwt =
            sources.jwt.last().map(|bundles| bundles.for_domain(self.name()).jwt).unwrap_or_default();
        Some(bundle)
    }

    /// The keys that may sign this domain's JWT-SVIDs. `lease` ends when they change.
    pub fn jwt_keys(&self, lease: &mut Lease) -> Result<Arc<KeySet>, Rejection> {
        let domain = self.name();
        let Some(sources) = &self.sources else {
            return Err(Reason::InvalidToken.because(format!("{domain} has no bundle to verify a JWT-SVID")));
        };
        let keys = sources.jwt.get(lease)?.for_domain(domain).jwt;
        if keys.is_empty() {
            let detail =
                format!("the bundle of {domain} has no keys for JWT-SVIDs; PEM and DER never hold any");
            return Err(Reason::InvalidToken.because(detail));
        }
        Ok(keys)
    }

    /// The only roots that may vouch for this domain's workloads. `lease` ends when they change.
    pub(crate) fn authorities(&self, lease: &mut Lease) -> Result<Arc<Authorities>, Rejection> {
        let domain = self.name();
        let Some(sources) = &self.sources else {
            let detail = format!(
                "nobody has verified the chain, and {domain} has no bundle; set bundle_file, bundle_url or workload_api. \
                 If your own TLS code has verified it, use `PeerCertChain::danger_already_verified`"
            );
            return Err(Reason::UntrustedChain.because(detail));
        };
        Ok(sources.x509.get(lease)?.for_domain(domain).x509)
    }

    /// Whether it has a bundle that vouches for nobody. One with only JWT keys still does, if those are in use.
    pub(crate) fn is_emptied(&self, uses_jwt_keys: bool, lease: &mut Lease) -> Result<bool, Rejection> {
        let Some(sources) = &self.sources else { return Ok(false) };
        if self.authorities(lease)?.certificates().next().is_some() {
            return Ok(false);
        }
        Ok(!uses_jwt_keys || sources.jwt.get(lease)?.for_domain(self.name()).jwt.is_empty())
    }

    /// Verifies a client's path to this domain's roots. It does not check the leaf's profile.
    pub(crate) fn verify_client_path(
        &self,
        leaf: &ParsedCertificate,
        chain: &[CertificateDer<'_>],
        lease: &mut Lease,
    ) -> Result<(), Rejection> {
        self.authorities(lease)?.verify_path(leaf, chain, Role::Client, &self.rules, lease)
    }
}
