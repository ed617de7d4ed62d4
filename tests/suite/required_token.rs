//! `require_token`, for a service and for a route.

use axess::{
    Axess,
    cedar::{Cedar, Requirement, Routes},
    token::require_token,
};
use axum::{Router, routing::get};
use serde_json::json;

use crate::support::*;

const ROUTES: &str = r#"
[cedar]
policies = "a.cedar"
route = [
    { method = "GET", path = "/", authenticated = true },
    { method = "GET", path = "/public", public = true },
    { method = "GET", path = "/pay", authenticated = true, require_token = true },
]
"#;

async fn load(w: &World, top: &str, tables: &str) -> Result<Router, axess::ConfigError> {
    let folder = Folder::new();
    folder.write("bundle.json", w.ca.bundle_json().to_string());
    folder.write("a.cedar", "");
    let text =
        format!("{top}\n[[trust]]\ndomain = '{DOMAIN}'\nbundle_file = 'bundle.json'\n{tables}\n{ROUTES}");
    let axess = Axess::from_file(folder.write("axess.toml", text)).await?;
    let app =
        ["/", "/public", "/pay"].into_iter().fold(Router::new(), |app, path| app.route(path, get(echo)));
    Ok(app.layer(axess.layer()))
}

#[tokio::test]
async fn in_a_service_that_requires_a_token_a_certificate_alone_names_nobody() {
    let w = World::new();
    let app = load(&w, "require_token = true", &format!("[jwt_svid]\naudience = '{API}'")).await.unwrap();
    let seen = send(&app, from(&w.billing)).await.says("token_required", &w.ca.id(BILLING));
    assert_eq!((seen.status, seen.headers["www-authenticate"].to_str().unwrap()), (401, "Bearer"));
    send(&app, anonymous()).await.is("no_credential");
    let token = w.ca.jwt_svid(BILLING, API).bearer();
    let seen = send(&app, from(&w.billing).header("authorization", &token)).await.names(&w.ca.id(BILLING));
    assert_eq!(seen.body["caller"]["issuer"], "mtls");
    send(&app, anonymous().header("authorization", &token)).await.names(&w.ca.id(BILLING));

    let seen = send(&app, from(&w.billing).uri("/public")).await.is("ok");
    for member in ["caller", "certificate", "spiffe_id"] {
        assert_eq!(seen.body[member], json!(null), "{member}");
    }
    let stranger = axess_testkit::Ca::new(DOMAIN).svid(BILLING);
    send(&app, from(&stranger).uri("/public")).await.is("untrusted_chain");
}

#[tokio::test]
async fn a_service_without_policies_can_require_a_token() {
    let w = World::new();
    let app = app_of(w.stack().tokens(w.tokens().require_token()));
    send(&app, from(&w.billing)).await.is("token_required");
    send(&app, from(&w.billing).header("authorization", w.issuer.token("a", API).bearer())).await.is("ok");
}

#[tokio::test]
async fn a_route_can_require_a_token_in_the_table_or_by_its_own_layer() {
    let w = World::new();
    let by_table = load(&w, "", &format!("[jwt_svid]\naudience = '{API}'")).await.unwrap();
    let routes = || Router::new().route("/", get(echo)).route("/pay", get(echo).layer(require_token()));
    let by_layer = routes().layer(w.stack().tokens(w.tokens()).build().unwrap().layer());
    for app in [by_table, by_layer] {
        send(&app, from(&w.billing)).await.is("ok");
        send(&app, from(&w.billing).uri("/pay")).await.says("token_required", "on this route");
        let token = w.ca.jwt_svid(BILLING, API).bearer();
        send(&app, from(&w.billing).uri("/pay").header("authorization", token)).await.is("ok");
    }
    let without_tokens = routes().layer(w.stack().build().unwrap().layer());
    send(&without_tokens, from(&w.billing).uri("/pay")).await.says("misconfigured", "needs a token");
}

#[tokio::test]
async fn a_token_that_nobody_could_present_cannot_be_required() {
    let w = World::new();
    fails(load(&w, "", "").await, "a route requires a token, but no token is accepted");
    fails(load(&w, "require_token = true", "").await, "require_token: it has no effect without");
    let public = Cedar::policies("").route("GET", "/", Requirement::public().require_token());
    fails(public.build(), "a public route cannot require a token");
}

#[test]
fn a_routes_file_holds_the_higher_demand() {
    let written = |requirement| Routes::<()>::new().get("/", async || (), requirement).to_toml();
    assert!(written(Requirement::authenticated().require_token()).ends_with("require_token = true\n"));
    let both = written(Requirement::authenticated().require_binding().require_token());
    assert!(both.ends_with("authenticated = true\nrequire_binding = true\n"), "{both}");
}
