//! URLs through a `{*wildcard}`: no handler may get a path that opens the file which a policy forbids.
#![no_main]

use std::{path::Path, sync::LazyLock};

use axess::{
    Axess,
    cedar::{Cedar, Requirement},
    workload::PeerCertChain,
};
use axess_fuzz::*;
use axum::{Router, extract, http::Request, routing::get};

const POLICIES: &str =
    r#"permit (principal, action, resource); forbid (principal, action, resource == File::"a/b");"#;

static APP: LazyLock<Router> = LazyLock::new(|| {
    let cedar =
        Cedar::policies(POLICIES).route("GET", "/{*path}", Requirement::new("Read", r#"File::"{path}""#));
    let guard = Axess::builder(&trust()).cedar(cedar).build().unwrap().layer();
    Router::new().route("/{*path}", get(async |extract::Path(path): extract::Path<String>| path)).layer(guard)
});

fn handler_gets(url: &[u8]) -> Option<String> {
    admitted(&APP, Request::get(url).extension(PeerCertChain::danger_already_verified(SVID.chain())), b"")
}

fn start() {
    assert_eq!(handler_gets(b"/a/c").as_deref(), Some("a/c"));
    seed("wildcard", ["/a/b", "/a/c/", "/a%5Cb/.", "/a/x/%2e%2e/b"]);
}

libfuzzer_sys::fuzz_target!(init: start(), |url: &[u8]| {
    if let Some(path) = handler_gets(url) {
        let opened = format!("./{}", path.replace('\\', "/"));
        assert!(Path::new(&opened) != Path::new("./a/b") && !opened.split('/').any(|part| part == ".."), "{opened}");
    }
});
