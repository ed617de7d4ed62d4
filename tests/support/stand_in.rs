//! A server whose answers a test sets, for the faults of issuers and bundle endpoints, and for cloud services.
//!
//! Each path plays a [`Role`], and refuses what the strictest real product in that role refuses.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use axess::{
    tls::{Listener, Tls},
    trust::Trust,
};
use axess_testkit::Svid;
use axum::{Router, extract::State};
use http::{HeaderMap, Method, StatusCode, Uri};
use tokio::sync::watch;

use super::{net::Server, roles::Role};

pub struct StandIn {
    pub url: String,
    shared: Arc<Shared>,
    server: Option<Server>,
    address: SocketAddr,
    svid: Option<Svid>,
}

#[derive(Clone, Debug)]
pub struct Asked {
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: String,
}

#[derive(Default)]
struct Shared {
    answers: Mutex<HashMap<String, (u16, Vec<u8>)>>,
    roles: Mutex<HashMap<String, Role>>,
    asked: Mutex<Vec<Asked>>,
    is_stalled: watch::Sender<bool>,
    retry_after: Mutex<Option<u32>>,
}

impl StandIn {
    pub async fn http() -> Self {
        Self::start(None).await
    }

    pub async fn https(svid: &Svid) -> Self {
        Self::start(Some(svid)).await
    }

    pub fn at(&self, path: &str) -> String {
        format!("{}{path}", self.url)
    }

    pub fn serve(&self, path: &str, body: impl ToString) {
        self.answer(path, 200, body);
    }

    /// Gives a path its role, which is [`Role::Document`] by default, and its answer.
    pub fn play(&self, role: Role, path: &str, body: impl ToString) {
        self.shared.roles.lock().unwrap().insert(path.into(), role);
        self.serve(path, body);
    }

    /// A redirect's body is its location.
    pub fn answer(&self, path: &str, status: u16, body: impl ToString) {
        self.shared.answers.lock().unwrap().insert(path.into(), (status, body.to_string().into()));
    }

    /// Like [`serve`](Self::serve), for a body that need not be UTF-8.
    pub fn serve_bytes(&self, path: &str, body: Vec<u8>) {
        self.shared.answers.lock().unwrap().insert(path.into(), (200, body));
    }

    /// Adds `Retry-After` to each answer.
    pub fn retry_after(&self, seconds: u32) {
        *self.shared.retry_after.lock().unwrap() = Some(seconds);
    }

    /// Holds each answer back until it is called with `false`.
    pub fn stall(&self, is_stalled: bool) {
        self.shared.is_stalled.send_replace(is_stalled);
    }

    pub fn asked(&self, path: &str) -> Vec<Asked> {
        self.shared.asked.lock().unwrap().iter().filter(|asked| asked.uri.path() == path).cloned().collect()
    }

    /// Stops listening.
    pub fn kill(&mut self) {
        self.server = None;
    }

    /// Listens again, on the same port.
    pub async fn revive(&mut self) {
        let tcp = tokio::net::TcpListener::bind(self.address).await.unwrap();
        let listener = match &self.svid {
            Some(svid) => Listener::tls(tcp, Tls::new(svid.identity()), &Trust::default()).unwrap(),
            None => Listener::plain(tcp),
        };
        let server = Server::start(listener, Router::new().fallback(respond).with_state(self.shared.clone()));
        (self.address, self.url) =
            (server.address, if self.svid.is_some() { server.https() } else { server.http() });
        self.server = Some(server);
    }

    async fn start(svid: Option<&Svid>) -> Self {
        let address = ([127, 0, 0, 1], 0).into();
        let mut stand_in =
            Self { url: String::new(), shared: Arc::default(), server: None, address, svid: svid.cloned() };
        stand_in.revive().await;
        stand_in
    }
}

async fn respond(
    State(shared): State<Arc<Shared>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: String,
) -> (StatusCode, HeaderMap, Vec<u8>) {
    let asked = Asked { method, uri: uri.clone(), headers, body };
    let role = shared.roles.lock().unwrap().get(uri.path()).cloned().unwrap_or(Role::Document);
    let refusal = role.refusal(&asked);
    shared.asked.lock().unwrap().push(asked);
    if let Some(status) = refusal {
        return (status, HeaderMap::new(), Vec::new());
    }
    shared.is_stalled.subscribe().wait_for(|is_stalled| !is_stalled).await.unwrap();
    let (status, body) = shared.answers.lock().unwrap().get(uri.path()).cloned().unwrap_or((404, Vec::new()));
    let location = (status / 100 == 3).then(|| (http::header::LOCATION, body.as_slice().try_into().unwrap()));
    let content_type = (http::header::CONTENT_TYPE, role.media_type().parse().unwrap());
    let retry_after =
        shared.retry_after.lock().unwrap().map(|seconds| (http::header::RETRY_AFTER, seconds.into()));
    let headers = location.into_iter().chain([content_type]).chain(retry_after).collect();
    (StatusCode::from_u16(status).unwrap(), headers, body)
}
