//! From a token request to its authenticated client, with an audit event for the outcome.

use std::sync::Arc;

use axess_core::{
    WorkloadPrincipal, audit,
    call::Call,
    progress::{PeerSource, Progress},
};
use axess_trust::Trust;
use axum::{
    body::Body,
    extract::{FromRef, FromRequest, Request},
};
use http::header::AUTHORIZATION;

use super::{
    client::AuthenticatedClient,
    error::OAuthError,
    form::{Form, malformed},
    methods::{AuthenticationMethods, ProvedClient},
    registry::ClientRegistry,
};

/// The body has room for this many tokens: an assertion, a subject token, an actor token, and the rest.
const TOKENS_IN_BODY: usize = 4;

/// Checks a token endpoint's clients. Keep it in the router's state, for [`AuthenticatedClient`]. Cloning is cheap.
///
/// It reads the certificate from an Axess listener, or from a terminator's layer. No other Axess layer belongs in front.
///
/// ```
/// use axess::oauth::{AuthenticatedClient, Client, ClientAuthenticator, ClientTable};
/// use axum::{Router, routing::post};
///
/// async fn token(client: AuthenticatedClient) -> String {
///     format!("a token for {}", client.client_id())
/// }
///
/// # let trust = axess_testkit::Ca::new("prod.example.com").trust();
/// let clients = ClientTable::new();
/// clients.insert(Client::new("billing").x509_svid("spiffe://prod.example.com/billing".parse()?));
/// let authenticator = ClientAuthenticator::new("https://login.example.com", &trust, clients);
/// let app: Router = Router::new().route("/token", post(token)).with_state(authenticator);
/// # Ok::<_, axess::BoxError>(())
/// ```
#[derive(Clone)]
pub struct ClientAuthenticator(pub(super) Arc<AuthenticationMethods>);

impl ClientAuthenticator {
    /// `issuer` is our own issuer URL, which must be a JWT-SVID's only audience.
    pub fn new(issuer: impl Into<String>, trust: &Trust, registry: impl ClientRegistry) -> Self {
        Self(Arc::new(AuthenticationMethods::new(issuer.into(), trust, Box::new(registry))))
    }

    async fn authenticate(&self, request: Request) -> Result<AuthenticatedClient, OAuthError> {
        let (parts, body) = request.into_parts();
        let mut call = Call::new(parts, self.0.state().clock.now());
        call.evidence.progress.check_not_waived()?;
        let source = call.evidence.progress.peer_source();
        // Whom an earlier layer took the caller for is not the client's proof. The peer stays, to be verified
        // anew, and so does the relay that the request came through.
        call.principal = None;
        // The earlier proofs stay too. They can only end the client's validity sooner.
        call.evidence.token = None;
        call.evidence.certificate = None;
        call.evidence.spiffe_id = None;
        call.evidence.home_tenant = None;
        call.evidence.progress = match source {
            PeerSource::Connection => Progress::Arrived,
            PeerSource::Terminator => Progress::PastTerminator,
        };
        match self.check_request(&mut call, body).await {
            Ok((proved, principal, form)) => {
                audit::report(&call, None);
                // Cedar asks whether a credential was looked for. The mTLS stage has not run for every method.
                call.evidence.progress = Progress::PastMtls(source);
                Ok(AuthenticatedClient {
                    client: proved.client,
                    issuer: self.0.issuer.clone(),
                    authenticated_at: call.now,
                    principal,
                    thumbprint: proved.thumbprint,
                    form,
                    #[cfg(feature = "cedar")]
                    caller: axess_cedar::caller::caller_of(&call.into_parts()),
                })
            }
            Err(mut error) => {
                audit::report(&call, error.rejection.as_ref());
                error.tried_basic = call.parts.headers.contains_key(AUTHORIZATION);
                Err(error)
            }
        }
    }

    async fn check_request(
        &self,
        call: &mut Call,
        body: Body,
    ) -> Result<(ProvedClient, WorkloadPrincipal, Form), OAuthError> {
        let max_bytes = self.0.state().limits.token_bytes.saturating_mul(TOKENS_IN_BODY);
        let body = axum::body::to_bytes(body, max_bytes)
            .await
            .map_err(|_| malformed("the body is too large, or cut short"))?;
        let mut form = Form::parse(&call.parts.headers, &body)?;
        let credentials = form.take_credentials(&call.parts.headers)?;
        let proved = self.0.check(&credentials, call).await?;
        let principal = call.principal.clone().ok_or_else(|| call.evidence.no_credential())?;
        Ok((proved, principal, form))
    }
}

impl<S: Sync> FromRequest<S> for AuthenticatedClient
where
    ClientAuthenticator: FromRef<S>,
{
    type Rejection = OAuthError;

    async fn from_request(request: Request, state: &S) -> Result<Self, OAuthError> {
        ClientAuthenticator::from_ref(state).authenticate(request).await
    }
}

axess_core::opaque_debug!(ClientAuthenticator);
