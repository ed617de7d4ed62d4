//! Proves that a policy applies to some request that can happen.

use cedar_policy::pst::Effect;
use serde_json::Value;

use super::{
    prover::{Prover, replay_on, rule_in},
    question::Question,
    side::{Policy, Side},
    simplify::Replay,
    verdict::{Finding, Unknown, Verdict},
};
use crate::runner::Found;

impl Prover<'_> {
    /// The `policy` is one of `owner`'s.
    pub(super) async fn liveness(&mut self, owner: &Side, policy: &Policy, subject: String) -> Finding {
        // A `forbid` that fails is among the deciding ones too, which does not show that it can apply.
        let has_failed = |detail: &str| detail.contains(&format!("{}: ", policy.name));
        let decides = |found: &Found| {
            found.policies.contains(&policy.name)
                && !found.rejection.as_ref().is_some_and(|why| has_failed(why.detail()))
        };
        let is_permit = policy.tree.effect == Effect::Permit;
        let mut is_met = self.is_met(owner, policy, is_permit, decides).await;
        if is_permit && matches!(is_met, Ok(false)) {
            // Where a `forbid` decides, the layer does not say which permits apply.
            is_met = self.is_met(owner, policy, false, |found| !found.policies.is_empty()).await;
            if matches!(is_met, Ok(true)) {
                return Finding::new(subject, Verdict::Skipped)
                    .because("a `forbid` refuses all that it permits");
            }
        }
        match is_met {
            Ok(true) => Finding::new(subject, Verdict::Proved),
            Ok(false) if policy.tree.annotations.contains_key("outside_config") => {
                Finding::new(subject, Verdict::Skipped)
                    .because("only callers from outside the config can meet it")
            }
            Ok(false) => Finding::new(subject, Verdict::Failed).because(format!(
                "{}: this `{}` is dead: no request that can happen meets it",
                policy.place,
                if is_permit { "permit" } else { "forbid" }
            )),
            Err(why) => Finding::new(subject, Verdict::Unknown).because(why),
        }
    }

    /// Whether some request meets the policy, and is decided as `shows_it` expects. With `heeds_forbids`, it meets none of those.
    async fn is_met(
        &mut self,
        owner: &Side,
        policy: &Policy,
        heeds_forbids: bool,
        shows_it: impl Fn(&Found) -> bool,
    ) -> Result<bool, Unknown> {
        let mut outcome = Ok(false);
        for request_set in &self.request_sets {
            let replay = async |witness: &Value| {
                shows_it(&replay_on(owner, request_set, witness).await?).then_some(Replay::Clean)
            };
            let asking = async {
                self.solver.check_time()?;
                let Some(rule) = rule_in(owner, policy, request_set)? else { return Ok(None) };
                let mut rules = vec![rule.with_effect(Effect::Permit)];
                if heeds_forbids {
                    rules.extend(owner.forbids(request_set.target())?);
                }
                Question { is_shown: false, ..Question::new(owner, request_set, rules) }
                    .answer(self.solver, replay)
                    .await
            };
            match asking.await {
                Ok(None) => {}
                Ok(Some(_)) => return Ok(true),
                Err(why) => outcome = Err(why),
            }
        }
        outcome
    }
}
