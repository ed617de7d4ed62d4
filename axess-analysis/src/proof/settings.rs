//! The settings that two configs differ in, and that no proof covers.

use axess::internal::{Change, ChangedKey, Settings};

/// The keys that proofs take into account, or that have no say in who is allowed. `*` is one table of a list.
const COVERED: [&str; 27] = [
    "cedar",
    "ban_file",
    "relays",
    "relay",
    "tenant",
    "identity",
    "end_streams",
    "require_token",
    "danger_observe_only",
    "danger_bind_unverified_certificates",
    "tls.cert_file",
    "tls.key_file",
    "trust.*.domain",
    "trust.*.banned",
    "trust.*.tenant",
    "trust.*.cache_duration",
    "trust.*.refresh_interval",
    "trust.*.fetch_timeout",
    "trust.*.crl_refresh_interval",
    "issuer.*.speaks_for",
    "issuer.*.tenant",
    "issuer.*.cross_tenant_workloads",
    "session",
    "issuer.*.require_binding",
    "issuer.*.refresh_interval",
    "jwt_svid.require_binding",
    "registered_certificate.*.tenant",
];

/// The tables whose coming and going proofs take into account.
const OPTIONAL_TABLES: [&str; 5] = ["trust.*", "issuer.*", "registered_certificate.*", "jwt_svid", "dpop"];

/// The keys that have another value in `new`, and that no proof covers.
pub(super) fn uncovered_changes(old: &Settings, new: &Settings) -> Vec<String> {
    let is_covered = |key: &ChangedKey| match key.change {
        Change::Table if OPTIONAL_TABLES.contains(&key.general.as_str()) => true,
        Change::Table | Change::Value => COVERED.iter().any(|covered| key.is_in(covered)),
        // It decides only which domain has the tenant `default`, and proofs know that.
        Change::Order => true,
    };
    let changed = new.origin.changed_keys(&old.origin).into_iter();
    changed.filter(|key| !is_covered(key)).map(|key| key.shown).collect()
}
