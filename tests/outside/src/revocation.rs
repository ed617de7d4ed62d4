//! Revocation lists from a URL, and a caller whose validity they end.

use std::time::{Duration, SystemTime};

use axess::{
    Axess, BoxError, Limits, Reason,
    trust::{TlsClient, Trust},
    workload::Validity,
};
use axess_testkit::{Ca, CrlBuilder};
use axum::{Router, body::Body, routing::get};
use tokio::sync::watch;
use tower::ServiceExt;

pub async fn run() -> Result<(), BoxError> {
    let root = Ca::new("prod.example.com");
    let issuer = root.certificate().issue_intermediate();
    let first: CrlBuilder = root.crl().next_update(SystemTime::now() + Duration::from_secs(3600));
    let (publish, published) = watch::channel(first.der());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    let lists = Router::new().route("/", get(async move || published.borrow().clone()));
    tokio::spawn(axum::serve(listener, lists).into_future());

    let store = root.store().crl_url(url, TlsClient::private_ca(root.pem())).danger_allow_missing_crl();
    let mut limits = Limits::default();
    limits.not_before_leeway = Duration::from_secs(5);
    limits.mcp_message_bytes = 4096;
    let trust = Trust::builder().limits(limits).store(store.crl_refresh_interval(Duration::from_millis(50)));
    let axess = Axess::builder(&trust.build()?).build()?;
    axess.ready().await;

    let revoked = root.crl().number(2).revoke_intermediate(&issuer).der();
    let revoke_and_wait = async move |validity: Validity| {
        publish.send_replace(revoked);
        validity.ended().await.reason().as_str()
    };
    let app = Router::new().route("/", get(revoke_and_wait)).layer(axess.layer());
    let response = app.oneshot(issuer.svid("/billing").request("GET", "/").body(Body::empty())?).await?;
    assert_eq!(axum::body::to_bytes(response.into_body(), 100).await?, Reason::CertificateRevoked.as_str());
    Ok(())
}
