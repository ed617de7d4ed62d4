//! What stands behind a proxy in `proxy_traffic.rs`, and records what the proxy sends.

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use axess::{Axess, workload::Thumbprint};
use axum::{
    Router,
    body::{Body, to_bytes},
    extract::{Request, State},
    middleware::map_request,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use futures_util::{StreamExt, stream};
use http::{HeaderMap, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::Notify,
    task::JoinHandle,
};

use crate::support::net::{Server, Way};

pub const UPLOAD: &str = "/tenants/acme/invoices/upload";
pub const EVENTS: &str = "/tenants/acme/invoices/events";
pub const SOCKET: &str = "/tenants/acme/invoices/socket";
pub const COOKIE: &str = "/tenants/acme/invoices/cookie";
pub const COOKIE_BYTES: usize = 7000;
pub const FIRST_EVENT: &str = "data: first\n\n";
pub const LAST_EVENT: &str = "data: last\n\n";
/// The sample key of RFC 6455, section 1.3, and its answer.
pub const WEBSOCKET_KEY: &str = "dGhlIHNhbXBsZSBub25jZQ==";
const WEBSOCKET_ACCEPT: &str = "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=";
/// Two text frames. The client's has a mask of zeros.
pub const CLIENT_FRAME: &[u8] = b"\x81\x84\0\0\0\0ping";
pub const SERVER_FRAME: &[u8] = b"\x81\x04pong";

pub struct Service {
    pub server: Server,
    shared: Arc<Shared>,
}

/// A request as the proxy has sent it, before any layer has changed it.
pub struct Received {
    pub target: String,
    pub headers: HeaderMap,
}

#[derive(Default)]
struct Shared {
    requests: Mutex<Vec<Received>>,
    last_event: Notify,
}

impl Service {
    pub async fn plain() -> Self {
        let shared = Arc::default();
        Self { server: Server::plain(recording(routes(&shared), &shared)).await, shared }
    }

    pub async fn behind_the_layer(axess: &Axess) -> Self {
        let shared = Arc::default();
        let app = recording(routes(&shared).layer(axess.layer()), &shared);
        Self { server: Server::by(Way::AxessServe, axess, app).await, shared }
    }

    /// The requests since the last call.
    pub fn take_requests(&self) -> Vec<Received> {
        std::mem::take(&mut self.shared.requests.lock().unwrap())
    }

    pub fn send_last_event(&self) {
        self.shared.last_event.notify_one();
    }
}

fn routes(shared: &Arc<Shared>) -> Router {
    Router::new()
        .route(UPLOAD, post(digest))
        .route(EVENTS, get(events))
        .route(SOCKET, get(websocket))
        .route(COOKIE, get([("set-cookie", "a".repeat(COOKIE_BYTES))]))
        .route("/", get("{}"))
        .route("/{*rest}", get("{}"))
        .with_state(shared.clone())
}

fn recording(app: Router, shared: &Arc<Shared>) -> Router {
    let shared = shared.clone();
    app.layer(map_request(move |request: Request| {
        let received = Received { target: request.uri().to_string(), headers: request.headers().clone() };
        shared.requests.lock().unwrap().push(received);
        async { request }
    }))
}

async fn digest(body: Body) -> String {
    Thumbprint::of(&to_bytes(body, usize::MAX).await.unwrap()).to_string()
}

async fn events(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    let last = async move {
        shared.last_event.notified().await;
        LAST_EVENT
    };
    let events = stream::iter([FIRST_EVENT]).chain(stream::once(last)).map(Ok::<_, Infallible>);
    ([("content-type", "text/event-stream")], Body::from_stream(events))
}

/// It refuses a handshake that RFC 6455, section 4.2.1, tells a server to refuse.
async fn websocket(request: Request) -> Response {
    let has = |name, word| {
        request.headers().get(name).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(word))
    };
    let asks_to_upgrade = request.headers().get_all("connection").iter().any(|value| {
        value.to_str().unwrap().split(',').any(|word| word.trim().eq_ignore_ascii_case("upgrade"))
    });
    let is_handshake = asks_to_upgrade
        && request.version() == http::Version::HTTP_11
        && has("upgrade", b"websocket")
        && has("sec-websocket-version", b"13")
        && has("sec-websocket-key", WEBSOCKET_KEY.as_bytes());
    if !is_handshake {
        return StatusCode::BAD_REQUEST.into_response();
    }
    tokio::spawn(async {
        let mut socket = TokioIo::new(hyper::upgrade::on(request).await.unwrap());
        let mut frame = vec![0; CLIENT_FRAME.len()];
        while socket.read_exact(&mut frame).await.is_ok() && frame == CLIENT_FRAME {
            socket.write_all(SERVER_FRAME).await.unwrap();
        }
    });
    let headers =
        [("connection", "upgrade"), ("upgrade", "websocket"), ("sec-websocket-accept", WEBSOCKET_ACCEPT)];
    (StatusCode::SWITCHING_PROTOCOLS, headers).into_response()
}

/// Passes connections on to `axess authz`, and keeps the bytes of the checks. Envoy's gRPC holds the path as plain text too.
pub struct Tap {
    pub port: u16,
    sent: Arc<Mutex<Vec<u8>>>,
    task: JoinHandle<()>,
}

impl Tap {
    pub async fn before(server: SocketAddr) -> Self {
        let (listener, sent) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::<Mutex<_>>::default());
        let (port, kept) = (listener.local_addr().unwrap().port(), sent.clone());
        let task = tokio::spawn(async move {
            while let Ok((proxy, _)) = listener.accept().await {
                tokio::spawn(pass_on(proxy, server, kept.clone()));
            }
        });
        Self { port, sent, task }
    }

    /// What the proxy has sent since the last call.
    pub fn take_text(&self) -> String {
        String::from_utf8_lossy(&std::mem::take(&mut *self.sent.lock().unwrap())).into_owned()
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn pass_on(mut proxy: TcpStream, server: SocketAddr, sent: Arc<Mutex<Vec<u8>>>) -> std::io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    let ((mut from_proxy, mut to_proxy), (mut from_server, mut to_server)) = (proxy.split(), server.split());
    let checks = async {
        let mut chunk = Vec::new();
        while from_proxy.read_buf(&mut chunk).await? > 0 {
            sent.lock().unwrap().extend(&chunk);
            to_server.write_all(&std::mem::take(&mut chunk)).await?;
        }
        Ok(())
    };
    tokio::select! {
        ended = checks => ended,
        ended = tokio::io::copy(&mut from_server, &mut to_proxy) => ended.map(drop),
    }
}
