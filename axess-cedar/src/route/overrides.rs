//! The headers and query parameters from which some frameworks take a request's method.

use axess_core::{Reason, Rejection, quoting::quote, request_line::is_spelling_of};
use http::{Method, request::Parts};
use percent_encoding::percent_decode;

const HEADERS: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];
/// Play also takes the first header's name for a parameter. The other stands for `_method`.
const PARAMETERS: [&str; 2] = ["-method", "x-http-method-override"];

/// Marks a request that is also judged with each method that it names.
#[derive(Clone, Debug)]
pub struct OverridesAreJudged;

/// Each method that the request names besides its own, with the header or parameter that names it.
pub fn method_overrides(request: &Parts) -> impl Iterator<Item = (Method, &str)> {
    let is_override = |name: &str| HEADERS.iter().any(|known| is_spelling_of(name.as_bytes(), known));
    let in_headers = request.headers.iter().filter(move |(name, _)| is_override(name.as_str()));
    let in_headers = in_headers.flat_map(|(name, value)| {
        methods_in(value.as_bytes()).into_iter().map(|method| (method, name.as_str()))
    });
    let in_query = methods_in_query(request.uri.query().unwrap_or_default().as_bytes());
    in_headers
        .chain(in_query.map(|method| (method, "_method")))
        .filter(|(method, _)| *method != request.method)
}

/// The methods that a query's `_method` parameters name.
pub fn methods_in_query(query: &[u8]) -> impl Iterator<Item = Method> {
    // Older frameworks also separate parameters by `;`. Some end the query at a `#`, and others read on.
    query.split(|byte| matches!(byte, b'&' | b';' | b'#')).flat_map(|parameter| {
        let (name, value) = name_and_value(parameter);
        if is_override_parameter(&name) { methods_in(&form_decode(value)) } else { Vec::new() }
    })
}

/// Refuses a request in which the application could see another method than we do.
pub(crate) fn check_method_overrides(request: &Parts) -> Result<(), Rejection> {
    match method_overrides(request).next() {
        Some((_, name)) if request.extensions.get::<OverridesAreJudged>().is_none() => {
            Err(Reason::InvalidRequest
                .because(format!("{} may make the application use another method", quote(name))))
        }
        _ => Ok(()),
    }
}

fn is_override_parameter(name: &[u8]) -> bool {
    PARAMETERS.iter().any(|known| may_be_parameter(name, known))
}

/// Whether some framework takes the decoded `name` for `known`.
///
/// PHP drops leading spaces, ends a name at a NUL, and reads `.method` as `_method`. Others take `_method[]` for a list.
/// Express and Rack read `[a]` as `a`, and `a[b]c` as `a[b]`. For them, `a` and `a[b]` also overwrite each other.
pub fn may_be_parameter(name: &[u8], known: &str) -> bool {
    let name = name.trim_ascii_start().split(|byte| *byte == 0).next().unwrap_or_default();
    let is_at_start = name
        .split_at_checked(known.len())
        .is_some_and(|(start, rest)| is_spelling_of(start, known) && matches!(rest, [] | [b'[', ..]));
    let keys = name.split(|byte| b"[]".contains(byte)).filter(|key| !key.is_empty());
    let mut pairs = keys.zip(known.split(['[', ']']).filter(|key| !key.is_empty())).peekable();
    is_at_start || (pairs.peek().is_some() && pairs.all(|(key, known)| is_spelling_of(key, known)))
}

/// Frameworks put the value in capitals, and some take one of a list. Text that is no method selects no handler.
fn methods_in(value: &[u8]) -> Vec<Method> {
    let value = String::from_utf8_lossy(value).to_uppercase();
    let is_padding = |character: char| character.is_whitespace() || character.is_control();
    value.split(',').filter_map(|name| name.trim_matches(is_padding).parse().ok()).collect()
}

/// The decoded name, and the value as it was sent.
pub(crate) fn name_and_value(parameter: &[u8]) -> (Vec<u8>, &[u8]) {
    let mut halves = parameter.splitn(2, |byte| *byte == b'=');
    (form_decode(halves.next().unwrap_or_default()), halves.next().unwrap_or_default())
}

pub(crate) fn form_decode(text: &[u8]) -> Vec<u8> {
    let with_spaces: Vec<_> = text.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
    percent_decode(&with_spaces).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_the_parameter_is_found() {
        for query in [
            "_method=DELETE",
            "a=b&_method=delete&c",
            "a=b;_method=DELETE",
            "_method=DELETE#/",
            "a#&_method=DELETE",
            "%5Fmethod=%44ELETE",
            "_METHOD=+DELETE%0A",
            ".method=DELETE",
            "+_method=DELETE",
            "_method[]=DELETE",
            "[_method]=DELETE",
            "_method]=DELETE",
            "_method%00x=DELETE",
            "X-HTTP-Method-Override=DELETE",
        ] {
            assert_eq!(Vec::from_iter(methods_in_query(query.as_bytes())), [Method::DELETE], "{query}");
        }
        for query in
            ["method=DELETE", "payment_method=card", "_methods=a", "_method=", "_method", "a=_method"]
        {
            assert_eq!(methods_in_query(query.as_bytes()).next(), None, "{query}");
        }
    }
}
