//! A type with its names resolved, and each common type written out.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use super::{
    document::{Namespaces, full_name, record},
    names::{Meaning, Name, meaning},
};

/// The members of a record, or the attributes of an entity, by name.
pub(crate) type Attributes = BTreeMap<String, Attribute>;

pub(crate) struct Attribute {
    pub(crate) value_type: ValueType,
    pub(crate) is_required: bool,
}

pub(crate) enum ValueType {
    String,
    Long,
    Bool,
    Datetime,
    Decimal,
    Duration,
    IpAddress,
    /// With the full name of its type.
    Entity(String),
    Set(Box<ValueType>),
    Record(Attributes),
}

impl ValueType {
    /// `declared` is a type in Cedar's JSON. `None` means that it has a loop, or a type that we do not know.
    pub(super) fn of(schema: &Namespaces, written_in: &str, declared: &Value) -> Option<Self> {
        Self::read(schema, written_in, declared, &mut Vec::new())
    }

    /// `open` holds the common types that `declared` is inside. The schema's limits bound the depth.
    fn read<'a>(
        schema: &'a Namespaces,
        written_in: &'a str,
        declared: &'a Value,
        open: &mut Vec<Name<'a>>,
    ) -> Option<Self> {
        let mut inner = |declared| Self::read(schema, written_in, declared, open);
        Some(match meaning(schema, written_in, declared)? {
            Meaning::Common(name, declaration) => {
                if open.contains(&name) {
                    return None;
                }
                open.push(name);
                let written_out = Self::read(schema, name.0, declaration, open);
                open.pop();
                written_out?
            }
            Meaning::Entity((home, name)) => Self::Entity(full_name(home, name)),
            Meaning::BuiltIn("String") => Self::String,
            Meaning::BuiltIn("Long") => Self::Long,
            Meaning::BuiltIn("Bool" | "Boolean") => Self::Bool,
            Meaning::BuiltIn("datetime") => Self::Datetime,
            Meaning::BuiltIn("decimal") => Self::Decimal,
            Meaning::BuiltIn("duration") => Self::Duration,
            Meaning::BuiltIn("ipaddr") => Self::IpAddress,
            Meaning::BuiltIn("Set") => Self::Set(Box::new(inner(declared.get("element")?)?)),
            Meaning::BuiltIn("Record") => {
                let mut attributes = Attributes::new();
                for (name, member) in declared.get("attributes")?.as_object()? {
                    let is_required = member.get("required").is_none_or(|required| required != false);
                    attributes.insert(name.clone(), Attribute { value_type: inner(member)?, is_required });
                }
                Self::Record(attributes)
            }
            Meaning::BuiltIn(_) => return None,
        })
    }

    /// In Cedar's JSON, in the one spelling that no declaration can give another meaning.
    pub(super) fn to_json(&self) -> Value {
        let extension = |name| json!({ "type": "Extension", "name": name });
        match self {
            Self::String => json!({ "type": "String" }),
            Self::Long => json!({ "type": "Long" }),
            Self::Bool => json!({ "type": "Boolean" }),
            Self::Datetime => extension("datetime"),
            Self::Decimal => extension("decimal"),
            Self::Duration => extension("duration"),
            Self::IpAddress => extension("ipaddr"),
            Self::Entity(name) => json!({ "type": "Entity", "name": name }),
            Self::Set(element) => json!({ "type": "Set", "element": element.to_json() }),
            Self::Record(attributes) => {
                let mut members = Map::new();
                for (name, Attribute { value_type, is_required }) in attributes {
                    let mut member = value_type.to_json();
                    if let (false, Value::Object(member)) = (is_required, &mut member) {
                        member.insert("required".into(), false.into());
                    }
                    members.insert(name.clone(), member);
                }
                record(members)
            }
        }
    }
}
