//! The expressions inside an expression.

use cedar_policy::pst::{BinaryOp, Expr};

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
    use cedar_policy::{Policy, pst::Clause};
    let policy: Policy =
        format!("permit (principal, action, resource) when {{ {condition} }};").parse().unwrap();
    let tree = policy.to_pst().unwrap();
    let (Clause::When(condition) | Clause::Unless(condition)) = &tree.body().clauses()[0];
    condition.clone()
}
