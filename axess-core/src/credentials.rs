//! What the caller has proved. Stages write it as [`Evidence`], and handlers read it as [`Credentials`].

use core::net::{IpAddr, SocketAddr};
use std::{fmt, sync::Arc, time::SystemTime};

use smallvec::SmallVec;

use crate::{
    call_id::CallId,
    certificate::Certificate,
    challenge::Challenge,
    claim_demand::ClaimDemand,
    id::{SpiffeId, WorkloadId},
    peer::Peer,
    progress::{PeerSource, Progress},
    proof::Proof,
    rejection::{Reason, Rejection, with_challenge},
    token::{Token, TokenDemand},
    transport::Transport,
    validity::Validity,
};

/// What the caller proved, beside who it is. It is in the request's extensions, and an axum extractor.
///
/// ```
/// use axess::workload::Credentials;
///
/// async fn handler(credentials: Credentials) -> String {
///     match credentials.token() {
///         Some(token) => format!("your scopes are {:?}", token.scopes),
///         None => "you sent no token".to_owned(),
///     }
/// }
/// # let _: axum::Router = axum::Router::new().route("/", axum::routing::get(handler));
/// ```
#[derive(Clone)]
pub struct Credentials(pub(crate) Evidence);

/// What the stages have found so far.
#[derive(Clone, Debug, Default)]
pub struct Evidence {
    /// The caller's end of TLS, as it was presented. It may not be verified: only `certificate` is.
    pub peer: Option<Arc<Peer>>,
    /// The caller's SPIFFE ID, from a verified certificate or token.
    pub spiffe_id: Option<SpiffeId>,
    /// The caller's certificate, once it is verified.
    pub certificate: Option<Arc<Certificate>>,
    /// The caller's token, once it is verified and its `cnf` is checked.
    pub token: Option<Arc<Token>>,
    /// The relay that spoke for the caller.
    pub relay: Option<SpiffeId>,
    /// Whom the certificate named, where it does not count because the service requires a token too.
    pub caller_without_token: Option<WorkloadId>,
    /// The caller's own tenant, if it is a [cross-tenant workload](crate::cross_tenant) and the request is in another.
    pub home_tenant: Option<String>,
    /// Whether a token or a session has said which tenant the request is in.
    pub is_tenant_stated: bool,
    /// How far the request has come.
    pub progress: Progress,
    /// What a refusal offers, once the token stage has seen the request.
    pub challenge: Challenge,
    /// One for each credential that the admission rests on, and one for a token's tenant that another look-up gives.
    pub proofs: SmallVec<[Arc<Proof>; 2]>,
    /// The request's connection, if one of our listeners has accepted it.
    pub transport: Option<Arc<dyn Transport>>,
    /// The other end of that connection, if our connect info tells it.
    pub peer_addr: Option<SocketAddr>,
    /// The client's address, as a terminator that has passed the gate states it.
    pub forwarded_ip: Option<IpAddr>,
    /// The first layer makes it, and every audit event of the request has it.
    pub call_id: CallId,
}

impl Credentials {
    /// The SPIFFE ID, if the caller proved an SVID of either kind.
    pub fn spiffe_id(&self) -> Option<&SpiffeId> {
        self.0.spiffe_id.as_ref()
    }

    /// The caller's certificate.
    pub fn certificate(&self) -> Option<&Certificate> {
        self.0.certificate.as_deref()
    }

    /// The caller's token.
    pub fn token(&self) -> Option<&Token> {
        self.0.token.as_deref()
    }

    /// The configured relay through which the call came.
    pub fn relay(&self) -> Option<&SpiffeId> {
        self.0.relay.as_ref()
    }

    /// The caller's own tenant, if it is a cross-tenant workload and this request is in another.
    pub fn home_tenant(&self) -> Option<&str> {
        self.0.home_tenant.as_deref()
    }

    /// Whether they are still valid later. This is how a tonic service gets what axum's extractor gives.
    pub fn validity(&self) -> Validity {
        self.0.validity()
    }
}

impl Evidence {
    /// The evidence that an earlier layer left in a request's extensions.
    pub fn of(credentials: &Credentials) -> &Self {
        &credentials.0
    }

    /// The form in which it goes into a request's extensions.
    pub fn into_credentials(self) -> Credentials {
        Credentials(self)
    }

    /// What judges these credentials again.
    pub fn validity(&self) -> Validity {
        Validity::new(self.proofs.clone(), self.peer.clone())
    }

    /// For a service that requires a token, and a `caller` that has only a certificate. The request goes on as a
    /// stranger's, so that public routes still answer. The caller must no longer be the principal.
    pub fn set_certificate_aside(&mut self, caller: WorkloadId) {
        (self.spiffe_id, self.certificate, self.relay) = (None, None, None);
        self.caller_without_token = Some(caller);
    }

    /// Refuses a caller that lacks the token that a route demands.
    pub fn check_token_demand(&self, demand: TokenDemand) -> Result<(), Rejection> {
        let Some(needed) = demand.needed() else { return Ok(()) };
        if !self.progress.has_sought_token() {
            return Err(Reason::Misconfigured.because(format!(
                "this route needs {needed}, but no token layer ran; add an issuer or JWT-SVIDs"
            )));
        }
        if demand == TokenDemand::AnyToken {
            return match self.token {
                Some(_) => Ok(()),
                None => Err(self.token_required("expected a token on this route, found none")),
            };
        }
        let found = match &self.token {
            Some(token) if token.bound => return Ok(()),
            Some(_) => "a bearer token",
            None => "no token",
        };
        let detail = format!("expected a bound token on this route, found {found}");
        Err(with_challenge(Reason::BindingRequired.because(detail), &self.challenge))
    }

    /// Refuses a caller whose token lacks the claims that a route demands.
    pub fn check_claim_demand(&self, demand: &ClaimDemand, now: SystemTime) -> Result<(), Rejection> {
        let Some(token) = &self.token else { return self.check_token_demand(TokenDemand::AnyToken) };
        // A new sign-in can bring the scopes too, so it is asked for first.
        let refusal = if let Some(detail) = demand.other_acr(token).or_else(|| demand.old_sign_in(token, now))
        {
            Reason::InsufficientUserAuthentication.because(detail)
        } else if let Some(detail) = demand.lacking_scopes(token) {
            Reason::InsufficientScope.because(detail)
        } else {
            return Ok(());
        };
        Err(with_challenge(refusal, &self.challenge))
    }

    /// The refusal for a caller that presented nothing. It names what the layers looked for.
    ///
    /// For a request whose refusal was only observed, it is that refusal.
    pub fn no_credential(&self) -> Rejection {
        if let Err(refusal) = self.progress.check_not_waived() {
            return refusal;
        }
        if let Some(caller) = &self.caller_without_token {
            return self
                .token_required(&format!("expected a token beside the certificate of {caller}, found none"));
        }
        let certificate = match self.progress.peer_source() {
            PeerSource::Connection => "a client certificate",
            PeerSource::Terminator => "a client certificate in the terminator's identity header",
        };
        if self.progress.has_sought_token() {
            let detail = format!("expected {certificate} or a bearer token, found neither");
            return with_challenge(Reason::NoCredential.because(detail), &self.challenge);
        }
        Reason::NoCredential.because(format!("expected {certificate}, found none"))
    }

    fn token_required(&self, detail: &str) -> Rejection {
        let detail = format!("{detail}; if the caller sent one, a proxy has removed it");
        with_challenge(Reason::TokenRequired.because(detail), &self.challenge)
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("spiffe_id", &self.spiffe_id())
            .field("certificate", &self.certificate())
            .field("token", &self.token())
            .field("relay", &self.relay())
            .finish()
    }
}
