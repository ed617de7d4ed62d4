//! Whom a config file trusts.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use axess_core::{
    Clock, ConfigError, IdPattern, Limits, PathTemplates, TenantResolver, Thumbprint, TrustDomain,
    error::{combine, fault_in},
    relay::Relays,
};
use axess_trust::{Bundle, store::StoreOptions};

#[derive(Clone)]
pub(crate) struct TrustSettings {
    /// The first has the tenant `default`.
    pub(crate) domains: Vec<DomainSettings>,
    /// The application's own resolvers, which go before the file's.
    pub(crate) tenants_in_code: BTreeMap<TrustDomain, Arc<dyn TenantResolver>>,
    pub(crate) registered: Vec<RegisteredCertificate>,
    pub(crate) relays: Relays,
    pub(crate) ban_file: Option<PathBuf>,
    pub(crate) limits: Limits,
    pub(crate) clock: Clock,
}

#[derive(Clone)]
pub(crate) struct DomainSettings {
    /// Its table, such as `trust[0]`.
    pub(crate) key: String,
    /// `None` means that its bundle endpoint tells the name.
    pub(crate) name: Option<TrustDomain>,
    pub(crate) bundle: Option<BundleSource>,
    pub(crate) tenants: Option<Tenants>,
    /// Whether its IDs are meant to name other domains' tenants too. Only a proof reads this.
    #[cfg_attr(not(feature = "cedar"), expect(dead_code))]
    pub(crate) shares_tenants: bool,
    pub(crate) bans: Vec<IdPattern>,
    pub(crate) options: StoreOptions,
}

#[derive(Clone)]
pub(crate) enum BundleSource {
    Given(Bundle),
    File(PathBuf),
    #[cfg(feature = "fetch")]
    Endpoint(Box<EndpointSettings>),
    #[cfg(feature = "workload-api")]
    Agent(super::connections::Agent),
}

#[cfg(feature = "fetch")]
#[derive(Clone)]
pub(crate) struct EndpointSettings {
    pub(crate) url: String,
    pub(crate) profile: EndpointProfile,
    pub(crate) refresh_interval: Option<std::time::Duration>,
    pub(crate) timeout: Option<std::time::Duration>,
    pub(crate) max_stale: Option<std::time::Duration>,
}

/// How a bundle endpoint is authenticated (SPIFFE Federation, section 5.2).
#[cfg(feature = "fetch")]
#[derive(Clone)]
pub(crate) enum EndpointProfile {
    Web(axess_trust::TlsClient),
    Spiffe { server: axess_core::SpiffeId, bootstrap_file: Option<PathBuf> },
}

#[derive(Clone)]
pub(crate) enum Tenants {
    Paths(PathTemplates),
    Fixed(String),
    Table(BTreeMap<IdPattern, String>),
}

#[derive(Clone)]
pub(crate) struct RegisteredCertificate {
    pub(crate) thumbprint: Thumbprint,
    pub(crate) name: String,
    pub(crate) tenant: Option<String>,
}

impl TrustSettings {
    /// Refuses what names a domain that is not trusted. It finds only a part while some name is still to be discovered.
    pub(crate) fn check_names(&self) -> Result<(), ConfigError> {
        let mut faults = Vec::new();
        for DomainSettings { key, name, bans, .. } in &self.domains {
            let Some(name) = name else { continue };
            // A ban with a misspelt domain would silently ban nobody.
            for ban in bans.iter().filter(|ban| !is_in_domain(ban, name)) {
                let message =
                    format!("{ban} is outside {name}; correct it, or move it to its own domain's table");
                faults.push(fault_in(format!("{key}.banned"), message));
            }
        }
        for mapped in self.tenants_in_code.keys().filter(|mapped| !self.may_have(mapped)) {
            let message = format!("the program maps the tenants of {mapped}, which has no [[trust]] table");
            faults.push(fault_in("trust", message));
        }
        combine(faults)
    }

    fn may_have(&self, wanted: &TrustDomain) -> bool {
        self.domains.iter().any(|domain| domain.name.as_ref().is_none_or(|name| name == wanted))
    }
}

/// Whether the pattern is about IDs of this domain.
pub(crate) fn is_in_domain(pattern: &IdPattern, domain: &TrustDomain) -> bool {
    pattern.as_str().starts_with(&format!("spiffe://{domain}/"))
}
