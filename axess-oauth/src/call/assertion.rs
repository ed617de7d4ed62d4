//! Where a signed statement of who we are comes from.

use std::path::PathBuf;

use axess_core::{ConfigError, Limits};
use axess_reload::file::read_text;
use axess_trust::{
    TlsClient,
    fetch::{Fetcher, Url, secure_url},
};
use http::StatusCode;

use super::{
    error::{CallError, CallErrorKind},
    token::claims_of,
};
use crate::audience::is_for;

/// Google's metadata server speaks plain HTTP, and its traffic does not leave the machine.
const METADATA_HOSTS: [&str; 2] = ["metadata.google.internal", "169.254.169.254"];

/// A source of JWTs that say who we are. It is asked again for each token.
///
/// ```
/// use axess::call::{Assertion, OAuth};
///
/// let oauth = OAuth::new("https://login.example.com").assertion(Assertion::file("/run/secrets/svid.jwt"));
/// ```
#[derive(Clone)]
#[must_use]
pub struct Assertion(Source<String>);

/// An [`Assertion`] that is ready to be asked.
pub(super) struct AssertionSource(Source<Box<(Url, Fetcher)>>);

#[derive(Clone)]
enum Source<G> {
    File(PathBuf),
    #[cfg(feature = "workload-api")]
    WorkloadApi(axess_trust::WorkloadApi),
    Google(G),
}

impl Assertion {
    /// A file that something else keeps fresh. A JWT for another audience is not sent.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self(Source::File(path.into()))
    }

    /// JWT-SVIDs from the SPIFFE Workload API.
    #[cfg(feature = "workload-api")]
    pub fn workload_api(api: &axess_trust::WorkloadApi) -> Self {
        Self(Source::WorkloadApi(api.clone()))
    }

    /// Identity tokens from Google's metadata server. `url` is its identity endpoint, and has no default.
    pub fn google_url(url: impl Into<String>) -> Self {
        Self(Source::Google(url.into()))
    }

    pub(super) fn start(self, limits: &Limits) -> Result<AssertionSource, ConfigError> {
        Ok(AssertionSource(match self.0 {
            Source::File(path) => Source::File(path),
            #[cfg(feature = "workload-api")]
            Source::WorkloadApi(api) => Source::WorkloadApi(api),
            Source::Google(text) => {
                let url = metadata_url(&text)?;
                let fetcher = Fetcher::new(&TlsClient::web_pki(), limits, &url)?;
                Source::Google(Box::new((url, fetcher)))
            }
        }))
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

impl AssertionSource {
    pub(super) async fn get(&self, audience: &str) -> Result<String, CallError> {
        let failed = |cause: axess_core::BoxError| {
            CallError::caused_by(
                CallErrorKind::TokenUnavailable,
                "cannot get a JWT to authenticate with",
                cause,
            )
        };
        let text = match &self.0 {
            Source::File(path) => {
                let path = path.clone();
                let reading = tokio::task::spawn_blocking(move || read_text(&path));
                reading.await.map_err(|error| failed(error.into()))?.map_err(|error| failed(error.into()))?
            }
            #[cfg(feature = "workload-api")]
            Source::WorkloadApi(api) => api.jwt_svid(audience).await.map_err(failed)?,
            Source::Google(google) => ask_google(&google.0, &google.1, audience).await.map_err(failed)?,
        };
        match text.trim() {
            "" => Err(failed("it is empty".into())),
            // Whoever gets a JWT for another audience could use it there. Only a file is not asked for one audience.
            jwt if matches!(self.0, Source::File(_))
                && !claims_of(jwt).is_some_and(|claims| is_for(&claims, audience)) =>
            {
                Err(failed(format!("the file has no JWT for the audience {audience:?}").into()))
            }
            jwt => Ok(jwt.to_owned()),
        }
    }
}

async fn ask_google(
    endpoint: &Url,
    fetcher: &Fetcher,
    audience: &str,
) -> Result<String, axess_core::BoxError> {
    let mut url = endpoint.clone();
    url.query_pairs_mut().append_pair("audience", audience);
    let response = fetcher.exchange(&url, &[("metadata-flavor", "Google")], None).await?;
    if response.status() != StatusCode::OK {
        return Err(format!("{endpoint} answered {}", response.status()).into());
    }
    Ok(String::from_utf8(response.into_body()).map_err(|_| "it is not text")?)
}

axess_core::opaque_debug!(Assertion);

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
