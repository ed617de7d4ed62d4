//! Sends a request with our credentials, and once more if the callee refuses them.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use axess_core::{BoxError, sync::BoxFuture};
use axum::body::Body;
use bytes::Bytes;
use http::{
    HeaderValue, Request, Response, StatusCode,
    header::{AUTHORIZATION, HOST, WWW_AUTHENTICATE},
    request::Parts,
};
use tower::{Service, ServiceExt};

use super::{
    body::ReadAhead,
    credentials::Credentials,
    dpop::ProofOf,
    error::{CallError, CallErrorKind},
    grant::Grant,
    state::CalleeState,
    tls::ServerTls,
    transport::{Open, Pools},
};

/// An HTTP client for one [`Callee`](super::Callee). It is a tower service, so tonic's clients take it as their channel.
///
/// It follows no redirect, and has no time-out of its own. Cloning is cheap.
///
/// ```
/// use axess::call::Client;
/// use axum::{body::Body, http::Request};
///
/// async fn entry(ledger: &Client) -> Result<Body, axess::BoxError> {
///     let response = ledger.send(Request::get("/entries/42").body(Body::empty())?).await?;
///     Ok(response.into_body())
/// }
/// ```
#[derive(Clone)]
pub struct Client {
    pub(super) callee: Arc<CalleeState>,
    pools: Arc<Pools>,
    user_token: Option<Arc<str>>,
}

/// Why a callee has turned a request away before acting on it.
enum Refusal {
    WantsNonce,
    Unauthenticated,
}

impl Client {
    /// Sends a request, whose URI is a path or a URL of the callee.
    ///
    /// After a 401 it gets a new token and sends the request once more, if its body was all at hand. The issuer and the
    /// scopes are always those that were configured, whatever the callee's challenge names.
    pub fn send<B>(
        &self,
        request: Request<B>,
    ) -> impl Future<Output = Result<Response<Body>, CallError>> + Send + use<B>
    where
        B: http_body::Body<Data = Bytes> + Send + 'static,
        B::Error: Into<BoxError>,
    {
        self.clone().send_whole(request.map(Body::new))
    }

    /// A client on the same connections that calls for a user. It exchanges the user's access token at the issuer.
    ///
    /// Give the token without `Bearer`. It goes only to the issuer, and never to the callee.
    #[must_use]
    pub fn on_behalf_of(&self, user_token: &str) -> Self {
        Self { user_token: Some(user_token.into()), ..self.clone() }
    }

    pub(super) fn new(callee: Arc<CalleeState>, open: Box<Open>) -> Self {
        Self { callee, pools: Arc::new(Pools::new(open)), user_token: None }
    }

    async fn send_whole(self, request: Request<Body>) -> Result<Response<Body>, CallError> {
        let (mut head, body) = request.into_parts();
        head.uri = self.callee.destination.resolve(&head.uri)?;
        // Another `Host` would lead a gateway to give our token to another service.
        head.headers.remove(HOST);
        let Some(tls) = &self.callee.tls else {
            return Err(CallError::new(
                CallErrorKind::Transport,
                "a test stack calls nobody; build a `Callee` for your own stand-in",
            ));
        };
        let keeper = self.callee.keeper_for(self.user_token.as_ref())?;
        let mut credentials = keeper.current().await?;
        let (mut body, mut has_sent_nonce, mut has_renewed) = (ReadAhead::new(body), false, false);
        loop {
            let spare = body.try_clone();
            let response = self.send_once(head.clone(), body, &credentials, tls).await?;
            match self.refusal_in(&response) {
                Some(Refusal::WantsNonce) if !has_sent_nonce => has_sent_nonce = true,
                Some(Refusal::Unauthenticated) if !has_renewed => {
                    has_renewed = true;
                    // This is done even if the body is gone, so that the caller's own next attempt can pass.
                    let Some(renewed) = keeper.instead_of(&credentials).await? else { return Ok(response) };
                    credentials = renewed;
                }
                Some(_) | None => return Ok(response),
            }
            let Some(spare) = spare else { return Ok(response) };
            body = spare;
        }
    }

    async fn send_once(
        &self,
        mut head: Parts,
        body: ReadAhead,
        credentials: &Credentials,
        tls: &ServerTls,
    ) -> Result<Response<Body>, CallError> {
        self.add_token(&mut head, credentials)?;
        let failed = |cause| {
            CallError::caused_by(
                CallErrorKind::Transport,
                format_args!("cannot call {}", self.callee.sources.callee),
                cause,
            )
        };
        let transport = self.pools.presenting(credentials.certificate.as_ref(), tls).map_err(failed)?;
        transport.oneshot(Request::from_parts(head, body)).await.map_err(failed)
    }

    fn add_token(&self, head: &mut Parts, credentials: &Credentials) -> Result<(), CallError> {
        let Some(token) = credentials.token.as_ref().map(|timed| &timed.token) else { return Ok(()) };
        head.headers.insert(AUTHORIZATION, token.header.clone());
        head.headers.remove("dpop");
        let CalleeState { sources, nonce, destination, .. } = &*self.callee;
        let Some(key) = sources.grant.as_ref().and_then(Grant::dpop_key) else { return Ok(()) };
        let url = format!("{}{}", destination.origin.as_str(), head.uri.path());
        let proof = key.sign(&ProofOf {
            method: &head.method,
            url: &url,
            token_hash: Some(token.hash),
            nonce,
            now: sources.clock.now(),
        })?;
        let mut proof = HeaderValue::try_from(proof).map_err(CallError::no_token)?;
        proof.set_sensitive(true);
        head.headers.insert("dpop", proof);
        Ok(())
    }

    /// It also keeps the response's nonce, which any response may bring.
    fn refusal_in(&self, response: &Response<Body>) -> Option<Refusal> {
        const GRPC_UNAUTHENTICATED: &str = "16";
        let headers = response.headers();
        let has_nonce = self.callee.nonce.take_from(headers);
        // A gRPC status is among the headers only if the call has ended before any message.
        let is_refused = response.status() == StatusCode::UNAUTHORIZED
            || headers.get("grpc-status").is_some_and(|status| status == GRPC_UNAUTHENTICATED);
        let says = |code: &str| {
            let mut explanations =
                headers.get_all(WWW_AUTHENTICATE).iter().chain(headers.get("grpc-message"));
            explanations.any(|value| value.to_str().is_ok_and(|text| text.contains(code)))
        };
        // Only the person can sign in again. A new token of ours would be refused in the same way.
        if !is_refused || says("insufficient_user_authentication") {
            return None;
        }
        Some(if has_nonce && says("use_dpop_nonce") { Refusal::WantsNonce } else { Refusal::Unauthenticated })
    }
}

impl<B> Service<Request<B>> for Client
where
    B: http_body::Body<Data = Bytes> + Send + 'static,
    B::Error: Into<BoxError>,
{
    type Response = Response<Body>;
    type Error = CallError;
    type Future = BoxFuture<Result<Response<Body>, CallError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), CallError>> {
        // Which pool a request takes is known only once it has its credentials.
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        Box::pin(self.send(request))
    }
}

axess_core::opaque_debug!(Client);
