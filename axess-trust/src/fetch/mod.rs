//! The one HTTP client. It is bounded in time and size, and no caller can choose its URL.
//!
//! It is hyper's client, and not reqwest. Cargo joins the features of a crate across a build, and each of
//! reqwest's TLS features would change the application's own clients.

mod connector;
mod discovery;
mod retry_after;

use std::time::Duration;

use axess_core::{BoxError, ConfigError, Limits, error::with_causes};
use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
pub use connector::{Connector, Dialer};
use http::{
    HeaderValue, Method, Request, Response,
    header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, LOCATION, USER_AGENT},
    request::Builder,
};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::{
    client::{legacy::Client, proxy::matcher::Matcher},
    rt::{TokioExecutor, TokioTimer},
};
use rustls::ClientConfig;

use crate::tls::client::{ClientSettings, TlsClient};

pub use http::StatusCode;
pub use retry_after::retry_after;
pub use url::Url;

const MAX_REDIRECTS: usize = 3;
/// A Kubernetes API server gives its keys as the second type alone, and reads one `Accept` line only.
const DOCUMENT_TYPES: &str = "application/json, application/jwk-set+json";

/// Why a fetch gave no document.
#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    /// The server answered with another status than 200, and perhaps with a [time to wait](retry_after).
    #[error("{0} answered {1}")]
    Status(Box<Url>, StatusCode, Option<Duration>),
    /// The body is larger than this many bytes.
    #[error("{0} sent more than {1} bytes, which is `document_bytes` of the limits")]
    TooLarge(Box<Url>, usize),
    /// The whole answer has not come in time.
    #[error("{0}: the fetch timed out")]
    TimedOut(Box<Url>),
    /// A redirect must not be followed, for this reason.
    #[error("{0}: {1}")]
    Redirect(Box<Url>, &'static str),
    /// There was no whole answer.
    #[error("{url}: {}", with_causes(&**.1), url = .0)]
    Transport(Box<Url>, #[source] BoxError),
}

impl FetchError {
    /// How long the server has asked us to wait.
    pub fn retry_after(&self) -> Option<Duration> {
        if let Self::Status(_, _, wait) = self { *wait } else { None }
    }
}

/// A client for one configured server.
#[derive(Clone, Debug)]
pub struct Fetcher {
    /// Keeps no connection, so that each fetch verifies the server anew.
    documents: Client<Connector, Full<Bytes>>,
    /// For requests that hold a secret. They follow no redirect.
    direct: Client<Connector, Full<Bytes>>,
    max_bytes: usize,
    timeout: Duration,
}

/// Parses a URL that must be `https`.
pub fn https_url(text: &str) -> Result<Url, ConfigError> {
    let url = secure_url(text)?;
    if url.scheme() != "https" {
        return Err(ConfigError::new(format!("{url} must be https")));
    }
    Ok(url)
}

/// Parses a URL that must be `https`, or `http` to this machine.
pub fn secure_url(text: &str) -> Result<Url, ConfigError> {
    let url = parse_url(text)?;
    if !(url.scheme() == "https" || (url.scheme() == "http" && is_loopback(&url))) {
        return Err(ConfigError::new(format!("{url} must be https")));
    }
    Ok(url)
}

/// Parses the URL of a document that carries its own signature, so that plain `http` will do.
pub(crate) fn signed_content_url(text: &str) -> Result<Url, ConfigError> {
    let url = parse_url(text)?;
    if !matches!(url.scheme(), "http" | "https") {
        return Err(ConfigError::new(format!("{} must be http or https", without_query(&url))));
    }
    Ok(url)
}

fn parse_url(text: &str) -> Result<Url, ConfigError> {
    let url = Url::parse(text).map_err(|error| ConfigError::new(format!("a URL is malformed: {error}")))?;
    // The URL appears in logs and in health.
    if !url.username().is_empty() || url.password().is_some() {
        return Err(ConfigError::new("a URL must not hold a user name or password"));
    }
    Ok(url)
}

/// A URL as logs and health may show it. The query of a signed URL is a secret.
pub fn without_query(url: &Url) -> Url {
    let mut shown = url.clone();
    shown.set_query(None);
    shown
}

/// Opens connections to the server at `url`. Only one that is not on this machine is reached through `HTTPS_PROXY`.
pub fn connector_for(tls: ClientConfig, url: &Url) -> Connector {
    connector::connector(tls, if is_loopback(url) { Matcher::builder().build() } else { Matcher::from_env() })
}

/// Whether the URL's host is this machine.
pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(url::Host::Ipv4(address)) => address.is_loopback(),
        Some(url::Host::Ipv6(address)) => address.is_loopback(),
        Some(url::Host::Domain(name)) => name == "localhost",
        None => false,
    }
}

impl Fetcher {
    /// A client for the server at `first`, which is the first URL that it will be asked for.
    pub fn new(tls: &TlsClient, limits: &Limits, first: &Url) -> Result<Self, ConfigError> {
        // A kept connection would outlive a ban on the server's SVID, or a rotation of ours.
        let idle_connections = if ClientSettings::of(tls).uses_svids() { 0 } else { 8 };
        Ok(Self::with_config(
            ClientSettings::of(tls).build_for_fetch(first.scheme() == "https")?,
            limits,
            first,
            idle_connections,
        ))
    }

    /// Like [`new`](Self::new), with this TLS config. `idle_connections` is how many it keeps for requests with a secret.
    pub fn with_config(tls: ClientConfig, limits: &Limits, first: &Url, idle_connections: usize) -> Self {
        let connector = connector_for(tls, first);
        let client = |idle_connections| {
            Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_max_idle_per_host(idle_connections)
                .build(connector.clone())
        };
        Self {
            documents: client(0),
            direct: client(idle_connections),
            max_bytes: limits.document_bytes,
            timeout: limits.fetch_timeout,
        }
    }

    /// Fetches a document, with this bearer token if there is one.
    pub async fn get(&self, url: &Url, bearer: Option<&str>) -> Result<Vec<u8>, FetchError> {
        let Some(token) = bearer else {
            return self.read_in_time(url, self.follow_redirects(url, DOCUMENT_TYPES, to_https)).await;
        };
        let request = authorized(request(Method::GET, url, DOCUMENT_TYPES), "Bearer", token, url)?;
        self.read_in_time(url, send(&self.direct, url, request, Bytes::new())).await
    }

    /// Fetches a document that carries its own signature, and follows redirects. `media_types` goes into `Accept`.
    pub(crate) async fn get_signed(&self, url: &Url, media_types: &str) -> Result<Vec<u8>, FetchError> {
        self.read_in_time(url, self.follow_redirects(url, media_types, to_https_or_same_host)).await
    }

    /// Sends a request with these further headers, and gives the answer whatever its status. It follows no redirect.
    /// With a form it is a POST, and otherwise a GET.
    pub async fn exchange(
        &self,
        url: &Url,
        headers: &[(&'static str, &str)],
        form: Option<&[(&str, &str)]>,
    ) -> Result<Response<Vec<u8>>, FetchError> {
        let (request, body) = match form {
            Some(form) => form_request(url, form),
            None => (request(Method::GET, url, "*/*"), Bytes::new()),
        };
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let exchanging = async {
            let (head, body) = send(&self.direct, url, request, body).await?.into_parts();
            Ok(Response::from_parts(head, self.read_body(url, body).await?))
        };
        self.in_time(url, exchanging).await
    }

    /// Posts a form. `basic` is a user name and a password.
    pub async fn post(
        &self,
        url: &Url,
        form: &[(&str, &str)],
        basic: Option<(&str, &str)>,
    ) -> Result<Vec<u8>, FetchError> {
        let (mut request, body) = form_request(url, form);
        if let Some((user, password)) = basic {
            request = authorized(request, "Basic", &STANDARD.encode(format!("{user}:{password}")), url)?;
        }
        self.read_in_time(url, send(&self.direct, url, request, body)).await
    }

    async fn follow_redirects(
        &self,
        first: &Url,
        media_types: &str,
        check_redirect: fn(&Url, &Url) -> Result<Url, &'static str>,
    ) -> Result<Response<Incoming>, FetchError> {
        let mut url = first.clone();
        for _ in 0..=MAX_REDIRECTS {
            let response =
                send(&self.documents, first, request(Method::GET, &url, media_types), Bytes::new()).await?;
            let Some(next) = redirect_of(&response, &url) else { return Ok(response) };
            url = check_redirect(first, &next).map_err(|why| FetchError::Redirect(shown(first), why))?;
        }
        Err(FetchError::Redirect(shown(first), "there are too many redirects"))
    }

    /// One time-out covers the connections, the redirects and the body.
    async fn read_in_time(
        &self,
        url: &Url,
        response: impl Future<Output = Result<Response<Incoming>, FetchError>>,
    ) -> Result<Vec<u8>, FetchError> {
        self.in_time(url, async { self.read(url, response.await?).await }).await
    }

    async fn in_time<T>(
        &self,
        url: &Url,
        fetching: impl Future<Output = Result<T, FetchError>>,
    ) -> Result<T, FetchError> {
        tokio::time::timeout(self.timeout, fetching).await.map_err(|_| FetchError::TimedOut(shown(url)))?
    }

    async fn read(&self, url: &Url, response: Response<Incoming>) -> Result<Vec<u8>, FetchError> {
        if response.status() != StatusCode::OK {
            return Err(FetchError::Status(shown(url), response.status(), retry_after(&response)));
        }
        self.read_body(url, response.into_body()).await
    }

    async fn read_body(&self, url: &Url, mut incoming: Incoming) -> Result<Vec<u8>, FetchError> {
        let mut body = Vec::new();
        while let Some(frame) = incoming.frame().await {
            let Ok(chunk) = frame.map_err(|error| failed(url, error))?.into_data() else { continue };
            if body.len() + chunk.len() > self.max_bytes {
                return Err(FetchError::TooLarge(shown(url), self.max_bytes));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    }
}

fn request(method: Method, url: &Url, media_types: &str) -> Builder {
    let agent = concat!("axess/", env!("CARGO_PKG_VERSION"));
    Request::builder().method(method).uri(url.as_str()).header(ACCEPT, media_types).header(USER_AGENT, agent)
}

fn form_request(url: &Url, form: &[(&str, &str)]) -> (Builder, Bytes) {
    let request = request(Method::POST, url, "application/json")
        .header(CONTENT_TYPE, "application/x-www-form-urlencoded");
    (request, url::form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish().into())
}

fn authorized(request: Builder, scheme: &str, secret: &str, url: &Url) -> Result<Builder, FetchError> {
    let mut value =
        HeaderValue::try_from(format!("{scheme} {secret}")).map_err(|error| failed(url, error))?;
    value.set_sensitive(true);
    Ok(request.header(AUTHORIZATION, value))
}

/// `url` is the one that an error names.
async fn send(
    client: &Client<Connector, Full<Bytes>>,
    url: &Url,
    request: Builder,
    body: Bytes,
) -> Result<Response<Incoming>, FetchError> {
    let request = request.body(Full::new(body)).map_err(|error| failed(url, error))?;
    client.request(request).await.map_err(|error| failed(url, error))
}

/// Where a response sends us (RFC 9110, section 15.4). One with no usable `Location` fails by its status.
fn redirect_of(response: &Response<Incoming>, from: &Url) -> Option<Url> {
    if !matches!(response.status().as_u16(), 301 | 302 | 303 | 307 | 308) {
        return None;
    }
    from.join(str::from_utf8(response.headers().get(LOCATION)?.as_bytes()).ok()?).ok()
}

fn to_https(_first: &Url, next: &Url) -> Result<Url, &'static str> {
    https_url(next.as_str()).map_err(|_| "a redirect leaves https")
}

/// Anybody on the way can redirect plain HTTP, and must not aim our request at an internal service.
fn to_https_or_same_host(first: &Url, next: &Url) -> Result<Url, &'static str> {
    if first.scheme() != "http" || next.scheme() != "http" {
        return to_https(first, next);
    }
    let same_host = parse_url(next.as_str()).ok().filter(|next| next.host() == first.host());
    same_host.ok_or("a redirect leads to plain HTTP on another host; if that is meant, configure that URL")
}

fn failed(url: &Url, error: impl Into<BoxError>) -> FetchError {
    FetchError::Transport(shown(url), error.into())
}

fn shown(url: &Url) -> Box<Url> {
    Box::new(without_query(url))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_is_for_this_machine_only() {
        for url in ["https://a.example/x", "http://localhost:1", "http://127.0.0.2", "http://[::1]"] {
            assert!(secure_url(url).is_ok(), "{url}");
        }
        for url in ["http://a.example", "http://localhost.a.example", "file:///etc/passwd"] {
            assert!(secure_url(url).unwrap_err().to_string().ends_with("must be https"), "{url}");
        }
        assert!(https_url("http://localhost").is_err());
    }

    #[test]
    fn signed_content_may_be_on_plain_http_and_is_never_redirected_there_from_https() {
        let plain = signed_content_url("http://a.example/ca.crl").unwrap();
        let secure = signed_content_url("https://a.example/ca.crl").unwrap();
        assert_eq!(to_https_or_same_host(&plain, &secure).as_ref(), Ok(&secure));
        assert_eq!(to_https_or_same_host(&secure, &plain), Err("a redirect leaves https"));
    }

    #[test]
    fn a_password_in_a_url_is_refused_and_not_repeated() {
        let error = secure_url("https://user:secret@a.example").unwrap_err();
        assert_eq!(error.to_string(), "a URL must not hold a user name or password");
    }
}
