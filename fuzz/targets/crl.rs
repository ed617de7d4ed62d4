//! A file of revocation lists. The CA has signed only one, which revokes the caller, so no content may admit it.
#![no_main]

use std::sync::LazyLock;

use axess::{Axess, trust::Trust};
use axess_fuzz::*;
use axess_testkit::{Svid, TestClock};
use axum::{Router, body::Body, routing::get};
use tower::ServiceExt;

static FILE: LazyLock<tempfile::NamedTempFile> = LazyLock::new(|| tempfile::NamedTempFile::new().unwrap());
static LEAKED: LazyLock<Svid> = LazyLock::new(|| CA.svid("/a"));
static CLOCK: LazyLock<TestClock> = LazyLock::new(TestClock::new);

/// Why the caller is refused, if these lists load.
fn reason_with(lists: &[u8]) -> Option<&'static str> {
    std::fs::write(FILE.path(), lists).unwrap();
    let trust = Trust::builder().clock(CLOCK.clock()).store(CA.store().crl_file(FILE.path())).build().ok()?;
    let app = Router::new().route("/", get("")).layer(Axess::builder(&trust).build().unwrap().layer());
    let response =
        RUNTIME.block_on(app.oneshot(LEAKED.request("GET", "/").body(Body::empty()).unwrap())).unwrap();
    Some(
        response
            .extensions()
            .get::<axess::Rejection>()
            .map_or("admitted", |refusal| refusal.reason().as_str()),
    )
}

fn start() {
    let (own, foreign) = (CA.crl().revoke(&LEAKED), axess_testkit::Ca::new("td.test").crl().number(2));
    assert_eq!(reason_with(&own.der()), Some("certificate_revoked"));
    seed("crl", [own.der(), [foreign.der(), own.der()].concat(), (own.pem() + &foreign.pem()).into()]);
}

libfuzzer_sys::fuzz_target!(init: start(), |lists: &[u8]| {
    let reason = reason_with(lists);
    assert!(matches!(reason, None | Some("certificate_revoked" | "unavailable")), "{reason:?}");
});
