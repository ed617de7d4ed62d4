//! Remembers answers, because policies for every action put one question for many routes.

use std::path::PathBuf;

use axess_cedar::route::{Part, ResourceSummary};

use serde_json::Value;

use super::{
    formula::{Pattern, param_ghost},
    mentions::Mentions,
    request_set::{OnRoute, Params, fill_plain, resource_of, unfill},
    route_demands::meets,
    rules::Rule,
    simplify::Replay,
};

/// All that a question depends on, if its rules read nothing of the route but its resource.
#[derive(PartialEq)]
pub(super) struct Key {
    pub(super) config: PathBuf,
    pub(super) rules: [Vec<Rule>; 2],
    pub(super) conditions: [String; 2],
    pub(super) context: Value,
    pub(super) has_tenant: bool,
    pub(super) route: RouteKey,
}

#[derive(PartialEq)]
pub(super) struct RouteKey {
    resource: Option<ResourceSummary>,
    /// Only then is a provider asked, which may also say something of the caller.
    has_resource: bool,
    demands: String,
    /// A wildcard cannot have every value that a parameter can.
    wildcard: Option<Part>,
}

/// Each question with its answer, and the path of the route that it was first asked for.
#[derive(Default)]
pub(super) struct Memo(Vec<(Key, Answer, Vec<Part>)>);

/// A request, and how the real layer has decided it. `None` means that there is no such request.
type Answer = Option<(Value, Replay)>;

impl RouteKey {
    /// `None` means that an answer holds for this route alone.
    pub(super) fn of(on: &OnRoute<'_>, mentions: &Mentions) -> Option<Self> {
        let reads_route = ["method", "path", "route", "params"].iter().any(|name| mentions.reads(name))
            || on.params.keys().any(|name| mentions.reads(&param_ghost(name)));
        let is_narrowed = on.params.values().any(|pattern| *pattern != Pattern::wildcard());

        (!reads_route && !is_narrowed && on.route.mcp.is_none()).then(|| Self {
            resource: resource_of(on.route).filter(|_| mentions.may_reach_resource()).cloned(),
            has_resource: resource_of(on.route).is_some(),
            demands: meets(on.route),
            wildcard: on.route.path.iter().find(|part| part.is_wildcard()).cloned(),
        })
    }
}

impl Memo {
    /// The earlier answer, with its request moved to this route. Such a case must still be replayed.
    pub(super) fn recall(&self, key: &Key, on: &OnRoute<'_>) -> Option<Answer> {
        let (_, answer, path) = self.0.iter().find(|(asked, ..)| asked == key)?;
        let Some((mut case, quality)) = answer.clone() else { return Some(None) };
        let (_, sent) = case.get("request")?.as_str()?.split_once(' ')?;
        let mut params: Params =
            on.params.keys().map(|name| (name.clone(), format!("some-{name}"))).collect();
        params
            .extend(unfill(path, sent)?.into_iter().map(|(name, value)| (name.to_owned(), value.to_owned())));
        *case.get_mut("request")? =
            format!("{} {}", on.usual_method()?, fill_plain(&on.route.path, &params)).into();
        Some(Some((case, quality)))
    }

    pub(super) fn remember(&mut self, key: Key, on: &OnRoute<'_>, answer: Answer) {
        self.0.push((key, answer, on.route.path.clone()));
    }
}
