//! The token request's form, and the credentials in it.

use std::collections::HashMap;

use axess_core::{Reason, encoding::decode_base64};
use http::{HeaderMap, header};

use super::error::OAuthError;
use crate::urn::JWT_SPIFFE;

/// RFC 8707 and RFC 8693 let these repeat.
const REPEATABLE: [&str; 2] = ["resource", "audience"];

#[derive(Clone, Default)]
pub(super) struct Form(pub(super) HashMap<String, Vec<String>>);

/// What the client sent to authenticate. None of it is checked yet.
pub(super) struct ClientCredentials {
    pub(super) client_id: Option<String>,
    pub(super) secret: Option<String>,
    pub(super) assertion: Option<String>,
}

pub(super) fn malformed(description: &'static str) -> OAuthError {
    OAuthError::explained(Reason::InvalidRequest, description)
}

impl Form {
    pub(super) fn parse(headers: &HeaderMap, body: &[u8]) -> Result<Self, OAuthError> {
        let media_type =
            headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
        if !media_type
            .is_some_and(|name| name.trim().eq_ignore_ascii_case("application/x-www-form-urlencoded"))
        {
            return Err(malformed("the body must be application/x-www-form-urlencoded"));
        }
        let mut form = Self::default();
        // RFC 6749, section 3.2: a parameter without a value counts as left out, and none may be repeated.
        for (name, value) in form_urlencoded::parse(body).filter(|(_, value)| !value.is_empty()) {
            let values = form.0.entry(name.to_string()).or_default();
            if !values.is_empty() && !REPEATABLE.contains(&&*name) {
                return Err(malformed("a parameter is repeated"));
            }
            values.push(value.into_owned());
        }
        Ok(form)
    }

    /// Takes the credentials out, so that no handler logs them.
    pub(super) fn take_credentials(&mut self, headers: &HeaderMap) -> Result<ClientCredentials, OAuthError> {
        let mut take = |name| self.0.remove(name).and_then(|mut values| values.pop());
        let (client_id, secret, assertion) =
            (take("client_id"), take("client_secret"), take("client_assertion"));
        match (&assertion, take("client_assertion_type").as_deref()) {
            (None, None) | (Some(_), Some(JWT_SPIFFE)) => {}
            (Some(_), Some(_)) => {
                return Err(OAuthError::explained(
                    Reason::InvalidToken,
                    "client_assertion_type must be jwt-spiffe",
                ));
            }
            _ => return Err(malformed("client_assertion and client_assertion_type go together")),
        }
        let basic = basic_credentials(headers)?;
        // RFC 6749, section 2.3.
        let methods = [basic.is_some(), secret.is_some(), assertion.is_some()];
        if methods.into_iter().filter(|is_used| *is_used).count() > 1 {
            return Err(malformed("the request uses more than one way to authenticate"));
        }
        match basic {
            Some((id, _)) if client_id.as_ref().is_some_and(|named| *named != id) => {
                Err(malformed("client_id differs from the Authorization header's"))
            }
            Some((id, secret)) => {
                Ok(ClientCredentials { client_id: Some(id), secret: Some(secret), assertion })
            }
            None => Ok(ClientCredentials { client_id, secret, assertion }),
        }
    }
}

fn basic_credentials(headers: &HeaderMap) -> Result<Option<(String, String)>, OAuthError> {
    let mut values = headers.get_all(header::AUTHORIZATION).iter();
    let Some(value) = values.next() else { return Ok(None) };
    if values.next().is_some() {
        return Err(malformed("the Authorization header is repeated"));
    }
    let credentials = value.to_str().ok().and_then(parse_basic);
    let not_basic = || {
        OAuthError::explained(Reason::MalformedHeader, "the Authorization header must hold Basic credentials")
    };
    credentials.map(Some).ok_or_else(not_basic)
}

/// The client's ID and secret. Each is form-encoded before the two are joined (RFC 6749, section 2.3.1).
fn parse_basic(header: &str) -> Option<(String, String)> {
    let (scheme, encoded) = header.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("basic") {
        return None;
    }
    let pair = String::from_utf8(decode_base64(encoded.trim().as_bytes())?).ok()?;
    let (id, secret) = pair.split_once(':')?;
    Some((form_decode(id)?, form_decode(secret)?))
}

fn form_decode(text: &str) -> Option<String> {
    let with_spaces = text.replace('+', " ");
    Some(percent_encoding::percent_decode_str(&with_spaces).decode_utf8().ok()?.into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(body: &str) -> Result<Form, OAuthError> {
        let form = http::HeaderValue::from_static("application/x-www-form-urlencoded; charset=UTF-8");
        Form::parse(&HeaderMap::from_iter([(header::CONTENT_TYPE, form)]), body.as_bytes())
    }

    #[test]
    fn only_resource_and_audience_may_repeat() {
        assert_eq!(parse("resource=a&resource=b&scope=&scope=x").unwrap().0["resource"], ["a", "b"]);
        assert!(parse("client_id=a&client_id=b").is_err_and(|error| error.code() == "invalid_request"));
    }

    #[test]
    fn basic_credentials_are_form_decoded_after_they_are_split() {
        // This is `a%3Ab:c+d:e`.
        assert_eq!(parse_basic("basic YSUzQWI6YytkOmU="), Some(("a:b".into(), "c d:e".into())));
        assert_eq!(parse_basic("Bearer YSUzQWI6YytkOmU="), None);
    }
}
