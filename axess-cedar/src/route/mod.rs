//! From the router's match to an action and a resource.
//!
//! A route is found by the pattern that the router matched, and its parameters are those that the handler
//! gets. So the policy and the handler cannot mean different resources. The raw path is read only where
//! the application reads it too: for a gRPC method, and where no route has matched.

mod declared;
mod endpoint;
mod error;
mod guarded;
mod matched;
mod nearest;
mod overrides;
mod params;
mod path_check;
mod requirement;
mod route_match;
mod routes;
mod rule;
mod summary;
mod table;
mod template;

pub use declared::DeclaredRoutes;
pub use endpoint::Endpoint;
pub(crate) use error::RouteError;
pub(crate) use matched::{WithPrefix, method_of, route_of};
pub use overrides::may_be_parameter;
pub use overrides::{OverridesAreJudged, method_overrides, methods_in_query};
pub(crate) use overrides::{check_method_overrides, form_decode, name_and_value};
pub(crate) use params::{Params, Spellings, check_unread_parameters};
pub use path_check::Matcher;
pub use requirement::{Requirement, keeping_escapes};
pub use route_match::RouteMatch;
pub use routes::Routes;
pub(crate) use rule::{Demand, MessageRule, RouteRule};
pub use summary::{DemandSummary, McpSummary, Part, ResourceSummary, RouteSample, RouteSummary};
pub(crate) use table::{RouteFn, RouteTable};
