//! Opens the connections of a fetch: directly, or through the proxy that `HTTPS_PROXY` names.

use std::{
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use axess_core::{BoxError, sync::BoxFuture};
use http::{Uri, uri::Scheme};
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::{
    client::{
        legacy::connect::{HttpConnector, proxy::Tunnel},
        proxy::matcher::Matcher,
    },
    rt::TokioIo,
};
use rustls::ClientConfig;
use tokio::net::TcpStream;
use tower_service::Service;

/// A firewall may forget a pooled connection that stays silent for longer.
const KEEPALIVE: Duration = Duration::from_secs(15);

/// TLS with the server, over what [`Dialer`] has opened. A proxy sees only the server's name.
pub type Connector = HttpsConnector<Dialer>;

/// Opens a TCP connection to the server, or a tunnel to it.
#[derive(Clone, Debug)]
pub struct Dialer {
    tcp: HttpConnector,
    /// For a proxy whose own URL is https.
    tls: Arc<ClientConfig>,
    proxies: Arc<Matcher>,
}

pub(super) fn connector(tls: ClientConfig, proxies: Matcher) -> Connector {
    let (mut tcp, tls) = (HttpConnector::new(), Arc::new(tls));
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_keepalive(Some(KEEPALIVE));
    // A tunnel is asked for in HTTP/1.1, whatever the server behind it is offered.
    let mut for_proxy = ClientConfig::clone(&tls);
    for_proxy.alpn_protocols.clear();
    HttpsConnector::from((Dialer { tcp, tls: Arc::new(for_proxy), proxies: Arc::new(proxies) }, tls))
}

impl Service<Uri> for Dialer {
    type Response = MaybeHttpsStream<TokioIo<TcpStream>>;
    type Error = BoxError;
    type Future = BoxFuture<Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        // The TCP connector is always ready.
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, server: Uri) -> Self::Future {
        let Self { mut tcp, tls, proxies } = self.clone();
        Box::pin(async move {
            // A proxy could read plain HTTP, and most open a tunnel only to the port of https.
            let is_https = server.scheme() == Some(&Scheme::HTTPS);
            let Some(proxy) = proxies.intercept(&server).filter(|_| is_https) else {
                return Ok(MaybeHttpsStream::Http(tcp.call(server).await?));
            };
            let mut tunnel = Tunnel::new(proxy.uri().clone(), HttpsConnector::from((tcp, tls)));
            if let Some(credentials) = proxy.basic_auth() {
                tunnel = tunnel.with_auth(credentials.clone());
            }
            Ok(tunnel.call(server).await?)
        })
    }
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncBufReadExt, AsyncWriteExt, BufStream},
        net::TcpListener,
    };

    use super::*;
    use crate::TlsClient;

    fn through(proxy: &TcpListener, ca: &axess_testkit::Ca) -> Connector {
        let url = format!("http://user:secret@{}", proxy.local_addr().unwrap());
        connector(TlsClient::private_ca(ca.pem()).build().unwrap(), Matcher::builder().all(url).build())
    }

    #[tokio::test]
    async fn https_goes_through_the_proxys_tunnel_with_its_credentials() {
        let (proxy, ca) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), axess_testkit::Ca::new("d"));
        let connecting = tokio::spawn(through(&proxy, &ca).call("https://127.0.0.1:1".parse().unwrap()));
        let (mut client, mut head) = (BufStream::new(proxy.accept().await.unwrap().0), String::new());
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(client.read_line(&mut head).await.unwrap(), 0);
        }
        assert!(
            head.starts_with("CONNECT 127.0.0.1:1 ") && head.contains("Basic dXNlcjpzZWNyZXQ="),
            "{head}"
        );
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
        client.flush().await.unwrap();
        const TLS_HANDSHAKE: u8 = 22;
        assert_eq!(client.fill_buf().await.unwrap().first(), Some(&TLS_HANDSHAKE));
        connecting.abort();
    }

    #[tokio::test]
    async fn plain_http_never_goes_to_a_proxy() {
        let (proxy, ca) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), axess_testkit::Ca::new("d"));
        let (mut connector, server) = (through(&proxy, &ca), TcpListener::bind("127.0.0.1:0").await.unwrap());
        drop(proxy);
        let url = format!("http://{}", server.local_addr().unwrap());
        assert!(connector.call(url.parse().unwrap()).await.is_ok());
    }
}
