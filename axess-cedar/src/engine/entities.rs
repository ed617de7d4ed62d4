//! The entities that one request can reach: the application's, and then the static ones.

use axess_core::{ConfigError, ConfigErrorKind, Reason, Rejection, decision::Target, error::from_typed};
use cedar_policy::{EntityId, EntityTypeName, EntityUid};
use foldhash::HashSet;
use serde_json::Value;

use super::{
    own_context::{self, OwnContext},
    query::Query,
};
use crate::{
    entity::Entity,
    entity_store::{EntityError, EntityStore, StoredEntity, WorkloadData, has_null_tenant},
    schema::{Schema, TargetError, TenantAttribute},
};

/// What all requests under one policy set share.
pub(super) struct StaticData {
    pub(super) schema: Schema,
    pub(super) entities: EntityStore,
    workload_type: EntityTypeName,
    tenant_type: EntityTypeName,
    trust_domain_type: EntityTypeName,
}

pub(super) struct RequestEntities<'a> {
    pub(super) data: &'a StaticData,
    /// The application's entities, which hide static ones of the same name.
    pub(super) provided: EntityStore,
    pub(super) principal: EntityUid,
    /// The principal's tenant, trust domain and groups.
    pub(super) principal_parents: HashSet<EntityUid>,
    pub(super) action: &'a EntityUid,
    pub(super) resource: EntityUid,
    /// The application's part of the context, which can lead to more entities.
    pub(super) own_context: Option<OwnContext>,
    /// How the resource's type declares its tenant.
    pub(super) tenant_attribute: TenantAttribute,
    /// The application's resource stated no tenant. Its attribute in `provided` is then the request's, and proves nothing.
    pub(super) has_tenant_from_request: bool,
}

impl StaticData {
    pub(super) fn new(schema: Schema, entities: EntityStore) -> Result<Self, ConfigError> {
        let name = |text: &str| text.parse().map_err(|error| from_typed(ConfigErrorKind::Policy, error));
        Ok(Self {
            schema,
            entities,
            workload_type: name("Workload")?,
            tenant_type: name("Tenant")?,
            trust_domain_type: name("TrustDomain")?,
        })
    }

    pub(super) fn tenant(&self, id: &str) -> EntityUid {
        uid(&self.tenant_type, id)
    }

    pub(super) fn is_tenant(&self, uid: &EntityUid) -> bool {
        *uid.type_name() == self.tenant_type
    }
}

/// Builds the name from its parts. An ID is the caller's text, and is never parsed as Cedar.
fn uid(entity_type: &EntityTypeName, id: &str) -> EntityUid {
    EntityUid::from_type_name_and_id(entity_type.clone(), EntityId::new(id))
}

impl<'a> RequestEntities<'a> {
    /// An error is the service's own: it asks about something that its schema does not allow.
    pub(super) fn new(data: &'a StaticData, query: &Query<'_>) -> Result<Self, Rejection> {
        let (schema, target, caller) = (&data.schema, query.target, query.principal);
        let unfit_target = |error: TargetError| Reason::Misconfigured.because(error.to_string());
        let action = schema.check_target(target).map_err(unfit_target)?;
        let own_context = own_context::read(query, action, schema).map_err(|error| {
            Reason::Misconfigured
                .because(format!("the application's context does not fit the schema: {error}"))
        })?;
        schema.check_tenant_attribute(target).map_err(unfit_target)?;
        let Some(resource_type) = schema.resource_type(&target.resource_type) else {
            return Err(Reason::Misconfigured.because("the resource type is not in the schema"));
        };
        let mut entities = Self {
            data,
            provided: EntityStore::default(),
            principal: uid(&data.workload_type, caller.workload_id.as_str()),
            principal_parents: HashSet::default(),
            action: &action.uid,
            own_context,
            resource: uid(resource_type, &target.resource_id),
            tenant_attribute: schema.entity_types.tenant_attribute(&target.resource_type),
            has_tenant_from_request: false,
        };
        for entity in query.entities {
            entities.add_provided(entity, target).map_err(|error| {
                Reason::Misconfigured
                    .because(format!("an entity of the application does not fit the schema: {error}"))
            })?;
        }
        let from_credential =
            [data.tenant(&caller.tenant_id), uid(&data.trust_domain_type, caller.trust_domain.as_str())];
        entities.principal_parents =
            entities.groups_of(&entities.principal).cloned().chain(from_credential).collect();
        Ok(entities)
    }

    pub(super) fn principal_and_ancestors(&self) -> HashSet<EntityUid> {
        self.with_ancestors(self.principal_parents.iter().chain([&self.principal]).collect())
    }

    /// These entities, and all that they are in.
    pub(super) fn with_ancestors<'u>(&'u self, mut to_visit: Vec<&'u EntityUid>) -> HashSet<EntityUid> {
        let mut found = HashSet::default();
        while let Some(uid) = to_visit.pop() {
            if found.insert(uid.clone())
                && let Some(stored) = self.get(uid)
            {
                to_visit.extend(&stored.parents);
            }
        }
        found
    }

    /// The entry that Cedar sees.
    pub(super) fn get(&self, uid: &EntityUid) -> Option<&StoredEntity> {
        self.provided.entities.get(uid).or_else(|| self.data.entities.entities.get(uid))
    }

    /// The application's entry, and then the static one that it may hide.
    pub(super) fn all_entries(&self, uid: &EntityUid) -> impl Iterator<Item = &StoredEntity> {
        self.stores().map(|store| store.entities.get(uid)).into_iter().flatten()
    }

    /// A workload's groups. Here the application adds to the static ones, and hides none.
    pub(super) fn groups_of(&self, workload: &EntityUid) -> impl Iterator<Item = &EntityUid> {
        self.stores().map(|store| store.workload_groups.get(workload)).into_iter().flatten().flatten()
    }

    /// A workload's own attributes and tags. The application's hide the static ones.
    pub(super) fn data_of(&self, workload: &EntityUid) -> Option<&WorkloadData> {
        self.stores().into_iter().find_map(|store| store.workload_data.get(workload))
    }

    pub(super) fn contains(&self, uid: &EntityUid) -> bool {
        self.stores().iter().any(|store| store.contains(uid))
    }

    fn stores(&self) -> [&EntityStore; 2] {
        [&self.provided, &self.data.entities]
    }

    fn add_provided(&mut self, entity: &Entity, target: &Target) -> Result<(), EntityError> {
        let schema = &self.data.schema;
        let mut entry = entity.to_json();
        if let Some(given) = &entity.tenant {
            if let Some(attribute) = stated_tenant(&entry)
                && attribute != given
            {
                return Err(EntityError::TwoTenants {
                    given: given.clone(),
                    attribute: attribute.to_owned(),
                });
            }
            put_in_tenant(&mut entry, given, schema.entity_types.tenant_attribute(&entity.kind));
        }
        let Some(named_tenant) = target.tenant.as_ref().filter(|_| entity.is_resource_of(target)) else {
            return self.provided.add(entry, schema);
        };
        // The schema may require the attribute `tenant`, which only the route gives. So it is added for
        // validation, and what the application had said is noted first.
        let had_null_tenant = has_null_tenant(&entry);
        self.has_tenant_from_request = stated_tenant(&entry).is_none();
        add_tenant_attribute(&mut entry, named_tenant, self.tenant_attribute);
        self.provided.add(entry, schema)?;
        if let Some(stored) = self.provided.entities.get_mut(&self.resource) {
            stored.has_null_tenant |= had_null_tenant;
        }
        Ok(())
    }
}

/// The tenant in an entry's attribute, as a string or as a reference in either of Cedar's JSON forms.
pub(super) fn stated_tenant(entry: &Value) -> Option<&str> {
    let attribute = entry.pointer("/attrs/tenant")?;
    let reference = attribute.get("__entity").unwrap_or(attribute);
    attribute.as_str().or_else(|| reference.get("id")?.as_str())
}

/// Makes the tenant a parent of the entry, and its attribute too.
pub(super) fn put_in_tenant(entry: &mut Value, tenant: &str, attribute: TenantAttribute) {
    add_tenant_attribute(entry, tenant, attribute);
    if let Some(Value::Array(parents)) = entry.get_mut("parents") {
        parents.push(serde_json::json!({ "type": "Tenant", "id": tenant }));
    }
}

/// It never replaces an attribute, so that one of the wrong type stays for the schema to refuse.
fn add_tenant_attribute(entry: &mut Value, tenant: &str, attribute: TenantAttribute) {
    if let (Some(Value::Object(attributes)), Some(value)) = (entry.get_mut("attrs"), attribute.value(tenant))
        && attributes.get("tenant").is_none_or(Value::is_null)
    {
        attributes.insert("tenant".into(), value);
    }
}
