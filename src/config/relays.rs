//! `relays` and `[[relay]]`.

use axess_core::relay::{LimitedRelay, Relays};
use serde::Deserialize;

use super::faults::Faults;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [[relay]] table")]
pub(super) struct RelayTable {
    id: Option<String>,
    speaks_for: Vec<String>,
}

pub(super) fn relays(unlimited: &[String], limited: &[RelayTable], faults: &mut Faults) -> Relays {
    let mut relays = Relays { unlimited: faults.parse_each("relays", unlimited), limited: Vec::new() };
    for (index, RelayTable { id, speaks_for }) in limited.iter().enumerate() {
        let (id_key, speaks_for_key) = (format!("relay[{index}].id"), format!("relay[{index}].speaks_for"));
        let id =
            faults.required(&id_key, id, "the gateway's SPIFFE ID").and_then(|id| faults.parse(&id_key, id));
        if speaks_for.is_empty() {
            faults.add(
                &speaks_for_key,
                r#"it is missing or empty; list the gateway's clients, as in ["spiffe://partners.example.com/*"]"#,
            );
        }
        let speaks_for = faults.parse_each(&speaks_for_key, speaks_for);
        relays.limited.extend(id.map(|id| LimitedRelay { id, speaks_for }));
    }
    relays
}
