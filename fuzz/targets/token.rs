//! A token as it comes, and a header and claims that are properly signed, so that every check is reached.
#![no_main]

use std::sync::LazyLock;

use axess::token::{JwtSvid, TokenIssuer, Tokens};
use axess_fuzz::*;
use axess_testkit::TestIssuer;
use axum::{Router, http::Request};

const TID: &str = "aaaabbbb-0000-cccc-1111-dddd2222eeee";

static SIGNER: LazyLock<TestIssuer> = LazyLock::new(|| TestIssuer::new("i"));
static APP: LazyLock<Router> = LazyLock::new(|| {
    let issuers = [
        TokenIssuer::new("i", "a")
            .user_claim("sub")
            .groups_claim("/g/0")
            .tenant_claim("t")
            .speaks_for(CA.domain().clone()),
        TokenIssuer::kubernetes("k", "a"),
        TokenIssuer::google("a").allow([("sub", "1")]),
        TokenIssuer::entra_v2("organizations", "a").allow([("tid", TID)]),
    ];
    let tokens = issuers.into_iter().fold(Tokens::new().jwt_svid(JwtSvid::new("a")), |tokens, issuer| {
        tokens.issuer(issuer.jwks(SIGNER.jwks()))
    });
    app(|stack| stack.tokens(tokens))
});

fn seeds() -> [String; 4] {
    [
        r#""iss":"i","sub":"spiffe://td.test/a","t":"t","g":[["x"]],"scope":"a b","nbf":1,"cnf":{"x5t#S256":"AA"}"#.into(),
        r#""iss":"k","sub":"system:serviceaccount:n:s","kubernetes.io":{"namespace":"n","serviceaccount":{"name":"s"}}"#.into(),
        r#""iss":"accounts.google.com","sub":"1","google":{"compute_engine":{"zone":"z"}}"#.into(),
        format!(r#""iss":"https://login.microsoftonline.com/{TID}/v2.0","tid":"{TID}","sub":"o","oid":"o","azp":"c","xms_act_fct":"11""#),
    ]
    .map(|claims: String| format!("{{\"alg\":\"ES256\"}}\n{{\"aud\":[\"a\"],\"exp\":9999999999,{claims}}}"))
}

libfuzzer_sys::fuzz_target!(init: seed("token", seeds()), |input: &[u8]| {
    let with = |token: &[u8]| admitted(&APP, Request::get("/").header("authorization", [b"Bearer ", token].concat()), b"");
    assert_eq!(with(input), None);
    if let Some((header, claims)) = str::from_utf8(input).ok().and_then(|text| text.split_once('\n')) {
        let is_bound = claims.contains(r#","cnf":{"x5t#S256":"AA"}}"#) && claims.matches('{').count() == 2;
        assert!(with(SIGNER.sign_raw(header, claims).as_bytes()).is_none() || !is_bound);
    }
});
