//! The ways in which two configs can differ that no question about one route and one caller shows.
//!
//! Such a question takes the same credentials to name the same caller in both, and a request to have one reading.

use std::collections::{BTreeSet, HashSet};

use axess_cedar::route::may_be_parameter;
use cedar_policy::pst::Effect;

use super::{
    credential_changes,
    regions::{Region, regions},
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
            "overlapping routes",
            has_odd_overlap(old, new) || has_odd_overlap(new, old),
            "one route's fixed text is a malformed value for a parameter of the other config's route, such as /a for {*rest}",
        ),
        (
            "spellings",
            second_spellings(old) != second_spellings(new),
            "only one schema declares two spellings of a query parameter or a header, and the other may refuse one of them",
        ),
    ];
    let present = doubts
        .into_iter()
        .chain(credential_changes::doubts(old, new))
        .filter(|(_, is_present, _)| *is_present);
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

/// The solver's parameters are well formed, so it finds no request where one route's text makes the other's malformed.
fn has_odd_overlap(own: &Side, other: &Side) -> bool {
    let is_malformed = |value: &String| {
        let has_empty_segment = value.starts_with('/') || value.contains("//");
        let has_dot_segment = value.split('/').any(|segment| [".", ".."].contains(&segment));
        has_empty_segment || has_dot_segment || value.contains(char::REPLACEMENT_CHARACTER)
    };
    let is_odd = |region: &Region<'_>| {
        region.other_route.is_some_and(|route| route.pattern != region.on_route.route.pattern)
            && region.samples.iter().flat_map(|params| params.values()).any(is_malformed)
    };
    own.routes != other.routes && regions(&own.routes, &other.routes).iter().any(is_odd)
}
