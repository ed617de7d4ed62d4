//! Finds the routes whose paths seem to name a tenant that their resources are not said to be in.
//!
//! A handler on `/tenants/{tenant}/reports` serves that tenant's data, whether or not the route has the key `tenant`.

use std::collections::HashSet;

use axess_cedar::route::{DemandSummary, Part, RouteSummary};

/// How the routes of one table write a tenant in their paths.
pub(crate) struct TenantRoutes<'a> {
    /// Each path up to such a parameter, without the parameters' names.
    starts: HashSet<Vec<Part>>,
    /// The names of those parameters, but for any that a resource of another kind has in its ID.
    names: HashSet<&'a str>,
}

impl<'a> TenantRoutes<'a> {
    pub(crate) fn of(routes: &'a [RouteSummary]) -> Self {
        let (mut starts, mut names, mut in_ids) = (HashSet::new(), HashSet::new(), HashSet::from(["id"]));
        for route in routes {
            let declared = declared_parameters(route);
            for (start, name) in parameters(route).filter(|(_, name)| declared.contains(name)) {
                starts.insert(start);
                names.insert(name);
            }
            if let DemandSummary::Permit(_, resource) = &route.demand {
                in_ids.extend(
                    resource.id.iter().filter_map(Part::name).filter(|name| !declared.contains(name)),
                );
            }
        }
        names.retain(|name| !in_ids.contains(name));
        Self { starts, names }
    }

    /// The route's parameters that look like a tenant, and that it does not declare as its resource's.
    pub(crate) fn undeclared<'r>(&self, route: &'r RouteSummary) -> Vec<&'r str> {
        let declared = declared_parameters(route);
        let looks_like_tenant = |(start, name): &(Vec<Part>, &str)| {
            let follows_word = matches!(start.as_slice(), [.., Part::Text(before), _]
                if ["/tenant/", "/tenants/"].iter().any(|word| before.to_lowercase().ends_with(word)));
            follows_word
                || name.to_lowercase().contains("tenant")
                || self.names.contains(name)
                || self.starts.contains(start)
        };
        let found = parameters(route).filter(looks_like_tenant).map(|(_, name)| name);
        found.filter(|name| !route.is_cross_tenant && !declared.contains(name)).collect()
    }
}

/// The parameters of which the route makes its resource's tenant. A resource that is a tenant belongs to itself.
fn declared_parameters(route: &RouteSummary) -> Vec<&str> {
    let DemandSummary::Permit(_, resource) = &route.demand else { return Vec::new() };
    let template =
        if resource.entity_type == "Tenant" { Some(&resource.id) } else { resource.tenant.as_ref() };
    template.into_iter().flatten().filter_map(Part::name).collect()
}

/// Each parameter's name, after the path up to it.
fn parameters(route: &RouteSummary) -> impl Iterator<Item = (Vec<Part>, &str)> {
    let named = route.path.iter().enumerate().filter_map(|(index, part)| Some((index, part.name()?)));
    named.map(|(index, name)| (route.path.iter().take(index + 1).map(Part::unnamed).collect(), name))
}
