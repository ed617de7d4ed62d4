//! The route that a request has matched: in the application's router, or in the route table itself.

use std::sync::Arc;

use axum::extract::MatchedPath;
use http::request::Parts;

/// The match of a request that no router of the application has seen. The `axess` command puts it in the extensions.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TableMatch {
    /// The route's path, such as `/jobs/{id}:cancel`.
    pub pattern: Arc<str>,
    /// The name and the decoded value of each parameter, in the order of the path.
    pub params: Vec<(Arc<str>, Vec<u8>)>,
    /// Which of them is a `{*wildcard}`.
    pub wildcard: Option<usize>,
}

/// The route's pattern, such as `/invoices/{id}`. Behind a fallback there is none.
pub fn matched_pattern(request: &Parts) -> Option<&str> {
    match request.extensions.get::<MatchedPath>() {
        Some(in_router) => Some(in_router.as_str()),
        None => request.extensions.get::<TableMatch>().map(|in_table| &*in_table.pattern),
    }
}
