//! `[tls]`, `[identity]` and `[certificate_attributes]`.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use axess_core::ConfigError;
use axess_mtls::{CertificateField, ClientCertificates, Tls};
use axess_trust::Identity;
use serde::Deserialize;

use super::{
    faults::Faults,
    purpose::Purpose,
    values::{BuilderExt, DurationValue, Location},
};
use crate::builder::AxessBuilder;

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

pub(super) fn apply_attributes(
    attributes: &BTreeMap<String, String>,
    mut builder: AxessBuilder,
    faults: &mut Faults<'_>,
) -> AxessBuilder {
    for (name, field) in attributes {
        if let Some(field) =
            faults.record(format_args!("certificate_attributes.{name}"), certificate_field(field))
        {
            builder = builder.attribute(name, field);
        }
    }
    builder
}

impl TlsTable {
    pub(super) async fn build(&self, purpose: Purpose<'_>, faults: &mut Faults<'_>) -> Tls {
        let Self { cert_file, key_file, workload_api, google, .. } = self.clone();
        let identity =
            IdentityTable { cert_file, key_file, workload_api, google, fall_back_without_certificate: false }
                .load("tls", purpose, faults)
                .await;
        let clients = self.client_certificates.map(|clients| match clients {
            Clients::Request => ClientCertificates::Request,
            Clients::Verify => ClientCertificates::Verify,
        });
        Tls::new(identity)
            .with(clients, Tls::client_certificates)
            .with(self.max_handshakes, Tls::max_handshakes)
            .with_duration(self.handshake_timeout, Tls::handshake_timeout)
            .with(self.max_connections, Tls::max_connections)
            .with_duration(self.idle_timeout, Tls::idle_timeout)
            .with_duration(self.header_timeout, Tls::header_timeout)
            .when(self.danger_allow_tls12, Tls::danger_allow_tls12)
    }
}

impl IdentityTable {
    /// For `[identity]`. `None` means that this machine lacks Google's certificate, and that the table allows it.
    pub(super) async fn load_unless_absent(
        &self,
        purpose: Purpose<'_>,
        faults: &mut Faults<'_>,
    ) -> Option<Identity> {
        let is_only_google = self.google.is_on()
            && self.cert_file.is_none()
            && self.key_file.is_none()
            && !self.workload_api.is_on();
        let may_be_absent = self.fall_back_without_certificate;
        faults.unused(
            "identity",
            &[("fall_back_without_certificate", may_be_absent && !self.google.is_on())],
            "google",
        );
        if !may_be_absent || !is_only_google || matches!(purpose, Purpose::Testing(_)) {
            return Some(self.load("identity", purpose, faults).await);
        }
        let path = self.google.explicit().map(|path| faults.path(Path::new(path)));
        let found = Identity::from_google_if_present(path.as_deref()).await;
        faults
            .record("identity.google", found)
            .unwrap_or_else(|| Some(axess_trust::identity::without_certificate()))
    }

    /// After a fault it gives one with no certificate, so that the other checks go on.
    async fn load(&self, table: &str, purpose: Purpose<'_>, faults: &mut Faults<'_>) -> Identity {
        if let Purpose::Testing(stand_ins) = purpose {
            let lacks_feature = self.workload_api.is_on() && !cfg!(feature = "workload-api");
            faults.needs_feature(format_args!("{table}.workload_api"), lacks_feature, "workload-api");
            return stand_ins.identity();
        }
        self.try_load(table, faults).await.unwrap_or_else(axess_trust::identity::without_certificate)
    }

    async fn try_load(&self, table: &str, faults: &mut Faults<'_>) -> Option<Identity> {
        let key = |name| format!("{table}.{name}");
        let has_files = self.cert_file.is_some() || self.key_file.is_some();
        faults.at_most_one(
            table,
            &[
                ("cert_file", has_files),
                ("workload_api", self.workload_api.is_on()),
                ("google", self.google.is_on()),
            ],
        );
        if self.workload_api.is_on() {
            #[cfg(feature = "workload-api")]
            return faults
                .agent(key("workload_api"), self.workload_api.explicit())
                .and_then(|agent| faults.record(table, agent.identity()));
            #[cfg(not(feature = "workload-api"))]
            return {
                faults.needs_feature(key("workload_api"), true, "workload-api");
                None
            };
        }
        if self.google.is_on() {
            let found = match self.google.explicit() {
                Some(path) => Identity::from_google_config(faults.file(key("google"), Path::new(path))).await,
                None => Identity::from_google_default().await,
            };
            let none = || ConfigError::new("no certificate_config.json with a `workload` section was found");
            return faults.record(key("google"), found.and_then(|found| found.ok_or_else(none)));
        }
        let mut file = |name, path, what| {
            faults.required(key(name), path, what).map(|path: &PathBuf| faults.file(key(name), path))
        };
        let chain =
            file("cert_file", &self.cert_file, "our certificate chain, or use workload_api or google");
        let (chain, private) = (chain, file("key_file", &self.key_file, "our private key"));
        faults.record(table, Identity::from_files(chain?, private?).await)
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
