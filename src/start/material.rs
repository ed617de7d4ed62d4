//! Starts the settings of a config file: first the trust and our own certificates, and then all that needs them.

use axess_core::{
    ConfigError,
    error::{Setting, fault_in},
};
use axess_trust::identity::OwnCertificate;

use super::{
    connections::Connector,
    stages::{Material, assemble},
    trust::start_trust,
};
use crate::{
    settings::{Settings, TrustSource},
    stack::Axess,
};

/// What a start needs beside the settings.
#[derive(Default)]
pub(crate) struct Start {
    /// The faults that reading the config has found. If there are any, the start goes on only to find more.
    pub(crate) faults: Vec<ConfigError>,
    #[cfg(feature = "cedar")]
    pub(crate) redefine: Option<axess_cedar::settings::Redefine>,
}

impl Settings {
    /// Loads the files and starts the background sources, without waiting for those.
    pub async fn start(self) -> Result<Axess, ConfigError> {
        Start::default().run(self).await
    }
}

impl Start {
    pub(crate) async fn run(self, mut settings: Settings) -> Result<Axess, ConfigError> {
        let mut connector = Connector::new(self.faults);
        // A [[trust]] table that has a fault is not in the settings.
        let is_in_trust =
            |fault| matches!(Setting::of(fault), Some(Setting::Key(key)) if key.starts_with("trust["));
        if !connector.faults.iter().any(is_in_trust) && lacks_domain(&settings) {
            let why = "no trust domain is set; add a [[trust]] table with `domain` and its bundle";
            connector.faults.push(fault_in("trust", why));
        }
        connector.faults.extend(settings.origin.missing_files());
        let trust = match &settings.trust {
            TrustSource::Code(trust) => trust.clone(),
            TrustSource::File(trust) => start_trust(trust, &mut connector).await,
        };
        let connections = &settings.connections;
        let tls_identity = connector.identity("tls", connections.tls_identity.as_ref()).await;
        let own_identity = connector.identity("identity", connections.own_identity.as_ref()).await;
        let identity =
            if connections.own_identity.is_some() { own_identity.clone() } else { tls_identity.clone() };
        if let Some(tokens) = &mut settings.tokens {
            connector.connect_tokens(tokens, connections, &trust, identity.as_ref());
        }
        #[cfg(feature = "call")]
        let callees = connector.callees(&connections.callees, &trust, identity.as_ref());
        let material = Material {
            trust,
            tls_identity,
            #[cfg(feature = "cedar")]
            redefine: self.redefine,
        };
        let mut axess = assemble(settings, material, &mut connector.faults);
        // This is what keeps a stack that lacks a part from ever serving.
        axess.settings.origin.report(connector.faults)?;
        axess
            .sources
            .extend(own_identity.iter().map(|identity| OwnCertificate::source(identity).clone() as _));
        axess.identity = identity;
        #[cfg(feature = "call")]
        {
            axess.callees = callees.into();
        }
        Ok(axess)
    }
}

fn lacks_domain(settings: &Settings) -> bool {
    let TrustSource::File(trust) = &settings.trust else { return false };
    let needs_domain = match &settings.tokens {
        Some(tokens) => tokens.svid.is_some(),
        None => trust.registered.is_empty() && !settings.only_calls(),
    };
    trust.domains.is_empty() && needs_domain
}
