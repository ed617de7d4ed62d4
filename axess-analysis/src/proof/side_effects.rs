//! The ways in which two configs can differ that no question about one route and one caller shows.
//!
//! Such a question takes the same credentials to name the same caller in both, and a request to have one reading.

use std::collections::{BTreeSet, HashSet};

use axess::internal::Change;
use axess_cedar::route::may_be_parameter;
use axess_core::{
    IdPattern,
    callers::{IssuerProfile, PossibleCallers},
};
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
            "tables of one name",
            changes_table_with_namesake(old, new),
            "a credential is judged by one of several tables for its issuer or its name, or a table has another name, and a proof cannot tell them apart",
        ),
        (
            "registered certificates",
            may_refuse_other_registered(old, new),
            "a ban or `speaks_for` also applies to a registered certificate's own ID, and to a token beside it",
        ),
        (
            "tenant claims",
            may_need_other_tenant_claims(old, new),
            "`speaks_for` also decides whether a token beside a certificate needs its issuer's `tenant_claim`",
        ),
        (
            "terminator.peers",
            may_refuse_terminator(old, new),
            "a ban or a trust domain that has changed may be the terminator's own",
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

fn changes_table_with_namesake(old: &Side, new: &Side) -> bool {
    let changed = new.settings().origin.changed_keys(&old.settings().origin);
    let is_changed = |list: &str| changed.iter().any(|key| key.is_in(list));
    let sides = [old, new].map(|side| side.callers().possible);
    let shares_tokens = |callers: &&PossibleCallers| {
        // The template for every Entra tenant fits the URL of each.
        let has_template =
            callers.issuers.len() > 1 && callers.issuers.iter().any(|issuer| issuer.url.len() > 1);
        has_template || has_repeat(callers.issuers.iter().map(|issuer| &issuer.url))
    };
    let shares_name = |callers: &&PossibleCallers| has_repeat(registered_names(callers));
    let [old_urls, new_urls] =
        sides.map(|callers| BTreeSet::from_iter(callers.issuers.iter().map(|issuer| &issuer.url)));
    let tables = changed.iter().filter(|key| key.general == "issuer.*" && key.change == Change::Table);
    tables.count() > old_urls.symmetric_difference(&new_urls).count()
        || (is_changed("issuer") && sides.iter().any(shares_tokens))
        || (is_changed("registered_certificate") && sides.iter().any(shares_name))
}

fn has_repeat<T: Ord>(mut names: impl Iterator<Item = T>) -> bool {
    let mut seen = BTreeSet::new();
    names.any(|name| !seen.insert(name))
}

fn registered_names(callers: &PossibleCallers) -> impl Iterator<Item = &String> {
    callers.workloads.iter().flat_map(|workloads| &workloads.registered).map(|(name, _)| name)
}

fn may_refuse_other_registered(old: &Side, new: &Side) -> bool {
    registered_names(new.callers().possible).next().is_some()
        && (!changed_bans(old, new).is_empty() || with_other_speaks_for(old, new).next().is_some())
}

fn may_need_other_tenant_claims(old: &Side, new: &Side) -> bool {
    with_other_speaks_for(old, new).any(|issuer| issuer.tenant_claim.is_some())
}

/// The new config's issuers that speak for other domains in the old one.
fn with_other_speaks_for<'a>(old: &'a Side, new: &'a Side) -> impl Iterator<Item = &'a IssuerProfile> {
    let domains = |issuer: &'a IssuerProfile| HashSet::<_>::from_iter(&issuer.speaks_for);
    new.callers().possible.issuers.iter().filter(move |issuer| {
        let mut earlier = old.callers().possible.issuers.iter().filter(|own| own.url == issuer.url);
        earlier.any(|own| domains(own) != domains(issuer))
    })
}

fn changed_bans<'a>(old: &'a Side, new: &'a Side) -> Vec<&'a IdPattern> {
    let [old, new] = [old, new].map(|side| BTreeSet::from_iter(side.callers().bans));
    old.symmetric_difference(&new).copied().collect()
}

fn may_refuse_terminator(old: &Side, new: &Side) -> bool {
    let [old_domains, new_domains] = [old, new].map(|side| {
        let domains = side.callers().possible.workloads.iter().flat_map(|workloads| &workloads.domains);
        BTreeSet::from_iter(domains.map(|domain| format!("spiffe://{}/", domain.name)))
    });
    // Two patterns can share an ID only if the fixed start of one begins with the other's.
    let start = |pattern: &str| pattern.split('*').next().unwrap_or_default().to_ascii_lowercase();
    let of_bans = changed_bans(old, new).into_iter().map(|ban| start(ban.as_str()));
    let changed = Vec::from_iter(of_bans.chain(old_domains.symmetric_difference(&new_domains).cloned()));
    let mut peers = new.settings().terminator.iter().flat_map(|terminator| terminator.peers()).map(start);
    peers.any(|peer| changed.iter().any(|other| peer.starts_with(other) || other.starts_with(&peer)))
}

fn recognises_other_certificates(old: &Side, new: &Side) -> bool {
    let [old, new] = [old, new].map(|side| side.callers().possible);
    BTreeSet::from_iter(registered_names(old)) != BTreeSet::from_iter(registered_names(new))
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
