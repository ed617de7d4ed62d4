//! What the router matched. The raw URL is never read where the router has read it.

use std::{
    pin::pin,
    task::{Context, Poll, Waker},
};

use axess_core::{Reason, Rejection};
use axum::extract::{FromRequestParts, MatchedPath, RawPathParams};
use http::{HeaderMap, Method, request::Parts};

use super::template::Template;

/// A request as the router matched it, for [`Cedar::route_with`](crate::Cedar::route_with).
#[derive(Clone, Copy)]
pub struct RouteMatch<'a> {
    pub(super) parts: &'a Parts,
    pub(super) route: &'a str,
    pub(super) params: &'a Params,
}

/// The route's parameters, decoded as a handler gets them.
#[derive(Default)]
pub(crate) struct Params(Option<RawPathParams>);

impl<'a> RouteMatch<'a> {
    /// The method, with `HEAD` as `GET`.
    pub fn method(&self) -> &'a Method {
        method_of(self.parts)
    }

    /// The route's path, such as `/invoices/{id}`, with the prefix of any nesting.
    pub fn route(&self) -> &'a str {
        self.route
    }

    /// A parameter, decoded as the handler gets it.
    pub fn param(&self, name: &str) -> Option<&'a str> {
        self.params.get(name)
    }

    /// The request's headers.
    pub fn headers(&self) -> &'a HeaderMap {
        &self.parts.headers
    }
}

pub(crate) fn method_of(parts: &Parts) -> &Method {
    if parts.method == Method::HEAD { &Method::GET } else { &parts.method }
}

/// tonic routes `/<service>/{*rest}`, and then compares the whole raw path by itself.
pub(super) fn is_tonic_route(route: &str, parts: &Parts) -> bool {
    let is_grpc =
        || parts.headers.get("content-type").is_some_and(|v| v.as_bytes().starts_with(b"application/grpc"));
    route.strip_suffix("/{*rest}").is_some_and(|service| service.rfind('/') == Some(0)) && is_grpc()
}

pub(super) fn matched(parts: &Parts) -> Option<&str> {
    parts.extensions.get().map(MatchedPath::as_str)
}

pub(crate) fn route_of(parts: &Parts) -> &str {
    matched(parts).unwrap_or_else(|| parts.uri.path())
}

impl Params {
    pub(crate) fn of(parts: &mut Parts) -> Result<Self, Rejection> {
        let Some(route) = matched(parts).filter(|route| route.contains('{')) else { return Ok(Self(None)) };
        let has_tail = route.contains("{*");
        // The extractor is async in name only.
        let extracting = pin!(RawPathParams::from_request_parts(parts, &()));
        let Poll::Ready(Ok(params)) = extracting.poll(&mut Context::from_waker(Waker::noop())) else {
            return Err(Reason::InvalidRequest.because("a path parameter is not UTF-8"));
        };
        // A policy would see `public/../secret` as below `public/`, and a handler might not.
        let tail = params.iter().last().filter(|_| has_tail);
        if tail.is_some_and(|(_, tail)| tail.split(['/', '\\']).any(|segment| segment == "..")) {
            return Err(Reason::InvalidRequest.because("the path's wildcard part holds a `..` segment"));
        }
        Ok(Self(Some(params)))
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        // As in axum's own extractors, an inner router's parameter hides an outer one's.
        self.0.iter().flatten().filter(|(key, _)| *key == name).last().map(|(_, value)| value)
    }

    pub(crate) fn path(&self, parts: &Parts) -> String {
        let template = matched(parts).and_then(|route| Template::parse(route).ok());
        template.map_or_else(|| parts.uri.path().to_owned(), |template| template.fill_path(self))
    }
}

impl std::fmt::Debug for RouteMatch<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RouteMatch")
            .field("method", self.method())
            .field("route", &self.route)
            .finish_non_exhaustive()
    }
}
