//! The parts of a policy: the expressions inside an expression, and the entities that it names.

use cedar_policy::pst::{self, BinaryOp, Clause, EntityOrSlot, Expr, Literal};

/// The expression and all that it holds, each before its parts. A kind that we do not know has no parts here.
pub fn subexpressions(expression: &Expr) -> Vec<&Expr> {
    let (mut found, mut to_visit) = (Vec::new(), vec![expression]);
    while let Some(expression) = to_visit.pop() {
        found.push(expression);
        let parts = match expression {
            Expr::UnaryOp { expr, .. }
            | Expr::GetAttr { expr, .. }
            | Expr::HasAttr { expr, .. }
            | Expr::Like { expr, .. } => vec![expr],
            Expr::BinaryOp { left, right, .. } => vec![left, right],
            Expr::VariadicOp { left, rights, .. } => [left].into_iter().chain(rights).collect(),
            Expr::Is { expr, in_expr, .. } => [expr].into_iter().chain(in_expr).collect(),
            Expr::IfThenElse { cond, then_expr, else_expr } => vec![cond, then_expr, else_expr],
            Expr::Set(items) => items.iter().collect(),
            Expr::Record(members) => members.values().collect(),
            _ => Vec::new(),
        };
        to_visit.extend(parts.into_iter().rev().map(|part| &**part));
    }
    found
}

/// Every expression in the policy's conditions.
pub(crate) fn condition_parts(policy: &pst::Template) -> impl Iterator<Item = &Expr> {
    policy.clauses().iter().flat_map(|(Clause::When(test) | Clause::Unless(test))| subexpressions(test))
}

/// The entity types that a policy names in its conditions, or in the principal or resource of its scope.
pub(crate) fn named_types(policy: &pst::Template) -> Vec<&pst::EntityType> {
    use pst::{PrincipalConstraint as Principal, ResourceConstraint as Resource};
    let principal = match &policy.principal {
        Principal::Any => (None, None),
        Principal::Eq(entity) | Principal::In(entity) => (None, Some(entity)),
        Principal::Is(kind) => (Some(kind), None),
        Principal::IsIn(kind, entity) => (Some(kind), Some(entity)),
    };
    let resource = match &policy.resource {
        Resource::Any => (None, None),
        Resource::Eq(entity) | Resource::In(entity) => (None, Some(entity)),
        Resource::Is(kind) => (Some(kind), None),
        Resource::IsIn(kind, entity) => (Some(kind), Some(entity)),
    };
    let mut types = Vec::new();
    for (kind, entity) in [principal, resource] {
        types.extend(kind);
        if let Some(EntityOrSlot::Entity(uid)) = entity {
            types.push(&uid.ty);
        }
    }
    for expression in condition_parts(policy) {
        match expression {
            Expr::Literal(Literal::EntityUID(uid)) => types.push(&uid.ty),
            Expr::Is { entity_type, .. } => types.push(entity_type),
            _ => {}
        }
    }
    types
}

/// The operands of `==`, `!=`, `<`, `<=`, `>` or `>=`.
pub(super) fn sides_of_comparison(expression: &Expr) -> Option<(&Expr, &Expr)> {
    use BinaryOp::{Eq, Greater, GreaterEq, Less, LessEq, NotEq};
    match expression {
        Expr::BinaryOp { op: Eq | NotEq | Less | LessEq | Greater | GreaterEq, left, right } => {
            Some((left, right))
        }
        _ => None,
    }
}

#[cfg(test)]
pub(super) fn parse_condition(condition: &str) -> std::sync::Arc<Expr> {
    use cedar_policy::Policy;
    let policy: Policy =
        format!("permit (principal, action, resource) when {{ {condition} }};").parse().unwrap();
    let tree = policy.to_pst().unwrap();
    let (Clause::When(condition) | Clause::Unless(condition)) = &tree.body().clauses()[0];
    condition.clone()
}
