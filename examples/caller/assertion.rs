//! Where the first assertion comes from.

use std::path::PathBuf;

use axess::{BoxError, async_trait, trust::WorkloadApi};

#[async_trait]
pub trait AssertionSource: Send + Sync {
    /// A signed statement of who we are, for this audience.
    async fn assertion(&self, http: &reqwest::Client, audience: &str) -> Result<String, BoxError>;
}

/// A file that something else keeps fresh, for the right audience.
pub struct AssertionFile(pub PathBuf);

/// The URL at which Google's metadata server gives identity tokens.
pub struct GoogleIdentity(pub String);

#[async_trait]
impl AssertionSource for AssertionFile {
    async fn assertion(&self, _: &reqwest::Client, _: &str) -> Result<String, BoxError> {
        Ok(tokio::fs::read_to_string(&self.0).await?.trim().to_owned())
    }
}

#[async_trait]
impl AssertionSource for WorkloadApi {
    async fn assertion(&self, _: &reqwest::Client, audience: &str) -> Result<String, BoxError> {
        self.jwt_svid(audience).await
    }
}

#[async_trait]
impl AssertionSource for GoogleIdentity {
    async fn assertion(&self, http: &reqwest::Client, audience: &str) -> Result<String, BoxError> {
        let request = http.get(&self.0).query(&[("audience", audience)]).header("metadata-flavor", "Google");
        Ok(request.send().await?.error_for_status()?.text().await?.trim().to_owned())
    }
}
