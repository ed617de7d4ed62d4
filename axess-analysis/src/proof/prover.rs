//! What the proofs about one config share.

use serde_json::Value;

use super::{
    example::example,
    regions::regions,
    request_set::RequestSet,
    rules::Rule,
    side::{Policy, Side, with_provider_if_needed},
    simplify::Replay,
    solver::Solver,
    verdict::{Finding, Unknown, Verdict},
};
use crate::runner::Found;

pub(super) struct Prover<'a> {
    pub(super) side: &'a Side,
    pub(super) request_sets: Vec<RequestSet<'a>>,
    pub(super) solver: &'a mut Solver,
}

impl<'a> Prover<'a> {
    pub(super) fn new(side: &'a Side, solver: &'a mut Solver) -> Self {
        Self { side, request_sets: request_sets(side), solver }
    }

    /// The finding that `witness` is allowed, although it must not be.
    pub(super) async fn failure(
        &self,
        subject: String,
        request_set: &RequestSet<'_>,
        witness: &Value,
        detail: &str,
    ) -> Finding {
        let found = replay_on(self.side, request_set, witness).await.unwrap_or_default();
        let example =
            example(&with_provider_if_needed(request_set.resource(), witness), self.side, &subject, "deny");
        let names = Vec::from_iter(found.policies.iter().map(|name| format!("`{name}`")));
        Finding {
            cause: (!names.is_empty()).then(|| names.join(", ")),
            example: Some(example),
            ..Finding::new(subject, Verdict::Failed).because(format!("{detail}\n{}", found.summary()))
        }
    }
}

/// Together they hold every request that the config maps.
pub(super) fn request_sets(side: &Side) -> Vec<RequestSet<'_>> {
    let on_routes = regions(&side.routes, &[])
        .into_iter()
        .flat_map(|region| side.split_by_message(region.on_route))
        .map(RequestSet::Route);
    on_routes.chain(side.handler_checks()).collect()
}

/// `None` means that the policy is not asked about these requests.
pub(super) fn rule_in(
    side: &Side,
    policy: &Policy,
    request_set: &RequestSet<'_>,
) -> Result<Option<Rule>, Unknown> {
    if request_set.is_public() { Ok(None) } else { side.rule(policy, request_set.target()) }
}

pub(super) async fn replay_on(side: &Side, request_set: &RequestSet<'_>, witness: &Value) -> Option<Found> {
    side.replay(&with_provider_if_needed(request_set.resource(), witness)).await
}

pub(super) fn quality(found: &Found) -> Replay {
    if found.has_errors { Replay::WithErrors } else { Replay::Clean }
}
