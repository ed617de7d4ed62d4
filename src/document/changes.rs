//! Which keys two configs differ in. A reload names those that need a restart, and `axess diff` those that no proof covers.

use std::collections::BTreeMap;

use toml::{Table, Value};

use super::names::name_of;

/// One difference. It holds no value, which may be a secret.
#[derive(Debug, PartialEq)]
pub struct ChangedKey {
    /// The key with `*` for a table of a list, such as `trust.*.banned`.
    pub general: String,
    /// The key with that table's name, such as `trust[prod.example.com].banned`.
    pub shown: String,
    /// What has changed.
    pub change: Change,
}

/// How a key differs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    /// Its value does, or only one config has it.
    Value,
    /// It is a table that only one config has.
    Table,
    /// It is a list whose tables stand in another order.
    Order,
}

impl ChangedKey {
    /// Whether it is this general key, or one below it.
    pub fn is_in(&self, general: &str) -> bool {
        self.general.strip_prefix(general).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }
}

pub(crate) fn between(old: &Table, new: &Table) -> Vec<ChangedKey> {
    let mut changed = Vec::new();
    for (key, old, new) in pairs(old, new) {
        if ["trust", "issuer", "call", "registered_certificate"].contains(&key) {
            compare_lists(key, &with_names(key, old), &with_names(key, new), &mut changed);
        } else {
            compare(key, key, old, new, &mut changed);
        }
    }
    changed
}

fn compare(
    general: &str,
    shown: &str,
    old: Option<&Value>,
    new: Option<&Value>,
    changed: &mut Vec<ChangedKey>,
) {
    let change = match (old, new) {
        _ if old == new => return,
        (Some(Value::Table(old)), Some(Value::Table(new))) => {
            for (key, old, new) in pairs(old, new) {
                compare(&format!("{general}.{key}"), &format!("{shown}.{key}"), old, new, changed);
            }
            return;
        }
        (Some(Value::Table(_)), None) | (None, Some(Value::Table(_))) => Change::Table,
        _ => Change::Value,
    };
    changed.push(ChangedKey { general: general.to_owned(), shown: shown.to_owned(), change });
}

fn compare_lists(
    key: &str,
    old: &[(String, &Value)],
    new: &[(String, &Value)],
    changed: &mut Vec<ChangedKey>,
) {
    // An issuer can have two tables, and so can the name of a registered certificate.
    let mut by_name = BTreeMap::<_, (Vec<_>, Vec<_>)>::new();
    old.iter().for_each(|(name, table)| by_name.entry(name).or_default().0.push(*table));
    new.iter().for_each(|(name, table)| by_name.entry(name).or_default().1.push(*table));
    let has_same_tables = by_name.values().all(|(old, new)| old.len() == new.len());
    for (name, (old, new)) in by_name {
        let (general, shown) = (format!("{key}.*"), format!("{key}[{name}]"));
        if old.len() != new.len() {
            let change = if old.is_empty() || new.is_empty() { Change::Table } else { Change::Value };
            changed.push(ChangedKey { general: general.clone(), shown: shown.clone(), change });
        }
        for (old, new) in old.into_iter().zip(new) {
            compare(&general, &shown, Some(old), Some(new), changed);
        }
    }
    if has_same_tables && old.iter().zip(new).any(|((old, _), (new, _))| old != new) {
        changed.push(ChangedKey { general: key.to_owned(), shown: key.to_owned(), change: Change::Order });
    }
}

/// The tables of the list at `key`, each with its name.
fn with_names<'a>(key: &str, list: Option<&'a Value>) -> Vec<(String, &'a Value)> {
    let name = |table: &Value| name_of(key, |member| table.get(member)?.as_str()).unwrap_or_default();
    list.and_then(Value::as_array).into_iter().flatten().map(|table| (name(table), table)).collect()
}

/// Each key of either table, with its two values.
fn pairs<'a>(
    old: &'a Table,
    new: &'a Table,
) -> impl Iterator<Item = (&'a str, Option<&'a Value>, Option<&'a Value>)> {
    let keys = old.keys().chain(new.keys().filter(|key| !old.contains_key(*key)));
    keys.map(|key| (key.as_str(), old.get(key), new.get(key)))
}
