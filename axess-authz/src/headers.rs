//! The headers that tell the application who is calling, and the client's headers that could mislead it.

use axess_core::{Credentials, Principal, Reason, Rejection, quoting::quote, request_line::is_spelling_of};
use http::{Extensions, HeaderMap, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

const IDENTITY_HEADERS: [&str; 4] = ["x-axess-workload", "x-axess-tenant", "x-axess-service", "x-axess-user"];

/// A token's subject can be any text. Proxies trim spaces, a comma looks like two joined headers, and braces make
/// Caddy's placeholders.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b',').add(b'{').add(b'}');

/// The value of each identity header. `None` means that the application must get none, not even the client's.
#[derive(Clone)]
pub(crate) struct IdentityHeaders([Option<HeaderValue>; 4]);

impl IdentityHeaders {
    /// From what the layer has left in an admitted request.
    pub(crate) fn of(extensions: &Extensions) -> Result<Self, Rejection> {
        let caller = extensions.get().and_then(Principal::as_workload);
        let user = extensions.get().and_then(Credentials::token).and_then(|token| token.user.as_ref());
        Ok(Self([
            encode(caller.map(|caller| caller.workload_id.as_str()))?,
            encode(caller.map(|caller| caller.tenant_id.as_str()))?,
            encode(caller.map(|caller| caller.service_name.as_str()))?,
            encode(user.map(|user| user.id.as_str()))?,
        ]))
    }

    /// Every identity header, whether or not it has a value.
    pub(crate) fn into_pairs(self) -> impl Iterator<Item = (&'static str, Option<HeaderValue>)> {
        IDENTITY_HEADERS.into_iter().zip(self.0)
    }
}

fn encode(text: Option<&str>) -> Result<Option<HeaderValue>, Rejection> {
    let value = text.map(|text| HeaderValue::try_from(String::from_iter(utf8_percent_encode(text, ESCAPED))));
    value.transpose().map_err(|_| Reason::Misconfigured.because("the caller's name does not fit in a header"))
}

/// Refuses another spelling of an identity header. The proxy replaces only the name itself.
pub(crate) fn check_spellings(headers: &HeaderMap) -> Result<(), Rejection> {
    for name in headers.keys() {
        if let Some(own) =
            IDENTITY_HEADERS.into_iter().find(|own| name != own && is_spelling_of(name.as_ref(), own))
        {
            return Err(Reason::InvalidRequest
                .because(format!("the application may take the header {} for {own}", quote(name.as_str()))));
        }
    }
    Ok(())
}
