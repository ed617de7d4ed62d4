//! Whatever a client puts before Envoy's element, that element names the caller.
#![no_main]

use std::sync::LazyLock;

use axess::terminator::{HeaderFormat, Terminator};
use axess_fuzz::*;
use axum::{Router, http::Request};

static APPS: LazyLock<[Router; 2]> = LazyLock::new(|| {
    [HeaderFormat::envoy(), HeaderFormat::envoy_json()]
        .map(|format| app(|stack| stack.terminator(Terminator::new(format).token(GATE))))
});

const SEEDS: [&str; 2] = [
    r#"By=a;Subject="CN=a\,b";URI=spiffe://td.test/evil"#,
    r#"[{"uri":["spiffe://td.test/evil"],"subject":"a"}"#,
];
const APPENDED: [&str; 4] = [
    ",URI=spiffe://td.test/a",
    r#",Subject="";URI=spiffe://td.test/a"#,
    r#",Subject="CN=\";URI=spiffe://td.test/evil\\";URI=spiffe://td.test/a"#,
    r#",{"uri":["spiffe://td.test/a"]}]"#,
];

libfuzzer_sys::fuzz_target!(init: seed("xfcc_prefix", SEEDS), |prefix: &[u8]| {
    for (app, appended) in APPS.iter().flat_map(|app| APPENDED.map(|appended| (app, appended))) {
        let request = Request::get("/").header("x-terminator-token", GATE).header("x-forwarded-client-cert", [prefix, appended.as_bytes()].concat());
        assert!(admitted(app, request, b"").is_none_or(|id| id == "spiffe://td.test/a"));
    }
});
