//! The cap on connections, and their time-outs.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use axess::{
    Axess,
    terminator::{HeaderFormat, Terminator},
    tls::Tls,
};
use axess_mtls::tls::{Peers, ServeSettings};
use axum::{Router, body::Body, routing::get};
use futures_util::{StreamExt, stream};
use tokio::{io::AsyncReadExt, net::TcpStream};

use crate::support::{log::Log, net::*, wire::*, *};

fn tls(w: &World) -> Tls {
    Tls::new(w.ca.svid("/server").identity()).handshake_timeout(HOUR)
}

async fn serve(way: Way, axess: &Axess) -> Server {
    let chunk = || stream::once(async { Ok::<_, std::io::Error>("begin") });
    let app = Router::new()
        .route("/", get(async || "end"))
        .route("/chunked", get(async move || Body::from_stream(chunk())))
        .route("/endless", get(async move || Body::from_stream(chunk().chain(stream::pending()))));
    Server::by(way, axess, app.layer(axess.layer().optional())).await
}

#[tokio::test]
async fn at_the_cap_the_oldest_connection_that_has_proved_nothing_goes() {
    for way in WAYS {
        let (w, log) = (World::new(), Log::start());
        let terminator = Terminator::new(HeaderFormat::istio()).token(GATE);
        let by_token = w.stack().tokens(w.tokens());
        for (stack, svid, header) in [
            (w.stack(), Some(&w.billing), "a: b".to_owned()),
            (by_token, None, format!("authorization: {}", w.issuer.token("a", API).bearer())),
            (w.stack().terminator(terminator), None, format!("x-terminator-token: {GATE}")),
        ] {
            let server = serve(way, &stack.tls(tls(&w).max_connections(4)).build().unwrap()).await;
            let mut good = Wire::connect(&server, &w.ca, svid).await;
            good.write(format!("GET / HTTP/1.1\r\nhost: a\r\n{header}\r\n\r\n")).await;
            good.read_until("end").await;
            let mut anonymous = Wire::connect(&server, &w.ca, None).await;
            anonymous.get("/endless", "begin\r\n").await;
            let mut handshaken = Wire::connect(&server, &w.ca, None).await;
            let mut silent = Vec::new();
            for _ in 0..10 {
                silent.push(TcpStream::connect(server.address).await.unwrap());
            }
            anonymous.closes().await;
            handshaken.closes().await;
            for mut dropped in silent.drain(..7) {
                assert_eq!(dropped.read(&mut [0]).await.unwrap(), 0);
            }
            good.get("/", "end").await;
            Wire::connect(&server, &w.ca, Some(&w.ledger)).await.get("/", "end").await;
        }
        assert_eq!(log.warnings().iter().filter(|line| line.contains("within the cap")).count(), 3);
    }
}

#[tokio::test]
async fn of_good_callers_only_a_quiet_one_makes_room() {
    for way in WAYS {
        let w = World::new();
        let server = serve(way, &w.stack().tls(tls(&w).max_connections(2)).build().unwrap()).await;
        let connect = || Wire::connect(&server, &w.ca, Some(&w.billing));
        let (mut busy, mut quiet) = (connect().await, connect().await);
        busy.get("/endless", "begin\r\n").await;
        quiet.get("/chunked", "0\r\n\r\n").await;
        let mut next = connect().await;
        quiet.closes().await;
        next.get("/endless", "begin\r\n").await;
        fetch(client(&w.ca, Some(&w.ledger)).get(server.https())).await.is("no_answer");
        drop(busy);
        eventually("its place is free", async || {
            fetch(client(&w.ca, None).get(server.https())).await.reason == "ok"
        })
        .await;
    }
}

#[tokio::test]
async fn an_idle_connection_closes_and_one_with_a_paused_response_does_not() {
    for way in WAYS {
        let w = World::new();
        let server = serve(way, &w.stack().tls(tls(&w).idle_timeout(SECOND)).build().unwrap()).await;
        let connect = || Wire::connect(&server, &w.ca, Some(&w.billing));
        let mut paused = connect().await.begin_http2().await;
        paused.write(Wire::headers(1, "/endless")).await;
        let mut http1 = connect().await;
        http1.get("/chunked", "0\r\n\r\n").await;
        let mut http2 = connect().await.begin_http2().await;
        http2.write(Wire::headers(1, "/")).await;
        connect().await.closes().await;
        http1.closes().await;
        for frame in [Frame::EndOfResponse(1), Frame::Goaway(1), Frame::Closed] {
            assert_eq!(http2.frame().await, frame);
        }
        paused.write(Wire::headers(3, "/")).await;
        assert_eq!(paused.frame().await, Frame::EndOfResponse(3));
    }
}

#[tokio::test]
async fn headers_that_never_end_are_cut_and_idle_time_does_not_count() {
    for way in WAYS {
        let w = World::new();
        let server = serve(way, &w.stack().tls(tls(&w).header_timeout(SECOND / 4)).build().unwrap()).await;
        let connect = || Wire::connect(&server, &w.ca, Some(&w.billing));
        let (mut idle, mut first, mut second) = (connect().await, connect().await, connect().await);
        for wire in [&mut idle, &mut second] {
            wire.get("/", "end").await;
        }
        for wire in [&mut first, &mut second] {
            wire.write("GET / HTTP/1.1\r\nhost: a\r\n").await;
        }
        let mut http2 = connect().await.begin_http2().await;
        http2.write(&Wire::headers(1, "/")[..12]).await;
        first.closes().await;
        second.closes().await;
        assert_eq!(http2.frame().await, Frame::Closed);
        idle.get("/", "end").await;
    }
}

/// The kernel shows each socket's running timer, and 2 is that of keepalive.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_kernel_probes_a_silent_peer() {
    let w = World::new();
    let server = serve(Way::AxessServe, &w.stack().build().unwrap()).await;
    let peer = TcpStream::connect(server.address).await.unwrap();
    let ends = format!(":{:04X} 0100007F:{:04X}", server.address.port(), peer.local_addr().unwrap().port());
    eventually("the socket has a keepalive timer", async || {
        let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let row = table.lines().find(|row| row.contains(&ends));
        row.is_some_and(|row| row.split_whitespace().nth(5).unwrap().starts_with("02:"))
    })
    .await;
}

#[tokio::test]
async fn the_file_sets_the_limits_and_none_may_be_zero() {
    let (w, folder) = (World::new(), Folder::new());
    folder.write("bundle.pem", w.ca.pem());
    folder.write("own.pem", w.ledger.chain_pem() + w.ledger.key_pem());
    let load = |key: String| {
        let tls = "[tls]\ncert_file = 'own.pem'\nkey_file = 'own.pem'";
        let text = format!("[[trust]]\ndomain = '{DOMAIN}'\nbundle_file = 'bundle.pem'\n{tls}\n{key}");
        Axess::from_file(folder.write("axess.toml", text))
    };
    for key in ["max_connections", "idle_timeout", "header_timeout"] {
        fails(load(format!("{key} = 0")).await, &format!("{key} must be more than zero"));
    }
    let log = Log::start();
    let server =
        Server::of(&load("idle_timeout = '50ms'\nmax_connections = 2_000_000_000".into()).await.unwrap())
            .await;
    Wire::connect(&server, &w.ca, None).await.closes().await;
    assert!(log.warnings().iter().any(|line| line.contains("raise `ulimit -n`")), "{}", log.text());
}

#[tokio::test]
async fn a_connection_may_have_as_many_streams_as_envoy_opens() {
    let server = serve(Way::AxessServe, &World::new().stack().build().unwrap()).await;
    let (_client, mut connection) =
        h2::client::handshake(TcpStream::connect(server.address).await.unwrap()).await.unwrap();
    let mut ping = connection.ping_pong().unwrap();
    tokio::select! {
        ended = &mut connection => panic!("{ended:?}"),
        pong = ping.ping(h2::Ping::opaque()) => drop(pong.unwrap()),
    }
    assert_eq!(connection.max_concurrent_send_streams(), 1024);
}

#[cfg(unix)]
#[tokio::test(start_paused = true)]
async fn a_unix_socket_passes_its_gate_and_has_the_time_outs() {
    use tokio::{
        io::AsyncWriteExt,
        net::{UnixListener, UnixStream},
    };

    let (w, folder) = (World::new(), Folder::new());
    let axess = w.stack().terminator(Terminator::new(HeaderFormat::istio()).unix_socket()).build().unwrap();
    let listener = axess::tls::Listener::unix(UnixListener::bind(folder.at("socket")).unwrap());
    tokio::spawn(axess.serve(listener, guarded(axess.layer())).into_future());
    let (mut stream, mut answer) = (UnixStream::connect(folder.at("socket")).await.unwrap(), String::new());
    let requests = format!("GET / HTTP/1.1\r\nhost: a\r\n{XFCC}: {}\r\n\r\nGET / HT", w.billing.xfcc());
    stream.write_all(requests.as_bytes()).await.unwrap();
    tokio::time::timeout(24 * HOUR, stream.read_to_string(&mut answer)).await.unwrap().unwrap();
    assert!(answer.starts_with("HTTP/1.1 200") && answer.contains(BILLING), "{answer}");
}

#[tokio::test]
async fn on_a_proxys_connection_one_clients_requests_fail_no_other_clients() {
    let w = World::new();
    let stack = w.stack().terminator(Terminator::new(HeaderFormat::istio()).token(GATE)).tls(tls(&w));
    let app = Router::new()
        .route("/", axum::routing::any(async |body: String| body))
        .route("/slow", axum::routing::post(async |_unread: Body| std::future::pending::<()>().await));
    let server = Server::by(Way::AxessServe, &stack.build().unwrap(), app).await;

    let mut wire = Wire::connect(&server, &w.ca, None).await.begin_http2().await;
    for number in 0..1100 {
        wire.write(Wire::headers(2 * number + 1, "/a`b")).await;
        if number % 100 == 0 {
            wire.ping().await;
        }
    }
    wire.write(Wire::headers(9999, "/")).await;
    assert_eq!(wire.frame().await, Frame::EndOfResponse(9999));

    let proxy = client_with(&tls_as(&w.ca, None), "h2");
    fetch(proxy.get(server.https()).header("cookie", "a".repeat(60_000))).await.is("ok");
    assert_eq!(fetch(proxy.get(server.https()).header("cookie", "a".repeat(70_000))).await.status, 431);
    for _ in 0..4 {
        tokio::spawn(proxy.post(server.https() + "/slow").body(vec![0; 2 << 20]).send());
    }
    let upload = fetch(proxy.post(server.https()).body("a".repeat(1 << 20)).timeout(MINUTE));
    assert_eq!(upload.await.status, 200);
}

#[tokio::test]
async fn a_stranger_who_takes_no_answers_gets_few_requests_begun_and_the_proxy_gets_all() {
    for (token, expected) in [("wrong", 1..=100), (GATE, 2000..=2000)] {
        let (w, begun) = (World::new(), Arc::new(AtomicUsize::new(0)));
        let terminator = Terminator::new(HeaderFormat::istio()).token(GATE).require_gate();
        let (axess, count) = (w.stack().terminator(terminator).tls(tls(&w)).build().unwrap(), begun.clone());
        let axess = axess.audit(move |_| {
            count.fetch_add(1, Ordering::SeqCst);
        });
        let listener = axess.bind("127.0.0.1:0").await.unwrap();
        let tcp = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let settings = ServeSettings::new(true, Peers::Checks { is_gate_enforced: true });
        let app = Router::new().route("/", get(async || "end")).layer(axess.layer());
        tokio::spawn(axess_mtls::tls::serve(listener, app, settings).into_future());
        let mut wire = Wire::over(tcp, &w.ca, None).await.begin_http2().await; // With a window of zero, no response can end.
        wire.write(b"\0\0\x06\x04\0\0\0\0\0\0\x04\0\0\0\0").await;
        let field = [b"\0\x12x-terminator-token".as_slice(), &[token.len() as u8], token.as_bytes()].concat();
        let request = |number: u32| {
            let mut frame = [Wire::headers(2 * number + 1, "/"), field.clone()].concat();
            frame[2] += field.len() as u8;
            frame
        };
        wire.write(Vec::from_iter((0..2000).flat_map(request))).await;
        if token == GATE {
            eventually("all have begun", async || begun.load(Ordering::SeqCst) == 2000).await;
        } else {
            assert!(matches!(wire.frame().await, Frame::Goaway(_)));
        }
        assert!(expected.contains(&begun.load(Ordering::SeqCst)), "{begun:?}");
    }
}
