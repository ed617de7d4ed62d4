//! Judges an event by the config: which route it took, whose its resource is, and which `permit` it needs.

use std::collections::{HashMap, HashSet};

use axess::BoxError;
use axess_authz::RouteIndex;
use axess_cedar::{
    policy_set::{ActionSummary, PolicySet},
    route::{Part, RouteSummary},
};
use axess_core::{IdPattern, SpiffeId, callers::PossibleCallers, shape::Shape};

use super::{
    call::{Call, Fate, Grant},
    log::Event,
};
use crate::{
    proof::{
        formula::quoted,
        members::{Members, by_uid},
        request_set::{METHODS, Params, fill_plain, params_of, resource_of, target_of},
        schema::{Declarations, TenantAttribute},
    },
    tenant_routes::TenantRoutes,
};

pub(super) struct Table {
    routes: Vec<Route>,
    index: RouteIndex,
    actions: HashMap<String, ActionSummary>,
    declarations: Declarations,
    /// Each action and type that has a route whose wall a `permit` for its other requests would open.
    walled_by_route: HashSet<(String, String)>,
    /// The tenants of each static entity that has any, by its name in Cedar's syntax.
    stored_tenants: HashMap<String, HashSet<String>>,
    /// The types of which a static entity has its tenant from a parent. No policy can compare that with the caller's.
    owned_by_parents: HashSet<String>,
    /// The IDs that get a tenant.
    callers: Vec<Shape>,
    bans: Vec<IdPattern>,
    /// Whether the config admits each workload that has been seen.
    admitted: HashMap<String, bool>,
}

struct Route {
    summary: RouteSummary,
    /// The parts of its path that look like a tenant, and are not its resource's.
    undeclared: Vec<Part>,
}

/// What an event has asked the policies.
struct Asked<'a> {
    action: &'a str,
    resource_type: &'a str,
    /// The resource in Cedar's syntax.
    resource: String,
    tenant: Option<String>,
    /// The route that names all this, and its parameters.
    route: Option<(&'a Route, Params)>,
}

impl Table {
    pub(super) fn new(policies: &PolicySet, callers: &PossibleCallers) -> Result<Self, BoxError> {
        let summaries = policies.routes();
        let (tenant_routes, declarations) =
            (TenantRoutes::of(&summaries), Declarations::parse(policies.schema())?);
        let route = |summary: &RouteSummary| Route {
            summary: summary.clone(),
            undeclared: tenant_routes.undeclared(summary),
        };
        let routes: Vec<_> = summaries.iter().map(route).collect();
        // A `permit` can keep a wall on every route only by way of the attribute `tenant`.
        let walled_by_route = routes.iter().filter_map(|route| {
            let (action, resource_type) = target_of(&route.summary)?;
            let lacks_attribute = declarations.tenant_attribute(resource_type) == TenantAttribute::Neither;
            let has_tenant = resource_of(&route.summary)?.tenant.is_some();
            (!route.undeclared.is_empty() || (has_tenant && lacks_attribute))
                .then(|| (action.into(), resource_type.into()))
        });
        let walled_by_route = walled_by_route.collect();
        let members = Members::of(&by_uid(policies.entities()?));
        let (mut stored_tenants, mut owned_by_parents) = (HashMap::new(), HashSet::new());
        for (name @ (kind, id), has_attribute) in members.with_tenant() {
            stored_tenants.insert(entity(kind, id), members.tenants_of(name).into_iter().cloned().collect());
            owned_by_parents.extend((!has_attribute).then(|| kind.clone()));
        }
        let namings = callers.kinds().into_iter().flat_map(|kind| kind.namings);
        Ok(Self {
            routes,
            walled_by_route,
            stored_tenants,
            owned_by_parents,
            index: RouteIndex::new(&summaries),
            actions: policies.actions().map(|action| (action.name.clone(), action)).collect(),
            declarations,
            callers: namings.map(|naming| naming.id.shape()).collect(),
            bans: callers.workloads.iter().flat_map(|workloads| workloads.bans.clone()).collect(),
            admitted: HashMap::new(),
        })
    }

    /// The call, and whether a route's pattern stands for its path.
    pub(super) fn call_of(&mut self, event: &Event) -> (Call, bool) {
        let is_admitted = event.workload.as_ref().map(|id| self.admits(id));
        let route = self.route_of(event);
        let of_other_method =
            || Some(&self.routes.get(self.index.find(None, &event.path)?.0)?.summary.pattern);
        let pattern = route
            .as_ref()
            .map(|(route, _)| &route.summary.pattern)
            .or(event.route.as_ref())
            .or_else(of_other_method);
        // Anybody can send any method, too.
        let has_pattern = pattern.is_some() && METHODS.contains(&event.method.as_str());
        let is_path_of_other = route.as_ref().is_some_and(|route| names_other_tenant(event, route));
        let mut title = format!("{} {}", event.method, pattern.unwrap_or(&event.path));
        let is_mapped = route.is_some();
        let has_message =
            route.as_ref().is_some_and(|(route, _)| route.summary.mcp.is_some()) && event.method == "POST";
        let asked = asked_by(event, route);
        if let Some(asked) = asked.as_ref().filter(|_| event.is_check()) {
            title = format!("{} on {}, in a handler", asked.action, asked.resource_type);
        }
        let is_message = has_message && !event.is_check();
        if let Some(asked) = asked.as_ref().filter(|_| is_message) {
            title = format!("{title}, {} on {}", asked.action, asked.resource);
        }
        let reason = event.reason.as_deref().unwrap_or("allowed");
        // Cedar has denied with no error, or no route has led there yet.
        let lacks_permit = event.action.is_none()
            || event.detail.as_ref().is_some_and(|why| why.starts_with("no policy permits"));
        let is_up_to_policies = ["allowed", "forbidden", "not_found", "method_not_allowed"].contains(&reason);
        let fate = match (is_admitted, asked) {
            (None, _) => Fate::Anonymous(reason.into()),
            (Some(false), _) => Fate::Refused("the config does not admit this caller".into()),
            _ if event.kind.as_deref() == Some("filter") => Fate::List,
            _ if !is_up_to_policies => Fate::Refused(reason.into()),
            _ if !event.is_allowed() && !event.policies.is_empty() => Fate::Forbidden(event.policies.clone()),
            (_, Some(asked)) if is_path_of_other || self.crosses_tenant(event, &asked) => {
                Fate::CrossesTenant { needs_permit: true }
            }
            (_, None) if is_path_of_other => Fate::CrossesTenant { needs_permit: false },
            _ if !event.is_allowed() && !lacks_permit => {
                Fate::Refused("its data has refused it, or a policy has failed".into())
            }
            (_, Some(asked))
                if asked.tenant.is_none() && self.owned_by_parents.contains(asked.resource_type) =>
            {
                Fate::Unwritable("it names no tenant, and such resources have theirs from a parent")
            }
            (_, Some(asked)) => self
                .grant_for(event, &asked, is_message)
                .map_or(Fate::Unwritable("the config lacks its action or its route"), Fate::Permitted),
            (_, None) if is_mapped => Fate::NeedsNoPermit,
            (_, None) => Fate::Unmapped,
        };
        (Call { is_message, ..Call::new(event, title, fate) }, has_pattern)
    }

    fn crosses_tenant(&self, event: &Event, asked: &Asked<'_>) -> bool {
        let own = event.tenant.as_deref().unwrap_or_default();
        let stored = self.stored_tenants.get(&asked.resource);
        asked.tenant.iter().chain(&event.resource_tenant).any(|tenant| tenant != own)
            || stored.is_some_and(|tenants| !tenants.contains(own))
            || (asked.resource_type == "Tenant" && asked.resource != entity("Tenant", own))
    }

    fn admits(&mut self, workload: &str) -> bool {
        if let Some(is_admitted) = self.admitted.get(workload) {
            return *is_admitted;
        }
        let is_usable = match workload.parse::<SpiffeId>() {
            Ok(id) => !self.bans.iter().any(|ban| ban.matches(&id)),
            Err(_) => !workload.starts_with("spiffe:"),
        };
        let is_admitted = is_usable && self.callers.iter().any(|ids| ids.contains(workload));
        self.admitted.insert(workload.into(), is_admitted);
        is_admitted
    }

    fn route_of(&self, event: &Event) -> Option<(&Route, Params)> {
        let (position, matched) = self.index.find(Some(&event.method.parse().ok()?), &event.path)?;
        let route = self.routes.get(position)?;
        // The service's router may have a route that the table lacks, and that has taken the request.
        let is_same = route.summary.is_grpc
            || event.route.as_ref().is_none_or(|logged| *logged == route.summary.pattern);
        is_same.then(|| (route, params_of(&matched)))
    }

    /// `None` means that no policy can be about it.
    fn grant_for(&self, event: &Event, asked: &Asked<'_>, is_message: bool) -> Option<Grant> {
        let action = self
            .actions
            .get(asked.action)
            .filter(|action| action.resource_types.contains(asked.resource_type))?;
        let (route, mut conditions) = (asked.route.as_ref().map(|(route, _)| *route), Vec::new());
        let is_own = match self.declarations.tenant_attribute(asked.resource_type) {
            TenantAttribute::Text => Some("resource.tenant == principal.tenant"),
            TenantAttribute::Entity => Some("principal in resource.tenant"),
            TenantAttribute::Neither => None,
        };
        conditions.extend(match (is_own, &asked.tenant) {
            _ if asked.resource_type == "Tenant" => Some("when { principal in resource }".into()),
            (Some(is_own), Some(_)) => Some(format!("when {{ resource has tenant && {is_own} }}")),
            // The log does not show a tenant that only the data gives, and another route may name one.
            (Some(is_own), None) => Some(format!("unless {{ resource has tenant && !({is_own}) }}")),
            (None, Some(_)) => {
                let tenant = format!("Tenant::{}", quoted(event.tenant.as_ref()?));
                Some(format!("when {{ principal in {tenant} && resource in {tenant} }}"))
            }
            (None, None) => None,
        });
        for part in route.iter().flat_map(|route| &route.undeclared) {
            let params = "context.request.params";
            conditions.push(match part {
                Part::Text(tenant) => format!("when {{ principal.tenant == {} }}", quoted(tenant)),
                Part::Parameter(name) | Part::Wildcard(name) => {
                    format!("when {{ {params} has {0} && {params}[{0}] == principal.tenant }}", quoted(name))
                }
            });
        }
        if self.walled_by_route.contains(&(asked.action.into(), asked.resource_type.into())) {
            let (member, pattern) = match route {
                Some(Route { summary, .. }) => {
                    (if summary.is_grpc { "path" } else { "route" }, &summary.pattern)
                }
                None => ("route", event.route.as_ref()?),
            };
            conditions.push(format!("when {{ context.request.{member} == {} }}", quoted(pattern)));
        }
        let id = route.and_then(|route| resource_of(&route.summary)).map(|resource| &resource.id);
        // Each of an MCP server's tools is as much as a route.
        let is_fixed = is_message || id.is_some_and(|id| id.iter().all(|part| matches!(part, Part::Text(_))));
        let resource =
            if is_fixed { format!("== {}", asked.resource) } else { format!("is {}", asked.resource_type) };
        Some(Grant { name: action.name.clone(), action: action.uid.to_string(), resource, conditions })
    }
}

/// By the route as it is now. Without one, by what a handler or a function has asked.
fn asked_by<'a>(event: &'a Event, route: Option<(&'a Route, Params)>) -> Option<Asked<'a>> {
    let logged = event.action.as_deref().filter(|action| *action != "*");
    if let Some((route, params)) = route.filter(|_| !event.is_check())
        && let Some(((action, resource_type), resource)) =
            target_of(&route.summary).zip(resource_of(&route.summary))
    {
        return Some(Asked {
            action,
            resource_type,
            resource: entity(resource_type, &fill_plain(&resource.id, &params)),
            tenant: resource.tenant.as_ref().map(|tenant| fill_plain(tenant, &params)),
            route: Some((route, params)),
        });
    }
    let (action, resource) = (logged?, event.resource.as_ref()?);
    let (resource_type, _) = resource.split_once("::\"")?;
    Some(Asked {
        action,
        resource_type,
        resource: resource.clone(),
        tenant: event.resource_tenant.clone(),
        route: None,
    })
}

/// Whether a part of the path that looks like a tenant is not the caller's.
fn names_other_tenant(event: &Event, (route, params): &(&Route, Params)) -> bool {
    route.undeclared.iter().any(|part| Some(fill_plain(std::slice::from_ref(part), params)) != event.tenant)
}

/// As an audit event writes it.
fn entity(entity_type: &str, id: &str) -> String {
    format!("{entity_type}::\"{}\"", id.escape_debug())
}
