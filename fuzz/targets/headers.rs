//! Every preset's parser. The lines of the input are its headers.
#![no_main]

use std::sync::LazyLock;

use axess::terminator::{HeaderFormat, Terminator};
use axess_fuzz::*;
use axum::{Router, http::Request};
use base64::{Engine, engine::general_purpose::STANDARD};

static APPS: LazyLock<Vec<Router>> = LazyLock::new(|| {
    let formats = HeaderFormat::PRESETS.iter().map(|name| HeaderFormat::preset(name).unwrap().header("a"));
    formats.map(|format| app(|stack| stack.terminator(Terminator::new(format).token(GATE)))).collect()
});

fn seeds() -> Vec<String> {
    let ([leaf, issuer], pem) = ([0, 1].map(|at| STANDARD.encode(&SVID.chain()[at])), SVID.chain_pem());
    vec![
        SVID.xfcc_with_cert(),
        format!(r#"[{{"chain":[{pem:?}],"uri":["spiffe://td.test/a"],"dns":["a"],"subject":""}}]"#),
        format!("{}\n\nSUCCESS", pem.replace('\n', "%0A")),
        format!("{leaf}\n{issuer}\n0"),
        format!(":{leaf}:\n:{issuer}:"),
        "a.b.serviceaccount.identity.linkerd.td.test".into(),
    ]
}

libfuzzer_sys::fuzz_target!(init: seed("headers", seeds()), |input: &[u8]| {
    let names = [&["a"][..], &["x-ssl-client-chain-der", "client-cert-chain"], &["ssl-client-verify", "x-ssl-client-verify"], &["a"]];
    for app in APPS.iter() {
        let mut request = Request::get("/").header("x-terminator-token", GATE);
        for (names, line) in names.iter().zip(input.split(|byte| *byte == b'\n')) {
            request = names.iter().fold(request, |request, name| request.header(*name, line));
        }
        assert!(admitted(app, request, b"").is_none_or(|id| id.starts_with("spiffe://td.test/")));
    }
});
