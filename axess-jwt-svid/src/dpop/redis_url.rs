//! The address of a Redis server. It holds no password, because it appears in logs and in health.

use std::fmt;

use axess_core::ConfigError;
use url::{Host, Url};

const DEFAULT_PORT: u16 = 6379;

#[derive(Debug, PartialEq)]
pub(super) struct RedisUrl {
    pub(super) has_tls: bool,
    pub(super) user: Option<String>,
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) database: u32,
}

impl RedisUrl {
    /// No message quotes the text, which may hold a password.
    pub(super) fn parse(text: &str) -> Result<Self, ConfigError> {
        let fault = |why: &str| ConfigError::new(format!("the Redis URL {why}"));
        let url = Url::parse(text).map_err(|error| fault(&format!("is malformed: {error}")))?;
        let has_tls = match url.scheme() {
            "redis" => false,
            "rediss" => true,
            _ => return Err(fault("must begin with redis://, or with rediss:// for TLS")),
        };
        if url.password().is_some() {
            return Err(fault(
                "must not hold a password; put it in a file, and name that as redis_password_file",
            ));
        }
        if url.query().is_some() || url.fragment().is_some() {
            return Err(fault("must have no query or fragment"));
        }
        let host = match url.host().ok_or_else(|| fault("has no host"))? {
            Host::Ipv6(address) => address.to_string(),
            host => host.to_string(),
        };
        let database = match url.path().trim_matches('/') {
            "" => 0,
            number => number.parse().map_err(|_| fault("may have only a database's number as its path"))?,
        };
        let user = percent_encoding::percent_decode_str(url.username()).decode_utf8();
        let user = user.map_err(|_| fault("has a user name that is not UTF-8"))?;
        let user = (!user.is_empty()).then(|| user.into_owned());
        Ok(Self { has_tls, user, host, port: url.port().unwrap_or(DEFAULT_PORT), database })
    }
}

/// The user is left out. Some tools take the text before the `@` for a password.
impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { has_tls, host, port, .. } = self;
        let scheme = if *has_tls { "rediss" } else { "redis" };
        if host.contains(':') {
            write!(f, "{scheme}://[{host}]:{port}")
        } else {
            write!(f, "{scheme}://{host}:{port}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_part_is_read_and_has_its_default() {
        let whole = RedisUrl::parse("rediss://app%40acme@[::1]:6380/2").unwrap();
        let user = Some("app@acme".into());
        assert_eq!(whole, RedisUrl { has_tls: true, user, host: "::1".into(), port: 6380, database: 2 });
        assert_eq!(whole.to_string(), "rediss://[::1]:6380");
        let least = RedisUrl::parse("redis://cache/").unwrap();
        assert_eq!(
            least,
            RedisUrl { has_tls: false, user: None, host: "cache".into(), port: 6379, database: 0 }
        );
    }

    #[test]
    fn a_bad_url_is_named_and_never_quoted() {
        for (url, expected) in [
            ("redis://:hunter2@cache", "must not hold a password"),
            ("redis://cache?password=hunter2", "no query"),
            ("rediss://cache/#insecure", "no query or fragment"),
            ("redis://cache/hunter2", "database's number"),
            ("cache:6379", "must begin with"),
            ("redis://", "has no host"),
            ("redis://cache:hunter2", "is malformed"),
        ] {
            let message = RedisUrl::parse(url).unwrap_err().to_string();
            assert!(message.contains(expected) && !message.contains("hunter2"), "{url}: {message}");
        }
    }
}
