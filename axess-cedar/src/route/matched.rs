//! What the router matched. The raw URL is never read where the router has read it.

use std::{
    pin::pin,
    task::{Context, Poll, Waker},
};

use axess_core::{Reason, Rejection};
use axum::extract::{FromRequestParts, MatchedPath, RawPathParams};
use http::{HeaderMap, Method, request::Parts};

use super::template::Template;

pub(super) const REPEATED_NAME: &str =
    "two parameters of the route have one name; rename one, in the router too";

/// A request as the router matched it, for [`Cedar::route_with`](crate::Cedar::route_with).
#[derive(Clone, Copy)]
pub struct RouteMatch<'a> {
    pub(super) parts: &'a Parts,
    pub(super) route: &'a str,
    pub(super) params: &'a Params,
}

/// The route's parameters, decoded as a handler gets them.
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

/// tonic routes `/<service>/{*rest}`, and then goes by the raw path alone, whatever the method or content type.
pub(super) fn is_tonic_route(route: &str, parts: &Parts) -> bool {
    let service =
        parts.uri.path().rsplit_once('/').map(|(service, _)| service).filter(|service| !service.is_empty());
    route.strip_suffix("/{*rest}").zip(service).is_some_and(|(prefix, service)| prefix.ends_with(service))
}

pub(super) fn matched(parts: &Parts) -> Option<&str> {
    parts.extensions.get().map(MatchedPath::as_str)
}

pub(crate) fn route_of(parts: &Parts) -> &str {
    matched(parts).unwrap_or_else(|| parts.uri.path())
}

impl Params {
    pub(crate) const NONE: Self = Self(None);

    pub(crate) fn of(parts: &mut Parts) -> Result<Self, Rejection> {
        let Some(route) = matched(parts).filter(|route| route.contains('{')) else { return Ok(Self(None)) };
        let has_tail = route.contains("{*");
        // The extractor is async in name only.
        let extracting = pin!(RawPathParams::from_request_parts(parts, &()));
        let Poll::Ready(Ok(params)) = extracting.poll(&mut Context::from_waker(Waker::noop())) else {
            return Err(Reason::InvalidRequest.because("a path parameter is not UTF-8"));
        };
        if params
            .iter()
            .enumerate()
            .any(|(at, (name, _))| params.iter().take(at).any(|(earlier, _)| earlier == name))
        {
            return Err(Reason::Misconfigured.because(REPEATED_NAME));
        }
        // A handler may take `public/../secret`, `./secret` or `/secret` for `secret`, and a policy would not.
        let tail = params.iter().last().filter(|_| has_tail);
        if tail.is_some_and(|(_, tail)| {
            tail.split_terminator(['/', '\\']).any(|segment| ["", ".", ".."].contains(&segment))
        }) {
            return Err(Reason::InvalidRequest
                .because("the path's wildcard part holds an empty, `.` or `..` segment"));
        }
        Ok(Self(Some(params)))
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().flatten().find(|(key, _)| *key == name).map(|(_, value)| value)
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
