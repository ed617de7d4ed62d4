//! A `permit` that relies on `principal.service`, where two sources of callers can give the same name.

use std::collections::BTreeSet;

use axess_core::callers::{Binding, CallerKind, Credential, PossibleCallers, Source};
use cedar_policy::pst::{self, BinaryOp, Clause, Expr, Literal, PrincipalConstraint, UnaryOp, Var};

use super::{
    comparisons::{Comparison, Operand, comparisons},
    configured::values_from,
    value_set::Values,
};
use crate::analysis::{subexpressions, variable_path};

/// What a condition asks about the caller.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Test {
    Service,
    Tenant,
    /// Anything that a caller with only an issuer's own name fails.
    HasSpiffeId,
    /// Anything else that can depend on who vouches for the caller, such as its trust domain or a group.
    Source,
}

/// For each way to meet a condition, the tests on that way. There are at most 16, however long the condition is.
type Ways = BTreeSet<BTreeSet<Test>>;

/// Two sources whose callers the `permit` cannot tell apart.
pub(super) fn sources_of_one_service(
    policy: &pst::Template,
    possible: &PossibleCallers,
) -> Option<[String; 2]> {
    if policy.effect != pst::Effect::Permit {
        return None;
    }
    let mut ways = ways_of_policy(policy);
    ways.retain(|tests| tests.contains(&Test::Service) && !tests.contains(&Test::Source));
    if ways.is_empty() {
        return None;
    }
    let (services, tenants) = (compared_with(policy, "service")?, compared_with(policy, "tenant"));
    let mut kinds = possible.kinds();
    kinds.retain(|kind| can_call(kind, possible) && may_overlap(&services_of(kind), Some(&services)));
    ways.iter().find_map(|tests| {
        let tests_tenant = tests.contains(&Test::Tenant);
        let admitted = kinds.iter().filter(|kind| kind.has_spiffe_id || !tests.contains(&Test::HasSpiffeId));
        let admitted: Vec<_> = admitted
            .map(|kind| (kind, tenants_of(kind).filter(|_| tests_tenant)))
            .filter(|(_, own)| may_overlap(own, tenants.as_ref()))
            .collect();
        admitted.iter().enumerate().find_map(|(position, (first, firsts))| {
            let (second, _) = admitted.iter().skip(position + 1).find(|(second, seconds)| {
                // A config that puts two trust domains in one tenant has said that they belong together.
                let are_told_apart = tests_tenant && first.has_spiffe_id && second.has_spiffe_id;
                !are_told_apart && may_overlap(seconds, firsts.as_ref())
            })?;
            Some([source_of(first), source_of(second)])
        })
    })
}

fn ways_of_policy(policy: &pst::Template) -> Ways {
    let in_scope = match &policy.principal {
        PrincipalConstraint::Any | PrincipalConstraint::Is(_) => None,
        PrincipalConstraint::In(pst::EntityOrSlot::Entity(uid)) if is_tenant(uid) => Some(Test::Tenant),
        _ => Some(Test::Source),
    };
    policy.clauses().iter().fold(Ways::from([in_scope.into_iter().collect()]), |ways, clause| match clause {
        Clause::When(condition) => both(&ways, &ways_of(condition, true)),
        Clause::Unless(condition) => both(&ways, &ways_of(condition, false)),
    })
}

/// The ways in which the condition can have this outcome.
fn ways_of(condition: &Expr, outcome: bool) -> Ways {
    match condition {
        Expr::UnaryOp { op: UnaryOp::Not, expr } => ways_of(expr, !outcome),
        Expr::BinaryOp { op: op @ (BinaryOp::And | BinaryOp::Or), left, right } => {
            let (left, right) = (ways_of(left, outcome), ways_of(right, outcome));
            let needs_both = matches!(op, BinaryOp::And) == outcome;
            if needs_both { both(&left, &right) } else { &left | &right }
        }
        _ => {
            let is_negated = matches!(condition, Expr::BinaryOp { op: BinaryOp::NotEq, .. }) == outcome;
            let test_of = if is_negated { test_by_failing } else { test_by_passing };
            Ways::from([subexpressions(condition).into_iter().filter_map(test_of).collect()])
        }
    }
}

fn both(first: &Ways, second: &Ways) -> Ways {
    first.iter().flat_map(|first| second.iter().map(move |second| first | second)).collect()
}

/// To be outside one tenant or group, or not to be one workload, rules out no source.
fn test_by_failing(part: &Expr) -> Option<Test> {
    if matches!(part, Expr::HasAttr { attrs, .. } if attrs.len() == 1 && attrs.first() == "token") {
        return Some(Test::HasSpiffeId);
    }
    match variable_path(part).as_ref().map(|(variable, path)| (*variable, path.as_slice()))? {
        (Var::Principal, ["service"]) => Some(Test::Service),
        (Var::Principal, ["trust_domain" | "issuer"]) => Some(Test::Source),
        _ => None,
    }
}

fn test_by_passing(part: &Expr) -> Option<Test> {
    let is_principal = |operand: &Expr| *operand == Expr::Var(Var::Principal);
    match part {
        Expr::HasAttr { attrs, .. } if ["spiffe_id", "certificate"].contains(&attrs.first().as_str()) => {
            Some(Test::HasSpiffeId)
        }
        Expr::BinaryOp { op: BinaryOp::In, left, right } if is_principal(left) => match &**right {
            Expr::Literal(Literal::EntityUID(uid)) if is_tenant(uid) => Some(Test::Tenant),
            Expr::Var(Var::Resource) => Some(Test::Tenant),
            _ => Some(Test::Source),
        },
        Expr::BinaryOp { left, right, .. } if is_principal(left) || is_principal(right) => Some(Test::Source),
        Expr::Is { expr, in_expr: Some(_), .. } if is_principal(expr) => Some(Test::Source),
        _ => match variable_path(part).as_ref().map(|(variable, path)| (*variable, path.as_slice()))? {
            (Var::Principal, ["service"]) => Some(Test::Service),
            (Var::Principal, ["tenant"]) => Some(Test::Tenant),
            (Var::Principal, [_]) | (Var::Context, ["spiffe_id" | "certificate"] | ["token", "issuer"]) => {
                Some(Test::Source)
            }
            _ => None,
        },
    }
}

fn is_tenant(uid: &pst::EntityUID) -> bool {
    uid.ty.to_string() == "Tenant"
}

/// The fixed values that the policy compares this attribute of the principal with. `None` means that there are none.
fn compared_with(policy: &pst::Template, attribute: &str) -> Option<Values> {
    let mut found = Vec::new();
    for Comparison { left, right, .. } in comparisons(policy) {
        let operands = || left.iter().chain(&right);
        let has_path =
            |wanted: &[&str]| operands().any(|own| matches!(own, Operand::Path(path) if path == wanted));
        let is_attribute = has_path(&["principal", attribute]);
        let is_for_tenant = attribute == "tenant" && has_path(&["principal"]);
        found.extend(operands().filter_map(|operand| match operand {
            Operand::Text(name) if is_attribute => Some(Values::of_list([*name])),
            Operand::Pattern(pattern) if is_attribute => Some(Values::of_pattern(pattern)),
            Operand::Entity(uid) if is_for_tenant && is_tenant(uid) => {
                Some(Values::of_list([uid.eid.as_str()]))
            }
            _ => None,
        }));
    }
    (!found.is_empty()).then(|| found.into_iter().collect())
}

/// A token that must be bound names its caller only by DPoP, or with a certificate that names nobody.
fn can_call(kind: &CallerKind, possible: &PossibleCallers) -> bool {
    kind.authentications.iter().any(|way| match &way.credential {
        Credential::Token(token) => {
            token.binding == Binding::Optional || possible.accepts_dpop || possible.binds_unverified
        }
        Credential::Svid { .. } | Credential::RegisteredCertificate => true,
    })
}

fn services_of(kind: &CallerKind) -> Option<Values> {
    values_from(kind.namings.iter().map(|naming| &naming.service))
}

fn tenants_of(kind: &CallerKind) -> Option<Values> {
    values_from(kind.namings.iter().map(|naming| &naming.tenant))
}

/// `None` stands for any text.
fn may_overlap(first: &Option<Values>, second: Option<&Values>) -> bool {
    first.as_ref().zip(second).is_none_or(|(first, second)| first.overlaps(second))
}

fn source_of(kind: &CallerKind) -> String {
    match (&kind.trust_domain, kind.id.as_text()) {
        (_, Some(registered)) => registered,
        (Source::OneOf(names), None) => names.iter().cloned().collect(),
        _ if kind.has_spiffe_id => "a trust domain".into(),
        _ => "an Entra tenant".into(),
    }
}
