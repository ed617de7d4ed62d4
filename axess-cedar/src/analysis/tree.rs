//! The expressions inside an expression.

use cedar_policy::pst::Expr;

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
