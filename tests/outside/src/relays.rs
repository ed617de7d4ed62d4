//! Limited relays, their token, and required tokens.

use axess::{
    Axess, BoxError, Reason,
    cedar::{Cedar, Requirement},
    terminator::{HeaderFormat, Terminator},
    token::{JwtSvid, Tokens, require_token},
    trust::Trust,
};
use axess_testkit::Ca;
use axum::{Router, routing::get};

pub fn run() -> Result<(), BoxError> {
    let ca = Ca::new("prod.example.com");
    let relay =
        Trust::builder().relay_for(ca.id("/gateway").parse()?, ["spiffe://partners.example.com/*".parse()?]);
    let stack = Axess::builder(&relay.store(ca.store()).build()?)
        .tokens(Tokens::new().jwt_svid(JwtSvid::new("api")).require_token())
        .cedar(Cedar::policies("").route("GET", "/", Requirement::authenticated().require_token()));
    let _: Router = Router::new()
        .route("/", get(async || ()).layer(require_token()))
        .layer(stack.clone().build()?.layer());
    let terminator =
        Terminator::new(HeaderFormat::istio()).unix_socket().relay_token_file("/nonexistent/relay.token");
    assert!(stack.terminator(terminator).build().is_err());
    assert_eq!(Reason::TokenRequired.as_str(), "token_required");
    Ok(())
}
