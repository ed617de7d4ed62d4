//! `[[trust]]`, `[tenant]`, bans, relays and registered certificates.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use axess_core::{FixedTenant, IdPattern, PathTemplates, Tenant, TenantResolver, TenantTable, TrustDomain};
use axess_trust::{Bundle, Trust, TrustStore};
use serde::Deserialize;

use super::{
    Config, Faults, Purpose,
    values::{Switch, Time, With},
};

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [[trust]] table")]
pub(super) struct Store {
    domain: Option<String>,
    name: Option<String>,
    bundle_file: Option<PathBuf>,
    workload_api: Switch,
    bundle_url: Option<String>,
    bundle_ca_file: Option<PathBuf>,
    bundle_server_id: Option<String>,
    bootstrap_bundle_file: Option<PathBuf>,
    discover_domain: bool,
    refresh_interval: Option<Time>,
    fetch_timeout: Option<Time>,
    max_stale: Option<Time>,
    intermediates_file: Option<PathBuf>,
    cache_duration: Option<Time>,
    banned: Vec<String>,
    tenant: Option<Tenants>,
    danger_skip_leaf_use_check: bool,
    danger_skip_expiry_check: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table with paths, fixed or table")]
pub(super) struct Tenants {
    paths: Option<Vec<String>>,
    fixed: Option<String>,
    table: Option<BTreeMap<String, String>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [[registered_certificate]] table")]
pub(super) struct Registered {
    name: Option<String>,
    fingerprint: Option<String>,
    tenant: Option<String>,
}

/// After a fault it gives a stand-in, so that the other tables can be checked too.
pub(super) async fn build(config: &Config, purpose: Purpose, faults: &mut Faults<'_>) -> Trust {
    let limits = config.limits.limits();
    let limits = faults.take("limits", limits.validate()).map(|()| limits).unwrap_or_default();
    let bare = Trust::builder().clock(config.code.clock.clone()).limits(limits);
    let (mut stores, mut bans) = (Vec::new(), Vec::<IdPattern>::new());
    for (index, table) in config.trust.iter().enumerate() {
        let key = format!("trust[{index}]");
        let banned: Vec<IdPattern> = faults.parse_each(format_args!("{key}.banned"), &table.banned);
        let store = table.store(&key, purpose, faults).await;
        if let Some(domain) = store.as_ref().map(TrustStore::domain) {
            for ban in banned.iter().filter(|ban| !ban.as_str().starts_with(&format!("spiffe://{domain}/"))) {
                faults.add(
                    format_args!("{key}.banned"),
                    format!("{ban} is outside {domain}; correct it, or move it to its own domain's table"),
                );
            }
        }
        bans.extend(banned);
        let tenants = match (&table.tenant, config.tenant.as_ref().filter(|_| index == 0)) {
            (Some(own), first) => {
                faults.at_most_one(
                    "tenant",
                    &[("[tenant]", first.is_some()), ("the first [trust.tenant]", true)],
                );
                own.resolver(&format!("{key}.tenant"), faults)
            }
            (None, first) => first.and_then(|first| first.resolver("tenant", faults)),
        };
        let in_code = store.as_ref().and_then(|store| config.code.tenants.get(store.domain()).cloned());
        stores.extend(store.map(|store| (key, store.with(in_code.or(tenants), TrustStore::tenants))));
    }
    check_whole(config, &stores, purpose, faults);
    let ban_file = config.ban_file.as_ref().map(|path| faults.file("ban_file", path));
    let whole = bare
        .clone()
        .with_each(faults.parse_each("relays", &config.relays), |builder, relay| builder.relay(relay));
    let whole = whole.with_each(&bans, |builder, ban| builder.ban(ban, "it is listed in the config"));
    let whole = whole.with(ban_file.clone(), |builder, path| builder.ban_file(path));
    let trust = whole
        .with_each(&stores, |builder, (_, store)| builder.store(store.clone()))
        .build()
        .unwrap_or_else(|error| {
            // Once more, part by part, to find each fault's key.

            faults.take(
                "ban_file",
                bare.clone().with(ban_file, |builder, path| builder.ban_file(path)).build(),
            );
            let trust = bare.build().unwrap_or_default();
            for (key, store) in stores {
                let stand_in = TrustStore::new(store.domain().clone()).bundle(Bundle::default());
                faults.take(key, trust.add_store(store)).or_else(|| trust.add_store(stand_in).ok());
            }
            // The stand-in lacks the bans, so it must never serve.
            if faults.finish().is_ok() {
                faults.take::<()>("trust", Err(error));
            }
            trust
        });
    for (index, entry) in config.registered_certificate.iter().enumerate() {
        let key = |name| format!("registered_certificate[{index}].{name}");
        let name = faults.required(key("name"), &entry.name, "the workload's name");
        let fingerprint =
            faults.required(key("fingerprint"), &entry.fingerprint, "the certificate's SHA-256");
        if let Some((thumbprint, name)) =
            fingerprint.and_then(|text| faults.parse(key("fingerprint"), text)).zip(name)
        {
            if trust.revoke_certificate(&thumbprint) {
                faults.add(key("fingerprint"), "this certificate is registered twice; keep one");
            }
            trust.register_certificate(
                thumbprint,
                name,
                entry.tenant.as_ref().map(Tenant::new).unwrap_or_default(),
            );
        }
    }
    trust
}

fn check_whole(config: &Config, stores: &[(String, TrustStore)], purpose: Purpose, faults: &mut Faults<'_>) {
    let has_others = !config.issuer.is_empty() || !config.registered_certificate.is_empty();
    if config.trust.is_empty() && purpose == Purpose::Serving && (!has_others || config.jwt_svid.is_some()) {
        faults.add("trust", "no trust domain is set; add a [[trust]] table with `domain` and its bundle");
    } else if config.trust.is_empty() && config.tenant.is_some() {
        faults.add(
            "tenant",
            "it maps the first [[trust]], and there is none; an issuer has `tenant` or `tenant_claim`",
        );
    }
    let has_bundle = |store: &Store| {
        store.bundle_file.is_some() || store.bundle_url.is_some() || store.workload_api.is_on()
    };
    if config.jwt_svid.is_some() && !config.trust.is_empty() && !config.trust.iter().any(has_bundle) {
        faults.add(
            "jwt_svid",
            "no trust domain has a bundle to verify JWT-SVIDs; set bundle_file, bundle_url or workload_api",
        );
    }
    for domain in
        config.code.tenants.keys().filter(|domain| stores.iter().all(|(_, store)| store.domain() != *domain))
    {
        faults
            .add("trust", format!("the program maps the tenants of {domain}, which has no [[trust]] table"));
    }
}

impl Store {
    async fn store(&self, key: &str, purpose: Purpose, faults: &mut Faults<'_>) -> Option<TrustStore> {
        let (has_url, uses_agent) = (self.bundle_url.is_some(), self.workload_api.is_on());
        faults.at_most_one(
            key,
            &[
                ("bundle_file", self.bundle_file.is_some()),
                ("bundle_url", has_url),
                ("workload_api", uses_agent),
            ],
        );
        faults.at_most_one(
            key,
            &[("domain", self.domain.is_some()), ("discover_domain", self.discover_domain)],
        );
        let of_endpoint = [
            ("bundle_ca_file", self.bundle_ca_file.is_some()),
            ("bundle_server_id", self.bundle_server_id.is_some()),
            ("bootstrap_bundle_file", self.bootstrap_bundle_file.is_some()),
            ("discover_domain", self.discover_domain),
            ("refresh_interval", self.refresh_interval.is_some()),
            ("fetch_timeout", self.fetch_timeout.is_some()),
            ("max_stale", self.max_stale.is_some()),
        ];
        faults.unused(key, if has_url { &[] } else { &of_endpoint }, "bundle_url");
        let at = format!("{key}.domain");
        let domain = if self.discover_domain {
            None
        } else {
            faults.required(&at, &self.domain, "a name such as prod.example.com")
        };
        let store = domain.and_then(|domain| faults.parse::<TrustDomain>(&at, domain)).map(TrustStore::new);
        if purpose == Purpose::Policies {
            return store;
        }
        let bundle_file =
            self.bundle_file.as_ref().map(|path| faults.file(format_args!("{key}.bundle_file"), path));
        let intermediates = self
            .intermediates_file
            .as_ref()
            .map(|path| faults.file(format_args!("{key}.intermediates_file"), path));
        // A source that is at fault leaves the empty bundle, and so no second fault about having none.
        let store =
            store.map(|store| store.when(has_url || uses_agent, |store| store.bundle(Bundle::default())));
        #[cfg(feature = "fetch")]
        let store = match (self.endpoint(key, faults), store) {
            (Some(endpoint), None) if self.discover_domain => faults.take(key, endpoint.discover().await),
            (endpoint, store) => store.map(|store| store.with(endpoint, TrustStore::bundle_endpoint)),
        };
        #[cfg(not(feature = "fetch"))]
        faults.needs_feature(format_args!("{key}.bundle_url"), has_url, "fetch");
        #[cfg(feature = "workload-api")]
        let store = {
            let agent = uses_agent
                .then(|| faults.agent(format_args!("{key}.workload_api"), self.workload_api.place()));
            store.map(|store| store.with(agent.flatten().as_ref(), TrustStore::workload_api))
        };
        #[cfg(not(feature = "workload-api"))]
        faults.needs_feature(format_args!("{key}.workload_api"), uses_agent, "workload-api");
        let store = store?
            .with(bundle_file, TrustStore::bundle_file)
            .with(intermediates, TrustStore::intermediates_file);
        let store = store
            .with(self.name.clone(), TrustStore::name)
            .with_time(self.cache_duration, TrustStore::cache_duration);
        let store = store.when(self.danger_skip_leaf_use_check, TrustStore::danger_skip_leaf_use_check);
        Some(store.when(self.danger_skip_expiry_check, TrustStore::danger_skip_expiry_check))
    }

    #[cfg(feature = "fetch")]
    fn endpoint(&self, key: &str, faults: &mut Faults<'_>) -> Option<axess_trust::BundleEndpoint> {
        use axess_core::internal::{about, read_file};
        use axess_trust::{BundleEndpoint, TlsClient};

        let url = self.bundle_url.as_ref()?;
        let has_id = self.bundle_server_id.is_some();
        faults.at_most_one(
            key,
            &[("bundle_ca_file", self.bundle_ca_file.is_some()), ("bundle_server_id", has_id)],
        );
        faults.unused(
            key,
            &[("bootstrap_bundle_file", self.bootstrap_bundle_file.is_some() && !has_id)],
            "bundle_server_id",
        );
        let endpoint = match &self.bundle_server_id {
            Some(id) => {
                let at = format!("{key}.bootstrap_bundle_file");
                let path = self.bootstrap_bundle_file.as_ref().map(|path| faults.file(&at, path));
                let bootstrap = path.map(|path| {
                    Bundle::parse(read_file(&path)?).map_err(|error| about(path.display(), error))
                });
                let bootstrap = faults.take(&at, bootstrap.transpose());
                BundleEndpoint::https_spiffe(
                    url,
                    faults.parse(format_args!("{key}.bundle_server_id"), id)?,
                    bootstrap?,
                )
            }
            None => {
                let authorities = self
                    .bundle_ca_file
                    .as_ref()
                    .map(|path| faults.file(format_args!("{key}.bundle_ca_file"), path));
                BundleEndpoint::https_web(
                    url,
                    authorities.map_or_else(TlsClient::web_pki, TlsClient::private_ca_file),
                )
            }
        };
        let endpoint = endpoint.with_time(self.refresh_interval, BundleEndpoint::refresh_interval);
        Some(
            endpoint
                .with_time(self.fetch_timeout, BundleEndpoint::timeout)
                .with_time(self.max_stale, BundleEndpoint::max_stale),
        )
    }
}

impl Tenants {
    fn resolver(&self, key: &str, faults: &mut Faults<'_>) -> Option<Arc<dyn TenantResolver>> {
        faults.at_most_one(
            key,
            &[
                ("paths", self.paths.is_some()),
                ("fixed", self.fixed.is_some()),
                ("table", self.table.is_some()),
            ],
        );
        match self {
            Self { paths: Some(paths), .. } => {
                Some(Arc::new(faults.take(format_args!("{key}.paths"), PathTemplates::new(paths))?))
            }
            Self { fixed: Some(id), .. } => Some(Arc::new(FixedTenant::new(id))),
            Self { table: Some(entries), .. } => {
                let table = TenantTable::new();
                for (pattern, id) in entries {
                    if let Some(pattern) = faults.parse(format_args!("{key}.table.{pattern}"), pattern) {
                        table.insert(pattern, Tenant::new(id));
                    }
                }
                Some(Arc::new(table))
            }
            _ => {
                faults.add(format_args!("{key}.paths"), "the table maps nobody; set paths, fixed or table");
                None
            }
        }
    }
}
