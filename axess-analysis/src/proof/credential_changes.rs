//! The changes after which the same credentials may name another caller, or none, although no question shows it.

use std::collections::{BTreeSet, HashSet};

use axess::internal::Change;
use axess_core::{
    IdPattern,
    callers::{IssuerProfile, PossibleCallers},
};

use super::side::Side;

/// Each with its subject, whether these configs have it, and why it matters.
pub(super) fn doubts(old: &Side, new: &Side) -> Vec<(&'static str, bool, &'static str)> {
    vec![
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
            "delegated tokens",
            may_read_other_users(old, new),
            "one issuer's users and tenant also decide which delegated tokens of another are accepted",
        ),
        (
            "chains of relays",
            may_refuse_outer_relay(old, new),
            "a request may pass two relays, and a proof follows only one",
        ),
        (
            "jwt_svid",
            has_other_use_for_svids(old, new),
            "it also decides which tokens are introspected, and whether a bundle with no CA refuses a terminator's callers",
        ),
        (
            "issuers",
            may_take_tokens_for_others(old, new),
            "only one config has an issuer, and the other may accept its tokens as JWT-SVIDs or as another issuer's",
        ),
    ]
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
    may_be_trusted_otherwise(
        new.settings().terminator.iter().flat_map(|terminator| terminator.peers()),
        old,
        new,
    )
}

fn may_refuse_outer_relay(old: &Side, new: &Side) -> bool {
    let [old_callers, new_callers] = [old, new].map(|side| side.callers().possible);
    let relays = new_callers.relays.patterns().map(IdPattern::as_str);
    new.settings().terminator.is_some()
        && new_callers.accepts_tokens()
        && (old_callers.relays != new_callers.relays || may_be_trusted_otherwise(relays, old, new))
}

fn may_read_other_users(old: &Side, new: &Side) -> bool {
    let has_neighbours = |side: &&Side| {
        let issuers = &side.callers().possible.issuers;
        issuers.len() > 1 && issuers.iter().any(|issuer| issuer.users.is_some())
    };
    let changed = new.settings().origin.changed_keys(&old.settings().origin);
    [old, new].iter().any(has_neighbours)
        && changed.iter().any(|key| key.general == "issuer.*" || key.is_in("issuer.*.tenant"))
}

fn has_other_use_for_svids(old: &Side, new: &Side) -> bool {
    let [old_accepts, new_accepts] = [old, new].map(|side| side.callers().possible.jwt_svids.is_some());
    let is_affected = |side: &&Side| {
        side.settings().terminator.is_some()
            || side.settings().tokens.iter().any(|tokens| tokens.introspects())
    };
    old_accepts != new_accepts && [old, new].iter().any(is_affected)
}

/// Whether a ban or a trust domain that only one config has may apply to an ID of one of these patterns.
fn may_be_trusted_otherwise<'a>(patterns: impl Iterator<Item = &'a str>, old: &Side, new: &Side) -> bool {
    let [old_domains, new_domains] = [old, new].map(|side| {
        let domains = side.callers().possible.workloads.iter().flat_map(|workloads| &workloads.domains);
        BTreeSet::from_iter(domains.map(|domain| format!("spiffe://{}/", domain.name)))
    });
    // Two patterns can share an ID only if the fixed start of one begins with the other's.
    let start = |pattern: &str| pattern.split('*').next().unwrap_or_default().to_ascii_lowercase();
    let of_bans = changed_bans(old, new).into_iter().map(|ban| start(ban.as_str()));
    let changed = Vec::from_iter(of_bans.chain(old_domains.symmetric_difference(&new_domains).cloned()));
    patterns
        .map(start)
        .any(|own| changed.iter().any(|other| own.starts_with(other) || other.starts_with(&own)))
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
