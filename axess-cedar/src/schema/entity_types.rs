//! What the schema lets us build for each entity type.

use std::collections::BTreeSet;

use cedar_policy::EntityTypeName;
use foldhash::HashMap;
use serde_json::{Value, json};

use super::value_type::{Aliases, Attributes, ValueType};

/// By full name, such as `Billing::Invoice`.
pub(crate) struct EntityTypes(HashMap<String, EntityType>);

pub(crate) struct EntityType {
    pub(crate) name: EntityTypeName,
    /// `None` means that the declaration has a part that we do not know.
    pub(crate) shape: Option<Shape>,
    /// The only IDs that an enumerated type has.
    pub(crate) ids: Option<BTreeSet<String>>,
    tenant: TenantAttribute,
}

/// What an entity of one type must have, and may have.
pub(crate) struct Shape {
    pub(crate) attributes: Attributes,
    pub(crate) tags: Option<ValueType>,
    /// The types that it can be in, directly or not.
    pub(crate) ancestors: BTreeSet<String>,
}

/// How an entity type declares its attribute `tenant`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TenantAttribute {
    Undeclared,
    /// `tenant: String`.
    Text,
    /// `tenant: Tenant`.
    Entity,
    /// Any other type, which no tenant's ID can be compared with.
    Other,
}

impl EntityTypes {
    /// `document` is the whole of `schema` in Cedar's JSON, with its type names resolved.
    pub(super) fn of(schema: &cedar_policy::Schema, document: &Value) -> Result<Self, serde_json::Error> {
        let aliases: Aliases<'_> = declarations(document, "commonTypes").collect();
        let declared: HashMap<_, _> = declarations(document, "entityTypes").collect();
        let mut types = HashMap::default();
        for name in schema.entity_types() {
            let Some(declaration) = declared.get(&name.to_string()) else { continue };
            let tenant = match declaration.pointer("/shape/attributes/tenant") {
                Some(declared) => TenantAttribute::of(&ValueType::of(declared, &aliases)),
                None => TenantAttribute::Undeclared,
            };
            let ids = declaration.get("enum").cloned().map(serde_json::from_value).transpose()?;
            let ancestors = schema.ancestors(name).into_iter().flatten().map(ToString::to_string).collect();
            let shape = Shape::of(declaration, ancestors, &aliases);
            types.insert(name.to_string(), EntityType { name: name.clone(), shape, ids, tenant });
        }
        Ok(Self(types))
    }

    pub(crate) fn get(&self, entity_type: &str) -> Option<&EntityType> {
        self.0.get(entity_type)
    }

    pub(crate) fn tenant_attribute(&self, entity_type: &str) -> TenantAttribute {
        self.0.get(entity_type).map_or(TenantAttribute::Undeclared, |declared| declared.tenant)
    }

    /// `None` means that the type is not enumerated, and has any ID.
    pub(crate) fn ids(&self, entity_type: &str) -> Option<&BTreeSet<String>> {
        self.0.get(entity_type)?.ids.as_ref()
    }
}

impl Shape {
    fn of(declaration: &Value, ancestors: BTreeSet<String>, aliases: &Aliases<'_>) -> Option<Self> {
        let known = ["annotations", "enum", "memberOfTypes", "shape", "tags"];
        if !declaration.as_object()?.keys().all(|key| known.contains(&key.as_str())) {
            return None;
        }
        let attributes = match declaration.get("shape").map(|shape| ValueType::of(shape, aliases)) {
            None => Attributes::new(),
            Some(ValueType::Record(attributes)) => attributes,
            Some(_) => return None,
        };
        Some(Self {
            attributes,
            tags: declaration.get("tags").map(|tags| ValueType::of(tags, aliases)),
            ancestors,
        })
    }
}

impl TenantAttribute {
    /// The attribute's value for this tenant, in Cedar's JSON, if it can have one.
    pub(crate) fn value(self, tenant: &str) -> Option<Value> {
        match self {
            Self::Text => Some(tenant.into()),
            Self::Entity => Some(json!({ "type": "Tenant", "id": tenant })),
            Self::Undeclared | Self::Other => None,
        }
    }

    fn of(declared: &ValueType) -> Self {
        match declared {
            ValueType::String => Self::Text,
            ValueType::Entity(name) if name == "Tenant" => Self::Entity,
            _ => Self::Other,
        }
    }
}

/// The declarations in one section of every namespace, by full name.
fn declarations<'a>(document: &'a Value, section: &'a str) -> impl Iterator<Item = (String, &'a Value)> {
    document.as_object().into_iter().flatten().flat_map(move |(namespace, sections)| {
        let declared = sections.get(section).and_then(Value::as_object).into_iter().flatten();
        declared.map(move |(name, declaration)| match namespace.as_str() {
            "" => (name.clone(), declaration),
            _ => (format!("{namespace}::{name}"), declaration),
        })
    })
}
