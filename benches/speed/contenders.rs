//! The servers that stand beside the `service` program, each on one thread.

use std::{fs, net::SocketAddr, path::Path, sync::Arc};

use axess::{
    tls::{Listener, Tls},
    trust::Identity,
};
use axum::{Router, extract::Request, response::IntoResponse, serve::ListenerExt};
use rustls::{
    RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use serde_json::{Map, json};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use crate::{by_hand, scene::*};

pub fn serve(contender: &str, folder: &Path, port: u16) {
    let [root, jwks, own] =
        ["root.pem", "jwks", "server.pem"].map(|name| fs::read_to_string(folder.join(name)).unwrap());
    let serving = async {
        let tcp = TcpListener::bind(("127.0.0.1", port)).await?;
        let without_delay = |tcp: TcpListener| tcp.tap_io(|tcp| tcp.set_nodelay(true).unwrap());
        match contender {
            "backend" => axum::serve(without_delay(tcp), Router::new().fallback(async || "ok")).await,
            "always-allow" => axum::serve(without_delay(tcp), Router::new().fallback(always_allow)).await,
            "by-hand" => axum::serve(without_delay(tcp), by_hand::app(&jwks).into_make_service()).await,
            "bare-mtls" => axum::serve(BareRustls::new(tcp, &root, &own), bare().into_make_service()).await,
            "axess-mtls" => {
                let axess = stack(&root, &jwks, cedar(policies())).build().unwrap();
                let listener =
                    Listener::tls(tcp, Tls::new(Identity::new(&own, &own).unwrap()), axess.trust()).unwrap();
                axess.serve(listener, bare().layer(axess.layer())).await
            }
            "axess-logging" => {
                tracing_subscriber::fmt().with_ansi(false).with_writer(std::io::sink).init();
                let app = bare().layer(behind_envoy(&root, &jwks, cedar(policies())).layer());
                axum::serve(without_delay(tcp), app.into_make_service()).await
            }
            _ => panic!("there is no contender {contender:?}"),
        }
    };
    crate::runtime().block_on(serving).unwrap();
}

/// An ext_authz server that reads no field of a check. Envoy takes its empty answer for permission.
async fn always_allow(call: Request) -> impl IntoResponse {
    let allow = tower::service_fn(|_: tonic::Request<()>| std::future::ready(Ok(tonic::Response::new(()))));
    tonic::server::Grpc::new(tonic_prost::ProstCodec::<(), ()>::default()).unary(allow, call).await
}

/// rustls with its own client verifier, and no check on any request.
struct BareRustls(TcpListener, TlsAcceptor);

impl BareRustls {
    fn new(tcp: TcpListener, root: &str, own: &str) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(root.as_bytes()).unwrap()).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap();
        let config =
            ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
        let config = config.with_client_cert_verifier(verifier);
        let (leaf, key) = (
            CertificateDer::from_pem_slice(own.as_bytes()).unwrap(),
            PrivateKeyDer::from_pem_slice(own.as_bytes()).unwrap(),
        );
        Self(tcp, Arc::new(config.with_single_cert(vec![leaf], key).unwrap()).into())
    }
}

impl axum::serve::Listener for BareRustls {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            let (tcp, remote) = self.0.accept().await.unwrap();
            tcp.set_nodelay(true).unwrap();
            if let Ok(stream) = self.1.accept(tcp).await {
                return (stream, remote);
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

/// jwt_authn with its cache, and an RBAC rule for each tenant, answering by itself. It checks no `cnf` and parses no certificate.
pub fn envoy_config(jwks: &str, port: u16) -> String {
    let filter = |name: &str, kind: &str, mut config: serde_json::Value| {
        config["@type"] = format!("type.googleapis.com/envoy.extensions.filters.{name}.v3.{kind}").into();
        json!({ "name": format!("envoy.filters.{name}"), "typed_config": config })
    };
    let rule = |tenant| {
        let caller = json!({ "header": { "name": "x-forwarded-client-cert", "string_match": { "suffix": format!("/tenant-t{tenant};DNS=localhost") } } });
        (
            format!("t{tenant:03}"),
            json!({ "permissions": [{ "url_path": { "path": { "prefix": format!("/tenants/t{tenant}/invoices/") } } }], "principals": [caller] }),
        )
    };
    let provider = json!({ "issuer": ISSUER, "audiences": [API], "local_jwks": { "inline_string": jwks }, "jwt_cache_config": { "jwt_cache_size": 20_000 } });
    let route = json!({ "match": { "prefix": "/" }, "direct_response": { "status": 200, "body": { "inline_string": "ok" } } });
    let manager = json!({
        "stat_prefix": "bench",
        "forward_client_cert_details": "ALWAYS_FORWARD_ONLY",
        "generate_request_id": false,
        "route_config": { "virtual_hosts": [{ "name": "all", "domains": ["*"], "routes": [route] }] },
        "http_filters": [
            filter("http.jwt_authn", "JwtAuthentication", json!({
                "providers": { "as": provider }, "rules": [{ "match": { "prefix": "/" }, "requires": { "provider_name": "as" } }],
            })),
            filter("http.rbac", "RBAC", json!({ "rules": { "action": "ALLOW", "policies": (0..TENANTS).map(rule).collect::<Map<_, _>>() } })),
            filter("http.router", "Router", json!({})),
        ],
    });
    let chain =
        json!({ "filters": [filter("network.http_connection_manager", "HttpConnectionManager", manager)] });
    let listener = json!({ "address": { "socket_address": { "address": "127.0.0.1", "port_value": port } }, "filter_chains": [chain] });
    json!({ "static_resources": { "listeners": [listener] } }).to_string()
}
