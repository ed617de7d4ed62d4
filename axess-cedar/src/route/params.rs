//! A route's parameters, and the spellings of a path.
//!
//! A `{*wildcard}` holds a path that the handler interprets, and handlers differ. Many take
//! `internal/` for `internal`, and some `a\b` for `a/b`. Others do not. Policies must hold for both
//! kinds, so such a request has several spellings, and is admitted only if all are permitted.

use std::{
    pin::pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use axess_core::{
    Reason, Rejection,
    call::Call,
    request_line::has_empty_segment,
    route::{TableMatch, matched_pattern},
};
use axum::extract::{FromRequestParts, MatchedPath, RawPathParams};
use http::request::Parts;
use percent_encoding::percent_decode_str;

use super::{error::RouteError, matched::unmatched_path, template::Template};

/// The route's parameters, decoded as a handler gets them.
pub(crate) struct Params {
    /// Those of the router's match.
    named: Option<RawPathParams>,
    /// Those of a [`TableMatch`].
    listed: Vec<(Arc<str>, String)>,
    /// Takes the place of the router's wildcard, which is the last parameter. Where no route matched, it is the whole path.
    tail: Option<String>,
}

/// The ways in which a handler may read one path.
pub(crate) struct Spellings {
    pub(crate) as_sent: Params,
    /// Most requests have none.
    pub(crate) others: Vec<Params>,
}

impl Spellings {
    /// For a request of which nothing reads the path.
    pub(crate) const UNREAD: &Self = &Self::NONE;
    const NONE: Self = Self { as_sent: Params::NONE, others: Vec::new() };

    /// `None` means that no route has matched.
    pub(crate) fn of_route(parts: &mut Parts) -> Result<Option<Self>, Rejection> {
        let Some(route) = parts.extensions.get().map(MatchedPath::as_str) else {
            return parts.extensions.get().map(Self::of_table_match).transpose();
        };
        // Most routes end in a parameter, and only the last segment can be a wildcard. So both searches go backwards.
        if !route.bytes().rev().any(|byte| byte == b'{') {
            return Ok(Some(Self::NONE));
        }
        let mut last_segment = route.bytes().rev().take_while(|byte| *byte != b'/');
        let has_wildcard = last_segment.any(|byte| byte == b'*') && route.contains("{*");
        let named = extract(parts)?;
        let mut others = Vec::new();
        if has_wildcard && let Some((_, wildcard)) = named.iter().last() {
            for tail in other_spellings(wildcard)? {
                others.push(Params { named: Some(extract(parts)?), tail: Some(tail), ..Params::NONE });
            }
        }
        Ok(Some(Self { as_sent: Params { named: Some(named), ..Params::NONE }, others }))
    }

    fn of_table_match(matched: &TableMatch) -> Result<Self, Rejection> {
        let (listed, mut others) = (decode_listed(matched)?, Vec::new());
        if let Some((wildcard, value)) = matched.wildcard.and_then(|position| listed.get(position)) {
            for spelling in other_spellings(value)? {
                let respelled = |(name, value): &(Arc<str>, String)| {
                    (name.clone(), if name == wildcard { spelling.clone() } else { value.clone() })
                };
                others.push(Params { listed: listed.iter().map(respelled).collect(), ..Params::NONE });
            }
        }
        Ok(Self { as_sent: Params { listed, ..Params::NONE }, others })
    }

    /// Behind a fallback or `nest_service` no route matches, and the whole path counts as a wildcard.
    /// The service there may or may not decode it.
    pub(crate) fn of_path(parts: &mut Parts) -> Result<Self, Rejection> {
        if let Some(spellings) = Self::of_route(parts)? {
            return Ok(spellings);
        }
        let path = unmatched_path(parts);
        let raw = path.strip_prefix('/').unwrap_or(path);
        let decoded = percent_decode_str(raw).decode_utf8().map_err(|_| not_utf8())?;
        let mut tails = other_spellings(&decoded)?;
        if decoded != raw {
            tails.push(decoded.into_owned());
        }
        // A `%` that decoding gave is escaped again, so that two paths never share a spelling.
        let mut tails: Vec<_> = tails.iter().map(|tail| tail.replace('%', "%25")).collect();
        // A service that decodes nothing may still drop the final slash.
        if raw.contains('%')
            && let Some(without_slash) = raw.strip_suffix('/')
        {
            tails.push(without_slash.to_owned());
        }
        let others = tails.into_iter().map(|tail| Params { tail: Some(tail), ..Params::NONE });
        Ok(Self { as_sent: Params::NONE, others: others.collect() })
    }
}

impl Params {
    pub(crate) const NONE: Self = Self { named: None, listed: Vec::new(), tail: None };

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        let Some(named) = &self.named else {
            return self.listed.iter().find(|(key, _)| **key == *name).map(|(_, value)| value.as_str());
        };
        let mut params = named.iter();
        let (_, value) = params.find(|(key, _)| *key == name)?;
        match &self.tail {
            // The wildcard is the last parameter.
            Some(tail) if params.next().is_none() => Some(tail),
            Some(_) | None => Some(value),
        }
    }

    /// One text for all the URLs that give a handler these parameters.
    pub(crate) fn path(&self, parts: &Parts) -> String {
        match (matched_pattern(parts), &self.tail) {
            (Some(route), _) => match Template::parse(route) {
                Ok(route) => route.fill_path(|name| self.get(name)),
                Err(_) => parts.uri.path().into(),
            },
            (None, Some(tail)) => format!("/{tail}"),
            (None, None) => unmatched_path(parts).into(),
        }
    }
}

/// Refuses an empty segment in the place of a parameter, on a route whose parameters nothing else reads.
pub(crate) fn check_unread_parameters(call: &mut Call) -> Result<(), Rejection> {
    if !has_empty_segment(call.uri_as_sent().path()) {
        return Ok(());
    }
    if let Some(matched) = call.parts.extensions.get() {
        decode_listed(matched)?;
    } else if matched_pattern(&call.parts).is_some() {
        extract(&mut call.parts)?;
    }
    Ok(())
}

fn decode_listed(matched: &TableMatch) -> Result<Vec<(Arc<str>, String)>, Rejection> {
    let mut listed = Vec::new();
    for (name, value) in &matched.params {
        listed.push((name.clone(), String::from_utf8(value.clone()).map_err(|_| not_utf8())?));
    }
    check_parameters(|| listed.iter().map(|(name, value)| (&**name, value.as_str())))?;
    Ok(listed)
}

fn extract(parts: &mut Parts) -> Result<RawPathParams, Rejection> {
    // This extractor never waits, so one poll finishes it.
    let extracting = pin!(RawPathParams::from_request_parts(parts, &()));
    let Poll::Ready(Ok(params)) = extracting.poll(&mut Context::from_waker(Waker::noop())) else {
        return Err(not_utf8());
    };
    check_parameters(|| params.iter())?;
    Ok(params)
}

fn check_parameters<'a, I: Iterator<Item = (&'a str, &'a str)>>(
    params: impl Fn() -> I,
) -> Result<(), Rejection> {
    for (at, (name, value)) in params().enumerate() {
        // The router matches `/tenants//invoices`, which a proxy or a handler may take for `/tenants/invoices`.
        if value.is_empty() {
            return Err(Reason::InvalidRequest.because(format!("the path's parameter {{{name}}} is empty")));
        }
        if params().take(at).any(|(earlier, _)| earlier == name) {
            return Err(Reason::Misconfigured.because(RouteError::RepeatedParameter.to_string()));
        }
    }
    Ok(())
}

/// A wildcard's value with slashes for its backslashes, without its final slash, and with both changes.
fn other_spellings(tail: &str) -> Result<Vec<String>, Rejection> {
    // A handler may take `public/../secret`, `./secret` or `/secret` for `secret`. No client needs these.
    if tail.split_terminator(['/', '\\']).any(|segment| ["", ".", ".."].contains(&segment)) {
        return Err(
            Reason::InvalidRequest.because("the path's wildcard part holds an empty, `.` or `..` segment")
        );
    }
    let mut others: Vec<_> = tail.strip_suffix('/').map(str::to_owned).into_iter().collect();
    if tail.contains('\\') {
        let with_slashes = tail.replace('\\', "/");
        others.extend(with_slashes.strip_suffix('/').map(str::to_owned));
        others.push(with_slashes);
    }
    Ok(others)
}

fn not_utf8() -> Rejection {
    Reason::InvalidRequest.because("a path parameter is not UTF-8")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_final_slash_and_backslashes_give_other_spellings() {
        assert!(other_spellings("a/b").unwrap().is_empty());
        assert_eq!(other_spellings("a/").unwrap(), ["a"]);
        assert_eq!(other_spellings(r"a\b\").unwrap(), ["a/b", "a/b/"]);
    }

    #[test]
    fn a_segment_that_moves_within_the_path_is_refused() {
        for tail in ["a/../b", r"a\..\b", "./a", "/a", "a//b"] {
            assert_eq!(other_spellings(tail).unwrap_err().reason(), Reason::InvalidRequest, "{tail}");
        }
    }
}
