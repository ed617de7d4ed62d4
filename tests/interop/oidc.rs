//! Tokens that other implementations have made.

use axess::{
    token::{JwtSvid, Tokens},
    trust::Bundle,
};
use serde_json::{Value, json};

use crate::{
    curl::{TLS, TRUST, serve},
    openssl::*,
    programs::*,
    proxies::{Proxy, behind},
    support::*,
};

/// oidc-provider, and its URL.
pub async fn start_provider(folder: &Folder) -> (Daemon, String) {
    let (script, port) = (in_checkout("tests/interop/peers/oidc_provider.mjs"), free_port());
    let provider =
        Daemon::listening(command("node", &format!("{} {port}", script.display()), folder), port).await;
    (provider, format!("https://localhost:{port}"))
}

#[tokio::test]
#[ignore = "needs oidc-provider and Envoy"]
async fn oidc_providers_bound_tokens_work_for_their_owner_alone() {
    let folder = pki().await;
    let (_provider, url) = start_provider(&folder).await;
    folder.write("secret", "a secret: with + signs\n");
    let issuer = format!(
        "[[issuer]]\nurl = '{url}'\naudience = '{API}'\nca_file = 'bundle.pem'\nrequire_binding = true\n"
    );
    let both = |credential: &str| {
        format!(
            "{issuer}require_at_jwt = true\n{issuer}introspection.url = '{url}/token/introspection'\n{credential}\n"
        )
    };
    let direct = serve(
        &folder,
        &format!("{TRUST}{TLS}{}", both("introspection.client_id = 'api-by-svid'\npresent_identity = true")),
    )
    .await;
    let by_secret = both("introspection.client_id = 'api-by-secret'\nintrospection.secret_file = 'secret'");
    let upstream = serve(&folder, &format!("{}{by_secret}", behind("istio", &folder))).await;
    let envoy = Proxy::start("envoy", &project_file("docs/proxies/envoy.yaml"), &folder, &upstream).await;

    let token = async |format: &str, resource: &str| {
        let form = format!(
            "-d grant_type=client_credentials -d client_id=billing -d scope=read -d resource={resource}"
        );
        let seen = curl(
            &folder,
            &format!("{} {form} {url}/token", as_client("billing")),
            &[("x-token-format", format)],
        )
        .await
        .is("ok");
        format!("Bearer {}", seen.body["access_token"].as_str().unwrap())
    };
    let ask = async |client: &str, target: &str, token: &str| {
        curl(&folder, &format!("{client} {target}"), &[("authorization", token)]).await
    };
    let (targets, owner) = ([direct.https(), envoy.url.clone()], as_client("billing"));
    for format in ["jwt", "opaque"] {
        let (token, for_another) = (token(format, API).await, token(format, "https://other.example").await);
        assert_eq!(token.contains('.'), format == "jwt");
        for target in &targets {
            let seen = ask(&owner, target, &token).await.names(&format!("spiffe://{DOMAIN}{BILLING}"));
            assert_eq!(
                [&seen.body["token"]["bound"], &seen.body["token"]["scopes"]],
                [&json!(true), &json!(["read"])]
            );
            ask(&as_client("nested"), target, &token).await.is("binding_mismatch");
            ask("", target, &token).await.is("binding_mismatch");
            ask(&owner, target, &for_another).await.is("invalid_token");
            ask(&owner, target, "Bearer made-up").await.is("invalid_token");
        }
    }

    let old = token("jwt", API).await;
    curl(&folder, &format!("-X POST {url}/rotate"), &[]).await.is("ok");
    let new = token("jwt", API).await;
    for target in &targets {
        ask(&owner, target, &old).await.is("ok");
        ask(&owner, target, &new).await.is("ok");
        ask(&owner, target, &old).await.is("invalid_token");
    }
}

#[tokio::test]
#[ignore = "needs PyJWT"]
async fn pyjwts_jwt_svids_pass_in_the_nine_algorithms_and_an_issuers_in_eddsa_too() {
    let (w, folder) = (World::new(), Folder::new());
    let claims = json!({ "sub": w.ca.id(BILLING), "aud": API, "exp": 4_000_000_000_u64 });
    let script = in_checkout("tests/interop/peers/sign_tokens.py");
    let output =
        run(command(cache().join("venv/bin/python"), &format!("{} {claims}", script.display()), &folder))
            .await;
    let mut signed: Value = serde_json::from_str(&output).unwrap();
    let tokens = signed["tokens"].take();
    let with_issuer = merged(claims, json!({ "iss": ISSUER, "sub": "job" }));
    let line = format!("{} {with_issuer}", script.display());
    let issued: Value =
        serde_json::from_str(&run(command(cache().join("venv/bin/python"), &line, &folder)).await).unwrap();
    let ordinary = w.accepting(w.token_issuer().jwks(issued.to_string()));
    send(&ordinary, bearer(issued["tokens"]["EdDSA"].as_str().unwrap())).await.is("ok");
    w.trust.set_bundle(w.ca.domain(), Bundle::parse(signed.to_string()).unwrap()).unwrap();
    let (app, mut passed) = (app_of(w.stack().tokens(Tokens::new().jwt_svid(JwtSvid::new(API)))), Vec::new());
    for (name, token) in tokens.as_object().unwrap() {
        let token = token.as_str().unwrap();
        passed.extend((send(&app, bearer(token)).await.reason == "ok").then_some(name.as_str()));
        let other = tokens[if name == "RS256" { "PS256" } else { "RS256" }].as_str().unwrap();
        let swapped = format!("{}.{}", token.rsplit_once('.').unwrap().0, other.rsplit_once('.').unwrap().1);
        send(&app, bearer(swapped)).await.is("invalid_token");
    }
    passed.sort_unstable();
    assert_eq!(passed, ["ES256", "ES384", "ES512", "PS256", "PS384", "PS512", "RS256", "RS384", "RS512"]);
}
