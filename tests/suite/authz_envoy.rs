//! What only Envoy's check has.

use axess_testkit::CertificateBuilder;
use http::Version;

use crate::support::{
    authz::*,
    ext_authz::{RawHeaders, grpc_call},
    *,
};

#[tokio::test]
async fn a_gate_token_among_the_clients_headers_counts_for_nothing() {
    let w = World::new();
    let server = AuthzServer::start(&w, Asker::Envoy).await;
    let with = |token| Proxied::new("GET /").header("x-terminator-token", token);
    server.ask(&Proxied { gate: None, ..with(GATE) }).await.says("untrusted_terminator", "no such header");
    server.ask(&with("the-clients-own-guess")).await.is("ok");
}

#[tokio::test]
async fn a_check_without_a_whole_http_request_is_refused() {
    let w = World::new();
    let (server, request) = (AuthzServer::start(&w, Asker::Envoy).await, Proxied::new("GET /"));
    server
        .ask_as_envoy(&request, |check| check.request = None)
        .await
        .says("invalid_request", "TCP connection");
    server.ask_as_envoy(&request, |check| check.http().path.clear()).await.says("invalid_request", "a path");
    server
        .ask_as_envoy(&request, |check| check.http().method.clear())
        .await
        .says("invalid_request", "a method");
    let both = server.ask_as_envoy(&request, |check| check.http().header_map = Some(RawHeaders::default()));
    both.await.says("invalid_request", "both `headers` and `header_map`");
    for (name, value, detail) in [("a b", "c", "name is not valid"), ("a", "b\nc", "value is not valid")] {
        let odd = server
            .ask_as_envoy(&request, |check| drop(check.http().headers.insert(name.into(), value.into())));
        odd.await.says("invalid_request", detail);
    }
    let many = (0..40_000).map(|number| (format!("h{number}"), String::new()));
    let crowded = server.ask_as_envoy(&request, |check| check.http().headers.extend(many));
    crowded.await.says("invalid_request", "more than 1000 headers");
}

#[tokio::test]
async fn a_byte_that_envoy_has_replaced_is_not_taken_for_an_exclamation_mark() {
    let w = World::new();
    let request = billing(&w, "GET /t/acme/a!b");
    let joining = AuthzServer::start(&w, Asker::Envoy).await;
    joining.ask(&request).await.says("invalid_request", "send it as %21");
    joining.ask(&billing(&w, "GET /t/acme/a%21b?c!")).await.is("ok");
    joining.ask(&Proxied::new("GET /open/a!b")).await.is("ok");
    joining.ask(&Proxied::new("GET /open/ad!min")).await.says("invalid_request", "the route GET /open/admin");
    joining
        .ask(&Proxied::new("GET /open/x/!!!!/admin"))
        .await
        .says("invalid_request", "the route GET /open/admin");

    let raw = AuthzServer::start(&w, Asker::EnvoyWithRawHeaders).await;
    raw.ask(&request).await.is("ok");
    let replaced = raw.ask_as_envoy(&request, |check| {
        check.http().header_map.as_mut().unwrap().headers[0].raw_value = b"/open/a\xffb".into();
    });
    replaced.await.says("invalid_request", "expected a path");
    let lacking =
        raw.ask_as_envoy(&request, |check| drop(check.http().header_map.as_mut().unwrap().headers.remove(0)));
    lacking.await.says("invalid_request", "no `:path`");
}

#[tokio::test]
async fn the_identity_header_must_name_envoys_own_client() {
    let w = World::new();
    let server = AuthzServer::start(&w, Asker::Envoy).await;
    let from = |client, xfcc: &str| Proxied::new("GET /me").from(client, xfcc);
    let nobody = |xfcc: &str| Proxied::new("GET /me").header(XFCC, xfcc);
    let only_cert = w.billing.xfcc_with_cert().split(";Subject").next().unwrap().to_owned();
    assert!(!only_cert.contains("URI="));
    for xfcc in [w.billing.xfcc(), only_cert] {
        server.ask(&from(BILLING, &xfcc)).await.is("ok");
        server.ask(&from(LEDGER, &xfcc)).await.says("malformed_header", "APPEND_FORWARD");
        server.ask(&nobody(&xfcc)).await.says("malformed_header", "has no certificate");
    }
    let unnamed = Proxied { principal: w.ca.id(LEDGER), ..Proxied::new("GET /") };
    server.ask(&unnamed).await.says("malformed_header", "names nobody");

    let relayed = format!("{},{}", w.billing.xfcc(), w.ca.svid("/gateway").xfcc());
    server.ask(&from("/gateway", &relayed).header("x-relay-token", RELAY)).await.is("ok");
    server.ask(&from(BILLING, &relayed).header("x-relay-token", RELAY)).await.is("malformed_header");
}

#[tokio::test]
async fn a_certificate_without_a_uri_cannot_be_claimed_by_a_workload_or_by_nobody() {
    let (w, own) = (World::new(), CertificateBuilder::self_signed().common_name("old").issue());
    let table = format!("[[registered_certificate]]\nname = 'old'\nfingerprint = '{}'", own.thumbprint());
    let server = AuthzServer::with(&w, Asker::Envoy, |text| text + &table).await;
    for (principal, reason) in
        [("CN=old".into(), "ok"), (w.ca.id(LEDGER), "malformed_header"), (String::new(), "malformed_header")]
    {
        server
            .ask(&Proxied { principal, ..Proxied::new("GET /me").header(XFCC, &own.xfcc_with_cert()) })
            .await
            .is(reason);
    }
}

#[tokio::test]
async fn a_waypoint_has_no_principal() {
    let w = World::new();
    let server = AuthzServer::with(&w, Asker::Envoy, |text| {
        text.replace("kind = 'envoy'", "kind = 'istio-waypoint'").replace("relay_token_file", "#")
    })
    .await;
    let xfcc = format!("By={};URI={}", w.ca.id("/waypoint"), w.ca.id(BILLING));
    server.ask(&Proxied::new("GET /me").header(XFCC, &xfcc)).await.is("ok");
    server.ask(&Proxied::new("GET /me").from(LEDGER, &xfcc)).await.is("malformed_header");
}

#[tokio::test]
async fn a_request_that_is_no_grpc_check_never_gets_a_success() {
    let server = AuthzServer::start(&World::new(), Asker::Envoy).await;
    let without_type = anonymous().uri("/envoy.service.auth.v3.Authorization/Check").version(Version::HTTP_2);
    for request in [
        gated().uri("/healthz"),
        grpc_call().version(Version::HTTP_11),
        grpc_call().uri("/a.B/C"),
        without_type,
    ] {
        assert_eq!(
            send(&server.checks, request).await.says("invalid_request", "Envoy's gRPC check").status,
            400
        );
    }
}
