//! Did this request come through the terminator?
//!
//! A request must pass every kind of gate that is set. No outcome is cached by anything that the
//! request carries. Only the verification of the terminator's certificate is remembered, on its connection.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
    time::SystemTime,
};

use axess_core::{
    ConfigError, IdPattern, Reason, Rejection, SpiffeId, call::Call, lease::Leased, memo::TerminatorMemo,
    peer::Peer, proof::Proof,
};
use axess_reload::source::Source;
use axess_trust::state::TrustState;
use axum::extract::ConnectInfo;
use http::HeaderName;
use ipnet::IpNet;

use super::{
    credential::{TerminatorCredential, refuse_terminator},
    format::HeaderFormat,
    gate_tokens::{GateTokens, TokenOrigin},
    headers::{HeaderValues, parse_header_name},
};
use crate::connection::Connection;

const DEFAULT_TOKEN_HEADER: &str = "x-terminator-token";
/// The source addresses of an Istio sidecar and of its agent, each with the usual loopback address of its family.
const ISTIO_SOURCES: [(IpAddr, IpAddr); 2] = [
    (IpAddr::V4(Ipv4Addr::new(127, 0, 0, 6)), IpAddr::V4(Ipv4Addr::LOCALHOST)),
    (IpAddr::V6(Ipv6Addr::new(0, 0, 0, 0, 0, 0, 0, 6)), IpAddr::V6(Ipv6Addr::LOCALHOST)),
];

#[derive(Clone, Default)]
pub(super) struct GateSettings {
    pub(super) tokens: Vec<TokenOrigin>,
    pub(super) token_file: Option<PathBuf>,
    pub(super) token_header: Option<String>,
    pub(super) peers: Vec<IdPattern>,
    pub(super) unix_socket: bool,
    pub(super) networks: Vec<String>,
    /// Whether a request with no identity header must pass too.
    pub(super) is_always_required: bool,
    /// Whether the proxy asks for decisions here, and sends no client's request.
    pub(super) takes_checks: bool,
    /// The test kit's secret. It takes the place of the other gates, once those are found sufficient.
    pub(super) stand_in: Option<TokenOrigin>,
}

/// The kind of connection that can pass a terminator's gates.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GateTransport {
    /// A gate token is the only gate.
    Any,
    /// `networks` or `peers` is set.
    Tcp,
    /// `unix_socket` is set.
    UnixSocket,
}

/// At least one kind of gate is set. [`Gate::start`] is the only constructor, and checks that.
pub(super) struct Gate {
    token_header: HeaderName,
    tokens: GateTokens,
    peers: Vec<IdPattern>,
    unix_socket: bool,
    networks: Vec<IpNet>,
    is_always_required: bool,
    trust: Arc<TrustState>,
}

/// Proof that a request came through the terminator. Only [`Gate::check`] can make one.
#[derive(Clone, Copy)]
pub(super) struct PassedGate(());

impl GateSettings {
    pub(super) fn token_header(&self) -> &str {
        self.token_header.as_deref().unwrap_or(DEFAULT_TOKEN_HEADER)
    }

    pub(super) fn transport(&self) -> GateTransport {
        if self.unix_socket {
            return GateTransport::UnixSocket;
        }
        if self.peers.is_empty() && self.networks.is_empty() {
            GateTransport::Any
        } else {
            GateTransport::Tcp
        }
    }

    /// Refuses gates that a client could pass, or that nobody could. It gives the networks.
    fn validate(&self, format: &HeaderFormat, trust: &TrustState) -> Result<Vec<IpNet>, ConfigError> {
        let has_token = !self.tokens.is_empty() || self.token_file.is_some();
        let needs_tcp = !self.peers.is_empty() || !self.networks.is_empty();
        if !has_token && !needs_tcp && !self.unix_socket {
            return Err(ConfigError::new(
                "the terminator has no gate, so anyone could send its headers; \
                 set token_file, token_env, peers, unix_socket or networks",
            ));
        }
        if self.unix_socket && needs_tcp {
            return Err(ConfigError::new(
                "no request can pass unix_socket together with networks or peers; remove one of them",
            ));
        }
        if !self.peers.is_empty() && !trust.domains().iter().any(|domain| domain.has_bundle()) {
            return Err(ConfigError::new(
                "the peers gate needs a bundle to verify the terminator's certificate; set bundle_file, bundle_url or workload_api",
            ));
        }
        let networks =
            self.networks.iter().map(|network| parse_network(network)).collect::<Result<Vec<_>, _>>()?;
        if !has_token
            && self.peers.is_empty()
            && networks.iter().any(|network| self.is_shared(network, format))
        {
            return Err(ConfigError::new(
                "`networks` alone is no gate behind a mesh, which forwards probes and plain TCP from the same address \
                 with a client's own headers; add `token_file = \"gate.token\"` to [terminator], and have the proxy send that secret",
            ));
        }
        Ok(networks)
    }

    /// Whether a client's own headers are known to come from this network too.
    fn is_shared(&self, network: &IpNet, format: &HeaderFormat) -> bool {
        let is_istios =
            ISTIO_SOURCES.iter().any(|(istio, usual)| network.contains(istio) && !network.contains(usual));
        // A mesh forwards no client to the loopback address at which its own proxy asks.
        let is_own_pod =
            self.takes_checks && ISTIO_SOURCES.iter().any(|(_, usual)| *network == IpNet::from(*usual));
        is_istios || (format.is_mesh && !is_own_pod)
    }
}

impl Gate {
    pub(super) fn start(
        mut settings: GateSettings,
        format: &HeaderFormat,
        trust: &Arc<TrustState>,
    ) -> Result<Self, ConfigError> {
        let mut networks = settings.validate(format, trust)?;
        let token_header = settings.token_header().to_owned();
        if let Some(token) = settings.stand_in {
            let is_always_required = settings.is_always_required;
            settings = GateSettings { tokens: vec![token], is_always_required, ..GateSettings::default() };
            networks.clear();
        }
        let GateSettings { tokens, token_file, peers, unix_socket, is_always_required, .. } = settings;
        Ok(Self {
            token_header: parse_header_name(&token_header)?,
            tokens: GateTokens::load("gate token", &tokens, token_file.as_deref(), &trust.clock)?,
            networks,
            peers,
            unix_socket,
            is_always_required,
            trust: trust.clone(),
        })
    }

    pub(super) fn token_header(&self) -> &HeaderName {
        &self.token_header
    }

    /// The watched file of gate tokens, if there is one.
    pub(super) fn source(&self) -> Option<Arc<dyn Source>> {
        self.tokens.source()
    }

    /// Whether a request that names no client must pass too. A wrong gate token never counts as an absent one.
    pub(super) fn applies_without_identity(&self, token: &HeaderValues) -> bool {
        self.is_always_required || (self.tokens.are_configured() && token.is_present())
    }

    pub(super) fn check(&self, token: &HeaderValues, call: &mut Call) -> Result<PassedGate, Rejection> {
        let outcome = self.check_each_kind(token, call);
        // A proxy may keep thousands of requests open on one connection. A stranger must not do so for long.
        if outcome.is_err()
            && self.is_always_required
            && !call.is_observed
            && let Some(connection) = Connection::of(&call.parts.extensions)
        {
            connection.evict_if_unauthenticated();
        }
        outcome
    }

    fn check_each_kind(&self, token: &HeaderValues, call: &mut Call) -> Result<PassedGate, Rejection> {
        if self.tokens.are_configured() {
            self.check_token(token)?;
        }
        if self.unix_socket || !self.networks.is_empty() {
            self.check_address(call)?;
        }
        if !self.peers.is_empty() {
            self.check_certificate(call)?;
        }
        // Callers who come through the terminator share its connection, so that is no stranger's.
        if let Some(transport) = &call.evidence.transport {
            transport.mark_authenticated();
        }
        Ok(PassedGate(()))
    }

    fn check_token(&self, sent: &HeaderValues) -> Result<(), Rejection> {
        self.tokens.check(sent).map_err(|found| {
            untrusted(format!("expected the gate token in {}, found {found}", self.token_header))
        })
    }

    /// It goes by the socket's own address. A header such as `X-Forwarded-For` is the client's to write.
    fn check_address(&self, call: &Call) -> Result<(), Rejection> {
        let extensions = &call.parts.extensions;
        let remote = match Connection::of(extensions) {
            Some(connection) => connection.remote_addr(),
            None => Some(extensions.get::<ConnectInfo<SocketAddr>>().ok_or_else(no_connect_info)?.0),
        };
        // A dual-stack listener reports an IPv4 peer as ::ffff:a.b.c.d. No address means a Unix socket.
        match remote.map(|remote| remote.ip().to_canonical()) {
            None if self.unix_socket => Ok(()),
            None => Err(untrusted(format!("expected a source in {:?}, found a Unix socket", self.networks))),
            Some(ip) if self.unix_socket => {
                Err(untrusted(format!("expected a Unix socket, found a connection from {ip}")))
            }
            Some(ip) if self.networks.iter().any(|network| network.contains(&ip)) => Ok(()),
            Some(ip) => Err(untrusted(format!("expected a source in {:?}, found {ip}", self.networks))),
        }
    }

    fn check_certificate(&self, call: &mut Call) -> Result<(), Rejection> {
        let connection = Connection::of(&call.parts.extensions).ok_or_else(no_connect_info)?;
        let Some(chain) = connection.peer_chain() else {
            return Err(untrusted("expected the terminator's certificate, found none".into()));
        };
        let (id, proof) = match self.verify_terminator(Peer::of(chain), call.now) {
            Ok(verified) => verified,
            Err(refusal) => {
                if !call.is_observed {
                    connection.evict_if_reconnecting_may_help(&refusal);
                }
                return Err(refuse_terminator(refusal));
            }
        };
        if !self.peers.iter().any(|pattern| pattern.matches(&id)) {
            return Err(untrusted(format!("expected a terminator in {:?}, found {id}", self.peers)));
        }
        call.evidence.proofs.push(proof);
        Ok(())
    }

    /// The verified ID of the connection's peer, and the proof of its certificate.
    fn verify_terminator(&self, peer: &Peer, now: SystemTime) -> Result<(SpiffeId, Arc<Proof>), Rejection> {
        let owner = self.trust.memo_owner;
        if let Some(memo) = peer.memo.terminator.load().as_deref()
            && memo.owner == owner
            && let Some((id, proof)) = memo.verified.get(now)
        {
            return Ok((id.clone(), proof.clone()));
        }
        let mut lease = self.trust.lease(now);
        let id = self.trust.verify_client(&peer.chain, &mut lease)?;
        self.trust.check_ban(&id, &mut lease)?;
        let credential = TerminatorCredential {
            trust: self.trust.clone(),
            chain: peer.chain.clone(),
            id: id.clone(),
            admitted_at: now,
        };
        let proof = Proof::new(Arc::new(credential), lease.clone());
        let memo = TerminatorMemo { owner, verified: Leased::new((id.clone(), proof.clone()), lease) };
        peer.memo.terminator.store(Some(Arc::new(memo)));
        Ok((id, proof))
    }
}

fn untrusted(detail: String) -> Rejection {
    Reason::UntrustedTerminator.because(detail)
}

fn no_connect_info() -> Rejection {
    Reason::Misconfigured.because(
        "the terminator's gate needs to see the connection; \
         serve with `Axess::serve` or `app.into_make_service_with_connect_info::<Connection>()`",
    )
}

fn parse_network(text: &str) -> Result<IpNet, ConfigError> {
    /// The bits in front of an IPv4 address that is written as IPv6 (RFC 4291, section 2.5.5.2).
    const MAPPED_PREFIX_BITS: u8 = 96;
    let Ok(mut network) = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)) else {
        return Err(ConfigError::new(format!("{text:?} is not an address or a CIDR network")));
    };
    let holds_every_address = || {
        ConfigError::new(format!(
            "the network {text} holds every address, so it is no gate; list only the terminator's network"
        ))
    };
    // Peers' addresses are compared in their IPv4 form, so the network must be in that form too.
    if let (IpNet::V6(mapped), address @ IpAddr::V4(_)) = (network, network.addr().to_canonical()) {
        let prefix_len = mapped.prefix_len().saturating_sub(MAPPED_PREFIX_BITS);
        network = IpNet::new(address, prefix_len).map_err(|_| holds_every_address())?;
    }
    if network.prefix_len() == 0 {
        return Err(holds_every_address());
    }
    Ok(network)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_a_network_of_one_and_a_mapped_network_becomes_ipv4() {
        assert_eq!(parse_network("10.0.0.7").unwrap().to_string(), "10.0.0.7/32");
        assert_eq!(parse_network("::ffff:10.0.0.0/104").unwrap().to_string(), "10.0.0.0/8");
    }

    #[test]
    fn a_network_of_every_address_is_no_gate_in_any_spelling() {
        for text in ["0.0.0.0/0", "::/0", "::ffff:0.0.0.0/96", "::ffff:10.0.0.0/64"] {
            assert!(
                parse_network(text)
                    .unwrap_err()
                    .to_string()
                    .ends_with("so it is no gate; list only the terminator's network"),
                "{text}"
            );
        }
    }
}
