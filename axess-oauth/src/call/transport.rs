//! The pools of connections that carry a client's requests: one for each certificate of ours.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use axess_core::{BoxError, Thumbprint, lease::Lease, sync::lock};
use axess_trust::{
    fetch::{Connector, Url, connector_for},
    identity::OwnCertificate,
};
use axum::body::Body;
use http::{Request, Response, Uri, Version};
use hyper_util::{
    client::legacy::Client,
    rt::{TokioExecutor, TokioTimer},
};
use rustls::ClientConfig;
use tower::{Service, ServiceExt, service_fn, util::BoxCloneSyncService};

use super::{body::ReadAhead, credentials::thumbprint_of, tls::ServerTls};

/// An HTTP client that follows no redirect.
pub(super) type Transport = BoxCloneSyncService<Request<ReadAhead>, Response<Body>, BoxError>;

type Connection = <Connector as Service<Uri>>::Response;

/// Makes a transport whose connections use this config, and no other.
pub(super) type Open = dyn Fn(ClientConfig) -> Result<Transport, BoxError> + Send + Sync;

/// After a rotation, some users' tokens may still go with the last certificate.
const KEPT_POOLS: usize = 2;

pub(super) struct Pools {
    open: Box<Open>,
    /// The newest is the first. One that is dropped finishes its requests, and then closes its connections.
    kept: Mutex<Vec<Pool>>,
}

struct Pool {
    thumbprint: Option<Thumbprint>,
    /// It is there if the server has to prove itself again from time to time.
    lease: Option<Lease>,
    transport: Transport,
}

impl Pools {
    pub(super) fn new(open: Box<Open>) -> Self {
        Self { open, kept: Mutex::default() }
    }

    pub(super) fn presenting(
        &self,
        certificate: Option<&Arc<OwnCertificate>>,
        tls: &ServerTls,
    ) -> Result<Transport, BoxError> {
        let (mut kept, thumbprint) = (lock(&self.kept), thumbprint_of(certificate));
        kept.retain(|pool| pool.lease.as_ref().is_none_or(|lease| tls.still_holds(lease)));
        if let Some(pool) = kept.iter().find(|pool| pool.thumbprint == thumbprint) {
            return Ok(pool.transport.clone());
        }
        let (lease, transport) = (tls.lease(), (self.open)(tls.presenting(certificate.map(Arc::as_ref)))?);
        kept.insert(0, Pool { thumbprint, lease, transport: transport.clone() });
        kept.truncate(KEPT_POOLS);
        Ok(transport)
    }
}

/// Opens connections, each within `timeout`. Over HTTP/2, every call waits behind a handshake that hangs.
pub(super) fn connect_within(
    timeout: Duration,
    tls: ClientConfig,
    url: &Url,
) -> BoxCloneSyncService<Uri, Connection, BoxError> {
    let connector = connector_for(tls, url);
    BoxCloneSyncService::new(service_fn(move |uri| {
        let connecting = tokio::time::timeout(timeout, connector.clone().oneshot(uri));
        async move { connecting.await.map_err(|_| format!("there is no connection after {timeout:?}"))? }
    }))
}

/// hyper's client. It speaks HTTP/2 where the server offers it, and always for a request that demands it, as gRPC's do.
pub(super) fn open_hyper(tls: ClientConfig, url: &Url, connect_timeout: Duration) -> Transport {
    let client = |protocols: &[&str], is_http2_only| {
        let mut tls = tls.clone();
        tls.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
        let mut builder = Client::builder(TokioExecutor::new());
        builder.pool_timer(TokioTimer::new()).http2_only(is_http2_only).build(connect_within(
            connect_timeout,
            tls,
            url,
        ))
    };
    let (either, http2) = (client(&["h2", "http/1.1"], false), client(&["h2"], true));
    Transport::new(service_fn(move |request: Request<ReadAhead>| {
        let sending = if request.version() == Version::HTTP_2 { &http2 } else { &either }.request(request);
        async move { Ok(sending.await?.map(Body::new)) }
    }))
}
