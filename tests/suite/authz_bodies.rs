//! What a check's body, or a stranger's connection, can make the authorization server hold.

use std::convert::Infallible;

use axum::body::{Body, Bytes};
use futures_util::{FutureExt, StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::{
    authz::*,
    ext_authz::{Verdict, grpc_call},
    net::Server,
    *,
};

/// Sends a check of this many bytes that never ends.
async fn unfinished(server: &AuthzServer, token: &str, bytes: usize) -> Seen {
    let start = stream::iter([Ok::<_, Infallible>(Bytes::from(vec![0; bytes]))]);
    let call = grpc_call().header("x-terminator-token", token);
    let call = call.body(Body::from_stream(start.chain(stream::pending()))).unwrap();
    let Verdict::Denied(seen) = Verdict::of(&server.checks, call).await else { panic!("it is allowed") };
    server.with_detail(seen)
}

#[tokio::test(start_paused = true)]
async fn the_gate_is_judged_before_the_body_and_a_body_has_a_time_and_a_size() {
    let server = AuthzServer::start(&World::new(), Asker::Envoy).await;
    let at_once = |token, bytes| unfinished(&server, token, bytes).now_or_never().unwrap();
    at_once("a-strangers-own-guess", 900_000).says("untrusted_terminator", "another value");
    at_once(GATE, (1 << 20) + 1).says("invalid_request", "larger than 1 MiB");
    unfinished(&server, GATE, 9).await.says("invalid_request", "has not arrived whole in 5s");
}

#[tokio::test(start_paused = true)]
async fn large_checks_share_a_budget_and_leave_room_for_ordinary_ones() {
    let w = World::new();
    let server = AuthzServer::start(&w, Asker::Envoy).await;
    let mut held = Vec::from_iter((0..65).map(|_| Box::pin(unfinished(&server, GATE, 1 << 20))));
    for check in &mut held {
        assert!(tokio::task::unconstrained(check).now_or_never().is_none());
    }
    let large = || billing(&w, "GET /t/acme/1").header("cookie", &"a".repeat(60_000));
    server.ask(&large()).await.says("unavailable", "64 MiB");
    server.ask(&billing(&w, "GET /t/acme/1")).await.is("ok");
    held.pop();
    server.ask(&large()).await.is("ok");
}

#[tokio::test]
async fn a_check_without_the_gate_token_is_still_only_observed() {
    let w = World::new();
    let server =
        AuthzServer::with(&w, Asker::Envoy, |text| format!("danger_observe_only = true\n{text}")).await;
    server.ask(&Proxied { gate: None, ..Proxied::new("GET /me") }).await.says("ok", "no such header");
}

#[tokio::test]
async fn a_refusal_at_the_gate_ends_a_strangers_connection_and_not_the_proxys() {
    let server = Server::plain(AuthzServer::start(&World::new(), Asker::Envoy).await.checks).await;
    let request = |token| format!("GET / HTTP/1.1\r\nhost: a\r\nx-terminator-token: {token}\r\n\r\n");
    let connect = || tokio::net::TcpStream::connect(server.address);
    let (mut proxy, mut stranger) = (connect().await.unwrap(), connect().await.unwrap());
    let mut answer = [0; 4096];
    for token in [GATE, "wrong"] {
        proxy.write_all(request(token).as_bytes()).await.unwrap();
        assert!(proxy.read(&mut answer).await.unwrap() > 0);
    }
    stranger.write_all(request("wrong").as_bytes()).await.unwrap();
    let closed = tokio::time::timeout(MINUTE, stranger.read_to_end(&mut Vec::new())).await;
    assert!(closed.unwrap().unwrap() > 0);
    proxy.write_all(request(GATE).as_bytes()).await.unwrap();
    assert!(proxy.read(&mut answer).await.unwrap() > 0);
}
