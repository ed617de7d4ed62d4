//! A schema's declarations with every name resolved, for the proofs.

use std::collections::BTreeMap;

use axess_core::BoxError;
use cedar_policy::SchemaFragment;
use serde_json::{Value, json};

use super::{
    document::{ACTIONS, ENTITY_TYPES, Namespaces, SchemaDocument, full_name, split_name},
    names::{declarations, find},
    value_type::ValueType,
};

/// Declarations in Cedar's JSON. Each name in them is a full one, and no common type is left.
#[derive(Debug)]
pub struct ResolvedSchema {
    /// By full name.
    pub entity_types: BTreeMap<String, Value>,
    /// The context of each action, by the action's namespace and ID. A group has `null`.
    pub contexts: BTreeMap<(String, String), Value>,
    /// Axess's own `Context`, which a route without an action has.
    pub our_context: Value,
}

impl ResolvedSchema {
    /// `text` is the whole schema of a loaded policy set, which is therefore within the limits.
    pub fn parse(text: &str) -> Result<Self, BoxError> {
        let document =
            SchemaDocument::from_json(SchemaFragment::from_cedarschema_str(text)?.0.to_json_value()?);
        Ok(Self::of(document.namespaces()).ok_or("the schema has a type that Axess does not know")?)
    }

    fn of(schema: &Namespaces) -> Option<Self> {
        let resolve =
            |written_in, declared: &Value| Some(ValueType::of(schema, written_in, declared)?.to_json());
        let (mut entity_types, mut contexts) = (BTreeMap::new(), BTreeMap::new());
        for ((namespace, name), declaration) in declarations(schema, ENTITY_TYPES) {
            let resolve_parent = |parent: &Value| {
                let (_, (home, name), _) =
                    find(schema, &[ENTITY_TYPES], namespace, split_name(parent.as_str()?))?;
                Some(full_name(home, name))
            };
            let mut resolved = declaration.as_object()?.clone();
            resolved.remove("annotations");
            for (key, part) in &mut resolved {
                match key.as_str() {
                    "shape" | "tags" => *part = resolve(namespace, part)?,
                    "memberOfTypes" => {
                        *part = part.as_array()?.iter().map(resolve_parent).collect::<Option<_>>()?
                    }
                    _ => {}
                }
            }
            entity_types.insert(full_name(namespace, name), resolved.into());
        }
        for ((namespace, id), action) in declarations(schema, ACTIONS) {
            let context = match action.pointer("/appliesTo/context") {
                Some(context) => resolve(namespace, context)?,
                None => Value::Null,
            };
            contexts.insert((namespace.to_owned(), id.to_owned()), context);
        }
        Some(Self { entity_types, contexts, our_context: resolve("", &json!({ "type": "Context" }))? })
    }
}

#[cfg(test)]
mod tests {
    use cedar_policy::Schema;

    use super::*;

    /// Its names mean different types in different places.
    const SCHEMA: &str = r#"
        type Context = { at: datetime, from?: ipaddr };
        type Both = Long;
        entity Both;
        entity decimal;
        entity Top { common: Both, entity: decimal, built_in: __cedar::decimal, far: A::Pair, act: Action };
        action Top;
        namespace A {
            type ipaddr = Set<Near>;
            type Pair = { near: Near, text: String, context: Context };
            entity String;
            entity Near in [Both, Far] { shadowed: ipaddr, act: Action, flag: Bool } tags Pair;
            entity Far { plain: __cedar::String, span?: duration };
            action Own;
        }
        namespace B {
            type Chain = A::Pair;
            entity Near in [A::Near] { pair: Chain, text: String, act: Action, address: ipaddr };
        }"#;

    #[test]
    fn each_name_means_what_it_means_to_cedar() {
        let mut written_out = SchemaDocument::default();
        for (name, declaration) in ResolvedSchema::parse(SCHEMA).unwrap().entity_types {
            let (namespace, name) = split_name(&name);
            written_out.insert(namespace, ENTITY_TYPES, name, declaration);
        }
        written_out.insert("", ACTIONS, "Top", json!({}));
        written_out.insert("A", ACTIONS, "Own", json!({}));
        let ours = Schema::from_json_value(written_out.into_json()).unwrap();
        let cedars = Schema::from_cedarschema_str(SCHEMA).unwrap().0;
        assert_eq!(ours.as_ref(), cedars.as_ref());
    }
}
