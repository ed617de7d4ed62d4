//! Mistakes in the route table.

/// Why a route cannot be used.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum RouteError {
    #[error("a public route cannot require a bound token")]
    PublicWithBinding,
    #[error("a public route cannot require a token")]
    PublicWithToken,
    #[error("its `{0}` is empty; give a value, or remove it")]
    EmptyList(&'static str),
    #[error("{1:?} in `{0}` must be one word of ASCII, with no `\"` or `\\`; write several as a list")]
    NotAWord(&'static str, String),
    #[error("its max_auth_age must be at least 1s, or no token could meet it")]
    NoAuthAge,
    #[error(
        "`axess authz` sees no handler, so it cannot have checked_in_handler; give the route an action and a resource"
    )]
    NoHandler,
    #[error("{0} has no effect without mcp = true")]
    OnlyForMcp(&'static str),
    #[error("an MCP route has a `path`, and is no gRPC method")]
    McpOverGrpc,
    #[error(
        "an MCP route must be in the route table; give the router its path with `route_service`, and not `nest_service`"
    )]
    McpOutsideTable,
    #[error(
        "an MCP server takes GET, POST and DELETE on this path, and another route would let one of them past the guard; remove that route"
    )]
    BesideMcp,
    #[error("{0:?} in `tool_scopes` must be one tool's whole name; for every tool, use `scopes`")]
    NotATool(String),
    #[error(
        "an MCP route has no `tenant`; in a `forbid`, compare the parameter in context.request.params with principal.tenant"
    )]
    TenantOfMcp,
    #[error("a tenant needs an action and a resource; add them, or remove `tenant`")]
    TenantWithoutResource,
    #[error("must_exist needs an action and a resource; add them, or remove it")]
    MustExistWithoutResource,
    #[error(
        r#"the action {0:?} must be a bare name such as Read, or a full one such as Billing::Action::"Read""#
    )]
    BadAction(String),
    #[error("the resource `{0}` must be a type and a quoted ID, such as Invoice::\"{{id}}\"")]
    BadResource(String),
    #[error("{0:?} has a brace that is no {{parameter}}; double it to keep it")]
    StrayBrace(String),
    #[error("{0:?} needs a separator between its parameters")]
    AdjacentParameters(String),
    #[error("its path has no parameter {{{0}}}")]
    UnknownParameter(String),
    #[error("two parameters of the route have one name; rename one, in the router too")]
    RepeatedParameter,
    #[error("a router takes at most {0} parameters")]
    TooManyParameters(usize),
    #[error("its path is longer than {0} bytes, which is the limit")]
    LongPath(usize),
    #[error("a gRPC method is named as package.Service/Method")]
    BadGrpcName,
    #[error("it is listed twice")]
    ListedTwice,
    #[error("HEAD is authorized as GET; list GET")]
    Head,
    #[error("its method is unknown; use one such as GET or POST, or * for any")]
    UnknownMethod,
    #[error("its path must start with `/`, and hold no query")]
    NotAPath,
    #[error("write a parameter as {{name}}, and a wildcard as {{*name}}")]
    OtherParameterSyntax,
    #[error(
        "the name {0:?} holds a `/` or a `*`; write a parameter as {{name}}, and a wildcard as {{*name}}"
    )]
    BadParameterName(String),
    #[error("a path can have only one wildcard")]
    SecondWildcard,
    #[error("a wildcard cannot share a segment with a parameter")]
    ParameterBesideWildcard,
    #[error("it fits the same requests as {0}")]
    SameRequests(String),
    #[error(
        "axum's router cannot match text after {0}; in a Rust service, use the router's own path and \
         `Authorizer::check` in its handler. Only `axess authz` takes this path, from a config with [authz]"
    )]
    NotForAxum(String),
    #[error("axum's router cannot have its path: {0}")]
    Unroutable(#[from] matchit::InsertError),
}
