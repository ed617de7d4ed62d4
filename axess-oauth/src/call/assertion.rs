//! Where a signed statement of who we are comes from.

use std::path::PathBuf;

use axess_core::{ConfigError, Limits};
use axess_reload::file::read_text;

use super::{
    error::{CallError, CallErrorKind},
    google::MetadataServer,
    token::claims_of,
};
use crate::audience::is_for;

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
pub(super) struct AssertionSource(Source<Box<MetadataServer>>);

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
            Source::Google(url) => Source::Google(Box::new(MetadataServer::new(&url, limits)?)),
        }))
    }
}

impl AssertionSource {
    pub(super) async fn get(&self, audience: &str) -> Result<String, CallError> {
        self.get_with_alias(audience, None).await
    }

    /// `alias` is another name of the same recipient. We never ask for it, but a file's JWT may have it.
    pub(super) async fn get_with_alias(
        &self,
        audience: &str,
        alias: Option<&str>,
    ) -> Result<String, CallError> {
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
            Source::Google(google) => google.identity_token(audience).await.map_err(failed)?,
        };
        let is_for_recipient = |claims| [audience].into_iter().chain(alias).any(|name| is_for(&claims, name));
        match text.trim() {
            "" => Err(failed("it is empty".into())),
            // Whoever gets a JWT for another audience could use it there. Only a file is not asked for one audience.
            jwt if matches!(self.0, Source::File(_)) && !claims_of(jwt).is_some_and(is_for_recipient) => {
                Err(failed(format!("the file has no JWT for the audience {audience:?}").into()))
            }
            jwt => Ok(jwt.to_owned()),
        }
    }
}

axess_core::opaque_debug!(Assertion);
