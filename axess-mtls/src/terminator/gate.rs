//! Did this request come through the terminator?

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    sync::Arc,
    time::SystemTime,
};

use axess_core::{
    ConfigError, IdPattern, Reason, Rejection, SpiffeId,
    internal::{Call, Lease, Live, Peer, Source, about, no_faults, same_secret, text},
};
use axess_trust::internal::State;
use axum::extract::ConnectInfo;
use http::{HeaderName, HeaderValue};
use ipnet::IpNet;
use secrecy::{ExposeSecret, SecretString};

use super::stage::{Taken, header_name};
use crate::{Connection, connection::Closing};

const SHORTEST_TOKEN: usize = 16;

#[derive(Clone, Default)]
pub(super) struct GateOptions {
    pub(super) tokens: Vec<TokenOrigin>,
    pub(super) token_file: Option<PathBuf>,
    pub(super) token_header: Option<String>,
    pub(super) peers: Vec<IdPattern>,
    pub(super) unix_socket: bool,
    pub(super) networks: Vec<String>,
}

#[derive(Clone)]
pub(super) enum TokenOrigin {
    Given(SecretString),
    Environment(String),
}

pub(super) struct Gate {
    pub(super) header: HeaderName,
    tokens: Vec<SecretString>,
    token_file: Option<Arc<Live<Vec<SecretString>>>>,
    peers: Vec<IdPattern>,
    unix_socket: bool,
    networks: Vec<IpNet>,
    state: Arc<State>,
}

/// Remembered on the terminator's own connection.
struct VerifiedTerminator {
    state: Arc<State>,
    lease: Lease,
    id: SpiffeId,
    drain_at: Option<SystemTime>,
}

impl Gate {
    pub(super) fn start(options: GateOptions, state: &Arc<State>) -> Result<Self, ConfigError> {
        let GateOptions { tokens, token_file, token_header, peers, unix_socket, networks } = options;
        if tokens.is_empty()
            && token_file.is_none()
            && peers.is_empty()
            && !unix_socket
            && networks.is_empty()
        {
            return Err(ConfigError::new(
                "the terminator has no gate, so anyone could send its headers; \
                 set token_file, token_env, peers, unix_socket or networks",
            ));
        }
        if unix_socket && !(networks.is_empty() && peers.is_empty()) {
            return Err(ConfigError::new("no request can pass unix_socket together with networks or peers"));
        }
        if !peers.is_empty() && !state.stores().iter().any(|store| store.has_bundle()) {
            return Err(ConfigError::new(
                "the peers gate needs a bundle to verify the terminator's certificate",
            ));
        }
        let tokens = tokens.iter().map(|origin| match origin {
            TokenOrigin::Given(token) => check_token(token.expose_secret().trim()).map(|token| vec![token]),
            TokenOrigin::Environment(name) => {
                let value = std::env::var(name).map_err(|_| ConfigError::new("it is not set"));
                value
                    .and_then(|value| parse_tokens(value.as_bytes()))
                    .map_err(|error| about(format!("${name}"), error))
            }
        });
        let token_file = token_file.map(|path| {
            let live = Live::new("terminator token", &state.clock);
            live.watch_file(&path, parse_tokens).map(|()| live)
        });
        Ok(Self {
            header: header_name(token_header.as_deref().unwrap_or("x-terminator-token"))?,
            tokens: tokens.collect::<Result<Vec<_>, _>>()?.concat(),
            token_file: token_file.transpose()?,
            networks: networks.iter().map(|network| parse_network(network)).collect::<Result<_, _>>()?,
            peers,
            unix_socket,
            state: state.clone(),
        })
    }

    pub(super) fn source(&self) -> Option<Arc<dyn Source>> {
        self.token_file.clone().map(|live| live as _)
    }

    pub(super) fn wants_token(&self) -> bool {
        !self.tokens.is_empty() || self.token_file.is_some()
    }

    pub(super) fn check(&self, call: &mut Call, token: &Taken) -> Result<(), Rejection> {
        if self.wants_token() {
            self.check_token(token)?;
        }
        if self.unix_socket || !self.networks.is_empty() {
            self.check_source(call)?;
        }
        if !self.peers.is_empty() {
            self.check_peer(call)?;
        }
        Ok(())
    }

    fn check_token(&self, sent: &Taken) -> Result<(), Rejection> {
        let is_ours = |sent: &HeaderValue| {
            // No early exit, so that the time does not tell which token matched.
            let among = |tokens: &[SecretString]| {
                tokens.iter().fold(false, |found, token| {
                    found | same_secret(token.expose_secret().as_bytes(), sent.as_bytes())
                })
            };
            let in_file = self
                .token_file
                .as_ref()
                .is_some_and(|file| file.with(|tokens| tokens.is_some_and(|t| among(t))));
            in_file | among(&self.tokens)
        };
        let found = match sent {
            Taken::One(sent) if is_ours(sent) => return Ok(()),
            Taken::One(_) => "another value",
            Taken::None => "no such header",
            Taken::Many(_) => "the header more than once; the terminator must overwrite it, not append",
        };
        Err(refuse(format!("expected the terminator's token in {}, found {found}", self.header)))
    }

    fn check_source(&self, call: &Call) -> Result<(), Rejection> {
        let extensions = &call.parts.extensions;
        let by_address = || extensions.get::<ConnectInfo<SocketAddr>>().map(|info| Some(info.0));
        let remote = Connection::of(extensions)
            .map(Connection::remote_addr)
            .or_else(by_address)
            .ok_or_else(no_connection)?;
        // A dual-stack listener reports an IPv4 peer as ::ffff:a.b.c.d.
        match remote.map(|remote| remote.ip().to_canonical()) {
            None if self.unix_socket => Ok(()),
            Some(ip) if self.networks.iter().any(|network| network.contains(&ip)) => Ok(()),
            Some(ip) if self.unix_socket => {
                Err(refuse(format!("expected a Unix socket, found a connection from {ip}")))
            }
            Some(ip) => Err(refuse(format!("expected a source in {:?}, found {ip}", self.networks))),
            None => Err(refuse(format!("expected a source in {:?}, found a Unix socket", self.networks))),
        }
    }

    fn check_peer(&self, call: &mut Call) -> Result<(), Rejection> {
        let chain = Connection::of(&call.parts.extensions).ok_or_else(no_connection)?.peer_chain();
        let peer = Peer::of(
            chain.ok_or_else(|| refuse("expected the terminator's certificate, found none".into()))?,
        );
        match self.identify(peer, call.now) {
            Ok((id, drain_at)) if self.peers.iter().any(|pattern| pattern.matches(&id)) => {
                Closing::drain_if_due(drain_at, call);
                Ok(())
            }
            Ok((id, _)) => Err(refuse(format!("expected a terminator in {:?}, found {id}", self.peers))),
            Err(rejection) if rejection.reason() == Reason::Unavailable => Err(rejection),
            Err(rejection) => {
                if Closing::mends(rejection.reason()) {
                    Closing::Evict.begin(call);
                }
                Err(refuse(format!("the terminator's own certificate is refused: {rejection}")))
            }
        }
    }

    /// Its ID, and when to ask it to reconnect.
    fn identify(&self, peer: &Peer, now: SystemTime) -> Result<(SpiffeId, Option<SystemTime>), Rejection> {
        let memo = peer.memo.load();
        let known = memo.as_ref().and_then(|memo| memo.downcast_ref::<VerifiedTerminator>());
        if let Some(known) =
            known.filter(|known| Arc::ptr_eq(&known.state, &self.state) && known.lease.holds(now))
        {
            return Ok((known.id.clone(), known.drain_at));
        }
        let mut lease = self.state.lease(now);
        let id = self.state.verify_client(&peer.chain, &mut lease)?;
        self.state.check_ban(&id, &mut lease)?;
        let drain_at = Closing::drain_at(&peer.chain, now);
        let known = VerifiedTerminator { state: self.state.clone(), lease, id: id.clone(), drain_at };
        peer.memo.store(Some(Arc::new(Box::new(known))));
        Ok((id, drain_at))
    }
}

fn refuse(detail: String) -> Rejection {
    Reason::UntrustedTerminator.because(detail)
}

fn no_connection() -> Rejection {
    Reason::Misconfigured.because(
        "the terminator's gate needs to see the connection; \
         serve with `app.into_make_service_with_connect_info::<Connection>()`",
    )
}

fn parse_tokens(bytes: &[u8]) -> Result<Vec<SecretString>, ConfigError> {
    let (mut tokens, mut faults) = (Vec::new(), Vec::new());
    for (number, line) in text::entries(&text::decode(bytes)?) {
        match check_token(line) {
            Ok(token) => tokens.push(token),
            Err(error) => faults.push(format!("line {number}: {error}")),
        }
    }
    if tokens.is_empty() && faults.is_empty() {
        faults.push("it is empty and holds no terminator token; make one with `openssl rand -hex 32`".into());
    }
    no_faults(faults).map(|()| tokens)
}

fn check_token(token: &str) -> Result<SecretString, ConfigError> {
    if token.len() < SHORTEST_TOKEN {
        return Err(ConfigError::new(format!(
            "the terminator token is too short: it needs {SHORTEST_TOKEN} characters; make one with `openssl rand -hex 32`"
        )));
    }
    if !token.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
        return Err(ConfigError::new("the terminator token must be printable ASCII, to fit in a header"));
    }
    Ok(token.into())
}

fn parse_network(text: &str) -> Result<IpNet, ConfigError> {
    let parsed = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    let network =
        parsed.map_err(|_| ConfigError::new(format!("{text:?} is not an address or a CIDR network")))?;
    let network = match (network, network.addr().to_canonical()) {
        (IpNet::V6(mapped), address @ IpAddr::V4(_)) => {
            IpNet::new(address, mapped.prefix_len().saturating_sub(96))
        }
        _ => Ok(network),
    };
    let network = network.ok().filter(|network| network.prefix_len() > 0);
    network
        .ok_or_else(|| ConfigError::new(format!("the network {text} holds every address, so it is no gate")))
}
