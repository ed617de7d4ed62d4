//! What the `axess` command asks about one decision. A service calls none of this.

use axess_core::{
    AuditEvent, Decision,
    call::{Call, Subject},
    decision::Target,
};

use serde_json::Value;

pub use crate::{
    analysis::{CheckedInputs, PlacedPolicy, subexpressions, variable_path},
    engine::{FailedCondition, NearPermit},
    review::has_form,
    schema::ResolvedSchema,
};
use crate::{
    authorizer::Authorizer,
    context_values::ContextValues,
    engine::{Engine, Existence, Query, no_target},
    entity::Entity,
    mcp::{KnownBody, Message, Primitive},
    route::Spellings,
};

/// Whether the decision is that of a route which needs only a caller.
fn is_about_caller(decision: &Decision) -> bool {
    Target::of(decision).action == no_target().action
}

/// Whether the route table has the event's request.
pub fn is_mapped(authorizer: &Authorizer, event: &AuditEvent<'_>) -> bool {
    let policies = authorizer.0.policies.last();
    policies.is_some_and(|set| set.table().find(&Call::of(event).parts).is_ok_and(|rule| rule.is_some()))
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
    let (call, policies, context) = (Call::of(event), authorizer.0.policies.last()?, ContextValues::new());
    let engine = &policies.engine;
    let (principal, target) = (call.principal.as_ref()?, Target::of(event.decision()?));
    let Spellings { as_sent, others } = Spellings::of_path(&mut call.parts.clone()).ok()?;
    let existence =
        if is_about_caller(event.decision()?) { Existence::NoResource } else { Existence::Assumed };
    let body = call.parts.extensions.get().filter(|_| matches!(call.subject, Subject::Request));
    let arguments = body.and_then(|KnownBody(body)| Message::parse(body.as_ref().ok()?).ok()?.arguments);
    let arguments = arguments.as_ref().filter(|_| target.action == Primitive::Tool.action());
    let query =
        |params| Query { call, principal, target, params, entities, context: &context, arguments, existence };
    let is_denied = |params: &_| engine.decide(&query(*params)).is_ok_and(|verdict| !verdict.allowed);
    let denied = [&as_sent].into_iter().chain(&others).find(is_denied);
    ask(engine, &query(denied.unwrap_or(&as_sent)))
}
