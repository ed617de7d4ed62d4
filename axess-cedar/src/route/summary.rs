//! A route as plain data, for warnings and proofs.

use std::collections::BTreeMap;

use axess_core::{claim_demand::ClaimDemand, token::TokenDemand};
use http::Method;

/// One route of the table.
#[derive(Clone, Debug, PartialEq)]
pub struct RouteSummary {
    /// `None` is any method. A gRPC method has that, because tonic goes by the path alone.
    pub method: Option<Method>,
    /// The router's pattern, or `/package.Service/Method`.
    pub pattern: String,
    /// The same in parts.
    pub path: Vec<Part>,
    /// Whether it is a gRPC method.
    pub is_grpc: bool,
    /// What it asks of its callers.
    pub demand: DemandSummary,
    /// What it asks of their tokens.
    pub token: TokenDemand,
    /// What it asks of those tokens' claims.
    pub claims: ClaimDemand,
    /// What an MCP route asks beside that. Its `demand` is that of the protocol's own messages.
    pub mcp: Option<McpSummary>,
    /// Whether its handler must ask the policies.
    pub is_checked_in_handler: bool,
    /// Whether its service leaves `%2F` and other escapes inside a parameter.
    pub keeps_escapes: bool,
    /// Whether callers are meant to use it with any tenant.
    pub is_cross_tenant: bool,
}

/// What a route asks of its callers.
#[derive(Clone, Debug, PartialEq)]
pub enum DemandSummary {
    /// Nothing.
    Public,
    /// Any good credential.
    Authenticated,
    /// That a policy permits this action on this resource.
    Permit(String, ResourceSummary),
}

/// The settings of an MCP route.
#[derive(Clone, Debug, PartialEq)]
pub struct McpSummary {
    /// All the scopes that a call needs, for each tool that has some of its own.
    pub tool_scopes: BTreeMap<String, Vec<String>>,
    /// Whether a session is kept to its caller.
    pub checks_sessions: bool,
}

/// How a route names its resource.
#[derive(Clone, Debug, PartialEq)]
pub struct ResourceSummary {
    /// Its type's full name.
    pub entity_type: String,
    /// Its ID.
    pub id: Vec<Part>,
    /// Its tenant, if the route names one.
    pub tenant: Option<Vec<Part>>,
    /// What the route says of its existence.
    pub must_exist: Option<bool>,
}

/// A piece of a path, or of a resource's ID or tenant.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Part {
    /// Fixed text, which is not empty.
    Text(String),
    /// `{name}`.
    Parameter(String),
    /// `{*name}`.
    Wildcard(String),
}

impl Part {
    /// The name of a parameter or a wildcard.
    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Text(_) => None,
            Self::Parameter(name) | Self::Wildcard(name) => Some(name),
        }
    }

    /// Whether it is `{*name}`.
    pub fn is_wildcard(&self) -> bool {
        matches!(self, Self::Wildcard(_))
    }

    /// The same with no name. Two paths fit the same requests if these are equal.
    pub fn unnamed(&self) -> Self {
        match self {
            Self::Text(_) => self.clone(),
            Self::Parameter(_) => Self::Parameter(String::new()),
            Self::Wildcard(_) => Self::Wildcard(String::new()),
        }
    }
}

/// A route, with a request's path that a router would match to it.
#[derive(Debug)]
pub struct RouteSample {
    /// The route.
    pub route: RouteSummary,
    /// The path.
    pub path: String,
}

impl RouteSample {
    /// A request for this route, to compare the table with a router.
    pub fn of(route: &RouteSummary) -> Self {
        let text = |part: &'_ Part| match part {
            Part::Text(text) => text.clone(),
            Part::Parameter(_) | Part::Wildcard(_) => "axess-sample".into(),
        };
        Self { route: route.clone(), path: route.path.iter().map(text).collect() }
    }
}
