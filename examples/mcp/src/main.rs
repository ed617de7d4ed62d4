//! An MCP server for invoices. The policies say who may call each tool, so no tool checks that itself.

use std::sync::Arc;

use axess::{
    Axess, BoxError,
    cedar::{Access, Authorizer, Caller},
    workload::Principal,
};
use axum::{Router, http::request::Parts};
use rmcp::{
    ErrorData, RoleServer, ServerHandler,
    handler::server::{tool::Extension, wrapper::Parameters},
    model::{CacheScope, ListToolsResult, PaginatedRequestParams},
    schemars::{self, JsonSchema},
    service::RequestContext,
    tool, tool_handler, tool_router,
    transport::streamable_http_server::{
        StreamableHttpServerConfig, StreamableHttpService, session::local::LocalSessionManager,
    },
};
use serde::Deserialize;

#[derive(Clone)]
struct Invoices {
    policies: Authorizer,
}

#[derive(Deserialize, JsonSchema)]
struct Refund {
    invoice: String,
    cents: u32,
}

#[tool_router]
impl Invoices {
    #[tool(description = "Lists the open invoices of the caller's tenant")]
    fn list_invoices(&self, Extension(request): Extension<Parts>) -> Result<String, ErrorData> {
        Ok(format!("{} has the open invoices 41 and 42", tenant_of(&request)?))
    }

    #[tool(description = "Pays a part of an invoice back")]
    fn refund(
        &self,
        Extension(request): Extension<Parts>,
        Parameters(refund): Parameters<Refund>,
    ) -> Result<String, ErrorData> {
        Ok(format!(
            "refunded {} cents of the invoice {} of {}",
            refund.cents,
            refund.invoice,
            tenant_of(&request)?
        ))
    }

    #[tool(description = "Closes the books of the caller's tenant for this year")]
    fn close_books(&self, Extension(request): Extension<Parts>) -> Result<String, ErrorData> {
        Ok(format!("closed the books of {}", tenant_of(&request)?))
    }
}

#[tool_handler(name = "invoices", version = "1.0.0")]
impl ServerHandler for Invoices {
    /// Each caller sees only the tools that it may call.
    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        context: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        let caller = Caller::try_from(context.extensions.get::<Parts>().ok_or_else(refused)?)
            .map_err(|_| refused())?;
        let all = Self::tool_router().list_all();
        let tools = self
            .policies
            .filter(&caller, all, |tool| Access::tool(&*tool.name))
            .await
            .map_err(|_| refused())?;
        // No cache may give this list to another caller.
        Ok(ListToolsResult::with_all_items(tools).with_cache_scope(CacheScope::Private).with_ttl_ms(0))
    }
}

/// The tenant comes from the caller's credential, and never from an argument.
fn tenant_of(request: &Parts) -> Result<&str, ErrorData> {
    let caller = request.extensions.get().and_then(Principal::as_workload).ok_or_else(refused)?;
    Ok(&caller.tenant_id)
}

/// The cause is in the audit log, and is not for the caller.
fn refused() -> ErrorData {
    ErrorData::internal_error("the caller could not be checked", None)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt().init();
    let axess = Axess::from_file("axess.toml").await?;
    let server = Invoices { policies: axess.authorizer().ok_or("the config has no policies")?.clone() };

    // MCP asks a server to refuse a web page of another origin. For a host other than localhost, add `with_allowed_hosts`.
    let config = StreamableHttpServerConfig::default().enforce_origin_validation();
    // Without the older protocol's sessions, any replica can answer any request. If MCP_SESSIONS turns them on,
    // Axess keeps each to its caller.
    let config = config.with_legacy_session_mode(std::env::var_os("MCP_SESSIONS").is_some());
    let mcp = StreamableHttpService::new(
        move || Ok(server.clone()),
        Arc::new(LocalSessionManager::default()),
        config,
    );
    let app = Router::new().route_service("/mcp", mcp).layer(axess.layer());

    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:8443".into());
    Ok(axess.serve(axess.bind(address).await?, app).await?)
}
