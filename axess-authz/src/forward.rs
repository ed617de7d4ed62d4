//! Forward authentication, as nginx, ingress-nginx, Caddy and Traefik do it.
//!
//! The check is an HTTP request with the client's headers, and more for its method, URI and host. The check's own
//! method and path mean nothing. Any 2xx allows. So no check can be answered with the protected resource's metadata, and
//! the proxy must send that request here as it is.

use std::sync::Arc;

use axess_core::{
    Reason, Rejection,
    protected_resource::{ProtectedResource, WELL_KNOWN},
};
use axum::{
    Router,
    extract::Request,
    response::{IntoResponse, Response},
};
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::{
    judge::{Judge, Outcome},
    original::{self, RequestLine},
};

/// How one proxy asks. Each passes the other convention's headers on from the client, so there is no fallback.
pub(crate) struct Convention {
    method_header: &'static str,
    uri_header: &'static str,
    /// `None` means that the URI's header has a scheme and a host before the path.
    host_header: Option<&'static str>,
    /// nginx reads no body, so its config writes the refusal's anew from this header.
    reason_header: Option<&'static str>,
}

pub(crate) const NGINX: Convention = Convention {
    method_header: "x-original-method",
    uri_header: "x-original-uri",
    host_header: Some("x-original-host"),
    reason_header: Some("x-axess-reason"),
};

pub(crate) const INGRESS_NGINX: Convention =
    Convention { uri_header: "x-original-url", host_header: None, ..NGINX };

pub(crate) const CADDY_AND_TRAEFIK: Convention = Convention {
    method_header: "x-forwarded-method",
    uri_header: "x-forwarded-uri",
    host_header: Some("x-forwarded-host"),
    reason_header: None,
};

/// Whether a request with these headers is some proxy's check. No health route may answer such a one.
pub fn is_forwarded_check(headers: &HeaderMap) -> bool {
    let names = [NGINX, INGRESS_NGINX, CADDY_AND_TRAEFIK]
        .map(|convention| [convention.method_header, convention.uri_header]);
    names.into_iter().flatten().any(|name| headers.contains_key(name))
}

pub(crate) fn router(
    judge: Judge,
    convention: &'static Convention,
    resource: Option<Arc<ProtectedResource>>,
) -> Router {
    Router::new().fallback(async move |check: Request| {
        let (mut check, _) = check.into_parts();
        // The proxies' example files pass these paths on from any client.
        if check.uri.path().starts_with(WELL_KNOWN) && !is_forwarded_check(&check.headers) {
            let metadata = resource.and_then(|resource| resource.answer(&check.method, &check.uri));
            return metadata.unwrap_or_else(|| StatusCode::NOT_FOUND.into_response());
        }
        let line = convention.request_line(&check.headers);
        convention.answer(judge.judge(original::request(line, check.headers, &mut check.extensions)).await)
    })
}

impl Convention {
    fn request_line(&self, headers: &HeaderMap) -> Result<RequestLine, Rejection> {
        let (method, uri) = (only_value(headers, self.method_header)?, only_value(headers, self.uri_header)?);
        let (authority, target) = match self.host_header {
            // It is missed only if a policy reads the host.
            Some(name) => (only_value(headers, name).map_err(|_| name), uri),
            None => split_url(uri).map(|(authority, target)| (Ok(authority), target))?,
        };
        RequestLine::parse(method, target, authority)
    }

    fn answer(&self, outcome: Outcome) -> Response {
        match outcome {
            Outcome::Allowed { identity, response_headers: mut headers } => {
                // For a header that is left out, some versions of Caddy keep the client's, or send a placeholder.
                for (name, value) in identity.into_pairs() {
                    headers.insert(name, value.unwrap_or(HeaderValue::from_static("")));
                }
                (StatusCode::NO_CONTENT, headers).into_response()
            }
            Outcome::Metadata(_) => {
                let fault = Reason::Misconfigured.because(
                    "the proxy has asked about the protected resource's metadata; have it send that path to this server, as its example file does",
                );
                axess_core::log!(warn, "{fault}");
                self.answer(Outcome::Refused(fault.reason(), fault.into_response()))
            }
            Outcome::Refused(reason, mut response) => {
                if let Some(name) = self.reason_header {
                    response.headers_mut().insert(name, HeaderValue::from_static(reason.as_str()));
                }
                response
            }
        }
    }
}

/// The host, and the path with the query, of `$scheme://$http_host$request_uri`.
///
/// The client writes the host. nginx refuses a slash in it, but not a `?` or `#`, at which a parser of URLs would stop.
fn split_url(url: &[u8]) -> Result<(&[u8], &[u8]), Rejection> {
    let rest = url.strip_prefix(b"https://").or_else(|| url.strip_prefix(b"http://")).unwrap_or_default();
    let host_bytes = rest.iter().take_while(|byte| !b"/?#".contains(byte)).count();
    // A whole URL may hold a password, so it is not shown.
    rest.split_at_checked(host_bytes).filter(|(_, target)| target.starts_with(b"/")).ok_or_else(|| {
        Reason::InvalidRequest
            .because("expected a URL such as https://example.com/invoices/42 in x-original-url")
    })
}

fn only_value<'a>(headers: &'a HeaderMap, name: &str) -> Result<&'a [u8], Rejection> {
    let mut values = headers.get_all(name).iter();
    let found = match (values.next(), values.next()) {
        (Some(value), None) => return Ok(value.as_bytes()),
        (None, _) => "none; check `proxy` in [authz], and the proxy's own config",
        (Some(_), Some(_)) => "several; the proxy must overwrite the client's",
    };
    Err(Reason::InvalidRequest.because(format!("expected one {name} header in the check, found {found}")))
}
