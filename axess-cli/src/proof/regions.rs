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

/// The regions that together hold every request which `ours` maps, in the order of its routes.
pub(super) fn regions<'a>(ours: &'a [RouteSummary], theirs: &'a [RouteSummary]) -> Vec<Region<'a>> {
    let (our_table, their_table) = (Table::new(ours), Table::new(theirs));
    let depth = ours.iter().chain(theirs).map(|route| route.pattern.matches('/').count()).max().unwrap_or(0);
    let mut found = Vec::new();
    for route in ours {
        let alone = Table::new(std::slice::from_ref(route));
        let paths: BTreeSet<_> =
            theirs.iter().chain([route]).map(|other| common_path(route, other, depth)).collect();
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
    let ends_open = |route: &RouteSummary| matches!(route.path.last(), Some(Part::Wildcard(_)));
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
