//! `danger_observe_only`.

use axess::{
    Axess, Rejection,
    cedar::{Access, Caller, Cedar, Entity, Requirement},
    oauth::{AuthenticatedClient, ClientAuthenticator, ClientTable},
    terminator::{HeaderFormat, Terminator},
    tls::Tls,
    workload::{MtlsResolver, WorkloadPrincipal},
};
use axess_testkit::Ca;
use axum::{Router, extract::Request, routing::get};
use serde_json::{Value, json};

use crate::support::{audit::*, log::Log, metrics::Metrics, net::*, *};

fn only_acme() -> Cedar {
    Cedar::policies(r#"permit (principal in Tenant::"acme", action, resource);"#).route("GET", "/", read())
}

fn read() -> Requirement {
    Requirement::new("Read", r#"Api::"a""#)
}

#[tokio::test]
async fn every_request_passes_and_one_that_would_be_refused_has_proved_nothing() {
    let w = World::new();
    let axess = w.stack().tokens(w.tokens()).cedar(only_acme()).danger_observe_only().build().unwrap();
    let (guard, records) = Records::of(axess.layer());
    let app = guarded(guard);
    send(&app, from(&w.billing)).await.names(&w.ca.id(BILLING));
    assert_has(&records.take::<1>()[0], json!({ "outcome": "allowed" }));

    let with_token = from(&w.ledger).header("authorization", w.issuer.token("a", API).bearer());
    for (request, reason, tenant) in [
        (anonymous(), "no_credential", None),
        (from(&Ca::new(DOMAIN).svid(BILLING)), "untrusted_chain", None),
        (from(&w.ca.svid("/nobody")), "unknown_tenant", None),
        (from(&w.billing).header("authorization", "Bearer forged"), "invalid_token", Some("acme")),
        (with_token, "forbidden", Some("globex")),
    ] {
        let seen = send(&app, request).await.is("ok");
        for proof in ["caller", "certificate", "token", "spiffe_id"] {
            assert_eq!(seen.body[proof], Value::Null, "{reason}");
        }
        assert_has(
            &records.take::<1>()[0],
            json!({ "outcome": "observed", "reason": reason, "tenant": tenant }),
        );
    }
}

#[tokio::test]
async fn what_the_application_demands_behind_it_gives_the_refusal() {
    let w = World::new();
    let axess = w.stack().cedar(only_acme()).danger_observe_only().build().unwrap();
    let authorizer = axess.authorizer().unwrap().clone();
    let own_layer = authorizer.route_layer(Requirement::authenticated()).unwrap();
    let check = async move |caller: Caller| {
        authorizer.check(&caller, Access::new("Read", Entity::new("Api", "a"))).await
    };
    let banned = w.ca.svid("/svc/leaked/tenant-acme");
    w.ban("/svc/leaked/tenant-acme");
    let resolver = MtlsResolver::from_trust(&w.trust);
    let resolve =
        async move |request: Request| resolver.resolve(&request).await.map(drop).map_err(Rejection::from);
    for handler in [get(async |_: WorkloadPrincipal| ""), get("").layer(own_layer), get(check), get(resolve)]
    {
        let app = Router::new().route("/", handler).layer(axess.layer());
        send(&app, from(&w.billing)).await.is("ok");
        send(&app, from(&w.ledger)).await.says("forbidden", "no policy permits");
        send(&app, from(&banned)).await.is("banned");
    }
    let enforcing = guarded(w.stack().build().unwrap().layer()).layer(axess.layer());
    send(&enforcing, from(&w.ledger)).await.is("forbidden");

    let authenticator = ClientAuthenticator::new(ISSUER, &w.trust, ClientTable::new());
    let token_endpoint =
        Router::new().route("/", get(async |_: AuthenticatedClient| "")).with_state(authenticator);
    send(&token_endpoint.layer(axess.layer()), from(&banned)).await.says("invalid_client", "a test says so");
}

#[tokio::test]
async fn the_services_own_checks_still_get_the_identity_header_but_never_the_gate_token() {
    let w = World::new();
    let app = app_of(
        w.stack().terminator(Terminator::new(HeaderFormat::istio()).token(GATE)).danger_observe_only(),
    );
    let through_proxy = send(&app, gated().header(XFCC, w.billing.xfcc())).await.names(&w.ca.id(BILLING));
    let forged = send(&app, anonymous().header(XFCC, w.billing.xfcc())).await;
    assert_eq!(forged.body["caller"], Value::Null);
    for seen in [through_proxy, forged] {
        assert_eq!(seen.body["headers"], json!([XFCC]));
    }
}

#[tokio::test]
async fn it_closes_no_connection_and_ends_no_stream() {
    let w = World::new();
    let tls = Tls::new(w.ca.svid("/server").identity());
    let axess = w.stack().tls(tls).end_streams().danger_observe_only().build().unwrap();
    let server = Server::of(&axess).await;
    let seen = fetch(client(&w.ca, Some(&Ca::new(DOMAIN).svid(BILLING))).get(server.https())).await.is("ok");
    assert!(!seen.headers.contains_key("connection"));

    let (trust, id) = (w.trust.clone(), w.ca.id(BILLING));
    let chunked = async move || {
        trust.ban(&id.parse().unwrap(), "");
        axum::body::Body::from_stream(futures_util::stream::iter(vec![
            Ok::<_, String>("a".repeat(1000));
            100
        ]))
    };
    let seen = send(&Router::new().route("/", get(chunked)).layer(axess.layer()), from(&w.billing)).await;
    assert_eq!(seen.body.as_str().unwrap().len(), 100_000);
}

#[tokio::test]
async fn the_file_turns_it_on_and_the_log_health_and_metrics_say_so() {
    for is_on in [true, false] {
        let (metrics, log, folder) = (Metrics::default(), Log::start(), Folder::new());
        let _recording = ::metrics::set_default_local_recorder(&metrics);
        let setting = if is_on { "danger_observe_only = true" } else { "" };
        let config = folder.write("axess.toml", format!("{setting}\n[[trust]]\ndomain = '{DOMAIN}'"));
        let axess = Axess::from_file(config).await.unwrap();
        assert_eq!(log.warnings().iter().any(|line| line.contains("danger_observe_only is on")), is_on);
        assert_eq!(metrics.0.lock().unwrap().contains_key("axess_observe_only"), is_on);
        assert_eq!(json!(axess.health())["observe_only"], is_on);
        send(&guarded(axess.layer()), anonymous()).await.is(if is_on { "ok" } else { "no_credential" });
        let outcome = if is_on { "observed" } else { "refused" };
        assert_eq!(metrics.get(&format!("axess_requests_total outcome={outcome} reason=no_credential")), 1);
    }
}
