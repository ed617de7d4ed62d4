//! Finds the policies that can apply on one route, and what is left of each.

use std::sync::Arc;

use axess_cedar::inspect::subexpressions;
use cedar_policy::pst::{BinaryOp, Effect, Expr, Literal, Var};
use serde_json::Value;

use super::{
    answer::{Clause, Condition, RouteAccess},
    given_caller::given_caller,
    residual::{Given, conjuncts, path_of, tested_path, truth},
    words,
};
use crate::proof::{
    members::Name,
    prover::replay_on,
    question::Question,
    request_set::RequestSet,
    route_demands::{Demand, demands},
    rules::{Known, Rule},
    side::{Policy, Side},
    simplify::Replay,
    solver::Solver,
    syntax::entity_literals,
    verdict::Unknown,
};

/// One of the two questions, as far as it is about one set of requests.
pub(super) struct Inquiry<'a> {
    pub(super) side: &'a Side,
    pub(super) request_set: &'a RequestSet<'a>,
    pub(super) given: &'a Given,
    /// What the solver is told of the same.
    pub(super) required: &'a str,
}

impl Inquiry<'_> {
    pub(super) async fn answer(&self, solver: &mut Solver) -> RouteAccess {
        let Self { side, request_set, .. } = *self;
        let (mut permits, mut forbids) = (Vec::new(), Vec::new());
        if request_set.is_public() {
            permits.push(self.clause(None, &[]));
        } else if request_set.target().is_none() {
            permits.extend(self.confirm(self.clause(None, &[]), Ok(Rule::permit_all()), solver).await);
        }
        for policy in side.policies_for(request_set.target()).filter(|_| !request_set.is_public()) {
            let clause = match self.conditions_of(policy) {
                Ok(None) => continue,
                Ok(Some(conditions)) => self.clause(Some(policy), &conditions),
                Err(why) => Clause { unknown: Some(why.to_string()), ..self.clause(Some(policy), &[]) },
            };
            match (policy.tree.effect, side.rule(policy, request_set.target()).transpose()) {
                (Effect::Permit, Some(rule)) => permits.extend(self.confirm(clause, rule, solver).await),
                (Effect::Forbid, Some(rule)) => forbids.push((clause, rule)),
                (_, None) => {}
            }
        }
        // Where nobody gets in, only a `forbid` that refuses everybody says why.
        forbids.retain(|(clause, _)| !permits.is_empty() || clause.conditions.is_empty());
        let mut possible_forbids = Vec::new();
        for (clause, rule) in forbids {
            possible_forbids.extend(self.may_apply(rule, solver).await.then_some(clause));
        }
        let as_condition = |Demand { cedar, words }| Condition { words, cedar, members: Default::default() };
        let mut requires =
            Vec::from_iter(request_set.route().into_iter().flat_map(demands).map(as_condition));
        if request_set.route().is_some_and(|route| route.is_checked_in_handler) {
            requires.push(as_condition(Demand {
                cedar: "true".into(),
                words: "its handler has asked the policies".into(),
            }));
        }
        let (route, public) = (request_set.title(), request_set.is_public());
        RouteAccess { route, public, requires, permits, forbids: possible_forbids }
    }

    /// `None` means that the policy cannot apply.
    fn conditions_of(&self, policy: &Policy) -> Result<Option<Vec<Arc<Expr>>>, Unknown> {
        let as_written = Known { members: None, ..self.side.known(self.request_set.target()) };
        let Some(rule) = as_written.rule(&policy.tree)? else { return Ok(None) };
        let left = self.given.reduce(&rule.condition)?;
        // Thousands of learnt policies each name one workload, and most are false for it without any solver.
        let of_named =
            conjuncts(&left).iter().find_map(|test| given_caller(self.side, named_workload(test)?));
        let for_named = of_named.map(|given| given.reduce(&left)).transpose()?;
        Ok((truth(for_named.as_ref().unwrap_or(&left)) != Some(false)).then(|| conjuncts(&left)))
    }

    /// The clause with an example. `None` means that the `permit` allows no request.
    async fn confirm(
        &self,
        clause: Clause,
        permit: Result<Rule, Unknown>,
        solver: &mut Solver,
    ) -> Option<Clause> {
        let Self { side, request_set, required, .. } = *self;
        let replay = async |witness: &Value| {
            let found =
                replay_on(side, request_set, witness).await.filter(|found| found.rejection.is_none())?;
            clause.policy.as_ref().is_none_or(|name| found.policies.contains(name)).then_some(Replay::Clean)
        };
        let asking = async {
            let rules = [vec![permit?], side.forbids(request_set.target())?].concat();
            let question = Question {
                required: required.into(),
                is_shown: false,
                ..Question::new(side, request_set, rules)
            };
            question.answer(solver, replay).await
        };
        match asking.await {
            Ok(case) => Some(Clause { example: plain_caller(&case?), ..clause }),
            Err(why) => Some(Clause { unknown: Some(why.to_string()), ..clause }),
        }
    }

    /// A `forbid` that is listed in vain does no harm, so the solver's request is not replayed.
    async fn may_apply(&self, forbid: Result<Rule, Unknown>, solver: &mut Solver) -> bool {
        let Ok(forbid) = forbid else { return true };
        let question = Question::new(self.side, self.request_set, vec![forbid.with_effect(Effect::Permit)]);
        let question = Question { required: self.required.into(), is_shown: false, ..question };
        !matches!(question.answer(solver, async |_| Some(Replay::Clean)).await, Ok(None))
    }

    fn clause(&self, policy: Option<&Policy>, conditions: &[Arc<Expr>]) -> Clause {
        Clause {
            policy: policy.map(|policy| policy.name.clone()),
            place: policy.map(|policy| policy.place.clone()),
            conditions: conditions
                .iter()
                .filter(|test| !is_guard(test, conditions))
                .map(|test| self.condition(test))
                .collect(),
            example: None,
            unknown: None,
        }
    }

    fn condition(&self, test: &Expr) -> Condition {
        let words =
            if words::is_compound(test) { format!("({})", words::words(test)) } else { words::words(test) };
        let groups = subexpressions(test).into_iter().filter_map(|part| match part {
            Expr::BinaryOp { op: BinaryOp::In, left, right } if **left == Expr::Var(Var::Principal) => {
                entity_literals(right)
            }
            _ => None,
        });
        let groups = groups.flatten().map(|uid| (uid.ty.to_string(), uid.eid.to_string()));
        let with_members = groups.filter(|(kind, _)| !is_from_credential(kind)).map(|group| {
            let members = self.side.members.all(&group).filter(|(kind, _)| is_from_credential(kind));
            let written =
                |(kind, id): &Name| if kind == "Workload" { id.clone() } else { format!("{kind}::{id:?}") };
            (written(&group), members.map(written).collect())
        });
        Condition { words, cedar: test.to_string(), members: with_members.collect() }
    }
}

/// The ID in `principal == Workload::"…"`.
fn named_workload(test: &Expr) -> Option<&str> {
    let Expr::BinaryOp { op: BinaryOp::Eq, left, right } = test else { return None };
    let (Expr::Var(Var::Principal), Expr::Literal(Literal::EntityUID(uid))) = (&**left, &**right) else {
        return None;
    };
    Some(&uid.eid)
}

/// The case's caller, unless it needs a provider to say something of that caller.
fn plain_caller(case: &Value) -> Option<String> {
    let entities = case.get("entities").and_then(Value::as_array).into_iter().flatten();
    let mut names = entities.filter_map(|entity| entity.get("uid")?.as_str());
    case.get("caller")?.as_str().filter(|_| !names.any(|name| name.starts_with("Workload::"))).map(Into::into)
}

/// Whether it is a `has` that says nothing more, because one of `all` cannot hold without reading that value.
fn is_guard(test: &Expr, all: &[Arc<Expr>]) -> bool {
    let Some(path) = tested_path(test) else { return false };
    let reads_it = |other: &Arc<Expr>| {
        subexpressions(other).into_iter().any(|part| path_of(part).as_ref() == Some(&path))
    };
    let may_hold_without = |part: &Expr| words::is_compound(part) || matches!(part, Expr::HasAttr { .. });
    all.iter().any(|other| !subexpressions(other).into_iter().any(may_hold_without) && reads_it(other))
}

/// Whether only a caller's credential puts it in an entity of this type.
fn is_from_credential(kind: &str) -> bool {
    ["Workload", "Tenant", "TrustDomain"].contains(&kind)
}

/// The notes that every answer of this config needs.
pub(super) fn general_notes(side: &Side) -> Vec<String> {
    let observing =
        "danger_observe_only is on, so EVERY request is let through. The rest is what it would enforce.";
    Vec::from_iter(side.settings().observes_only.then(|| observing.to_owned()))
}
