//! Both ends of a token request.

use std::time::Duration;

use axess::{
    Axess, BoxError, Clock, Limits,
    call::{Assertion, CallError, CallErrorKind, CallLayer, Callee, Entra, OAuth},
    oauth::{
        AuthenticatedClient, Client, ClientAuthenticator, ClientTable, Grant, NewToken, OAuthError,
        UserTokens,
    },
    tls::Tls,
    token::TokenIssuer,
    trust::{Identity, TlsClient, WorkloadApi},
};
use axess_testkit::{Ca, TestIssuer};
use axum::{
    Router,
    body::Body,
    http::{HeaderMap, Request},
    routing::{get, post},
};
use tower::Layer;

pub async fn run() -> Result<(), BoxError> {
    let (ca, login) = (Ca::new("prod.example.com"), TestIssuer::new("https://login.example.com"));
    let axess = Axess::builder(&ca.trust()).tls(Tls::new(ca.svid("/server").identity())).build()?;
    let listener = axess.bind("127.0.0.1:0").await?;
    let url = format!("https://{}", listener.local_addr()?);

    let clients = ClientTable::new();
    clients.insert(
        Client::new("billing").x509_svid(ca.id("/billing").parse()?).scope("read").default_audience("api"),
    );
    let authenticator = ClientAuthenticator::new(&url, axess.trust(), clients);
    let users = UserTokens::new(
        TokenIssuer::new(login.url(), "billing").jwks(login.jwks()).user_claim("sub"),
        &authenticator,
    )?;
    let token = async move |client: AuthenticatedClient| {
        let mut token = NewToken::new(&client, Duration::from_secs(60))?;
        if let Grant::TokenExchange { subject_token, .. } = client.grant()? {
            token = users.delegate(token, subject_token).await?;
        }
        assert_eq!(token.scopes(), ["read"]);
        let token = token.ending_by(std::time::SystemTime::now() + Duration::from_secs(50));
        Ok::<_, OAuthError>(token.response(&format!("{}-{}", token.audience(), token.claims()["sub"])))
    };
    let shown = async |headers: HeaderMap| headers["authorization"].as_bytes().to_vec();
    let app = Router::new().route("/token", post(token)).route("/", get(shown));
    tokio::spawn(axess.serve(listener, app.with_state(authenticator)).into_future());

    let tls = TlsClient::private_ca(ca.pem());
    let oauth = OAuth::new(&url).token_url(format!("{url}/token")).tls(tls.clone()).client_id("billing");
    let callee = Callee::new(&url).tls(tls.identity(&ca.svid("/billing").identity()));
    let layer = callee.clone().oauth(oauth.clone()).build()?;
    let client = layer.layer(|tls| reqwest::Client::builder().no_proxy().tls_backend_preconfigured(tls));
    let request = reqwest::Request::new(reqwest::Method::GET, layer.url().parse()?);
    let response = client
        .on_behalf_of(&login.token("ann", "billing").claim("scope", "read").sign())
        .execute(request)
        .await?;
    assert_eq!(response.text().await?, r#"Bearer api-"ann""#);
    let channel = layer.layer(tonic::transport::Endpoint::new(url.clone())?);
    assert_eq!(channel.send(Request::new(Body::empty())).await?.status(), 200);

    let refused =
        callee.clone().oauth(oauth.scope("write")).build()?.client().send(Request::new(Body::empty())).await;
    assert!(
        refused.is_err_and(|error| error.kind() == CallErrorKind::TokenRefused
            && error.oauth_error() == Some("invalid_scope"))
    );
    let entra =
        Entra::new(&url, "blueprint", "api://a/.default", Assertion::file("/nonexistent/jwt")).agent("agent");
    let unreadable = callee.entra(entra).build()?.client().send(Request::new(Body::empty())).await;
    assert!(unreadable.is_err_and(|error| error.kind() == CallErrorKind::TokenUnavailable));
    Ok(())
}

/// The other sources of tokens, and the settings that the calls above leave out.
pub async fn build_others() -> Result<(), BoxError> {
    let (url, agent) = ("https://127.0.0.1:1", WorkloadApi::new("unix:///nonexistent/agent.sock")?);
    let oauth = OAuth::new(url).assertion(Assertion::workload_api(&agent)).resource("a").audience("a").dpop();
    Callee::new(url).oauth(oauth).limits(Limits::default()).clock(Clock::system()).build()?;
    let google = Assertion::google_url("http://127.0.0.1:1/identity");
    let entra = Entra::new(url, "application", "api://a/.default", google).tls(TlsClient::web_pki());
    Callee::new(url).mtls_url(url).entra(entra).build()?;
    assert!(Identity::from_google_if_present(Some("/nonexistent/config.json".as_ref())).await?.is_none());

    let plain = Callee::new("http://127.0.0.1:1").danger_allow_plain_http();
    let layer: CallLayer = plain.clone().jwt_svid(Assertion::file("/nonexistent/jwt"), "api").build()?;
    let elsewhere = Request::get("http://127.0.0.1:2/").body(Body::empty())?;
    let error: CallError = layer.client().send(elsewhere).await.err().ok_or("another origin was called")?;
    assert_eq!((error.kind(), error.oauth_description()), (CallErrorKind::InvalidRequest, None));
    let unreachable = plain.build()?.client().send(Request::new(Body::empty())).await;
    assert!(unreachable.is_err_and(|error| error.kind() == CallErrorKind::Transport));
    Ok(())
}
