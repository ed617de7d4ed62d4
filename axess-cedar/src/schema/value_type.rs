//! The types of entities' attributes and tags.

use std::collections::{BTreeMap, HashMap};

use serde_json::Value;

/// Ends a loop of common types, which Cedar has refused before we come here.
const MAX_DEPTH: usize = 64;

/// The schema's common types, by full name.
pub(super) type Aliases<'a> = HashMap<String, &'a Value>;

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
    /// A type that we do not know. Only Cedar can read such a value.
    Other,
}

impl ValueType {
    /// `declared` is a type in Cedar's JSON for schemas, with its names resolved.
    pub(super) fn of(declared: &Value, aliases: &Aliases<'_>) -> Self {
        Self::read(declared, aliases, MAX_DEPTH).unwrap_or(Self::Other)
    }

    fn read(declared: &Value, aliases: &Aliases<'_>, depth: usize) -> Option<Self> {
        let depth = depth.checked_sub(1)?;
        let inner = |declared| Self::read(declared, aliases, depth).unwrap_or(Self::Other);
        let name = declared.get("type")?.as_str()?;
        if let Some(alias) = aliases.get(name) {
            return Some(inner(alias));
        }
        Some(match name.strip_prefix("__cedar::").unwrap_or(name) {
            "String" => Self::String,
            "Long" => Self::Long,
            "Bool" | "Boolean" => Self::Bool,
            "datetime" => Self::Datetime,
            "decimal" => Self::Decimal,
            "duration" => Self::Duration,
            "ipaddr" => Self::IpAddress,
            "Entity" => Self::Entity(declared.get("name")?.as_str()?.to_owned()),
            "Set" => Self::Set(Box::new(inner(declared.get("element")?))),
            "Record" => {
                let mut attributes = Attributes::new();
                for (name, member) in declared.get("attributes")?.as_object()? {
                    let is_required = member.get("required").is_none_or(|required| required != false);
                    attributes.insert(name.clone(), Attribute { value_type: inner(member), is_required });
                }
                Self::Record(attributes)
            }
            _ => Self::Other,
        })
    }
}
