//! Says which setting a fault at start-up is about, so that the config file can give that setting's line.

use axess_core::{ConfigError, error::with_subject};

/// The keys of `[dpop]` that a fault can have as its subject.
pub const FAULT_SUBJECTS: [&str; 8] =
    [PUBLIC_URLS, MAX_AGE, LEEWAY, NONCE_KEY_FILE, MAX_PROOFS, REDIS_URL, REDIS_PASSWORD_FILE, REDIS_CA_FILE];

pub(super) const PUBLIC_URLS: &str = "dpop.public_urls";
pub(super) const MAX_AGE: &str = "dpop.max_age";
pub(super) const LEEWAY: &str = "dpop.leeway";
pub(super) const NONCE_KEY_FILE: &str = "dpop.nonce_key_file";
pub(super) const MAX_PROOFS: &str = "dpop.max_proofs";
pub(super) const REDIS_URL: &str = "dpop.redis_url";
pub(super) const REDIS_PASSWORD_FILE: &str = "dpop.redis_password_file";
pub(super) const REDIS_CA_FILE: &str = "dpop.redis_ca_file";

/// A fault in the setting with this key.
pub(super) fn fault_in(key: &str, message: &str) -> ConfigError {
    with_subject(key, ConfigError::new(message))
}
