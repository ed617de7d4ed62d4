//! Stands in for the application's router, which we cannot see.
//!
//! On the paths that axum can have, it chooses as axum does. It also takes those of other frameworks, such as
//! `/jobs/{id}:cancel`. And it tells which other routes a more lenient router could choose.

mod pattern;

use std::{borrow::Cow, cmp::Ordering, collections::BTreeMap, ops::RangeInclusive, sync::Arc};

use axess_cedar::route::{DemandSummary, Part, RouteSummary};
use axess_core::route::TableMatch;
use http::Method;
use pattern::{Pattern, Rank, fold};
pub(crate) use pattern::{decode, trim};

/// The routes of a table, ready for matching.
#[derive(Clone, Debug)]
pub struct RouteIndex(Arc<Tree>);

/// The groups of routes by the folded segments of their paths, so that a request is compared with few of them.
#[derive(Debug, Default)]
struct Tree {
    /// Those whose paths end here, or go on with a wildcard.
    groups: Vec<Group>,
    by_text: BTreeMap<String, Tree>,
    by_parameter: Option<Box<Tree>>,
}

/// The routes that fit the same paths, and differ in their methods.
#[derive(Debug)]
struct Group {
    pattern: Pattern,
    folded: Pattern,
    rank: Vec<Rank>,
    /// It has none if it stands for the methods of a gRPC service that the table lacks.
    routes: Vec<Route>,
}

#[derive(Debug)]
pub(crate) struct Route {
    /// Its place in the table.
    position: usize,
    method: Option<Method>,
    pub(crate) pattern: Arc<str>,
    parameters: Vec<Arc<str>>,
    wildcard: Option<usize>,
    pub(crate) is_grpc: bool,
    pub(crate) is_public: bool,
    pub(crate) keeps_escapes: bool,
}

/// A path's decoded segments, and the groups that they may fit.
pub(crate) struct Lookup<'a, 'p> {
    pub(crate) segments: Vec<Cow<'p, str>>,
    candidates: Vec<&'a Group>,
}

/// A group that a path fits, with the values of its parameters.
pub(crate) struct Match<'a> {
    group: &'a Group,
    pub(crate) values: Vec<Vec<u8>>,
}

impl RouteIndex {
    /// `routes` are those of a table that has loaded.
    pub fn new(routes: &[RouteSummary]) -> Self {
        let mut groups = BTreeMap::<Pattern, Vec<Route>>::new();
        let with_kind =
            |is_grpc| routes.iter().enumerate().filter(move |(_, route)| route.is_grpc == is_grpc);
        for (position, route) in with_kind(false) {
            groups.entry(Pattern::new(&route.path)).or_default().push(Route::new(position, route));
        }
        for (position, route) in with_kind(true) {
            groups.entry(Pattern::new(&route.path)).or_insert_with(|| vec![Route::new(position, route)]);
            // tonic takes a service's whole prefix, so a method that the table lacks does not fall to `/{*rest}`.
            let service = route.pattern.trim_end_matches(|character| character != '/');
            groups
                .entry(Pattern::new(&[Part::Text(service.into()), Part::Wildcard(String::new())]))
                .or_default();
        }
        let mut root = Tree::default();
        for (pattern, routes) in groups {
            let folded = pattern.folded();
            let tree = folded.leading_segments().fold(&mut root, |tree, text| match text {
                Some(text) => tree.by_text.entry(text.clone()).or_default(),
                None => tree.by_parameter.get_or_insert_default(),
            });
            tree.groups.push(Group { rank: pattern.rank(), pattern, folded, routes });
        }
        Self(Arc::new(root))
    }

    /// The place in the table of the route that a request takes, and its parameters. With no method, it is any
    /// route of the path that wins.
    pub fn find(&self, method: Option<&Method>, path: &str) -> Option<(usize, TableMatch)> {
        let found = self.look_up(decoded_segments(path)).best_match(path)?;
        let route = match method {
            Some(method) => found.route(method)?,
            None => found.group.routes.first()?,
        };
        Some((route.position, route.with_values(found.values)))
    }

    /// What a router would leave in the extensions of this request.
    pub(crate) fn table_match(&self, method: &Method, path: &str) -> Option<TableMatch> {
        let found = self.look_up(decoded_segments(path)).best_match(path)?;
        // The table tells a wrong method from an unknown path, and looks for a gRPC method where nothing has matched.
        let route = found.route(method).or(found.group.routes.first()).filter(|route| !route.is_grpc)?;
        Some(route.with_values(found.values))
    }

    /// Finds every group that these decoded segments may fit, exactly or leniently.
    pub(crate) fn look_up<'p>(&self, segments: Vec<Cow<'p, str>>) -> Lookup<'_, 'p> {
        let (mut candidates, mut to_visit) = (Vec::new(), vec![(&*self.0, segments.as_slice())]);
        while let Some((tree, rest)) = to_visit.pop() {
            candidates.extend(&tree.groups);
            let Some((segment, rest)) = rest.split_first() else { continue };
            if !tree.by_text.is_empty() {
                to_visit.extend(tree.by_text.get(&fold(trim(segment))).map(|branch| (branch, rest)));
            }
            to_visit.extend(tree.by_parameter.as_deref().map(|branch| (branch, rest)));
        }
        Lookup { segments, candidates }
    }
}

impl<'a> Lookup<'a, '_> {
    /// The match that a strict router chooses. `path` is that of the segments, as it was sent.
    pub(crate) fn best_match(&self, path: &str) -> Option<Match<'a>> {
        let raw = Vec::from_iter(path.split('/'));
        let matches = self
            .candidates
            .iter()
            .filter_map(|group| Some(Match { group, values: group.pattern.match_exactly(&raw)? }));
        matches.max_by_key(|found| (&found.group.rank, &found.group.pattern))
    }

    /// The same route with these segments, which need not be those that gave `ours`.
    pub(crate) fn matches_like(&self, ours: &Match<'a>) -> Vec<Match<'a>> {
        if ours.group.folded.lacks_wildcard(self.segments.len()) {
            Vec::new()
        } else {
            self.lenient_matches(ours.group)
        }
    }

    /// What another router could choose in the place of `ours`, among the other routes.
    ///
    /// A router that is only partly lenient matches some of the lenient matches, and ours. So it chooses ours, or
    /// one that ranks no lower. A router that takes the first route of its list may also choose one that ranks lower,
    /// if that has fixed text where ours has none: `/docs/settings` may go to `/{org}/settings`, and not to `/docs/{page}`.
    pub(crate) fn rivals(&self, ours: &Match<'_>) -> Vec<Match<'a>> {
        let rivals =
            self.candidates.iter().filter(|group| group.is_rival_of(ours.group, self.segments.len()));
        rivals.flat_map(|group| self.lenient_matches(group)).collect()
    }

    fn lenient_matches(&self, group: &'a Group) -> Vec<Match<'a>> {
        let segments: Vec<_> = self.segments.iter().map(AsRef::as_ref).collect();
        let values =
            group.pattern.splits().iter().filter_map(|split| group.folded.match_leniently(&segments, *split));
        values.map(|values| Match { group, values }).collect()
    }
}

/// A path's segments, decoded and without the empty one after a final slash.
pub(crate) fn decoded_segments(path: &str) -> Vec<Cow<'_, str>> {
    path.split_terminator('/').map(decode).collect()
}

impl Group {
    fn is_rival_of(&self, ours: &Self, segments: usize) -> bool {
        if std::ptr::eq(self, ours) {
            return false;
        }
        // `/a/{*rest}` takes `/a` from `/{name}`, but not from `/a`.
        if self.folded.lacks_wildcard(segments) {
            return self.rank.get(..segments).is_some_and(|rank| *rank > *ours.rank);
        }
        // The table tells `/a` from `/A`, `/a/` and `/a.json`, so the application does too.
        let is_told_apart =
            self.folded.leading_segments().ne(ours.folded.leading_segments()) || self.folded == ours.folded;
        let is_closer_at = |position| {
            let [own, of_ours] = [self, ours].map(|group| group.folded.fixed_bytes_at(position, segments));
            own.into_iter().zip(of_ours).any(|(own, of_ours)| own > of_ours)
        };
        match self.rank.cmp(&ours.rank) {
            Ordering::Greater => true,
            Ordering::Equal => !is_told_apart,
            // Its fixed text is no further than this from either end.
            Ordering::Less => {
                let reach = self.rank.len().min(segments);
                (0..reach).chain(segments - reach..segments).any(is_closer_at)
            }
        }
    }
}

impl Route {
    fn new(position: usize, summary: &RouteSummary) -> Self {
        let parameters: Vec<_> = summary.path.iter().filter_map(|part| Some((part.name()?, part))).collect();
        Self {
            position,
            method: summary.method.clone(),
            pattern: summary.pattern.as_str().into(),
            wildcard: parameters.iter().position(|(_, part)| part.is_wildcard()),
            parameters: parameters.into_iter().map(|(name, _)| name.into()).collect(),
            is_grpc: summary.is_grpc,
            is_public: summary.demand == DemandSummary::Public,
            keeps_escapes: summary.keeps_escapes,
        }
    }

    pub(crate) fn with_values(&self, values: Vec<Vec<u8>>) -> TableMatch {
        let params = self.parameters.iter().cloned().zip(values).collect();
        TableMatch { pattern: self.pattern.clone(), params, wildcard: self.wildcard }
    }
}

impl<'a> Match<'a> {
    /// The group's route for this method, or else that for any method.
    pub(crate) fn route(&self, method: &Method) -> Option<&'a Route> {
        let method = if method == Method::HEAD { &Method::GET } else { method };
        let with_method = |wanted| self.group.routes.iter().find(|route| route.method.as_ref() == wanted);
        with_method(Some(method)).or_else(|| with_method(None))
    }

    /// Its path, for a message.
    pub(crate) fn pattern(&self) -> &str {
        self.group.routes.first().map_or("a gRPC method", |route| &route.pattern)
    }

    /// Whether routers could give its parameters different values.
    pub(crate) fn has_several_splits(&self) -> bool {
        self.group.pattern.splits().len() > 1
    }

    pub(crate) fn outranks(&self, other: &Match<'_>) -> bool {
        self.group.rank > other.group.rank
    }

    /// The segments of a path that the wildcard takes. `length` does not count the empty one after a final slash.
    pub(crate) fn wildcard_segments(&self, length: usize) -> Option<RangeInclusive<usize>> {
        self.group.folded.wildcard_segments(length)
    }

    pub(crate) fn has_pattern_of(&self, other: &Match<'_>) -> bool {
        self.group.pattern == other.group.pattern
    }
}
