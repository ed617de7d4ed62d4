//! From Envoy's `CheckRequest` to the client's request.

use axess_cedar::mcp::KnownBody;
use axess_core::{ConfigError, Reason, Rejection, rejection::grpc_content_type};
use axess_mtls::{
    Connection, Encoding,
    terminator::{CheckSource, HeaderLayout},
};
use axum::extract::{ConnectInfo, Request};
use bytes::Bytes;
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, request::Parts};

use super::messages::{self, AttributeContext, CheckRequest, HttpRequest, Peer};
use crate::{
    original::{self, LossyPath, RequestLine, Unreadable},
    principal::SourcePrincipal,
};

/// Ten times Envoy's own default, and far below the number at which a `HeaderMap` panics.
const MAX_HEADERS: usize = 1000;
const PARTIAL_BODY: &str = "x-envoy-auth-partial-body";

pub(super) struct CheckReader {
    gate_header: HeaderName,
    principal: PrincipalCheck,
}

/// When the identity header must agree with `source.principal`.
#[derive(Clone, Copy)]
enum PrincipalCheck {
    Always,
    /// A waypoint writes the header, and has no principal.
    IfPresent,
    /// The header is not Envoy's own.
    Never,
}

pub(super) struct Check {
    pub(super) request: Request,
    /// Whether the client has made a gRPC call.
    pub(super) is_grpc: bool,
}

impl CheckReader {
    pub(super) fn new(layout: &HeaderLayout) -> Result<Self, ConfigError> {
        let name = &layout.gate_header;
        let gate_header =
            name.parse().map_err(|_| ConfigError::new(format!("{name:?} is not a header name")))?;
        let principal = match layout.encoding {
            Encoding::Xfcc | Encoding::XfccJson if layout.has_thumbprint => PrincipalCheck::Always,
            Encoding::Xfcc | Encoding::XfccJson => PrincipalCheck::IfPresent,
            _ => PrincipalCheck::Never,
        };
        Ok(Self { gate_header, principal })
    }

    /// A request with only what the gates look at in Envoy's call: its gate token and its connection.
    pub(super) fn evidence_for_gate(&self, call: &Parts) -> Parts {
        let (mut request, ()) = http::Request::new(()).into_parts();
        self.copy_gate_token(&call.headers, &mut request.headers);
        if let Some(connection) = call.extensions.get::<ConnectInfo<Connection>>() {
            request.extensions.insert(connection.clone());
        }
        request
    }

    fn copy_gate_token(&self, metadata: &HeaderMap, headers: &mut HeaderMap) {
        // A gate token among the client's headers is the client's own, and proves nothing about who is asking.
        headers.remove(&self.gate_header);
        for value in metadata.get_all(&self.gate_header) {
            headers.append(&self.gate_header, value.clone());
        }
    }

    /// `metadata` and `extensions` are those of Envoy's own call.
    pub(super) fn read(
        &self,
        check: CheckRequest,
        metadata: &HeaderMap,
        extensions: &mut Extensions,
    ) -> Check {
        let AttributeContext { source, request } = check.attributes.unwrap_or_default();
        let http = request.and_then(|request| request.http);
        let is_lossy = http.as_ref().is_some_and(|http| http.header_map.is_none());
        let bodies = http.as_ref().map(|http| (http.body.clone(), http.raw_body.clone())).unwrap_or_default();
        let described = match extensions.remove() {
            Some(Unreadable(refusal)) => Err(refusal),
            None => read_http(http),
        };
        let (line, mut headers) = match described {
            Ok((line, headers)) => (Ok(line), headers),
            Err(refusal) => (Err(refusal), HeaderMap::new()),
        };
        self.copy_gate_token(metadata, &mut headers);
        let is_grpc = grpc_content_type(&headers).is_some();
        let body = known_body(bodies, &headers);
        let mut request = original::request(line, headers, extensions);
        if let Some(body) = body {
            request.extensions_mut().insert(body);
        }
        if is_lossy {
            request.extensions_mut().insert(LossyPath);
        }
        let Peer { address, principal } = source.unwrap_or_default();
        let address =
            address.and_then(|address| str::from_utf8(&address.socket_address?.address).ok()?.parse().ok());
        if let Some(address) = address {
            request.extensions_mut().insert(CheckSource(address));
        }
        let is_compared = match self.principal {
            PrincipalCheck::Always => true,
            PrincipalCheck::IfPresent => !principal.is_empty(),
            PrincipalCheck::Never => false,
        };
        if is_compared {
            request.extensions_mut().insert(SourcePrincipal(principal));
        }
        Check { request, is_grpc }
    }
}

fn read_http(http: Option<HttpRequest>) -> Result<(RequestLine, HeaderMap), Rejection> {
    let Some(HttpRequest { method, headers: joined, path, host, header_map, .. }) = http else {
        return Err(invalid("the check is about a TCP connection, and has no HTTP request"));
    };
    let are_headers_joined = header_map.is_none();
    let (path, fields) = match header_map {
        None => (path, joined),
        Some(raw) if joined.is_empty() => (raw_path(&raw.headers)?, raw.headers),
        Some(_) => return Err(invalid("the check has both `headers` and `header_map`")),
    };
    if fields.len() > MAX_HEADERS {
        return Err(
            Reason::InvalidRequest.because(format!("the request has more than {MAX_HEADERS} headers"))
        );
    }
    let mut headers = HeaderMap::with_capacity(fields.len());
    // Pseudo-headers, such as `:method`, repeat the check's own fields.
    for field in fields.into_iter().filter(|field| !field.key.starts_with(b":")) {
        let name = HeaderName::from_bytes(&field.key).map_err(|_| invalid("a header's name is not valid"))?;
        let value = if field.raw_value.is_empty() { field.value } else { field.raw_value };
        headers.append(
            name,
            HeaderValue::from_maybe_shared(value).map_err(|_| invalid("a header's value is not valid"))?,
        );
    }
    let mut line = RequestLine::parse(&method, &path, Ok(&host))?;
    line.as_sent.are_headers_joined = are_headers_joined;
    Ok((line, headers))
}

/// `None` means that the check has no body. A fault in it refuses only a request whose route reads it.
fn known_body((as_text, as_bytes): (Bytes, Bytes), headers: &HeaderMap) -> Option<KnownBody> {
    if !as_text.is_empty() {
        let detail = "Envoy changes a body that it sends as text; set pack_as_bytes, or packAsBytes in Istio";
        return Some(KnownBody(Err(Reason::Misconfigured.because(detail))));
    }
    // Envoy adds this header to each check that has the body, in place of the client's own.
    let marks = Vec::from_iter(headers.get_all(PARTIAL_BODY));
    // It calls a body whole that fills its buffer exactly, although more may follow.
    let length_in = |stated: &http::HeaderValue| stated.to_str().ok()?.parse::<usize>().ok();
    let has_stated_length = headers
        .get_all(http::header::CONTENT_LENGTH)
        .iter()
        .all(|stated| length_in(stated) == Some(as_bytes.len()));
    match marks[..] {
        [] => None,
        [is_partial] if is_partial == "false" && has_stated_length => Some(KnownBody(Ok(as_bytes))),
        _ => Some(KnownBody(Err(Reason::MessageTooLarge.because(
            "Envoy has sent only the start of the body, which is larger than its max_request_bytes",
        )))),
    }
}

/// The check's own `path` is [lossy](LossyPath) even with `encode_raw_headers`. This header is not.
fn raw_path(fields: &[messages::HeaderValue]) -> Result<Bytes, Rejection> {
    let field = fields.iter().find(|field| field.key == ":path");
    field
        .map(|field| field.raw_value.clone())
        .ok_or_else(|| invalid("the check has no `:path` among its raw headers"))
}

fn invalid(detail: &'static str) -> Rejection {
    Reason::InvalidRequest.because(detail)
}
