//! Bundle endpoints and their faults, against a stand-in.

use axess::{
    Axess, Limits,
    trust::{BundleEndpoint, TlsClient, Trust, TrustStore},
};
use axess_testkit::{Ca, CertificateBuilder, TestClock};
use axum::Router;
use serde_json::Value;

use crate::support::{stand_in::StandIn, *};

const PARTNER: &str = "partner.example.org";

struct Federation {
    ca: Ca,
    web: Ca,
    server: StandIn,
    clock: TestClock,
}

fn numbered(ca: &Ca, sequence: u64) -> Value {
    let mut bundle = ca.bundle_json();
    bundle["spiffe_sequence"] = sequence.into();
    bundle
}

async fn last_error_holds(trust: &Trust, text: &str) {
    eventually(text, async || {
        trust
            .health()
            .sources
            .iter()
            .any(|source| source.last_error.as_ref().is_some_and(|e| e.contains(text)))
    })
    .await;
}

impl Federation {
    async fn new() -> Self {
        let (ca, web) = (
            CertificateBuilder::self_signed().uri(format!("spiffe://{PARTNER}")).issue_root(PARTNER),
            Ca::new("web.example"),
        );
        let server = StandIn::https(&web.svid("/www")).await;
        server.serve("/bundle", numbered(&ca, 5));
        Self { ca, web, server, clock: TestClock::new() }
    }

    fn endpoint(&self) -> BundleEndpoint {
        BundleEndpoint::https_web(self.server.at("/bundle"), TlsClient::private_ca(self.web.pem()))
            .refresh_interval(SECOND / 20)
    }

    fn follow(&self, endpoint: BundleEndpoint) -> (Trust, Router) {
        let mut limits = Limits::default();
        limits.document_bytes = 8192;
        let store = TrustStore::new(self.ca.domain().clone()).bundle_endpoint(endpoint);
        let trust = Trust::builder().clock(self.clock.clock()).limits(limits).store(store).build().unwrap();
        (trust.clone(), app_of(Axess::builder(&trust)))
    }
}

#[tokio::test]
async fn a_bundle_moves_forward_and_never_back() {
    let (f, next) = (Federation::new().await, Ca::new(PARTNER));
    let (trust, app) = f.follow(f.endpoint());
    trust.ready().await;
    send(&app, from(&f.ca.svid("/a"))).await.is("ok");
    f.server.serve("/bundle", numbered(&next, 6));
    eventually("the next root is trusted", async || send(&app, from(&next.svid("/a"))).await.reason == "ok")
        .await;
    f.server.serve("/bundle", numbered(&f.ca, 5));
    last_error_holds(&trust, "went back from 6 to 5").await;
    send(&app, from(&f.ca.svid("/a"))).await.is("untrusted_chain");
    f.server.serve("/bundle", r#"{"keys":[],"spiffe_sequence":7}"#);
    eventually("the empty bundle revokes", async || {
        send(&app, from(&next.svid("/a"))).await.reason == "untrusted_chain"
    })
    .await;
}

#[tokio::test]
async fn the_last_good_bundle_serves_through_each_failure_until_max_stale() {
    let f = Federation::new().await;
    let ((trust, app), svid) = (f.follow(f.endpoint().max_stale(10 * MINUTE)), f.ca.svid("/a"));
    trust.ready().await;
    for (status, body, error) in [
        (500, String::new(), "500"),
        (200, "<html>".into(), "not a SPIFFE bundle"),
        (200, " ".repeat(8193), "more than 8192 bytes"),
        (302, "http://127.0.0.1:1/".into(), "leaves https"),
        (302, f.server.at("/bundle"), "too many redirects"),
    ] {
        f.server.answer("/bundle", status, body);
        last_error_holds(&trust, error).await;
        send(&app, from(&svid)).await.is("ok");
    }
    f.clock.advance(11 * MINUTE);
    send(&app, from(&svid)).await.says("unavailable", "too old");
    assert!(!trust.health().ready);
    f.server.serve("/bundle", numbered(&f.ca, 5));
    trust.ready().await;
    send(&app, from(&svid)).await.is("ok");
}

#[tokio::test]
async fn three_redirects_are_followed_and_none_is_told_where_the_fetch_began() {
    let f = Federation::new().await;
    f.server.answer("/bundle", 301, "first");
    f.server.answer("/first", 307, "/second?signed");
    f.server.answer("/second", 308, f.server.at("/third"));
    f.server.serve("/third", numbered(&f.ca, 1));
    let (trust, app) = f.follow(f.endpoint());
    eventually("the bundle has loaded", async || trust.health().ready).await;
    send(&app, from(&f.ca.svid("/a"))).await.is("ok");
    assert!(!f.server.asked("/third")[0].headers.contains_key("referer"));
}

#[tokio::test]
async fn a_stalled_endpoint_times_out_and_holds_up_no_request() {
    let f = Federation::new().await;
    f.server.stall(true);
    let (trust, app) = f.follow(f.endpoint().timeout(3 * SECOND));
    send(&app, from(&f.ca.svid("/a"))).await.says("unavailable", "has not loaded");
    last_error_holds(&trust, "timed out").await;
    f.server.stall(false);
    trust.ready().await;
}

#[tokio::test]
async fn max_stale_of_zero_refuses_at_the_first_failure() {
    let f = Federation::new().await;
    let (trust, app) = f.follow(f.endpoint().max_stale(std::time::Duration::ZERO));
    trust.ready().await;
    f.server.answer("/bundle", 503, "");
    last_error_holds(&trust, "503").await;
    send(&app, from(&f.ca.svid("/a"))).await.is("unavailable");
}

#[tokio::test]
async fn the_server_must_be_the_one_that_is_configured() {
    let f = Federation::new().await;
    let (trust, _) =
        f.follow(BundleEndpoint::https_web(f.server.at("/bundle"), TlsClient::private_ca(f.ca.pem())));
    last_error_holds(&trust, "UnknownIssuer").await;

    let server = StandIn::https(&f.ca.svid("/spire/server")).await;
    server.serve("/", f.ca.bundle_json());
    let by_id = |path, bootstrap: &Ca| {
        BundleEndpoint::https_spiffe(&server.url, f.ca.id(path).parse().unwrap(), Some(bootstrap.bundle()))
    };
    last_error_holds(&f.follow(by_id("/another", &f.ca)).0, "expected the server").await;
    last_error_holds(&f.follow(by_id("/spire/server", &Ca::new(PARTNER))).0, "expected a path").await;
    let (trust, app) = f.follow(by_id("/spire/server", &f.ca));
    trust.ready().await;
    send(&app, from(&f.ca.svid("/a"))).await.is("ok");

    let start = |endpoint| {
        Trust::builder().store(TrustStore::new(f.ca.domain().clone()).bundle_endpoint(endpoint)).build()
    };
    fails(
        start(BundleEndpoint::https_web("http://127.0.0.1:1/", TlsClient::private_ca(f.ca.pem()))),
        "must be https",
    );
    fails(start(f.endpoint().timeout(SECOND)), "from 3s to 30s");
    fails(
        start(BundleEndpoint::https_spiffe(&server.url, f.ca.id("/s").parse().unwrap(), None)),
        "bootstrap",
    );
}

#[tokio::test]
async fn a_discovered_name_cannot_displace_a_configured_one() {
    let (f, w) = (Federation::new().await, World::new());
    let store = f.endpoint().discover().await.unwrap();
    assert_eq!(store.domain(), &PARTNER);
    w.trust.add_store(store).unwrap();

    let impostor = CertificateBuilder::self_signed().uri(w.ca.id("")).issue_root(DOMAIN);
    f.server.serve("/bundle", impostor.bundle_json());
    fails(w.trust.add_store(f.endpoint().discover().await.unwrap()), "has a trust store already");
    send(&w.app(), from(&impostor.svid(BILLING))).await.is("untrusted_chain");
    f.server.serve("/bundle", w.ca.bundle_json());
    fails(f.endpoint().discover().await, "not exactly one");
}

#[tokio::test]
async fn dropping_the_stack_ends_its_tasks() {
    let (f, runtime) = (Federation::new().await, tokio::runtime::Handle::current().metrics());
    let before = runtime.num_alive_tasks();
    let (trust, app) = f.follow(f.endpoint());
    trust.ready().await;
    assert!(runtime.num_alive_tasks() > before);
    drop((trust, app));
    eventually("the tasks have ended", async || runtime.num_alive_tasks() == before).await;
}
