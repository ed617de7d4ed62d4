//! `[tenant]` and `[trust.tenant]`.

use std::collections::BTreeMap;

use axess_core::PathTemplates;
use serde::Deserialize;

use super::faults::Faults;
use crate::settings::trust::Tenants;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table with paths, fixed or table")]
pub(super) struct TenantsTable {
    paths: Option<Vec<String>>,
    fixed: Option<String>,
    table: Option<BTreeMap<String, String>>,
    pub(super) shared: bool,
}

impl TenantsTable {
    pub(super) fn tenants(&self, key: &str, faults: &mut Faults) -> Option<Tenants> {
        faults.at_most_one(
            key,
            &[
                ("paths", self.paths.is_some()),
                ("fixed", self.fixed.is_some()),
                ("table", self.table.is_some()),
            ],
        );
        faults.unused(key, &[("shared", self.shared && self.paths.is_none())], "paths");
        match self {
            Self { paths: Some(paths), .. } => {
                faults.record(format_args!("{key}.paths"), PathTemplates::new(paths)).map(Tenants::Paths)
            }
            Self { fixed: Some(id), .. } => Some(Tenants::Fixed(id.clone())),
            Self { table: Some(entries), .. } => {
                let parsed = entries.iter().filter_map(|(pattern, id)| {
                    Some((faults.parse(format_args!("{key}.table.{pattern}"), pattern)?, id.clone()))
                });
                Some(Tenants::Table(parsed.collect()))
            }
            _ => {
                faults.add(format_args!("{key}.paths"), "the table maps nobody; set paths, fixed or table");
                None
            }
        }
    }
}
