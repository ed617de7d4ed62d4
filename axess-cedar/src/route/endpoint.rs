//! What a route of the table maps.

use std::fmt;

/// What a route maps.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Endpoint {
    /// A route of the router.
    Http {
        /// A method, or `*` for any.
        method: String,
        /// The router's pattern.
        path: String,
    },
    /// A gRPC method, as `package.Service/Method`.
    Grpc(String),
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Http { method, path } => write!(f, "the route {method} {path}"),
            Self::Grpc(name) => write!(f, "the route gRPC {name}"),
        }
    }
}
