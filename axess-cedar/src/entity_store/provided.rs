//! An entity of the application's, with the tenant that it or the request names filled in.

use serde_json::{Map, Value, json};

use super::{error::EntityError, stored::StatedTenant};
use crate::{entity::Entity, schema::EntityTypes};

pub(super) struct ProvidedEntity<'a> {
    pub(super) entity: &'a Entity,
    /// The value for the attribute `tenant`, where the entity has none of its own.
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
        if let (Some(given), Some(attribute)) = (&entity.tenant, StatedTenant::of(own_attribute).id())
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
        Ok(Self { entity, added_attribute })
    }

    /// What the application says in the attribute `tenant`. `read` is what the entity has there, once it is built.
    pub(super) fn stated_tenant(&self, read: StatedTenant) -> StatedTenant {
        match (&self.entity.tenant, &self.added_attribute) {
            (Some(given), Some(_)) => StatedTenant::Id(given.clone()),
            _ if self.entity.attributes.get("tenant").is_some_and(Value::is_null) => StatedTenant::Null,
            // The request's tenant is only a claim.
            (None, Some(_)) => StatedTenant::Nothing,
            (_, None) => read,
        }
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
