//! The keys of `[[trust]]` for certificate revocation lists.

use std::path::{Path, PathBuf};

use axess_trust::store::CrlSettings;

use super::{
    faults::Faults,
    values::{DurationValue, OneOrMore},
};

pub(super) struct RevocationKeys<'a> {
    pub(super) files: Option<&'a OneOrMore>,
    pub(super) urls: Option<&'a OneOrMore>,
    pub(super) ca_file: Option<&'a PathBuf>,
    pub(super) refresh_interval: Option<DurationValue>,
    pub(super) danger_allow_missing: bool,
}

impl RevocationKeys<'_> {
    /// `key` names the `[[trust]]` table.
    pub(super) fn settings(&self, key: &str, faults: &mut Faults) -> CrlSettings {
        if self.urls.is_none() {
            let settings = [
                ("crl_ca_file", self.ca_file.is_some()),
                ("crl_refresh_interval", self.refresh_interval.is_some()),
            ];
            faults.unused(key, &settings, "crl_url");
        }
        if self.urls.is_none() && self.files.is_none() {
            faults.unused(
                key,
                &[("danger_allow_missing_crl", self.danger_allow_missing)],
                "crl_file or crl_url",
            );
        }
        let files = self.files.into_iter().flat_map(OneOrMore::iter);
        let files = files.map(|path| faults.file(format_args!("{key}.crl_file"), Path::new(path)));
        let files = files.collect();
        faults.needs_feature(
            format_args!("{key}.crl_url"),
            self.urls.is_some() && !cfg!(feature = "fetch"),
            "fetch",
        );
        CrlSettings {
            files,
            #[cfg(feature = "fetch")]
            urls: self.urls_with_tls(key, faults),
            refresh_interval: self.refresh_interval.map(|interval| interval.0),
            allow_missing: self.danger_allow_missing,
        }
    }

    #[cfg(feature = "fetch")]
    fn urls_with_tls(&self, key: &str, faults: &mut Faults) -> Vec<(String, axess_trust::TlsClient)> {
        use axess_trust::TlsClient;

        let authorities = self.ca_file.map(|path| faults.file(format_args!("{key}.crl_ca_file"), path));
        let tls = authorities.map_or_else(TlsClient::web_pki, TlsClient::private_ca_file);
        self.urls.into_iter().flat_map(OneOrMore::iter).map(|url| (url.clone(), tls.clone())).collect()
    }
}
