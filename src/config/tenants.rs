//! `[tenant]` and `[trust.tenant]`.

use std::{collections::BTreeMap, sync::Arc};

#[cfg(feature = "cedar")]
use axess_core::callers::TenantRule;
use axess_core::{FixedTenant, PathTemplates, Tenant, TenantResolver, TenantTable};
use serde::Deserialize;

use super::faults::Faults;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table with paths, fixed or table")]
pub(super) struct TenantsTable {
    paths: Option<Vec<String>>,
    fixed: Option<String>,
    table: Option<BTreeMap<String, String>>,
}

impl TenantsTable {
    /// The same mapping as [`Self::resolver`], in the order in which that tries it. `None` means that it has a fault.
    #[cfg(feature = "cedar")]
    pub(super) fn rules(&self, whole_domain: &axess_core::IdPattern) -> Option<Vec<TenantRule>> {
        match self {
            Self { paths: Some(paths), .. } => paths
                .iter()
                .map(|path| axess_core::tenant::template_parts(path).map(TenantRule::Path))
                .collect(),
            Self { fixed: Some(id), .. } => Some(vec![TenantRule::Fixed(whole_domain.clone(), id.clone())]),
            Self { table: Some(entries), .. } => {
                let parsed = entries.iter().map(|(pattern, id)| Some((pattern.parse().ok()?, id.clone())));
                let mut entries =
                    Vec::from_iter(parsed.collect::<Option<BTreeMap<axess_core::IdPattern, _>>>()?);
                entries.retain(|(pattern, _)| {
                    pattern.as_str().starts_with(whole_domain.as_str().trim_end_matches('*'))
                });
                // An exact ID goes first, and then the longest prefix.
                entries.sort_by_key(|(pattern, _)| {
                    (pattern.as_str().ends_with('*'), std::cmp::Reverse(pattern.as_str().len()))
                });
                Some(entries.into_iter().map(|(pattern, id)| TenantRule::Fixed(pattern, id)).collect())
            }
            _ => None,
        }
    }

    pub(super) fn resolver(&self, key: &str, faults: &mut Faults<'_>) -> Option<Arc<dyn TenantResolver>> {
        faults.at_most_one(
            key,
            &[
                ("paths", self.paths.is_some()),
                ("fixed", self.fixed.is_some()),
                ("table", self.table.is_some()),
            ],
        );
        match self {
            Self { paths: Some(paths), .. } => {
                Some(Arc::new(faults.record(format_args!("{key}.paths"), PathTemplates::new(paths))?))
            }
            Self { fixed: Some(id), .. } => Some(Arc::new(FixedTenant::new(id))),
            Self { table: Some(entries), .. } => {
                let table = TenantTable::new();
                for (pattern, id) in entries {
                    if let Some(pattern) = faults.parse(format_args!("{key}.table.{pattern}"), pattern) {
                        table.insert(pattern, Tenant::new(id));
                    }
                }
                Some(Arc::new(table))
            }
            _ => {
                faults.add(format_args!("{key}.paths"), "the table maps nobody; set paths, fixed or table");
                None
            }
        }
    }
}
