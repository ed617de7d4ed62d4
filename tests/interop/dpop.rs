//! openid-client's DPoP proofs, with oidc-provider's tokens.

use std::sync::{Arc, OnceLock};

use axess::{Axess, tls::Listener};
use axum::{Router, extract::Request};
use serde_json::{Value, json};
use tower::ServiceExt;

use crate::{
    oidc::start_provider,
    openssl::pki,
    programs::*,
    proxies::{Proxy, behind},
    support::{dpop::NONCE_KEY, net::Server, *},
};

/// A service that listens before it has a config, because its config must name its URL.
pub struct Service {
    pub server: Server,
    app: Arc<OnceLock<Router>>,
}

impl Service {
    pub async fn listen() -> Self {
        Self::listen_on(Listener::plain(tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap()))
    }

    pub fn listen_on(listener: Listener) -> Self {
        let app = Arc::new(OnceLock::<Router>::new());
        let later = app.clone();
        let forward = async move |request: Request| later.get().unwrap().clone().oneshot(request).await;
        Self { server: Server::start(listener, Router::new().fallback(forward)), app }
    }

    pub async fn configure(&self, folder: &Folder, config: &str) {
        let axess = Axess::from_file(folder.write("axess.toml", config)).await.unwrap();
        self.app.set(Router::new().fallback(echo).layer(axess.layer())).unwrap();
    }
}

/// Runs `peers/dpop_client.mjs`.
pub async fn openid_client(folder: &Folder, job: Value) -> Value {
    let mut node = command("node", "", folder);
    node.arg(in_checkout("tests/interop/peers/dpop_client.mjs")).arg(job.to_string());
    node.env("NODE_EXTRA_CA_CERTS", folder.at("bundle.pem"));
    serde_json::from_str(&run(node).await).unwrap()
}

/// The answers to the requests that the client made for one call.
pub fn answers(exchanges: &Value) -> Vec<Seen> {
    let seen = |exchange: &Value| {
        let (status, body) = (exchange["status"].as_u64().unwrap(), exchange["body"].as_str().unwrap());
        Seen::new(status as u16, Default::default(), body.as_bytes(), String::new())
    };
    exchanges.as_array().unwrap().iter().map(seen).collect()
}

pub fn reasons(exchanges: &Value) -> Vec<String> {
    answers(exchanges).into_iter().map(|seen| seen.reason).collect()
}

#[tokio::test]
#[ignore = "needs openid-client, oidc-provider and Envoy"]
async fn openid_client_calls_directly_and_through_envoy_with_a_nonce() {
    let folder = pki().await;
    let (_provider, url) = start_provider(&folder).await;
    let (direct, upstream) = (Service::listen().await, Service::listen().await);
    let route = "{ match: { prefix: /billing/ }, route: { cluster: app, prefix_rewrite: / } }";
    let config = project_file("docs/proxies/envoy.yaml")
        .replace("{ match: { prefix: / }, route: { cluster: app, timeout: 0s } }", route);
    let envoy = Proxy::start("envoy", &config, &folder, &upstream.server).await;

    folder.write("secret", "a secret: with + signs\n");
    folder.write("nonce.key", NONCE_KEY);
    let issuer = format!(
        "[[issuer]]\nurl = '{url}'\naudience = '{API}'\nca_file = 'bundle.pem'\nrequire_binding = true\n"
    );
    let introspection = format!(
        "{{ url = '{url}/token/introspection', client_id = 'api-by-secret', secret_file = 'secret' }}"
    );
    let tokens = format!("{issuer}{issuer}introspection = {introspection}\n[dpop]\n");
    direct.configure(&folder, &format!("{tokens}public_urls = ['{}']", direct.server.http())).await;
    let dpop = format!("public_urls = ['{}billing']\nnonce_key_file = 'nonce.key'", envoy.url);
    upstream.configure(&folder, &format!("{}{tokens}{dpop}", behind("envoy", &folder))).await;

    let targets = [
        format!("{}/%7eann/a b/é?page=2", direct.server.http()),
        format!("{}billing/invoices", envoy.url),
        format!("{}billing/invoices/42?page=2", envoy.url),
        // The same server, under a name that is not in its config.
        direct.server.http().replace("127.0.0.1", "localhost"),
    ];
    let algorithms =
        ["ES256", "ES384", "ES512", "PS256", "PS384", "PS512", "RS256", "RS384", "RS512", "Ed25519"];
    for (format, algorithm) in
        algorithms.map(|algorithm| ("jwt", algorithm)).into_iter().chain([("opaque", "ES256")])
    {
        let job = json!({
            "issuer": url, "client": "by-dpop", "secret": "secret", "algorithm": algorithm, "format": format,
            "grant": "client_credentials", "form": { "scope": "read", "resource": API }, "targets": targets,
        });
        let seen = openid_client(&folder, job).await;
        let calls = seen["access_token"].as_array().unwrap();
        let expected = [&["ok"][..], &["use_dpop_nonce", "ok"], &["ok"], &["invalid_dpop_proof"]];
        assert_eq!(calls.iter().map(reasons).collect::<Vec<_>>(), expected, "{format} {algorithm}: {seen}");
        let through_envoy = answers(&calls[2]).remove(0).names(&format!("{url}#by-dpop"));
        assert_eq!(through_envoy.body["token"]["dpop_bound"], true);
        let challenge = &calls[3][0]["challenge"];
        assert_eq!([&challenge["scheme"], &challenge["parameters"]["error"]], ["dpop", "invalid_dpop_proof"]);
        assert!(challenge["parameters"]["algs"].as_str().unwrap().contains(algorithm));

        // What somebody can do who has seen that request.
        let [token, proof] = ["authorization", "dpop"].map(|name| calls[2][0][name].as_str().unwrap());
        assert_eq!(token.contains('.'), format == "jwt");
        let stolen = [("authorization", token), ("dpop", proof)];
        curl(&folder, &targets[2], &stolen).await.is("dpop_proof_replayed");
        curl(&folder, &targets[1], &stolen).await.is("invalid_dpop_proof");
        curl(&folder, &targets[2], &[("authorization", &token.replace("DPoP ", "Bearer "))])
            .await
            .is("binding_mismatch");
    }
}
