//! What the `axess` command reads of a loaded policy set. A service calls none of this.

use std::collections::BTreeSet;

use axess_core::{AuditEvent, Decision, audit::call_of, callers::PossibleCallers, decision::Target};
use cedar_policy::EntityUid;
use serde_json::Value;

pub use crate::{
    analysis::{PlacedPolicy, subexpressions, variable_path},
    engine::{FailedCondition, NearPermit},
    review::has_form,
    schema::TOKEN_ACTION,
};
use crate::{
    authorizer::Authorizer,
    context_values::ContextValues,
    engine::{Engine, Existence, Query, no_target},
    entity::Entity,
    route::{RouteSummary, Spellings},
};

/// A loaded policy set as plain data.
#[derive(Debug)]
pub struct Contents {
    /// The policies and the linked templates.
    pub policies: Vec<PlacedPolicy>,
    /// The whole schema, in Cedar's syntax.
    pub schema: String,
    /// The entity types that the user's schema declares.
    pub own_types: BTreeSet<String>,
    /// Every action, groups included.
    pub actions: Vec<ActionSummary>,
    /// The route table.
    pub routes: Vec<RouteSummary>,
    /// The static entities, in Cedar's JSON.
    pub entities: Vec<Value>,
    /// Whether some policy reads the path or a parameter.
    pub reads_path: bool,
    /// Whether one that is [about the caller](PlacedPolicy::is_about_caller) does.
    pub caller_forbids_read_path: bool,
    /// What the layers in front of it admit.
    pub deployment: Option<PossibleCallers>,
}

/// One action of the schema.
#[derive(Debug)]
pub struct ActionSummary {
    /// Its [name](crate::action_name).
    pub name: String,
    /// The same in Cedar's terms.
    pub uid: EntityUid,
    /// The groups that it is in, directly or not.
    pub groups: Vec<EntityUid>,
    /// The types that Axess can ask about it for. A group has none.
    pub resource_types: BTreeSet<String>,
    /// The members of its context that the application supplies.
    pub own_context: BTreeSet<String>,
}

/// The enforced set.
pub fn contents(authorizer: &Authorizer) -> Option<Contents> {
    let (state, engine) = (&authorizer.0, authorizer.0.enforced.last()?);
    let actions = engine.schema().actions().map(|(name, action)| ActionSummary {
        name: name.to_owned(),
        uid: action.uid.clone(),
        groups: action.groups.clone(),
        resource_types: action.resource_types.iter().filter(|_| action.obstacle.is_none()).cloned().collect(),
        own_context: action.own_context.clone(),
    });
    Some(Contents {
        policies: engine.policies.clone(),
        schema: engine.schema().text.clone(),
        own_types: engine.schema().own_types.clone(),
        actions: actions.collect(),
        routes: state.routes.summaries(),
        // This cannot fail, since each entity was written as JSON when it was loaded.
        entities: engine.entities().to_json().ok()?,
        reads_path: engine.reads_path(),
        caller_forbids_read_path: engine.caller_forbids_read_path(),
        deployment: state.deployment.as_deref().cloned(),
    })
}

/// Whether the decision is that of a route which needs only a caller.
fn is_about_caller(decision: &Decision) -> bool {
    Target::of(decision).action == no_target().action
}

/// Whether the route table has the event's request.
pub fn is_mapped(authorizer: &Authorizer, event: &AuditEvent<'_>) -> bool {
    authorizer.0.routes.find(&call_of(event).parts).is_ok_and(|rule| rule.is_some())
}

/// The whole request that Cedar was asked, with the parts that no policy read.
pub fn describe_request(authorizer: &Authorizer, event: &AuditEvent<'_>) -> Option<Value> {
    with_query(authorizer, event, &[], |engine, query| Some(engine.describe(query)))
}

/// The permits that came nearest to a denied request. `entities` are those that its provider gave.
pub fn nearest_permits(
    authorizer: &Authorizer,
    event: &AuditEvent<'_>,
    entities: &[Entity],
) -> Vec<NearPermit> {
    if event.decision().is_some_and(is_about_caller) {
        return Vec::new();
    }
    with_query(authorizer, event, entities, Engine::nearest_permits).unwrap_or_default()
}

/// Asks again what the event's decision was about. Of a path's spellings, it takes the one that was denied.
fn with_query<T>(
    authorizer: &Authorizer,
    event: &AuditEvent<'_>,
    entities: &[Entity],
    ask: impl FnOnce(&Engine, &Query<'_>) -> Option<T>,
) -> Option<T> {
    let (call, engine, context) = (call_of(event), authorizer.0.enforced.last()?, ContextValues::new());
    let (principal, target) = (call.principal.as_ref()?, Target::of(event.decision()?));
    let Spellings { as_sent, others } = Spellings::of_path(&mut call.parts.clone()).ok()?;
    let existence =
        if is_about_caller(event.decision()?) { Existence::NoResource } else { Existence::Assumed };
    let query = |params| Query { call, principal, target, params, entities, context: &context, existence };
    let is_denied = |params: &_| engine.decide(&query(*params)).is_ok_and(|verdict| !verdict.allowed);
    let denied = [&as_sent].into_iter().chain(&others).find(is_denied);
    ask(&engine, &query(denied.unwrap_or(&as_sent)))
}
