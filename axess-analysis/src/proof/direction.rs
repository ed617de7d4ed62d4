//! One direction of a comparison: the requests that one config may allow, each with what the other asks about them.

use std::collections::BTreeSet;

use axess_cedar::route::{DemandSummary, RouteSummary};
use axess_core::IdPattern;
use cedar_policy::EntityUid;
use serde_json::json;

use super::{
    members::{is_workload, parents_in},
    messages::primitive_of,
    regions::{Region, regions},
    request_set::{OnRoute, Params, RequestSet, Target, target_of},
    side::Side,
    verdict::Verdict,
};

pub(super) struct Direction<'a> {
    pub(super) allowing: &'a Side,
    pub(super) denying: &'a Side,
    /// What it means if `allowing` allows more.
    pub(super) verdict: Verdict,
    /// The static entities that only one config has.
    pub(super) in_one_only: Vec<&'a EntityUid>,
    /// Those of which policies can learn something else. To them, an entity with no data is as good as none.
    pub(super) changed: Vec<&'a EntityUid>,
    /// The types of the groups that have other members.
    pub(super) changed_group_types: BTreeSet<&'a str>,
    /// The bans that only the denying side has.
    pub(super) new_bans: Vec<IdPattern>,
}

/// Some requests, and what the denying side asks about them.
pub(super) struct Pair<'a> {
    pub(super) request_set: RequestSet<'a>,
    /// `None` means that it maps no such request, or has no such action.
    pub(super) counterpart: Option<Counterpart<'a>>,
    /// See [`Region::is_crossed`].
    pub(super) is_crossed: bool,
}

pub(super) struct Counterpart<'a> {
    /// A check in a handler has none.
    pub(super) route: Option<&'a RouteSummary>,
    pub(super) target: Option<Target<'a>>,
    /// The parameters of one request, on the allowing side and on this one.
    pub(super) samples: [Params; 2],
}

impl Counterpart<'_> {
    pub(super) fn is_public(&self) -> bool {
        self.route.is_some_and(|route| route.demand == DemandSummary::Public)
    }
}

impl<'a> Direction<'a> {
    pub(super) fn new(allowing: &'a Side, denying: &'a Side, verdict: Verdict) -> Self {
        let content = |side: &'a Side, uid: &EntityUid| {
            let entry = side.entities.get(uid);
            let data = ["attrs", "tags"].map(|key| entry?.get(key).filter(|data| **data != json!({})));
            // A workload's groups are written into the rules.
            (data, entry.filter(|_| !is_workload(uid)).map(parents_in).unwrap_or_default())
        };
        let all: BTreeSet<_> = allowing.entities.keys().chain(denying.entities.keys()).collect();
        let is_in_one =
            |uid: &&EntityUid| allowing.entities.contains_key(*uid) != denying.entities.contains_key(*uid);
        let in_one_only = all.iter().copied().filter(is_in_one).collect();
        let changed = all.into_iter().filter(|uid| content(allowing, uid) != content(denying, uid)).collect();
        let shared: BTreeSet<_> = allowing.callers().bans.iter().collect();
        let new_bans = denying.callers().bans.iter().filter(|ban| !shared.contains(ban)).cloned().collect();
        let changed_group_types = allowing.members.changed_group_types(&denying.members);
        Self { allowing, denying, verdict, changed_group_types, changed, in_one_only, new_bans }
    }

    pub(super) fn pairs(&self) -> Vec<Pair<'a>> {
        let in_handler = |request_set: RequestSet<'a>| {
            let target = request_set.target().filter(|target| self.denying.can_ask(*target));
            Pair {
                counterpart: target.map(|_| Counterpart { route: None, target, samples: Default::default() }),
                request_set,
                is_crossed: false,
            }
        };
        let routes = regions(&self.allowing.routes, &self.denying.routes)
            .into_iter()
            .flat_map(|region| self.pairs_in(region));
        routes.chain(self.allowing.handler_checks().into_iter().map(in_handler)).collect()
    }

    fn pairs_in(
        &self,
        Region { mut on_route, other_route, samples, is_crossed }: Region<'a>,
    ) -> Vec<Pair<'a>> {
        // An example's first choice must be the method that an MCP route reads.
        if other_route.is_some_and(|route| route.mcp.is_some()) {
            on_route.methods.sort_by_key(|method| *method != "POST");
        }
        let pair = |on: OnRoute<'a>| Pair {
            counterpart: other_route.map(|route| {
                let route = self.denying.route_for(route, primitive_of(on.route));
                Counterpart { route: Some(route), target: target_of(route), samples: samples.clone() }
            }),
            request_set: RequestSet::Route(on),
            is_crossed,
        };
        self.allowing.split_by_message(on_route).into_iter().map(pair).collect()
    }
}
