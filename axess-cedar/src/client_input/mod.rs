//! The host, the query and the headers, as policies see them.
//!
//! The application reads these again, with its own framework. So whatever it could read in another way than we do
//! is refused, and only in a request whose policies read that part.

mod headers;
mod host;
mod query;

use axess_core::{Reason, Rejection, quoting::quote};
pub(crate) use headers::declared_headers;
pub(crate) use host::{host_of, is_normal_host};
use http::{HeaderMap, header::HOST, request::Parts};
pub(crate) use query::declared_parameters;
use serde_json::Value;

use crate::schema::Member;

/// The value of each declared member, in the schema's order.
type Values = Vec<Option<Value>>;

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
    /// Whether the proxy has joined the values of a repeated header, with a comma and no space.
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
fn own_authorities(request: &Parts) -> impl Iterator<Item = &[u8]> {
    let in_uri = request.uri.authority().map(|authority| authority.as_str().as_bytes());
    in_uri.into_iter().chain(request.headers.get_all(HOST).iter().map(|value| value.as_bytes()))
}

/// Sets a member's value from the bytes that were sent. `kind` is `parameter` or `header`.
fn fill(value: &mut Option<Value>, member: &Member, sent: &[u8], kind: &str) -> Result<(), Rejection> {
    // The value may be a secret, so no message shows it.
    let refuse = |why: &str| invalid(format!("the {kind} {} {why}", quote(&member.name)));
    if value.is_some() {
        return Err(refuse("is repeated"));
    }
    let text = str::from_utf8(sent).map_err(|_| refuse("is not UTF-8"))?;
    *value = Some(member.parse(text).map_err(|expected| refuse(&format!("must be {expected}")))?);
    Ok(())
}

fn other_spelling(kind: &str, sent: &[u8], member: &Member) -> Rejection {
    let (sent, declared) = (quote(&String::from_utf8_lossy(sent)), quote(&member.name));
    invalid(format!("the application may take the {kind} {sent} for {declared}"))
}

fn invalid(detail: String) -> Rejection {
    Reason::InvalidRequest.because(detail)
}

// A query may hold a secret.
axess_core::opaque_debug!(AsSent);
