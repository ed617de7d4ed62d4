//! A token request's form and `Authorization` header. The secret is never among the seeds.
#![no_main]

use std::sync::LazyLock;

use axess::oauth::{AuthenticatedClient, Client, ClientAuthenticator, ClientTable};
use axess_fuzz::*;
use axum::{Router, http::Request, routing::post};

static APP: LazyLock<Router> = LazyLock::new(|| {
    let clients = ClientTable::new();
    clients.insert(Client::new("a").secret(SVID.key_pem()).jwt_svid("spiffe://td.test/a".parse().unwrap()));
    Router::new().route("/", post(async |_: AuthenticatedClient| ())).with_state(ClientAuthenticator::new(
        "i",
        &trust(),
        clients,
    ))
});

fn seeds() -> [String; 3] {
    let assertion = format!(
        "client_assertion_type=urn:ietf:params:oauth:client-assertion-type:jwt-spiffe&client_assertion={}",
        CA.jwt_svid("/b", "i").sign()
    );
    ["client_id=a&client_secret=b+%41&resource=1&resource=2".into(), "scope=a\nBasic YTpi".into(), assertion]
}

libfuzzer_sys::fuzz_target!(init: seed("token_request", seeds()), |input: &[u8]| {
    let mut lines = input.split(|byte| *byte == b'\n');
    let (form, request) = (lines.next().unwrap(), Request::post("/").header("content-type", "application/x-www-form-urlencoded"));
    assert_eq!(admitted(&APP, lines.fold(request, |request, line| request.header("authorization", line)), form), None);
});
