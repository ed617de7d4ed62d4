//! The routes and their requirements.

use std::{collections::BTreeSet, sync::Arc};

use axess_core::{
    ConfigError, ConfigErrorKind, Reason, Rejection,
    decision::Target,
    error::{Setting, from_typed, in_setting, with_context},
    quoting::quote,
    rejection::grpc_content_type,
    route::matched_pattern,
};
use axum::extract::OriginalUri;
use foldhash::HashMap;
use http::{Method, request::Parts};

use super::{
    endpoint::Endpoint,
    error::RouteError,
    matched::{is_tonic_route, method_of},
    nearest::{nearest_grpc_method, nearest_route},
    overrides::check_method_overrides,
    params::Params,
    path_check::{Matcher, PathCheck},
    requirement::{Kind, Requirement},
    route_match::RouteMatch,
    rule::RouteRule,
    summary::{DemandSummary, Part, RouteSummary},
    template::Template,
};
use crate::entity::Access;

/// matchit panics past this.
const MAX_PARAMETERS: usize = 25;
/// A router recurses along paths that start alike, at worst once for each byte.
const MAX_PATH_BYTES: usize = 1024;

pub(crate) type RouteFn = dyn Fn(&RouteMatch<'_>) -> Option<Access> + Send + Sync;

/// `None` is any method.
type ByMethod = Vec<(Option<Method>, Arc<RouteRule>)>;

#[derive(Default)]
pub(crate) struct RouteTable {
    /// By the router's path.
    http: HashMap<String, ByMethod>,
    /// By `/package.Service/Method`.
    grpc: HashMap<String, Arc<RouteRule>>,
    function: Option<Arc<RouteFn>>,
    rules: Vec<(Endpoint, Arc<RouteRule>)>,
    /// Where each route stands in the list that was given, which has those with a fault too.
    positions: HashMap<Endpoint, usize>,
    /// The names of all routes' parameters.
    pub(crate) parameters: BTreeSet<String>,
    /// All routes' scopes.
    pub(crate) scopes: BTreeSet<String>,
    /// Whether an unknown path gets 404 and a wrong method 405, in place of 403.
    pub(crate) answers_not_found: bool,
}

impl RouteTable {
    /// The good routes, and the faults of the others.
    pub(crate) fn compile(
        routes: &[(Endpoint, Requirement)],
        function: Option<Arc<RouteFn>>,
        matcher: Matcher,
    ) -> (Self, Vec<ConfigError>) {
        let (mut table, mut errors) = (Self { function, ..Self::default() }, Vec::new());
        let mut paths = PathCheck::new(matcher);
        for (position, (endpoint, requirement)) in routes.iter().enumerate() {
            let added = RouteRule::compile(requirement).and_then(|rule| {
                if rule.is_checked_in_handler && matcher == Matcher::AuthzServer {
                    return Err(RouteError::NoHandler);
                }
                table.add(position, endpoint, Arc::new(rule), &mut paths)
            });
            if let Err(error) = added {
                // Without an MCP route, each policy on a tool would seem to have a fault too.
                if let (Kind::Mcp, Ok(plain)) = (&requirement.kind, RouteRule::compile(&Requirement::mcp())) {
                    table.rules.push((endpoint.clone(), Arc::new(plain)));
                }
                let error = with_context(endpoint, from_typed(ConfigErrorKind::Setting, error));
                errors.push(in_setting(Setting::Route(position), error));
            }
        }
        (table, errors)
    }

    /// `error` as a fault of this route.
    pub(crate) fn fault_of(&self, endpoint: &Endpoint, error: ConfigError) -> ConfigError {
        let error = with_context(endpoint, error);
        match self.positions.get(endpoint) {
            Some(position) => in_setting(Setting::Route(*position), error),
            None => error,
        }
    }

    pub(crate) fn targets(&self) -> impl Iterator<Item = (&Endpoint, &Target)> {
        self.resources().map(|(endpoint, target, _)| (endpoint, target))
    }

    pub(crate) fn has_mcp_route(&self) -> bool {
        self.rules.iter().any(|(_, rule)| rule.is_mcp())
    }

    /// Like [`Self::targets`], with whether the resource's ID is the same for every request.
    pub(crate) fn resources(&self) -> impl Iterator<Item = (&Endpoint, &Target, bool)> {
        self.rules.iter().flat_map(|(endpoint, rule)| {
            rule.targets().iter().map(move |target| (endpoint, target, rule.has_fixed_resource()))
        })
    }

    /// Each route, in the order in which they were given.
    pub(crate) fn summaries(&self) -> Vec<RouteSummary> {
        let summary = |(endpoint, rule): &(Endpoint, Arc<RouteRule>)| {
            let (method, is_grpc) = match endpoint {
                Endpoint::Http { method, .. } => (parse_method(method).ok()?, false),
                Endpoint::Grpc(_) => (None, true),
            };
            let pattern = path_of(endpoint);
            let path = Template::parse(&pattern).ok()?.parts();
            let RouteRule { token, is_checked_in_handler, keeps_escapes, is_cross_tenant, .. } = **rule;
            let (demand, claims) = (rule.summary(), rule.claims.as_deref().cloned().unwrap_or_default());
            Some(RouteSummary {
                method,
                pattern,
                path,
                is_grpc,
                demand,
                token,
                claims,
                mcp: rule.mcp_summary(),
                is_checked_in_handler,
                keeps_escapes,
                is_cross_tenant,
            })
        };
        self.rules.iter().filter_map(summary).collect()
    }

    /// A warning for each resource ID or tenant that is the bare name of one of its route's parameters.
    pub(crate) fn forgotten_braces(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (endpoint, rule) in &self.rules {
            let (DemandSummary::Permit(_, resource), Ok(path)) =
                (rule.summary(), Template::parse(&path_of(endpoint)))
            else {
                continue;
            };
            // An `Api` usually has a fixed name, which may well be a parameter's too.
            let id = if resource.entity_type == "Api" { Vec::new() } else { resource.id };
            for (what, parts) in [("ID", id), ("tenant", resource.tenant.unwrap_or_default())] {
                if let [Part::Text(text)] = parts.as_slice()
                    && path.parameters().any(|name| name == text)
                {
                    warnings.push(format!(
                        "{endpoint} gives every resource the {what} {text:?}; write \"{{{text}}}\" for the parameter's value, or rename the parameter"
                    ));
                }
            }
        }
        warnings
    }

    pub(crate) fn has_function(&self) -> bool {
        self.function.is_some()
    }

    /// The rule for the route that the router has matched.
    pub(crate) fn find(&self, parts: &Parts) -> Result<Option<&RouteRule>, Rejection> {
        let route = matched_pattern(parts);
        // A router sets `OriginalUri` even on a request that it sends to its fallback.
        let has_passed_router = route.is_some() || parts.extensions.get::<OriginalUri>().is_some();
        if !has_passed_router && self.grpc.is_empty() {
            return Err(Reason::Misconfigured.because(
                "the Cedar layer cannot see the router's match; add it with `Router::layer`, after the routes",
            ));
        }
        if !self.grpc.is_empty()
            && route.is_none_or(|route| is_tonic_route(route, parts))
            && let Some(rule) = self.grpc.get(parts.uri.path())
        {
            return Ok(Some(rule));
        }
        let Some(rules) = route.and_then(|route| self.http.get(route)) else { return Ok(None) };
        let for_method = |wanted: Option<&Method>| rules.iter().find(|(method, _)| method.as_ref() == wanted);
        if let Some((_, rule)) = for_method(Some(method_of(parts))) {
            return Ok(Some(rule));
        }
        let Some((_, rule)) = for_method(None) else { return Ok(None) };
        // The router has not chosen by the method, so the handler reads it, or passes the request on.
        check_method_overrides(parts)?;
        Ok(Some(rule))
    }

    /// Asks the application's function about a route that the table lacks. Without an answer, the request is denied.
    pub(crate) fn ask_function(&self, parts: &Parts, params: &Params) -> Result<Access, Rejection> {
        let route = matched_pattern(parts);
        if let (Some(route), Some(function)) = (route, &self.function)
            && let Some(access) = function(&RouteMatch { parts, route, params })
        {
            return Ok(access);
        }
        Err(self.refuse_unmapped(parts))
    }

    /// Whatever the reason, it is a refusal. A layer cannot tell the router's own 404 from a fallback or a
    /// nested service that would do work, so it never passes such a request on.
    fn refuse_unmapped(&self, parts: &Parts) -> Rejection {
        let is_mapped = |route: &str| self.http.contains_key(route);
        let is_grpc = grpc_content_type(&parts.headers).is_some();
        // tonic has one route for a whole service, so there the path names what is missing.
        let route = matched_pattern(parts)
            .filter(|route| is_mapped(route) || !(is_grpc && is_tonic_route(route, parts)));
        let reason = match route {
            _ if !self.answers_not_found => Reason::Forbidden,
            None => Reason::NotFound,
            Some(route) if is_mapped(route) => Reason::MethodNotAllowed,
            // The router has this path and the table lacks it, which is the service's mistake.
            Some(_) => Reason::Forbidden,
        };
        let (method, endpoints) = (method_of(parts), self.rules.iter().map(|(endpoint, _)| endpoint));
        let (path, nearest) = match route {
            Some(route) => (route, nearest_route(endpoints, method, route)),
            None if is_grpc => (parts.uri.path(), nearest_grpc_method(endpoints, parts.uri.path())),
            None => (parts.uri.path(), None),
        };
        let hint = match nearest {
            Some(endpoint) => format!("; the nearest is {endpoint}"),
            None if route.is_none() && !is_grpc => {
                "; correct the path, or add a route. In a Rust service, a fallback or nested service needs `layer_for`".into()
            }
            None => String::new(),
        };
        reason.because(format!("no route maps {method} {} to an action{hint}", quote(path)))
    }

    fn add(
        &mut self,
        position: usize,
        endpoint: &Endpoint,
        rule: Arc<RouteRule>,
        paths: &mut PathCheck,
    ) -> Result<(), RouteError> {
        let path = path_of(endpoint);
        if path.len() > MAX_PATH_BYTES {
            return Err(RouteError::LongPath(MAX_PATH_BYTES));
        }
        let template = Template::parse(&path)?;
        check_parameters(&template, &rule)?;
        let mut is_beside_mcp = false;
        let is_repeated = match endpoint {
            Endpoint::Grpc(_) if rule.is_mcp() => return Err(RouteError::McpOverGrpc),
            Endpoint::Grpc(_) => {
                check_grpc_path(&path)?;
                self.grpc.insert(path, rule.clone()).is_some()
            }
            Endpoint::Http { method, .. } => {
                let method = parse_method(method)?;
                paths.add(method.as_ref(), &path, &template.parts(), self.http.contains_key(&path))?;
                let rules = self.http.entry(path).or_default();
                let is_repeated = rules.iter().any(|(known, _)| *known == method);
                let was_beside_mcp = has_way_around_mcp(rules);
                rules.push((method, rule.clone()));
                is_beside_mcp = !was_beside_mcp && has_way_around_mcp(rules);
                is_repeated
            }
        };
        // A repeated route is recorded too, so that policies on its action cause no second error.
        self.parameters.extend(template.parameters().map(str::to_owned));
        self.scopes.extend(rule.claims.iter().flat_map(|claims| claims.scopes.iter().cloned()));
        self.rules.push((endpoint.clone(), rule));
        self.positions.insert(endpoint.clone(), position);
        if is_repeated {
            return Err(RouteError::ListedTwice);
        }
        if is_beside_mcp { Err(RouteError::BesideMcp) } else { Ok(()) }
    }
}

/// Whether one path has an MCP route, and another kind of route for a method of the protocol's.
fn has_way_around_mcp(rules: &ByMethod) -> bool {
    let is_of_protocol = |method: &Method| [Method::GET, Method::POST, Method::DELETE].contains(method);
    rules.iter().any(|(_, rule)| rule.is_mcp())
        && rules.iter().any(|(method, rule)| !rule.is_mcp() && method.as_ref().is_none_or(is_of_protocol))
}

fn path_of(endpoint: &Endpoint) -> String {
    match endpoint {
        Endpoint::Http { path, .. } => path.clone(),
        Endpoint::Grpc(name) => format!("/{}", name.trim_start_matches('/')),
    }
}

fn check_parameters(path: &Template, rule: &RouteRule) -> Result<(), RouteError> {
    let (names, count) = (path.parameters().collect::<BTreeSet<_>>(), path.parameters().count());
    if let Some(unknown) = rule.parameters().into_iter().find(|name| !names.contains(name)) {
        return Err(RouteError::UnknownParameter(unknown.to_owned()));
    }
    // A policy could get one of two such parameters, and the handler the other.
    if !rule.targets().is_empty() && names.len() < count {
        return Err(RouteError::RepeatedParameter);
    }
    if count > MAX_PARAMETERS {
        return Err(RouteError::TooManyParameters(MAX_PARAMETERS));
    }
    Ok(())
}

fn check_grpc_path(path: &str) -> Result<(), RouteError> {
    match path.split('/').collect::<Vec<_>>().as_slice() {
        ["", service, method] if !service.is_empty() && !method.is_empty() && !path.contains(['{', '*']) => {
            Ok(())
        }
        _ => Err(RouteError::BadGrpcName),
    }
}

fn parse_method(text: &str) -> Result<Option<Method>, RouteError> {
    match text.to_ascii_uppercase().as_str() {
        "*" => Ok(None),
        "HEAD" => Err(RouteError::Head),
        name @ ("GET" | "POST" | "PUT" | "PATCH" | "DELETE" | "OPTIONS" | "TRACE" | "CONNECT" | "QUERY") => {
            Ok(name.parse().ok())
        }
        _ => Err(RouteError::UnknownMethod),
    }
}
