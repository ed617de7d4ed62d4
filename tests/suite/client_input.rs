//! The address, the host, the query and the headers in `context.request`.

use std::net::SocketAddr;

use axess::{
    AxessBuilder,
    cedar::{Access, Authorizer, Caller, Cedar, Entity, Requirement},
    terminator::{HeaderFormat, Terminator},
};
use axum::{
    Router,
    extract::{ConnectInfo, State},
    routing::any,
};
use http::request::Builder;
use serde_json::json;

use crate::{
    oracle::called_by,
    support::{
        audit::{Records, assert_has},
        authz::{ASKERS, Asker, AuthzServer, billing, load},
        *,
    },
};

const SCHEMA: &str = r#"
    type RequestQuery = { limit?: Long, dry_run?: Bool, q?: String, "by[owner]"?: String };
    type RequestHeaders = { "x-version"?: Long, "content-type"?: String };"#;
const FROM_OFFICE: &str =
    r#"context.request has source_ip && context.request.source_ip.isInRange(ip("10.0.0.0/8"))"#;

fn cedar(condition: &str) -> Cedar {
    Cedar::policies(format!("permit (principal, action, resource) when {{ {condition} }};")).route(
        "GET",
        "/",
        Requirement::new("Read", r#"Api::"a""#),
    )
}

fn when(condition: &str) -> Router {
    Router::new().route("/", any(async || ())).layer(cedar(condition).schema(SCHEMA).build().unwrap().layer())
}

fn get(uri: &str) -> Builder {
    called_by("spiffe://d/a").uri(uri)
}

fn coming_from(request: Builder, address: &str) -> Builder {
    request.extension(ConnectInfo(address.parse::<SocketAddr>().unwrap()))
}

fn behind(w: &World, terminator: Terminator) -> AxessBuilder {
    w.stack().terminator(terminator).tokens(w.tokens()).cedar(cedar(FROM_OFFICE))
}

#[tokio::test]
async fn the_source_is_the_peers_address() {
    let app = when(FROM_OFFICE);
    for (address, reason) in [
        ("10.1.2.3:1", "ok"),
        ("[::ffff:10.1.2.3]:1", "ok"),
        ("11.1.2.3:1", "forbidden"),
        ("[::a01:203]:1", "forbidden"),
    ] {
        send(&app, coming_from(get("/"), address)).await.is(reason);
    }
    send(&app, get("/").header("x-forwarded-for", "10.1.2.3")).await.is("forbidden");
}

#[tokio::test]
async fn behind_a_terminator_the_source_is_only_what_it_states_past_the_gate() {
    let w = World::new();
    let envoy = || Terminator::new(HeaderFormat::envoy()).token(GATE);
    let token = w.ca.jwt_svid(BILLING, API).bearer();
    let with = |request: Builder, lines: &[&str]| {
        let request = coming_from(request, "10.0.0.1:1").header("authorization", &token);
        lines.iter().fold(request, |request, line| request.header("x-forwarded-for", *line))
    };
    let silent = behind(&w, envoy()).build().unwrap();
    assert!(
        silent.health().sources.iter().any(|source| source.warnings.concat().contains("source_ip_header"))
    );
    send(&guarded(silent.layer()), with(gated(), &["10.1.2.3"])).await.is("forbidden");

    let stating = behind(&w, envoy().source_ip_header("X-Forwarded-For")).build().unwrap();
    let (guard, records) = Records::of(stating.layer());
    let app = guarded(guard);
    send(&app, with(gated(), &["junk, 11.0.0.1 , 10.1.2.3"])).await.is("ok");
    let [record] = records.take();
    assert_has(&record, json!({ "forwarded_ip": "10.1.2.3", "peer": "10.0.0.1:1" }));
    for (lines, reason) in [
        (&["11.0.0.1", "10.1.2.3:443"][..], "ok"),
        (&["10.1.2.3, 11.0.0.1"], "forbidden"),
        (&["10.1.2.3", "11.0.0.1"], "forbidden"),
        (&[], "forbidden"),
    ] {
        send(&app, with(gated(), lines)).await.is(reason);
    }
    for line in ["10.1.2.3,", "10.0.0.0/8", "unknown", "010.1.2.3"] {
        send(&app, with(gated(), &[line])).await.says("malformed_header", "expected an IP address");
    }
    send(&app, with(anonymous(), &["10.1.2.3"])).await.is("forbidden");

    let by_network =
        |network| Terminator::new(HeaderFormat::envoy()).network(network).source_ip_header("x-forwarded-for");
    send(&app_of(behind(&w, by_network("10.0.0.1"))), with(anonymous(), &["10.1.2.3"])).await.is("ok");
    send(&app_of(behind(&w, by_network("10.0.0.2"))), with(anonymous(), &["10.1.2.3"])).await.is("forbidden");
    fails(behind(&w, envoy().source_ip_header("Forwarded")).build(), "plain addresses");
    let stating =
        |format| behind(&w, Terminator::new(format).token(GATE).source_ip_header("x-forwarded-for")).build();
    for format in [HeaderFormat::istio(), HeaderFormat::istio_waypoint(), HeaderFormat::linkerd()] {
        fails(stating(format), "could choose its address");
    }
    stating(HeaderFormat::istio_gateway()).unwrap();
}

#[tokio::test]
async fn the_host_has_one_form() {
    let app = when(r#"["api.example.com", "[::1]", ""].contains(context.request.host)"#);
    for host in ["api.example.com", "API.Example.com:8443", "api.example.com.:", "[0:0::1]:80", "[::1]", ""] {
        send(&app, get("/").header("host", host)).await.is("ok");
    }
    send(&app, get("/")).await.is("ok");
    send(&app, get("https://API.example.com:1/").header("host", "api.example.com")).await.is("ok");
    send(&app, get("https://other.example.com/")).await.is("forbidden");
    for host in [
        "a:b@api.example.com",
        "api.example.com/",
        "api.example.com..",
        "a, b",
        "%61pi.example.com",
        "a:1:2",
        ":80",
        "[a]",
    ] {
        send(&app, get("/").header("host", host)).await.says("invalid_request", "expected a host");
    }
    let agreeing = get("/").header("x-forwarded-host", "api.example.com:443, api.example.com");
    let agreeing = agreeing.header("forwarded", r#"for=10.0.0.1;host="api.example.com:443""#);
    send(&app, agreeing.header("host", "api.example.com")).await.is("ok");
    for request in [
        get("https://admin/"),
        get("/").header("host", "admin"),
        get("/").header("x-forwarded-host", "admin, api.example.com"),
        get("/").header("x_forwarded_host", "admin"),
        get("/").header("forwarded", "proto=https; Host=admin"),
        get("/").header("forwarded", "for=10.0.0.1 host = admin"),
    ] {
        send(&app, request.header("host", "api.example.com")).await.says("invalid_request", "two hosts");
    }
}

#[tokio::test]
async fn a_declared_parameter_is_decoded_and_must_have_one_meaning() {
    let app = when(r#"context.request.query has q && context.request.query.q == "a b&é""#);
    for query in [
        "q=a+b%26%C3%A9",
        "%71=a%20b%26%c3%a9&limit=-5&dry_run=true&&other=%FF&other=1;2&by[owner]=a&by[day]=b&a[q]=c&[]",
    ] {
        send(&app, get(&format!("/?{query}"))).await.is("ok");
    }
    for query in ["", "q", "q=a", "qq=1"] {
        send(&app, get(&format!("/?{query}"))).await.is("forbidden");
    }
    for (queries, why) in [
        (&["q=a&q=a", "limit=1&%6Cimit=2", "q&q"][..], "is repeated"),
        (
            &[
                "limit",
                "limit=x",
                "limit=010",
                "limit=%2B1",
                "limit=1.0",
                "limit=-0",
                "limit=9223372036854775808",
            ],
            "a whole number",
        ),
        (&["dry_run=1", "dry_run=True", "dry_run"], "true or false"),
        (&["q=%FF"], "not UTF-8"),
        (
            &[
                "Limit=1",
                "limit[]=1",
                "[limit]=1",
                "q=a&%5Bq%5D=b",
                "limit]=1",
                "by[owner]x=a",
                "[by][owner]=a",
                "by=a",
                "limit%5B0%5D=1",
                "+limit=1",
                "limit%00=1",
                "dry.run=true",
                "dry-run=true",
            ],
            "may take the parameter",
        ),
        (&["a=1;limit=2", "q=a;b"], "`;`"),
        (&[&"a&".repeat(1000)], "more than 1000 parameters"),
    ] {
        for query in queries {
            send(&app, get(&format!("/?{query}"))).await.says("invalid_request", why);
        }
    }
}

#[tokio::test]
async fn a_declared_header_must_have_one_meaning() {
    let app = when(r#"context.request.headers has "x-version" && context.request.headers["x-version"] >= 2"#);
    send(&app, get("/").header("X-Version", "2").header("other", "a").header("other", "b")).await.is("ok");
    send(&app, get("/").header("x-version", "1")).await.is("forbidden");
    send(&app, get("/")).await.is("forbidden");
    for (name, value, why) in [
        ("x-version", &b"2"[..], "is repeated"),
        ("x_version", b"1", "may take the header"),
        ("content-type", b"\xff", "not UTF-8"),
        ("connection", b"close, X-Version", "asks a proxy to drop"),
    ] {
        send(&app, get("/").header("x-version", "2").header(name, value)).await.says("invalid_request", why);
    }
    send(&app, get("/").header("x-version", "2, 3")).await.says("invalid_request", "a whole number");
}

#[tokio::test]
async fn what_no_policy_reads_is_not_looked_at() {
    let flawed = || get("/?limit=x").header("host", "a/b").header("x-version", "x");
    send(&when(r#"context.request.method == "GET""#), flawed()).await.is("ok");
    send(&when("context.request == context.request"), flawed()).await.is("invalid_request");
}

#[tokio::test]
async fn a_check_in_a_handler_sees_them_too() {
    let condition = format!(
        r#"{FROM_OFFICE} && context.request.host == "a" && context.request.query has q && context.request.headers has "x-version""#
    );
    let (w, cedar) = (World::new(), cedar(&condition).schema(SCHEMA).build().unwrap());
    let check = async |State(policies): State<Authorizer>, caller: Caller| {
        policies.check(&caller, Access::new("Read", Entity::new("Api", "a"))).await
    };
    let app =
        Router::new().route("/", any(check)).with_state(cedar).layer(w.stack().build().unwrap().layer());
    let request = || coming_from(w.billing.request("GET", "/?q"), "10.0.0.1:1").header("host", "a");
    send(&app, request().header("x-version", "1")).await.is("ok");
    send(&app, request()).await.is("forbidden");
    send(&app, request().header("x-version", "x")).await.is("invalid_request");
}

#[test]
fn a_credentials_header_cannot_be_declared_and_neither_can_a_list() {
    let w = World::new();
    let with = |schema: String| {
        let terminator = Terminator::new(HeaderFormat::nginx()).token(GATE).token_header("X-Gate");
        let stack = w.stack().terminator(terminator).tokens(w.tokens().caller_token_header("x-jwt"));
        stack.cedar(cedar("true").schema(schema)).build()
    };
    for (names, why) in [
        (
            &[
                "authorization",
                "cookie",
                "dpop",
                "x-forwarded-client-cert",
                "x_axess_user",
                "x.axess.user",
                "x-gate",
                "x_jwt",
                "ssl-client-cert",
            ][..],
            "holds a credential",
        ),
        (&["X-Version", "a b"], "in lower case"),
        (&["host", "x-forwarded-host"], "context.request.host"),
        (&["x-forwarded-for", "forwarded", "x-real-ip"], "context.request.source_ip"),
        (&["content-length", "x-original-uri"], "proxies change it"),
    ] {
        for name in names {
            fails(with(format!("type RequestHeaders = {{ {name:?}?: String }};")), why);
        }
    }
    fails(
        with("type RequestQuery = { id?: Set<String> };".into()),
        r#""id" in RequestQuery must be a String"#,
    );
}

#[test]
fn a_schema_that_uses_one_of_the_two_names_for_itself_still_loads() {
    for schema in [
        "entity RequestQuery;",
        "namespace App { type RequestHeaders = { cookie: String }; }",
        "type RequestQuery = { ids: Set<String> }; entity Search { query: RequestQuery };",
    ] {
        let printed = cedar("true").schema(schema).build().expect(schema).schema();
        cedar("true").schema(&printed).build().expect(&printed);
    }
}

/// With the route `/docs/{id}`, under `policies` and [`SCHEMA`].
async fn server(w: &World, asker: Asker, policies: &str, authz_keys: &str) -> AuthzServer {
    let folder = Folder::new();
    let (policies, schema) = (folder.write("a.cedar", policies), folder.write("a.cedarschema", SCHEMA));
    let route = r#"{ method = "GET", path = "/docs/{id}", action = "Read", resource = 'Doc::"{id}"' }"#;
    let table = format!("[cedar]\npolicies = {policies:?}\nschema = {schema:?}\nroute = [{route}]");
    let adjust = |text: String| {
        text.split("[cedar]").next().unwrap().replace("[authz]", &format!("[authz]\n{authz_keys}")) + &table
    };
    AuthzServer::with(w, asker, adjust).await
}

#[tokio::test]
async fn the_authorization_server_sees_the_clients_request_in_each_reading() {
    let w = World::new();
    let policy = r#"permit (principal, action, resource) when { context.request.host == "api.example.com" &&
        context.request.query has limit && context.request.headers has "content-type" };"#;
    for asker in ASKERS {
        let server = server(&w, asker, policy, "").await;
        let request = |target: &str| billing(&w, &format!("GET {target}")).header("content-type", "a/b");
        server.ask(&request("/docs/a?limit=1&other=<é>")).await.is("ok");
        server.ask(&request("/docs/a;v=1?limit=1")).await.is("ok");
        server.ask(&request("/docs/a")).await.is("forbidden");
        server.ask(&request("/docs/a?a#&limit=1")).await.says("invalid_request", "`#`");
        // HTTP/2 can bring a value that starts with a space, so `a/b, d` may be two values too.
        for second in ["d", " d"] {
            server
                .ask(&request("/docs/a?limit=1").header("content-type", second))
                .await
                .says("invalid_request", "repeated");
        }
    }
    let check = gated()
        .header(XFCC, w.billing.xfcc())
        .header("x-original-method", "GET")
        .header("x-original-uri", "/docs/a");
    let server = server(&w, Asker::Nginx, policy, "").await;
    server.send(check.header("host", "api.example.com")).await.says("invalid_request", "x-original-host");
}

#[tokio::test]
async fn envoys_source_address_counts_only_if_the_config_says_so() {
    let (w, policy) =
        (World::new(), format!("permit (principal, action, resource) when {{ {FROM_OFFICE} }};"));
    let key = "use_source_address = true";
    for (keys, address, reason) in
        [(key, "10.0.0.1", "ok"), (key, "11.0.0.1", "forbidden"), ("", "10.0.0.1", "forbidden")]
    {
        let server = server(&w, Asker::Envoy, &policy, keys).await;
        server
            .ask_as_envoy(&billing(&w, "GET /docs/a"), |check| check.source.set_address(address))
            .await
            .is(reason);
    }
    let with_key = |text: String| text.replace("[authz]", &format!("[authz]\n{key}"));
    fails(load(&w, "nginx", with_key).await, "only Envoy's check has one");
    let by_header = |text: String| text.replace("[terminator]", "[terminator]\nsource_ip_header = 'a'");
    fails(load(&w, "envoy", by_header).await, "set use_source_address");
}

#[tokio::test]
async fn a_required_member_that_is_missing_is_the_callers_fault() {
    let schema = "type RequestQuery = { limit: Long }; type RequestHeaders = { version: Long };";
    let cedar = cedar("context.request.query.limit == context.request.headers.version").schema(schema);
    let app = Router::new().route("/", any(async || ())).layer(cedar.build().unwrap().layer());
    send(&app, get("/?limit=1").header("version", "1")).await.is("ok");
    send(&app, get("/").header("version", "1")).await.says("invalid_request", r#""limit" is missing"#);
    send(&app, get("/?limit=1")).await.says("invalid_request", r#""version" is missing"#);
}
