//! Builds Cedar's request, with only the inputs and entities that the candidate policies can reach.

use cedar_policy::{Context, Entities, Entity, Request, RestrictedExpression};

use super::{
    context::{cedar_context, principal_attributes},
    entities::RequestEntities,
    index::Plan,
    query::{Query, RequestError},
    reachable::reachable_entities,
    scope::Scope,
    tenancy::{Placement, placed_resource},
    user::UserEntity,
};
use crate::{
    analysis::{Inputs, PrincipalRead},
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
    if let Some(own) = &entities.own_context {
        context = context.merge(own.values.clone()).map_err(RequestError::from_cedar)?;
    }
    if let Some(own) = entities.data_of(&entities.principal) {
        principal = own.merged_with(principal).map_err(RequestError::from_cedar)?;
    }

    let resource = placed_resource(entities, query, placement)?;
    let tenant = resource.as_ref().and(target.tenant.as_ref()).map(|tenant| data.tenant(tenant));
    let mut made = [principal].into_iter().chain(resource).collect();
    let user = UserEntity::of(entities, plan, query);
    if let Some(user) = &user {
        user.add_to(&mut made, entities)?;
    }
    let reachable = reachable_entities(entities, plan, made, tenant.as_ref(), user.as_ref())?;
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
