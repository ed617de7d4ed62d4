//! Where a client's requests may go. A token that reaches another server can be used by that server.

use axess_core::ConfigError;
use axess_trust::fetch::{Url, is_loopback};
use http::{Uri, uri::PathAndQuery};

use super::error::{CallError, CallErrorKind};

/// A scheme, a host and a port.
#[derive(Clone)]
pub(super) struct Origin {
    url: Url,
    /// Such as `https://ledger.example.com`, with no final slash.
    text: String,
}

/// The origin that is called, and the same callee's other one.
pub(super) struct Destination {
    pub(super) origin: Origin,
    pub(super) other: Option<Origin>,
}

impl Origin {
    pub(super) fn parse(text: &str, allows_plain_http: bool) -> Result<Self, ConfigError> {
        // The text may hold a password, so no message shows it.
        let not_an_origin = || {
            ConfigError::new(
                "expected a URL such as https://ledger.example.com, with no path, query or user name",
            )
        };
        let url = Url::parse(text).map_err(|_| not_an_origin())?;
        let text = url.origin().ascii_serialization();
        if !matches!(url.scheme(), "http" | "https") || url.as_str() != format!("{text}/") {
            return Err(not_an_origin());
        }
        if url.scheme() == "http" && !is_loopback(&url) && !allows_plain_http {
            return Err(ConfigError::new(format!(
                "{text} would get our requests in the clear; use https, or behind a mesh's proxy set danger_allow_plain_http"
            )));
        }
        Ok(Self { url, text })
    }

    pub(super) fn url(&self) -> &Url {
        &self.url
    }

    pub(super) fn as_str(&self) -> &str {
        &self.text
    }

    pub(super) fn is_https(&self) -> bool {
        self.url.scheme() == "https"
    }

    /// Whether `uri` names this origin, with no user name.
    pub(super) fn is_of(&self, uri: &Uri) -> bool {
        let (Some(scheme), Some(authority)) = (uri.scheme(), uri.authority()) else { return false };
        Url::parse(&format!("{scheme}://{authority}")).is_ok_and(|url| url == self.url)
    }
}

impl Destination {
    /// The whole URL for a request. It is always built on our own origin, so no spelling of `uri` can lead elsewhere.
    pub(super) fn resolve(&self, uri: &Uri) -> Result<Uri, CallError> {
        let own = self.origin.as_str();
        let is_ours = self.origin.is_of(uri) || self.other.as_ref().is_some_and(|other| other.is_of(uri));
        // A path without its slash parses as a host.
        if uri.scheme().is_none() && uri.host().is_some() {
            return Err(invalid("the request's path must start with a slash".into()));
        }
        if let Some(host) = uri.host().filter(|_| !is_ours) {
            let port = uri.port().map(|port| format!(":{port}")).unwrap_or_default();
            let scheme = uri.scheme_str().unwrap_or_default();
            return Err(invalid(format!(
                "this client calls only {own}, and the request is for {scheme}://{host}{port}"
            )));
        }
        let target = uri.path_and_query().map_or("/", PathAndQuery::as_str);
        // A URL such as `https://host?query` has an empty path.
        let slash = if target.starts_with('?') { "/" } else { "" };
        match format!("{own}{slash}{target}").parse() {
            Ok(whole) if target.starts_with(['/', '?']) => Ok(whole),
            _ => Err(invalid("the request's path must start with a slash".into())),
        }
    }
}

fn invalid(message: String) -> CallError {
    CallError::new(CallErrorKind::InvalidRequest, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolve(uri: &str) -> Result<String, CallErrorKind> {
        let [origin, other] = ["https://mtls.example.com", "https://a.example.com/"]
            .map(|url| Origin::parse(url, false).unwrap());
        let resolved = Destination { origin, other: Some(other) }.resolve(&uri.parse().unwrap());
        resolved.map(|uri| uri.to_string()).map_err(|error| error.kind())
    }

    #[test]
    fn a_path_or_a_url_of_either_origin_goes_to_the_one_in_use() {
        for uri in ["/a?b", "https://mtls.example.com/a?b", "HTTPS://A.example.com:443/a?b"] {
            assert_eq!(resolve(uri).unwrap(), "https://mtls.example.com/a?b");
        }
        assert_eq!(resolve("https://a.example.com?b").unwrap(), "https://mtls.example.com/?b");
        assert_eq!(resolve("//evil.example/a").unwrap(), "https://mtls.example.com//evil.example/a");
    }

    #[test]
    fn any_other_origin_is_refused() {
        for uri in [
            "http://a.example.com/",
            "https://a.example.com:8443/",
            "https://a.example.com.evil.example/",
            "https://a.example.com@evil.example/",
            "https://ann@a.example.com/",
            "a.example.com",
            "*",
        ] {
            assert_eq!(resolve(uri), Err(CallErrorKind::InvalidRequest), "{uri}");
        }
    }

    #[test]
    fn a_callee_is_an_origin_and_plain_http_needs_a_choice() {
        for url in [
            "a.example",
            "https://a.example/v1",
            "https://a.example/?q",
            "https://a:hunter2@a.example",
            "ftp://a.example",
        ] {
            let fault = Origin::parse(url, true).err().unwrap().to_string();
            assert!(fault.contains("expected a URL such as") && !fault.contains("hunter2"), "{url}");
        }
        assert!(Origin::parse("http://a.example", false).err().unwrap().to_string().contains("in the clear"));
        assert!(
            Origin::parse("http://a.example", true).is_ok()
                && Origin::parse("http://127.0.0.1:1", false).is_ok()
        );
    }
}
