//! `relays` and `[[relay]]`.

use axess_trust::TrustBuilder;
use serde::Deserialize;

use super::{faults::Faults, values::BuilderExt};

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [[relay]] table")]
pub(super) struct RelayTable {
    id: Option<String>,
    speaks_for: Vec<String>,
}

pub(super) fn apply(
    unlimited: &[String],
    limited: &[RelayTable],
    builder: TrustBuilder,
    faults: &mut Faults<'_>,
) -> TrustBuilder {
    let mut builder = builder.with_each(faults.parse_each("relays", unlimited), TrustBuilder::relay);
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
        builder = builder.with(id, |builder, id| builder.relay_for(id, speaks_for));
    }
    builder
}
