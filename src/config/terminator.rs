//! `[terminator]`.

use std::path::PathBuf;

use axess_mtls::{Encoding, HeaderFormat, Terminator, terminator::TerminatorSettings};
use serde::Deserialize;

use super::{faults::Faults, values::BuilderExt};

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [terminator] table")]
pub(super) struct TerminatorTable {
    pub(super) kind: Option<String>,
    encoding: Option<EncodingName>,
    header: Option<String>,
    chain_header: Option<String>,
    verify_header: Option<String>,
    verified_values: Vec<String>,
    absent_values: Vec<String>,
    unverified: bool,
    max_elements: Option<usize>,
    reverify: bool,
    token_file: Option<PathBuf>,
    token_env: Option<String>,
    token_header: Option<String>,
    peers: Vec<String>,
    unix_socket: bool,
    networks: Vec<String>,
    require_gate: bool,
    relay_token_file: Option<PathBuf>,
    source_ip_header: Option<String>,
    danger_proxy_verifies_each_domain: bool,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum EncodingName {
    Xfcc,
    XfccJson,
    Pem,
    Base64Der,
    Rfc9440,
    SpiffeId,
    Linkerd,
}

impl TerminatorTable {
    pub(super) fn settings(&self, has_tls: bool, faults: &mut Faults) -> TerminatorSettings {
        // After a fault any format will do, so that the gate is checked too.
        let format = self.format(faults).unwrap_or_else(HeaderFormat::envoy);
        let has_token = self.token_file.is_some() || self.token_env.is_some();
        faults.unused(
            "terminator",
            &[("token_header", self.token_header.is_some() && !has_token)],
            "token_file or token_env",
        );
        faults.unused("terminator", &[("peers", !self.peers.is_empty() && !has_tls)], "a [tls] table");
        let terminator = Terminator::new(format)
            .with(self.token_header.clone(), Terminator::token_header)
            .with(self.source_ip_header.clone(), Terminator::source_ip_header)
            .when(self.require_gate, Terminator::require_gate)
            .when(self.reverify, Terminator::reverify)
            .when(self.danger_proxy_verifies_each_domain, Terminator::danger_proxy_verifies_each_domain);
        let mut secret_file = |key, path: &Option<PathBuf>| {
            path.as_ref().map(|path| faults.file(format_args!("terminator.{key}"), path))
        };
        let terminator = terminator
            .with(secret_file("token_file", &self.token_file), Terminator::token_file)
            .with(secret_file("relay_token_file", &self.relay_token_file), Terminator::relay_token_file)
            .with(self.token_env.clone(), Terminator::token_env)
            .with_each(faults.parse_each("terminator.peers", &self.peers), Terminator::peer)
            .with_each(self.networks.clone(), Terminator::network)
            .when(self.unix_socket, Terminator::unix_socket);
        TerminatorSettings::of(terminator)
    }

    fn format(&self, faults: &mut Faults) -> Option<HeaderFormat> {
        faults.at_most_one(
            "terminator",
            &[("kind", self.kind.is_some()), ("encoding", self.encoding.is_some())],
        );
        let format = match self.encoding {
            Some(name) => HeaderFormat::new(
                faults.required("terminator.header", &self.header, "the header's name")?,
                name.into(),
            ),
            None => {
                let kind = faults.required(
                    "terminator.kind",
                    &self.kind,
                    &format!("one of {}", HeaderFormat::PRESETS.join(", ")),
                )?;
                faults
                    .record("terminator.kind", HeaderFormat::preset(kind))?
                    .with(self.header.clone(), HeaderFormat::header)
            }
        };
        Some(
            format
                .with(self.chain_header.clone(), HeaderFormat::chain_header)
                .with(self.verify_header.clone(), HeaderFormat::verify_header)
                .with_each(self.verified_values.clone(), HeaderFormat::verified_value)
                .with_each(self.absent_values.clone(), HeaderFormat::absent_value)
                .with(self.max_elements, HeaderFormat::max_elements)
                .when(self.unverified, HeaderFormat::unverified),
        )
    }
}

impl From<EncodingName> for Encoding {
    fn from(name: EncodingName) -> Self {
        match name {
            EncodingName::Xfcc => Self::Xfcc,
            EncodingName::XfccJson => Self::XfccJson,
            EncodingName::Pem => Self::Pem,
            EncodingName::Base64Der => Self::Base64Der,
            EncodingName::Rfc9440 => Self::Rfc9440,
            EncodingName::SpiffeId => Self::SpiffeId,
            EncodingName::Linkerd => Self::Linkerd,
        }
    }
}
