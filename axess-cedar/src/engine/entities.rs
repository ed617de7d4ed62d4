//! The entities that one request can reach: the application's, and then the static ones.

use axess_core::{ConfigError, ConfigErrorKind, Reason, Rejection, error::from_typed};
use cedar_policy::{EntityId, EntityTypeName, EntityUid};
use foldhash::HashSet;

use super::{
    own_context::{self, OwnContext},
    query::{Existence, Query},
};
use crate::{
    analysis::Link,
    entity_store::{EntityStore, StoredEntity},
    schema::{Schema, TargetError, TenantAttribute},
};

/// The type of the placeholder for a resource. No policy that is asked about it reads it.
pub(super) const NO_RESOURCE_TYPE: &str = "Any";

/// What all requests under one policy set share.
pub(super) struct StaticData {
    pub(super) schema: Schema,
    pub(super) entities: EntityStore,
    workload_type: EntityTypeName,
    tenant_type: EntityTypeName,
    trust_domain_type: EntityTypeName,
    /// The placeholders for a request that names no action and no resource.
    no_action: EntityUid,
    no_resource_type: EntityTypeName,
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
            no_action: uid(&name("Action")?, "*"),
            no_resource_type: name(NO_RESOURCE_TYPE)?,
        })
    }

    pub(super) fn tenant(&self, id: &str) -> EntityUid {
        uid(&self.tenant_type, id)
    }

    pub(super) fn is_workload(&self, uid: &EntityUid) -> bool {
        *uid.type_name() == self.workload_type
    }

    pub(super) fn is_tenant(&self, uid: &EntityUid) -> bool {
        *uid.type_name() == self.tenant_type
    }
}

/// Builds the name from its parts. An ID is the caller's text, and is never parsed as Cedar.
pub(super) fn uid(entity_type: &EntityTypeName, id: &str) -> EntityUid {
    EntityUid::from_type_name_and_id(entity_type.clone(), EntityId::new(id))
}

/// The query's action and resource type as the schema has them, and the application's context for that action.
fn declarations<'a>(
    schema: &'a Schema,
    query: &Query<'_>,
) -> Result<(&'a EntityUid, &'a EntityTypeName, Option<OwnContext>), Rejection> {
    let target = query.target;
    let unfit_target = |error: TargetError| Reason::Misconfigured.because(error.to_string());
    let action = schema.check_target(target).map_err(unfit_target)?;
    let own_context = own_context::read(query, action, schema).map_err(|error| {
        Reason::Misconfigured.because(format!("the application's context does not fit the schema: {error}"))
    })?;
    let Some(resource_type) = schema.resource_type(&target.resource_type) else {
        return Err(Reason::Misconfigured.because("the resource type is not in the schema"));
    };
    Ok((&action.uid, resource_type, own_context))
}

impl<'a> RequestEntities<'a> {
    /// An error is the service's own: it asks about something that its schema does not allow.
    pub(super) fn new(data: &'a StaticData, query: &Query<'_>) -> Result<Self, Rejection> {
        let (schema, target, caller) = (&data.schema, query.target, query.principal);
        let (action, resource_type, own_context) = match query.existence {
            Existence::NoResource => (&data.no_action, &data.no_resource_type, None),
            Existence::Assumed | Existence::Required => declarations(schema, query)?,
        };
        let mut entities = Self {
            data,
            provided: EntityStore::default(),
            principal: uid(&data.workload_type, caller.workload_id.as_str()),
            principal_parents: HashSet::default(),
            action,
            own_context,
            resource: uid(resource_type, &target.resource_id),
            tenant_attribute: schema.entity_types.tenant_attribute(&target.resource_type),
        };
        for entity in query.entities {
            let named_tenant = target.tenant.as_deref().filter(|_| entity.is_resource_of(target));
            entities.provided.add_provided(entity, named_tenant, schema).map_err(|error| {
                Reason::Misconfigured
                    .because(format!("an entity of the application does not fit the schema: {error}"))
            })?;
        }
        entities.provided.check_chains().map_err(|error| {
            Reason::Misconfigured.because(format!("the application's entities cannot be used: {error}"))
        })?;
        let from_credential =
            [data.tenant(&caller.tenant_id), uid(&data.trust_domain_type, caller.trust_domain.as_str())];
        entities.principal_parents =
            entities.groups_of(&entities.principal).cloned().chain(from_credential).collect();
        Ok(entities)
    }

    pub(super) fn principal_and_ancestors(&self) -> HashSet<&EntityUid> {
        self.with_ancestors(self.principal_parents.iter().chain([&self.principal]).collect())
    }

    /// These entities, and all that they are in.
    pub(super) fn with_ancestors<'u>(&'u self, mut to_visit: Vec<&'u EntityUid>) -> HashSet<&'u EntityUid> {
        let mut found = HashSet::default();
        while let Some(uid) = to_visit.pop() {
            if found.insert(uid)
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
    pub(super) fn data_of(&self, workload: &EntityUid) -> Option<&StoredEntity> {
        self.stores().into_iter().find_map(|store| store.workload_data.get(workload))
    }

    /// The references by which a policy can go on from this entity or workload.
    pub(super) fn references_of(&self, uid: &EntityUid) -> &[(Link, EntityUid)] {
        self.get(uid).or_else(|| self.data_of(uid)).map_or(&[], |stored| &stored.references.links)
    }

    pub(super) fn contains(&self, uid: &EntityUid) -> bool {
        self.stores().iter().any(|store| store.contains(uid))
    }

    fn stores(&self) -> [&EntityStore; 2] {
        [&self.provided, &self.data.entities]
    }
}
