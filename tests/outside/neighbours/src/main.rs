//! Cargo joins the features of a crate across a build, so ours could change the application's own client.

use axum::{Router, routing::get};

#[tokio::main]
async fn main() -> Result<(), axess::BoxError> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, Router::new().route("/", get("hello"))).into_future());

    let client = reqwest::Client::new();
    assert_eq!(client.get(format!("http://{address}")).send().await?.text().await?, "hello");
    let without_tls = client.get(format!("https://{address}")).send().await.err().ok_or("it spoke TLS")?;
    assert!(format!("{without_tls:?}").contains("scheme is not http"), "{without_tls:?}");
    println!("reqwest is as it is without Axess");
    Ok(())
}
