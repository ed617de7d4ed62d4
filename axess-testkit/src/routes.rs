//! Compares a route table with a router.

use axess::{Axess, for_testkit::route_samples};
use axum::{
    Extension, Router,
    body::Body,
    extract::{MatchedPath, Request},
    middleware::{Next, from_fn},
    response::IntoResponse,
};
use http::{Method, header::ALLOW};
use tower_service::Service;

/// The routes of the table that `router` lacks, such as `GET /invoices/{id}`. It needs the `config` feature.
///
/// It finds a parameter with another name, a forgotten prefix and a wrong method. No handler runs. It
/// leaves out gRPC methods, and cannot see into a router behind `nest_service`: pass that one with `nest`.
///
/// ```
/// use axess::cedar::{Cedar, Requirement};
/// use axum::{Router, routing::get};
///
/// # #[tokio::main] async fn main() -> Result<(), axess::BoxError> {
/// # let trust = axess_testkit::Ca::new("prod.example.com").trust();
/// let cedar = Cedar::policies("").route("GET", "/invoices/{id}", Requirement::authenticated());
/// let axess = axess::Axess::builder(&trust).cedar(cedar).build()?;
/// let router = Router::new().route("/invoices/{invoice_id}", get(async || "")).layer(axess.layer());
/// assert_eq!(axess_testkit::missing_routes(&axess, &router).await, ["GET /invoices/{id}"]);
/// # Ok(()) }
/// ```
pub async fn missing_routes(axess: &Axess, router: &Router) -> Vec<String> {
    // This layer is the outermost, and answers in place of all that is behind it.
    let mut probe = router.clone().layer(from_fn(async |request: Request, _: Next| {
        Extension(request.extensions().get::<MatchedPath>().cloned()).into_response()
    }));
    let mut missing = Vec::new();
    for (method, path, sample) in route_samples(axess).expect("the stack has policies") {
        let request =
            Request::builder().method(method.clone().unwrap_or(Method::GET)).uri(sample).body(Body::empty());
        let is_present = match request {
            Ok(request) => {
                let Ok(response) = probe.call(request).await;
                let matched = response.extensions().get::<Option<MatchedPath>>().and_then(Option::as_ref);
                // axum adds `Allow` exactly where the path has no handler for the method.
                let has_method = method.is_none() || !response.headers().contains_key(ALLOW);
                has_method && matched.is_some_and(|matched| matched.as_str() == path)
            }
            // No request can have this path.
            Err(_) => false,
        };
        if !is_present {
            missing.push(format!("{} {path}", method.as_ref().map_or("*", Method::as_str)));
        }
    }
    missing
}
