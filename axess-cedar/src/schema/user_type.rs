//! The entity types of `context.user.entity`, and of the groups that it is in.
//!
//! A schema or a route may have a `User` of its own, also in a namespace, and that must keep its meaning. So it is the
//! type that Axess uses, and ours is declared only where there is none.

use std::collections::BTreeSet;

use cedar_policy::EntityTypeName;
use serde_json::{Value, json};

use super::document::{COMMON_TYPES, ENTITY_TYPES, SchemaDocument, full_name, split_name};
use crate::route::RouteTable;

const USER: &str = "User";
const GROUP: &str = "Group";

pub(crate) struct UserTypes {
    pub(crate) user: EntityTypeName,
    /// `None` means that the schema has several types of that name, or an enumerated one.
    pub(crate) group: Option<EntityTypeName>,
}

/// The full name of the user's type. `None` means that no one type can hold every user.
pub(super) fn choose(own: Option<&SchemaDocument>, table: &RouteTable) -> Option<String> {
    let in_routes = table.targets().map(|(_, target)| &*target.resource_type);
    let mut names: BTreeSet<_> =
        in_routes.filter(|name| split_name(name).1 == USER).map(str::to_owned).collect();
    names.extend(own.into_iter().flat_map(|own| entity_types_named(USER, own)));
    let name = names.pop_first().unwrap_or_else(|| USER.to_owned());
    let is_unfit =
        own.is_some_and(|own| own.declares_anywhere(COMMON_TYPES, USER) || is_enumerated(&name, own));
    (names.is_empty() && !is_unfit).then_some(name)
}

/// Gives `context.user.entity` this type, or removes it. `ours` is left without a `User`, so that it hides none.
pub(super) fn set_in_context(ours: &mut SchemaDocument, user_type: Option<&str>) {
    ours.remove("", ENTITY_TYPES, USER);
    let Some(members) = ours.members_of_context("user") else { return };
    match user_type {
        Some(name) => members.insert("entity".into(), json!({ "type": "EntityOrCommon", "name": name })),
        None => members.remove("entity"),
    };
}

/// Declares the type unless `document` has it, and lets it be in a group.
pub(super) fn declare(document: &mut SchemaDocument, user_type: &str) -> Option<UserTypes> {
    let (namespace, name) = split_name(user_type);
    let mut groups = entity_types_named(GROUP, document);
    let beside_user = full_name(namespace, GROUP);
    if groups.contains(&beside_user) {
        groups = vec![beside_user];
    }
    let group = groups.pop().filter(|group| groups.is_empty() && !is_enumerated(group, document));

    if document.get(namespace, ENTITY_TYPES, name).is_none() {
        document.insert(namespace, ENTITY_TYPES, name, json!({}));
    }
    if let Some(group) = &group
        && let Some(Value::Object(declaration)) = document.get_mut(namespace, ENTITY_TYPES, name)
        && let Value::Array(parents) = declaration.entry("memberOfTypes").or_insert_with(|| json!([]))
        && !parents.iter().any(|parent| parent == group || parent == GROUP)
    {
        parents.push(group.as_str().into());
    }
    Some(UserTypes { user: user_type.parse().ok()?, group: group.and_then(|group| group.parse().ok()) })
}

fn entity_types_named(wanted: &str, document: &SchemaDocument) -> Vec<String> {
    let named = document.names(ENTITY_TYPES).into_iter().filter(|(_, name)| name == wanted);
    named.map(|(namespace, name)| full_name(&namespace, &name)).collect()
}

fn is_enumerated(entity_type: &str, document: &SchemaDocument) -> bool {
    let (namespace, name) = split_name(entity_type);
    document.get(namespace, ENTITY_TYPES, name).is_some_and(|declaration| declaration.get("enum").is_some())
}
