//! Bounds on the work and the memory that others can make us spend.

use std::time::Duration;

use crate::error::{ConfigError, combine};

/// Bounds on what a caller or a server can make us do. Change fields of the default.
///
/// ```
/// use axess::{Limits, trust::Trust};
///
/// let mut limits = Limits::default();
/// limits.token_bytes = 8 * 1024;
/// let trust = Trust::builder().limits(limits).build()?;
/// # Ok::<_, axess::ConfigError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// All identity headers of a request together. Default 64 KiB.
    pub header_bytes: usize,
    /// A token, or a DPoP proof. Default 32 KiB.
    pub token_bytes: usize,
    /// Elements in `x-forwarded-client-cert`. Default 16.
    pub xfcc_elements: usize,
    /// Certificates in a chain. Default 8.
    pub chain_certificates: usize,
    /// A caller's SPIFFE ID. Default 2,048.
    pub spiffe_id_bytes: usize,
    /// The body of a request to an MCP route. Default 1 MiB.
    pub mcp_message_bytes: usize,
    /// A fetched document. Default 4 MiB.
    pub document_bytes: usize,
    /// One fetch, from 3 to 30 seconds. Default 10.
    pub fetch_timeout: Duration,
    /// Each cache. Default 64 MiB.
    pub cache_bytes: usize,
    /// The longest life of a cache entry, from 0 (no caches) to an hour. Default 5 minutes.
    pub cache_duration: Duration,
    /// How long before its `notBefore` a certificate is accepted, for a clock that is slightly behind
    /// its issuer's. It does not extend the expiry. At most 5 minutes. Default 0.
    pub not_before_leeway: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            header_bytes: 64 << 10,
            token_bytes: 32 << 10,
            xfcc_elements: 16,
            chain_certificates: 8,
            spiffe_id_bytes: 2048,
            mcp_message_bytes: 1 << 20,
            document_bytes: 4 << 20,
            fetch_timeout: Duration::from_secs(10),
            cache_bytes: 64 << 20,
            cache_duration: Duration::from_secs(300),
            not_before_leeway: Duration::ZERO,
        }
    }
}

impl Limits {
    /// Checks that each limit is in its range. Builders call this.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let counts = [
            ("header_bytes", self.header_bytes),
            ("token_bytes", self.token_bytes),
            ("xfcc_elements", self.xfcc_elements),
            ("chain_certificates", self.chain_certificates),
            ("spiffe_id_bytes", self.spiffe_id_bytes),
            ("mcp_message_bytes", self.mcp_message_bytes),
            ("document_bytes", self.document_bytes),
        ];
        let zero = counts.into_iter().filter(|(_, value)| *value == 0);
        let mut faults: Vec<_> = zero.map(|(name, _)| format!("{name} must be at least 1")).collect();
        if !(Duration::from_secs(3)..=Duration::from_secs(30)).contains(&self.fetch_timeout) {
            faults.push("fetch_timeout must be from 3s to 30s".into());
        }
        if self.cache_duration > Duration::from_secs(3600) {
            faults.push("cache_duration must be from 0s to 1h".into());
        }
        if self.not_before_leeway > Duration::from_secs(300) {
            faults.push("not_before_leeway must be from 0s to 5m".into());
        }
        combine(faults.into_iter().map(ConfigError::new))
    }
}
