//! Builds and rebuilds Cedar's syntax trees.

use std::sync::Arc;

use cedar_policy::{
    Policy, PolicySet,
    pst::{self, BinaryOp, Clause, Effect, Expr, Literal, UnaryOp},
};

use super::verdict::Unknown;

pub(super) fn parse(condition: &str) -> Result<Arc<Expr>, Unknown> {
    let policy = format!("permit (principal, action, resource) when {{ {condition} }};");
    let tree =
        policy.parse::<Policy>().map_err(Unknown::unsupported)?.to_pst().map_err(Unknown::unsupported)?;
    match tree.body().clauses().as_slice() {
        [Clause::When(condition)] => Ok(condition.clone()),
        _ => Err(Unknown::Unsupported(condition.to_owned())),
    }
}

pub(super) fn binary(op: BinaryOp, left: Arc<Expr>, right: Arc<Expr>) -> Arc<Expr> {
    Arc::new(Expr::BinaryOp { op, left, right })
}

pub(super) fn negated(test: Arc<Expr>) -> Arc<Expr> {
    Arc::new(Expr::UnaryOp { op: UnaryOp::Not, expr: test })
}

pub(super) fn boolean(value: bool) -> Arc<Expr> {
    Arc::new(Expr::Literal(Literal::Bool(value)))
}

pub(super) fn attribute(subject: Arc<Expr>, name: &str) -> Arc<Expr> {
    Arc::new(Expr::GetAttr { expr: subject, attr: name.into() })
}

pub(super) fn choice(test: Arc<Expr>, then: Arc<Expr>, otherwise: Arc<Expr>) -> Arc<Expr> {
    Arc::new(Expr::IfThenElse { cond: test, then_expr: then, else_expr: otherwise })
}

/// What the expression is made of, in the order in which Cedar evaluates it.
pub(super) fn operands(expression: &Arc<Expr>) -> Result<Vec<Arc<Expr>>, Unknown> {
    let mut found = Vec::new();
    map_parts(expression, |part| {
        found.push(part.clone());
        Ok(part.clone())
    })?;
    Ok(found)
}

/// The entities, if the expression is one entity or a list of them.
pub(super) fn entity_literals(expression: &Expr) -> Option<Vec<&pst::EntityUID>> {
    match expression {
        Expr::Literal(Literal::EntityUID(uid)) => Some(vec![uid]),
        Expr::Set(items) => {
            Some(items.iter().map(|item| entity_literals(item)).collect::<Option<Vec<_>>>()?.concat())
        }
        _ => None,
    }
}

/// One policy with no scope for each effect and condition.
pub(super) fn policy_set(
    conditions: impl IntoIterator<Item = (Effect, Arc<Expr>)>,
) -> Result<PolicySet, Unknown> {
    let mut set = PolicySet::new();
    for (index, (effect, condition)) in conditions.into_iter().enumerate() {
        let (principal, action, resource) =
            (pst::PrincipalConstraint::Any, pst::ActionConstraint::Any, pst::ResourceConstraint::Any);
        let tree =
            pst::Template::new(pst::PolicyID(index.to_string().into()), effect, principal, action, resource);
        let tree = tree.try_with_clauses([Clause::When(condition)]).map_err(Unknown::unsupported)?;
        let tree = pst::Policy::Static(tree.try_into().map_err(Unknown::unsupported)?);
        set.add(Policy::from_pst(tree).map_err(Unknown::unsupported)?).map_err(Unknown::unsupported)?;
    }
    Ok(set)
}

/// The same kind of expression, with what `change` makes of each of its operands.
pub(super) fn map_parts(
    expression: &Arc<Expr>,
    mut change: impl FnMut(&Arc<Expr>) -> Result<Arc<Expr>, Unknown>,
) -> Result<Arc<Expr>, Unknown> {
    Ok(Arc::new(match &**expression {
        Expr::Var(_) | Expr::Literal(_) => return Ok(expression.clone()),
        Expr::Is { expr, entity_type, in_expr } => Expr::Is {
            expr: change(expr)?,
            entity_type: entity_type.clone(),
            in_expr: in_expr.as_ref().map(change).transpose()?,
        },
        Expr::UnaryOp { op, expr } => Expr::UnaryOp { op: *op, expr: change(expr)? },
        Expr::BinaryOp { op, left, right } => {
            Expr::BinaryOp { op: *op, left: change(left)?, right: change(right)? }
        }
        Expr::VariadicOp { op, left, rights } => Expr::VariadicOp {
            op: *op,
            left: change(left)?,
            rights: rights.clone().try_map(|right| change(&right))?,
        },
        Expr::GetAttr { expr, attr } => Expr::GetAttr { expr: change(expr)?, attr: attr.clone() },
        Expr::HasAttr { expr, attrs } => Expr::HasAttr { expr: change(expr)?, attrs: attrs.clone() },
        Expr::Like { expr, pattern } => Expr::Like { expr: change(expr)?, pattern: pattern.clone() },
        Expr::IfThenElse { cond, then_expr, else_expr } => Expr::IfThenElse {
            cond: change(cond)?,
            then_expr: change(then_expr)?,
            else_expr: change(else_expr)?,
        },
        Expr::Set(items) => Expr::Set(items.iter().map(change).collect::<Result<_, _>>()?),
        Expr::Record(members) => {
            let changed = members.iter().map(|(name, member)| Ok((name.clone(), change(member)?)));
            Expr::Record(changed.collect::<Result<_, Unknown>>()?)
        }
        other => return Err(Unknown::Unsupported(other.to_string())),
    }))
}
