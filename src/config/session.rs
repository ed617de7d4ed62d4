//! `[session]`.

use axess_core::IdPattern;
use serde::Deserialize;

use super::faults::Faults;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [session] table")]
pub(super) struct SessionTable {
    cross_tenant_workloads: Vec<String>,
}

impl SessionTable {
    pub(super) fn cross_tenant_workloads(&self, has_authz: bool, faults: &mut Faults) -> Vec<IdPattern> {
        if has_authz && !self.cross_tenant_workloads.is_empty() {
            faults.add(
                "session",
                "the authorization server sees no session; set cross_tenant_workloads on an [[issuer]]",
            );
        }
        faults.parse_each("session.cross_tenant_workloads", &self.cross_tenant_workloads)
    }
}
