//! Writes a case as a person would.

use serde_json::Value;

/// The keys of a case, in the order in which a person would write them.
const KEYS: [&str; 20] = [
    "caller",
    "via",
    "tenant",
    "service",
    "request",
    "message",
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

/// A `[[case]]` table with the members of `case`, which holds no `null`.
pub(crate) fn case_text(case: &Value, name: &str, expect: &str) -> String {
    let line = |key: &str, value: &Value| match (key, value) {
        ("entities", Value::Array(entities)) if !entities.is_empty() => {
            let lines = entities.iter().map(|entity| format!("    {},\n", in_toml(entity)));
            format!("entities = [\n{}]\n", lines.collect::<String>())
        }
        _ => format!("{key} = {}\n", in_toml(value)),
    };
    let lines: String = KEYS.iter().filter_map(|key| Some(line(key, case.get(key)?))).collect();
    format!("[[case]]\n{}{lines}{}", line("name", &name.into()), line("expect", &expect.into()))
}

fn in_toml(value: &Value) -> String {
    toml::Value::try_from(value).map(|value| value.to_string()).unwrap_or_default()
}
