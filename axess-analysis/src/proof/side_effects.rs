//! The ways in which two configs can differ that no question about one route and one caller shows.
//!
//! Such a question takes the same credentials to name the same caller in both, and a request to have one reading.

use std::collections::{BTreeSet, HashSet};

use axess_cedar::route::may_be_parameter;
use axess_core::callers::PossibleCallers;
use cedar_policy::pst::Effect;

use super::{
    regions::regions,
    schema::members,
    side::Side,
    verdict::{Finding, Verdict},
};

pub(super) fn compare(old: &Side, new: &Side, are_routes_same: bool) -> Vec<Finding> {
    let has_other_readings = new.settings().authz.is_some() && !(are_routes_same && reads_alike(old, new));
    let doubts = [
        (
            "ambiguous requests",
            has_other_readings,
            "`axess authz` also judges each request by those that it could be taken for, so this change may reach other routes",
        ),
        (
            "certificates",
            recognises_other_certificates(old, new),
            "other certificates name a caller, so one that has only bound a token, or is an SVID, may now be somebody else",
        ),
        (
            "relays",
            has_other_relays(old, new),
            "a gateway that is a relay in only one config is itself the caller in the other, for each request that it passes on",
        ),
        (
            "spellings",
            second_spellings(old) != second_spellings(new),
            "only one schema declares two spellings of a query parameter or a header, and the other may refuse one of them",
        ),
        (
            "issuers",
            may_take_tokens_for_others(old, new),
            "only one config has an issuer, and the other may accept its tokens as JWT-SVIDs or as another issuer's",
        ),
    ];
    let present = doubts.into_iter().filter(|(_, is_present, _)| *is_present);
    present.map(|(subject, _, why)| Finding::new(subject, Verdict::Unknown).because(why)).collect()
}

/// For some of a request's other readings, the authorization server counts whether a `forbid` applies, and not only
/// whether they are allowed.
fn reads_alike<'a>(old: &'a Side, new: &'a Side) -> bool {
    let [old_paths, new_paths] = [old, new].map(|side| {
        let paths = side.routes.iter().map(|route| {
            (&route.method, route.is_grpc, Vec::from_iter(route.path.iter().map(|part| part.unnamed())))
        });
        HashSet::<_>::from_iter(paths)
    });
    let [old_forbids, new_forbids] = [old, new].map(|side| {
        let forbids =
            side.policies.iter().map(|policy| &policy.tree).filter(|tree| tree.effect == Effect::Forbid);
        Vec::from_iter(forbids.map(|tree| (&tree.principal, &tree.action, &tree.resource, tree.clauses())))
    });
    let has_same_inputs =
        old.routes == new.routes && old.entities == new.entities && old.schema_text == new.schema_text;
    let has_same_policies =
        old.policies.iter().map(|own| &own.tree).eq(new.policies.iter().map(|own| &own.tree));
    // A route that others always go before is compared nowhere, and can still be another reading.
    let has_hidden_route = || {
        let taken =
            regions(&new.routes, &[]).into_iter().map(|region| std::ptr::from_ref(region.on_route.route));
        HashSet::<_>::from_iter(taken).len() < new.routes.len()
    };
    (has_same_inputs && has_same_policies)
        || (old_paths == new_paths
            && old_forbids == new_forbids
            && (new_forbids.is_empty() || has_same_inputs)
            && !has_hidden_route())
}

/// The pairs of declared members of which the first is refused as a spelling of the second, unless it is declared.
fn second_spellings(side: &Side) -> BTreeSet<(&'static str, String, String)> {
    let (context, mut pairs) = (side.schema(None).context, BTreeSet::new());
    for part in ["query", "headers"] {
        let declared = context.pointer(&format!("/attributes/request/attributes/{part}/attributes"));
        let names = Vec::from_iter(declared.into_iter().flat_map(members).map(|(name, _)| name));
        for name in &names {
            let alike =
                names.iter().filter(|other| *other != name && may_be_parameter(name.as_bytes(), other));
            pairs.extend(alike.map(|other| (part, (*name).clone(), (*other).clone())));
        }
    }
    pairs
}

fn recognises_other_certificates(old: &Side, new: &Side) -> bool {
    let [old, new] = [old, new].map(|side| side.callers().possible);
    let registered = |callers: &PossibleCallers| {
        BTreeSet::from_iter(
            callers
                .workloads
                .iter()
                .flat_map(|workloads| &workloads.registered)
                .map(|(name, _)| name.clone()),
        )
    };
    registered(old) != registered(new)
        || (old.trusted_ids() != new.trusted_ids() && (old.binds_unverified || new.binds_unverified))
}

fn has_other_relays(old: &Side, new: &Side) -> bool {
    let [old, new] = [old, new].map(|side| BTreeSet::from_iter(side.callers().possible.relays.patterns()));
    old != new
}

fn may_take_tokens_for_others(old: &Side, new: &Side) -> bool {
    let [old_urls, new_urls] = [old, new]
        .map(|side| BTreeSet::from_iter(side.callers().possible.issuers.iter().map(|issuer| &issuer.url)));
    let accepts_other_iss = |side: &Side| {
        let (possible, tokens) = (side.callers().possible, &side.settings().tokens);
        possible.jwt_svids.is_some()
            || possible.issuers.iter().any(|issuer| issuer.url.len() > 1)
            || tokens.iter().any(|tokens| tokens.introspects())
    };
    (!old_urls.is_subset(&new_urls) && accepts_other_iss(new))
        || (!new_urls.is_subset(&old_urls) && accepts_other_iss(old))
}
