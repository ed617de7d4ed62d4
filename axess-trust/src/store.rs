//! The settings for one trust domain, and how they are started.

use std::{
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::Duration,
};

use axess_core::{
    ConfigError, TenantResolver, TrustDomain, error::with_context, repeats::Repeats, tenant::TenantMapping,
};
use axess_reload::{file::parse_file, reloadable::Reloadable};
use rustls_pki_types::CertificateDer;

use crate::{
    bundle::{Bundle, Bundles},
    crl_source,
    domain::{BundleSources, TrustedDomain},
    state::TrustState,
    x509::{
        files::parse_certificates,
        loaded_crls::{Origin, OriginKind},
        revocation::Revocation,
        svid::CertificateRules,
    },
};

#[cfg(feature = "workload-api")]
use crate::workload_api::WorkloadApi;
#[cfg(feature = "fetch")]
use crate::{
    crl_endpoint::{self, ConfiguredCas, CrlEndpoint},
    endpoint::BundleEndpoint,
    tls::client::TlsClient,
};

/// One trust domain: where its bundle comes from, and how its workloads map to tenants.
///
/// With a bundle, each certificate is verified against it, also one that a terminator has verified. A store with
/// no bundle admits only callers that a terminator has verified.
///
/// Give each domain its own roots. A file that joins several domains' roots lets each of those CAs
/// name this domain's workloads.
///
/// ```
/// use axess::{trust::TrustStore, workload::PathTemplates};
///
/// let store = TrustStore::new("prod.example.com".parse()?)
///     .bundle_file("certs/bundle.pem")
///     .tenants(PathTemplates::new(["/ns/{tenant}/sa/{service}"])?);
/// # Ok::<_, axess::BoxError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct TrustStore {
    domain: TrustDomain,
    origin: Option<BundleOrigin>,
    tenants: Option<TenantMapping>,
    options: StoreOptions,
    repeats: Repeats,
}

/// The settings of a [`TrustStore`] beside its domain, bundle and tenants. Its methods describe each.
#[derive(Clone, Default)]
#[allow(missing_docs)]
pub struct StoreOptions {
    pub name: Option<String>,
    pub cache_duration: Option<Duration>,
    pub intermediates: Vec<Intermediates>,
    pub crls: CrlSettings,
    pub skip_leaf_use: bool,
    pub skip_expiry: bool,
}

#[derive(Clone)]
enum BundleOrigin {
    Fixed(Bundle),
    File(PathBuf),
    #[cfg(feature = "fetch")]
    Endpoint(Box<BundleEndpoint>),
    #[cfg(feature = "workload-api")]
    WorkloadApi(WorkloadApi),
}

/// Certificates that callers leave out of their chains.
#[derive(Clone, Debug)]
pub enum Intermediates {
    /// PEM or DER.
    Given(Vec<u8>),
    /// A file that is read once.
    File(PathBuf),
}

/// Where a store's revocation lists come from.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs)]
pub struct CrlSettings {
    pub files: Vec<PathBuf>,
    #[cfg(feature = "fetch")]
    pub urls: Vec<(String, TlsClient)>,
    pub refresh_interval: Option<Duration>,
    pub allow_missing: bool,
}

impl TrustStore {
    /// A store for this domain, with no bundle yet.
    ///
    /// Without [`tenants`](Self::tenants), its workloads are in the tenant `default` if it is the builder's first store,
    /// and else in `spiffe://<domain>`.
    pub fn new(domain: TrustDomain) -> Self {
        Self {
            domain,
            origin: None,
            tenants: None,
            options: StoreOptions::default(),
            repeats: Repeats::default(),
        }
    }

    /// The store's trust domain.
    pub fn domain(&self) -> &TrustDomain {
        &self.domain
    }

    /// Uses this bundle, until [`Trust::set_bundle`](crate::Trust::set_bundle) replaces it.
    pub fn bundle(self, bundle: Bundle) -> Self {
        Self { origin: Some(BundleOrigin::Fixed(bundle)), ..self }
    }

    /// Watches a file that holds PEM, DER, a SPIFFE bundle, or a bundle map that lists this domain.
    pub fn bundle_file(self, path: impl Into<PathBuf>) -> Self {
        Self { origin: Some(BundleOrigin::File(path.into())), ..self }
    }

    /// Fetches the bundle from a SPIFFE bundle endpoint, in the background.
    #[cfg(feature = "fetch")]
    pub fn bundle_endpoint(self, endpoint: BundleEndpoint) -> Self {
        Self { origin: Some(BundleOrigin::Endpoint(Box::new(endpoint))), ..self }
    }

    /// Streams the bundle from the Workload API, and applies the revocation lists that come with it.
    #[cfg(feature = "workload-api")]
    pub fn workload_api(self, api: &WorkloadApi) -> Self {
        Self { origin: Some(BundleOrigin::WorkloadApi(api.clone())), ..self }
    }

    /// Maps this domain's workloads, and no others, to tenants.
    pub fn tenants(mut self, resolver: impl TenantResolver) -> Self {
        self.repeats.set("`TrustStore::tenants`", &mut self.tenants, TenantMapping::new(resolver));
        self
    }

    /// Sets Cedar's `context.certificate.trust_store`. By default it is the domain.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.options.name = Some(name.into());
        self
    }

    /// How long a verified caller is remembered, within [`Limits::cache_duration`](axess_core::Limits). Expiry, bans
    /// and a new bundle apply at once whatever it is.
    pub fn cache_duration(mut self, duration: Duration) -> Self {
        self.options.cache_duration = Some(duration);
        self
    }

    /// Adds intermediates (PEM or DER) that callers or terminators leave out. They are not trusted themselves.
    pub fn intermediates(mut self, certificates: impl Into<Vec<u8>>) -> Self {
        self.options.intermediates.push(Intermediates::Given(certificates.into()));
        self
    }

    /// Like [`intermediates`](Self::intermediates), from a file that is read once.
    pub fn intermediates_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.options.intermediates.push(Intermediates::File(path.into()));
        self
    }

    /// Adds a watched file of certificate revocation lists: PEM or DER, one list or several, bases or deltas.
    ///
    /// A store with lists needs a current one from every CA on a caller's path, and answers 503 without it.
    /// It also verifies each forwarded certificate itself, and refuses a caller whose terminator forwards none.
    ///
    /// ```
    /// use axess::trust::TrustStore;
    ///
    /// let store = TrustStore::new("prod.example.com".parse()?).bundle_file("bundle.pem").crl_file("crls.pem");
    /// # Ok::<_, axess::BoxError>(())
    /// ```
    pub fn crl_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.options.crls.files.push(path.into());
        self
    }

    /// Like [`crl_file`](Self::crl_file), from an `http` or `https` URL that is fetched in the background.
    #[cfg(feature = "fetch")]
    pub fn crl_url(mut self, url: impl Into<String>, tls: TlsClient) -> Self {
        self.options.crls.urls.push((url.into(), tls));
        self
    }

    /// How often each [`crl_url`](Self::crl_url) is fetched. Default 1 minute.
    #[cfg(feature = "fetch")]
    pub fn crl_refresh_interval(mut self, interval: Duration) -> Self {
        self.options.crls.refresh_interval = Some(interval);
        self
    }

    /// Admits the certificates of a CA that has no revocation list here, as SPIRE's has none.
    /// A list that is expired or badly signed still refuses them.
    pub fn danger_allow_missing_crl(mut self) -> Self {
        self.options.crls.allow_missing = true;
        self
    }

    /// Admits leaves whatever their key usage and extended key usage. A CA is still refused.
    pub fn danger_skip_leaf_use_check(mut self) -> Self {
        self.options.skip_leaf_use = true;
        self
    }

    /// Admits certificates that are expired or not yet valid.
    pub fn danger_skip_expiry_check(mut self) -> Self {
        self.options.skip_expiry = true;
        self
    }

    /// Loads the files, and starts the sources of the bundle and the revocation lists.
    pub(crate) fn start(self, trust: &Arc<TrustState>) -> Result<TrustedDomain, ConfigError> {
        self.repeats.check()?;
        // The store's own duration has the same range as the shared one.
        let mut limits = trust.limits.clone();
        limits.cache_duration = self.options.cache_duration.unwrap_or(limits.cache_duration);
        limits.validate()?;
        let mut intermediates = Vec::new();
        for source in self.options.intermediates {
            intermediates.extend(match source {
                Intermediates::Given(bytes) => parse_certificates(&bytes)?,
                Intermediates::File(path) => parse_file(&path, parse_certificates)?,
            });
        }
        let sources = self.origin.map(|origin| origin.start(&self.domain, trust)).transpose()?;
        let revocation = self.options.crls.start(&self.domain, sources.as_ref(), &intermediates, trust)?;
        Ok(TrustedDomain {
            store_name: self.options.name.unwrap_or_else(|| self.domain.to_string()),
            tenants: self.tenants.unwrap_or_default().or_in(&trust.unmapped_tenant(&self.domain)),
            cache_duration: limits.cache_duration,
            rules: CertificateRules {
                domain: self.domain,
                intermediates,
                revocation,
                not_before_leeway: limits.not_before_leeway,
                danger_skip_leaf_use: self.options.skip_leaf_use,
                danger_skip_expiry: self.options.skip_expiry,
            },
            sources,
        })
    }
}

impl StoreOptions {
    /// The store with these options.
    pub fn apply_to(self, store: TrustStore) -> TrustStore {
        TrustStore { options: self, ..store }
    }
}

impl CrlSettings {
    /// Whether it names a file or a URL.
    pub fn has_sources(&self) -> bool {
        !self.files.is_empty() || self.has_urls()
    }

    fn start(
        self,
        domain: &TrustDomain,
        bundles: Option<&BundleSources>,
        #[cfg_attr(not(feature = "fetch"), expect(unused_variables))] intermediates: &[CertificateDer<
            'static,
        >],
        trust: &TrustState,
    ) -> Result<Revocation, ConfigError> {
        let Some(bundles) = bundles else {
            if !self.has_sources() {
                return Ok(Revocation::default());
            }
            return Err(ConfigError::new(format!(
                "{domain} has CRLs, but no bundle to verify them; set bundle_file, bundle_url or workload_api"
            )));
        };
        let has_only_files = !self.has_urls() && bundles.crls.is_none();
        let (mut sources, siblings) = (Vec::new(), Arc::new(OnceLock::new()));
        let origin =
            |kind, place| Origin { kind, place, clock: trust.clock.clone(), siblings: siblings.clone() };
        for path in self.files {
            let origin = origin(OriginKind::File, path.display().to_string());
            sources.push(crl_source::watch_file(path, domain, origin)?);
        }
        #[cfg(feature = "fetch")]
        for (url, tls) in self.urls {
            let interval = self.refresh_interval.unwrap_or(crl_endpoint::DEFAULT_REFRESH);
            let (domain, bundles) = (domain.clone(), bundles.x509.clone());
            let cas = ConfiguredCas { domain, bundles, intermediates: intermediates.to_vec() };
            sources.push(CrlEndpoint { url, tls }.start(interval, cas, &trust.limits, origin)?);
        }
        siblings.get_or_init(|| sources.iter().chain(&bundles.crls).map(Arc::downgrade).collect());
        if has_only_files {
            crl_source::check_files_are_complete(&sources)?;
        }
        Ok(Revocation { sources, of_agent: bundles.crls.clone(), danger_allow_missing: self.allow_missing })
    }

    fn has_urls(&self) -> bool {
        #[cfg(feature = "fetch")]
        return !self.urls.is_empty();
        #[cfg(not(feature = "fetch"))]
        false
    }
}

impl BundleOrigin {
    fn start(self, domain: &TrustDomain, trust: &Arc<TrustState>) -> Result<BundleSources, ConfigError> {
        let bundles = Reloadable::new(format!("bundle {domain}"), &trust.clock);
        let is_fixed = matches!(self, Self::Fixed(_));
        match self {
            Self::Fixed(bundle) => bundles.set(Bundles::One(bundle)),
            Self::File(path) => {
                bundles.watch_file(&path, Bundles::parse)?;
                // While serving, a map without the domain revokes it. At start-up it can only be a mistake.
                if let Some(Bundles::Map(map)) = bundles.last().as_deref()
                    && !map.contains_key(domain)
                {
                    let error = ConfigError::new(format!("the bundle map lacks {domain}"));
                    return Err(with_context(path.display(), error));
                }
            }
            #[cfg(feature = "fetch")]
            Self::Endpoint(endpoint) => endpoint.start(domain, trust, &bundles)?,
            #[cfg(feature = "workload-api")]
            Self::WorkloadApi(api) => return api.bundles(&trust.clock),
        }
        Ok(BundleSources { x509: bundles.clone(), jwt: bundles, crls: None, is_fixed })
    }
}

axess_core::opaque_debug!(TrustStore, StoreOptions);
