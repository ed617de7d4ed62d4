//! A request from a method and a path, as a person types them.

use axum::{
    extract::Request,
    http::{Method, Uri},
};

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
