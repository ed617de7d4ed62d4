//! `[[call]]`, and an identity that may be absent.

use axess::{Axess, Config, ConfigError, call::CallErrorKind};
use axess_testkit::TestStack;
use http::Request;
use serde_json::json;

use crate::{
    calling_world::Scene,
    support::{calling::*, entra::*, stand_in::StandIn, *},
};

async fn load(folder: &Folder, config: &str) -> Result<Axess, ConfigError> {
    Axess::from_file(folder.write("axess.toml", config)).await
}

#[tokio::test]
async fn the_manuals_config_calls_with_a_bound_token() {
    let (s, folder) = (Scene::new().await, Folder::new());
    folder.write("certs/bundle.pem", s.w.ca.pem());
    folder.write("certs/billing.pem", s.w.billing.chain_pem());
    folder.write("certs/billing.key", s.w.billing.key_pem());
    let config =
        blocks("docs/calling.md", "toml").into_iter().find(|block| block.contains("[[call]]")).unwrap();
    let config = config
        .replace("url = \"https://ledger.example.com", &format!("url = \"{}", s.api.https()))
        .replace("/svc/ledger", "/server");
    let more = format!("token_url = '{}'\nca_file = 'certs/bundle.pem'", s.issuer.https());
    let axess = load(&folder, &(config.replace("https://ledger.example.com", API) + &more)).await.unwrap();
    let seen = call(&axess.callee("ledger").unwrap().client()).await.names(&s.w.ca.id(BILLING));
    assert_eq!(
        [&seen.body["token"]["bound"], &seen.body["token"]["scopes"]],
        [&json!(true), &json!(["read"])]
    );
    fails(axess.callee("leger"), r#"the config has ["ledger"]"#);

    let stack = TestStack::new(Config::load(folder.at("axess.toml")).unwrap()).await;
    let error = failure(&stack.axess().callee("ledger").unwrap().client()).await;
    assert!(
        error.kind() == CallErrorKind::Transport && error.to_string().contains("calls nobody"),
        "{error}"
    );
    assert_eq!(s.calls.count(), 1);
}

#[test]
fn the_manuals_first_program_has_under_25_lines() {
    assert!(blocks("docs/calling.md", "rust,no_run")[0].lines().count() < 25);
}

#[tokio::test]
async fn an_entra_table_needs_no_trust_and_no_identity() {
    let (clouds, folder) = (Clouds::start().await, Folder::new());
    let config = format!(
        "[[call]]\nname = 'orders'\nurl = '{}'\n[call.entra]\ntoken_url = '{}'\nclient_id = '{BLUEPRINT}'\nagent = '{AGENT}'\n\
         scope = '{ORDERS}'\nassertion.google_url = '{}'",
        clouds.api(),
        clouds.token_url(),
        clouds.google_url()
    );
    let client = load(&folder, &config).await.unwrap().callee("orders").unwrap().client();
    assert_eq!(call_with(&client, Request::get("/orders"), "").await.unwrap().body, AGENT);
}

#[tokio::test]
async fn without_googles_certificate_the_regular_endpoint_is_called_only_by_choice() {
    let (w, folder) = (World::new(), Folder::new());
    let (regular, mtls) = (StandIn::https(&w.ledger).await, StandIn::https(&w.ledger).await);
    regular.serve("/", "regular");
    mtls.serve("/", "mtls");
    folder.write("ca.pem", w.ca.pem());
    let strict = format!(
        "[[call]]\nname = 'api'\nurl = '{}'\nmtls_url = '{}'\nca_file = 'ca.pem'\n[identity]\ngoogle = 'google.json'\n",
        regular.url, mtls.url
    );
    let lenient = format!("{strict}fall_back_without_certificate = true");
    let called = async || {
        let axess = load(&folder, &lenient).await.unwrap();
        (
            axess.identity().is_some(),
            axess.health().ready,
            call(&axess.callee("api").unwrap().client()).await.body,
        )
    };
    fails(load(&folder, &strict).await, "google.json");
    assert_eq!(called().await, (false, true, json!("regular")));

    let paths = json!({ "cert_path": folder.at("c.pem"), "key_path": folder.at("k.pem") });
    folder.write("google.json", json!({ "cert_configs": { "workload": paths } }).to_string());
    fails(load(&folder, &strict).await, "c.pem");
    assert_eq!(called().await, (false, true, json!("regular")));

    folder.write("c.pem", w.billing.chain_pem());
    folder.write("k.pem", "damaged");
    fails(load(&folder, &lenient).await, "k.pem");
    folder.write("k.pem", w.billing.key_pem());
    assert_eq!(called().await, (true, true, json!("mtls")));
}

#[tokio::test]
async fn each_fault_of_a_call_names_its_key() {
    let folder = Folder::new();
    let table = "[[call]]\nname = 'a'\nurl = 'http://localhost:1'\n";
    for (more, fault) in [
        (table, "call[1].name"),
        ("[[call]]\nname = 'b'", "call[1].url"),
        ("[[call]]\nurl = 'http://localhost:1'", "call[1].name"),
        ("[[call]]\nname = 'b'\nurl = 'http://ledger.example.com'", "danger_allow_plain_http"),
        ("server_id = 'spiffe://other.example/a'", "no [[trust]] has a bundle"),
        ("present_identity = true", "call[0].present_identity"),
        ("[call.oauth]", "call[0].oauth.issuer"),
        ("[call.oauth]\nissuer = 'http://localhost:1'", "nothing to authenticate with"),
        ("[call.oauth]\nissuer = 'http://localhost:1'\nassertion = {}", "names no source of JWTs"),
        ("[call.jwt_svid]\nfile = 'a'", "call[0].jwt_svid.audience"),
        ("[call.entra]", "call[0].entra.token_url"),
        ("[call.entra]\n[call.jwt_svid]", "jwt_svid"),
        ("[identity]\nfall_back_without_certificate = true", "identity.fall_back_without_certificate"),
    ] {
        fails(load(&folder, &format!("{table}{more}")).await, fault);
    }
}
