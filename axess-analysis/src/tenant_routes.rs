//! Finds the routes whose paths seem to name a tenant that their resources are not said to be in.
//!
//! A handler on `/tenants/{tenant}/reports` serves that tenant's data, whether or not the route has the key `tenant`.

use std::collections::HashSet;

use axess_cedar::route::{DemandSummary, Part, RouteSummary};

/// A route such as `/tenants/{id}` does not make every parameter with this name a tenant.
const COMMON_NAMES: [&str; 2] = ["id", "name"];

/// How the routes of one table write a tenant in their paths.
pub(crate) struct TenantRoutes<'a> {
    /// Each path up to such a parameter, without the parameters' names.
    starts: HashSet<Vec<Part>>,
    /// The names of those parameters.
    names: HashSet<&'a str>,
}

impl<'a> TenantRoutes<'a> {
    pub(crate) fn of(routes: &'a [RouteSummary]) -> Self {
        let (mut starts, mut names) = (HashSet::new(), HashSet::new());
        for route in routes {
            let declared = declared_parameters(route);
            for (start, name) in parameters(route).filter(|(_, name)| declared.contains(name)) {
                starts.insert(start);
                names.insert(name);
            }
        }
        names.retain(|name| !COMMON_NAMES.contains(name));
        Self { starts, names }
    }

    /// Each parameter or fixed segment that looks like a tenant, and that the route does not declare as its resource's.
    pub(crate) fn undeclared(&self, route: &RouteSummary) -> Vec<Part> {
        let looks_like_tenant = |(start, name): &(Vec<Part>, &str)| {
            follows_word(start)
                || name.to_lowercase().contains("tenant")
                || self.names.contains(name)
                || self.starts.contains(start)
        };
        let declared = declared_parameters(route);
        let names = parameters(route).filter(looks_like_tenant).filter(|(_, name)| !declared.contains(name));
        let fixed = self
            .fixed_tenants(route)
            .into_iter()
            .map(Part::Text)
            .filter(|text| tenant_template(route) != Some(std::slice::from_ref(text)));
        names
            .map(|(_, name)| Part::Parameter(name.into()))
            .chain(fixed)
            .filter(|_| !route.is_cross_tenant)
            .collect()
    }

    /// The `acme` of `/tenants/acme/reports`. One at the end, as in `/tenants/search`, is more likely an operation.
    fn fixed_tenants(&self, route: &RouteSummary) -> Vec<String> {
        let texts = route.path.iter().enumerate().filter_map(|(index, part)| match part {
            Part::Text(text) => Some((index, text)),
            Part::Parameter(_) | Part::Wildcard(_) => None,
        });
        let slashes = texts
            .flat_map(|(index, text)| text.match_indices('/').map(move |(slash, _)| (index, text, slash)));
        let tenants = slashes.filter_map(|(index, text, slash)| {
            let (before, rest) = text.split_at_checked(slash + 1)?;
            let (segment, _) = rest.split_once('/')?;
            let earlier = route.path.iter().take(index).map(Part::unnamed);
            let start =
                Vec::from_iter(earlier.chain([Part::Text(before.into()), Part::Parameter(String::new())]));
            // Under `/{tenant}` and `/v1/{tenant}`, most fixed segments are something else.
            let is_collection = before.ends_with("s/") && self.starts.contains(&start);
            (follows_word(&start) || is_collection).then(|| segment.to_owned())
        });
        tenants.collect()
    }
}

/// Whether the parameter at the end of `start` comes after a word for tenants.
fn follows_word(start: &[Part]) -> bool {
    let [.., Part::Text(before), _] = start else { return false };
    ["/tenant/", "/tenants/"].iter().any(|word| before.to_lowercase().ends_with(word))
}

/// How the route names its resource's tenant. A resource that is a tenant belongs to itself.
pub(crate) fn tenant_template(route: &RouteSummary) -> Option<&[Part]> {
    let DemandSummary::Permit(_, resource) = &route.demand else { return None };
    if resource.entity_type == "Tenant" { Some(&resource.id) } else { resource.tenant.as_deref() }
}

fn declared_parameters(route: &RouteSummary) -> Vec<&str> {
    tenant_template(route).into_iter().flatten().filter_map(Part::name).collect()
}

/// Each parameter's name, after the path up to it.
fn parameters(route: &RouteSummary) -> impl Iterator<Item = (Vec<Part>, &str)> {
    let named = route.path.iter().enumerate().filter_map(|(index, part)| Some((index, part.name()?)));
    named.map(|(index, name)| (route.path.iter().take(index + 1).map(Part::unnamed).collect(), name))
}
