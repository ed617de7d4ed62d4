//! The stage that makes the peer's certificate the request's principal.

use std::{
    sync::{Arc, Weak},
    time::{Duration, SystemTime},
};

use axess_core::{
    PeerCertChain, Reason, Rejection,
    call::Call,
    credentials::Evidence,
    lease::Leased,
    memo::{CallerMemo, CallerOutcome, VerifiedPeer},
    peer::Peer,
    progress::PeerSource,
    proof::Proof,
    stage::{Flow, Stage, StageKind, StageResult},
};
use http::{Extensions, HeaderName};

use super::credential::{CertificateCredential, ResolverSettings};
use crate::connection::{Connection, attach_connection};

/// How long a refusal is remembered. Without it, each tiny request on a connection could cost a search for a path.
const REFUSAL_DURATION: Duration = Duration::from_secs(1);

/// What the resolver may assume about the stages around it.
#[derive(Clone, Debug, Default)]
pub struct StackPosition {
    /// A listener or a terminator should be in front. A request with no sign of either is then a 500.
    pub expects_listener: bool,
    /// Whether a token stage comes next, and what it accepts.
    pub next: NextStage,
}

/// The stage after the resolver, in the same layer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum NextStage {
    /// No token stage follows, so every refusal is final.
    #[default]
    NoTokens,
    /// A token stage.
    Tokens,
    /// A token stage that accepts a certificate which nobody vouches for, as the key of a bound token in this header.
    TokensBindingUnverified(HeaderName),
}

pub(super) struct ResolverStage {
    pub(super) settings: Arc<ResolverSettings>,
    pub(super) position: StackPosition,
}

/// The caller's end of TLS, which is not verified yet.
pub fn peer_of<'a>(evidence: &'a Evidence, extensions: &'a Extensions) -> Option<&'a Arc<Peer>> {
    let peer = match evidence.progress.peer_source() {
        // There is no fallback to the connection. Its certificate is the terminator's own.
        PeerSource::Terminator => evidence.peer.as_ref()?,
        PeerSource::Connection => match extensions.get::<PeerCertChain>() {
            Some(from_application) => Peer::of(from_application),
            None => Peer::of(Connection::of(extensions)?.peer_chain()?),
        },
    };
    (!peer.is_absent()).then_some(peer)
}

impl Stage for ResolverStage {
    fn kind(&self) -> StageKind {
        StageKind::Certificate
    }

    fn check(&self, call: &mut Call) -> StageResult {
        let source = call.evidence.progress.enter_mtls()?;
        attach_connection(call);
        if source == PeerSource::Connection {
            call.evidence.peer = peer_of(&call.evidence, &call.parts.extensions).cloned();
        }
        let Some(peer) = &call.evidence.peer else { return self.without_peer(source, call) };

        let memo = peer.memo.caller.load();
        let own_memo = memo.as_deref().filter(|memo| memo.owner == self.settings.memo_owner);
        match own_memo.map(|memo| &memo.outcome) {
            Some(CallerOutcome::Verified { peer: verified, in_tenant }) => {
                // The principal's lease is the certificate's, shortened by the tenant resolver.
                if let Some(proof) = in_tenant.as_ref().and_then(|proof| proof.get(call.now)) {
                    record_certificate(verified, call);
                    call.principal = proof.principal().cloned();
                    call.evidence.proofs.push(proof.clone());
                    return Ok(Flow::Pass);
                }
                if verified.lease.holds(call.now) {
                    return self.find_tenant(Arc::downgrade(peer), verified.clone(), call);
                }
            }
            Some(CallerOutcome::Refused(refusal)) => {
                if let Some(refusal) = refusal.get(call.now) {
                    return self.refuse(refusal.clone(), source, call);
                }
            }
            None => {}
        }

        let verified = match self.verify(peer, call.now) {
            Ok(verified) => Arc::new(verified),
            Err(refusal) => return self.refuse(refusal, source, call),
        };
        self.find_tenant(Arc::downgrade(peer), verified, call)
    }
}

impl ResolverStage {
    /// Verifies the peer, and remembers a refusal that was costly to find.
    #[cold]
    fn verify(&self, peer: &Peer, now: SystemTime) -> Result<VerifiedPeer, Rejection> {
        let ResolverSettings { memo_owner, attributes, .. } = &*self.settings;
        let (outcome, mut lease) = self.settings.verify(peer, now);
        let mut verified = match outcome {
            Ok(verified) => verified,
            Err(refusal) => {
                if matches!(
                    refusal.reason(),
                    Reason::UntrustedChain
                        | Reason::InvalidSvid
                        | Reason::CertificateRevoked
                        | Reason::Unavailable
                ) {
                    lease.end_within(REFUSAL_DURATION);
                    let outcome = CallerOutcome::Refused(Leased::new(refusal.clone(), lease));
                    peer.memo.caller.store(Some(Arc::new(CallerMemo { owner: *memo_owner, outcome })));
                }
                return Err(refusal);
            }
        };
        for (name, field) in attributes {
            if let Some(value) = field.value(peer, &verified) {
                verified.workload.attributes.insert(name.clone(), value.into());
            }
        }
        Ok(verified)
    }

    /// Asks the tenant resolver, sets the principal, and remembers the outcome on the peer.
    fn find_tenant(&self, peer: Weak<Peer>, verified: Arc<VerifiedPeer>, call: &mut Call) -> StageResult {
        record_certificate(&verified, call);
        let owner = self.settings.memo_owner;
        // A relay needs no tenant of its own while it only passes on another workload's token.
        let token_may_take_over = verified.is_relay && self.position.next != NextStage::NoTokens;
        let workload = verified.workload.id.clone();
        let credential = Arc::new(CertificateCredential { settings: self.settings.clone(), peer, workload });
        let now = call.now;
        let asking = async move {
            let mut lease = verified.lease.clone();
            let tenant = verified.tenants.resolve(&verified.workload.id, now, &mut lease).await;
            (verified, lease, tenant)
        };
        Flow::after(asking, move |(verified, lease, tenant), call| {
            let (proof, refusal) = match tenant {
                Ok(tenant) => {
                    (Proof::with_tenant(credential, verified.workload.in_tenant(tenant), lease.clone()), None)
                }
                Err(refusal) => (Proof::new(credential, lease.clone()), Some(refusal)),
            };
            if let Some(peer) = &call.evidence.peer {
                let in_tenant = refusal.is_none().then(|| Leased::new(proof.clone(), lease));
                let outcome = CallerOutcome::Verified { peer: verified, in_tenant };
                peer.memo.caller.store(Some(Arc::new(CallerMemo { owner, outcome })));
            }
            call.principal = proof.principal().cloned();
            call.evidence.proofs.push(proof);
            match refusal {
                None => {}
                Some(refusal) if token_may_take_over => call.evidence.progress.await_token(refusal)?,
                Some(refusal) => return Err(refusal),
            }
            Ok(Flow::Pass)
        })
    }

    /// A caller without a certificate passes, with no principal. A token may still name one.
    fn without_peer(&self, source: PeerSource, call: &Call) -> StageResult {
        let extensions = &call.parts.extensions;
        // Without connect info every caller would look anonymous, and the operator would not learn why.
        if self.position.expects_listener
            && source == PeerSource::Connection
            && Connection::of(extensions).is_none()
            && extensions.get::<PeerCertChain>().is_none()
        {
            return Err(Reason::Misconfigured.because(
                "the mTLS layer cannot see the connection; serve with `Axess::serve` or \
                 `app.into_make_service_with_connect_info::<Connection>()`, or put a terminator layer in front",
            ));
        }
        Ok(Flow::Pass)
    }

    #[cold]
    fn refuse(&self, refusal: Rejection, source: PeerSource, call: &mut Call) -> StageResult {
        if self.may_be_key_of_bound_token(&refusal, call) {
            call.principal = None;
            call.evidence.progress.await_token(refusal)?;
            return Ok(Flow::Pass);
        }
        if source == PeerSource::Connection
            && !call.is_observed
            && let Some(connection) = Connection::of(&call.parts.extensions)
        {
            connection.evict_if_reconnecting_may_help(&refusal);
        }
        Err(refusal)
    }

    /// RFC 8705, section 6.2: a certificate that nobody vouches for can still prove possession of a token.
    fn may_be_key_of_bound_token(&self, refusal: &Rejection, call: &Call) -> bool {
        // Only the first check that failed is known. So such a certificate may also be expired, or claim a
        // banned ID. It names nobody, and the token has its own expiry and bans.
        let is_only_unknown = matches!(
            refusal.reason(),
            Reason::NoSpiffeId
                | Reason::MalformedSpiffeId
                | Reason::InvalidSvid
                | Reason::UntrustedChain
                | Reason::TrustDomainMismatch
        );
        // Behind a relay the refusal may be about the relay, and then nothing shows that the caller holds the key.
        let is_direct = call.evidence.peer.as_ref().is_some_and(|peer| peer.relay.is_none());
        let NextStage::TokensBindingUnverified(token_header) = &self.position.next else { return false };
        is_only_unknown && is_direct && call.parts.headers.contains_key(token_header)
    }
}

fn record_certificate(verified: &VerifiedPeer, call: &mut Call) {
    call.evidence.spiffe_id = verified.workload.id.as_spiffe_id().cloned();
    call.evidence.certificate = Some(verified.certificate.clone());
    call.evidence.relay.clone_from(&verified.relay);
}
