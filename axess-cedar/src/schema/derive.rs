//! Declares the actions and resource types that the routes use and the user's schema leaves out.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, json};

use super::document::{ACTIONS, ENTITY_TYPES, SchemaDocument, record, split_name};
use crate::{action_name, route::RouteTable};

/// The entity types that stand for callers, and so are never a tenant's resources.
pub(super) const CALLER_TYPES: [&str; 4] = ["Workload", "Tenant", "TrustDomain", "Group"];

/// Our action for a token endpoint.
pub const TOKEN_ACTION: &str = "IssueAccessToken";

/// A namespace, and a name in it.
type Name = (String, String);

/// `own` is the user's part of `document`.
pub(super) fn declare_routes(
    document: &mut SchemaDocument,
    own: Option<&SchemaDocument>,
    table: &RouteTable,
) {
    let (mut actions, mut always_has_tenant) = (BTreeMap::<Name, BTreeSet<&str>>::new(), BTreeMap::new());
    for (_, target) in table.targets() {
        actions.entry(action_name::split(&target.action)).or_default().insert(&*target.resource_type);
        *always_has_tenant.entry(&*target.resource_type).or_insert(true) &= target.tenant.is_some();
    }
    if let Some(own) = own {
        let is_misspelt_type = |name: &str| is_misspelt(&type_name(name), &own.names(ENTITY_TYPES));
        actions.retain(|action, types| {
            // Our own declaration fits these routes, and stored entities rely on its optional `tenant`.
            let is_ours = action.0.is_empty() && action.1 == TOKEN_ACTION && types.iter().eq(&["Api"]);
            !is_ours
                && own.get(&action.0, ACTIONS, &action.1).is_none()
                && !is_misspelt(action, &own.names(ACTIONS))
                && !types.iter().copied().any(is_misspelt_type)
        });
        always_has_tenant.retain(|full_name, _| {
            let (namespace, name) = split_name(full_name);
            let is_needed = (!document.has_type(namespace, name) && own_action_names(own, name))
                || actions.values().any(|types| types.contains(full_name));
            is_needed && !own.has_type(namespace, name) && !is_misspelt_type(full_name)
        });
    }

    let parents: Vec<_> =
        ["Tenant", "Group"].into_iter().filter(|name| document.has_type("", name)).collect();
    for (full_name, required) in
        always_has_tenant.into_iter().filter(|(name, _)| !CALLER_TYPES.contains(name))
    {
        let tenant = ("tenant".into(), json!({ "type": "String", "required": required }));
        let declaration = json!({ "memberOfTypes": parents, "shape": record(Map::from_iter([tenant])) });
        let (namespace, name) = split_name(full_name);
        document.insert(namespace, ENTITY_TYPES, name, declaration);
    }
    for ((namespace, id), types) in actions {
        let applies_to = json!({ "principalTypes": ["Workload"], "resourceTypes": types, "context": { "type": "Context" } });
        document.insert(&namespace, ACTIONS, &id, json!({ "appliesTo": applies_to }));
    }
}

/// Whether the user's schema applies an action to a type of this name.
fn own_action_names(own: &SchemaDocument, wanted: &str) -> bool {
    own.names(ACTIONS).iter().any(|(namespace, id)| {
        let types =
            own.get(namespace, ACTIONS, id).and_then(|action| action.pointer("/appliesTo/resourceTypes"));
        let mut types = types.and_then(|types| types.as_array()).into_iter().flatten();
        types.any(|name| name.as_str().is_some_and(|name| split_name(name).1 == wanted))
    })
}

/// Whether a route's name is probably a slip for a declared one.
///
/// Deriving it would turn off each `forbid` on the declared name. Left out, it is refused as unknown.
fn is_misspelt(name: &Name, declared: &[Name]) -> bool {
    let is_near = |other: &Name| {
        let (same_namespace, same_name) = (name.0 == other.0, name.1 == other.1);
        let distance = |a: &str, b: &str| strsim::damerau_levenshtein(&a.to_lowercase(), &b.to_lowercase());
        (same_namespace && distance(&name.1, &other.1) <= 1)
            || (same_name && (name.0.is_empty() || distance(&name.0, &other.0) <= 1))
    };
    !declared.contains(name) && declared.iter().any(is_near)
}

fn type_name(full_name: &str) -> Name {
    let (namespace, name) = split_name(full_name);
    (namespace.to_owned(), name.to_owned())
}
