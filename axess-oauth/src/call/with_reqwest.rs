//! reqwest's clients as the transport, and its requests and responses.

use std::sync::Arc;

use axess_core::BoxError;
use axess_trust::fetch::is_loopback;
use axum::body::Body;
use http::{Request, Response};
use reqwest::{ClientBuilder, ResponseBuilderExt, redirect::Policy};
use rustls::{ClientConfig, NoKeyLog};
use tower::{Layer, service_fn};

use super::{
    body::ReadAhead,
    client::Client,
    error::{CallError, CallErrorKind},
    layer::CallLayer,
    transport::Transport,
};

/// The function is called for each certificate of ours, and must give the config to `tls_backend_preconfigured`.
/// Redirects are turned off, whatever it sets. So are proxies, for a plain callee or one on this machine.
impl<F> Layer<F> for CallLayer
where
    F: Fn(ClientConfig) -> ClientBuilder + Send + Sync + 'static,
{
    type Service = Client;

    fn layer(&self, builder: F) -> Client {
        let origin = &self.0.destination.origin;
        // reqwest would give a plain request, token and all, to the proxy that `HTTP_PROXY` names.
        let is_direct = !origin.is_https() || is_loopback(origin.url());
        self.over(Box::new(move |mut tls| {
            // This does nothing, but it lives exactly as long as a copy of this config does.
            tls.key_log = Arc::new(NoKeyLog);
            let config_in_use = Arc::downgrade(&tls.key_log);
            let builder = builder(tls).redirect(Policy::none());
            let client = if is_direct { builder.no_proxy() } else { builder }.build()?;
            if config_in_use.strong_count() == 0 {
                return Err("the reqwest client would not check the server as we do; give it the config by tls_backend_preconfigured".into());
            }
            Ok(Transport::new(service_fn(move |request| send_with(client.clone(), request))))
        }))
    }
}

async fn send_with(client: reqwest::Client, request: Request<ReadAhead>) -> Result<Response<Body>, BoxError> {
    let request = request.map(reqwest::Body::wrap).try_into()?;
    // reqwest's error would show the query, which may hold a secret.
    let response = client.execute(request).await.map_err(reqwest::Error::without_url)?;
    Ok(Response::from(response).map(Body::new))
}

impl Client {
    /// Like [`send`](Self::send), with reqwest's types.
    ///
    /// Of the request's own settings, a time-out counts only if the client was made from a `reqwest::ClientBuilder`.
    pub async fn execute(&self, request: reqwest::Request) -> Result<reqwest::Response, CallError> {
        let invalid = |cause: BoxError| {
            CallError::caused_by(CallErrorKind::InvalidRequest, "the request is malformed", cause)
        };
        let url = request.url().clone();
        let request = Request::try_from(request)
            .map_err(|error: reqwest::Error| invalid(error.without_url().into()))?;
        let (mut head, body) = self.send(request).await?.into_parts();
        let with_url = Response::builder().url(url).body(()).map_err(|error| invalid(error.into()))?;
        head.extensions.extend(with_url.into_parts().0.extensions);
        Ok(Response::from_parts(head, reqwest::Body::wrap(ReadAhead::new(body))).into())
    }
}
