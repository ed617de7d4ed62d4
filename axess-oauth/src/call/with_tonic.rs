//! tonic's channels as the transport.

use axum::body::Body;
use http::Request;
use tonic::transport::{Channel, Endpoint};
use tower::{Layer, ServiceExt};

use super::{
    body::ReadAhead,
    client::Client,
    layer::CallLayer,
    transport::{Transport, connect_within},
};

/// Each certificate of ours gets a channel with the endpoint's settings, such as its time-out. Its own TLS settings are
/// not used.
impl Layer<Endpoint> for CallLayer {
    type Service = Client;

    fn layer(&self, endpoint: Endpoint) -> Client {
        let origin = self.0.destination.origin.clone();
        let timeout = endpoint.get_connect_timeout().unwrap_or(self.0.sources.timeout);
        self.over(Box::new(move |mut tls| {
            // A channel sends each request to its endpoint, whatever the request's own URL.
            if !origin.is_of(endpoint.uri()) {
                return Err("the tonic endpoint is for another origin".into());
            }
            tls.alpn_protocols = vec![b"h2".into()];
            let endpoint = endpoint.clone().origin(endpoint.uri().clone());
            let channel = Channel::new(connect_within(timeout, tls, origin.url()), endpoint)
                .map_request(|request: Request<ReadAhead>| request.map(tonic::body::Body::new))
                .map_response(|response| response.map(Body::new))
                .map_err(Into::into);
            Ok(Transport::new(channel))
        }))
    }
}
