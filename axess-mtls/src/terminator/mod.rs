//! Identity from a terminator's headers, behind a gate.
//!
//! # What stops a client from sending its own `x-forwarded-client-cert`
//!
//! Nothing stops it from sending one. These keep it from counting:
//!
//! | The client | What happens | Where |
//! |---|---|---|
//! | goes around the proxy | It lacks the proxy's secret, certificate or address, and gets 401. A terminator without a gate cannot be built. | `gate` |
//! | goes through a proxy that appends its own element | Only the last element counts. The one before it counts only if the last is a configured relay. | `reader` |
//! | goes through a relay's TCP route, which passes its header on | It lacks the relay token. A terminator with relays and no such token cannot be built. | `relay_token` |
//! | leaves a quote open, to swallow the proxy's element | The whole value must obey the grammar. | `xfcc` |
//! | goes through a proxy that adds a second header line | A repeated header is refused. | `reader` |
//! | has a certificate with a comma in a SAN | Envoy's text format does not escape it, so the rest reads as a new element. An element that may be the rest of a name names nobody. A comma in the one SPIFFE ID shows only if the certificate is forwarded. | `xfcc` |
//! | hopes that a handler reads the header | The headers of the configured format are removed from every request, unless `danger_observe_only` is on. | `stage` |
//!
//! One thing is the proxy's duty: it must replace or extend the header on every request that it lets
//! through the gate, also when the client has no certificate. A header that the proxy passes on
//! unchanged looks exactly like its own. The same holds for a relay.
//!
//! A service that has no terminator never reads these headers, and does not remove them either.

mod credential;
mod decode;
mod format;
mod gate;
mod gate_tokens;
mod headers;
mod linkerd;
mod presets;
mod reader;
mod relay_token;
mod settings;
mod source_ip;
mod stage;
mod start_check;
mod xfcc;

use std::path::PathBuf;

use axess_core::{ConfigError, Guard, IdPattern, peer::Assurance, pipeline::Pipeline};
use axess_trust::{Trust, state::TrustState};
pub use format::{Encoding, HeaderFormat};
pub use gate::GateTransport;
use gate_tokens::TokenOrigin;
pub use reader::uris_of;
pub use relay_token::RELAY_TOKEN_HEADER;
pub use settings::{HeaderLayout, TerminatorSettings};
pub use source_ip::{CheckSource, SourceIpOrigin};

/// A proxy that ends TLS in front of us, and says in headers who the client was.
///
/// Anyone can send such headers, so it needs a gate: proof that a request came through the proxy.
/// A request that has an identity header or a gate token must pass every kind of gate that is set.
/// Any other request skips them, unless [`require_gate`](Self::require_gate) is set.
///
/// The proxy must also overwrite or extend the identity header on each request. If it passes a client's
/// own header on, no gate can tell.
///
/// ```
/// use axess::{
///     Axess,
///     terminator::{HeaderFormat, Terminator},
/// };
///
/// # let trust = axess_testkit::Ca::new("prod.example.com").trust();
/// # let secret = "a secret that the proxy adds";
/// let terminator = Terminator::new(HeaderFormat::istio()).token(secret);
/// let axess = Axess::builder(&trust).terminator(terminator).build()?;
/// # Ok::<_, axess::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Terminator(TerminatorSettings);

impl Terminator {
    /// A terminator that writes this format, with no gate yet.
    pub fn new(format: HeaderFormat) -> Self {
        Self(TerminatorSettings::new(format))
    }

    /// Gate: the terminator adds this secret, of at least 16 characters. Call it again to accept
    /// several during a rotation.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.0.gate.tokens.push(TokenOrigin::Given(token.into().into()));
        self
    }

    /// Gate: like [`token`](Self::token), from a watched file with one gate token on each line.
    pub fn token_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.0.gate.token_file = Some(path.into());
        self
    }

    /// Gate: like [`token`](Self::token), from an environment variable with one gate token on each line.
    pub fn token_env(mut self, variable: impl Into<String>) -> Self {
        self.0.gate.tokens.push(TokenOrigin::Environment(variable.into()));
        self
    }

    /// The header that carries the gate token. Default `x-terminator-token`.
    pub fn token_header(mut self, name: impl Into<String>) -> Self {
        self.0.gate.token_header = Some(name.into());
        self
    }

    /// Gate: the terminator reaches our TLS listener with an X.509-SVID that matches one of these patterns.
    pub fn peer(mut self, pattern: IdPattern) -> Self {
        self.0.gate.peers.push(pattern);
        self
    }

    /// Gate: the request comes over a Unix socket, whose file mode keeps others out.
    pub fn unix_socket(mut self) -> Self {
        self.0.gate.unix_socket = true;
        self
    }

    /// Gate: the request comes from one of these addresses or CIDR networks.
    ///
    /// It is the weakest gate, since all that shares or relays through the address passes too.
    /// Use it alone only for a product that cannot add a header. Behind a mesh, that is an error.
    pub fn network(mut self, network: impl Into<String>) -> Self {
        self.0.gate.networks.push(network.into());
        self
    }

    /// Makes every request pass the gate: also one with only a bearer token, and one with no
    /// credential for a public route. Keep health probes that go round the proxy outside the layer.
    pub fn require_gate(mut self) -> Self {
        self.0.gate.is_always_required = true;
        self
    }

    /// A relay speaks for an earlier element of `x-forwarded-client-cert` only if `x-relay-token` holds a secret
    /// from this watched file, which has one on each line.
    ///
    /// Have the gateway's HTTP route add it. A client that comes through a TCP route of the same gateway can write
    /// any element, and lacks the secret. So a terminator that has relays does not start without it.
    pub fn relay_token_file(self, path: impl Into<PathBuf>) -> Self {
        Self(TerminatorSettings { relay_token_file: Some(path.into()), ..self.0 })
    }

    /// Takes `context.request.source_ip` from the last entry of this header, such as `x-forwarded-for`, in a request
    /// that has passed the gate. The proxy must set or extend the header on every request.
    pub fn source_ip_header(self, name: impl Into<String>) -> Self {
        Self(TerminatorSettings { source_ip: Some(SourceIpOrigin::Header(name.into())), ..self.0 })
    }

    /// Refuses a caller whose certificate the terminator does not forward. One that it forwards is always verified
    /// against its domain's bundle, if there is one.
    pub fn reverify(self) -> Self {
        Self(TerminatorSettings { reverify: true, ..self.0 })
    }

    /// Says that the proxy checks each trust domain against that domain's own roots, as Envoy's SPIFFE validator does.
    ///
    /// With several domains, Axess otherwise needs each caller's certificate and its domain's bundle. If the proxy
    /// has one list of CAs, this lets each of them name any workload.
    pub fn danger_proxy_verifies_each_domain(self) -> Self {
        Self(TerminatorSettings { assurance: Assurance::DomainRoots, ..self.0 })
    }

    /// A layer that checks the gate, reads and removes the headers, and leaves the peer for an
    /// [`MtlsResolver`](crate::MtlsResolver) behind it.
    pub fn layer(self, trust: &Trust) -> Result<Guard, ConfigError> {
        let stage = self.0.start(trust)?.stage;
        let clock = TrustState::of(trust).clock.clone();
        Ok(Pipeline { stages: vec![stage], clock, ..Pipeline::default() }.into_guard())
    }
}

impl TerminatorSettings {
    /// What the builder's calls have set.
    pub fn of(terminator: Terminator) -> Self {
        terminator.0
    }
}

axess_core::opaque_debug!(Terminator);
