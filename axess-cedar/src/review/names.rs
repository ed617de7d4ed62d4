//! Names that mean another caller or person than the policy's author thinks.

use axess_core::{
    callers::{CallerKind, IssuerProfile, PossibleCallers, Source},
    user::UserNamespace,
};
use cedar_policy::pst::{self, Expr, Var};

use super::{
    comparisons::{Comparison, Operand, comparisons},
    configured,
    value_set::Values,
};
use crate::analysis::{condition_parts, variable_path};

/// If a `permit` tells callers apart only by `principal.service`, two sources that can both give a name that it tests.
pub(super) fn sources_of_one_service(
    policy: &pst::Template,
    possible: &PossibleCallers,
) -> Option<[String; 2]> {
    if policy.effect != pst::Effect::Permit || tests_more_than_service(policy) {
        return None;
    }
    let needs_spiffe_id = condition_parts(policy).any(|part| {
        matches!(part, Expr::HasAttr { attrs, .. } if ["spiffe_id", "certificate"].contains(&attrs.first().as_str()))
    });
    let mut kinds = None;
    for Comparison { left, right, .. } in comparisons(policy) {
        let is_service = |operand: &Operand<'_>| matches!(operand, Operand::Path(path) if *path == ["principal", "service"]);
        let operands = || left.iter().chain(&right);
        if !operands().any(is_service) {
            continue;
        }
        for operand in operands() {
            let tested = match operand {
                Operand::Text(name) => Values::of_list([*name]),
                Operand::Pattern(pattern) => Values::of_pattern(pattern),
                _ => continue,
            };
            let kinds = kinds.get_or_insert_with(|| possible.kinds());
            let admitted = kinds.iter().filter(|kind| kind.has_spiffe_id || !needs_spiffe_id);
            let mut giving = admitted.filter(|kind| can_give(kind, &tested)).map(source_of);
            if let (Some(first), Some(second)) = (giving.next(), giving.next()) {
                return Some([first, second]);
            }
        }
    }
    None
}

/// Whether it reads anything else that depends on who vouches for the caller.
fn tests_more_than_service(policy: &pst::Template) -> bool {
    if !matches!(policy.principal, pst::PrincipalConstraint::Any | pst::PrincipalConstraint::Is(_)) {
        return true;
    }
    let (mut of_principal, mut of_service) = (0, 0);
    for part in condition_parts(policy) {
        match variable_path(part).as_ref().map(|(variable, path)| (*variable, path.as_slice())) {
            Some((Var::Principal, [])) => of_principal += 1,
            Some((Var::Principal, ["service"])) => of_service += 1,
            Some((
                Var::Context,
                ["spiffe_id" | "certificate"] | ["token", "issuer" | "subject" | "actor"],
            )) => return true,

            _ => {}
        }
    }
    of_principal > of_service
}

fn can_give(kind: &CallerKind, tested: &Values) -> bool {
    let services = configured::values_from(kind.namings.iter().map(|naming| &naming.service));
    !kind.authentications.is_empty() && services.is_none_or(|services| services.overlaps(tested))
}

fn source_of(kind: &CallerKind) -> String {
    match (&kind.trust_domain, kind.id.as_text()) {
        (_, Some(registered)) => registered,
        (Source::OneOf(names), None) => names.iter().cloned().collect(),
        _ if kind.has_spiffe_id => "a trust domain".into(),
        _ => "an Entra tenant".into(),
    }
}

/// How every user from a token is named, if that is not as `id` is.
pub(super) fn form_of_users(id: &str, possible: &PossibleCallers) -> Option<&'static str> {
    let mut issuers = possible.issuers.iter().filter(|issuer| issuer.users.is_some()).peekable();
    (issuers.peek().is_some() && issuers.all(is_in_names) && !id.contains('#')).then_some("<issuer>#<ID>")
}

/// How every group from a token is named, if that is not as `id` is.
pub(super) fn form_of_groups(id: &str, possible: &PossibleCallers) -> Option<&'static str> {
    let mut form = None;
    for issuer in possible.issuers.iter().filter(|issuer| issuer.names_groups && issuer.users.is_some()) {
        let (has_issuer, has_tenant) = (is_in_names(issuer), issuer.compares_tenants);
        let name = if has_issuer { id.split_once('#').map(|(_, name)| name) } else { Some(id) };
        if name.is_some_and(|name| !has_tenant || name.contains('/')) {
            return None;
        }
        form = Some(match (has_issuer, has_tenant) {
            (true, true) => "<issuer>#<tenant>/<name>",
            (true, false) => "<issuer>#<name>",
            (false, _) => "<tenant>/<name>",
        });
    }
    form
}

fn is_in_names(issuer: &IssuerProfile) -> bool {
    issuer.users != Some(UserNamespace::Only)
}
