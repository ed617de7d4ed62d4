//! Starts the trust that a config file describes.

use std::sync::Arc;

use axess_core::{Clock, ConfigError, FixedTenant, Tenant, TenantResolver, TenantTable, TrustDomain};
use axess_trust::{Bundle, Trust, TrustBuilder, TrustStore};

use super::connections::Connector;
#[cfg(feature = "fetch")]
use crate::settings::trust::{EndpointProfile, EndpointSettings};
use crate::settings::{
    Settings, TrustSource,
    trust::{BundleSource, DomainSettings, Tenants, TrustSettings},
};

impl Settings {
    /// The domains, tenants and bans, with no bundles. It can judge a caller whose credential is taken as proved.
    pub fn start_trust_without_bundles(&self, clock: Clock) -> Result<Trust, ConfigError> {
        let settings = match &self.trust {
            TrustSource::Code(trust) => return Ok(trust.clone()),
            TrustSource::File(settings) => settings,
        };
        let stores = (0..).zip(&settings.domains).filter_map(|(position, domain)| {
            Some((domain, domain.name.clone().map(TrustStore::new).or_else(|| undiscovered(position))?))
        });
        build(settings, stores.collect(), clock).map_err(|error| self.origin.locate(error))
    }
}

/// After a fault it gives a trust with empty bundles, so that the other parts can be checked too.
pub(super) async fn start_trust(settings: &TrustSettings, connector: &mut Connector) -> Trust {
    let (mut stores, mut with_names) = (Vec::new(), settings.clone());
    for (position, (domain, named)) in settings.domains.iter().zip(&mut with_names.domains).enumerate() {
        let Some(store) = store(domain, connector).await else {
            stores.extend(undiscovered(position).map(|store| (domain, store)));
            continue;
        };
        named.name = Some(store.domain().clone());
        stores.push((domain, domain.options.clone().apply_to(store)));
    }
    if connector.faults.is_empty() {
        connector.faults.extend(with_names.check_names().err());
    }
    let built = build(settings, stores, settings.clock.clone());
    connector.record("trust", built).unwrap_or_else(|| with_empty_bundles(&with_names))
}

/// Keeps the place of a domain whose name is not known. A place decides the tenant `default`, and a fault's line.
fn undiscovered(position: usize) -> Option<TrustStore> {
    format!("undiscovered-{position}.invalid").parse().ok().map(TrustStore::new)
}

fn build(
    settings: &TrustSettings,
    stores: Vec<(&DomainSettings, TrustStore)>,
    clock: Clock,
) -> Result<Trust, ConfigError> {
    let mut builder =
        settings.ban_file.iter().fold(without_stores(settings).clock(clock), TrustBuilder::ban_file);
    for ban in settings.domains.iter().flat_map(|domain| &domain.bans) {
        builder = builder.ban(ban, "it is listed in the config");
    }
    for (domain, store) in stores {
        let tenants = resolver(settings, domain, store.domain());
        builder = builder.store(tenants.into_iter().fold(store, TrustStore::tenants));
    }
    let trust = builder.build()?;
    for certificate in &settings.registered {
        let tenant = certificate.tenant.as_ref().map(Tenant::new).unwrap_or_default();
        trust.register_certificate(certificate.thumbprint, &certificate.name, tenant);
    }
    Ok(trust)
}

fn without_stores(settings: &TrustSettings) -> TrustBuilder {
    let builder = Trust::builder().limits(settings.limits.clone());
    let builder = settings.relays.unlimited.iter().cloned().fold(builder, TrustBuilder::relay);
    let limited = settings.relays.limited.iter().cloned();
    limited.fold(builder, |builder, relay| builder.relay_for(relay.id, relay.speaks_for))
}

fn with_empty_bundles(settings: &TrustSettings) -> Trust {
    let trust = without_stores(settings).build().unwrap_or_default();
    for domain in &settings.domains {
        let Some(store) = domain.name.clone().map(TrustStore::new) else { continue };
        // This fails only for a repeated domain, which has been reported.
        let _ =
            trust.add_store(if domain.bundle.is_some() { store.bundle(Bundle::default()) } else { store });
    }
    trust
}

fn resolver(
    settings: &TrustSettings,
    domain: &DomainSettings,
    name: &TrustDomain,
) -> Option<Arc<dyn TenantResolver>> {
    if let Some(in_code) = settings.tenants_in_code.get(name) {
        return Some(in_code.clone());
    }
    Some(match domain.tenants.as_ref()? {
        Tenants::Paths(templates) => Arc::new(templates.clone()),
        Tenants::Fixed(tenant) => Arc::new(FixedTenant::new(tenant)),
        Tenants::Table(entries) => {
            let table = TenantTable::new();
            entries.iter().for_each(|(ids, tenant)| table.insert(ids.clone(), Tenant::new(tenant)));
            Arc::new(table)
        }
    })
}

/// The store with its bundle. `None` means that its name could not be discovered.
async fn store(
    domain: &DomainSettings,
    #[cfg_attr(not(any(feature = "fetch", feature = "workload-api")), expect(unused_variables))]
    connector: &mut Connector,
) -> Option<TrustStore> {
    let store = domain.name.clone().map(TrustStore::new);
    let Some(source) = &domain.bundle else { return store };
    // If the source has a fault, this empty bundle stays, and avoids a second fault about having none.
    let store = store.map(|store| store.bundle(Bundle::default()));
    Some(match source {
        BundleSource::Given(bundle) => store?.bundle(bundle.clone()),
        BundleSource::File(path) => store?.bundle_file(path),
        #[cfg(feature = "workload-api")]
        BundleSource::Agent(agent) => connector.agent(agent).iter().fold(store?, TrustStore::workload_api),
        #[cfg(feature = "fetch")]
        BundleSource::Endpoint(settings) => {
            let endpoint =
                connector.record(format!("{}.bootstrap_bundle_file", domain.key), endpoint(settings));
            match store {
                Some(store) => endpoint.into_iter().fold(store, TrustStore::bundle_endpoint),
                None => connector.record(&domain.key, endpoint?.discover().await)?,
            }
        }
    })
}

#[cfg(feature = "fetch")]
fn endpoint(settings: &EndpointSettings) -> Result<axess_trust::BundleEndpoint, ConfigError> {
    use axess_trust::BundleEndpoint;

    let endpoint = match &settings.profile {
        EndpointProfile::Web(tls) => BundleEndpoint::https_web(&settings.url, tls.clone()),
        EndpointProfile::Spiffe { server, bootstrap_file } => {
            let read = |path| axess_reload::file::parse_file(path, |bytes| Bundle::parse(bytes));
            BundleEndpoint::https_spiffe(
                &settings.url,
                server.clone(),
                bootstrap_file.as_deref().map(read).transpose()?,
            )
        }
    };
    let endpoint = settings.refresh_interval.into_iter().fold(endpoint, BundleEndpoint::refresh_interval);
    let endpoint = settings.timeout.into_iter().fold(endpoint, BundleEndpoint::timeout);
    Ok(settings.max_stale.into_iter().fold(endpoint, BundleEndpoint::max_stale))
}
