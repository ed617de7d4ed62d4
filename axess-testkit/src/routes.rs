//! Compares a route table with a router.

use axess::{Axess, internal};
use axum::Router;

/// The routes of the table that `router` lacks, such as `GET /invoices/{id}`. It needs the `config` feature.
///
/// It finds a parameter with another name, a forgotten prefix and a wrong method. For that it leaves out gRPC
/// methods, and cannot see into a router behind `nest_service`: pass that one with `nest`.
///
/// It also lists each route that needs a caller and was added after the layer, as `GET /admin (outside the Axess layer)`.
/// `Axess::serve` finds those by itself, and another server does not. No route's handler runs, but a
/// fallback or a nested service outside the layer gets a request with the method `AXESS-PROBE`.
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
    internal::missing_routes(axess, router).await.expect("the stack has policies")
}
