//! Declares `IssueAccessToken` and its resource type `Api`, each only where it is used.
//!
//! A token endpoint asks about that action in its handler, so no route need name it. But Cedar validates a policy
//! on every action against each declared one, and `Api` may have no tenant. If the action were always declared,
//! no such policy could read `resource.tenant`.

use cedar_policy::{
    EntityUid,
    pst::{self, ActionConstraint, Expr, Literal},
};
use serde_json::Value;

use super::{
    derive::{declare_action, declare_resource_type},
    document::{ACTIONS, COMMON_TYPES, ENTITY_TYPES, SchemaDocument},
};
use crate::{
    analysis::{condition_parts, named_types},
    route::RouteTable,
};

pub(crate) const TOKEN_ACTION: &str = "IssueAccessToken";
pub(crate) const API: &str = "Api";

/// Where the files of a policy set name the action or its resource type. A link counts as a policy.
#[derive(Clone, Copy, Default)]
pub(crate) struct TokenNames {
    is_action_named: bool,
    api_in_policies: bool,
    api_in_entities: bool,
}

impl TokenNames {
    pub(crate) fn add_policy(&mut self, policy: &pst::Template) {
        let in_scope = match &policy.action {
            ActionConstraint::Any => &[],
            ActionConstraint::Eq(action) => std::slice::from_ref(action),
            ActionConstraint::In(actions) => actions.as_slice(),
        };
        let in_conditions = condition_parts(policy).filter_map(|part| match part {
            Expr::Literal(Literal::EntityUID(uid)) => Some(uid),
            _ => None,
        });
        let is_type =
            |kind: &pst::EntityType, name| kind.0.namespace.is_empty() && kind.0.id.as_str() == name;
        self.is_action_named |= in_scope
            .iter()
            .chain(in_conditions)
            .any(|uid| uid.eid == TOKEN_ACTION && is_type(&uid.ty, "Action"));
        self.api_in_policies |= named_types(policy).into_iter().any(|kind| is_type(kind, API));
    }

    pub(crate) fn add_link_argument(&mut self, uid: &str) {
        // Cedar's parser is slow, so it reads only the arguments that could have this type.
        self.api_in_policies = self.api_in_policies
            || (uid.contains(API)
                && uid.parse().is_ok_and(|uid: EntityUid| uid.type_name().to_string() == API));
    }

    /// `entry` is an entity in Cedar's JSON.
    pub(crate) fn add_entity(&mut self, entry: &Value) {
        let Some(uid) = entry.get("uid").map(|uid| uid.get("__entity").unwrap_or(uid)) else { return };
        let has = |member, value| uid.get(member).is_some_and(|found| found == value);
        self.api_in_entities |= has("type", API);
        self.is_action_named |= has("type", "Action") && has("id", TOKEN_ACTION);
    }
}

/// Adds what is used, unless the user's schema or the routes have declared it in `document`.
pub(super) fn declare_if_used(document: &mut SchemaDocument, table: &RouteTable, names: TokenNames) {
    let api_in_schema = document.refers_to(API);
    let is_action_used = names.is_action_named
        || table.targets().any(|(_, target)| *target.action == *TOKEN_ACTION)
        || is_group_of_an_action(document)
        // Nothing else leads to an `Api`, so that policy can only be meant for this action.
        || (names.api_in_policies && !api_in_schema);
    // Cedar forbids a top-level name that a namespace has too, so a declaration in any namespace counts.
    let needs_action = is_action_used && !document.declares_anywhere(ACTIONS, TOKEN_ACTION);
    let has_api =
        document.declares_anywhere(ENTITY_TYPES, API) || document.declares_anywhere(COMMON_TYPES, API);
    if !has_api && (needs_action || api_in_schema || names.api_in_policies || names.api_in_entities) {
        declare_resource_type(document, API, false);
    }
    if needs_action && document.get("", ENTITY_TYPES, API).is_some() {
        declare_action(document, "", TOKEN_ACTION, [API]);
    }
}

fn is_group_of_an_action(document: &SchemaDocument) -> bool {
    let groups = |(namespace, id): (String, String)| {
        document.get(&namespace, ACTIONS, &id)?.get("memberOf")?.as_array()
    };
    let mut groups = document.names(ACTIONS).into_iter().filter_map(groups).flatten();
    groups.any(|group| group.get("id").is_some_and(|id| id == TOKEN_ACTION))
}
