//! A request from a method and a path, as a person types them.

use axess_cedar::mcp::KnownBody;
use axum::{
    extract::Request,
    http::{HeaderValue, Method, Uri, header::CONTENT_TYPE},
};
use serde_json::{Map, Value};

/// Why text is no request.
#[derive(Debug, thiserror::Error)]
pub enum RequestError {
    /// It is one word.
    #[error(r#"expected a method and a path, such as "GET /invoices/42""#)]
    MissingSpace,
    /// Its path is malformed.
    #[error("{0:?} is not a path such as /invoices/42")]
    BadPath(String),
    /// Its method is malformed.
    #[error("{0:?} is not a method such as GET")]
    BadMethod(String),
}

/// Reads text such as `GET /invoices/42`.
pub(crate) fn parse_request(text: &str) -> Result<Request<()>, RequestError> {
    let (method, path) = text.trim().split_once(' ').ok_or(RequestError::MissingSpace)?;
    request_for(method, path.trim())
}

/// The request with this method, in any case, and this path.
pub fn request_for(method: &str, path: &str) -> Result<Request<()>, RequestError> {
    let uri = path.parse::<Uri>().ok().filter(|uri| uri.path().starts_with('/'));
    let mut request = Request::new(());
    *request.uri_mut() = uri.ok_or_else(|| RequestError::BadPath(path.into()))?;
    *request.method_mut() =
        method.to_ascii_uppercase().parse::<Method>().map_err(|_| RequestError::BadMethod(method.into()))?;
    Ok(request)
}

/// Gives the request this JSON as its body, or else an empty one. Only an MCP route reads it.
pub fn set_message(request: &mut Request<()>, message: Option<String>) {
    if message.is_some() {
        request.headers_mut().entry(CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
    }
    request.extensions_mut().insert(KnownBody(Ok(message.unwrap_or_default().into())));
}

/// A method and a path, with what its MCP message asks.
pub(crate) fn describe_request(request: &str, message: Option<&Map<String, Value>>) -> String {
    let Some(message) = message else { return request.to_owned() };
    let name = message.get("params").and_then(|params| params.get("name").or(params.get("uri")));
    let words = message.get("method").into_iter().chain(name).filter_map(Value::as_str);
    format!("{request}, {}", Vec::from_iter(words.map(|word| word.escape_debug().to_string())).join(" "))
}
