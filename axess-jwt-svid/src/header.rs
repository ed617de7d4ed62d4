//! Finds the token in a request (RFC 6750, section 2.1). A token in the query or the body is never read.

use axess_core::{ConfigError, Limits, Reason, Rejection};
use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{AUTHORIZATION, Entry},
};

/// Each of these has another meaning, so that its value is never a token.
const RESERVED: [&str; 4] = ["cookie", "dpop", "host", "content-type"];

/// The one header that tokens come in.
pub(crate) struct TokenHeader(HeaderName);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Scheme {
    /// A token with no scheme counts as a bearer token too.
    Bearer,
    Dpop,
}

impl Scheme {
    /// The scheme that a header's value begins with, if we know it.
    pub(crate) fn of(value: &HeaderValue) -> Option<Self> {
        let name = value.as_bytes().split(|byte| *byte == b' ').next()?;
        if name.eq_ignore_ascii_case(b"bearer") {
            return Some(Self::Bearer);
        }
        name.eq_ignore_ascii_case(b"dpop").then_some(Self::Dpop)
    }
}

impl TokenHeader {
    /// `None` is `Authorization`.
    pub(crate) fn named(name: Option<&str>) -> Result<Self, ConfigError> {
        let Some(name) = name else { return Ok(Self(AUTHORIZATION)) };
        let Ok(parsed) = name.parse::<HeaderName>() else {
            // Somebody may have pasted a whole header line, with a token in it, so the text is not shown.
            return Err(ConfigError::new("it must be a name alone, such as x-workload-token"));
        };
        if RESERVED.contains(&parsed.as_str()) {
            return Err(ConfigError::new(format!(
                "{parsed} has another use; choose a name such as x-workload-token"
            )));
        }
        Ok(Self(parsed))
    }

    pub(crate) fn name(&self) -> &HeaderName {
        &self.0
    }

    /// What responses must name in `Vary`, so that no shared cache gives one caller's to another (RFC 9111, section 3.5).
    pub(crate) fn vary(&self) -> Option<HeaderValue> {
        (self.0 != AUTHORIZATION).then(|| self.0.clone().into())
    }

    /// The header's value, if the request has it.
    pub(crate) fn find<'a>(&self, headers: &'a mut HeaderMap) -> Result<Option<&'a HeaderValue>, Rejection> {
        secret_header(headers, &self.0, Reason::InvalidRequest)
    }

    /// The token in the header's value.
    ///
    /// Only `Authorization` must have a scheme. A token holds no space, so a value without one has a single reading.
    pub(crate) fn read<'a>(
        &self,
        value: &'a HeaderValue,
        accepts_dpop: bool,
    ) -> Result<(Scheme, &'a [u8]), Rejection> {
        let after_space = value.as_bytes().splitn(2, |byte| *byte == b' ').nth(1);
        // Another scheme is a credential that we cannot check, so it does not count as none.
        let (scheme, token) = match (Scheme::of(value), after_space) {
            (Some(Scheme::Dpop), _) if !accepts_dpop => {
                return Err(Reason::NoCredential
                    .because("expected the Bearer scheme, found DPoP, which needs a [dpop] table"));
            }
            (Some(scheme), rest) => (scheme, rest.unwrap_or_default().trim_ascii()),
            (None, None) if self.0 != AUTHORIZATION => (Scheme::Bearer, value.as_bytes()),
            (None, _) => {
                let expected = if accepts_dpop { "Bearer or DPoP" } else { "Bearer" };
                return Err(Reason::NoCredential.because(format!(
                    "expected the {expected} scheme in the {} header, found another",
                    self.0
                )));
            }
        };
        if token.is_empty() {
            return Err(Reason::InvalidRequest.because(format!("the {} header holds no token", self.0)));
        }
        Ok((scheme, token))
    }
}

/// The one value of a header. Each value is marked as sensitive, which keeps it out of `Debug` output.
pub(crate) fn secret_header<'a>(
    headers: &'a mut HeaderMap,
    name: &HeaderName,
    if_repeated: Reason,
) -> Result<Option<&'a HeaderValue>, Rejection> {
    // In the usual request no header is repeated. `try_entry` would grow and rehash a map that is just full.
    if headers.len() == headers.keys_len() {
        let Some(value) = headers.get_mut(name) else { return Ok(None) };
        value.set_sensitive(true);
        return Ok(Some(value));
    }
    // `try_entry` fails on a full map, and a header in it must not count as absent.
    let too_many = |_| Reason::InvalidRequest.because("the request has too many headers");
    let Entry::Occupied(mut entry) = headers.try_entry(name).map_err(too_many)? else {
        return Ok(None);
    };
    let mut count = 0;
    for value in entry.iter_mut() {
        value.set_sensitive(true);
        count += 1;
    }
    // A proxy or a handler might use another of them than we do.
    if count > 1 {
        return Err(if_repeated.because(format!("expected one {name} header, found several")));
    }
    Ok(Some(entry.into_mut()))
}

pub(crate) fn check_size(token: &[u8], limits: &Limits) -> Result<(), Rejection> {
    let (max, size) = (limits.token_bytes, token.len());
    if size > max {
        return Err(
            Reason::TooLarge.because(format!("expected a token of at most {max} bytes, found {size}"))
        );
    }
    Ok(())
}

/// A space or a comma shows that a proxy has joined two headers. RFC 6750 allows even fewer
/// characters than this does, but some issuers use more.
pub(crate) fn check_is_one_token(token: &[u8]) -> Result<(), Rejection> {
    if !token.iter().all(|byte| byte.is_ascii_graphic() && *byte != b',') {
        return Err(Reason::InvalidRequest.because("the header holds more than one token"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(name: Option<&str>, value: &'static str) -> Result<String, Reason> {
        match TokenHeader::named(name).unwrap().read(&HeaderValue::from_static(value), false) {
            Ok((_, token)) => Ok(String::from_utf8(token.to_vec()).unwrap()),
            Err(refusal) => Err(refusal.reason()),
        }
    }

    #[test]
    fn the_scheme_may_be_in_any_case_and_must_have_a_token() {
        for name in [None, Some("x-token")] {
            assert_eq!(read(name, "bEARER  abc ").as_deref(), Ok("abc"));
            assert_eq!(read(name, "Bearer "), Err(Reason::InvalidRequest));
            assert_eq!(read(name, "Bearer"), Err(Reason::InvalidRequest));
            assert_eq!(read(name, "Basic abc"), Err(Reason::NoCredential));
        }
    }

    #[test]
    fn only_authorization_needs_a_scheme() {
        assert_eq!(read(Some("x-token"), "abc").as_deref(), Ok("abc"));
        assert_eq!(read(Some("x-token"), ""), Err(Reason::InvalidRequest));
        for name in [None, Some("Authorization")] {
            assert_eq!(read(name, "Bearerabc"), Err(Reason::NoCredential));
        }
    }

    #[test]
    fn two_headers_are_refused_and_neither_shows_in_debug_output() {
        let mut headers: HeaderMap = [(AUTHORIZATION, HeaderValue::from_static("Bearer secret"))]
            .into_iter()
            .cycle()
            .take(2)
            .collect();
        assert_eq!(
            TokenHeader(AUTHORIZATION).find(&mut headers).unwrap_err().reason(),
            Reason::InvalidRequest
        );
        assert!(!format!("{headers:?}").contains("secret"));
    }
}
