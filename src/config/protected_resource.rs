//! `[protected_resource]`.

use serde::Deserialize;

use super::faults::Faults;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [protected_resource] table")]
pub(super) struct ProtectedResourceTable {
    url: Option<String>,
}

impl ProtectedResourceTable {
    pub(super) fn url(&self, faults: &mut Faults) -> Option<String> {
        faults
            .required(
                "protected_resource.url",
                &self.url,
                "the URL that clients call, such as https://api.example.com",
            )
            .cloned()
    }
}
