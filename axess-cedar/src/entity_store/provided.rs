//! An entity of the application's, with the tenant that it or the request names filled in.

use serde_json::{Map, Value, json};

use super::{error::EntityError, stored::StatedTenant};
use crate::{entity::Entity, schema::EntityTypes};

pub(super) struct ProvidedEntity<'a> {
    pub(super) entity: &'a Entity,
    /// What the application says in the attribute `tenant`. The request's tenant is only a claim, and is never here.
    pub(super) tenant: StatedTenant,
    /// The value for that attribute, where the entity has none of its own.
    added_attribute: Option<Value>,
}

impl<'a> ProvidedEntity<'a> {
    /// The schema may require the attribute `tenant`, which only the route gives. So `named_tenant` fills it in.
    pub(super) fn new(
        entity: &'a Entity,
        named_tenant: Option<&str>,
        types: &EntityTypes,
    ) -> Result<Self, EntityError> {
        let own_attribute = entity.attributes.get("tenant");
        let mut tenant = StatedTenant::of(own_attribute);
        if let (Some(given), Some(attribute)) = (&entity.tenant, tenant.id())
            && given != attribute
        {
            return Err(EntityError::TwoTenants { given: given.clone(), attribute: attribute.to_owned() });
        }
        // No attribute is replaced, so that one of the wrong type stays for the schema to refuse.
        let mut added_attribute = None;
        if own_attribute.is_none_or(Value::is_null)
            && let Some(id) = entity.tenant.as_deref().or(named_tenant)
        {
            added_attribute = types.tenant_attribute(&entity.kind).value(id);
        }
        if let (Some(given), Some(_)) = (&entity.tenant, &added_attribute) {
            tenant = StatedTenant::Id(given.clone());
        }
        Ok(Self { entity, tenant, added_attribute })
    }

    /// Those that are `null` are absent.
    pub(super) fn attributes(&self) -> impl Iterator<Item = (&str, &Value)> {
        let added = self.added_attribute.as_ref().map(|value| ("tenant", value));
        present_members(&self.entity.attributes).chain(added)
    }

    /// The type and the ID of each.
    pub(super) fn parents(&self) -> impl Iterator<Item = (&str, &str)> {
        let given = self.entity.parents.iter().map(|(kind, id)| (kind.as_str(), id.as_str()));
        given.chain(self.entity.tenant.as_deref().map(|tenant| ("Tenant", tenant)))
    }

    /// In Cedar's JSON.
    pub(super) fn to_json(&self) -> Value {
        let name = |(kind, id): (&str, &str)| json!({ "type": kind, "id": id });
        json!({
            "uid": name((&self.entity.kind, &self.entity.id)),
            "attrs": Value::from_iter(self.attributes().map(|(name, value)| (name, value.clone()))),
            "parents": Value::from_iter(self.parents().map(name)),
            "tags": self.entity.tags,
        })
    }
}

pub(super) fn present_members(members: &Map<String, Value>) -> impl Iterator<Item = (&str, &Value)> {
    members.iter().filter(|(_, value)| !value.is_null()).map(|(name, value)| (name.as_str(), value))
}
