//! Who may make one request.

use axess::BoxError;
use axess_authz::RouteIndex;
use axess_cedar::route::{DemandSummary, Part, ResourceSummary, RouteSummary};
use axess_core::{callers::FormPart, protected_resource::is_for_metadata};

use super::{
    answer::Access,
    inquiry::{Inquiry, general_notes},
    residual::{Given, Groups},
};
use crate::{
    proof::{
        constraints::{PERCENT_IN_PARAMETER, SLASH_IN_PARAMETER},
        formula::{Pattern, quoted},
        request_set::{
            METHODS, OTHER_METHOD, OnRoute, Params, RequestSet, fill, fill_plain, params_of, resource_of,
        },
        schema::{TenantAttribute, members},
        side::Side,
        solver::Solver,
        syntax::parse,
    },
    request::parse_request,
};

/// `request` is a method and a path. Its query stays open, like its headers.
pub(in crate::proof) async fn of_request(
    side: &Side,
    request: &str,
    solver: &mut Solver,
) -> Result<Access, BoxError> {
    if request.contains('{') {
        return Err("give a real path, with a value in the place of each {parameter}".into());
    }
    let (request, mut notes) = (parse_request(request)?, general_notes(side));
    if is_for_metadata(request.method())
        && side.metadata_path().is_some_and(|path| path == request.uri().path())
    {
        notes.push("It asks for the protected resource's metadata, which anybody may get.".into());
        return Ok(Access { known: true, notes, routes: Vec::new() });
    }
    let found = RouteIndex::new(&side.routes).find(Some(request.method()), request.uri().path());
    let Some((route, matched)) =
        found.and_then(|(position, matched)| Some((side.routes.get(position)?, matched)))
    else {
        notes.push("No route maps this request, so it is refused.".into());
        return Ok(Access { known: false, notes, routes: Vec::new() });
    };
    let params = params_of(&matched);
    let method = if request.method() == "HEAD" { "GET" } else { request.method().as_str() };
    // The solver's parameters are well formed, and one that nothing reads need not be.
    let is_expressible = |value: &str| {
        side.reads_parameters(route) && !value.contains([SLASH_IN_PARAMETER, PERCENT_IN_PARAMETER])
    };
    let pattern =
        |value: &String| if is_expressible(value) { Pattern::text(value) } else { Pattern::wildcard() };
    let on = OnRoute {
        route,
        methods: vec![METHODS.into_iter().find(|known| *known == method).unwrap_or(OTHER_METHOD)],
        params: params.iter().map(|(name, value)| (name.clone(), pattern(value))).collect(),
    };
    let mut routes = Vec::new();
    for request_set in side.split_by_message(on).into_iter().map(RequestSet::Route) {
        let mut given = given_request(side, &request_set, route, method, &params);
        if let Some((resource, (action, _))) = resource_of(route).zip(request_set.target()) {
            let name = add_resource(&mut given, side, resource, &params)?;
            notes.push(format!("It asks for {action} on {name}."));
        }
        routes.push(
            Inquiry { side, request_set: &request_set, given: &given, required: "true" }.answer(solver).await,
        );
    }
    if route.mcp.is_some() {
        routes.retain(|answer| !answer.permits.is_empty());
        notes.push("It is an MCP route. A kind of message that is not listed is refused.".into());
    }
    let mut wildcards =
        route.path.iter().filter(|part| part.is_wildcard()).filter_map(|part| params.get(part.name()?));
    if side.reads_parameters(route) && wildcards.any(|value| value.ends_with('/') || value.contains('\\')) {
        notes.push(
            "The caller must also be permitted this path without its final slash, and with / for each \\."
                .into(),
        );
    }
    notes.extend((route.demand != DemandSummary::Public).then(|| admitted_callers(side)));
    let is_closed = routes.iter().all(|answer| answer.permits.is_empty());
    notes.extend(is_closed.then(|| "Nobody may make this request.".to_owned()));
    Ok(Access { known: true, notes, routes })
}

fn given_request(
    side: &Side,
    request_set: &RequestSet<'_>,
    route: &RouteSummary,
    method: &str,
    params: &Params,
) -> Given {
    let mut given = Given::default();
    given.set_text("context.request.method", method);
    let as_policies_see_it = |part: &Part, value: &str| {
        let value = value.replace('%', "%25");
        if part.is_wildcard() { value } else { value.replace('/', "%2F") }
    };
    given.set_text("context.request.path", &fill(&route.path, params, as_policies_see_it));
    // What policies see as a gRPC method's route and parameters depends on how tonic is mounted.
    if route.is_grpc {
        return given;
    }
    given.set_text("context.request.route", &route.pattern);
    let context = side.schema(request_set.target()).context;
    for (name, _) in
        context.pointer("/attributes/request/attributes/params/attributes").into_iter().flat_map(members)
    {
        let path = format!("context.request.params.{name}");
        params.get(name).into_iter().for_each(|value| given.set_text(&path, value));
        given.presence.insert(path, params.contains_key(name));
    }
    given
}

/// It gives the resource's name, with its tenant.
fn add_resource(
    given: &mut Given,
    side: &Side,
    resource: &ResourceSummary,
    params: &Params,
) -> Result<String, BoxError> {
    let (kind, id) = (&resource.entity_type, fill_plain(&resource.id, params));
    let mut name = format!("{kind}::{}", quoted(&id));
    given.values.insert("resource".into(), parse(&name)?);
    let (mut known, mut complete_for) = (vec![(kind.clone(), id)], Vec::new());
    if let Some(tenant) = resource.tenant.as_ref().map(|tenant| fill_plain(tenant, params)) {
        match side.declarations.tenant_attribute(kind) {
            TenantAttribute::Text => given.set_text("resource.tenant", &tenant),
            TenantAttribute::Entity => {
                given
                    .values
                    .insert("resource.tenant".into(), parse(&format!("Tenant::{}", quoted(&tenant)))?);
            }
            TenantAttribute::Neither => {}
        }
        name += &format!(", in the tenant {}", quoted(&tenant));
        known.push(("Tenant".into(), tenant));
        // What is in the caller is in the caller's tenant too.
        let may_have_more =
            side.declarations.ancestors(kind).contains("Workload") || side.may_get_tenant_from_token(kind);
        complete_for.extend((!may_have_more).then(|| "Tenant".to_owned()));
    }
    let known = side.members.with_groups(known);
    given
        .groups
        .insert("resource".into(), Groups { known, complete_for: complete_for.into_iter().collect() });
    Ok(name)
}

fn admitted_callers(side: &Side) -> String {
    let callers = side.callers();
    let written = |part: &FormPart| {
        if let FormPart::Text(text) = part {
            text.clone()
        } else if *part == FormPart::Path {
            "/*".into()
        } else {
            "*".into()
        }
    };
    let ids: Vec<String> =
        callers.possible.kinds().iter().map(|kind| kind.id.0.iter().map(written).collect()).collect();
    let bans = if callers.bans.is_empty() { "" } else { ", unless it is banned" };
    format!("A caller is one of {}{bans}.", ids.join(", "))
}
