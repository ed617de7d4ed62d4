//! What one caller may do.

use std::collections::BTreeSet;

use axess::BoxError;
use axess_core::{
    SpiffeId,
    callers::{CallerKind, Naming},
};

use super::{
    Access, Inquiry, general_notes,
    residual::{Given, Groups},
};
use crate::{
    cases::canonical_caller,
    proof::{
        formula::{CALLER_ID, equals, ghost, quoted},
        grammar::attribute_of,
        prover::request_sets,
        side::Side,
        solver::Solver,
        syntax::parse,
        verdict::Progress,
    },
};

/// `caller` is written as in a test case.
pub(in crate::proof) async fn of_caller(
    side: &Side,
    caller: &str,
    solver: &mut Solver,
    progress: &dyn Progress,
) -> Result<Access, BoxError> {
    let (id, callers, mut notes) = (canonical_caller(caller)?, side.callers(), general_notes(side));
    let spiffe_id = id.parse::<SpiffeId>().ok();
    let ban = callers.bans.iter().find(|ban| spiffe_id.as_ref().is_some_and(|id| ban.matches(id)));
    let kind = callers.possible.kinds().into_iter().find(|kind| kind.id.shape().contains(&id));
    let (mut given, mut is_known) = (Given::default(), false);
    match (ban, &kind, callers.possible.naming_of(&id)) {
        (Some(ban), ..) => notes.push(format!("It is banned by {ban}.")),
        (None, None, _) => notes.push("The config trusts no such caller.".into()),
        (None, Some(_), None) => notes.push("The config gives it no tenant, so it is refused.".into()),
        (None, Some(kind), Some(naming)) => {
            (given, is_known) = (given_caller(side, &id, kind, &naming)?, true);
            notes.push(describe(&given));
        }
    }
    if spiffe_id.is_some_and(|id| ban.is_none() && callers.possible.relays.contain(&id)) {
        notes.push("It is a relay, so it can also do all that the callers may for whom it speaks.".into());
    }
    let (all, required) = (request_sets(side), equals(&ghost(CALLER_ID), &id));
    let mut routes = Vec::new();
    for (done, request_set) in all.iter().enumerate().filter(|(_, requests)| is_known || requests.is_public())
    {
        progress.show(done, all.len(), &request_set.title());
        routes.extend(Inquiry { side, request_set, given: &given, required: &required }.answer(solver).await);
    }
    notes.extend(routes.is_empty().then(|| "It may do nothing.".to_owned()));
    Ok(Access { known: is_known, notes, routes })
}

fn given_caller(side: &Side, id: &str, kind: &CallerKind, naming: &Naming) -> Result<Given, BoxError> {
    let mut given = Given::default();
    given.values.insert("principal".into(), parse(&format!("Workload::{}", quoted(id)))?);
    if kind.has_spiffe_id {
        given.set_text("context.spiffe_id", id);
    } else {
        given.presence.insert("context.spiffe_id".into(), false);
    }
    attribute_of(id, &naming.service).inspect(|service| given.set_text("principal.service", service));
    let tenant = attribute_of(id, &naming.tenant).filter(|_| !may_leave_its_tenant(side, id));
    let (mut known, mut complete_for) =
        (vec![("Workload".to_owned(), id.to_owned())], BTreeSet::from(["Workload".into()]));
    for (kind, path, value) in [
        ("Tenant", "principal.tenant", tenant),
        ("TrustDomain", "principal.trust_domain", attribute_of(id, &kind.trust_domain)),
    ] {
        let Some(value) = value else { continue };
        given.set_text(path, &value);
        known.push((kind.into(), value));
        complete_for.insert(kind.into());
    }
    given.groups.insert("principal".into(), Groups { known: side.members.with_groups(known), complete_for });
    Ok(given)
}

fn may_leave_its_tenant(side: &Side, id: &str) -> bool {
    let possible = side.callers().possible;
    let by_token = possible.issuers.iter().flat_map(|issuer| &issuer.cross_tenant_workloads);
    let mut patterns = by_token.chain(&possible.session_cross_tenant_workloads);
    id.parse().is_ok_and(|id| patterns.any(|pattern| pattern.matches(&id)))
}

fn describe(given: &Given) -> String {
    let [service, tenant] = ["principal.service", "principal.tenant"].map(|path| {
        given
            .values
            .get(path)
            .map_or_else(|| "depends on the request".to_owned(), |value| format!("is {value}"))
    });
    format!("Its service {service}, and its tenant {tenant}.")
}
