//! An MCP route as four routes: one for the protocol's own messages, and one for each primitive.
//!
//! The name in a message then counts as a parameter that is in no path. `subscriptions/listen` needs no route of its own,
//! because it is allowed exactly when reading each of its resources is.

use axess_cedar::{
    mcp::{Primitive, message_asking},
    route::{DemandSummary, Part, ResourceSummary, RouteSummary},
};
use serde_json::{Value, json};

/// No parameter of a path can have a slash in its name.
pub(super) const NAME: &str = "mcp/name";
/// The others are refused on an MCP route. Only the first has a message.
pub(super) const MCP_METHODS: [&str; 3] = ["POST", "GET", "DELETE"];

/// The route for each primitive, if this is an MCP route.
pub(super) fn routes_by_primitive(route: &RouteSummary) -> Option<[RouteSummary; 3]> {
    route.mcp.as_ref()?;
    Some(Primitive::ALL.map(|primitive| {
        let id = vec![Part::Parameter(NAME.into())];
        let resource = ResourceSummary {
            entity_type: primitive.entity_type().into(),
            id,
            tenant: None,
            must_exist: None,
        };
        RouteSummary { demand: DemandSummary::Permit(primitive.action().into(), resource), ..route.clone() }
    }))
}

/// What the route's messages ask for, if it is one of those three.
pub(super) fn primitive_of(route: &RouteSummary) -> Option<Primitive> {
    let (Some(_), DemandSummary::Permit(action, _)) = (&route.mcp, &route.demand) else { return None };
    Primitive::of_action(action)
}

/// A name that the layer accepts.
pub(super) fn sample_name(primitive: Primitive) -> &'static str {
    if primitive == Primitive::Resource { "example://some-resource" } else { "some-name" }
}

/// The message of a `POST` to the route, if it is an MCP route.
pub(super) fn message_for(route: &RouteSummary, name: &str, arguments: Option<Value>) -> Option<Value> {
    route.mcp.as_ref()?;
    let Some(primitive) = primitive_of(route) else { return Some(json!({ "method": "ping" })) };
    let mut message = message_asking(primitive, name);
    message
        .get_mut("params")?
        .as_object_mut()?
        .extend(arguments.map(|arguments| ("arguments".into(), arguments)));
    Some(message)
}
