//! Each action's context: our members, and beside them those that the application supplies.
//!
//! Users save what `axess schema` prints and add to it, while our `Context` grows. So a saved copy gives way to the
//! current declaration, as long as that still says everything which the copy says. Any other use of one of our
//! names is a clash, because Axess would put its own value where the application expects another.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use super::{
    document::{ACTIONS, SchemaDocument, members_of, record},
    names::{Meaning, follow, meaning},
};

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
        remove_our_members(&mut members, &ours);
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

/// Whether a common type is a saved copy of our `Context`, with nothing added or changed.
pub(super) fn repeats_ours(declaration: &Value, our_context: &Value) -> bool {
    is_saved_copy(&members_of(declaration)) && is_part_of(declaration, our_context)
}

/// Every printed context has `request.params: RouteParams`, which an application has no reason to declare itself.
pub(super) fn is_saved_copy(members: &Map<String, Value>) -> bool {
    members.get("request").is_some_and(is_our_request)
}

pub(super) fn is_our_request(record: &Value) -> bool {
    record.pointer("/attributes/params/name").is_some_and(|name| name == "RouteParams")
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

/// Outside a saved copy only an exact repeat is ours. A `user?: { id: String }` there is the application's own.
fn remove_our_members(members: &mut Map<String, Value>, ours: &Map<String, Value>) {
    let is_saved = is_saved_copy(members);
    members.retain(|name, declared| match ours.get(name) {
        Some(current) if is_saved => !is_part_of(declared, current),
        Some(current) => {
            without_later_members(declared) != without_later_members(current)
                || !is_part_of(declared, current)
        }
        None => true,
    });
}

/// A repeat in a file of format version 1 lacks these.
fn without_later_members(declared: &Value) -> Value {
    let mut declared = declared.clone();
    if let Some(Value::Object(members)) = declared.get_mut("attributes") {
        members.retain(|name, _| !["actor", "entity", "tenant"].contains(&name.as_str()));
    }
    declared
}

/// Whether two types are the same, except that the records of `saved` may lack members.
fn is_part_of(saved: &Value, current: &Value) -> bool {
    let has_member = |(name, member): (&String, &Value)| {
        current
            .get("attributes")
            .and_then(|members| members.get(name))
            .is_some_and(|current| is_part_of(member, current))
    };
    ["type", "name", "element", "required"].iter().all(|key| saved.get(key) == current.get(key))
        && saved.get("attributes").and_then(Value::as_object).into_iter().flatten().all(has_member)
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
