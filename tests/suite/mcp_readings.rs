//! An MCP route refuses whatever the server behind it could read in another way, and hands on what it has read.

use std::io;

use axess::cedar::Requirement;
use axum::{
    Router,
    body::{Body, Bytes},
    routing::any,
};
use futures_util::{FutureExt, StreamExt, stream};
use http_body_util::BodyExt;
use serde_json::json;
use tower::{Layer, ServiceExt};

use crate::support::{authz::*, mcp::*, *};

fn in_pieces(text: &str) -> impl futures_util::Stream<Item = io::Result<Bytes>> + use<> {
    stream::iter(Vec::from_iter(text.as_bytes().chunks(7).map(|piece| Ok(Bytes::copy_from_slice(piece)))))
}

#[tokio::test]
async fn a_body_with_two_readings_is_refused() {
    let w = World::new();
    let app = server(stack(&w, Requirement::mcp()));
    let read = call("read", json!({}));
    let too_many = json!({ "notifications": { "resourceSubscriptions": vec!["file:///a"; 101] } });
    for (body, detail) in [
        (format!("[{read}]"), "no batch"),
        (format!("{read}{}", call("wipe", json!({}))), "trailing characters"),
        (format!("\u{feff}{read}"), "not valid JSON"),
        (String::new(), "not valid JSON"),
        (r#"{"method":"tools/call","params":{"name":"wipe","n\u0061me":"read"}}"#.into(), "is repeated"),
        (r#"{"method":"ping","Method":"tools/call"}"#.into(), r#"found "Method""#),
        (r#"{"result":{},"METHOD":"tools/call"}"#.into(), r#"found "METHOD""#),
        (r#"{"method":"ping","result":{}}"#.into(), r#"found "result""#),
        (r#"{"method":null}"#.into(), "not a string"),
        (r#"{"id":1}"#.into(), "it has no `method`"),
        (message("tools/call", json!(["wipe"])), "`params` is not an object"),
        (message("tools/call", json!({ "name": "read", "Name": "wipe" })), r#""Name" for `name`"#),
        (message("tools/call", json!({ "name": "refund", "Arguments": {} })), "for `arguments`"),
        (message("tools/call", json!({ "name": ["wipe"] })), "not a string"),
        (call("refund", json!(r#"{"cents":101}"#)), "`arguments` is not an object"),
        (call("wipe ", json!({})), "a space at one end"),
        (call("wipe\0a", json!({})), "a control character"),
        (call(&"a".repeat(2049), json!({})), "from 1 to 2048 bytes"),
        (message("resources/read", json!({ "uri": "file:///a/../secret" })), "`..` segment"),
        (message("resources/read", json!({ "uri": "file:///a", "urİ": "file:///secret" })), "for `uri`"),
        (
            message("subscriptions/listen", json!({ "notifications": { "resource_subscriptions": [] } })),
            "for `resourceSubscriptions`",
        ),
        (message("subscriptions/listen", too_many), "at most 100 URIs"),
    ] {
        send_body(&app, post(from(&w.billing)), body).await.says("invalid_request", detail);
    }
    send_body(&app, w.billing.request("GET", "/mcp"), read)
        .await
        .says("invalid_request", "only POST may have a body");
}

#[tokio::test]
async fn headers_must_agree_with_the_body_and_with_how_it_is_read() {
    let w = World::new();
    let app = server(stack(&w, Requirement::mcp()));
    let ask = async |headers: &[(&str, &str)]| {
        let request = headers
            .iter()
            .fold(w.billing.request("POST", "/mcp"), |request, (name, value)| request.header(*name, *value));
        send_body(&app, request, call("réad", json!({}))).await
    };
    let json = ("content-type", "application/json");
    ask(&[
        ("content-type", "Application/JSON; charset=UTF-8"),
        ("mcp-method", "tools/call"),
        ("mcp-name", "=?base64?csOpYWQ=?="),
    ])
    .await
    .is("ok");
    ask(&[json, ("upgrade", "h2c"), ("content-encoding", "identity")]).await.is("ok");
    for header in [
        ("mcp-method", "ping"),
        ("mcp-name", "wipe"),
        ("mcp_name", "wipe"),
        ("mcp-name", "=?base64?d2lwZQ==?="),
    ] {
        let seen = ask(&[json, ("mcp-method", "tools/call"), header])
            .await
            .says("400", "disagrees with the message");
        assert_eq!(seen.body["error"]["code"], -32020);
    }
    for (headers, detail) in [
        (&[][..], "needs one Content-Type"),
        (&[json, json], "needs one Content-Type"),
        (&[("content-type", "text/plain")], "needs one Content-Type"),
        (&[("content-type", "application/json; charset=utf-7")], "no charset but UTF-8"),
        (&[json, ("content-encoding", "gzip")], "no Content-Encoding"),
        (&[json, ("upgrade", "websocket")], "cannot upgrade"),
        (&[json, ("x-http-method-override", "PUT")], "x-http-method-override"),
    ] {
        ask(headers).await.says("invalid_request", detail);
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_has_a_size_and_a_time_and_a_strangers_is_not_read() {
    let w = World::new();
    let app = server(stack(&w, Requirement::mcp()));
    let of_size = |bytes: usize| {
        call("read", json!(""))
            .replace(r#""""#, "{}")
            .chars()
            .chain(std::iter::repeat(' '))
            .take(bytes)
            .collect::<String>()
    };
    send_body(&app, post(from(&w.billing)), of_size(1 << 20)).await.is("ok");
    for body in [
        of_size((1 << 20) + 1).into(),
        Body::from_stream(in_pieces(&of_size((1 << 20) + 1)).chain(stream::pending())),
    ] {
        assert_eq!(
            send_body(&app, post(from(&w.billing)), body)
                .await
                .says("message_too_large", "mcp_message_bytes")
                .status,
            413
        );
    }
    let unfinished = || Body::from_stream(in_pieces(&of_size(200)).chain(stream::pending()));
    send_body(&app, post(anonymous()), unfinished()).now_or_never().unwrap().is("no_credential");
    send_body(&app, post(from(&w.billing)), unfinished())
        .await
        .says("invalid_request", "not arrived whole in 30s");
    let failing =
        Body::from_stream(in_pieces(&of_size(200)).chain(stream::iter([Err(io::Error::other("reset"))])));
    send_body(&app, post(from(&w.billing)), failing).await.says("invalid_request", "cut off");
}

#[tokio::test]
async fn the_handler_gets_every_byte_and_the_trailers_also_of_a_request_that_is_only_observed() {
    let w = World::new();
    let handler = async |body: Body| match body.collect().await {
        Ok(whole) => format!("{} {}", whole.trailers().is_some(), whole.to_bytes().len()),
        Err(error) => error.to_string(),
    };
    let layer = stack(&w, Requirement::mcp()).danger_observe_only().build().unwrap().layer();
    let (app, read) = (Router::new().route("/mcp", any(handler)).layer(layer), call("read", json!({})));
    let trailers = std::future::ready(Some(Ok(http::HeaderMap::new())));
    for (body, expected) in [
        (
            Body::new(Body::from_stream(in_pieces(&read)).with_trailers(trailers)),
            format!("true {}", read.len()),
        ),
        (Body::from_stream(in_pieces(&"a".repeat(1_100_000))), "false 1100000".into()),
        (
            Body::from_stream(in_pieces(&read).chain(stream::iter([Err(io::Error::other("reset"))]))),
            "reset".into(),
        ),
    ] {
        assert_eq!(send_body(&app, post(from(&w.billing)), body).await.body, expected);
    }
}

#[tokio::test]
async fn a_body_of_another_type_is_refused_and_not_passed_unread() {
    let w = World::new();
    let inner = tower::service_fn(async |_: http::Request<String>| {
        Ok::<_, std::convert::Infallible>(http::Response::new(Body::empty()))
    });
    let matched =
        axess_core::route::TableMatch { pattern: "/mcp".into(), params: Vec::new(), wildcard: None };
    let request = post(from(&w.billing)).extension(matched).body(call("read", json!({}))).unwrap();
    let response =
        stack(&w, Requirement::mcp()).build().unwrap().layer().layer(inner).oneshot(request).await.unwrap();
    assert!(response.extensions().get::<axess::Rejection>().unwrap().detail().contains("needs axum's body"));
}

#[tokio::test]
async fn the_authorization_server_judges_only_a_whole_body_that_envoy_has_sent_as_bytes() {
    let w = World::new();
    let policies = r#"permit (principal, action, resource == Tool::"read");"#;
    let routes = "{ path = '/mcp', mcp = true }, { method = '*', path = '/{*rest}', authenticated = true }";
    for asker in [Asker::Envoy, Asker::EnvoyWithRawHeaders] {
        let server = AuthzServer::with_table(&w, asker, policies, routes).await;
        let ask = async |line: &str, partial: &str, tool: &str| {
            let request = billing(&w, line)
                .header("content-type", "application/json")
                .header("x-envoy-auth-partial-body", partial);
            server.ask_as_envoy(&request, |check| check.http().raw_body = call(tool, json!({})).into()).await
        };
        ask("POST /mcp", "false", "read").await.is("ok");
        ask("POST /mcp", "false", "wipe").await.is("forbidden");
        ask("POST /mcp", "true", "read").await.says("message_too_large", "only the start");
        ask("POST /MCP/", "false", "wipe").await.says("invalid_request", "can be read in two ways");
        ask("POST /upload", "true", "wipe").await.is("ok");

        let request = billing(&w, "POST /mcp").header("content-type", "application/json");
        server.ask(&request).await.says("misconfigured", "set with_request_body");
        let longer = billing(&w, "POST /mcp")
            .header("content-type", "application/json")
            .header("content-length", "9000")
            .header("x-envoy-auth-partial-body", "false");
        let seen = server
            .ask_as_envoy(&longer, |check| check.http().raw_body = call("read", json!({})).into())
            .await;
        seen.says("message_too_large", "only the start");
        server
            .ask_as_envoy(&request, |check| check.http().body = call("read", json!({})))
            .await
            .says("misconfigured", "set pack_as_bytes");
        server.ask(&billing(&w, "GET /mcp")).await.is("ok");
        server
            .ask(&billing(&w, "GET /mcp").header("mcp-session-id", "1"))
            .await
            .says("unknown_session", "turn the server's sessions off");
    }
}
