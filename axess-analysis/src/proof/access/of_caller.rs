//! What one caller may do.

use axess::BoxError;
use axess_core::SpiffeId;

use super::{
    answer::Access,
    given_caller::given_caller,
    inquiry::{Inquiry, general_notes},
    residual::Given,
};
use crate::{
    cases::canonical_caller,
    proof::{
        formula::{CALLER_ID, equals, ghost},
        prover::request_sets,
        side::Side,
        solver::Solver,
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
    let is_trusted = callers.possible.kinds().iter().any(|kind| kind.id.shape().contains(&id));
    let given = given_caller(side, &id).filter(|_| ban.is_none());
    notes.push(match (&given, ban) {
        (Some(given), _) => describe(given),
        (None, Some(ban)) => format!("It is banned by {ban}."),
        (None, None) if is_trusted => "The config gives it no tenant, so it is refused.".into(),
        (None, None) => "The config trusts no such caller.".into(),
    });
    let (is_known, given) = (given.is_some(), given.unwrap_or_default());
    if spiffe_id.is_some_and(|id| ban.is_none() && callers.possible.relays.contain(&id)) {
        notes.push("It is a relay, so it can also do all that the callers may for whom it speaks.".into());
    }
    let (all, required) = (request_sets(side), equals(&ghost(CALLER_ID), &id));
    let mut routes = Vec::new();
    for (done, request_set) in all.iter().enumerate().filter(|(_, requests)| is_known || requests.is_public())
    {
        progress.show(done, all.len(), &request_set.title());
        let answer = Inquiry { side, request_set, given: &given, required: &required }.answer(solver).await;
        routes.extend((!answer.permits.is_empty()).then_some(answer));
    }
    match side.metadata_path() {
        Some(path) => notes.push(format!("Like anybody, it may GET {path}.")),
        None => notes.extend(routes.is_empty().then(|| "It may do nothing.".to_owned())),
    }
    Ok(Access { known: is_known, notes, routes })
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
