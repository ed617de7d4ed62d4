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

fn seeds() -> [Vec<u8>; 3] {
    let (own, foreign) = (CA.crl().revoke(&LEAKED), axess_testkit::Ca::new("td.test").crl().number(2));
    [own.der(), [foreign.der(), own.der()].concat(), (own.pem() + &foreign.pem()).into()]
}

libfuzzer_sys::fuzz_target!(init: seed("crl", seeds()), |bytes: &[u8]| {
    std::fs::write(FILE.path(), bytes).unwrap();
    if let Ok(trust) = Trust::builder().clock(CLOCK.clock()).store(CA.store().crl_file(FILE.path())).build() {
        let app = Router::new().route("/", get("")).layer(Axess::builder(&trust).build().unwrap().layer());
        let request = LEAKED.request("GET", "/").body(Body::empty()).unwrap();
        let response = RUNTIME.block_on(app.oneshot(request)).unwrap();
        let reason = response.extensions().get::<axess::Rejection>().map(|refusal| refusal.reason().as_str());
        assert!(matches!(reason, Some("certificate_revoked" | "unavailable")), "{reason:?}");
    }
});
