//! Namespaces, a context of the application's, tags, several places for policies, and warnings.

use axess::{
    BoxError,
    cedar::{Access, Cedar, ContextValues, Entity, Requirement},
};

pub fn run() -> Result<(), BoxError> {
    let schema = "namespace Bank { entity Account tags String; \
        action Pay appliesTo { principal: Workload, resource: Account, context: { amount: Long } }; }";
    let (pay, policy) =
        (r#"Bank::Action::"Pay""#, r#"forbid (principal in TrustDomain::"spiffe://a", action, resource);"#);
    let cedar = Cedar::policies(policy).schema(schema).route(
        "PUT",
        "/{id}",
        Requirement::new(pay, r#"Bank::Account::"{id}""#),
    );
    assert_eq!(cedar.build()?.health().sources.iter().flat_map(|source| &source.warnings).count(), 1);
    let access = Access::new(pay, Entity::new("Bank::Account", "1").tag("kind", "savings"));
    assert_ne!(access.clone().context("amount", 5), access);
    assert_ne!(ContextValues::new().value("amount", 5), ContextValues::default());
    assert!(Cedar::policies_paths(["missing", "too"]).dry_run_paths(["missing"]).build().is_err());
    step_up_and_mcp()
}

fn step_up_and_mcp() -> Result<(), BoxError> {
    let strict = Requirement::checked_in_handler()
        .scopes(["pay"])
        .acr(["mfa"])
        .max_auth_age(std::time::Duration::from_secs(60));
    let mcp = Requirement::mcp().tool_scopes("refund", ["pay"]).danger_unchecked_sessions();
    let cedar = Cedar::policies("").route("POST", "/pay", strict).route("*", "/mcp", mcp);
    assert!(cedar.build()?.schema().contains("CallTool"));
    assert!(Access::tool("a") != Access::prompt("a") && Access::prompt("a") != Access::mcp_resource("a"));
    let refusal = axess::Reason::InsufficientScope.because("by hand");
    let advice = |policy: &axess::DecidingPolicy| {
        policy.annotation("advice").is_some() || policy.annotations().any(|(name, _)| name == policy.id())
    };
    assert!(!refusal.policies().iter().any(advice));
    Ok(())
}
