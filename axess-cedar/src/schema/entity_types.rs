//! What the schema lets us build for each entity type.

use std::collections::BTreeSet;

use cedar_policy::EntityTypeName;
use foldhash::HashMap;
use serde_json::{Value, json};

use super::{
    document::{ENTITY_TYPES, Namespaces, full_name},
    names::declarations,
    value_type::{Attributes, ValueType},
};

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
    /// `document` is the whole of `schema` in Cedar's JSON.
    pub(super) fn of(
        schema: &cedar_policy::Schema,
        document: &Namespaces,
    ) -> Result<Self, serde_json::Error> {
        let names: HashMap<_, _> = schema.entity_types().map(|name| (name.to_string(), name)).collect();
        let mut types = HashMap::default();
        for ((namespace, name), declaration) in declarations(document, ENTITY_TYPES) {
            let Some(&name) = names.get(&full_name(namespace, name)) else { continue };
            let read = |declared: &Value| ValueType::of(document, namespace, declared);
            let tenant = match declaration.pointer("/shape/attributes/tenant").map(read) {
                Some(Some(ValueType::String)) => TenantAttribute::Text,
                Some(Some(ValueType::Entity(kind))) if kind == "Tenant" => TenantAttribute::Entity,
                Some(_) => TenantAttribute::Other,
                None => TenantAttribute::Undeclared,
            };
            let ids = declaration.get("enum").cloned().map(serde_json::from_value).transpose()?;
            let ancestors = schema.ancestors(name).into_iter().flatten().map(ToString::to_string).collect();
            let shape = Shape::of(declaration, ancestors, read);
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
    fn of(
        declaration: &Value,
        ancestors: BTreeSet<String>,
        read: impl Fn(&Value) -> Option<ValueType>,
    ) -> Option<Self> {
        let known = ["annotations", "enum", "memberOfTypes", "shape", "tags"];
        if !declaration.as_object()?.keys().all(|key| known.contains(&key.as_str())) {
            return None;
        }
        let attributes = match declaration.get("shape").map(&read) {
            None => Attributes::new(),
            Some(Some(ValueType::Record(attributes))) => attributes,
            Some(_) => return None,
        };
        let tags = match declaration.get("tags") {
            Some(tags) => Some(read(tags)?),
            None => None,
        };
        Some(Self { attributes, tags, ancestors })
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
}
