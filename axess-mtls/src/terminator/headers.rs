//! Takes a terminator's headers out of a request.

use std::{borrow::Cow, fmt};

use axess_core::{ConfigError, Reason, Rejection};
use http::{HeaderMap, HeaderName, HeaderValue};

/// All the values of one header. The usual single value needs no allocation.
pub(super) enum HeaderValues {
    Absent,
    One(HeaderValue),
    Several(Vec<HeaderValue>),
}

/// The headers in which a terminator describes the client. Any client could have written them.
pub(super) struct IdentityHeaders {
    /// The certificate, or the client's name.
    pub(super) identity: HeaderValues,
    pub(super) chain: HeaderValues,
    /// The result of the terminator's own verification.
    pub(super) verify: HeaderValues,
}

impl HeaderValues {
    /// Removes the header from the request. A format that has no such header passes `None`.
    pub(super) fn take(headers: &mut HeaderMap, name: Option<&HeaderName>) -> Self {
        let Some(name) = name else { return Self::Absent };
        // `remove` gives only the first value. In the usual request no header is repeated, which saves a look-up.
        let has_repeats = headers.len() > headers.keys_len();
        if has_repeats && headers.get_all(name).iter().nth(1).is_some() {
            let values = headers.get_all(name).iter().cloned().collect();
            headers.remove(name);
            return Self::Several(values);
        }
        headers.remove(name).map_or(Self::Absent, Self::One)
    }

    pub(super) fn as_slice(&self) -> &[HeaderValue] {
        match self {
            Self::Absent => &[],
            Self::One(value) => std::slice::from_ref(value),
            Self::Several(values) => values,
        }
    }

    pub(super) fn is_present(&self) -> bool {
        !matches!(self, Self::Absent)
    }
}

impl IdentityHeaders {
    pub(super) fn any_is_present(&self) -> bool {
        self.all().into_iter().any(HeaderValues::is_present)
    }

    pub(super) fn total_bytes(&self) -> usize {
        self.all().into_iter().flat_map(HeaderValues::as_slice).map(HeaderValue::len).sum()
    }

    /// Bytes that no other combination of headers gives.
    pub(super) fn cache_key(&self) -> Cow<'_, [u8]> {
        if let [HeaderValues::One(identity), HeaderValues::Absent, HeaderValues::Absent] = self.all() {
            return Cow::Borrowed(identity.as_bytes());
        }
        // No header value can hold either separator.
        let mut key = Vec::new();
        for header in self.all() {
            for value in header.as_slice() {
                key.extend_from_slice(value.as_bytes());
                key.push(b'\r');
            }
            key.push(b'\n');
        }
        Cow::Owned(key)
    }

    fn all(&self) -> [&HeaderValues; 3] {
        [&self.identity, &self.chain, &self.verify]
    }
}

pub(super) fn parse_header_name(name: &str) -> Result<HeaderName, ConfigError> {
    name.parse().map_err(|_| ConfigError::new(format!("{name:?} is not a header name")))
}

pub(super) fn malformed(why: impl fmt::Display) -> Rejection {
    Reason::MalformedHeader.because(format!("the identity header is malformed: {why}"))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn values(texts: &[&'static str]) -> HeaderValues {
        let (mut headers, name) = (HeaderMap::new(), HeaderName::from_static("name"));
        headers.extend(texts.iter().map(|text| (name.clone(), HeaderValue::from_static(text))));
        let taken = HeaderValues::take(&mut headers, Some(&name));
        assert!(headers.is_empty());
        taken
    }

    #[test]
    fn moving_text_between_headers_changes_the_cache_key() {
        let splits: [[&[&str]; 3]; 6] = [
            [&["ab"], &[], &[]],
            [&["a", "b"], &[], &[]],
            [&["a"], &["b"], &[]],
            [&["a"], &[], &["b"]],
            [&["ab"], &[""], &[]],
            [&[], &["ab"], &[]],
        ];
        let keys = splits.map(|split| {
            let [identity, chain, verify] = split.map(values);
            IdentityHeaders { identity, chain, verify }.cache_key().into_owned()
        });
        assert_eq!(BTreeSet::from(keys).len(), splits.len());
    }
}
