//! Finds a tool's name that is misspelt in a route's `tool_scopes`. The real tool would need no scope.

use std::collections::BTreeSet;

use cedar_policy::{ActionConstraint, Effect, ResourceConstraint};

use crate::{
    analysis::AnalysedPolicy, entity_store::EntityStore, primitive::Primitive, route::RouteSummary,
    spelling::one_edit_away,
};

/// A warning for each tool with scopes that no policy or entity names, if nobody may call it or a named one is nearly the same.
pub(crate) fn misspelt_tools(
    routes: &[RouteSummary],
    policies: &[AnalysedPolicy],
    entities: &EntityStore,
) -> Vec<String> {
    let with_scopes = routes.iter().flat_map(|route| {
        route.mcp.iter().flat_map(|mcp| mcp.tool_scopes.keys()).map(move |tool| (route, tool))
    });
    let with_scopes = Vec::from_iter(with_scopes);
    if with_scopes.is_empty() {
        return Vec::new();
    }
    let uids = policies.iter().flat_map(|own| own.policy.entity_literals()).chain(entities.uids().cloned());
    let tools = uids.filter(|uid| uid.type_name().to_string() == Primitive::Tool.entity_type());
    let named = BTreeSet::from_iter(tools.map(|uid| uid.id().unescaped().to_owned()));
    let letters = |name: &str| name.to_lowercase().replace(['_', '-', '.'], "");
    let (mut warnings, is_any_permitted) = (Vec::new(), policies.iter().any(may_permit_unnamed_tool));
    for (route, tool) in with_scopes.iter().filter(|(_, tool)| !named.contains(*tool)) {
        let respelt = named.iter().filter(|other| letters(other) == letters(tool));
        let mut near = one_edit_away(tool, &named).into_iter().chain(respelt);
        if let Some(meant) = near.find(|other| !with_scopes.iter().any(|(_, own)| own == other)) {
            warnings.push(format!(
                "the route {} has `tool_scopes` for {tool:?}, which no policy names, and none for {meant:?}; correct the name",
                route.pattern
            ));
        } else if !is_any_permitted && !named.is_empty() {
            warnings.push(format!(
                "the route {} has `tool_scopes` for {tool:?}, which no policy permits; correct the name",
                route.pattern
            ));
        }
    }
    warnings
}

fn may_permit_unnamed_tool(AnalysedPolicy { policy, .. }: &AnalysedPolicy) -> bool {
    let is_other_action = matches!(
        policy.action_constraint(),
        ActionConstraint::Eq(action) if action.id().unescaped() != Primitive::Tool.action()
    );
    policy.effect() == Effect::Permit
        && !is_other_action
        && !matches!(policy.resource_constraint(), ResourceConstraint::Eq(_))
}
