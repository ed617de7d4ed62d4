//! Identity tokens from Google's metadata server.
//!
//! That server refuses connections while a pod starts, and answers 503 during maintenance and 429 over its rate
//! limit. Google's own libraries then try again, so we do too.

use std::time::Duration;

use axess_core::{BoxError, ConfigError, Limits};
use axess_reload::backoff::Backoff;
use axess_trust::{
    TlsClient,
    fetch::{FetchError, Fetcher, Url, retry_after, secure_url, without_query},
};
use http::StatusCode;
use tokio::time::{Instant, sleep, timeout_at};

/// Google's metadata server speaks plain HTTP, and its traffic does not leave the machine.
const METADATA_HOSTS: [&str; 2] = ["metadata.google.internal", "169.254.169.254"];
/// Google's library for Python makes this many attempts.
const MAX_ATTEMPTS: u32 = 5;

pub(super) struct MetadataServer {
    identity_url: Url,
    fetcher: Fetcher,
    /// The time for all attempts together.
    timeout: Duration,
}

impl MetadataServer {
    pub(super) fn new(identity_url: &str, limits: &Limits) -> Result<Self, ConfigError> {
        let identity_url = metadata_url(identity_url)?;
        let fetcher = Fetcher::new(&TlsClient::web_pki(), limits, &identity_url)?;
        Ok(Self { identity_url, fetcher, timeout: limits.fetch_timeout })
    }

    pub(super) async fn identity_token(&self, audience: &str) -> Result<String, BoxError> {
        let mut url = self.identity_url.clone();
        url.query_pairs_mut().append_pair("audience", audience);
        Ok(String::from_utf8(self.get_with_retries(&url).await?).map_err(|_| "it is not text")?)
    }

    async fn get_with_retries(&self, url: &Url) -> Result<Vec<u8>, FetchError> {
        let deadline = Instant::now() + self.timeout;
        let (mut attempts, mut backoff) = (1, Backoff::default());
        loop {
            // An attempt that hangs must leave time for another.
            let error = match self.get(url, deadline.min(Instant::now() + self.timeout / 2)).await {
                Ok(body) => return Ok(body),
                Err(error) => error,
            };
            let pause = backoff.next(self.timeout).max(error.retry_after().unwrap_or_default());
            if !is_transient(&error) || attempts == MAX_ATTEMPTS || Instant::now() + pause >= deadline {
                return Err(error);
            }
            sleep(pause).await;
            attempts += 1;
        }
    }

    async fn get(&self, url: &Url, deadline: Instant) -> Result<Vec<u8>, FetchError> {
        let shown = || Box::new(without_query(url));
        let asking = self.fetcher.exchange(url, &[("metadata-flavor", "Google")], None);
        let response = timeout_at(deadline, asking).await.map_err(|_| FetchError::TimedOut(shown()))??;
        match response.status() {
            StatusCode::OK => Ok(response.into_body()),
            status => Err(FetchError::Status(shown(), status, retry_after(&response))),
        }
    }
}

fn is_transient(error: &FetchError) -> bool {
    match error {
        FetchError::Status(_, status, _) => {
            status.is_server_error()
                || matches!(*status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS)
        }
        FetchError::TimedOut(_) | FetchError::Transport(..) => true,
        FetchError::TooLarge(..) | FetchError::Redirect(..) => false,
    }
}

fn metadata_url(text: &str) -> Result<Url, ConfigError> {
    let is_metadata_server = |url: &Url| url.scheme() == "http" && METADATA_HOSTS.contains(&url.authority());
    let url = Url::parse(text).ok().filter(is_metadata_server).map_or_else(|| secure_url(text), Ok)?;
    if url.query_pairs().any(|(name, _)| name == "audience") {
        return Err(ConfigError::new(
            "the URL of Google's identity tokens must have no `audience`; it is added for you",
        ));
    }
    Ok(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_is_for_the_metadata_server_and_this_machine() {
        for url in [
            "http://metadata.google.internal/identity?format=full",
            "http://169.254.169.254/a",
            "http://127.0.0.1:1/a",
        ] {
            assert!(metadata_url(url).is_ok(), "{url}");
        }
        for url in [
            "http://metadata.google.internal.example/",
            "http://metadata.google.internal@a.example/",
            "http://a.example",
        ] {
            assert!(metadata_url(url).is_err(), "{url}");
        }
        assert!(
            metadata_url("http://127.0.0.1:1/?audience=a").unwrap_err().to_string().contains("added for you")
        );
    }
}
