//! A stream ends when its caller stops being valid. An expiry counts only with `end_streams`.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use axess::{
    Axess, AxessBuilder, Reason, Rejection,
    terminator::{HeaderFormat, Terminator},
    tls::Tls,
};
use axum::{
    Router,
    body::Body,
    extract::Request,
    response::sse::{Event, Sse},
    routing::get,
};
use futures_util::{FutureExt, StreamExt, stream};
use http::{StatusCode, request::Builder};
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tower::ServiceExt;

use crate::support::{net::*, wire::Wire, *};

pub fn behind_istio(w: &World) -> AxessBuilder {
    w.stack().terminator(Terminator::new(HeaderFormat::istio()).token(GATE))
}

fn forwarded(w: &World) -> Builder {
    gated().header(XFCC, w.billing.xfcc())
}

/// The response's body, and what feeds it. The handler knows nothing of Axess.
pub async fn open(guard: axess::Guard, request: Builder) -> (Body, mpsc::UnboundedSender<&'static str>) {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    let chunks = stream::poll_fn(move |cx| receiver.poll_recv(cx)).map(Ok::<_, Infallible>);
    let body = Arc::new(Mutex::new(Some(Body::from_stream(chunks))));
    let app = Router::new().route("/", get(async move || body.lock().unwrap().take().unwrap())).layer(guard);
    (app.oneshot(request.body(Body::empty()).unwrap()).await.unwrap().into_body(), sender)
}

pub async fn next(body: &mut Body) -> Result<axum::body::Bytes, Reason> {
    match body.frame().await.unwrap() {
        Ok(frame) => Ok(frame.into_data().unwrap()),
        Err(error) => Err(error.into_inner().downcast::<Rejection>().unwrap().reason()),
    }
}

#[tokio::test]
async fn behind_a_terminator_no_frame_follows_a_ban_and_the_end_is_audited() {
    let (w, events) = (World::new(), Arc::new(Mutex::new(Vec::new())));
    let sink = events.clone();
    let guard = behind_istio(&w).build().unwrap().layer().audit(move |event| {
        let (caller, id) =
            (event.principal().unwrap().service_name.clone(), event.request_id().unwrap().to_owned());
        sink.lock().unwrap().push((caller, id, event.rejection().map(Rejection::reason)));
    });
    let (mut body, sender) = open(guard, forwarded(&w).header("x-request-id", "7")).await;
    assert_eq!(next(&mut body).now_or_never(), None);
    w.ban(LEDGER);
    sender.send("first").unwrap();
    assert_eq!(next(&mut body).await.unwrap(), "first");

    sender.send("secret").unwrap();
    w.ban(BILLING);
    assert_eq!(next(&mut body).await, Err(Reason::Banned));
    assert!(sender.is_closed() && body.frame().await.is_none());
    assert_eq!(
        *events.lock().unwrap(),
        [None, Some(Reason::Banned)].map(|reason| ("billing".into(), "7".into(), reason))
    );
}

#[tokio::test]
async fn an_expiry_ends_it_only_if_the_file_says_so() {
    for (setting, expected) in
        [("", Ok("late".into())), ("end_streams = true", Err(Reason::CertificateExpired))]
    {
        let (w, folder) = (World::new(), Folder::new());
        folder.write("bundle.pem", w.ca.pem());
        let config = format!("{setting}\n[[trust]]\ndomain = '{DOMAIN}'\nbundle_file = 'bundle.pem'");
        let config = axess::Config::load(folder.write("axess.toml", config)).unwrap();
        let axess = config.clock(w.clock.clock()).build().await.unwrap();
        let (mut body, sender) = open(axess.layer(), from(&w.billing)).await;
        assert_eq!(next(&mut body).now_or_never(), None);
        w.clock.advance(2 * HOUR);
        // A change to the trust makes the stream judge its caller at once.
        axess.trust().ban(&w.ca.id(LEDGER).parse().unwrap(), "");
        sender.send("late").unwrap();
        assert_eq!(next(&mut body).await, expected);
    }
    let misplaced = format!("[[trust]]\ndomain = '{DOMAIN}'\nend_streams = true");
    fails(
        Axess::from_file(Folder::new().write("axess.toml", misplaced)).await,
        "move it above the first one",
    );
}

#[tokio::test]
async fn a_short_response_is_delivered_and_one_that_never_pauses_is_ended() {
    for (chunks, last) in [(64, None), (100, Some(Reason::Banned))] {
        let w = World::new();
        let (body, sender) = open(w.stack().end_streams().build().unwrap().layer(), from(&w.billing)).await;
        let kibibyte = "a".repeat(1024).leak();
        (0..chunks).for_each(|_| sender.send(kibibyte).unwrap());
        drop(sender);
        w.ban(BILLING);
        let error = body.collect().await.err();
        assert_eq!(error.map(|error| error.into_inner().downcast::<Rejection>().unwrap().reason()), last);
    }
}

#[tokio::test]
async fn a_grpc_stream_ends_with_the_reasons_status() {
    let changes: [(fn(&World), _, _); 2] = [
        (|w| w.ban(BILLING), tonic::Code::PermissionDenied, "banned"),
        (|w| w.clock.advance(HOUR), tonic::Code::Unauthenticated, "token_expired"),
    ];
    for (change, code, message) in changes {
        let w = World::new();
        let axess = w.stack().tokens(w.tokens()).end_streams().build().unwrap();
        let (_reporter, health) = tonic_health::server::health_reporter();
        let app = tonic::service::Routes::new(health).into_axum_router().layer(axess.layer());
        let server = Server::by(Way::AxessServe, &axess, app).await;
        let channel = tonic::transport::Endpoint::new(server.http()).unwrap().connect().await.unwrap();
        let mut request = tonic::Request::new(HealthCheckRequest::default());
        request.metadata_mut().insert("authorization", w.ca.jwt_svid(BILLING, API).bearer().parse().unwrap());
        let mut updates = HealthClient::new(channel).watch(request).await.unwrap().into_inner();
        assert!(updates.message().await.unwrap().is_some());
        change(&w);
        let status = updates.message().await.unwrap_err();
        assert_eq!((status.code(), status.message()), (code, message));
    }
}

pub fn events_and_upgrades(axess: &Axess) -> Router {
    let events = async || {
        Sse::new(
            stream::once(async { Ok::<_, Infallible>(Event::default().data("a")) }).chain(stream::pending()),
        )
    };
    let echo_bytes = async |request: Request| {
        tokio::spawn(async move {
            let (mut reader, mut writer) =
                tokio::io::split(TokioIo::new(hyper::upgrade::on(request).await.unwrap()));
            drop(tokio::io::copy(&mut reader, &mut writer).await);
        });
        (StatusCode::SWITCHING_PROTOCOLS, [("connection", "upgrade"), ("upgrade", "echo")])
    };
    Router::new().route("/events", get(events)).route("/upgrade", get(echo_bytes)).layer(axess.layer())
}

pub async fn upgraded(w: &World, server: &Server, svid: &axess_testkit::Svid) -> Wire {
    let mut wire = Wire::connect(server, &w.ca, None).await;
    let identity = format!("x-terminator-token: {GATE}\r\n{XFCC}: {}", svid.xfcc());
    wire.write(format!(
        "GET /upgrade HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: echo\r\n{identity}\r\n\r\n"
    ))
    .await;
    assert!(wire.read_until("\r\n\r\n").await.starts_with("HTTP/1.1 101"));
    wire
}

#[tokio::test]
async fn an_upgraded_connection_is_cut_and_another_callers_is_not() {
    for way in WAYS {
        let w = World::new();
        let axess = behind_istio(&w).tls(Tls::new(w.ca.svid("/server").identity())).build().unwrap();
        let server = Server::by(way, &axess, events_and_upgrades(&axess)).await;
        let mut wires = Vec::new();
        for svid in [&w.billing, &w.ledger] {
            wires.push(upgraded(&w, &server, svid).await);
        }
        w.ban(BILLING);
        wires[0].closes().await;
        wires[1].write("still here").await;
        wires[1].read_until("still here").await;
    }
}

#[tokio::test]
async fn a_terminator_that_is_no_longer_trusted_ends_its_streams_and_its_ordinary_expiry_does_not() {
    let lose_root =
        |w: &World| w.trust.set_bundle(w.ca.domain(), axess_testkit::Ca::new(DOMAIN).bundle()).unwrap();
    let cases: [(_, fn(&World)); 2] = [("http/1.1", |w| w.ban("/edge")), ("h2", lose_root)];
    for (protocol, distrust) in cases {
        let (w, log) = (World::new(), log::Log::start());
        let terminator = Terminator::new(HeaderFormat::istio()).peer(w.ca.id("/edge").parse().unwrap());
        let stack = w.stack().tls(Tls::new(w.ca.svid("/server").identity())).terminator(terminator);
        let axess = stack.end_streams().build().unwrap();
        let server = Server::by(Way::AxessServe, &axess, events_and_upgrades(&axess)).await;
        let edge = client_with(&tls_as(&w.ca, Some(&w.ca.svid("/edge").identity())), protocol);
        let open = async |svid: &axess_testkit::Svid| {
            let mut response =
                edge.get(server.https() + "/events").header(XFCC, svid.xfcc()).send().await.unwrap();
            assert_eq!(response.chunk().await.unwrap().unwrap(), "data: a\n\n");
            response
        };
        let (mut billing, mut ledger) = (open(&w.billing).await, open(&w.ledger).await);
        w.clock.advance(2 * HOUR);
        w.ban(BILLING);
        assert!(billing.chunk().await.is_err());
        assert!(
            log.text().contains(r#"reason="banned""#) && !log.text().contains("untrusted_terminator"),
            "{}",
            log.text()
        );
        distrust(&w);
        assert!(ledger.chunk().await.is_err());
        assert!(log.text().contains("untrusted_terminator"), "{}", log.text());
    }
}

#[tokio::test]
async fn a_ban_or_a_revocation_ends_it_by_default_also_after_an_expiry() {
    let lose_bundle =
        |w: &World| w.trust.set_bundle(w.ca.domain(), axess_testkit::Ca::new(DOMAIN).bundle()).unwrap();
    let by_certificate = |w: &World| from(&w.billing);
    let by_token = |w: &World| bearer(w.ca.jwt_svid(BILLING, API).sign());
    let cases: [(fn(&World) -> Builder, fn(&World), _); 4] = [
        (by_certificate, |w| w.ban(BILLING), Reason::Banned),
        (by_certificate, lose_bundle, Reason::UntrustedChain),
        (by_token, |w| w.ban(BILLING), Reason::Banned),
        (by_token, lose_bundle, Reason::InvalidToken),
    ];
    for (request, revoke, reason) in cases {
        for age in [SECOND, 2 * HOUR] {
            let w = World::new();
            let (mut body, sender) =
                open(w.stack().tokens(w.tokens()).build().unwrap().layer(), request(&w)).await;
            assert_eq!(next(&mut body).now_or_never(), None);
            w.clock.advance(age);
            w.ban(LEDGER);
            sender.send("first").unwrap();
            assert_eq!(next(&mut body).await.unwrap(), "first");
            revoke(&w);
            sender.send("secret").unwrap();
            assert_eq!(next(&mut body).await, Err(reason), "{age:?}");
        }
    }
}

#[tokio::test]
async fn a_layer_that_is_used_alone_ends_it_too() {
    let w = World::new();
    let by_certificate =
        open(axess::workload::MtlsResolver::from_trust(&w.trust).layer(), from(&w.billing)).await;
    let by_token =
        open(w.tokens().layer(&w.trust).unwrap(), bearer(w.ca.jwt_svid(BILLING, API).sign())).await;
    w.ban(BILLING);
    for (mut body, _sender) in [by_certificate, by_token] {
        assert_eq!(next(&mut body).await, Err(Reason::Banned));
    }
}

#[tokio::test]
async fn an_upload_is_refused_after_a_ban_and_its_handler_reads_no_more() {
    for (content_type, status, grpc_status) in
        [("text/plain", 403, None), ("application/grpc", 200, Some("7"))]
    {
        let (w, (read, mut seen)) = (World::new(), mpsc::unbounded_channel());
        let handler = async move |mut body: Body| {
            while let Some(Ok(frame)) = body.frame().await {
                read.send(frame.into_data().unwrap()).unwrap();
            }
        };
        let (guard, records) = audit::Records::of(w.stack().end_streams().build().unwrap().layer());
        let app = Router::new().route("/", axum::routing::post(handler)).layer(guard);
        let (sender, mut receiver) = mpsc::unbounded_channel::<&str>();
        let chunks = stream::poll_fn(move |cx| receiver.poll_recv(cx)).map(Ok::<_, Infallible>);
        let request = w.billing.request("POST", "/").header("content-type", content_type);
        let answering = tokio::spawn(app.oneshot(request.body(Body::from_stream(chunks)).unwrap()));
        sender.send("first").unwrap();
        assert_eq!(seen.recv().await.unwrap(), "first");
        w.clock.advance(2 * HOUR);
        w.ban(LEDGER);
        sender.send("after the expiry").unwrap();
        assert_eq!(seen.recv().await.unwrap(), "after the expiry");

        w.ban(BILLING);
        sender.send("after the ban").unwrap();
        let response = answering.await.unwrap().unwrap();
        assert_eq!(response.status(), status);
        assert_eq!(response.headers().get("grpc-status").map(|value| value.to_str().unwrap()), grpc_status);
        assert_eq!(seen.recv().await, None);
        let [_, ending] = records.take();
        audit::assert_has(&ending, serde_json::json!({ "kind": "stream", "reason": "banned" }));
    }
}
