//! Declares the actions and resource types that the routes use and the user's schema leaves out.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, json};

use super::document::{ACTIONS, ENTITY_TYPES, SchemaDocument, record, split_name};
use crate::{action_name, route::RouteTable, spelling::one_edit_away};

/// The entity types that stand for callers, and so are never a tenant's resources.
pub(super) const CALLER_TYPES: [&str; 4] = ["Workload", "Tenant", "TrustDomain", "Group"];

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
        let (own_types, own_actions) = (Declared::new(own, ENTITY_TYPES), Declared::new(own, ACTIONS));
        let is_misspelt_type = |name: &str| own_types.has_near_miss(&type_name(name));
        actions.retain(|action, types| {
            own.get(&action.0, ACTIONS, &action.1).is_none()
                && !own_actions.has_near_miss(action)
                && !types.iter().copied().any(is_misspelt_type)
        });
        let in_own_actions = resource_types_in(own);
        let in_derived_actions: BTreeSet<_> = actions.values().flatten().collect();
        always_has_tenant.retain(|full_name, _| {
            let (namespace, name) = split_name(full_name);
            let is_needed = (!document.has_type(namespace, name) && in_own_actions.contains(name))
                || in_derived_actions.contains(full_name);
            is_needed && !own.has_type(namespace, name) && !is_misspelt_type(full_name)
        });
    }

    for (full_name, has_tenant) in always_has_tenant {
        if !CALLER_TYPES.contains(&full_name) {
            declare_resource_type(document, full_name, has_tenant);
        }
    }
    for ((namespace, id), types) in actions {
        declare_action(document, &namespace, &id, types);
    }
}

pub(super) fn declare_resource_type(document: &mut SchemaDocument, full_name: &str, always_has_tenant: bool) {
    let parents: Vec<_> =
        ["Tenant", "Group"].into_iter().filter(|name| document.has_type("", name)).collect();
    let tenant = ("tenant".into(), json!({ "type": "String", "required": always_has_tenant }));
    let declaration = json!({ "memberOfTypes": parents, "shape": record(Map::from_iter([tenant])) });
    let (namespace, name) = split_name(full_name);
    document.insert(namespace, ENTITY_TYPES, name, declaration);
}

pub(super) fn declare_action<'a>(
    document: &mut SchemaDocument,
    namespace: &str,
    id: &str,
    resource_types: impl IntoIterator<Item = &'a str>,
) {
    let types = Vec::from_iter(resource_types);
    let applies_to =
        json!({ "principalTypes": ["Workload"], "resourceTypes": types, "context": { "type": "Context" } });
    document.insert(namespace, ACTIONS, id, json!({ "appliesTo": applies_to }));
}

/// The types that the user's schema applies an action to, without their namespaces.
fn resource_types_in(own: &SchemaDocument) -> BTreeSet<&str> {
    let actions =
        own.names(ACTIONS).into_iter().filter_map(|(namespace, id)| own.get(&namespace, ACTIONS, &id));
    let types = actions.filter_map(|action| action.pointer("/appliesTo/resourceTypes")?.as_array()).flatten();
    types.filter_map(|name| Some(split_name(name.as_str()?).1)).collect()
}

/// The names in one section of the user's schema.
#[derive(Default)]
struct Declared {
    namespaces_by_name: BTreeMap<String, BTreeSet<String>>,
    lowercase_names_by_namespace: BTreeMap<String, BTreeSet<String>>,
}

impl Declared {
    fn new(own: &SchemaDocument, section: &str) -> Self {
        let mut declared = Self::default();
        for (namespace, name) in own.names(section) {
            declared
                .lowercase_names_by_namespace
                .entry(namespace.clone())
                .or_default()
                .insert(name.to_lowercase());
            declared.namespaces_by_name.entry(name).or_default().insert(namespace);
        }
        declared
    }

    /// Whether a route's name is probably a mistake for a declared one.
    ///
    /// Deriving it would turn off each `forbid` on the declared name. Left out, it is refused as unknown.
    fn has_near_miss(&self, (namespace, name): &Name) -> bool {
        let is_near = |written: &str, known: &BTreeSet<String>| {
            let written = written.to_lowercase();
            known.contains(&written) || !one_edit_away(&written, known).is_empty()
        };
        if let Some(homes) = self.namespaces_by_name.get(name) {
            if homes.contains(namespace) {
                return false;
            }
            if namespace.is_empty()
                || is_near(namespace, &homes.iter().map(|home| home.to_lowercase()).collect())
            {
                return true;
            }
        }
        self.lowercase_names_by_namespace.get(namespace).is_some_and(|known| is_near(name, known))
    }
}

fn type_name(full_name: &str) -> Name {
    let (namespace, name) = split_name(full_name);
    (namespace.to_owned(), name.to_owned())
}
