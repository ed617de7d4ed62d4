//! `context.user.entity`, and the groups that it is in.
//!
//! Its parents are those of the token or session, the entities file and the provider together. If one source hid
//! another, a `forbid` on a group would lapse.

use axess_core::{ConfigError, ConfigErrorKind, User, error::from_typed};
use cedar_policy::{Entity, EntityUid};

use super::{
    entities::{RequestEntities, uid},
    index::Plan,
    query::{Query, RequestError},
};
use crate::{
    analysis::{AnalysedPolicy, ContextInput},
    schema::Schema,
};

/// The user of one request whose policies can see the entity.
pub(super) struct UserEntity {
    pub(super) uid: EntityUid,
    pub(super) parents: Vec<EntityUid>,
}

/// The index finds policies by the principal's ancestors, and does not look at the user for that.
#[derive(Debug, thiserror::Error)]
#[error(
    "{place}: a Workload can be in a {user_type}, so no policy can read `context.user.entity`; remove that parent type"
)]
struct WorkloadInUser {
    place: String,
    user_type: String,
}

/// A token's groups would then be nobody's parents, and a `forbid` on one would lapse.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0}: this asks what an entity is in, and a user's groups have no type: the schema has several types named Group, or an enumerated one; declare a plain Group beside User"
)]
struct NoGroupType(String);

/// A policy can also come to the user's entity by another way, as in `resource.owner in Group::"staff"`. Its answer must
/// not depend on which other policies are asked with it. So if one policy reads the entity, all that could reach it do.
///
/// If none reads it, a token's groups are no entity's parents.
pub(crate) fn let_all_see_users_groups(
    policies: &mut [AnalysedPolicy],
    schema: &Schema,
) -> Result<(), ConfigError> {
    let Some((reader, types)) =
        policies.iter().find(|own| own.sees_user_entity()).zip(schema.user_types.as_ref())
    else {
        return Ok(());
    };
    let user_type = types.user.to_string();
    if schema.workload_parents.contains(&user_type) {
        return Err(from_typed(
            ConfigErrorKind::Policy,
            WorkloadInUser { place: reader.place.clone(), user_type },
        ));
    }
    let asks_for_groups =
        |own: &&AnalysedPolicy| own.sees_user_entity() && own.analysis.tests_other_membership;
    if let Some(policy) = policies.iter().find(asks_for_groups).filter(|_| types.group.is_none()) {
        return Err(from_typed(ConfigErrorKind::Policy, NoGroupType(policy.place.clone())));
    }
    for policy in policies.iter_mut().filter(|policy| policy.analysis.tests_other_membership) {
        policy.analysis.inputs.add_context_test(ContextInput::UserEntity.path());
    }
    Ok(())
}

/// `None` means that the schema has no type for it.
pub(super) fn uid_of(user: &User, schema: &Schema) -> Option<EntityUid> {
    Some(uid(&schema.user_types.as_ref()?.user, &user.entity_id()))
}

/// Whether the resource could be the user's entity, or one of its groups.
pub(super) fn may_be_resource(plan: &Plan, query: &Query<'_>, schema: &Schema) -> bool {
    plan.inputs.has(ContextInput::UserEntity)
        && schema.user_types.as_ref().zip(schema.resource_type(&query.target.resource_type)).is_some_and(
            |(types, resource_type)| {
                *resource_type == types.user || Some(resource_type) == types.group.as_ref()
            },
        )
}

impl UserEntity {
    pub(super) fn of(entities: &RequestEntities<'_>, plan: &Plan, query: &Query<'_>) -> Option<Self> {
        if !plan.inputs.has(ContextInput::UserEntity) {
            return None;
        }
        let (user, schema) = (query.call.user()?, &entities.data.schema);
        let own = uid_of(user, schema)?;
        let mut parents: Vec<_> =
            entities.all_entries(&own).flat_map(|entry| &entry.parents).cloned().collect();
        if let Some(group_type) = &schema.user_types.as_ref()?.group {
            parents.extend(user.groups.iter().map(|name| uid(group_type, &user.group_entity_id(name))));
        }
        Some(Self { uid: own, parents })
    }

    /// Adds the entity to `made`. If it is the resource too, it is there already, and gains the parents.
    pub(super) fn add_to(
        &self,
        made: &mut Vec<Entity>,
        entities: &RequestEntities<'_>,
    ) -> Result<(), RequestError> {
        let as_resource = made.pop_if(|last| last.uid() == self.uid);
        let (attributes, mut parents) = match as_resource.map(Entity::into_inner) {
            Some((_, attributes, parents)) => (attributes, parents),
            None => Default::default(),
        };
        parents.extend(self.parents.iter().cloned());
        let entity = Entity::new(self.uid.clone(), attributes, parents).map_err(RequestError::from_cedar)?;
        made.push(match entities.get(&self.uid) {
            Some(stored) => stored.merged_with(entity).map_err(RequestError::from_cedar)?,
            None => entity,
        });
        Ok(())
    }
}
