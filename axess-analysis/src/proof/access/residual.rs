//! What is left of a policy's condition, once the caller or the request is known.
//!
//! This puts in the known values, and has Cedar evaluate each part that then reads nothing more. It can take away a
//! failure, as in `resource.locked && false`, and it changes no other result.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use axess_cedar::inspect::{subexpressions, variable_path};
use cedar_policy::{
    Context, Entities, EntityUid, EvalResult, Expression, Request, eval_expression,
    pst::{BinaryOp, Expr, Literal, UnaryOp, Var},
};

use crate::proof::{
    members::Name,
    syntax::{attribute, binary, boolean, entity_literals, map_parts},
    verdict::Unknown,
};

/// What is known. Each key is a variable and the attributes after it, with dots between them.
#[derive(Default)]
pub(super) struct Given {
    pub(super) values: BTreeMap<String, Arc<Expr>>,
    /// What is there, although its value may be unknown, and what is not.
    pub(super) presence: BTreeMap<String, bool>,
    pub(super) groups: BTreeMap<String, Groups>,
}

/// The entities that a variable is, or is in.
pub(super) struct Groups {
    pub(super) known: BTreeSet<Name>,
    /// The types of which it is in no other entity.
    pub(super) complete_for: BTreeSet<String>,
}

impl Given {
    pub(super) fn set_text(&mut self, path: &str, text: &str) {
        self.values.insert(path.into(), Arc::new(Expr::Literal(Literal::String(text.into()))));
    }

    pub(super) fn reduce(&self, expression: &Arc<Expr>) -> Result<Arc<Expr>, Unknown> {
        if let Some(holds) = self.decide(expression) {
            return Ok(boolean(holds));
        }
        // `resource.locked` reads better than the same with the resource's name.
        if let Some(value) = self.value_of(expression).filter(|_| !matches!(**expression, Expr::Var(_))) {
            return Ok(value.clone());
        }
        let reduced = map_parts(expression, |part| self.reduce(part))?;
        let with_names = map_parts(&reduced, |part| Ok(self.value_of(part).unwrap_or(part).clone()))?;
        Ok(evaluate(&with_names).map_or_else(|| fold(&reduced), boolean))
    }

    fn value_of(&self, expression: &Expr) -> Option<&Arc<Expr>> {
        self.values.get(&path_of(expression)?)
    }

    fn decide(&self, expression: &Expr) -> Option<bool> {
        match expression {
            Expr::HasAttr { .. } => {
                let path = tested_path(expression)?;
                self.values.contains_key(&path).then_some(true).or(self.presence.get(&path).copied())
            }
            Expr::Is { expr, entity_type, in_expr: None } if **expr == Expr::Var(Var::Principal) => {
                Some(entity_type.to_string() == "Workload")
            }
            Expr::BinaryOp { op: BinaryOp::In, left, right } => {
                let (groups, right) =
                    (self.groups.get(&path_of(left)?)?, self.value_of(right).unwrap_or(right));
                let named =
                    entity_literals(right)?.into_iter().map(|uid| (uid.ty.to_string(), uid.eid.to_string()));
                let named: Vec<_> = named.collect();
                if named.iter().any(|group| groups.known.contains(group)) {
                    return Some(true);
                }
                named.iter().all(|(kind, _)| groups.complete_for.contains(kind)).then_some(false)
            }
            _ => None,
        }
    }
}

/// The tests that an expression joins with `&&`. `true` has none.
pub(super) fn conjuncts(expression: &Arc<Expr>) -> Vec<Arc<Expr>> {
    match &**expression {
        Expr::BinaryOp { op: BinaryOp::And, left, right } => [conjuncts(left), conjuncts(right)].concat(),
        Expr::Literal(Literal::Bool(true)) => Vec::new(),
        _ => vec![expression.clone()],
    }
}

/// `None` also if a name has a dot in it, so that no two paths have one key.
pub(super) fn path_of(expression: &Expr) -> Option<String> {
    let (variable, path) =
        variable_path(expression).filter(|(_, path)| !path.iter().any(|name| name.contains('.')))?;
    Some(path.iter().fold(Expr::Var(variable.clone()).to_string(), |start, name| format!("{start}.{name}")))
}

/// The path that a `has` tests for.
pub(super) fn tested_path(expression: &Expr) -> Option<String> {
    let Expr::HasAttr { expr, attrs } = expression else { return None };
    let tested = attrs.iter().fold(expr.clone(), |subject, name| attribute(subject, name));
    path_of(&tested)
}

pub(super) fn truth(expression: &Expr) -> Option<bool> {
    if let Expr::Literal(Literal::Bool(value)) = expression { Some(*value) } else { None }
}

/// The result of a test that reads no variable and no entity.
fn evaluate(expression: &Expr) -> Option<bool> {
    use BinaryOp::{GetTag, HasTag, In};
    let reads = |part: &&Expr| {
        matches!(
            part,
            Expr::Var(_)
                | Expr::GetAttr { .. }
                | Expr::HasAttr { .. }
                | Expr::BinaryOp { op: In | HasTag | GetTag, .. }
        )
    };
    if matches!(expression, Expr::Literal(_)) || subexpressions(expression).iter().any(reads) {
        return None;
    }
    let unread: EntityUid = r#"Unread::"""#.parse().ok()?;
    let request = Request::new(unread.clone(), unread.clone(), unread, Context::empty(), None).ok()?;
    match eval_expression(&request, &Entities::empty(), &expression.to_string().parse::<Expression>().ok()?) {
        Ok(EvalResult::Bool(holds)) => Some(holds),
        Ok(_) | Err(_) => None,
    }
}

/// Takes out an operand of `&&`, `||` or `if` that is known.
fn fold(expression: &Arc<Expr>) -> Arc<Expr> {
    match &**expression {
        Expr::BinaryOp { op: op @ (BinaryOp::And | BinaryOp::Or), left, right } => {
            let deciding = *op == BinaryOp::Or;
            match (truth(left), truth(right)) {
                (Some(known), _) | (_, Some(known)) if known == deciding => boolean(deciding),
                (Some(_), _) => right.clone(),
                (_, Some(_)) => left.clone(),
                (None, None) => expression.clone(),
            }
        }
        Expr::IfThenElse { cond, then_expr, else_expr } => match truth(cond) {
            Some(holds) => if holds { then_expr } else { else_expr }.clone(),
            None => expression.clone(),
        },
        Expr::UnaryOp { op: UnaryOp::Not, expr } => match &**expr {
            Expr::UnaryOp { op: UnaryOp::Not, expr } => expr.clone(),
            _ => expression.clone(),
        },
        // The value goes last, as a person says it.
        Expr::BinaryOp { op: op @ (BinaryOp::Eq | BinaryOp::NotEq), left, right }
            if matches!(**left, Expr::Literal(_)) =>
        {
            binary(*op, right.clone(), left.clone())
        }
        _ => expression.clone(),
    }
}
