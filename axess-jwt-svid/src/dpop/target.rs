//! Compares a proof's `htu` with the request (RFC 9449, section 4.3, item 9).
//!
//! Behind a proxy, the request does not show the URL that the client called. `Host` and `X-Forwarded-*` claim
//! to, but whoever has stolen a proof for another service can write them. So only configured URLs count.
//!
//! Both sides are normalized much as in RFC 3986, section 6.2, but `.` and `..` stay as they are.
//! A router does not resolve them, so `/a/../b` can reach another handler than `/b`.

use std::borrow::Cow;

use axess_core::{ConfigError, Rejection, error::combine, quoting::quote};
use http::Uri;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

use crate::claims::JwtKind;

const DELIMITERS: [char; 2] = ['/', ';'];

/// What a path segment cannot hold as it is (RFC 3986, section 3.3), and the delimiters.
const ESCAPED: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b'/')
    .add(b';')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'[')
    .add(b'\\')
    .add(b']')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// The URLs that clients call: normalized, without a final slash, and the longest first.
pub(super) struct PublicUrls(Vec<String>);

impl PublicUrls {
    pub(super) fn parse(urls: &[String]) -> Result<Self, ConfigError> {
        combine(urls.iter().filter_map(|url| validate(url).err()))?;
        let normalized = urls.iter().filter_map(|url| normalize_url(url));
        let mut urls: Vec<_> = normalized.map(|url| url.trim_end_matches('/').to_owned()).collect();
        urls.sort_by_key(|url| std::cmp::Reverse(url.len()));
        Ok(Self(urls))
    }

    /// `path` is the request's, as it reached this service.
    pub(super) fn check(&self, htu: &str, path: &str) -> Result<(), Rejection> {
        let signed = normalize_url(htu).ok_or_else(|| {
            JwtKind::Proof.invalid("its `htu` is not an http or https URL, or has a user name in it")
        })?;
        let Some((public_url, signed_path)) = self.split(&signed) else {
            return Err(JwtKind::Proof.invalid(format!(
                "its `htu` {} is under none of the public URLs {:?}",
                quote(&signed),
                self.0
            )));
        };
        let path = normalize_path(path);
        if signed_path != path {
            return Err(JwtKind::Proof.invalid(format!(
                "expected the `htu` {}, which is the public URL and the request's path, found {}",
                quote(&format!("{public_url}{path}")),
                quote(&signed)
            )));
        }
        Ok(())
    }

    /// The public URL that `url` is under, and the rest. Only the longest counts, so that one proof fits one path.
    fn split<'a>(&self, url: &'a str) -> Option<(&str, &'a str)> {
        self.0.iter().find_map(|public_url| match url.strip_prefix(public_url)? {
            "" => Some((public_url.as_str(), "/")),
            rest => rest.starts_with('/').then_some((public_url.as_str(), rest)),
        })
    }
}

fn validate(url: &str) -> Result<(), ConfigError> {
    // The rest of the text may be a password or a secret query, so it stays out of the message.
    if url.contains(['?', '#']) || url.split('/').take(3).any(|part| part.contains('@')) {
        return Err(ConfigError::new("a public URL must have no user name, query or fragment"));
    }
    let fault = |why: &str| Err(ConfigError::new(format!("the public URL {} {why}", quote(url))));
    let authority = url.parse::<Uri>().ok().and_then(|uri| uri.into_parts().authority);
    let (Some(authority), Some(_)) = (authority, normalize_url(url)) else {
        return fault("is not a URL such as https://api.example.com");
    };
    if authority.host().is_empty()
        || (authority.as_str() != authority.host() && authority.port_u16().is_none())
    {
        return fault("has a bad host or port");
    }
    if url.contains(['*', '{']) {
        return fault("is a pattern; list each URL that clients call");
    }
    Ok(())
}

/// Drops the query, the fragment and a default port, and puts the scheme and the host in lower case.
fn normalize_url(url: &str) -> Option<String> {
    let (scheme, rest) = url.split(['?', '#']).next()?.split_once("://")?;
    let (authority, path) = rest.split_at_checked(rest.find('/').unwrap_or(rest.len()))?;
    // It could fit no public URL, and a refusal that quoted it would put its password in the log.
    if authority.contains('@') {
        return None;
    }
    let (scheme, authority) = (scheme.to_ascii_lowercase(), authority.to_ascii_lowercase());
    let default_port = match scheme.as_str() {
        "https" => ":443",
        "http" => ":80",
        _ => return None,
    };
    let authority = authority.strip_suffix(default_port).unwrap_or(&authority);
    Some(format!("{scheme}://{authority}{}", normalize_path(path)))
}

/// Gives each character one spelling, as a router that decodes the path sees it. nginx decodes `%40` and the like
/// on the way. Only `/` and `;`, which divide a path, differ from their escapes.
fn normalize_path(path: &str) -> String {
    let mut normalized = String::with_capacity(path.len());
    for piece in path.split_inclusive(DELIMITERS) {
        let text = piece.strip_suffix(DELIMITERS).unwrap_or(piece);
        normalized.extend(percent_encode(&Cow::from(percent_decode_str(text)), ESCAPED));
        normalized.extend(piece.strip_prefix(text));
    }
    normalized
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fits(public_urls: &[&str], htu: &str, path: &str) -> bool {
        let urls: Vec<_> = public_urls.iter().map(ToString::to_string).collect();
        PublicUrls::parse(&urls).unwrap().check(htu, path).is_ok()
    }

    #[test]
    fn other_spellings_of_one_url_fit() {
        for (htu, path) in [
            ("HTTPS://API.Example.com:443/a", "/a"),
            ("https://api.example.com/a?q=1#f", "/a"),
            ("https://api.example.com?q=/b", "/"),
            ("https://api.example.com/%7eann", "/~ann"),
            ("https://api.example.com/~ann", "/%7Eann"),
            ("https://api.example.com/ann%40example.com%3A1", "/ann@example.com:1"),
            ("https://api.example.com/a%2fb", "/a%2Fb"),
            ("https://api.example.com/é|", "/%c3%a9%7C"),
        ] {
            assert!(fits(&["https://api.example.com/"], htu, path), "{htu}");
        }
        assert!(fits(&["http://[::1]:80"], "http://[::1]/a", "/a"));
    }

    #[test]
    fn another_url_does_not_fit() {
        for (htu, path) in [
            ("http://api.example.com/a", "/a"),
            ("https://api.example.com:80/a", "/a"),
            ("https://api.example.com:8443/a", "/a"),
            ("https://api.example.com.evil.example/a", "/a"),
            ("https://api.example.com@evil.example/a", "/a"),
            ("https://ann@api.example.com/a", "/a"),
            ("https://api.example.com/A", "/a"),
            ("https://api.example.com/a/", "/a"),
            ("https://api.example.com//a", "/a"),
            ("https://api.example.com/a%2Fb", "/a/b"),
            ("https://api.example.com/a%3Bb", "/a;b"),
            ("https://api.example.com/%2541", "/%41"),
            ("https://api.example.com/b", "/a/../b"),
            ("https://api.example.com", "*"),
            ("/a", "/a"),
        ] {
            assert!(!fits(&["https://api.example.com"], htu, path), "{htu}");
        }
    }

    #[test]
    fn a_prefix_is_whole_segments_and_the_longest_counts() {
        let urls = ["https://a.example", "https://a.example/v1"];
        assert!(fits(&urls, "https://a.example/v1/x", "/x") && fits(&urls, "https://a.example/v1", "/"));
        assert!(fits(&urls, "https://a.example/v10/x", "/v10/x"));
        assert!(!fits(&urls, "https://a.example/v1/x", "/v1/x"));
        assert!(!fits(&urls[1..], "https://a.example/x", "/x"));
    }

    #[test]
    fn a_public_url_that_no_client_could_sign_is_a_fault() {
        for (url, expected) in [
            ("api.example.com", "is not a URL"),
            ("wss://api.example.com", "is not a URL"),
            ("https://", "is not a URL"),
            (" https://api.example.com", "is not a URL"),
            ("https://api.example.com:https", "port"),
            ("https://api.example.com:99999", "port"),
            ("https://*.example.com", "is a pattern"),
            ("https://ann:hunter2@api.example.com", "no user name"),
            ("https://api.example.com/?hunter2", "query"),
        ] {
            let message = validate(url).unwrap_err().to_string();
            assert!(message.contains(expected) && !message.contains("hunter2"), "{url}: {message}");
        }
    }
}
