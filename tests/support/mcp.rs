//! An MCP route, and its clients' messages.

use axess::{
    AxessBuilder,
    cedar::{Cedar, Requirement},
};
use axum::{Router, body::Bytes, routing::any};
use http::request::Builder;
use serde_json::{Value, json};

use super::*;

pub const SCHEMA: &str = "type ToolArguments = { cents?: Long, paths?: Set<String>, to?: { account?: String }, rows?: Set<{ id: Long }> };";
pub const POLICIES: &str = r#"
    permit (principal in Tenant::"acme", action, resource);
    @id("hidden-tool") forbid (principal, action, resource == Tool::"wipe");
    @id("hidden-prompt") forbid (principal, action, resource == Prompt::"secret");
    @id("hidden-file") forbid (principal, action, resource is McpResource)
        when { [McpResource::"file:///secret", McpResource::"file:///a/secret"].contains(resource) };
    @id("shut-out") forbid (principal in Tenant::"initech", action, resource);
    @id("limit") forbid (principal, action, resource == Tool::"refund") when { context.request has arguments } when {
        (context.request.arguments has cents && context.request.arguments.cents > 100)
        || (context.request.arguments has paths && context.request.arguments.paths.contains("/etc"))
        || (context.request.arguments has to.account && context.request.arguments.to.account == "mine")
        || (context.request.arguments has rows && context.request.arguments.rows.contains({ id: 1 }))
    };
"#;

pub fn stack(w: &World, requirement: Requirement) -> AxessBuilder {
    w.stack().tokens(w.tokens()).cedar(Cedar::policies(POLICIES).schema(SCHEMA).route(
        "*",
        "/mcp",
        requirement,
    ))
}

/// Its handler answers with the bytes that it gets.
pub fn server(stack: AxessBuilder) -> Router {
    Router::new()
        .route("/mcp", any(async |body: Bytes| [b"got ", &*body].concat()))
        .layer(stack.build().unwrap().layer())
}

pub fn post(request: Builder) -> Builder {
    request.method("POST").uri("/mcp").header("content-type", "application/json")
}

pub fn message(method: &str, params: Value) -> String {
    json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params }).to_string()
}

pub fn call(tool: &str, arguments: Value) -> String {
    message("tools/call", json!({ "name": tool, "arguments": arguments }))
}
