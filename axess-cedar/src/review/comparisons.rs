//! Finds what a policy compares with what, whichever operator does it and on whichever side.

use cedar_policy::pst::{self, BinaryOp, Clause, EntityOrSlot, Expr, Literal, PatternElem, Var};

use crate::analysis::{subexpressions, variable_path};

/// One thing that an expression can turn out to be, or that a set can hold.
#[derive(Clone)]
pub(super) enum Operand<'a> {
    /// A variable and the attributes after it.
    Path(Vec<&'a str>),
    Text(&'a str),
    Pattern(&'a [PatternElem]),
    Entity(&'a pst::EntityUID),
    Record(Vec<(&'a str, &'a Expr)>),
    Other,
}

/// Each operand on one side may be compared with each on the other.
pub(super) struct Comparison<'a> {
    pub(super) left: Vec<Operand<'a>>,
    pub(super) right: Vec<Operand<'a>>,
    /// It is `left in right`, and not a test of equality.
    pub(super) is_membership: bool,
}

/// The comparisons in the policy's scope and conditions.
pub(super) fn comparisons(policy: &pst::Template) -> Vec<Comparison<'_>> {
    let mut found = Vec::new();
    for (variable, entity, is_membership) in scope_entities(policy) {
        let (left, right) = (vec![Operand::Path(vec![variable])], vec![Operand::Entity(entity)]);
        found.push(Comparison { left, right, is_membership });
    }
    for Clause::When(condition) | Clause::Unless(condition) in policy.clauses() {
        for expression in subexpressions(condition) {
            add_comparisons_of(expression, &mut found);
        }
    }
    found
}

/// Each variable that the scope compares with an entity, and whether it does so by `in`.
fn scope_entities(policy: &pst::Template) -> Vec<(&'static str, &pst::EntityUID, bool)> {
    use pst::{PrincipalConstraint as Principal, ResourceConstraint as Resource};
    let principal = match &policy.principal {
        Principal::Eq(entity) => Some(("principal", entity, false)),
        Principal::In(entity) | Principal::IsIn(_, entity) => Some(("principal", entity, true)),
        Principal::Any | Principal::Is(_) => None,
    };
    let resource = match &policy.resource {
        Resource::Eq(entity) => Some(("resource", entity, false)),
        Resource::In(entity) | Resource::IsIn(_, entity) => Some(("resource", entity, true)),
        Resource::Any | Resource::Is(_) => None,
    };
    let mut found = Vec::new();
    for (variable, entity, is_membership) in principal.into_iter().chain(resource) {
        if let EntityOrSlot::Entity(uid) = entity {
            found.push((variable, uid, is_membership));
        }
    }
    found
}

fn add_comparisons_of<'a>(expression: &'a Expr, found: &mut Vec<Comparison<'a>>) {
    use BinaryOp::{Contains, ContainsAll, ContainsAny, Eq, In, NotEq};
    match expression {
        Expr::BinaryOp { op: Eq | NotEq | Contains | ContainsAll | ContainsAny, left, right } => {
            add_equality(operands(left), operands(right), found);
        }
        Expr::BinaryOp { op: In, left, right } | Expr::Is { expr: left, in_expr: Some(right), .. } => {
            found.push(Comparison { left: operands(left), right: operands(right), is_membership: true });
        }
        Expr::Like { expr, pattern } => add_equality(operands(expr), vec![Operand::Pattern(pattern)], found),
        _ => {}
    }
}

/// Records are compared member by member.
fn add_equality<'a>(left: Vec<Operand<'a>>, right: Vec<Operand<'a>>, found: &mut Vec<Comparison<'a>>) {
    let mut names = Vec::new();
    for operand in left.iter().chain(&right) {
        if let Operand::Record(members) = operand {
            names.extend(members.iter().map(|(name, _)| *name));
        }
    }
    names.sort_unstable();
    names.dedup();
    for name in names {
        add_equality(members(&left, name), members(&right, name), found);
    }
    found.push(Comparison { left, right, is_membership: false });
}

fn operands(expression: &Expr) -> Vec<Operand<'_>> {
    if let Some((variable, path)) = variable_path(expression) {
        let name = match variable {
            Var::Principal => "principal",
            Var::Action => "action",
            Var::Resource => "resource",
            Var::Context => "context",
        };
        return vec![Operand::Path([name].into_iter().chain(path).collect())];
    }
    match expression {
        Expr::Literal(Literal::String(text)) => vec![Operand::Text(text)],
        Expr::Literal(Literal::EntityUID(uid)) => vec![Operand::Entity(uid)],
        Expr::Set(items) => items.iter().flat_map(|item| operands(item)).collect(),
        Expr::IfThenElse { then_expr, else_expr, .. } => [operands(then_expr), operands(else_expr)].concat(),
        Expr::Record(members) => {
            vec![Operand::Record(members.iter().map(|(name, member)| (name.as_str(), &**member)).collect())]
        }
        Expr::GetAttr { expr, attr } => members(&operands(expr), attr),
        _ => vec![Operand::Other],
    }
}

/// What the member of this name can be, in any of these operands.
fn members<'a>(records: &[Operand<'a>], name: &'a str) -> Vec<Operand<'a>> {
    let member_of = |record: &Operand<'a>| match record {
        Operand::Path(path) => vec![Operand::Path([path.as_slice(), &[name]].concat())],
        Operand::Record(members) => {
            members.iter().filter(|(key, _)| *key == name).flat_map(|(_, member)| operands(member)).collect()
        }
        Operand::Text(_) | Operand::Pattern(_) | Operand::Entity(_) | Operand::Other => vec![Operand::Other],
    };
    records.iter().flat_map(member_of).collect()
}
