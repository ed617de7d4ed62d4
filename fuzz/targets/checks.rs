//! Proxies' checks: any bytes as Envoy's message, and as the path that each kind of proxy asks about.
//!
//! No caller here has a credential. So nothing may be allowed that some framework could read as the protected path.
#![no_main]

#[path = "../../tests/support/loose_path.rs"]
mod loose_path;

use std::sync::LazyLock;

use axess::{Config, internal::Settings};
use axess_authz::LiveRoutes;
use axess_fuzz::*;
use axum::{
    Router,
    body::Body,
    http::{Request, Version},
};
use tower::ServiceExt;

const TABLES: &str = r#"
trust = [{ domain = "td.test" }]
cedar.policies = "empty.cedar"
cedar.route = [
    { method = "GET", path = "/{*rest}", public = true },
    { method = "GET", path = "/open/admin", authenticated = true },
]"#;

static SERVERS: LazyLock<[Router; 2]> = LazyLock::new(|| ["envoy", "nginx"].map(server));

fn server(proxy: &str) -> Router {
    let folder = tempfile::tempdir().unwrap();
    let config = format!(
        "{TABLES}\nauthz.proxy = '{proxy}'\nterminator = {{ kind = '{proxy}', token_file = 'gate' }}"
    );
    for (name, text) in [("axess.toml", &*config), ("empty.cedar", ""), ("gate", GATE)] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let axess = RUNTIME.block_on(Config::load(folder.path().join("axess.toml")).unwrap().build()).unwrap();
    let (settings, routes) = (Settings::of(&axess), LiveRoutes::of(axess.authorizer()));
    axess_authz::checks(settings.authz.unwrap(), &settings.header_layout().unwrap(), &axess.layer(), &routes)
        .unwrap()
}

/// A protobuf field of bytes. Its length always takes two bytes, which protobuf allows.
fn field(number: u8, value: &[u8]) -> Vec<u8> {
    [&[number << 3 | 2, value.len() as u8 | 0x80, (value.len() >> 7) as u8], value].concat()
}

/// `CheckRequest.attributes.request.http`, with one header.
fn check_request(path: &[u8]) -> Vec<u8> {
    let header = [field(1, b"accept"), field(2, b"*/*")].concat();
    field(1, &field(4, &field(2, &[field(2, b"GET"), field(3, &header), field(4, path)].concat())))
}

fn envoy_allows(message: &[u8], gate_token: &str) -> bool {
    let frame = [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat();
    let call = Request::post("/envoy.service.auth.v3.Authorization/Check").version(Version::HTTP_2);
    let call = call.header("content-type", "application/grpc").header("x-terminator-token", gate_token);
    RUNTIME.block_on(async {
        let response = SERVERS[0].clone().oneshot(call.body(Body::from(frame)).unwrap()).await.unwrap();
        let frame = axum::body::to_bytes(response.into_body(), usize::MAX).await.unwrap();
        // The response begins with its status, which is an empty message only for OK.
        frame.get(5..7) == Some(&[0x0a, 0])
    })
}

fn nginx_allows(path: &[u8]) -> bool {
    let check = Request::get("/").header("x-terminator-token", GATE).header("x-original-method", "GET");
    admitted(&SERVERS[1], check.header("x-original-uri", path), b"").is_some()
}

fn start() {
    LazyLock::force(&SERVERS);
    assert!(envoy_allows(&check_request(b"/open/a"), GATE) && nginx_allows(b"/open/a"));
    seed(
        "checks",
        [b"/open/admin".to_vec(), b"/open/x/%2e%2E/%41dmin;a/?b".to_vec(), check_request(b"/open/a")],
    );
}

libfuzzer_sys::fuzz_target!(init: start(), |bytes: &[u8]| {
    assert!(!envoy_allows(bytes, "a-guess-at-the-gate-token"));
    envoy_allows(bytes, GATE);
    if bytes.len() < 8000 && (envoy_allows(&check_request(bytes), GATE) | nginx_allows(bytes)) {
        assert_ne!(loose_path::loose_segments(&String::from_utf8_lossy(bytes)), ["open", "admin"]);
    }
});
