//! A DPoP proof as it comes, and one that is properly signed around any `htu` and nonce.
#![no_main]

use std::sync::LazyLock;

use axess::token::{Dpop, TokenIssuer, Tokens};
use axess_fuzz::*;
use axess_testkit::{DpopKey, TestIssuer};
use axum::{Router, http::Request};

const URL: &str = "https://api.test/v1";

static SIGNER: LazyLock<TestIssuer> = LazyLock::new(|| TestIssuer::new("i"));
static KEY: LazyLock<DpopKey> = LazyLock::new(DpopKey::new);
static TOKEN: LazyLock<String> =
    LazyLock::new(|| KEY.bind(SIGNER.token("s", "a").claim("exp", 9_999_999_999_u64)).sign());
static STARTED: LazyLock<std::time::SystemTime> = LazyLock::new(std::time::SystemTime::now);
static APPS: LazyLock<[Router; 2]> = LazyLock::new(|| {
    [Dpop::new(URL), Dpop::new(URL).nonce_key(GATE.repeat(2))].map(|dpop| {
        let tokens = Tokens::new().issuer(TokenIssuer::new("i", "a").jwks(SIGNER.jwks())).dpop(dpop);
        app(|stack| stack.tokens(tokens))
    })
});

fn seeds() -> [String; 2] {
    [format!("{URL}/%7ea/b?c#d\n/~a/b"), DpopKey::new().proof("GET", URL, &TOKEN).sign()]
}

libfuzzer_sys::fuzz_target!(init: seed("dpop", seeds()), |input: &[u8]| {
    let (started, [plain, with_nonces]) = (*STARTED, &*APPS);
    let with = |app, path: &str, proof: &[u8]| {
        admitted(app, Request::get(path).header("authorization", format!("DPoP {}", *TOKEN)).header("dpop", proof), b"")
    };
    assert_eq!(with(plain, "/", input), None);
    if let Some((htu, path)) = str::from_utf8(input).ok().and_then(|text| text.split_once('\n')) {
        let proof = KEY.proof("GET", htu, &TOKEN).time("iat", started).claim("nonce", path).sign();
        assert!(with(plain, path, proof.as_bytes()).is_none() || htu.to_lowercase().starts_with("https://api.test"));
        assert_eq!(with(plain, path, proof.as_bytes()), None);
        assert_eq!(with(with_nonces, path, proof.as_bytes()), None);
    }
});
