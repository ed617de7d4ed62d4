//! A terminator's settings as plain data: what follows from them, and how they are started.

use std::{path::PathBuf, sync::Arc};

use axess_core::{ConfigError, VerifiedBy, callers::CertificateDetail, error::both, peer::Assurance};
use axess_reload::source::StartedStage;
use axess_trust::{Trust, state::TrustState};

use super::{
    format::{Encoding, HeaderFormat},
    gate::{Gate, GateSettings, GateTransport},
    gate_tokens::TokenOrigin,
    reader::HeaderReader,
    relay_token::{RELAY_TOKEN_HEADER, RelayTokens},
    source_ip::SourceIpOrigin,
    stage::TerminatorStage,
    start_check::StartCheck,
};

/// What a [`Terminator`](crate::Terminator) has been told.
#[derive(Clone)]
pub struct TerminatorSettings {
    pub(super) format: HeaderFormat,
    pub(super) gate: GateSettings,
    pub(super) relay_token_file: Option<PathBuf>,
    /// Where it states the client's address, if it does.
    pub source_ip: Option<SourceIpOrigin>,
    pub(super) reverify: bool,
    pub(super) assurance: Assurance,
}

/// What a request must hold to pass for a terminator's. It is for the test kit and the authorization server.
#[derive(Clone, Debug)]
pub struct HeaderLayout {
    /// The header of the gate token.
    pub gate_header: String,
    /// Whether a relay must send a token too.
    pub has_relay_token: bool,
    /// What the gates need the connection to be.
    pub gate_transport: GateTransport,
    /// The header that names the client.
    pub identity_header: String,
    /// How it does so.
    pub encoding: Encoding,
    /// The header with the result of verification, and a value that means success.
    pub verify_header: Option<(String, String)>,
    /// Whether the product forwards the certificate, or at least its hash.
    pub has_thumbprint: bool,
    /// Whether we verify the certificate ourselves, so that a hash is not enough.
    pub needs_certificate: bool,
}

impl TerminatorSettings {
    pub(super) fn new(format: HeaderFormat) -> Self {
        let gate = GateSettings::default();
        Self {
            format,
            gate,
            relay_token_file: None,
            source_ip: None,
            reverify: false,
            assurance: Assurance::AnyRoot,
        }
    }

    /// For the authorization server. Only the proxy may ask it, whoever the proxy's client is.
    pub fn take_checks(&mut self) {
        (self.gate.takes_checks, self.gate.is_always_required) = (true, true);
    }

    /// For the test kit: this secret takes the place of every gate, and of the relay token.
    pub fn use_stand_in_token(&mut self, token: &str) {
        self.gate.stand_in = Some(TokenOrigin::Given(token.into()));
    }

    /// Whether its headers tell the certificate's thumbprint, without which no bound token can be checked.
    pub fn forwards_thumbprint(&self) -> bool {
        self.format.has_thumbprint
    }

    /// The patterns of the SPIFFE IDs that may be the terminator's own.
    pub fn peers(&self) -> impl Iterator<Item = &str> {
        self.gate.peers.iter().map(axess_core::IdPattern::as_str)
    }

    /// The headers that it takes out of each request.
    pub fn removed_headers(&self) -> impl Iterator<Item = &str> {
        let format = &self.format;
        let read = [
            Some(self.gate.token_header()),
            Some(&format.header),
            format.chain_header.as_deref(),
            format.verify_header.as_deref(),
            self.relay_token_file.as_ref().map(|_| RELAY_TOKEN_HEADER),
        ];
        read.into_iter().flatten().chain(format.also_removed.iter().map(String::as_str))
    }

    /// The headers that it reads in a stack that trusts this many domains.
    pub fn layout(&self, domain_count: usize) -> HeaderLayout {
        let Self { format, gate, .. } = self;
        // Only the certificate shows which domain's CA has signed it.
        let must_tell_domains_apart = domain_count > 1 && self.assurance == Assurance::AnyRoot;
        HeaderLayout {
            gate_header: gate.token_header().to_owned(),
            has_relay_token: self.relay_token_file.is_some(),
            gate_transport: gate.transport(),
            identity_header: format.header.clone(),
            encoding: format.encoding,
            verify_header: format.verify_header.clone().zip(format.verified_values.first().cloned()),
            has_thumbprint: format.has_thumbprint,
            needs_certificate: self.reverify || !format.verifies || must_tell_domains_apart,
        }
    }

    /// Loads its secrets, and gives its stage.
    pub fn start(self, trust: &Trust) -> Result<StartedStage, ConfigError> {
        let trust = TrustState::of(trust);
        let Self { format, gate, relay_token_file, source_ip, reverify, assurance } = self;
        let (has_relay_token, stand_in) = (relay_token_file.is_some(), gate.stand_in.clone());
        let checked = StartCheck { format: &format, reverify, assurance, has_relay_token, trust }.run();
        let (gate, ()) = both(Gate::start(gate, &format, trust), checked)?;
        let relay_tokens =
            relay_token_file.map(|path| RelayTokens::load(&path, stand_in, &trust.clock)).transpose()?;
        let sources =
            gate.source().into_iter().chain(relay_tokens.as_ref().and_then(RelayTokens::source)).collect();
        let verified_by =
            if reverify || !format.verifies { VerifiedBy::Nobody } else { VerifiedBy::Terminator };
        let reader = HeaderReader { format, verified_by, assurance, trust: trust.clone() };
        let stage = TerminatorStage::new(reader, gate, relay_tokens, source_ip)?;
        Ok(StartedStage { stage: Arc::new(stage), sources })
    }
}

impl HeaderLayout {
    /// How much policies learn of a certificate.
    ///
    /// `reverifies` says that other settings have each chain verified here, and `has_bundles` that each domain has a bundle.
    pub fn certificate_detail(&self, reverifies: bool, has_bundles: bool) -> CertificateDetail {
        match self.encoding {
            Encoding::SpiffeId | Encoding::Linkerd => CertificateDetail::IdOnly,
            _ if self.needs_certificate || reverifies => CertificateDetail::VerifiedHere,
            Encoding::Xfcc | Encoding::XfccJson if self.has_thumbprint => {
                CertificateDetail::NamesAndThumbprint
            }
            Encoding::Xfcc | Encoding::XfccJson => CertificateDetail::Names,
            Encoding::Pem | Encoding::Base64Der | Encoding::Rfc9440 if has_bundles => {
                CertificateDetail::VerifiedHere
            }
            Encoding::Pem | Encoding::Base64Der | Encoding::Rfc9440 => CertificateDetail::Certificate,
        }
    }
}

axess_core::opaque_debug!(TerminatorSettings);
