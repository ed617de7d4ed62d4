//! Both ends of a token request.

use std::time::Duration;

use axess::{
    Axess, BoxError,
    call::{Assertion, CallErrorKind, Callee, Entra, OAuth},
    oauth::{
        AuthenticatedClient, Client, ClientAuthenticator, ClientTable, Grant, NewToken, OAuthError,
        UserTokens,
    },
    tls::Tls,
    token::TokenIssuer,
    trust::TlsClient,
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
