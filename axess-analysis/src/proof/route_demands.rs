//! What a route asks of a caller's token, in Cedar and in words.
//!
//! A schema need not declare the claims `acr` and `auth_time`, so ghosts hold them.

use std::time::{SystemTime, UNIX_EPOCH};

use axess_cedar::{mcp::Primitive, route::RouteSummary};
use axess_core::{time::rfc3339, token::TokenDemand};
use serde_json::{Map, Value, json};

use super::{
    callers::HAS_TOKEN,
    formula::{all, any, equals, ghost, implies, param_ghost, quoted, same},
    messages::{NAME, primitive_of},
    model::Model,
    schema::RequestSchema,
};

const ACR: &str = "token acr";
/// The seconds since the token's `auth_time`. A token without one is as good as a very old one.
const AUTH_AGE: &str = "token auth age";

/// The solver is told of these only where something reads them.
pub(super) const CLAIMS: [&str; 3] = ["scopes", ACR, AUTH_AGE];

/// One thing that a route asks.
pub(super) struct Demand {
    pub(super) cedar: String,
    pub(super) words: String,
}

/// Each may read the token, because the first tests for one.
pub(super) fn demands(route: &RouteSummary) -> Vec<Demand> {
    let mut demands = Vec::new();
    let mut add = |cedar: String, words: String| demands.push(Demand { cedar, words });
    if route.token >= TokenDemand::AnyToken {
        add(HAS_TOKEN.into(), "the caller has a token".into());
    }
    if route.token == TokenDemand::BoundToken {
        add("context.token.bound".into(), "the token is bound".into());
    }
    let claims = &route.claims;
    for scope in &claims.scopes {
        add(has_scope(scope), format!("the token has the scope {}", quoted(scope)));
    }
    if !claims.acr.is_empty() {
        let words = Vec::from_iter(claims.acr.iter().map(|acr| quoted(acr))).join(" or ");
        add(
            any(claims.acr.iter().map(|acr| equals(&ghost(ACR), acr))),
            format!("the token's acr is {words}"),
        );
    }
    if let Some(age) = claims.max_auth_age {
        // Cedar's numbers end here, and the solver needs room for an older token.
        let seconds = age.as_secs().min(i64::MAX as u64 - 1);
        add(
            format!("({} <= {seconds})", ghost(AUTH_AGE)),
            format!("the person has signed in within {}", humantime::format_duration(age)),
        );
    }
    let of_tools = route.mcp.iter().filter(|_| primitive_of(route) == Some(Primitive::Tool));
    for (tool, scopes) in of_tools.flat_map(|mcp| &mcp.tool_scopes) {
        let has_all = all([HAS_TOKEN.into()].into_iter().chain(scopes.iter().map(|scope| has_scope(scope))));
        let words = format!("for the tool {}, the token has the scopes {scopes:?}", quoted(tool));
        add(implies(equals(&ghost(&param_ghost(NAME)), tool), has_all), words);
    }
    demands
}

/// Whether the caller's token meets all that the route asks.
pub(super) fn meets(route: &RouteSummary) -> String {
    all(demands(route).into_iter().map(|demand| demand.cedar))
}

fn has_scope(scope: &str) -> String {
    format!("context.token.scopes.contains({})", quoted(scope))
}

/// The names and types of the ghosts that `is_read` asks for.
pub(super) fn ghosts(is_read: impl Fn(&str) -> bool) -> impl Iterator<Item = (String, Value)> {
    let read = [(ACR, "String"), (AUTH_AGE, "Long")].into_iter().filter(move |(name, _)| is_read(name));
    read.map(|(name, kind)| (name.to_owned(), json!({ "type": kind })))
}

/// What holds of those ghosts.
pub(super) fn facts(is_read: impl Fn(&str) -> bool, schema: &RequestSchema) -> String {
    let mut facts = Vec::from_iter(is_read(AUTH_AGE).then(|| format!("({} >= 0)", ghost(AUTH_AGE))));
    if is_read(ACR) && schema.has_text_claim("acr") {
        facts.push(implies("context has token.claims.acr", same("context.token.claims.acr", ghost(ACR))));
    }
    all(facts)
}

pub(super) fn has_auth_age(model: &Model) -> bool {
    model.context.get(AUTH_AGE).is_some()
}

/// Gives the case's token the claims that the model's ghosts stand for. `real` gives a made-up text's real value.
pub(super) fn add_claims(
    case: &mut Map<String, Value>,
    model: &Model,
    real: impl Fn(&str) -> String,
) -> Option<()> {
    case.get("token")?;
    let mut claims = Map::new();
    if let Some(acr) = model.context.get(ACR).and_then(Value::as_str) {
        claims.insert("acr".into(), real(acr).into());
    }
    if let Some(age) = model.context.get(AUTH_AGE).and_then(Value::as_u64) {
        // Without its time, the case would soon have another outcome.
        let at = case.entry("at").or_insert_with(|| rfc3339(SystemTime::now()).into()).as_str()?;
        let now = humantime::parse_rfc3339(at).ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs();
        claims.insert("auth_time".into(), now.saturating_sub(age).into());
    }
    let token = case.get_mut("token")?.as_object_mut()?;
    token.entry("claims").or_insert_with(|| json!({})).as_object_mut()?.extend(claims);
    Some(())
}
