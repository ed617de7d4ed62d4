//! The tower layer, which makes a [`Client`] of a way to connect.

use std::sync::Arc;

use super::{
    client::Client,
    credentials::Sources,
    origin::Destination,
    state::CalleeState,
    tls::ServerTls,
    transport::{Open, open_hyper},
};

/// Our credentials for one [`Callee`](super::Callee), as a tower layer. Its clones and clients share their tokens.
///
/// After a rotation it needs new connections, so it wraps a way to make a client, and not a client:
///
/// | Give [`layer`](tower::Layer::layer) | Feature |
/// |---|---|
/// | A function from a `rustls::ClientConfig` to a `reqwest::ClientBuilder` that uses it | `reqwest` |
/// | A tonic `Endpoint` for the callee's URL | `tonic` |
///
/// [`client`](Self::client) needs neither.
#[derive(Clone)]
pub struct CallLayer(pub(super) Arc<CalleeState>);

impl CallLayer {
    /// A client with connections of its own, over HTTP/1.1 or HTTP/2. Keep it, or clone it, to reuse them.
    pub fn client(&self) -> Client {
        let url = self.0.destination.origin.url().clone();
        let timeout = self.0.sources.timeout;
        self.over(Box::new(move |tls| Ok(open_hyper(tls, &url, timeout))))
    }

    /// The origin that is called, such as `https://ledger.example.com`.
    pub fn url(&self) -> &str {
        self.0.destination.origin.as_str()
    }

    pub(super) fn new(destination: Destination, tls: Option<ServerTls>, sources: Arc<Sources>) -> Self {
        Self(Arc::new(CalleeState::new(destination, tls, sources)))
    }

    pub(super) fn over(&self, open: Box<Open>) -> Client {
        Client::new(self.0.clone(), open)
    }
}

axess_core::opaque_debug!(CallLayer);
