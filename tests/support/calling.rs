//! Calls through `axess::call`.

use axess::call::{CallError, Client};
use axum::body::Body;
use http::{Request, request::Builder};

use super::Seen;

pub async fn call_with(client: &Client, request: Builder, body: impl Into<Body>) -> Result<Seen, CallError> {
    let (head, body) = client.send(request.body(body.into()).unwrap()).await?.into_parts();
    let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
    Ok(Seen::new(head.status.as_u16(), head.headers, &body, String::new()))
}

/// The response to `GET /`, whatever its status.
pub async fn call(client: &Client) -> Seen {
    call_with(client, Request::get("/"), "").await.unwrap_or_else(|error| panic!("{error}"))
}

/// Why `GET /` has no response.
pub async fn failure(client: &Client) -> CallError {
    call_with(client, Request::get("/"), "").await.unwrap_err()
}
