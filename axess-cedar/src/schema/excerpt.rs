//! The part of a schema that some actions and entity types depend on.

use serde_json::Value;

use super::document::{ACTIONS, COMMON_TYPES, ENTITY_TYPES, SchemaDocument, split_name};

/// `actions` are namespaces and IDs, and must include their groups. `types` are full names.
///
/// `None` means that it would need the type of an action, as for an attribute. Any action may then matter.
pub(super) fn excerpt<'a>(
    whole: &'a Value,
    actions: &'a [(String, String)],
    types: impl Iterator<Item = &'a str>,
) -> Option<Value> {
    let mut excerpt = SchemaDocument::default();
    let mut to_visit: Vec<_> = types.map(|name| ("", name)).collect();
    for (namespace, id) in actions {
        let declaration = whole.get(namespace)?.get(ACTIONS)?.get(id)?;
        add_strings(namespace, declaration.get("appliesTo").unwrap_or(&Value::Null), &mut to_visit);
        excerpt.insert(namespace, ACTIONS, id, declaration.clone());
    }
    while let Some((written_in, written)) = to_visit.pop() {
        let (namespace, name) = split_name(written);
        if name == "Action" {
            return None;
        }
        // It takes all that the name could mean, so Cedar resolves it as it does in the whole schema.
        for home in [namespace, written_in] {
            for section in [COMMON_TYPES, ENTITY_TYPES] {
                if let Some(declaration) = whole.get(home).and_then(|own| own.get(section)?.get(name))
                    && excerpt.get(home, section, name).is_none()
                {
                    add_strings(home, declaration, &mut to_visit);
                    excerpt.insert(home, section, name, declaration.clone());
                }
            }
        }
    }
    Some(excerpt.into_json())
}

/// Each string in a declaration is taken for the name of a type. One too many only makes the excerpt larger.
fn add_strings<'a>(namespace: &'a str, value: &'a Value, found: &mut Vec<(&'a str, &'a str)>) {
    match value {
        Value::String(text) => found.push((namespace, text)),
        Value::Array(items) => items.iter().for_each(|item| add_strings(namespace, item, found)),
        Value::Object(members) => members.values().for_each(|member| add_strings(namespace, member, found)),
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}
