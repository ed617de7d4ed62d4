//! A `forbid` holds wherever a caller is required, however the request is spelt, and while its file is rewritten.

use axess::{
    Axess,
    cedar::{Cedar, Requirement},
    trust::Trust,
};
use axum::{Router, handler::Handler, routing::any};
use serde_json::json;

use crate::support::{audit::Records, *};

const ANYTHING: &str = "permit (principal, action, resource);";

fn no_ledger() -> String {
    format!(
        r#"@id("no-ledger") forbid (principal == Workload::"spiffe://{DOMAIN}{LEDGER}", action, resource);"#
    )
}

fn with_routes(cedar: Cedar) -> Cedar {
    cedar
        .route("*", "/me/{*rest}", Requirement::authenticated())
        .route("*", "/open/{name}/x", Requirement::public())
        .route("*", "/fixed/{name}/x", Requirement::new("Read", r#"Invoice::"1""#))
        .route(
            "*",
            "/tenants/{tenant}/{id}",
            Requirement::new("Use", r#"Invoice::"{id}""#).tenant("{tenant}"),
        )
}

fn router(axess: &Axess) -> Router {
    let paths = ["/me/{*rest}", "/open/{name}/x", "/fixed/{name}/x", "/tenants/{tenant}/{id}"];
    paths.into_iter().fold(Router::new(), |router, path| router.route(path, any(echo))).layer(axess.layer())
}

fn app(w: &World, cedar: Cedar) -> Router {
    router(&w.stack().tokens(w.tokens()).cedar(with_routes(cedar)).build().unwrap())
}

#[tokio::test]
async fn a_forbid_on_the_caller_applies_on_each_kind_of_route_that_needs_one() {
    let w = World::new();
    let cedar =
        with_routes(Cedar::policies(no_ledger())).grpc("shop.Orders/Get", Requirement::authenticated());
    let axess = w.stack().cedar(cedar).build().unwrap();
    let own_layer = axess.authorizer().unwrap().route_layer(Requirement::authenticated()).unwrap();
    let app = router(&axess)
        .route("/shop.Orders/{*rest}", any(echo).layer(axess.layer()))
        .route("/own", any(echo.layer(own_layer)).layer(w.stack().build().unwrap().layer()))
        .fallback(echo.layer(axess.layer_for(Requirement::authenticated()).unwrap()));
    for path in ["/me/a", "/shop.Orders/Get", "/own", "/elsewhere"] {
        // The second round finds the decision in the cache.
        for _ in 0..2 {
            send(&app, w.billing.request("POST", path)).await.is("ok");
            send(&app, w.ledger.request("POST", path))
                .await
                .says("forbidden", "no-ledger forbids every action");
        }
    }
    send(&app, w.ledger.request("GET", "/open/a/x")).await.is("ok");
}

#[tokio::test]
async fn only_a_forbid_that_reads_neither_the_action_nor_the_resource_applies_there() {
    let w = World::new();
    let member = json!([{ "uid": { "type": "Workload", "id": w.ca.id(LEDGER) }, "parents": [{ "type": "Group", "id": "gone" }] }]);
    for (forbid, reason) in [
        (r#"(principal in Group::"gone", action, resource)"#, "forbidden"),
        (r#"(principal in Tenant::"globex", action, resource)"#, "forbidden"),
        (r#"(principal in Tenant::"acme", action, resource)"#, "ok"),
        ("(principal, action, resource) unless { context has token }", "forbidden"),
        (r#"(principal, action, resource) when { context.request.method == "GET" }"#, "forbidden"),
        (r#"(principal, action, resource) when { context.request.path == "/me/secret" }"#, "forbidden"),
        (r#"(principal, action, resource) when { context.request.time < datetime("2020-01-01") }"#, "ok"),
        ("(principal, action, resource) when { 9223372036854775807 + 1 < 0 }", "forbidden"),
        (r#"(principal, action == Action::"Read", resource)"#, "ok"),
        (r#"(principal, action, resource) unless { action == Action::"Read" }"#, "ok"),
        ("(principal, action, resource is Invoice)", "ok"),
        ("(principal, action, resource) unless { resource has tenant }", "ok"),
    ] {
        let app = app(&w, Cedar::policies(format!("forbid {forbid};")).entities(member.to_string()));
        let seen = send(&app, w.ledger.request("GET", "/me/secret/")).await;
        assert_eq!(seen.reason, reason, "{forbid}: {seen:?}");
    }
}

#[tokio::test]
async fn a_forbid_that_needs_an_actions_own_context_is_left_to_that_action() {
    let w = World::new();
    let schema =
        "entity Doc; action Sign appliesTo { principal: Workload, resource: Doc, context: { risk: Long } };";
    for (condition, reason) in [
        ("when { context.risk > 5 }", "ok"),
        ("unless { context has risk && context.risk < 5 }", "forbidden"),
    ] {
        let cedar =
            Cedar::policies(format!("forbid (principal, action, resource) {condition};")).schema(schema);
        let app = app_of(w.stack().cedar(cedar.route("GET", "/", Requirement::authenticated())));
        send(&app, from(&w.billing)).await.is(reason);
    }
}

#[tokio::test]
async fn a_dry_run_shows_where_a_forbid_on_the_caller_comes_or_goes() {
    let w = World::new();
    for (enforced, candidate, reason) in
        [(String::new(), no_ledger(), "ok"), (no_ledger(), String::new(), "forbidden")]
    {
        let cedar =
            Cedar::policies(enforced).dry_run(candidate).route("GET", "/", Requirement::authenticated());
        let (guard, records) = Records::of(w.stack().cedar(cedar).build().unwrap().layer());
        let app = guarded(guard);
        send(&app, from(&w.ledger)).await.is(reason);
        send(&app, from(&w.billing)).await.is("ok");
        let [ledger, billing] = records.take();
        assert_eq!(ledger["dry_run_allowed"], reason != "ok");
        assert!(billing["dry_run_allowed"].is_null() && billing["action"].is_null(), "{billing}");
    }
}

#[tokio::test]
async fn a_method_in_lower_case_and_an_empty_parameter_are_refused() {
    let w = World::new();
    let no_deletes = r#"forbid (principal, action, resource) when { context.request.method == "DELETE" };"#;
    let app = app(&w, Cedar::policies(format!("{ANYTHING}{no_deletes}")));

    for path in ["/me/a", "/open/a/x", "/fixed/a/x", "/tenants/acme/1"] {
        for method in ["delete", "Delete"] {
            send(&app, w.billing.request(method, path)).await.says("invalid_request", "a method in capitals");
        }
        send(&app, w.billing.request("PURGE", path)).await.is("ok");
        let overriding = |method| w.billing.request("POST", path).header("x-http-method-override", method);
        send(&app, overriding("DELETE")).await.says("invalid_request", "another method");
        send(&app, overriding("POST")).await.is("ok");
        let in_query = |method| w.billing.request("POST", &format!("{path}?_method={method}"));
        send(&app, in_query("DELETE")).await.says("invalid_request", "another method");
        send(&app, in_query("post")).await.is("ok");
    }
    for path in ["/open//x", "/fixed//x", "/tenants//1"] {
        send(&app, w.billing.request("GET", path)).await.says("invalid_request", "is empty");
    }

    // Nothing reads this wildcard, so its doubled slash has one answer.
    send(&app, w.billing.request("GET", "/me/https://example.com")).await.is("ok");

    let by_prefix = Cedar::policies(ANYTHING).route(
        "GET",
        "/t-{tenant}/x",
        Requirement::new("Use", r#"Api::"a""#).tenant("{tenant}"),
    );
    let app = Router::new()
        .route("/t-{tenant}/x", any(echo))
        .layer(w.stack().cedar(by_prefix).build().unwrap().layer());
    send(&app, w.billing.request("GET", "/t-/x")).await.says("invalid_request", "{tenant} is empty");
}

/// What `echo >file`, an editor or a template leaves of a file.
const BLANKS: [&[u8]; 6] =
    [b"\xef\xbb\xbf\r\n\xef\xbb\xbf\r\n", b"", b"\n", b" \r\n\t\r\n", b"\xef\xbb\xbf", b"\xff\xfe\r\0\n\0"];

#[tokio::test]
async fn a_ban_file_that_has_become_blank_lifts_no_ban() {
    let (w, folder) = (World::new(), Folder::new());
    let trust = Trust::builder()
        .store(w.ca.store())
        .ban_file(folder.write("bans.txt", w.ca.id(LEDGER)))
        .build()
        .unwrap();
    let axess = Axess::builder(&trust).build().unwrap();
    for blank in BLANKS {
        folder.replace("bans.txt", blank);
        fails(axess.reload(), "has become empty");
        send(&guarded(axess.layer()), from(&w.ledger)).await.is("banned");
    }
    folder.replace("bans.txt", "#");
    axess.reload().unwrap();
    send(&guarded(axess.layer()), from(&w.ledger)).await.is("ok");
}

#[tokio::test]
async fn a_policy_file_that_has_become_blank_lifts_no_forbid() {
    let (w, folder) = (World::new(), Folder::new());
    folder.write("permits.cedar", ANYTHING);
    folder.write("forbids.cedar", no_ledger());
    let axess = w.stack().cedar(with_routes(Cedar::policies_path(folder.path()))).build().unwrap();
    let app = router(&axess);
    for blank in BLANKS {
        folder.replace("forbids.cedar", blank);
        fails(axess.reload(), "has become empty");
        send(&app, w.ledger.request("GET", "/tenants/globex/1")).await.says("forbidden", "no-ledger");
    }
    folder.replace("permits.cedar", "\n");
    axess.reload().unwrap();
    send(&app, w.billing.request("GET", "/tenants/acme/1")).await.says("forbidden", "no policy permits");
    send(&app, w.ledger.request("GET", "/me/a")).await.says("forbidden", "no-ledger");
    folder.replace("permits.cedar", ANYTHING);
    fails(axess.reload(), "has become empty");
    folder.replace("forbids.cedar", "// Nothing is forbidden.");
    axess.reload().unwrap();
    send(&app, w.ledger.request("GET", "/me/a")).await.is("ok");
}
