//! What the Axess crates share with each other. None of it is public API.

use std::{net::SocketAddr, sync::Arc};

use axess_core::{
    ConfigError, PeerCertChain,
    internal::{Source, Stage},
};
use axess_trust::Trust;

pub use crate::resolver::{Setting, peer_of};
use crate::{ClientCertificates, Connection, MtlsResolver, Terminator, Tls, terminator::TerminatorStage};

pub fn resolver_stage(resolver: &MtlsResolver, setting: Setting) -> Arc<dyn Stage> {
    resolver.stage(setting)
}

/// The stage, and the watched file of its gate.
pub type Started = (Arc<dyn Stage>, Option<Arc<dyn Source>>);

pub fn terminator_stage(terminator: Terminator, trust: &Trust) -> Result<Started, ConfigError> {
    let stage = TerminatorStage::start(terminator, trust)?;
    let source = stage.source();
    Ok((Arc::new(stage), source))
}

pub fn forwards_thumbprint(terminator: &Terminator) -> bool {
    terminator.format.has_thumbprint
}

pub fn identity_of(tls: &Tls) -> &axess_trust::Identity {
    &tls.identity
}

pub fn validate(tls: &Tls) -> Result<(), ConfigError> {
    tls.validate()
}

pub fn verifies_in_handshake(tls: &Tls) -> bool {
    tls.clients == ClientCertificates::Verify
}

/// A connection that never was, for walking a request through the stages. With no address it is a Unix socket.
pub fn imagined_connection(remote: Option<SocketAddr>, chain: Option<PeerCertChain>) -> Connection {
    Connection::new(remote, chain)
}
