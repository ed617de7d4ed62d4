//! What an MCP route asks the policies, and what else it asks of a caller.

use axess::{
    cedar::{Access, Caller, Cedar, Requirement, Routes},
    workload::User,
};
use axum::{Json, Router, extract::Request, routing::any};
use serde_json::json;

use crate::support::{
    authz::load,
    mcp::{self, *},
    *,
};

#[tokio::test]
async fn a_tool_a_prompt_and_a_resource_each_need_a_permit() {
    let w = World::new();
    let app = server(stack(&w, Requirement::mcp()));
    let listen =
        |uri: &str| json!({ "notifications": { "resourceSubscriptions": ["file:///a", uri, "file:///b"] } });
    let uri = |uri: &str| json!({ "uri": uri });
    for (method, open, hidden, target) in [
        ("tools/call", json!({ "name": "read" }), json!({ "name": "wipe" }), r#"CallTool on Tool::"wipe""#),
        (
            "prompts/get",
            json!({ "name": "wipe" }),
            json!({ "name": "secret" }),
            r#"GetPrompt on Prompt::"secret""#,
        ),
        (
            "resources/read",
            uri("file:///a"),
            uri("file:///secret"),
            r#"ReadResource on McpResource::"file:///secret""#,
        ),
        ("resources/read", uri("file:///a%2Fb"), uri("file:///a%2Fsecret"), "hidden-file forbids"),
        ("resources/subscribe", uri("file:///a"), uri("file:///secret"), "hidden-file forbids"),
        ("subscriptions/listen", listen("file:///c"), listen("file:///secret"), "hidden-file forbids"),
    ] {
        let body = format!(" {}\n", message(method, open));
        assert_eq!(send_body(&app, post(from(&w.billing)), body.clone()).await.body, format!("got {body}"));
        send_body(&app, post(from(&w.ledger)), body).await.says("forbidden", "no policy permits");
        send_body(&app, post(from(&w.billing)), message(method, hidden)).await.says("forbidden", target);
    }
    // A server may run a call that has no `id` too.
    send_body(&app, post(from(&w.billing)), r#"{"method":"tools/call","params":{"name":"wipe"}}"#)
        .await
        .is("forbidden");
}

#[tokio::test]
async fn the_protocols_own_messages_need_only_a_caller_and_all_others_are_denied() {
    let w = World::new();
    let (app, initech) = (server(stack(&w, Requirement::mcp())), w.ca.svid("/svc/a/tenant-initech"));
    let methods = [
        "initialize",
        "server/discover",
        "ping",
        "notifications/initialized",
        "tools/list",
        "subscriptions/listen",
    ];
    let others = [
        r#"{"jsonrpc":"2.0","id":1,"result":{}}"#.into(),
        message("resources/unsubscribe", json!({ "uri": "file:///secret" })),
    ];
    for body in methods.map(|method| message(method, json!(null))).into_iter().chain(others) {
        send_body(&app, post(from(&w.ledger)), body.clone()).await.is("ok");
        send_body(&app, post(anonymous()), body.clone()).await.is("no_credential");
        send_body(&app, post(from(&initech)), body).await.says("forbidden", "shut-out");
    }
    for method in ["tasks/get", "completion/complete", "Tools/Call", "tools/call ", "notifications/own"] {
        send_body(&app, post(from(&w.billing)), message(method, json!({ "name": "read" })))
            .await
            .says("forbidden", "has no action");
    }
    for method in ["GET", "DELETE"] {
        send(&app, w.ledger.request(method, "/mcp")).await.is("ok");
    }
    send_body(&app, post(from(&w.billing)).method("PUT"), call("read", json!({})))
        .await
        .says("forbidden", "MCP has no request");
}

#[tokio::test]
async fn policies_read_the_declared_arguments_and_a_remembered_verdict_fits_no_others() {
    let w = World::new();
    let app = server(stack(&w, Requirement::mcp()));
    let ask = async |tool, arguments| send_body(&app, post(from(&w.billing)), call(tool, arguments)).await;
    for arguments in [
        json!({ "cents": 100, "note": 0.5 }),
        json!({ "paths": ["/tmp"], "to": {}, "rows": [] }),
        json!({}),
        json!(null),
    ] {
        ask("refund", arguments).await.is("ok");
    }
    for arguments in
        [json!({ "cents": 101 }), json!({ "paths": ["/etc"] }), json!({ "to": { "account": "mine" } })]
    {
        ask("refund", arguments).await.says("forbidden", "limit forbids");
    }
    for (arguments, detail) in [
        (json!({ "cents": "101" }), "cents does not have the type"),
        (json!({ "cents": 101.0 }), "cents does not have the type"),
        (json!({ "cents": 100, "Cents": 101 }), "cents has two readings"),
        (json!({ "centſ": 101 }), "cents has two readings"),
        (json!({ "cents\0": 101 }), "cents has two readings"),
        (json!({ "__proto__": { "cents": 101 } }), "cents has two readings"),
        (json!({ "$serde_json::private::RawValue": r#"{"cents":101}"# }), "cents has two readings"),
        (json!({ "paths": r#"["/etc"]"# }), "paths has two readings"),
        (json!({ "to": { "Account": "mine" } }), "to.account has two readings"),
        (json!({ "rows": [{ "id": 2, "ID": 1 }] }), "rows has two readings"),
    ] {
        ask("refund", arguments.clone()).await.says("forbidden", detail);
        // No policy reads this tool's arguments, so it may give those names another meaning.
        ask("read", arguments).await.is("ok");
    }
}

#[tokio::test]
async fn a_tools_challenge_has_its_own_scopes_and_the_routes() {
    let w = World::new();
    let app = server(stack(&w, Requirement::mcp().scopes(["mcp"]).tool_scopes("refund", ["pay", "mcp"])));
    let ask = async |scope, tool| {
        let token = w.issuer.token("job", API).claim("scope", scope).bearer();
        send_body(&app, post(from(&w.billing)).header("authorization", token), call(tool, json!({}))).await
    };
    ask("mcp", "read").await.is("ok");
    ask("pay mcp", "refund").await.is("ok");
    for (scope, tool, needed) in [
        ("", "read", "mcp"),
        ("", "refund", "mcp pay"),
        ("mcp", "refund", "mcp pay"),
        ("pay", "refund", "mcp pay"),
    ] {
        let seen = ask(scope, tool).await.is("insufficient_scope");
        assert_eq!(
            seen.headers["www-authenticate"],
            format!(r#"Bearer error="insufficient_scope", scope="{needed}""#)
        );
    }
    assert_eq!(send(&app, post(anonymous())).await.headers["www-authenticate"], r#"Bearer scope="mcp""#);

    let app = server(stack(&w, Requirement::mcp().tool_scopes("refund", ["pay"])));
    send_body(&app, post(from(&w.billing)), call("read", json!({}))).await.is("ok");
    send_body(&app, post(from(&w.billing)), call("refund", json!({}))).await.is("token_required");
}

#[tokio::test]
async fn a_handler_filters_its_lists_by_the_same_policies() {
    let w = World::new();
    let axess = stack(&w, Requirement::mcp().tool_scopes("refund", ["pay"])).build().unwrap();
    let policies = axess.authorizer().unwrap().clone();
    let lists = async move |request: Request| {
        let caller = Caller::try_from(&request.into_parts().0).unwrap();
        Json([
            policies.filter(&caller, vec!["refund", "wipe"], |name| Access::tool(*name)).await.unwrap(),
            policies.filter(&caller, vec!["secret", "wipe"], |name| Access::prompt(*name)).await.unwrap(),
            policies
                .filter(&caller, vec!["file:///a", "file:///secret"], |uri| Access::mcp_resource(*uri))
                .await
                .unwrap(),
        ])
    };
    let app = Router::new().route("/mcp", any(lists)).layer(axess.layer());
    for (caller, expected) in
        [(&w.billing, json!([["refund"], ["wipe"], ["file:///a"]])), (&w.ledger, json!([[], [], []]))]
    {
        assert_eq!(
            send_body(&app, post(from(caller)), message("tools/list", json!({}))).await.body,
            expected
        );
    }
    let unguarded = Caller::try_from(&Request::new(()).into_parts().0).unwrap_err();
    assert!(unguarded.detail().contains("no Axess layer ran"));
}

#[tokio::test]
async fn a_session_belongs_to_the_caller_and_the_person_that_opened_it() {
    let w = World::new();
    let opening = |requirement| {
        let handler = async || [("mcp-session-id", "s1")];
        Router::new().route("/mcp", any(handler)).layer(stack(&w, requirement).build().unwrap().layer())
    };
    let with_token =
        |subject| from(&w.billing).header("authorization", w.issuer.token(subject, API).bearer());
    let in_session = |request: http::request::Builder| request.uri("/mcp").header("mcp-session-id", "s1");
    let app = opening(Requirement::mcp());
    send(&app, in_session(with_token("ann"))).await.says("unknown_session", "has not opened");
    send_body(&app, post(with_token("ann")), message("initialize", json!({}))).await.is("ok");
    send_body(&app, post(from(&w.ledger)), message("initialize", json!({}))).await.is("ok");

    let renewed = w.issuer.token("ann", API).claim("scope", "more").bearer();
    send(&app, in_session(from(&w.ca.svid(BILLING)).header("authorization", renewed))).await.is("ok");
    let in_other_session = with_token("ann").uri("/mcp").header("mcp_session_id", "s2");
    let others = [
        from(&w.ledger),
        from(&w.billing),
        with_token("bob"),
        with_token("ann").extension(User::new("eve")),
        in_other_session,
    ];
    for request in others {
        assert_eq!(send(&app, in_session(request)).await.is("unknown_session").status, 404);
    }
    send(&opening(Requirement::mcp().danger_unchecked_sessions()), in_session(from(&w.ledger)))
        .await
        .is("ok");
}

#[tokio::test]
async fn a_workload_keeps_its_session_with_its_first_token_and_resumes_only_in_one() {
    let w = World::new();
    let handler = async || [("mcp-session-id", "s1")];
    let app = Router::new()
        .route("/mcp", any(handler))
        .layer(stack(&w, Requirement::mcp()).build().unwrap().layer());
    send_body(&app, post(from(&w.billing)), message("initialize", json!({}))).await.is("ok");
    let resuming = |caller| from(caller).uri("/mcp").header("last-event-id", "1");
    send(&app, resuming(&w.billing)).await.says("unknown_session", "outside a session");
    let refused = post(from(&w.billing))
        .header("mcp-session-id", "s1")
        .header("authorization", w.issuer.token("bob", API).bearer());
    send_body(&app, refused, call("wipe", json!({}))).await.is("forbidden");
    let as_itself = w.ca.jwt_svid(BILLING, API).bearer();
    send(&app, resuming(&w.billing).header("mcp-session-id", "s1").header("authorization", as_itself))
        .await
        .is("ok");
    for (caller, subject, reason) in [
        (&w.billing, None, "ok"),
        (&w.ledger, Some("ann"), "unknown_session"),
        (&w.billing, Some("ann"), "ok"),
        (&w.billing, Some("bob"), "unknown_session"),
        (&w.billing, None, "unknown_session"),
    ] {
        let token = subject.map(|subject| w.issuer.token(subject, API).bearer());
        let request =
            token.into_iter().fold(resuming(caller), |request, token| request.header("authorization", token));
        send(&app, request.header("mcp-session-id", "s1")).await.is(reason);
    }
}

#[tokio::test]
async fn a_session_has_its_subject_before_the_server_answers() {
    let (w, arrived) = (World::new(), std::sync::Arc::new(tokio::sync::Notify::new()));
    let in_handler = arrived.clone();
    let handler = async move |headers: http::HeaderMap| {
        if headers.contains_key("x-slow") {
            in_handler.notify_one();
            std::future::pending::<()>().await;
        }
        [("mcp-session-id", "s1")]
    };
    let app = Router::new()
        .route("/mcp", any(handler))
        .layer(stack(&w, Requirement::mcp()).build().unwrap().layer());
    send_body(&app, post(from(&w.billing)), message("initialize", json!({}))).await.is("ok");
    let of = |subject| {
        let token = w.issuer.token(subject, API).bearer();
        from(&w.billing).uri("/mcp").header("mcp-session-id", "s1").header("authorization", token)
    };
    let meanwhile = async {
        arrived.notified().await;
        send(&app, of("bob")).await
    };
    tokio::select! {
        seen = send(&app, of("ann").header("x-slow", "1")) => panic!("{seen:?}"),
        seen = meanwhile => seen.says("unknown_session", "has not opened"),
    };
}

#[tokio::test]
async fn settings_that_an_mcp_route_cannot_keep_are_errors() {
    let w = World::new();
    for (requirement, expected) in [
        (Requirement::authenticated().tool_scopes("a", ["b"]), "tool_scopes has no effect without mcp"),
        (Requirement::public().danger_unchecked_sessions(), "danger_unchecked_sessions has no effect"),
        (Requirement::mcp().tool_scopes("a", ["b c"]), "in `tool_scopes` must be one word"),
        (Requirement::mcp().scopes(["a"]).tool_scopes("a", [""; 0]), "its `tool_scopes` is empty"),
        (Requirement::mcp().tenant("acme"), "an MCP route has no `tenant`"),
        (Requirement::mcp().tool_scopes("*", ["a"]), "one tool's whole name"),
    ] {
        fails(Cedar::policies("").route("*", "/mcp", requirement).build(), expected);
    }
    fails(Cedar::policies("").grpc("a.B/C", Requirement::mcp()).build(), "no gRPC method");
    fails(
        stack(&w, Requirement::mcp()).build().unwrap().layer_for(Requirement::mcp()),
        "with `route_service`",
    );
    let needs_token = Cedar::policies("").route("*", "/mcp", Requirement::mcp().tool_scopes("a", ["b"]));
    fails(w.stack().cedar(needs_token).build(), "no token is accepted");
    let with_mcp = |text: String| text.replace("route = [", "route = [{ path = '/mcp', mcp = true },");
    fails(load(&w, "nginx", with_mcp).await, "only Envoy's check has it");
    let dotted = |text: String| {
        text.replace("route = [", "route = [{ path = '/mcp', mcp = true, tool_scopes = { a.b = ['c'] } },")
    };
    fails(load(&w, "envoy", dotted).await, "in quotes if it has a dot");
    let faulty =
        Cedar::policies(POLICIES).schema(mcp::SCHEMA).route("*", "/mcp", Requirement::mcp().tenant("a"));
    assert!(!faulty.build().unwrap_err().to_string().contains("Tool"));
}

#[tokio::test]
async fn no_other_route_takes_the_protocols_requests() {
    let with = |mcp, other| {
        Cedar::policies("")
            .route(other, "/mcp", Requirement::authenticated())
            .route(mcp, "/mcp", Requirement::mcp())
            .build()
    };
    for (mcp, other) in [("*", "POST"), ("*", "GET"), ("*", "DELETE"), ("POST", "*"), ("POST", "GET")] {
        fails(with(mcp, other), "past the guard");
    }
    with("*", "OPTIONS").unwrap();
}

#[tokio::test]
async fn a_misspelt_tool_with_scopes_gives_a_warning() {
    for (tool, is_suspect) in [("refunds", true), ("Re-Fund", true), ("refund", false), ("export", false)] {
        let (w, log) = (World::new(), log::Log::start());
        stack(&w, Requirement::mcp().tool_scopes(tool, ["pay"])).build().unwrap();
        assert_eq!(log.text().contains("correct the name"), is_suspect, "{tool}: {}", log.text());
    }
    let (w, log) = (World::new(), log::Log::start());
    let cedar = Cedar::policies(r#"permit (principal, action, resource == Tool::"refund");"#);
    let route = Requirement::mcp().tool_scopes("refund_invoice", ["pay"]);
    w.stack().tokens(w.tokens()).cedar(cedar.route("*", "/mcp", route)).build().unwrap();
    assert!(log.text().contains("which no policy permits"), "{}", log.text());
}

#[tokio::test]
async fn only_an_mcp_route_adds_to_the_schema_and_a_saved_copy_loads() {
    let with = |requirement| Cedar::policies("").route("*", "/mcp", requirement);
    assert!(!with(Requirement::authenticated()).build().unwrap().schema().contains("Tool"));
    let saved = with(Requirement::mcp()).schema(mcp::SCHEMA).build().unwrap().schema();
    let cedar = Cedar::policies(POLICIES).schema(saved).route("*", "/mcp", Requirement::mcp());
    let w = World::new();
    send_body(
        &server(w.stack().cedar(cedar)),
        post(from(&w.billing)),
        call("refund", json!({ "cents": 101 })),
    )
    .await
    .says("forbidden", "limit");

    let written =
        Routes::<()>::new().any("/mcp", async || (), Requirement::mcp().tool_scopes("a.b", ["c"])).to_toml();
    assert!(written.ends_with("mcp = true\ntool_scopes = { \"a.b\" = [\"c\"] }\n"), "{written}");
}
