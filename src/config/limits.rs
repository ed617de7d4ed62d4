//! `[limits]`.

use axess_core::Limits;
use serde::Deserialize;

use super::values::{DurationValue, SizeValue};

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [limits] table")]
pub(super) struct LimitsTable {
    header_bytes: Option<SizeValue>,
    token_bytes: Option<SizeValue>,
    xfcc_elements: Option<usize>,
    chain_certificates: Option<usize>,
    spiffe_id_bytes: Option<SizeValue>,
    mcp_message_bytes: Option<SizeValue>,
    document_bytes: Option<SizeValue>,
    fetch_timeout: Option<DurationValue>,
    cache_bytes: Option<SizeValue>,
    cache_duration: Option<DurationValue>,
    not_before_leeway: Option<DurationValue>,
}

impl LimitsTable {
    pub(super) fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        for (limit, given) in [
            (&mut limits.header_bytes, self.header_bytes),
            (&mut limits.token_bytes, self.token_bytes),
            (&mut limits.xfcc_elements, self.xfcc_elements.map(SizeValue)),
            (&mut limits.chain_certificates, self.chain_certificates.map(SizeValue)),
            (&mut limits.spiffe_id_bytes, self.spiffe_id_bytes),
            (&mut limits.mcp_message_bytes, self.mcp_message_bytes),
            (&mut limits.document_bytes, self.document_bytes),
            (&mut limits.cache_bytes, self.cache_bytes),
        ] {
            *limit = given.map_or(*limit, |size| size.0);
        }
        limits.fetch_timeout = self.fetch_timeout.map_or(limits.fetch_timeout, |time| time.0);
        limits.cache_duration = self.cache_duration.map_or(limits.cache_duration, |time| time.0);
        limits.not_before_leeway = self.not_before_leeway.map_or(limits.not_before_leeway, |time| time.0);
        limits
    }
}
