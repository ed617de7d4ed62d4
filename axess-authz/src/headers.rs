//! The headers that tell the application who is calling, and the client's headers that could mislead it.

use axess_core::{Credentials, Principal, Reason, Rejection, quoting::quote};
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, request::Parts};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

const IDENTITY_HEADERS: [&str; 4] = ["x-axess-workload", "x-axess-tenant", "x-axess-service", "x-axess-user"];

/// Some frameworks take the method from one of these.
const METHOD_OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];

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
        if let Some(own) = IDENTITY_HEADERS.into_iter().find(|own| name != own && is_spelling_of(name, own)) {
            return Err(Reason::InvalidRequest
                .because(format!("the application may take the header {} for {own}", quote(name.as_str()))));
        }
    }
    Ok(())
}

/// Refuses a header by which the application could see another method than we do.
pub(crate) fn check_method_overrides(request: &Parts) -> Result<(), Rejection> {
    for (name, value) in &request.headers {
        if METHOD_OVERRIDES.iter().any(|known| is_spelling_of(name, known))
            && value != request.method.as_str()
        {
            return Err(Reason::InvalidRequest.because(format!(
                "the header {} may make the application use another method",
                quote(name.as_str())
            )));
        }
    }
    Ok(())
}

/// CGI, WSGI and PHP give `x-id`, `x_id` and sometimes `x.id` the one name `HTTP_X_ID`.
fn is_spelling_of(name: &HeaderName, known: &str) -> bool {
    let with_hyphens =
        name.as_str().bytes().map(|byte| if byte.is_ascii_alphanumeric() { byte } else { b'-' });
    name.as_str().len() == known.len() && with_hyphens.eq(known.bytes())
}
