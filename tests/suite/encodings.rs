//! Files and answers in an encoding that Axess does not read. Each is refused with its cause, and nothing is lost.

use axess::{
    Axess,
    call::{Assertion, Callee, OAuth},
    cedar::{Cedar, Requirement},
    terminator::{HeaderFormat, Terminator},
    token::{Introspection, TokenIssuer},
    trust::{BundleEndpoint, Identity, TlsClient, Trust, TrustStore},
};
use axess_testkit::Ca;
use serde_json::json;

use crate::{
    calling_sources::client_of,
    issuers::discoverable,
    revocation_lists::Watching,
    support::{calling::*, roles::Role, stand_in::StandIn, *},
};

const SAVE_AS_UTF8: &str = "it is not UTF-8 text; save it as UTF-8";
const ANSWER_IS_NOT_UTF8: &str = "the answer is not UTF-8 text";
const DISCOVERY: &str = "/.well-known/openid-configuration";

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn marked_utf16(text: &str) -> Vec<u8> {
    utf16(&format!("\u{feff}{text}"))
}

/// `text` as UTF-16 with no mark, and with a comment in Latin-1.
fn badly_saved(text: &str) -> Vec<Vec<u8>> {
    vec![utf16(text), [text.as_bytes(), b"# caf\xe9\n"].concat()]
}

/// Each way to append `second` to `first` in another encoding.
fn badly_joined(first: &str, second: &str) -> Vec<Vec<u8>> {
    // An odd number of bytes would be malformed UTF-16, which is the easy case.
    let second = if second.len().is_multiple_of(2) { second.to_owned() } else { format!("{second}\n") };
    let big_endian = format!("\u{feff}{second}").encode_utf16().flat_map(u16::to_be_bytes).collect();
    vec![
        [first.into(), utf16(&second)].concat(),
        [first.into(), marked_utf16(&second)].concat(),
        [marked_utf16(first), big_endian].concat(),
        [marked_utf16(first), second.into()].concat(),
    ]
}

async fn reports(trust: &Trust, cause: &str) {
    let errors = || trust.health().sources.into_iter().filter_map(|source| source.last_error);
    eventually(cause, async || errors().any(|error| error.contains(cause))).await;
}

#[tokio::test]
async fn no_ban_is_lost_to_an_encoding_or_a_line_end() {
    let folder = Folder::new();
    let w = World::with(|trust| trust.ban_file(folder.write("bans.txt", "# nobody\n")));
    let (axess, ban) = (w.stack().build().unwrap(), format!("{}\n", w.ca.id(BILLING)));
    for text in [format!("# bans\r{ban}"), format!("\u{feff}# bans\r\n\u{feff}{ban}")] {
        folder.write("bans.txt", "# nobody\n");
        axess.reload().unwrap();
        send(&w.app(), from(&w.billing)).await.is("ok");
        folder.write("bans.txt", text);
        axess.reload().unwrap();
        send(&w.app(), from(&w.billing)).await.is("banned");
    }
    for bytes in
        [badly_saved(&format!("# bans\n{ban}")), badly_joined("# bans", &format!("\n{ban}"))].concat()
    {
        folder.write("bans.txt", bytes);
        fails(axess.reload(), &format!("bans.txt: {SAVE_AS_UTF8}"));
        send(&w.app(), from(&w.billing)).await.is("banned");
    }
    folder.write("bans.txt", format!("# bans\u{feff}{ban}"));
    fails(axess.reload(), "bans.txt: line 1 has a byte order mark in a comment");
}

#[tokio::test]
async fn no_forbid_is_lost_to_an_encoding_or_a_line_end() {
    let (w, folder) = (World::new(), Folder::new());
    let (permit, forbid) =
        ("permit (principal, action, resource); // all", "forbid (principal, action, resource);");
    let start = |bytes: Vec<u8>| {
        let cedar = Cedar::policies_path(folder.write("a.cedar", bytes));
        w.stack().cedar(cedar.route("GET", "/", Requirement::new("Read", r#"Api::"a""#))).build()
    };
    for text in [format!("{permit}\r{forbid}"), format!("\u{feff}{permit}\r\n\u{feff}{forbid}")] {
        send(&guarded(start(text.into()).unwrap().layer()), from(&w.billing)).await.is("forbidden");
    }
    for bytes in [badly_saved(permit), badly_joined(permit, &format!("\n{forbid}"))].concat() {
        fails(start(bytes), &format!("a.cedar: {SAVE_AS_UTF8}"));
    }
    fails(
        start(format!("{permit}\u{feff}{forbid}").into()),
        "a.cedar: line 1 has a byte order mark in a comment",
    );
}

#[tokio::test]
async fn no_revocation_list_is_lost_to_an_encoding() {
    let ca = Ca::new(DOMAIN);
    let svid = ca.svid(BILLING);
    let (earlier, later) = (ca.crl().pem(), ca.crl().revoke(&svid).pem());
    let service = Watching::new(ca.store(), &later);
    for bytes in [badly_saved(&later), badly_joined(&earlier, &later)].concat() {
        service.folder.write("crls", bytes);
        fails(service.axess.reload(), &format!("crls: it holds no CRL in DER, and {SAVE_AS_UTF8}"));
        service.ask(&svid).await.is("certificate_revoked");
    }
}

#[tokio::test]
async fn every_other_file_is_refused_by_its_name() {
    let (w, folder) = (World::new(), Folder::new());
    let refuses = |text: &str, start: &dyn Fn(std::path::PathBuf) -> Result<(), axess::ConfigError>| {
        for bytes in badly_saved(text) {
            fails(start(folder.write("saved", bytes)), &format!("saved: {SAVE_AS_UTF8}"));
        }
    };
    refuses(&w.ca.pem(), &|path| {
        Trust::builder().store(TrustStore::new(w.ca.domain().clone()).bundle_file(path)).build().map(drop)
    });
    refuses(GATE, &|path| Terminator::new(HeaderFormat::nginx()).token_file(path).layer(&w.trust).map(drop));
    refuses(&w.issuer.jwks(), &|path| {
        let tokens = axess::token::Tokens::new().issuer(TokenIssuer::new(ISSUER, API).jwks_file(path));
        tokens.layer(&w.trust).map(drop)
    });
    for bytes in badly_saved("require_token = true\n") {
        fails(
            Axess::from_file(folder.write("axess.toml", bytes)).await,
            &format!("axess.toml: {SAVE_AS_UTF8}"),
        );
    }
    let chain = folder.write("chain.pem", w.billing.chain_pem());
    for bytes in badly_saved(w.billing.key_pem()) {
        let identity = Identity::from_files(&chain, folder.write("key.pem", bytes)).await;
        fails(identity, &format!("key.pem: {SAVE_AS_UTF8}"));
    }
}

#[tokio::test]
async fn an_issuer_must_answer_in_utf8() {
    let w = World::new();
    for encode in [utf16, marked_utf16] {
        let (server, issuer) = discoverable().await;
        let ask =
            async |ours: TokenIssuer| send(&w.accepting(ours), bearer(issuer.token("a", API).sign())).await;
        let ours = || TokenIssuer::new(issuer.url(), API);
        ask(ours()).await.is("ok");

        server.serve_bytes("/jwks", encode(&issuer.jwks()));
        ask(ours()).await.says("unavailable", &format!("/jwks: {ANSWER_IS_NOT_UTF8}"));

        let metadata = json!({ "issuer": server.url, "jwks_uri": server.at("/jwks") });
        server.serve_bytes(DISCOVERY, encode(&metadata.to_string()));
        ask(ours()).await.says("unavailable", &format!("{DISCOVERY}: {ANSWER_IS_NOT_UTF8}"));

        server.play(Role::Introspection, "/introspect", "");
        server.serve_bytes("/introspect", encode(r#"{"active":true}"#));
        let introspection = Introspection::new(server.at("/introspect"), "api").secret("secret");
        ask(ours().introspection(introspection)).await.says("unavailable", ANSWER_IS_NOT_UTF8);
    }
}

#[tokio::test]
async fn a_login_page_in_latin1_is_still_no_discovery_document() {
    let (w, (server, issuer)) = (World::new(), discoverable().await);
    server.serve_bytes(DISCOVERY, b"<title>Caf\xe9</title>".into());
    let metadata = json!({ "issuer": server.url, "jwks_uri": server.at("/jwks") });
    server.serve("/.well-known/oauth-authorization-server", metadata);
    send(&w.accepting(TokenIssuer::new(issuer.url(), API)), bearer(issuer.token("a", API).sign()))
        .await
        .is("ok");
}

#[tokio::test]
async fn a_token_endpoint_must_answer_in_utf8() {
    let (w, server, folder) = (World::new(), StandIn::http().await, Folder::new());
    let assertion = folder.write("jwt", w.ca.jwt_svid(BILLING, &server.url).sign());
    let oauth = || OAuth::new(&server.url).assertion(Assertion::file(&assertion));
    server.play(Role::Token, "/token", "");
    server.serve_bytes("/token", marked_utf16(r#"{"access_token":"abc","token_type":"Bearer"}"#));
    let metadata = json!({ "issuer": server.url, "token_endpoint": server.at("/token") });
    server.serve_bytes(DISCOVERY, marked_utf16(&metadata.to_string()));
    for oauth in [oauth(), oauth().token_url(server.at("/token"))] {
        let error = failure(&client_of(Callee::new(&server.url).oauth(oauth))).await.to_string();
        assert!(error.contains(ANSWER_IS_NOT_UTF8), "{error}");
    }
}

#[tokio::test]
async fn bundles_and_revocation_lists_must_be_served_in_utf8() {
    let (ca, web) = (Ca::new(DOMAIN), Ca::new("web.example"));
    let (server, tls) = (StandIn::https(&web.svid("/www")).await, || TlsClient::private_ca(web.pem()));
    for encode in [utf16, marked_utf16] {
        server.serve_bytes("/bundle", encode(&ca.bundle_json().to_string()));
        server.serve_bytes("/crl", encode(&ca.crl().pem()));
        let endpoint = BundleEndpoint::https_web(server.at("/bundle"), tls());
        for store in [
            TrustStore::new(ca.domain().clone()).bundle_endpoint(endpoint),
            ca.store().crl_url(server.at("/crl"), tls()),
        ] {
            reports(&Trust::builder().store(store).build().unwrap(), ANSWER_IS_NOT_UTF8).await;
        }
    }
}
