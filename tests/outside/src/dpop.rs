//! DPoP, its stores, and a token in another header.

use std::time::Duration;

use axess::{
    BoxError, Config, ConfigErrorKind, Reason, Rejection, async_trait,
    token::{Dpop, ProofRecord, ProofUse, Redis, ReplayStore, TokenIssuer, Tokens},
    trust::{TlsClient, Trust},
    workload::Credentials,
};
use axess_testkit::{Ca, DpopKey, TestIssuer, TestStack};
use axum::{Router, body::Body, http::Request, routing::get};
use tower::ServiceExt;

const URL: &str = "https://api.example.com";

struct Forgetful;

#[async_trait]
impl ReplayStore for Forgetful {
    async fn record(&self, proof: &ProofRecord) -> Result<ProofUse, BoxError> {
        assert!(proof.id().len() == 43 && !proof.keep_for().is_zero() && proof.token().dpop_bound);
        Ok(ProofUse::First)
    }
}

fn app(guard: axess::Guard) -> Router {
    let kind = async |credentials: Credentials| {
        assert!(credentials.token().is_some_and(|token| token.dpop_bound && !token.certificate_bound));
    };
    Router::new().route("/", get(kind)).layer(guard)
}

pub async fn run() -> Result<(), BoxError> {
    let (issuer, key) = (TestIssuer::new("https://as.example.com"), DpopKey::new());
    let token = key.bind(issuer.token("", URL).claim("name", "job")).sign();
    let dpop = Dpop::new("http://api")
        .also_public_url(URL)
        .max_age(Duration::from_secs(9))
        .leeway(Duration::from_secs(9));
    // Nothing listens there. The point is that starting TLS for it does not panic in this build.
    let redis =
        Redis::new("rediss://127.0.0.1:1").password("secret").tls(TlsClient::private_ca(Ca::new("a").pem()));
    for (dpop, status) in [
        (dpop.clone().max_proofs(10), 200),
        (dpop.clone().replay_store(Forgetful), 200),
        (dpop.clone().nonce_key(key.thumbprint()), 401),
        (dpop.redis(redis), 503),
    ] {
        let named = TokenIssuer::new(issuer.url(), URL).jwks(issuer.jwks()).subject_claim("name");
        let guard =
            Tokens::new().issuer(named).caller_token_header("x-token").dpop(dpop).layer(&Trust::default())?;
        let request = Request::get("/").header("x-token", format!("DPoP {token}"));
        let request = request.header("dpop", key.proof("GET", URL, &token).sign()).body(Body::empty())?;
        assert_eq!(app(guard).oneshot(request).await?.status(), status);
    }

    let config = serde_json::json!({ "issuer": [{ "url": issuer.url(), "audience": URL }], "dpop": { "public_urls": [URL] } });
    let kit = TestStack::new(serde_json::from_value::<Config>(config)?.replay_store(Forgetful)).await;
    let request = kit.with_dpop(kit.request(None, "GET", "/"), &key, kit.token(issuer.url(), "job"));
    assert_eq!(app(kit.axess().layer()).oneshot(request.body(Body::empty())?).await?.status(), 200);

    let token = key.bind(kit.token(issuer.url(), "job")).sign();
    let request = kit.request(None, "GET", "/").header("authorization", format!("DPoP {token}"));
    let request =
        request.header("dpop", kit.dpop_proof(&key, "PUT", "/", &token).sign()).body(Body::empty())?;
    let refusal = app(kit.axess().layer()).oneshot(request).await?;
    assert_eq!(refusal.extensions().get().map(Rejection::reason), Some(Reason::InvalidDpopProof));

    let redis = Redis::new("redis://127.0.0.1:1").password_file("/nonexistent/password");
    for dpop in [Dpop::new(URL).nonce_key_file("/nonexistent/key"), Dpop::new(URL).redis(redis)] {
        let tokens = Tokens::new().issuer(TokenIssuer::new(issuer.url(), URL).jwks(issuer.jwks())).dpop(dpop);
        assert!(tokens.layer(&Trust::default()).is_err_and(|error| error.kind() == ConfigErrorKind::Io));
    }
    Ok(())
}
