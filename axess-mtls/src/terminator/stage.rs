//! The stage that takes the identity headers out of a request, checks the gate, and only then reads them.

use std::{sync::Arc, time::SystemTime};

use axess_core::{
    ConfigError, PeerCertChain, Reason, Rejection,
    cache::Cache,
    call::Call,
    peer::{Forwarded, Peer},
    stage::{Flow, Stage, StageKind, StageResult},
};
use axess_trust::x509::svid::check_chain_length;
use http::{HeaderMap, HeaderName};

use super::{
    format::Encoding,
    gate::{Gate, PassedGate},
    headers::{HeaderValues, IdentityHeaders, parse_header_name},
    reader::HeaderReader,
    relay_token::RelayTokens,
    source_ip::SourceIpOrigin,
};
use crate::connection::attach_connection;

/// What the resolver will come to remember on a peer, beside copies of its names.
const MEMO_BYTES: usize = 1280;

pub(super) struct TerminatorStage {
    identity_header: HeaderName,
    chain_header: Option<HeaderName>,
    verify_header: Option<HeaderName>,
    also_removed: Vec<HeaderName>,
    gate: Gate,
    relay_tokens: Option<RelayTokens>,
    source_ip: Option<SourceIpOrigin<HeaderName>>,
    reader: HeaderReader,
    /// What given header bytes say, which never changes. An entry needs no lease: the gate is checked
    /// before it is looked up, and the resolver's memo on the peer has a lease of its own.
    peers: Cache<Peer>,
}

impl TerminatorStage {
    pub(super) fn new(
        reader: HeaderReader,
        gate: Gate,
        relay_tokens: Option<RelayTokens>,
        source_ip: Option<SourceIpOrigin>,
    ) -> Result<Self, ConfigError> {
        let HeaderReader { format, trust, .. } = &reader;
        Ok(Self {
            identity_header: parse_header_name(&format.header)?,
            chain_header: format.chain_header.as_deref().map(parse_header_name).transpose()?,
            verify_header: format.verify_header.as_deref().map(parse_header_name).transpose()?,
            also_removed: format
                .also_removed
                .iter()
                .map(|name| parse_header_name(name))
                .collect::<Result<_, _>>()?,
            gate,
            relay_tokens,
            source_ip: source_ip.map(|origin| origin.parse(&reader.format)).transpose()?,
            peers: Cache::new("header", &trust.limits),
            reader,
        })
    }

    fn take_identity_headers(&self, headers: &mut HeaderMap) -> IdentityHeaders {
        let identity = HeaderValues::take(headers, Some(&self.identity_header));
        let chain = HeaderValues::take(headers, self.chain_header.as_ref());
        let verify = HeaderValues::take(headers, self.verify_header.as_ref());
        for name in &self.also_removed {
            headers.remove(name);
        }
        IdentityHeaders { identity, chain, verify }
    }

    /// The peer that the headers describe. Asking for the proof keeps any path from skipping the gate.
    fn peer(
        &self,
        headers: &IdentityHeaders,
        _: PassedGate,
        now: SystemTime,
    ) -> Result<Option<Arc<Peer>>, Rejection> {
        let limits = &self.reader.trust.limits;
        let (max, size) = (limits.header_bytes, headers.total_bytes());
        if size > max {
            return Err(Reason::TooLarge
                .because(format!("expected at most {max} bytes of identity headers, found {size}")));
        }
        let key = headers.cache_key();
        if let Some(peer) = self.peers.get(&key, now) {
            return Ok(Some(peer));
        }
        self.read_and_remember(headers, &key, now)
    }

    #[cold]
    fn read_and_remember(
        &self,
        headers: &IdentityHeaders,
        key: &[u8],
        now: SystemTime,
    ) -> Result<Option<Arc<Peer>>, Rejection> {
        let Some(peer) = self.reader.read(headers)? else { return Ok(None) };
        // The resolver checks this too, but a chain that is too long should not take room in the cache.
        for peer in peer.relay.as_deref().into_iter().chain([&peer]) {
            check_chain_length(peer.chain.len(), &self.reader.trust.limits)?;
        }
        let peer = Arc::new(peer);
        self.peers.insert(key, peer.clone(), MEMO_BYTES + heap_bytes_of(&peer), now);
        Ok(Some(peer))
    }
}

impl Stage for TerminatorStage {
    fn kind(&self) -> StageKind {
        StageKind::Terminator
    }

    fn check(&self, call: &mut Call) -> StageResult {
        // The headers are removed first, so that no handler, response hook or log can see them.
        let gate_token = HeaderValues::take(&mut call.parts.headers, Some(self.gate.token_header()));
        let relay_header = self.relay_tokens.as_ref().map(|tokens| &tokens.header);
        let relay_token = HeaderValues::take(&mut call.parts.headers, relay_header);
        let headers = if call.is_observed {
            // The service's own checks still guard it, and they may read these headers.
            self.take_identity_headers(&mut call.parts.headers.clone())
        } else {
            self.take_identity_headers(&mut call.parts.headers)
        };
        call.evidence.progress.enter_terminator()?;
        attach_connection(call);
        // A chain from the application's own TLS code is the terminator's, and must not name the caller.
        call.parts.extensions.remove::<PeerCertChain>();
        call.response_headers.vary_client_cert = self.reader.format.encoding == Encoding::Rfc9440;

        let passed = if headers.any_is_present() || self.gate.applies_without_identity(&gate_token) {
            self.gate.check(&gate_token, call)?
        } else if self.source_ip.is_some()
            && let Ok(passed) = self.gate.check(&gate_token, call)
        {
            // Such a request need not pass the gate, but its address counts only if it does.
            passed
        } else {
            return Ok(Flow::Pass);
        };
        if let Some(origin) = &self.source_ip {
            call.evidence.forwarded_ip = origin.read(&call.parts, passed)?;
        }
        if headers.any_is_present() {
            let peer = self.peer(&headers, passed, call.now)?;
            // A terminator that can meet a relay does not start without these.
            if let Some(relay_tokens) = &self.relay_tokens
                && peer.as_ref().is_some_and(|peer| peer.relay.is_some())
            {
                relay_tokens.check(&relay_token)?;
            }
            call.evidence.peer = peer;
        }
        Ok(Flow::Pass)
    }
}

/// An estimate for the cache. The resolver copies the names: from the certificate, which can consist
/// mostly of them, or else twice from the terminator's account.
fn heap_bytes_of(peer: &Peer) -> usize {
    const STRING_OVERHEAD: usize = 48;
    let mut bytes: usize = peer.chain.iter().map(|der| 2 * der.len()).sum();
    if let Some(Forwarded { uris, dns, subject, .. }) = &peer.forwarded {
        let names = uris.iter().flatten().chain(dns).chain(subject);
        let copies = if peer.chain.is_empty() { 3 } else { 1 };
        bytes += names.map(|name| copies * (STRING_OVERHEAD + name.len())).sum::<usize>();
    }
    bytes + peer.relay.as_deref().map_or(0, heap_bytes_of)
}
