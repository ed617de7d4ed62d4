//! The stage's work once the config has changed, when another set than the newest may have a say.
//!
//! [`policy_set`](crate::policy_set) says why.

use std::sync::Arc;

use axess_core::{
    Reason, Rejection,
    call::Call,
    rejection::with_remark,
    stage::{Flow, Stage, StageResult},
};

use crate::{
    policy_set::{MatchedWith, PolicySet},
    stage::{CedarStage, Mapping, judge_caller},
};

impl CedarStage {
    #[inline(never)]
    pub(crate) fn check_after_change(&self, newest: &Arc<PolicySet>, call: &mut Call) -> StageResult {
        let earlier = newest.earlier_match(&call.parts).cloned();
        let policies = earlier.unwrap_or_else(|| newest.clone());
        if policies.ceilings.is_empty() {
            return self.check_with(&policies, call);
        }
        if call.parts.extensions.get().is_some_and(|matched: &MatchedWith| matched.is_rerouted) {
            return Err(Reason::Forbidden
                .because("this request's route has changed together with a key that needs a restart"));
        }
        let stage = self.clone();
        Flow::then(self.check_with(&policies, call), call, move |outcome, call| {
            outcome?;
            let admission = (call.decision.take(), call.dry_run.take());
            Flow::then(stage.check_ceilings(policies.ceilings.clone(), call), call, move |outcome, call| {
                outcome.map_err(blame_ceiling)?;
                (call.decision, call.dry_run) = admission;
                Ok(Flow::Pass)
            })
        })
    }

    fn check_ceilings(self, mut ceilings: Vec<Arc<PolicySet>>, call: &mut Call) -> StageResult {
        let Some(ceiling) = ceilings.pop() else { return Ok(Flow::Pass) };
        let table = ceiling.table();
        let is_new_route = matches!(self.mapping, Mapping::RouteTable)
            && !table.has_function()
            && matches!(table.find(&call.parts), Ok(None));
        let checking = if !is_new_route {
            self.check_with(&ceiling, call)
        } else if self.is_public(&call.parts) {
            Ok(Flow::Pass)
        } else {
            judge_caller(&ceiling, call)
        };
        Flow::then(checking, call, move |outcome, call| {
            outcome.and_then(|()| self.check_ceilings(ceilings, call))
        })
    }
}

fn blame_ceiling(refusal: Rejection) -> Rejection {
    if refusal.reason() != Reason::Forbidden {
        return refusal;
    }
    with_remark(refusal, ", by earlier policies; the config has changed, so they apply too until a restart")
}
