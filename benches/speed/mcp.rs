//! What `mcp = true` adds to a call of 1 KB, over a route that only needs a caller.

use axess::cedar::{Cedar, Requirement};
use axum::{
    Router,
    body::{Body, Bytes},
    routing::post,
};
use http::Method;
use serde_json::{Value, json};

use crate::{
    in_process::{call, in_turns, report, request, time},
    scene::*,
};

const COUNT: usize = 1000;
const LIMIT: &str = r#"forbid (principal, action, resource == Tool::"t0")
    when { context.request has arguments.cents && context.request.arguments.cents < 0 };"#;

pub fn run(scene: &Scene) {
    // The layer sets a time limit for the body.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let _in_runtime = runtime.enter();
    let permit =
        |tool| format!(r#"permit (principal in Tenant::"t50", action, resource == Tool::"t{tool}");"#);
    let with_tools = |more: &str| {
        let policies = (0..10).map(permit).collect::<String>() + more;
        Cedar::policies(policies).schema("type ToolArguments = { cents?: Long };").route(
            "*",
            "/mcp",
            Requirement::mcp(),
        )
    };
    let app = |cedar| {
        let layer = behind_envoy(&scene.ca.pem(), &scene.issuer.jwks(), cedar).layer();
        Router::new().route("/mcp", post(async |_: Bytes| "ok")).layer(layer).with_state(())
    };
    let mut head = ("/mcp".parse().unwrap(), scene.headers(0));
    head.1.insert("content-type", "application/json".parse().unwrap());
    let send = |app: &Router, bodies: &[Bytes]| {
        let mut app = app.clone();
        time(COUNT, |at| {
            let mut request = request(&head);
            (*request.method_mut(), *request.body_mut()) =
                (Method::POST, Body::from(bodies[at % bodies.len()].clone()));
            call(&mut app, request);
        })
    };

    let open = app(Cedar::policies("").route("*", "/mcp", Requirement::authenticated()));
    let (by_tool, by_argument) = (app(with_tools("")), app(with_tools(LIMIT)));
    let text = |cents: usize| message(json!({ "invoice": "42", "cents": cents, "note": "x".repeat(900) }));
    let rows = message(json!({ "rows": vec![json!({ "id": 12345, "name": "a row", "is_paid": true }); 22] }));
    let (same, mut amounts) = ([text(500)], 0..);
    let rounds = in_turns(
        "µs",
        [
            ("an `authenticated` route", &mut || send(&open, &same)),
            ("three arguments", &mut || send(&by_tool, &same)),
            ("a policy reads one", &mut || send(&by_argument, &same)),
            ("66 small values", &mut || send(&by_tool, std::slice::from_ref(&rows))),
            ("a policy reads one, which is always new", &mut || {
                send(&by_argument, &Vec::from_iter(amounts.by_ref().take(COUNT).map(text)))
            }),
        ],
    );
    for (at, name) in
        (1..).zip(["three arguments", "a policy reads one", "66 small values", "always a new value"])
    {
        report(&format!("added: {name}"), "µs", &rounds, |round| round[at] - round[0]);
    }
}

fn message(arguments: Value) -> Bytes {
    let message = json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": { "name": "t0", "arguments": arguments } });
    let bytes = Bytes::from(message.to_string());
    assert!((1000..1100).contains(&bytes.len()), "{}", bytes.len());
    bytes
}
