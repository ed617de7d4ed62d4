//! What an audit event says, and how those of one request are joined.

use std::{convert::Infallible, net::SocketAddr};

use axess::{
    cedar::{Access, Caller, Cedar, Entity, Requirement},
    tls::Tls,
};
use axum::{Router, body::Body, extract::ConnectInfo, routing::get};
use futures_util::stream;
use http_body_util::BodyExt;
use serde_json::json;
use tower::ServiceExt;

use crate::support::{audit::*, log::Log, net::*, *};

fn cedar() -> Cedar {
    let read = Requirement::new("Read", r#"Invoice::"{id}""#);
    Cedar::policies(r#"@id("all") permit (principal, action, resource);"#).route(
        "GET",
        "/v1/invoices/{id}",
        read,
    )
}

#[tokio::test]
async fn the_layer_a_check_and_a_streams_end_share_one_id_path_route_and_peer() {
    let w = World::new();
    let axess = w.stack().cedar(cedar()).end_streams().build().unwrap();
    let ((guard, records), authorizer) = (Records::of(axess.layer()), axess.authorizer().unwrap().clone());
    let handler = async move |caller: Caller| {
        authorizer
            .check(&caller, Access::new("Read", Entity::new("Invoice", "8").tenant("acme")))
            .await
            .unwrap();
        Body::from_stream(stream::pending::<Result<String, Infallible>>())
    };
    let app = Router::new().nest("/v1", Router::new().route("/invoices/{id}", get(handler))).layer(guard);
    let request = || {
        let peer = ConnectInfo(SocketAddr::from(([127, 0, 0, 9], 4000)));
        w.billing.request("GET", "/v1/invoices/7?key=secret").header("x-request-id", "same").extension(peer)
    };
    let response = app.clone().oneshot(request().body(Body::empty()).unwrap()).await.unwrap();
    w.ban(BILLING);
    assert!(response.into_body().collect().await.is_err());
    send(&app, request()).await.is("banned");

    let [layer, check, end, next] = records.take();
    for (record, kind) in [(&layer, "request"), (&check, "check"), (&end, "stream")] {
        let shared =
            json!({ "path": "/v1/invoices/7", "route": "/v1/invoices/{id}", "peer": "127.0.0.9:4000" });
        assert_has(
            record,
            merged(shared, json!({ "kind": kind, "call_id": layer["call_id"], "tenant": "acme" })),
        );
    }
    assert_has(&check, json!({ "outcome": "allowed", "resource": r#"Invoice::"8""#, "policies": ["all"] }));
    assert_has(&check, json!({ "resource_tenant": "acme" }));
    assert_has(&next, json!({ "outcome": "refused", "reason": "banned", "route": "/v1/invoices/{id}" }));
    assert_ne!(next["call_id"], layer["call_id"]);
}

#[tokio::test]
async fn a_record_has_what_the_log_has_and_no_secret() {
    let w = World::new();
    w.clock.set(w.clock.now() + SECOND);
    let guard = w.stack().tokens(w.tokens()).cedar(cedar()).build().unwrap().layer();
    let token = w.issuer.token("billing", API).sign();
    let ask = async |guard| {
        let request =
            w.billing.request("GET", "/v1/invoices/7").header("authorization", format!("Bearer {token}"));
        send(&Router::new().route("/v1/invoices/{id}", get("")).layer(guard), request).await.is("ok");
    };
    let (log, (recording, records)) = (Log::start(), Records::of(guard.clone()));
    ask(guard).await;
    ask(recording).await;
    let ([mut record], line) = (records.take(), log.text());
    assert!(!record.to_string().contains(&token));
    let members = record.as_object_mut().unwrap();
    let time = members.remove("time").unwrap();
    assert!(time.as_str().is_some_and(|time| time.len() == 24 && time.ends_with('Z')), "{time}");
    members.retain(|_, value| !value.is_null());
    assert_eq!(line.matches('=').count(), members.len(), "{line}");
    for (name, value) in members.iter().filter(|(name, _)| *name != "call_id") {
        let unquoted = value.as_str().unwrap_or("?");
        assert!(
            [format!(" {name}={value}"), format!(" {name}={unquoted}")]
                .iter()
                .any(|field| line.contains(field)),
            "{name}"
        );
    }
}

#[tokio::test]
async fn each_server_tells_the_peer_and_ours_gives_it_to_rate_limiters_too() {
    let w = World::new();
    let axess = w.stack().tls(Tls::new(w.ca.svid("/server").identity())).build().unwrap();
    for way in WAYS {
        let (guard, records) = Records::of(axess.layer());
        let address = async |ConnectInfo(address): ConnectInfo<SocketAddr>| address.to_string();
        let server = Server::by(way, &axess, Router::new().route("/", get(address)).layer(guard)).await;
        let seen = fetch(client(&w.ca, Some(&w.billing)).get(server.https())).await;
        let [record] = records.take();
        let peer: SocketAddr = record["peer"].as_str().unwrap().parse().unwrap();
        assert!(peer.ip().is_loopback() && peer != server.address);
        if way == Way::AxessServe {
            assert_eq!(seen.body, record["peer"]);
        }
    }
}
