//! `[[trust]]` and `[[registered_certificate]]`.

use std::path::PathBuf;

use axess_trust::{
    Bundle,
    store::{Intermediates, StoreOptions},
};
use serde::Deserialize;

use super::{
    faults::Faults,
    revocation::RevocationKeys,
    tenants::TenantsTable,
    values::{DurationValue, Location, OneOrMore},
};
use crate::settings::trust::{BundleSource, DomainSettings, RegisteredCertificate};
#[cfg(feature = "fetch")]
use crate::settings::trust::{EndpointProfile, EndpointSettings};

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [[trust]] table")]
pub(super) struct TrustTable {
    domain: Option<String>,
    name: Option<String>,
    bundle_file: Option<PathBuf>,
    workload_api: Location,
    bundle_url: Option<String>,
    bundle_ca_file: Option<PathBuf>,
    bundle_server_id: Option<String>,
    bootstrap_bundle_file: Option<PathBuf>,
    discover_domain: bool,
    refresh_interval: Option<DurationValue>,
    fetch_timeout: Option<DurationValue>,
    max_stale: Option<DurationValue>,
    intermediates_file: Option<PathBuf>,
    crl_file: Option<OneOrMore>,
    crl_url: Option<OneOrMore>,
    crl_ca_file: Option<PathBuf>,
    crl_refresh_interval: Option<DurationValue>,
    cache_duration: Option<DurationValue>,
    banned: Vec<String>,
    tenant: Option<TenantsTable>,
    danger_allow_missing_crl: bool,
    danger_skip_leaf_use_check: bool,
    danger_skip_expiry_check: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [[registered_certificate]] table")]
pub(super) struct RegisteredTable {
    name: Option<String>,
    fingerprint: Option<String>,
    tenant: Option<String>,
}

pub(super) fn registered(tables: &[RegisteredTable], faults: &mut Faults) -> Vec<RegisteredCertificate> {
    let (mut certificates, mut seen) = (Vec::new(), std::collections::HashSet::new());
    for (index, table) in tables.iter().enumerate() {
        let key = format!("registered_certificate[{index}]");
        let fingerprint_key = format!("{key}.fingerprint");
        let name = faults.required(format_args!("{key}.name"), &table.name, "the workload's name");
        let fingerprint = faults.required(&fingerprint_key, &table.fingerprint, "the certificate's SHA-256");
        let thumbprint = fingerprint.and_then(|text| faults.parse(&fingerprint_key, text));
        let (Some(name), Some(thumbprint)) = (name, thumbprint) else { continue };
        if !seen.insert(thumbprint) {
            faults.add(fingerprint_key, "this certificate is registered twice; keep one");
        }
        certificates.push(RegisteredCertificate {
            thumbprint,
            name: name.clone(),
            tenant: table.tenant.clone(),
        });
    }
    certificates
}

impl TrustTable {
    pub(super) fn has_bundle(&self) -> bool {
        self.bundle_file.is_some() || self.bundle_url.is_some() || self.workload_api.is_on()
    }

    /// `top_level` is `[tenant]`, if this is the first table.
    pub(super) fn domain(
        &self,
        key: &str,
        top_level: Option<&TenantsTable>,
        faults: &mut Faults,
    ) -> Option<DomainSettings> {
        let bans = faults.parse_each(format_args!("{key}.banned"), &self.banned);
        let (bundle, options) = (self.bundle(key, faults), self.options(key, faults));
        faults.at_most_one(
            "tenant",
            &[("[tenant]", top_level.is_some()), ("the first [trust.tenant]", self.tenant.is_some())],
        );
        let tenants = match &self.tenant {
            Some(table) => table.tenants(&format!("{key}.tenant"), faults),
            None => top_level.and_then(|table| table.tenants("tenant", faults)),
        };
        let name = if self.discover_domain {
            None
        } else {
            let at = format!("{key}.domain");
            let name = faults.required(&at, &self.domain, "a name such as prod.example.com")?;
            Some(faults.parse(&at, name)?)
        };
        let shares_tenants = self.tenant.as_ref().is_some_and(|table| table.shared);
        Some(DomainSettings { key: key.to_owned(), name, bundle, tenants, shares_tenants, bans, options })
    }

    fn options(&self, key: &str, faults: &mut Faults) -> StoreOptions {
        let intermediates = self.intermediates_file.iter();
        let intermediates =
            intermediates.map(|path| faults.file(format_args!("{key}.intermediates_file"), path));
        StoreOptions {
            name: self.name.clone(),
            cache_duration: self.cache_duration.map(|duration| duration.0),
            intermediates: intermediates.map(Intermediates::File).collect(),
            crls: self.revocation_keys().settings(key, faults),
            skip_leaf_use: self.danger_skip_leaf_use_check,
            skip_expiry: self.danger_skip_expiry_check,
        }
    }

    fn bundle(&self, key: &str, faults: &mut Faults) -> Option<BundleSource> {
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
        let endpoint_settings = [
            ("bundle_ca_file", self.bundle_ca_file.is_some()),
            ("bundle_server_id", self.bundle_server_id.is_some()),
            ("bootstrap_bundle_file", self.bootstrap_bundle_file.is_some()),
            ("discover_domain", self.discover_domain),
            ("refresh_interval", self.refresh_interval.is_some()),
            ("fetch_timeout", self.fetch_timeout.is_some()),
            ("max_stale", self.max_stale.is_some()),
        ];
        faults.unused(key, if has_url { &[] } else { &endpoint_settings }, "bundle_url");
        faults.needs_feature(format_args!("{key}.bundle_url"), has_url && !cfg!(feature = "fetch"), "fetch");
        let lacks_feature = uses_agent && !cfg!(feature = "workload-api");
        faults.needs_feature(format_args!("{key}.workload_api"), lacks_feature, "workload-api");
        if let Some(path) = &self.bundle_file {
            return Some(BundleSource::File(faults.file(format_args!("{key}.bundle_file"), path)));
        }
        #[cfg(feature = "workload-api")]
        if uses_agent {
            return Some(BundleSource::Agent(self.workload_api.agent(key)));
        }
        #[cfg(feature = "fetch")]
        if let Some(endpoint) = self.endpoint(key, faults) {
            return Some(BundleSource::Endpoint(Box::new(endpoint)));
        }
        // Its source has a fault. An empty bundle avoids a second fault about having none.
        self.has_bundle().then(|| BundleSource::Given(Bundle::default()))
    }

    fn revocation_keys(&self) -> RevocationKeys<'_> {
        RevocationKeys {
            files: self.crl_file.as_ref(),
            urls: self.crl_url.as_ref(),
            ca_file: self.crl_ca_file.as_ref(),
            refresh_interval: self.crl_refresh_interval,
            danger_allow_missing: self.danger_allow_missing_crl,
        }
    }

    #[cfg(feature = "fetch")]
    fn endpoint(&self, key: &str, faults: &mut Faults) -> Option<EndpointSettings> {
        use axess_trust::TlsClient;

        let url = self.bundle_url.clone()?;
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
        let mut file = |name, path: &Option<PathBuf>| {
            path.as_ref().map(|path| faults.file(format_args!("{key}.{name}"), path))
        };
        let profile = match &self.bundle_server_id {
            Some(id) => EndpointProfile::Spiffe {
                bootstrap_file: file("bootstrap_bundle_file", &self.bootstrap_bundle_file),
                server: faults.parse(format_args!("{key}.bundle_server_id"), id)?,
            },
            None => EndpointProfile::Web(
                file("bundle_ca_file", &self.bundle_ca_file)
                    .map_or_else(TlsClient::web_pki, TlsClient::private_ca_file),
            ),
        };
        let [refresh_interval, timeout, max_stale] =
            [self.refresh_interval, self.fetch_timeout, self.max_stale].map(|time| time.map(|time| time.0));
        Some(EndpointSettings { url, profile, refresh_interval, timeout, max_stale })
    }
}
