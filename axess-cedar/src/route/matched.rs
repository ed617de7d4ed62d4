//! What the router matched. The raw URL is never read where the router has read it.

use axess_core::route::matched_pattern;
use axum::extract::OriginalUri;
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

pub(crate) fn route_of(parts: &Parts) -> &str {
    matched_pattern(parts).unwrap_or_else(|| unmatched_path(parts))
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
