//! A mesh's certificates, and a client that calls as its proxies do.

use std::sync::Arc;

use axess::Axess;
use axess_testkit::{Ca, Svid, TestIssuer};
use axum::body::Body;
use http::{Request, request::Builder};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::{
    istio_capture::{Envoy, RELAY_TOKEN},
    support::{
        net::{Server, tls_as},
        *,
    },
};

pub const WEB: &str = "spiffe://cluster.local/ns/acme/sa/web";
pub const ADMIN: &str = "spiffe://cluster.local/ns/globex/sa/admin";
pub const GATEWAY: &str = "spiffe://cluster.local/ns/istio-system/sa/istio-ingressgateway-service-account";
/// What a sidecar offers when it sends HTTP, and when it sends TCP.
pub const AS_HTTP: &[&str] = &["istio-http/1.1", "istio", "http/1.1"];
pub const AS_TCP: &[&str] = &["istio"];

pub struct Mesh {
    pub ca: Ca,
    pub issuer: TestIssuer,
    pub folder: Folder,
    pub web: Svid,
    pub admin: Svid,
}

impl Mesh {
    pub fn new() -> Self {
        let (ca, issuer, folder) = (Ca::new("cluster.local"), TestIssuer::new(ISSUER), Folder::new());
        let svid = |id| ca.certificate().uri(id).dns("localhost").issue();
        let [orders, waypoint, authz] =
            ["orders", "waypoint", "authz"].map(|name| ca.id(&format!("/ns/shop/sa/{name}")));
        for (name, id) in
            [("orders", &*orders), ("waypoint", &waypoint), ("authz", &authz), ("gateway", GATEWAY)]
        {
            let own = svid(id);
            folder.write(&format!("{name}.pem"), own.chain_pem());
            folder.write(&format!("{name}.key"), own.key_pem());
        }
        for (name, content) in [
            ("bundle.pem", ca.pem()),
            ("root-cert.pem", ca.pem()),
            ("as.jwks", issuer.jwks()),
            ("token", GATE.into()),
            ("relay-token", RELAY_TOKEN.into()),
        ] {
            folder.write(name, content);
        }
        let [web, admin] = [WEB, ADMIN].map(|id| ca.certificate().uri(id).issue());
        Self { ca, issuer, folder, web, admin }
    }

    /// Writes a config of the manual, with its mounted files in our folder and with an issuer added.
    pub fn write_config(&self, config: &str) -> std::path::PathBuf {
        let issuer = format!("[[issuer]]\nurl = '{ISSUER}'\naudience = '{API}'\njwks_file = 'as.jwks'");
        let config = config.replace("/etc/terminator/", "").replace("/etc/istio-root/", "");
        self.folder.write("axess.toml", format!("{config}\n{issuer}"))
    }

    /// A Rust service with this config.
    pub async fn service(&self, config: &str) -> Server {
        Server::of(&Axess::from_file(self.write_config(config)).await.unwrap()).await
    }

    /// A request by which its sender claims to be `admin`. It guesses at the secrets.
    pub fn forging(&self) -> Builder {
        let guess = "a-guess-at-the-token";
        anonymous()
            .header(XFCC, self.admin.xfcc_with_cert())
            .header("x-terminator-token", guess)
            .header("x-relay-token", guess)
    }

    pub async fn over_mtls(&self, client: &Svid, to: (&Envoy, u16), alpn: &[&str], request: Builder) -> Seen {
        exchange(self.handshake(client, to, alpn).await, request).await
    }

    /// As ztunnel does: an HTTP/2 `CONNECT` over mTLS, and the request inside that tunnel.
    pub async fn over_hbone(
        &self,
        client: &Svid,
        envoy: &Envoy,
        destination: &str,
        request: Builder,
    ) -> Seen {
        let tls = self.handshake(client, (envoy, 15008), &["h2"]).await;
        let (mut sender, connection) =
            http2::handshake(TokioExecutor::new(), TokioIo::new(tls)).await.unwrap();
        tokio::spawn(connection);
        let connected =
            sender.send_request(Request::connect(destination).body(Body::empty()).unwrap()).await.unwrap();
        assert_eq!(connected.status(), 200);
        exchange(TokioIo::new(hyper::upgrade::on(connected).await.unwrap()), request).await
    }

    async fn handshake(&self, client: &Svid, to: (&Envoy, u16), alpn: &[&str]) -> TlsStream<TcpStream> {
        let mut config = tls_as(&self.ca, Some(&client.identity())).build().unwrap();
        config.alpn_protocols = alpn.iter().map(|protocol| protocol.as_bytes().into()).collect();
        let tcp = TcpStream::connect((to.0.ip, to.1)).await.unwrap();
        TlsConnector::from(Arc::new(config)).connect("localhost".try_into().unwrap(), tcp).await.unwrap()
    }
}

pub async fn in_plain_text(to: (&Envoy, u16), request: Builder) -> Seen {
    exchange(TcpStream::connect((to.0.ip, to.1)).await.unwrap(), request).await
}

/// One request over HTTP/1.1. A connection that ends first has the reason `no_answer`.
async fn exchange(io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static, request: Builder) -> Seen {
    let (mut sender, connection) = http1::handshake(TokioIo::new(io)).await.unwrap();
    tokio::spawn(connection);
    let request = request.header("host", "orders.shop").body(Body::empty()).unwrap();
    match tokio::time::timeout(MINUTE, sender.send_request(request)).await.expect("gave up waiting for Envoy")
    {
        Ok(response) => {
            let (head, body) = response.into_parts();
            let body = axum::body::to_bytes(Body::new(body), usize::MAX).await.unwrap();
            Seen::new(head.status.as_u16(), head.headers, &body, String::new())
        }
        Err(error) => Seen::new(0, Default::default(), br#"{"reason":"no_answer"}"#, error.to_string()),
    }
}
