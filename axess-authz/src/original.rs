//! The client's request, as a check describes it.

use axess_cedar::{client_input::AsSent, route::methods_in_query};
use axess_core::{Reason, Rejection, quoting::quote};
use axess_mtls::Connection;
use axum::{
    body::Body,
    extract::{ConnectInfo, Request},
};
use http::{Extensions, HeaderMap, Method, Uri, Version, header::CONTENT_TYPE, uri::PathAndQuery};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

/// The most that `http::Uri` can hold.
const MAX_PATH_BYTES: usize = 65_534;

/// Marks a request that only stands in for a check which cannot be read. It still goes through the layer, so that
/// the gate is checked first and the refusal is audited.
#[derive(Clone)]
pub(crate) struct Unreadable(pub(crate) Rejection);

/// Marks a request in whose path Envoy may have replaced bytes with `!`. The application gets the bytes themselves.
#[derive(Clone)]
pub(crate) struct LossyPath;

/// The method and the target of the client's request.
pub(crate) struct RequestLine {
    method: Method,
    uri: Uri,
    pub(crate) as_sent: AsSent,
}

impl RequestLine {
    /// `target` is the path with its query. Of the query, the URI keeps only the methods that it names: the rest may be
    /// a secret, or hold bytes that no URI can. The error in `authority` names the header that should have held it.
    pub(crate) fn parse(
        method: &[u8],
        target: &[u8],
        authority: Result<&[u8], &'static str>,
    ) -> Result<Self, Rejection> {
        let mut halves = target.splitn(2, |byte| *byte == b'?');
        let (path, query) = (halves.next().unwrap_or_default(), halves.next().unwrap_or_default());
        if path.len() > MAX_PATH_BYTES {
            let detail = format!("expected a path of at most {MAX_PATH_BYTES} bytes, found {}", path.len());
            return Err(Reason::InvalidRequest.because(detail));
        }
        let refuse = |what: &str, found: &[u8]| {
            Reason::InvalidRequest
                .because(format!("expected {what}, found {}", quote(&String::from_utf8_lossy(found))))
        };
        let method = Method::from_bytes(method).map_err(|_| refuse("a method", method))?;
        let mut kept = path.to_vec();
        for (position, named) in methods_in_query(query).enumerate() {
            let (separator, name) = (
                if position == 0 { '?' } else { '&' },
                utf8_percent_encode(named.as_str(), NON_ALPHANUMERIC),
            );
            kept.extend(format!("{separator}_method={name}").bytes());
        }
        let as_sent = AsSent {
            query: query.to_vec(),
            authorities: authority.map(|authority| vec![authority.to_vec()]),
            removed_headers: HeaderMap::new(),
            are_headers_joined: false,
        };
        // The library would drop a fragment, and would also take `*`.
        match PathAndQuery::try_from(kept) {
            Ok(parsed) if path.starts_with(b"/") && !path.contains(&b'#') => {
                Ok(Self { method, uri: parsed.into(), as_sent })
            }
            // A whole URL may hold a password, so only a path is shown.
            _ if !path.starts_with(b"/") => {
                Err(Reason::InvalidRequest.because("expected a path that starts with a slash"))
            }
            _ => Err(refuse("a path such as /invoices/42", path)),
        }
    }
}

/// The request for the layer. Of the check's own `extensions` it keeps only the connection, which the gates look at.
pub(crate) fn request(
    line: Result<RequestLine, Rejection>,
    mut headers: HeaderMap,
    extensions: &mut Extensions,
) -> Request {
    let mut request = Request::new(Body::empty());
    match line {
        Ok(RequestLine { method, uri, mut as_sent }) => {
            (*request.method_mut(), *request.uri_mut()) = (method, uri);
            as_sent
                .removed_headers
                .extend(headers.get_all(CONTENT_TYPE).iter().map(|value| (CONTENT_TYPE, value.clone())));
            request.extensions_mut().insert(as_sent);
        }
        Err(refusal) => {
            // The audit event then shows `OPTIONS *`, and not a request that nobody has sent.
            (*request.method_mut(), *request.uri_mut()) = (Method::OPTIONS, Uri::from_static("*"));
            request.extensions_mut().insert(Unreadable(refusal));
        }
    }
    // The layer would refuse a gRPC call with the status 200, which a proxy takes for permission.
    headers.remove(CONTENT_TYPE);
    *request.headers_mut() = headers;
    // For HTTP/1 the layer may add `Connection: close`, which is about the proxy's connection and not the client's.
    *request.version_mut() = Version::HTTP_2;
    if let Some(connection) = extensions.remove::<ConnectInfo<Connection>>() {
        request.extensions_mut().insert(connection);
    }
    request
}
