//! A schema in Cedar's JSON, which unlike a parsed one can be changed.

use serde_json::{Map, Value, json};

pub(super) const COMMON_TYPES: &str = "commonTypes";
pub(super) const ENTITY_TYPES: &str = "entityTypes";
pub(super) const ACTIONS: &str = "actions";

/// Declarations by namespace, section and name. The top level is the namespace `""`.
pub(super) type Namespaces = Map<String, Value>;

#[derive(Clone, Default)]
pub(super) struct SchemaDocument(Namespaces);

impl SchemaDocument {
    pub(super) fn from_json(json: Value) -> Self {
        match json {
            Value::Object(namespaces) => Self(namespaces),
            _ => Self::default(),
        }
    }

    pub(super) fn into_json(self) -> Value {
        Value::Object(self.0)
    }

    pub(super) fn namespaces(&self) -> &Namespaces {
        &self.0
    }

    fn section(&self, namespace: &str, section: &str) -> Option<&Map<String, Value>> {
        self.0.get(namespace)?.get(section)?.as_object()
    }

    pub(super) fn get(&self, namespace: &str, section: &str, name: &str) -> Option<&Value> {
        self.section(namespace, section)?.get(name)
    }

    pub(super) fn get_mut(&mut self, namespace: &str, section: &str, name: &str) -> Option<&mut Value> {
        self.0.get_mut(namespace)?.get_mut(section)?.get_mut(name)
    }

    /// The members of one record in our `Context`, such as `request`.
    pub(super) fn members_of_context(&mut self, record: &str) -> Option<&mut Map<String, Value>> {
        let context = self.get_mut("", COMMON_TYPES, "Context")?;
        context.get_mut("attributes")?.get_mut(record)?.get_mut("attributes")?.as_object_mut()
    }

    /// Whether the namespace has a common type or an entity type of this name.
    pub(super) fn has_type(&self, namespace: &str, name: &str) -> bool {
        [COMMON_TYPES, ENTITY_TYPES].iter().any(|section| self.get(namespace, section, name).is_some())
    }

    /// Whether this section of some namespace has the name.
    pub(super) fn declares_anywhere(&self, section: &str, name: &str) -> bool {
        self.0.keys().any(|namespace| self.get(namespace, section, name).is_some())
    }

    /// The namespace and the name of each declaration in this section.
    pub(super) fn names(&self, section: &str) -> Vec<(String, String)> {
        let in_namespace = |namespace: &String| {
            let names = self.section(namespace, section).into_iter().flat_map(Map::keys);
            names.map(|name| (namespace.clone(), name.clone())).collect::<Vec<_>>()
        };
        self.0.keys().flat_map(in_namespace).collect()
    }

    pub(super) fn insert(&mut self, namespace: &str, section: &str, name: &str, declaration: Value) {
        let sections = self.0.entry(namespace).or_insert_with(|| json!({ ENTITY_TYPES: {}, ACTIONS: {} }));
        if let Value::Object(sections) = sections
            && let Value::Object(declarations) = sections.entry(section).or_insert_with(|| json!({}))
        {
            declarations.insert(name.to_owned(), declaration);
        }
    }

    pub(super) fn remove(&mut self, namespace: &str, section: &str, name: &str) -> Option<Value> {
        self.0.get_mut(namespace)?.get_mut(section)?.as_object_mut()?.remove(name)
    }

    /// Adds the declarations of `other`, in place of any that have the same name.
    pub(super) fn add(&mut self, mut other: Self) {
        for section in [COMMON_TYPES, ENTITY_TYPES, ACTIONS] {
            for (name, declaration) in other.section("", section).into_iter().flatten() {
                self.insert("", section, name, declaration.clone());
            }
        }
        other.0.remove("");
        self.0.extend(other.0);
    }

    /// The declaration with full names for the types of its namespace, so that it means the same anywhere.
    pub(super) fn qualified(&self, namespace: &str, declaration: &Value) -> Value {
        let mut declaration = declaration.clone();
        for_each_type_name(&mut declaration, &mut |name| {
            if self.has_type(namespace, name) {
                *name = full_name(namespace, name);
            }
        });
        declaration
    }

    /// Whether some declaration refers to a type by this name, in any namespace.
    pub(super) fn refers_to(&self, wanted: &str) -> bool {
        let mut is_found = false;
        for_each_type_name(&mut self.clone().into_json(), &mut |name| {
            is_found |= split_name(name).1 == wanted
        });
        is_found
    }
}

pub(super) fn record(attributes: Map<String, Value>) -> Value {
    json!({ "type": "Record", "attributes": attributes })
}

pub(super) fn members_of(record: &Value) -> Map<String, Value> {
    record.get("attributes").and_then(Value::as_object).cloned().unwrap_or_default()
}

pub(super) fn full_name(namespace: &str, name: &str) -> String {
    if namespace.is_empty() { name.to_owned() } else { format!("{namespace}::{name}") }
}

/// The namespace of a type's full name, and the rest.
pub(super) fn split_name(full_name: &str) -> (&str, &str) {
    full_name.rsplit_once("::").unwrap_or(("", full_name))
}

/// Cedar writes each reference in its own syntax as `EntityOrCommon`, and lists of entity types as plain names.
fn for_each_type_name(value: &mut Value, visit: &mut impl FnMut(&mut String)) {
    let Value::Object(members) = value else { return };
    let is_reference = members.get("type").is_some_and(|kind| kind == "EntityOrCommon");
    for (key, member) in members {
        match (key.as_str(), member) {
            ("name", Value::String(name)) if is_reference => visit(name),
            ("memberOfTypes" | "principalTypes" | "resourceTypes", Value::Array(types)) => {
                for entity_type in types {
                    if let Value::String(name) = entity_type {
                        visit(name);
                    }
                }
            }
            (_, member) => for_each_type_name(member, visit),
        }
    }
}
