//! `[tls]`, `[identity]` and `[certificate_attributes]`.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use axess_core::ConfigError;
use axess_mtls::{CertificateField, ClientCertificates, tls::TlsOptions};
use axess_trust::crypto::TlsVersions;
use serde::Deserialize;

use super::{
    faults::Faults,
    values::{DurationValue, Location},
};
use crate::settings::connections::IdentitySource;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an [identity] table")]
pub(super) struct IdentityTable {
    cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    workload_api: Location,
    google: Location,
    fall_back_without_certificate: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [tls] table")]
pub(super) struct TlsTable {
    cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    workload_api: Location,
    google: Location,
    client_certificates: Option<Clients>,
    handshake_timeout: Option<DurationValue>,
    max_handshakes: Option<usize>,
    max_connections: Option<usize>,
    idle_timeout: Option<DurationValue>,
    header_timeout: Option<DurationValue>,
    danger_allow_tls12: bool,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Clients {
    Request,
    Verify,
}

pub(super) fn attributes(
    table: &BTreeMap<String, String>,
    faults: &mut Faults,
) -> Vec<(String, CertificateField)> {
    let attributes = table.iter().filter_map(|(name, field)| {
        Some((
            name.clone(),
            faults.record(format_args!("certificate_attributes.{name}"), certificate_field(field))?,
        ))
    });
    attributes.collect()
}

impl TlsTable {
    pub(super) fn options(&self) -> TlsOptions {
        let mut options = TlsOptions::default();
        options.clients = match self.client_certificates {
            None => options.clients,
            Some(Clients::Request) => ClientCertificates::Request,
            Some(Clients::Verify) => ClientCertificates::Verify,
        };
        if self.danger_allow_tls12 {
            options.versions = TlsVersions::AlsoTls12;
        }
        options.max_handshakes = self.max_handshakes.unwrap_or(options.max_handshakes);
        options.max_connections = self.max_connections;
        for (timeout, given) in [
            (&mut options.handshake_timeout, self.handshake_timeout),
            (&mut options.timeouts.idle, self.idle_timeout),
            (&mut options.timeouts.headers, self.header_timeout),
        ] {
            *timeout = given.map_or(*timeout, |time| time.0);
        }
        options
    }

    pub(super) fn identity(&self, faults: &mut Faults) -> Option<IdentitySource> {
        let Self { cert_file, key_file, workload_api, google, .. } = self.clone();
        IdentityTable { cert_file, key_file, workload_api, google, fall_back_without_certificate: false }
            .source("tls", faults)
    }
}

impl IdentityTable {
    pub(super) fn source(&self, table: &str, faults: &mut Faults) -> Option<IdentitySource> {
        let key = |name| format!("{table}.{name}");
        let (has_files, may_be_absent) =
            (self.cert_file.is_some() || self.key_file.is_some(), self.fall_back_without_certificate);
        faults.at_most_one(
            table,
            &[
                ("cert_file", has_files),
                ("workload_api", self.workload_api.is_on()),
                ("google", self.google.is_on()),
            ],
        );
        faults.unused(
            table,
            &[("fall_back_without_certificate", may_be_absent && !self.google.is_on())],
            "google",
        );
        if self.workload_api.is_on() {
            faults.needs_feature(key("workload_api"), !cfg!(feature = "workload-api"), "workload-api");
            #[cfg(feature = "workload-api")]
            return Some(IdentitySource::Agent(self.workload_api.agent(table)));
            #[cfg(not(feature = "workload-api"))]
            return None;
        }
        if self.google.is_on() {
            let path = self.google.explicit().map(Path::new).map(|path| {
                if may_be_absent {
                    faults.path(&key("google"), path)
                } else {
                    faults.file(key("google"), path)
                }
            });
            return Some(IdentitySource::Google { path, may_be_absent });
        }
        let mut file = |name, path, what| {
            faults.required(key(name), path, what).map(|path: &PathBuf| faults.file(key(name), path))
        };
        let chain =
            file("cert_file", &self.cert_file, "our certificate chain, or use workload_api or google");
        let private = file("key_file", &self.key_file, "our private key");
        Some(IdentitySource::Files { chain: chain?, key: private? })
    }
}

fn certificate_field(name: &str) -> Result<CertificateField, ConfigError> {
    Ok(match name {
        "serial" => CertificateField::Serial,
        "not_after" => CertificateField::NotAfter,
        "subject" => CertificateField::Subject,
        "issuer" => CertificateField::Issuer,
        "thumbprint" => CertificateField::Thumbprint,
        oid if oid.contains('.') && oid.split('.').all(|arc| arc.parse::<u128>().is_ok()) => {
            CertificateField::Extension(oid.into())
        }
        _ => {
            return Err(ConfigError::new(
                "expected serial, not_after, subject, issuer, thumbprint or a dotted OID",
            ));
        }
    })
}
