//! The client's request, where another request stands in for it.

use http::{HeaderMap, header::HOST, request::Parts};

/// What a proxy's check says of the client's request, and the request that stands in for it does not hold. It is in
/// the extensions.
#[derive(Clone)]
pub struct AsSent {
    /// All after the `?`. It may hold bytes that no URI can.
    pub query: Vec<u8>,
    /// Each statement of the authority. The error names the header that the check should have had once.
    pub authorities: Result<Vec<Vec<u8>>, &'static str>,
    /// The headers that were taken out.
    pub removed_headers: HeaderMap,
    /// Whether the proxy has joined the values of a repeated header, with a comma.
    pub are_headers_joined: bool,
}

impl AsSent {
    /// That of a request, for another that is to stand in for it.
    pub fn of(request: &Parts) -> Self {
        request.extensions.get().cloned().unwrap_or_else(|| Self {
            query: request.uri.query().unwrap_or_default().into(),
            authorities: Ok(own_authorities(request).map(Vec::from).collect()),
            removed_headers: HeaderMap::new(),
            are_headers_joined: false,
        })
    }
}

/// HTTP/2 has it in the URI, and HTTP/1 in a header. A request can have both.
pub(super) fn own_authorities(request: &Parts) -> impl Iterator<Item = &[u8]> {
    let in_uri = request.uri.authority().map(|authority| authority.as_str().as_bytes());
    in_uri.into_iter().chain(request.headers.get_all(HOST).iter().map(|value| value.as_bytes()))
}

// A query may hold a secret.
axess_core::opaque_debug!(AsSent);
