//! Splits the requests of one route table by the route that each takes in another.
//!
//! Two tables need not have the same patterns: a new `/invoices/export` takes requests from an old `/invoices/{id}`.
//! So for each pair of patterns, the most general path that fits both is put to a real router of each table.

use std::collections::{BTreeMap, BTreeSet};

use axess_cedar::route::{Part, RouteSummary};

use super::{
    formula::Pattern,
    scene::{METHODS, OTHER_METHOD, OnRoute, Params, fill},
};

/// Stands around the number of a segment in a sample path, where any text may be. No route has it.
const MARK: char = '\u{1}';

/// Requests that take one route in each of two tables.
pub(super) struct Region<'a> {
    pub(super) ours: OnRoute<'a>,
    /// `None` means that the other table does not map them.
    pub(super) theirs: Option<&'a RouteSummary>,
    /// The parameters of one such request in each table. Where any text may be, each has a mark of its own.
    pub(super) samples: [Params; 2],
}

struct Table<'a> {
    router: matchit::Router<Vec<&'a RouteSummary>>,
}

/// Routes by the segments of their patterns, so that a route is paired only with those that may share a path with it.
#[derive(Default)]
struct Tree<'a> {
    /// The routes whose patterns end here.
    routes: Vec<&'a RouteSummary>,
    /// By the next segment. `None` stands for every segment that has a parameter.
    branches: BTreeMap<Option<String>, Tree<'a>>,
}

/// The regions that together hold every request which `ours` maps, in the order of its routes.
pub(super) fn regions<'a>(ours: &'a [RouteSummary], theirs: &'a [RouteSummary]) -> Vec<Region<'a>> {
    let (our_table, their_table) = (Table::new(ours), Table::new(theirs));
    let depth = ours.iter().chain(theirs).map(|route| route.pattern.matches('/').count()).max().unwrap_or(0);
    let (their_tree, mut found) = (Tree::new(theirs), Vec::new());
    for route in ours {
        let alone = Table::new(std::slice::from_ref(route));
        let others = their_tree.candidates(route).into_iter().chain([route]);
        let paths: BTreeSet<_> = others.map(|other| common_path(route, other, depth)).collect();
        // Any other path is a special case of one of these, and takes the same routes.
        let is_general = |path: &&String| {
            **path == common_path(route, their_table.any_route(path).unwrap_or(route), depth)
        };
        let mut of_route = Vec::<Region<'_>>::new();
        for path in paths.iter().filter(is_general) {
            let Some(sample) = alone.params(path) else { continue };
            let params = sample.iter().map(|(name, value)| (name.clone(), pattern_of(value))).collect();
            let methods = METHODS.into_iter().chain([OTHER_METHOD]);
            for method in methods.filter(|method| our_table.route(method, path) == Some(route)) {
                let theirs = their_table.route(method, path);
                match of_route.iter_mut().find(|known| known.theirs == theirs && known.ours.params == params)
                {
                    Some(region) if region.ours.methods.contains(&method) => {}
                    Some(region) => region.ours.methods.push(method),
                    None => of_route.push(Region {
                        ours: OnRoute { route, methods: vec![method], params: params.clone() },
                        theirs,
                        samples: [sample.clone(), their_table.params(path).unwrap_or_default()],
                    }),
                }
            }
        }
        found.extend(of_route);
    }
    found
}

impl<'a> Tree<'a> {
    fn new(routes: &'a [RouteSummary]) -> Self {
        let mut root = Self::default();
        for route in routes {
            let keys =
                segments(route).into_iter().map(|segment| (!segment.contains(MARK)).then_some(segment));
            keys.fold(&mut root, |tree, key| tree.branches.entry(key).or_default()).routes.push(route);
        }
        root
    }

    /// Every route that shares a path with this one, and perhaps some that do not.
    fn candidates(&self, route: &RouteSummary) -> Vec<&'a RouteSummary> {
        let segments = segments(route);
        let (mut found, mut to_visit) = (Vec::new(), vec![(self, 0)]);
        while let Some((tree, position)) = to_visit.pop() {
            let is_long_enough = position >= segments.len();
            found.extend(tree.routes.iter().filter(|other| is_long_enough || ends_open(other)));
            let branches: Vec<_> = match segments.get(position) {
                Some(fixed) if !fixed.contains(MARK) => {
                    [Some(fixed.clone()), None].iter().filter_map(|key| tree.branches.get(key)).collect()
                }
                None if !ends_open(route) => Vec::new(),
                Some(_) | None => tree.branches.values().collect(),
            };
            to_visit.extend(branches.into_iter().map(|branch| (branch, position + 1)));
        }
        found
    }
}

impl<'a> Table<'a> {
    fn new(routes: &'a [RouteSummary]) -> Self {
        let mut by_pattern = BTreeMap::<_, Vec<_>>::new();
        for route in routes {
            by_pattern.entry(&route.pattern).or_default().push(route);
        }
        let mut router = matchit::Router::new();
        for (pattern, routes) in by_pattern {
            // The table has loaded, so its patterns fit in one router. A gRPC method's has no parameter.
            let _ = router.insert(pattern, routes);
        }
        Self { router }
    }

    fn route(&self, method: &str, path: &str) -> Option<&'a RouteSummary> {
        let routes = self.router.at(path).ok()?.value;
        let with_method =
            |wanted| routes.iter().find(|route| route.method.as_ref().map(|own| own.as_str()) == wanted);
        with_method(Some(method)).or_else(|| with_method(None)).copied()
    }

    /// One of the routes of the pattern that the path matches.
    fn any_route(&self, path: &str) -> Option<&'a RouteSummary> {
        self.router.at(path).ok()?.value.first().copied()
    }

    fn params(&self, path: &str) -> Option<Params> {
        Some(
            self.router
                .at(path)
                .ok()?
                .params
                .iter()
                .map(|(name, value)| (name.to_owned(), value.to_owned()))
                .collect(),
        )
    }
}

/// The most general path that fits both patterns, if any does. `depth` is the most segments that a pattern has.
fn common_path(ours: &RouteSummary, theirs: &RouteSummary, depth: usize) -> String {
    let (our_segments, their_segments) = (segments(ours), segments(theirs));
    let length = match (ends_open(ours), ends_open(theirs)) {
        (false, _) => our_segments.len(),
        (true, false) => our_segments.len().max(their_segments.len()),
        // No pattern without a wildcard is as long as this.
        (true, true) => depth + 2,
    };
    let segment = |position: usize| {
        let either = our_segments.get(position).into_iter().chain(their_segments.get(position));
        let fixed_first = |segment: &&String| (!segment.contains(MARK), segment.len());
        let narrowest = either.max_by_key(fixed_first).cloned().unwrap_or_else(|| MARK.to_string());
        narrowest.replace(MARK, &format!("{MARK}{position}{MARK}"))
    };
    (0..length).map(segment).collect::<Vec<_>>().join("/")
}

fn ends_open(route: &RouteSummary) -> bool {
    matches!(route.path.last(), Some(Part::Wildcard(_)))
}

/// The pattern's segments, with one mark for each parameter.
fn segments(route: &RouteSummary) -> Vec<String> {
    fill(&route.path, &Params::new(), |_, _| MARK.to_string()).split('/').map(str::to_owned).collect()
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
        let mut path = Vec::new();
        for segment in segments {
            let (text, parameter) = segment.split_once('{').unwrap_or((segment, ""));
            path.push(Part::Text(format!("/{text}")));
            path.extend(match parameter {
                "" => None,
                "*r}" => Some(Part::Wildcard("r".into())),
                _ => Some(Part::Parameter("p".into())),
            });
        }
        let (pattern, demand) = (format!("/{}", segments.join("/")), DemandSummary::Public);
        RouteSummary { method: None, pattern, path, is_grpc: false, demand, token: TokenDemand::Nothing }
    }

    #[test]
    fn the_candidates_include_every_route_that_shares_a_path() {
        let starts: [&[&str]; 6] = [&[], &["a"], &["b"], &["{p}"], &["a{p}"], &["a", "b"]];
        let ends = ["", "a", "ab", "{p}", "a{p}", "{*r}", "a{*r}"];
        let routes: Vec<_> =
            starts.iter().flat_map(|start| ends.map(|end| route(&[start, &[end][..]].concat()))).collect();
        let tree = Tree::new(&routes);
        let matches = |route, path: &str| Table::new(std::slice::from_ref(route)).params(path).is_some();
        for (ours, theirs) in routes.iter().flat_map(|ours| routes.iter().map(move |theirs| (ours, theirs))) {
            let path = common_path(ours, theirs, 3);
            if matches(ours, &path) && matches(theirs, &path) {
                assert!(tree.candidates(ours).contains(&theirs), "{} and {}", ours.pattern, theirs.pattern);
            }
        }
    }

    #[test]
    fn routes_with_other_fixed_segments_are_no_candidates() {
        let routes: Vec<_> = (0..100).map(|at| route(&["{p}", &format!("r{at}"), "{*r}"])).collect();
        assert_eq!(Tree::new(&routes).candidates(&routes[7]), [&routes[7]]);
    }
}
