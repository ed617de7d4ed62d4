//! Splits the requests of one route table by the route that each takes in another.
//!
//! Two tables need not have the same patterns: a new `/invoices/export` takes requests from an old `/invoices/{id}`.
//! So for each pair of patterns, the most general path that fits both is put to the router of each table.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use axess_authz::RouteIndex;
use axess_cedar::route::{Part, RouteSummary};

use super::{
    formula::Pattern,
    overlap::{MARK, Overlap, common_paths, has_wildcard, leading_segments, lengths, overlaps},
    request_set::{METHODS, OTHER_METHOD, OnRoute, Params, params_of, shares_segment},
};

/// Requests that take one route in each of two tables.
pub(super) struct Region<'a> {
    pub(super) on_route: OnRoute<'a>,
    /// `None` means that the other table does not map them.
    pub(super) other_route: Option<&'a RouteSummary>,
    /// The parameters of one such request in each table. Where any text may be, each has a mark of its own.
    pub(super) samples: [Params; 2],
    /// Whether some of them take a route of the other table, and no one path stands for those. `a-{id}` and
    /// `{name}.json` share requests in that way. The other table is then taken to map none of them.
    pub(super) is_crossed: bool,
}

struct Table<'a> {
    routes: &'a [RouteSummary],
    index: RouteIndex,
    shapes: HashSet<Vec<Part>>,
}

/// Routes by the segments of their patterns, so that a route is paired only with those that may share a path with it.
#[derive(Default)]
struct Tree<'a> {
    /// The routes whose patterns end here.
    routes: Vec<&'a RouteSummary>,
    /// By the next segment. `None` stands for every segment that has a parameter.
    branches: BTreeMap<Option<String>, Tree<'a>>,
}

/// The regions that together hold every request which `routes` maps, in the order of its routes.
pub(super) fn regions<'a>(routes: &'a [RouteSummary], other_routes: &'a [RouteSummary]) -> Vec<Region<'a>> {
    let (table, other_table) = (Table::new(routes), Table::new(other_routes));
    let depth =
        routes.iter().chain(other_routes).map(|route| route.pattern.matches('/').count()).max().unwrap_or(0);
    let (other_tree, mut found) = (Tree::new(other_routes), Vec::new());
    for route in routes {
        let alone = Table::new(std::slice::from_ref(route));
        let candidates = other_tree.candidates(route);
        let others = candidates.iter().copied().chain([route]);
        // `/a/{*rest}` takes `/a/b/`, which neither `/a/{b}` nor `/a/{b}/{*rest}` does.
        let is_shadowed =
            |path: String| table.find(None, &path).is_none_or(|(taken, _)| shape(taken) != shape(route));
        let with_final_slash = (!other_routes.is_empty() && !other_table.has_shape_of(route))
            || (has_wildcard(route) && common_paths(route, route, depth, false).any(is_shadowed));
        let paths: BTreeSet<_> =
            others.flat_map(|other| common_paths(route, other, depth, with_final_slash)).collect();
        // Any other path is a special case of one of these, and takes the same routes.
        let is_general = |path: &&String| {
            let other = other_table.find(None, path).map_or(route, |(other, _)| other);
            let is_shared = |other| {
                overlaps(route, other, path.split('/').count(), with_final_slash)
                    .contains(&Overlap::Sample((*path).clone()))
            };
            is_shared(other) || (!has_wildcard(route) && is_shared(route))
        };
        let mut of_route = Vec::<Region<'_>>::new();
        for path in paths.iter().filter(is_general) {
            let Some((_, sample)) = alone.find(None, path) else { continue };
            let params = patterns_of(route, &sample);
            let methods = METHODS.into_iter().chain([OTHER_METHOD]);
            let takes_route =
                |method: &&str| table.find(Some(method), path).is_some_and(|(taken, _)| taken == route);
            for method in methods.filter(takes_route) {
                let (other_route, other_sample) = other_table.find(Some(method), path).unzip();
                match of_route
                    .iter_mut()
                    .find(|known| known.other_route == other_route && known.on_route.params == params)
                {
                    Some(region) if region.on_route.methods.contains(&method) => {}
                    Some(region) => region.on_route.methods.push(method),
                    None => of_route.push(Region {
                        on_route: OnRoute { route, methods: vec![method], params: params.clone() },
                        other_route,
                        samples: [sample.clone(), other_sample.unwrap_or_default()],
                        is_crossed: false,
                    }),
                }
            }
        }
        // Two patterns that both tables have divide their requests in the same way in each.
        let is_crossing = |other: &&RouteSummary| {
            !(table.has_shape_of(other) && other_table.has_shape_of(route))
                && lengths(route, other, depth)
                    .any(|length| overlaps(route, other, length, false).contains(&Overlap::Crossing))
        };
        if !of_route.is_empty() && candidates.iter().any(is_crossing) {
            let methods: BTreeSet<_> =
                of_route.iter().flat_map(|region| region.on_route.methods.iter().copied()).collect();
            let params =
                route.path.iter().filter_map(Part::name).map(|name| (name.into(), Pattern::wildcard()));
            let on_route =
                OnRoute { route, methods: methods.into_iter().collect(), params: params.collect() };
            of_route.push(Region {
                on_route,
                other_route: None,
                samples: Default::default(),
                is_crossed: true,
            });
        }
        found.extend(of_route);
    }
    found
}

impl<'a> Tree<'a> {
    fn new(routes: &'a [RouteSummary]) -> Self {
        let mut root = Self::default();
        for route in routes {
            let keys = leading_segments(route)
                .into_iter()
                .map(|segment| (!segment.contains(MARK)).then_some(segment));
            keys.fold(&mut root, |tree, key| tree.branches.entry(key).or_default()).routes.push(route);
        }
        root
    }

    /// Every route that shares a path with this one, and perhaps some that do not.
    fn candidates(&self, route: &RouteSummary) -> Vec<&'a RouteSummary> {
        let segments = leading_segments(route);
        let (mut found, mut to_visit) = (Vec::new(), vec![(self, 0)]);
        while let Some((tree, position)) = to_visit.pop() {
            let is_long_enough = position >= segments.len();
            found.extend(tree.routes.iter().filter(|other| is_long_enough || has_wildcard(other)));
            let branches: Vec<_> = match segments.get(position) {
                Some(fixed) if !fixed.contains(MARK) => {
                    [Some(fixed.clone()), None].iter().filter_map(|key| tree.branches.get(key)).collect()
                }
                None if !has_wildcard(route) => Vec::new(),
                Some(_) | None => tree.branches.values().collect(),
            };
            to_visit.extend(branches.into_iter().map(|branch| (branch, position + 1)));
        }
        found
    }
}

impl<'a> Table<'a> {
    fn new(routes: &'a [RouteSummary]) -> Self {
        Self { routes, index: RouteIndex::new(routes), shapes: routes.iter().map(shape).collect() }
    }

    /// The route that a request takes, and its parameters. With no method, it is any route of the pattern that wins.
    fn find(&self, method: Option<&str>, path: &str) -> Option<(&'a RouteSummary, Params)> {
        let method = method.map(str::parse).transpose().ok()?;
        let (position, matched) = self.index.find(method.as_ref(), path)?;
        // The layer refuses an empty parameter.
        if matched.params.iter().any(|(_, value)| value.is_empty()) {
            return None;
        }
        Some((self.routes.get(position)?, params_of(&matched)))
    }

    fn has_shape_of(&self, route: &RouteSummary) -> bool {
        self.shapes.contains(&shape(route))
    }
}

fn shape(route: &RouteSummary) -> Vec<Part> {
    route.path.iter().map(Part::unnamed).collect()
}

/// What each parameter must match. Where two share a segment, other requests may split it elsewhere than the sample.
fn patterns_of(route: &RouteSummary, sample: &Params) -> BTreeMap<String, Pattern> {
    let pattern = |(index, part): (usize, &Part)| {
        let (name, value) = sample.get_key_value(part.name()?)?;
        Some((
            name.clone(),
            if shares_segment(&route.path, index) { Pattern::wildcard() } else { pattern_of(value) },
        ))
    };
    route.path.iter().enumerate().filter_map(pattern).collect()
}

/// What a parameter with this sample must match. A wildcard's free segments stand for any number of them.
fn pattern_of(sample: &str) -> Pattern {
    let mut fixed: Vec<_> = sample.split(MARK).step_by(2).collect();
    while matches!(fixed.as_slice(), [_, .., "/", ""]) {
        fixed.remove(fixed.len() - 2);
    }
    Pattern::between(&fixed)
}

#[cfg(test)]
mod tests {
    use axess_cedar::route::DemandSummary;
    use axess_core::token::TokenDemand;

    use super::*;

    fn route(segments: &[&str]) -> RouteSummary {
        let pattern = format!("/{}", segments.join("/"));
        let mut path = Vec::new();
        for (position, piece) in pattern.split(['{', '}']).enumerate().filter(|(_, piece)| !piece.is_empty())
        {
            path.push(match piece {
                "p" => Part::Parameter(format!("p{position}")),
                "*r" => Part::Wildcard("r".into()),
                text => Part::Text(text.into()),
            });
        }
        let demand = DemandSummary::Public;
        RouteSummary {
            method: None,
            pattern,
            path,
            is_grpc: false,
            demand,
            token: TokenDemand::Nothing,
            claims: Default::default(),
            mcp: None,
            is_checked_in_handler: false,
            keeps_escapes: false,
            is_cross_tenant: false,
        }
    }

    #[test]
    fn the_candidates_include_every_route_that_shares_a_path() {
        let starts: [&[&str]; 6] = [&[], &["a"], &["b"], &["{p}"], &["a{p}"], &["a", "b"]];
        let ends = ["", "a", "ab", "{p}", "a{p}", "{*r}", "a{*r}"];
        let routes: Vec<_> =
            starts.iter().flat_map(|start| ends.map(|end| route(&[start, &[end][..]].concat()))).collect();
        let tree = Tree::new(&routes);
        let matches = |route, path: &str| Table::new(std::slice::from_ref(route)).find(None, path).is_some();
        for (left, right) in routes.iter().flat_map(|left| routes.iter().map(move |right| (left, right))) {
            for path in common_paths(left, right, 3, false) {
                assert!(matches(left, &path) && matches(right, &path), "{path}");
                assert!(tree.candidates(left).contains(&right), "{} and {}", left.pattern, right.pattern);
            }
        }
    }

    #[test]
    fn the_regions_hold_every_request_with_the_route_that_it_takes_in_the_other_table() {
        let mut rng = fastrand::Rng::with_seed(1);
        let patterns =
            ["a", "ab", "{p}", "{p}", "a{p}", "{p}b", "{p}-{p}", "{*r}", "{*r}b", "a{*r}", "a/", "{p}/"];
        let texts = ["a", "b", "ab", "aab", "a-b", "c", "a/"];
        let mut checked = 0;
        for _ in 0..300 {
            let [left, right] = [(); 2].map(|()| {
                let mut table = Vec::<RouteSummary>::new();
                for _ in 0..4 {
                    let new =
                        route(&Vec::from_iter((0..rng.usize(1..4)).filter_map(|_| rng.choice(patterns))));
                    let wildcards = new.path.iter().filter(|part| part.is_wildcard()).count();
                    table.extend(
                        (wildcards < 2 && !new.pattern.contains("//") && !table.contains(&new))
                            .then_some(new),
                    );
                }
                table
            });
            let (regions, tables) = (regions(&left, &right), [Table::new(&left), Table::new(&right)]);
            for _ in 0..100 {
                let path = format!(
                    "/{}",
                    Vec::from_iter((0..rng.usize(1..9)).filter_map(|_| rng.choice(texts))).join("/")
                );
                let found = tables.each_ref().map(|table| table.find(None, &path));
                // An empty segment or parameter is a flaw, which `flaws` is about.
                let mut matches = tables.iter().filter_map(|table| table.index.find(None, &path));
                if path.contains("//")
                    || matches.any(|(_, found)| found.params.iter().any(|(_, value)| value.is_empty()))
                {
                    continue;
                }
                let [taken, other] = found.map(|found| found.map(|(route, _)| route));
                let holds_it = |region: &Region<'_>| {
                    Some(region.on_route.route) == taken && (region.is_crossed || region.other_route == other)
                };
                let patterns =
                    |table: &[RouteSummary]| Vec::from_iter(table.iter().map(|route| route.pattern.clone()));
                assert!(
                    taken.is_none() || regions.iter().any(holds_it),
                    "{path} in {:?} and {:?}",
                    patterns(&left),
                    patterns(&right)
                );
                checked += usize::from(taken.is_some());
            }
            assert!(
                super::regions(&left, &left)
                    .iter()
                    .all(|region| region.other_route == Some(region.on_route.route))
            );
        }
        assert!(checked > 5000, "{checked}");
    }

    #[test]
    fn routes_with_other_fixed_segments_are_no_candidates() {
        let routes: Vec<_> = (0..100).map(|at| route(&["{p}", &format!("r{at}"), "{*r}"])).collect();
        assert_eq!(Tree::new(&routes).candidates(&routes[7]), [&routes[7]]);
    }
}
