//! Why no `permit` applied: the ones that came nearest, and what each lacked.

use std::collections::BTreeMap;

use cedar_policy::{
    Effect, Entities, EvalResult, Expression, Request, eval_expression,
    pst::{self, BinaryOp, Clause, Expr},
};
use serde::Serialize;

use super::evaluator::policy_name;
use crate::analysis::{PlacedPolicy, subexpressions, variable_path};

const MAX_PERMITS: usize = 3;

/// A `permit` for the request's action that did not apply.
#[derive(Debug, Serialize)]
pub struct NearPermit {
    /// Its name.
    pub policy: String,
    /// Its file and line.
    pub place: String,
    /// The parts of its scope and conditions that did not hold, in order.
    pub failed: Vec<FailedCondition>,
    #[serde(skip)]
    held: usize,
}

/// One test that a policy joins with the others by `&&`.
#[derive(Debug, Serialize)]
pub struct FailedCondition {
    /// The test, in Cedar's syntax.
    pub condition: String,
    /// What it read, each in Cedar's syntax. `None` means that it is absent.
    pub values: BTreeMap<String, Option<String>>,
    /// Why it could not be evaluated, if that is how it failed.
    pub error: Option<String>,
}

/// A request, with all the entities that it can reach.
pub(super) struct Scene {
    pub(super) request: Request,
    pub(super) entities: Entities,
}

/// A test that must hold, and the variables or attributes that it reads.
struct Condition {
    text: String,
    reads: Vec<String>,
}

impl Scene {
    /// The nearest first. It is empty if a `permit` applies, since then something else has denied.
    pub(super) fn nearest_permits(&self, policies: &[PlacedPolicy]) -> Vec<NearPermit> {
        let permits = policies.iter().filter(|placed| placed.policy.effect() == Effect::Permit);
        let mut near: Vec<_> = permits.filter_map(|placed| self.try_permit(placed)).collect();
        if near.iter().any(|permit| permit.failed.is_empty()) {
            return Vec::new();
        }
        near.sort_by_key(|permit| (permit.failed.len(), std::cmp::Reverse(permit.held)));
        near.truncate(MAX_PERMITS);
        near
    }

    /// `None` means that the policy is for other actions.
    fn try_permit(&self, placed: &PlacedPolicy) -> Option<NearPermit> {
        let tree = placed.policy.to_pst().ok()?;
        let body = tree.body();
        if body.action != pst::ActionConstraint::Any
            && self.evaluate(&format!("action {}", body.action)) != Ok(EvalResult::Bool(true))
        {
            return None;
        }
        let (mut failed, mut held) = (Vec::new(), 0);
        for Condition { text, reads } in conditions_of(body) {
            let error = match self.evaluate(&text) {
                Ok(EvalResult::Bool(true)) => {
                    held += 1;
                    continue;
                }
                Ok(_) => None,
                // An earlier `has` guards this test, and Cedar would not have come here.
                Err(_) if !failed.is_empty() => continue,
                Err(error) => Some(error),
            };
            let values = reads.into_iter().map(|read| (read.clone(), self.show(&read))).collect();
            failed.push(FailedCondition { condition: text, values, error });
        }
        Some(NearPermit {
            policy: policy_name(placed.policy.id()),
            place: placed.place.clone(),
            failed,
            held,
        })
    }

    fn evaluate(&self, text: &str) -> Result<EvalResult, String> {
        let expression = text.parse::<Expression>().map_err(|error| error.to_string())?;
        eval_expression(&self.request, &self.entities, &expression).map_err(|error| error.to_string())
    }

    /// An entity is shown with all that it is in, which is what `in` reads of it.
    fn show(&self, read: &str) -> Option<String> {
        let value = self.evaluate(read).ok()?;
        let EvalResult::EntityUid(uid) = &value else { return Some(value.to_string()) };
        let mut ancestors: Vec<_> =
            self.entities.ancestors(uid).into_iter().flatten().map(ToString::to_string).collect();
        ancestors.sort();
        Some(if ancestors.is_empty() {
            uid.to_string()
        } else {
            format!("{uid} in [{}]", ancestors.join(", "))
        })
    }
}

fn conditions_of(policy: &pst::Template) -> Vec<Condition> {
    let scope = [("principal", policy.principal.to_string()), ("resource", policy.resource.to_string())];
    let scope = scope.into_iter().filter(|(_, constraint)| !constraint.is_empty());
    let mut conditions: Vec<_> = scope
        .map(|(variable, constraint)| Condition {
            text: format!("{variable} {constraint}"),
            reads: vec![variable.into()],
        })
        .collect();
    for clause in policy.clauses() {
        match clause {
            Clause::When(test) => add_conjuncts(test, &mut conditions),
            Clause::Unless(test) => {
                conditions.push(Condition { text: format!("!({test})"), reads: reads_of(test) })
            }
        }
    }
    conditions
}

fn add_conjuncts(test: &Expr, conditions: &mut Vec<Condition>) {
    if let Expr::BinaryOp { op: BinaryOp::And, left, right } = test {
        add_conjuncts(left, conditions);
        add_conjuncts(right, conditions);
    } else {
        conditions.push(Condition { text: test.to_string(), reads: reads_of(test) });
    }
}

/// Each variable or attribute that the test uses, without the records and entities on the way to it.
fn reads_of(test: &Expr) -> Vec<String> {
    let (mut reads, mut on_the_way) = (Vec::new(), Vec::<&Expr>::new());
    for expression in subexpressions(test) {
        let is_on_the_way = on_the_way.iter().any(|inner| std::ptr::eq(*inner, expression));
        match expression {
            Expr::HasAttr { expr, attrs } if variable_path(expr).is_some() => {
                let step = |expr, attr| Expr::GetAttr { expr: std::sync::Arc::new(expr), attr };
                reads.push(attrs.iter().cloned().fold(Expr::clone(expr), step));
                on_the_way.push(expr);
            }
            Expr::GetAttr { expr, .. } if variable_path(expr).is_some() => {
                reads.extend((!is_on_the_way).then(|| expression.clone()));
                on_the_way.push(expr);
            }
            Expr::Var(_) if !is_on_the_way => reads.push(expression.clone()),
            _ => {}
        }
    }
    reads.iter().map(Expr::to_string).collect()
}
