//! What the router matched. The raw URL is never read where the router has read it.

use axum::extract::{MatchedPath, OriginalUri};
use http::{Method, request::Parts};

/// axum gives a `HEAD` request to the `GET` handler, so it is authorized as `GET`.
pub(crate) fn method_of(parts: &Parts) -> &Method {
    if parts.method == Method::HEAD { &Method::GET } else { &parts.method }
}

/// Whether this is the route `/<service>/{*rest}` that tonic makes for a gRPC service.
///
/// tonic then goes by the raw path alone, whatever the method or content type. So must we.
pub(super) fn is_tonic_route(route: &str, parts: &Parts) -> bool {
    let Some(prefix) = route.strip_suffix("/{*rest}") else { return false };
    let Some((service, _method)) = parts.uri.path().rsplit_once('/') else { return false };
    // Under `nest`, the route has the prefix of the nesting, and the path may not.
    !service.is_empty() && prefix.ends_with(service)
}

/// The route's pattern, such as `/invoices/{id}`. Behind a fallback there is none.
pub(super) fn matched(parts: &Parts) -> Option<&str> {
    parts.extensions.get().map(MatchedPath::as_str)
}

pub(crate) fn route_of(parts: &Parts) -> &str {
    matched(parts).unwrap_or_else(|| unmatched_path(parts))
}

/// Marks a request whose policies see the prefix that `nest_service` has taken off its path.
#[derive(Clone)]
pub(crate) struct WithPrefix;

/// The path that policies see where no route has matched.
pub(super) fn unmatched_path(parts: &Parts) -> &str {
    match (parts.extensions.get(), parts.extensions.get()) {
        (Some(WithPrefix), Some(OriginalUri(as_sent))) => as_sent.path(),
        _ => parts.uri.path(),
    }
}
