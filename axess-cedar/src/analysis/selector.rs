//! Something that a caller must have for a policy to apply. The index files each policy under one.

use cedar_policy::{
    EntityId, EntityUid, Policy, PrincipalConstraint,
    pst::{self, BinaryOp, Clause, Effect, Expr, Literal, Var},
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Selector {
    Anyone,
    /// The principal is this entity, or is in it.
    Entity(EntityUid),
    /// `context.spiffe_id` has this value.
    SpiffeId(String),
    /// `context.certificate.san_uris` holds this value.
    SanUri(String),
    /// `principal.tenant` has this value.
    Tenant(String),
}

/// How many callers a selector fits, from the fewest to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Breadth {
    OneWorkload,
    TenantOrGroup,
    TrustDomain,
    Anyone,
}

impl Selector {
    pub(crate) fn breadth(&self) -> Breadth {
        match self {
            Self::SpiffeId(_) | Self::SanUri(_) => Breadth::OneWorkload,
            Self::Entity(uid) => match uid.type_name().basename() {
                "Workload" => Breadth::OneWorkload,
                "TrustDomain" => Breadth::TrustDomain,
                _ => Breadth::TenantOrGroup,
            },
            Self::Tenant(_) => Breadth::TenantOrGroup,
            Self::Anyone => Breadth::Anyone,
        }
    }

    /// The selector of the policy's scope, unless that of its conditions fits fewer callers.
    pub(crate) fn narrowest(policy: &Policy, of_conditions: Option<&Self>) -> Self {
        let of_scope = match policy.principal_constraint() {
            PrincipalConstraint::Eq(uid)
            | PrincipalConstraint::In(uid)
            | PrincipalConstraint::IsIn(_, uid) => Self::Entity(uid),
            PrincipalConstraint::Any | PrincipalConstraint::Is(_) => Self::Anyone,
        };
        match of_conditions {
            Some(of_conditions) if of_conditions.breadth() < of_scope.breadth() => of_conditions.clone(),
            Some(_) | None => of_scope,
        }
    }

    /// Whether a caller has it, as a test in Cedar.
    pub(crate) fn in_cedar(&self) -> String {
        let quoted = |text: &str| format!("\"{}\"", text.escape_default());
        match self {
            Self::Anyone => "true".into(),
            Self::Entity(uid) => format!("principal in {uid}"),
            Self::SpiffeId(id) => format!("context has spiffe_id && context.spiffe_id == {}", quoted(id)),
            Self::SanUri(uri) => {
                format!("context has certificate && context.certificate.san_uris.contains({})", quoted(uri))
            }
            Self::Tenant(id) => format!("principal.tenant == {}", quoted(id)),
        }
    }

    /// The narrowest selector among the tests that a policy's conditions join with `&&`.
    ///
    /// For a caller that it does not fit, the policy has no effect, and so need not be evaluated.
    pub(super) fn of_conditions(policy: &pst::Template) -> Option<Self> {
        let mut conjuncts = Vec::new();
        for clause in policy.clauses() {
            match clause {
                Clause::When(condition) => split_conjunction(condition, &mut conjuncts),
                // This selects nobody, but it can fail.
                Clause::Unless(_) => conjuncts.push(None),
            }
        }
        let mut selectors = Vec::new();
        for conjunct in conjuncts {
            selectors.extend(conjunct.and_then(Self::of_test));
            // A `forbid` that fails denies. So it must be evaluated for everybody who reaches a test
            // that can fail, and the tests after that one cannot select.
            if policy.effect == Effect::Forbid && !conjunct.is_some_and(cannot_fail) {
                break;
            }
        }
        selectors.into_iter().min_by_key(Self::breadth)
    }

    /// The selector that this test is. Any shape that is not listed here selects nothing, which is safe.
    pub(super) fn of_test(test: &Expr) -> Option<Self> {
        let Expr::BinaryOp { op, left, right } = test else { return None };
        match op {
            BinaryOp::Eq => {
                Self::of_comparison(*op, left, right).or_else(|| Self::of_comparison(*op, right, left))
            }
            _ => Self::of_comparison(*op, left, right),
        }
    }

    fn of_comparison(op: BinaryOp, subject: &Expr, value: &Expr) -> Option<Self> {
        let (variable, path) = variable_path(subject)?;
        let Expr::Literal(value) = value else { return None };
        match (variable, path.as_slice(), op, value) {
            (Var::Context, ["spiffe_id"], BinaryOp::Eq, Literal::String(id)) => {
                Some(Self::SpiffeId(id.to_string()))
            }
            (Var::Context, ["certificate", "san_uris"], BinaryOp::Contains, Literal::String(uri)) => {
                Some(Self::SanUri(uri.to_string()))
            }
            (Var::Principal, ["tenant"], BinaryOp::Eq, Literal::String(id)) => {
                Some(Self::Tenant(id.to_string()))
            }
            (Var::Principal, [], BinaryOp::Eq | BinaryOp::In, Literal::EntityUID(uid)) => {
                to_entity_uid(uid).map(Self::Entity)
            }
            _ => None,
        }
    }
}

/// The variable and the attributes after it, if the expression is no more than that, as `context.token.scopes` is.
pub fn variable_path(expression: &Expr) -> Option<(&Var, Vec<&str>)> {
    match expression {
        Expr::Var(variable) => Some((variable, Vec::new())),
        Expr::GetAttr { expr, attr } => {
            let (variable, mut path) = variable_path(expr)?;
            path.push(attr);
            Some((variable, path))
        }
        _ => None,
    }
}

pub(crate) fn to_entity_uid(uid: &pst::EntityUID) -> Option<EntityUid> {
    Some(EntityUid::from_type_name_and_id(uid.ty.to_string().parse().ok()?, EntityId::new(&uid.eid)))
}

/// Lists the operands of nested `&&`, in the order in which Cedar evaluates them.
fn split_conjunction<'a>(expression: &'a Expr, conjuncts: &mut Vec<Option<&'a Expr>>) {
    if let Expr::BinaryOp { op: BinaryOp::And, left, right } = expression {
        split_conjunction(left, conjuncts);
        split_conjunction(right, conjuncts);
    } else {
        conjuncts.push(Some(expression));
    }
}

/// Only `context has …` is known never to fail.
fn cannot_fail(test: &Expr) -> bool {
    matches!(test, Expr::HasAttr { expr, .. } if **expr == Expr::Var(Var::Context))
}

#[cfg(test)]
mod tests {
    use super::*;

    const FOR_ACME: &str = r#"principal.tenant == "acme""#;

    fn selector(effect: &str, conditions: &str) -> Option<Selector> {
        let policy: cedar_policy::Policy =
            format!("{effect} (principal, action, resource) {conditions};").parse().unwrap();
        Selector::of_conditions(policy.to_pst().unwrap().body())
    }

    #[test]
    fn the_narrowest_conjunct_selects() {
        let both = format!(r#"when {{ {FOR_ACME} && "id" == context.spiffe_id }}"#);
        assert_eq!(selector("permit", &both), Some(Selector::SpiffeId("id".into())));
    }

    #[test]
    fn a_test_that_others_can_pass_too_selects_nobody() {
        for conditions in [
            format!("unless {{ {FOR_ACME} }}"),
            format!("when {{ {FOR_ACME} || true }}"),
            format!("when {{ !({FOR_ACME}) }}"),
            r#"when { principal.tenant != "acme" }"#.to_owned(),
            r#"when { Group::"g" in principal }"#.to_owned(),
        ] {
            assert_eq!(selector("permit", &conditions), None, "{conditions}");
        }
    }

    #[test]
    fn a_forbid_is_not_skipped_for_a_caller_on_whom_it_could_fail() {
        let acme = Some(Selector::Tenant("acme".into()));
        let after = |first: &str| format!("when {{ {first} && {FOR_ACME} }}");
        assert_eq!(selector("forbid", &after("resource.locked")), None);
        assert_eq!(selector("forbid", &format!("unless {{ resource.open }} when {{ {FOR_ACME} }}")), None);
        assert_eq!(selector("forbid", &after("context has token")), acme);
        assert_eq!(selector("permit", &after("resource.locked")), acme);
    }
}
