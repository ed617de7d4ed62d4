//! Asks Cedar, with no cache.

use std::sync::Arc;

use axess_core::{
    deciding_policy::{DecidingPolicy, deciding_policy},
    decision::Verdict,
};
use cedar_policy::{
    AuthorizationError, Authorizer, Decision, Effect, Entities, EvaluationError, PolicyId, Request, Response,
};

use super::{
    entities::{RequestEntities, StaticData},
    index::{Bucket, Plan, PolicyIndex},
    list::ListMemo,
    query::Query,
    request::{CallerInputs, build_request},
    tenancy::{Placement, has_second_placement},
};

/// Enough stack for the deepest policy that loads, in a build without optimisation.
pub(crate) const AMPLE_STACK: usize = 64 << 20;

/// All that a policy set decides by.
pub(super) struct Evaluator {
    pub(super) data: Arc<StaticData>,
    pub(super) index: PolicyIndex,
    pub(super) digest: Arc<str>,
}

impl Evaluator {
    pub(super) fn plan(&self, entities: &RequestEntities<'_>, query: &Query<'_>) -> Plan {
        self.index.plan(entities.principal_and_ancestors(), query)
    }

    /// Where the resource's tenant can be read in two ways, the policies must permit under both.
    pub(super) fn evaluate(
        &self,
        plan: &Plan,
        entities: &RequestEntities<'_>,
        list: Option<&mut ListMemo>,
        query: &Query<'_>,
    ) -> Arc<Verdict> {
        let caller = list.and_then(|memo| memo.caller_inputs(entities, plan, query));
        let verdict = self.evaluate_placed(plan, entities, caller, query, Placement::AsDeclared);
        if verdict.allowed && has_second_placement(entities, plan, query) {
            let second =
                self.evaluate_placed(plan, entities, caller, query, Placement::WithUndeclaredAttribute);
            if !second.allowed {
                return Arc::new(second);
            }
        }
        Arc::new(verdict)
    }

    fn evaluate_placed(
        &self,
        plan: &Plan,
        entities: &RequestEntities<'_>,
        caller: Option<&CallerInputs>,
        query: &Query<'_>,
        placement: Placement,
    ) -> Verdict {
        let digest = self.digest.clone();
        match build_request(entities, plan, caller, query, placement) {
            Ok((request, entities)) => combine_responses(&plan.buckets, &request, &entities, digest),
            Err(error) => Verdict { errors: vec![error.to_string()], digest, ..Verdict::default() },
        }
    }
}

/// A request is allowed if some `permit` applies and no `forbid` does.
///
/// Cedar skips a policy that fails. Here a `forbid` that fails denies, because it might have applied.
fn combine_responses(
    buckets: &[Arc<Bucket>],
    request: &Request,
    entities: &Entities,
    digest: Arc<str>,
) -> Verdict {
    let (mut permits, mut forbids, mut errors) = (Vec::new(), Vec::new(), Vec::new());
    for bucket in buckets {
        let response = ask_cedar(bucket, request, entities);
        let deciding = response.diagnostics().reason();
        match response.decision() {
            Decision::Allow => permits.extend(deciding.map(policy_name)),
            Decision::Deny => forbids.extend(deciding.map(|id| with_annotations(bucket, id))),
        }
        for AuthorizationError::PolicyEvaluationError(error) in response.diagnostics().errors() {
            let id = error.policy_id();
            errors.push(format!("{}: {}", policy_name(id), error.inner()));
            let is_permit =
                bucket.policies.policy(id).is_some_and(|policy| policy.effect() == Effect::Permit);
            if !is_permit {
                forbids.push(with_annotations(bucket, id));
            }
        }
    }
    let allowed = forbids.is_empty() && !permits.is_empty();
    permits.sort();
    forbids.sort_by(|a, b| a.id().cmp(b.id()));
    errors.sort();
    let policies =
        if allowed { permits } else { forbids.iter().map(|policy| policy.id().to_owned()).collect() };
    Verdict { allowed, policies, forbids: (!forbids.is_empty()).then(|| forbids.into()), errors, digest }
}

fn with_annotations(bucket: &Bucket, id: &PolicyId) -> DecidingPolicy {
    let annotations = bucket.policies.policy(id).into_iter().flat_map(|policy| policy.annotations());
    deciding_policy(policy_name(id), annotations)
}

/// Cedar gives up when the stack runs low, and a decision must not depend on the thread that makes it.
fn ask_cedar(bucket: &Bucket, request: &Request, entities: &Entities) -> Response {
    let ask = || Authorizer::new().is_authorized(request, &bucket.policies, entities);
    let response = ask();
    let ran_out_of_stack =
        response.diagnostics().errors().any(|AuthorizationError::PolicyEvaluationError(error)| {
            matches!(error.inner(), EvaluationError::RecursionLimit(_))
        });
    if ran_out_of_stack { stacker::grow(AMPLE_STACK, ask) } else { response }
}

/// The policy's name as its author wrote it. `Display` would escape it.
pub(super) fn policy_name(id: &PolicyId) -> String {
    AsRef::<str>::as_ref(id).to_owned()
}
