//! A request that was found, as a report shows it.

use serde_json::Value;

use super::{side::Side, verdict::Example};

/// The keys of a case, in the order in which a person would write them.
const KEYS: [&str; 19] = [
    "caller",
    "via",
    "tenant",
    "service",
    "request",
    "action",
    "resource",
    "resource_tenant",
    "at",
    "source_ip",
    "host",
    "headers",
    "relay",
    "certificate",
    "token",
    "user",
    "attributes",
    "context",
    "entities",
];

/// The case is for `side`'s config, and has `expect` as its outcome.
pub(super) fn example(witness: &Value, side: &Side, name: &str, expect: &str) -> Example {
    let case = side.case_for(witness);
    let text = |key| case.get(key).and_then(Value::as_str);
    let line = |key: &str, value: &Value| match (key, value) {
        ("entities", Value::Array(entities)) if !entities.is_empty() => {
            let lines = entities.iter().map(|entity| format!("    {},\n", in_toml(entity)));
            format!("entities = [\n{}]\n", lines.collect::<String>())
        }
        _ => format!("{key} = {}\n", in_toml(value)),
    };
    let lines: String = KEYS.iter().filter_map(|key| Some(line(key, case.get(key)?))).collect();
    let request = match (text("action"), text("resource")) {
        (Some(action), Some(resource)) => format!("{action} on {resource}"),
        _ => text("request").unwrap_or_default().to_owned(),
    };
    Example {
        caller: text("caller").map(str::to_owned),
        request,
        case: format!("[[case]]\n{}{lines}{}", line("name", &name.into()), line("expect", &expect.into())),
    }
}

/// A model holds no `null`, which is all that TOML lacks.
fn in_toml(value: &Value) -> String {
    toml::Value::try_from(value).map(|value| value.to_string()).unwrap_or_default()
}
