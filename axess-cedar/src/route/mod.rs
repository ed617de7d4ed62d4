//! From the router's match to an action and a resource.

mod matched;
mod requirement;
mod table;
mod template;

pub use matched::RouteMatch;
pub(crate) use matched::{Params, method_of, route_of};
pub use requirement::Requirement;
pub(crate) use requirement::{Need, Rule};
pub(crate) use table::{Endpoint, RouteFn, Table};
