//! Each action's context: our members, and beside them those that the application supplies.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use super::{
    document::{ACTIONS, SchemaDocument, members_of, record},
    names::{Meaning, follow, meaning},
};

/// The members of `context.token` that a schema which was saved from the first release lacks.
const ADDED_TO_TOKEN: [&str; 2] = ["certificate_bound", "dpop_bound"];

/// What the user's schema declares as an action's context.
pub(super) enum OwnContext {
    /// The members that the application supplies. There is at least one.
    Members(Map<String, Value>),
    /// It has another type under this name of ours, so Axess cannot ask about the action.
    Clash(String),
}

/// By the action's namespace and ID. An action that has only our members is left out.
pub(super) type OwnContexts = BTreeMap<(String, String), OwnContext>;

/// Adds the members of our `Context` to that of each action in `own`.
pub(super) fn add_our_members(own: &mut SchemaDocument, our_context: &Value) -> OwnContexts {
    let (ours, mut found) = (members_of(our_context), OwnContexts::new());
    for (namespace, id) in own.names(ACTIONS) {
        let Some(mut members) = declared_members(own, &namespace, &id) else { continue };
        // A namespace may serve other programs too. Axess never asks about their actions, and adds nothing to them.
        if !namespace.is_empty() && !applies_to_workloads(own, &namespace, &id) {
            // The members are written out, because a type named `Context` that holds them is removed.
            if !members.is_empty() {
                set_context(own, &namespace, &id, record(members));
            }
            continue;
        }
        members.retain(|name, declared| !is_ours(&ours, name, declared));
        let key = (namespace.clone(), id.clone());
        let context = if let Some(name) = members.keys().find(|name| ours.contains_key(*name)) {
            found.insert(key, OwnContext::Clash(name.clone()));
            record(members)
        } else if members.is_empty() {
            json!({ "type": "Context" })
        } else {
            found.insert(key, OwnContext::Members(members.clone()));
            record(members.into_iter().chain(ours.clone()).collect())
        };
        set_context(own, &namespace, &id, context);
    }
    found
}

/// Whether a common type repeats our `Context`, as it is today or as it was before it grew.
pub(super) fn repeats_ours(declaration: &Value, our_context: &Value) -> bool {
    let (ours, members) = (members_of(our_context), members_of(declaration));
    members.len() == ours.len() && members.iter().all(|(name, declared)| is_ours(&ours, name, declared))
}

pub(super) fn set_context(document: &mut SchemaDocument, namespace: &str, id: &str, context: Value) {
    let action = document.get_mut(namespace, ACTIONS, id);
    if let Some(Value::Object(applies_to)) = action.and_then(|action| action.get_mut("appliesTo")) {
        applies_to.insert("context".into(), context);
    }
}

fn applies_to_workloads(own: &SchemaDocument, namespace: &str, id: &str) -> bool {
    let types =
        own.get(namespace, ACTIONS, id).and_then(|action| action.pointer("/appliesTo/principalTypes"));
    types.and_then(Value::as_array).is_some_and(|types| types.contains(&json!("Workload")))
}

fn is_ours(ours: &Map<String, Value>, name: &str, declared: &Value) -> bool {
    let Some(today) = ours.get(name) else { return false };
    let mut earlier = today.clone();
    if let ("token", Some(Value::Object(members))) = (name, earlier.get_mut("attributes")) {
        members.retain(|name, _| !ADDED_TO_TOKEN.contains(&name.as_str()));
    }
    declared == today || *declared == earlier
}

/// `None` means that the action is only a group, or that its context is no record, which Cedar then refuses.
fn declared_members(own: &SchemaDocument, namespace: &str, id: &str) -> Option<Map<String, Value>> {
    let applies_to = own.get(namespace, ACTIONS, id)?.get("appliesTo")?;
    let Some(context) = applies_to.get("context") else { return Some(Map::new()) };
    let (home, declared) = follow(own.namespaces(), namespace, context)?;
    match meaning(own.namespaces(), home, declared)? {
        Meaning::BuiltIn("Record") => Some(members_of(&own.qualified(home, declared))),
        // The user's schema does not declare this name, so it means ours.
        Meaning::BuiltIn("Context") => Some(Map::new()),
        Meaning::BuiltIn(_) | Meaning::Common(..) | Meaning::Entity(_) => None,
    }
}
