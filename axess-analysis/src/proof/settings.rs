//! The settings that two configs differ in, and that no proof covers.

use std::{collections::BTreeMap, path::Path};

use axess::BoxError;
use toml::Value;

/// The keys that proofs take into account, or that have no say in who is allowed. `*` is one table of a list.
const COVERED: [&str; 25] = [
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
    "issuer.*.require_binding",
    "issuer.*.refresh_interval",
    "jwt_svid.require_binding",
    "registered_certificate.*.tenant",
];

/// The tables whose coming and going proofs take into account, each with the keys that name one of a list.
const OPTIONAL_TABLES: [(&str, &[&str]); 5] = [
    ("trust", &["domain"]),
    ("issuer", &["kind", "url", "entra_tenant"]),
    ("registered_certificate", &["name"]),
    ("jwt_svid", &[]),
    ("dpop", &[]),
];

pub(super) struct Settings(toml::Table);

impl Settings {
    pub(super) fn read(config: &Path) -> Result<Self, BoxError> {
        Ok(Self(axess_reload::file::read_text(config)?.parse()?))
    }

    pub(super) fn observes_only(&self) -> bool {
        self.0.get("danger_observe_only").and_then(Value::as_bool) == Some(true)
    }

    /// The keys that have another value in `other`, and that no proof covers.
    pub(super) fn uncovered_changes(&self, other: &Self) -> Vec<String> {
        let mut changed = Vec::new();
        for (key, ours, theirs) in pairs(&self.0, &other.0) {
            let Some((_, naming)) = OPTIONAL_TABLES.iter().find(|(table, _)| *table == key) else {
                compare(key, key, ours, theirs, &mut changed);
                continue;
            };
            let (ours, theirs) = (by_name(ours, naming), by_name(theirs, naming));
            for (name, ours) in &ours {
                let Some(theirs) = theirs.get(name) else { continue };
                let (general, shown) = if naming.is_empty() {
                    (key.to_owned(), key.to_owned())
                } else {
                    (format!("{key}.*"), format!("{key}[{name}]"))
                };
                if ours.len() != theirs.len() {
                    changed.push(shown.clone());
                }
                for (ours, theirs) in ours.iter().zip(theirs) {
                    compare(&general, &shown, Some(ours), Some(theirs), &mut changed);
                }
            }
        }
        changed
    }
}

/// The tables at one key, by the values of their `naming` keys.
fn by_name<'a>(value: Option<&'a Value>, naming: &[&str]) -> BTreeMap<String, Vec<&'a Value>> {
    let tables = value.map(|value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice));
    let mut found = BTreeMap::<_, Vec<_>>::new();
    for table in tables.unwrap_or_default() {
        let names: Vec<_> = naming.iter().filter_map(|key| table.get(key)?.as_str()).collect();
        found.entry(names.join(" ")).or_default().push(table);
    }
    found
}

/// `general` is the key as [`COVERED`] has it, and `shown` as a report does.
fn compare(
    general: &str,
    shown: &str,
    ours: Option<&Value>,
    theirs: Option<&Value>,
    changed: &mut Vec<String>,
) {
    if ours == theirs || COVERED.contains(&general) {
        return;
    }
    let (Some(Value::Table(ours)), Some(Value::Table(theirs))) = (ours, theirs) else {
        return changed.push(shown.to_owned());
    };
    for (key, ours, theirs) in pairs(ours, theirs) {
        compare(&format!("{general}.{key}"), &format!("{shown}.{key}"), ours, theirs, changed);
    }
}

/// Each key of either table, with its two values.
fn pairs<'a>(
    ours: &'a toml::Table,
    theirs: &'a toml::Table,
) -> Vec<(&'a str, Option<&'a Value>, Option<&'a Value>)> {
    let keys = ours.keys().chain(theirs.keys().filter(|key| !ours.contains_key(*key)));
    keys.map(|key| (key.as_str(), ours.get(key), theirs.get(key))).collect()
}
