//! Chooses the entities that Cedar gets for one request.
//!
//! Cedar copies what it is given, and computes its transitive closure. So it gets only the entities that the
//! candidate policies can [look into](crate::analysis::Reach), and their ancestors, which `in` depends on.
//! No policy can notice that the others are missing.

use cedar_policy::{Entities, Entity, EntityUid};
use foldhash::HashSet;

use super::{entities::RequestEntities, index::Plan, query::RequestError, user::UserEntity};

const FEW_ENTITIES: usize = 6;

/// `made` take the place of any stored entries of their names. `tenant` is the one that the resource was put in.
pub(super) fn reachable_entities(
    entities: &RequestEntities<'_>,
    plan: &Plan,
    made: Vec<Entity>,
    tenant: Option<&EntityUid>,
    user: Option<&UserEntity>,
) -> Result<Entities, RequestError> {
    let mut to_visit = looked_into(entities, plan, [tenant, user.map(|user| &user.uid)]);
    to_visit.extend(user.into_iter().flat_map(|user| &user.parents));
    to_visit.extend(&entities.principal_parents);

    let (made_names, mut found) = (Vec::from_iter(made.iter().map(Entity::uid)), made);
    let mut seen = HashSet::default();
    while let Some(uid) = to_visit.pop() {
        if !entities.contains(uid) || !seen.insert(uid) {
            continue;
        }
        let stored = entities.get(uid);
        to_visit.extend(stored.into_iter().flat_map(|stored| &stored.parents).chain(entities.groups_of(uid)));
        if made_names.contains(uid) {
            continue;
        }
        match stored {
            Some(stored) => found.push(stored.entity.clone()),
            None => found.extend(other_workload(entities, uid)?),
        }
    }
    // Both give the same. The first does less for a few entities, but its work grows with the cube of their depth.
    let closed = if found.len() <= FEW_ENTITIES {
        Entities::empty().add_entities(found, None)
    } else {
        Entities::from_entities(found, None)
    };
    closed.map_err(RequestError::from_cedar)
}

/// The entities that a policy starts from, and those that it can come to by references.
fn looked_into<'a>(
    entities: &'a RequestEntities<'_>,
    plan: &'a Plan,
    tenant_and_user: [Option<&'a EntityUid>; 2],
) -> Vec<&'a EntityUid> {
    let reaches = || plan.buckets.iter().map(|bucket| &bucket.reach);
    let mut found = vec![&entities.principal, entities.action, &entities.resource];
    found.extend(tenant_and_user.into_iter().flatten());
    found.extend(entities.own_context.iter().flat_map(|own| own.references.all()));
    found.extend(reaches().flat_map(|reach| &reach.literals));
    // Cedar must see all of the application's entities, to refuse a cycle among them.
    found.extend(entities.provided.uids());
    if plan.inputs.any_entity {
        found.extend(entities.data.entities.uids());
    }

    let (mut seen, mut followed) = (HashSet::default(), 0);
    for _ in 0..reaches().map(|reach| reach.steps).max().unwrap_or(0) {
        let references = found.iter().skip(followed).flat_map(|uid| entities.references_of(uid));
        let next = references.filter(|(link, _)| reaches().any(|reach| reach.follows(link)));
        let next: Vec<_> = next.map(|(_, uid)| uid).filter(|uid| seen.insert(*uid)).collect();
        followed = found.len();
        found.extend(next);
    }
    found
}

/// A workload that is not the caller, so that nothing is known of it that a credential says.
fn other_workload(entities: &RequestEntities<'_>, uid: &EntityUid) -> Result<Option<Entity>, RequestError> {
    let groups: std::collections::HashSet<_> = entities.groups_of(uid).cloned().collect();
    let has_groups = !groups.is_empty();
    let workload = Entity::new_no_attrs(uid.clone(), groups);
    match entities.data_of(uid) {
        Some(own) => own.merged_with(workload).map(Some).map_err(RequestError::from_cedar),
        None => Ok(has_groups.then_some(workload)),
    }
}
