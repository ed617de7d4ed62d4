//! The method and the headers of a request to an MCP route.

use axess_core::{Reason, Rejection, encoding::decode_base64, quoting::quote, request_line::is_spelling_of};
use http::{
    HeaderMap, HeaderValue, Method,
    header::{CONTENT_ENCODING, CONTENT_TYPE, UPGRADE},
    request::Parts,
};

use super::message::Message;
use crate::client_input::AsSent;

/// Refuses a request whose messages could reach the server in another form than we read.
pub(crate) fn check_head(request: &Parts) -> Result<(), Rejection> {
    let has_other = |name, usual: &str| {
        request
            .headers
            .get_all(name)
            .iter()
            .any(|value| !value.as_bytes().eq_ignore_ascii_case(usual.as_bytes()))
    };
    if !matches!(request.method, Method::POST | Method::GET | Method::HEAD | Method::DELETE) {
        return Err(Reason::Forbidden
            .because(format!("MCP has no request with the method {}", quote(request.method.as_str()))));
    }
    // Java's client offers h2c by itself, which neither hyper nor the proxies' files accept.
    if has_other(UPGRADE, "h2c") {
        return Err(Reason::InvalidRequest
            .because("an MCP route cannot upgrade, because later messages would pass unread"));
    }
    if request.method != Method::POST {
        return Ok(());
    }
    if has_other(CONTENT_ENCODING, "identity") {
        return Err(Reason::InvalidRequest.because("an MCP message may have no Content-Encoding"));
    }
    let headers = request
        .extensions
        .get::<AsSent>()
        .map(|sent| &sent.removed_headers)
        .filter(|removed| !removed.is_empty());
    let mut types = headers.unwrap_or(&request.headers).get_all(CONTENT_TYPE).iter();
    if !types.next().is_some_and(is_json_in_utf8) || types.next().is_some() {
        return Err(Reason::InvalidRequest
            .because("an MCP message needs one Content-Type, application/json, with no charset but UTF-8"));
    }
    Ok(())
}

/// Express decodes a body by its charset, and in UTF-7 the same bytes are another message.
fn is_json_in_utf8(content_type: &HeaderValue) -> bool {
    let mut parts = content_type.as_bytes().split(|byte| *byte == b';').map(<[u8]>::trim_ascii);
    let is_utf8 = |parameter: &[u8]| {
        ["charset=utf-8", "charset=\"utf-8\""]
            .iter()
            .any(|known| parameter.eq_ignore_ascii_case(known.as_bytes()))
    };
    parts.next().is_some_and(|media_type| media_type.eq_ignore_ascii_case(b"application/json"))
        && parts.all(is_utf8)
}

/// A gateway or a server may go by the headers that repeat a part of the message. Older clients send none.
pub(crate) fn check_mirrors(headers: &HeaderMap, message: &Message) -> Result<(), Rejection> {
    for (header, in_body) in [("mcp-method", &message.method), ("mcp-name", &message.name)] {
        let agrees = |value: &HeaderValue| {
            in_body.as_ref().is_some_and(|text| holds(value.as_bytes(), text.as_bytes()))
        };
        if !values_of(headers, header).all(agrees) {
            let in_body = in_body.as_deref().map_or("none".into(), quote);
            return Err(Reason::HeaderMismatch
                .because(format!("the header {header} disagrees with the message, which has {in_body}")));
        }
    }
    Ok(())
}

/// The values of each header that a server may take for this one.
pub(super) fn values_of<'a>(headers: &'a HeaderMap, known: &'a str) -> impl Iterator<Item = &'a HeaderValue> {
    headers.iter().filter(move |(name, _)| is_spelling_of(name.as_ref(), known)).map(|(_, value)| value)
}

fn holds(value: &[u8], text: &[u8]) -> bool {
    match value.strip_prefix(b"=?base64?").and_then(|rest| rest.strip_suffix(b"?=")) {
        Some(encoded) => decode_base64(encoded).is_some_and(|decoded| decoded == text),
        None => value == text,
    }
}
