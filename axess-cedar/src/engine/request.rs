//! Builds Cedar's request, with only the inputs and entities that the candidate policies can reach.

use cedar_policy::{Context, Entities, Entity, EntityUid, Request, RestrictedExpression};
use foldhash::HashSet;

use super::{
    context::{cedar_context, principal_attributes},
    entities::RequestEntities,
    index::Plan,
    query::{Query, RequestError},
    scope::Scope,
    tenancy::{Placement, placed_resource},
};
use crate::{
    analysis::{Inputs, PrincipalRead},
    entity_store::StoredEntity,
    schema::SchemaMismatch,
};

/// The parts of Cedar's request that do not depend on the resource.
#[derive(Clone)]
pub(super) struct CallerInputs {
    principal: Entity,
    context: Context,
    /// The members that were left out of those two, because they do not fit the schema.
    mismatches: Vec<SchemaMismatch>,
}

pub(super) fn caller_inputs(
    entities: &RequestEntities<'_>,
    plan: &Plan,
    query: &Query<'_>,
) -> Result<CallerInputs, RequestError> {
    let mut mismatches = Vec::new();
    let principal = principal_entity(entities, plan.inputs, query, &mut mismatches)?;
    let context = cedar_context(plan.inputs, query, &entities.data.schema, &mut mismatches)?;
    Ok(CallerInputs { principal, context, mismatches })
}

/// `known` holds the caller's inputs, if an earlier row of a list has built them.
pub(super) fn build_request(
    entities: &RequestEntities<'_>,
    plan: &Plan,
    known: Option<&CallerInputs>,
    query: &Query<'_>,
    placement: Placement,
) -> Result<(Request, Entities), RequestError> {
    let (data, target) = (entities.data, query.target);
    data.schema.check_resource_id(target)?;
    let action = entities.action.clone();
    let CallerInputs { mut principal, mut context, mismatches } = match known {
        Some(known) => known.clone(),
        None => caller_inputs(entities, plan, query)?,
    };

    // These two can differ between the rows of a list, so they are no part of the caller's inputs.
    let mut starts = vec![action.clone(), entities.resource.clone()];
    if let Some(own) = &entities.own_context {
        context = context.merge(own.values.clone()).map_err(RequestError::from_cedar)?;
        starts.extend(own.references.iter().cloned());
    }
    if let Some(own) = entities.data_of(&entities.principal) {
        principal = own.add_to(principal).map_err(RequestError::from_cedar)?;
        starts.extend(own.references.iter().cloned());
    }

    // The principal and the resource are made for this request, and take the place of any stored entry.
    let mut made = vec![principal];
    if let Some(resource) = placed_resource(entities, query, placement)? {
        made.push(resource);
        starts.extend(target.tenant.iter().map(|tenant| data.tenant(tenant)));
        starts.extend(entities.get(&entities.resource).into_iter().flat_map(StoredEntity::neighbours));
    }
    starts.extend(entities.principal_parents.iter().chain(entities.provided.uids()).cloned());
    starts.extend(plan.buckets.iter().flat_map(|bucket| &bucket.entity_literals).cloned());
    if plan.inputs.any_entity {
        starts.extend(data.entities.uids().cloned());
    }

    let reachable = Entities::from_entities(with_reachable(entities, made, starts)?, None)
        .map_err(RequestError::from_cedar)?;
    // A member that does not fit the schema was left out, which could turn a `forbid` off.
    let scope = Scope { principal: &entities.principal, resource: &entities.resource, entities: &reachable };
    for mismatch in mismatches {
        if plan.buckets.iter().any(|bucket| scope.has_policy_that_reads(&mismatch, bucket)) {
            return Err(RequestError::Mismatch(mismatch));
        }
    }
    let request = Request::new(entities.principal.clone(), action, entities.resource.clone(), context, None);
    Ok((request.map_err(RequestError::from_cedar)?, reachable))
}

/// Adds to `found` each stored entity that parents and references lead to from `to_visit`.
fn with_reachable(
    entities: &RequestEntities<'_>,
    mut found: Vec<Entity>,
    mut to_visit: Vec<EntityUid>,
) -> Result<Vec<Entity>, RequestError> {
    let mut seen: HashSet<_> = found.iter().map(Entity::uid).collect();
    while let Some(uid) = to_visit.pop() {
        if !entities.contains(&uid) || !seen.insert(uid.clone()) {
            continue;
        }
        if let Some(stored) = entities.get(&uid) {
            found.push(stored.entity.clone());
            to_visit.extend(stored.neighbours());
            continue;
        }
        // It is another workload than the caller, so nothing is known of it that a credential says.
        let groups: std::collections::HashSet<_> = entities.groups_of(&uid).cloned().collect();
        to_visit.extend(groups.iter().cloned());
        if let Some(own) = entities.data_of(&uid) {
            to_visit.extend(own.references.iter().cloned());
            found.push(own.add_to(Entity::new_no_attrs(uid, groups)).map_err(RequestError::from_cedar)?);
        } else if !groups.is_empty() {
            found.push(Entity::new_no_attrs(uid, groups));
        }
    }
    Ok(found)
}

/// The caller's entity. All of it but its groups comes from its credential.
fn principal_entity(
    entities: &RequestEntities<'_>,
    inputs: Inputs,
    query: &Query<'_>,
    mismatches: &mut Vec<SchemaMismatch>,
) -> Result<Entity, RequestError> {
    let caller = query.principal;
    let texts = [
        ("tenant", caller.tenant_id.as_str()),
        ("service", &caller.service_name),
        ("trust_domain", caller.trust_domain.as_str()),
        ("issuer", caller.issuer.as_str()),
    ];
    let mut attributes = Vec::from(
        texts.map(|(name, text)| (name.to_owned(), RestrictedExpression::new_string(text.to_owned()))),
    );
    if inputs.principal == PrincipalRead::Attributes {
        let value = principal_attributes(query, &entities.data.schema);
        attributes.push(("attributes".into(), value.into_cedar("principal", &["attributes"], mismatches)?));
    }
    Entity::new_with_tags(
        entities.principal.clone(),
        attributes,
        entities.principal_parents.iter().cloned(),
        [],
    )
    .map_err(RequestError::from_cedar)
}
