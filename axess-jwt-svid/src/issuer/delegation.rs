//! Keeps a delegated token from doing more than the user's token that was exchanged for it (RFC 8693).
//!
//! The two come from different issuers. If the service reads a user, groups or a tenant from the first and not from
//! the second, a refusal of the user's own token would miss the delegated one. Nothing here ever grants anything.

use std::collections::BTreeSet;

use axess_core::{Reason, Rejection};

use super::settings::{TenantSource, TokenIssuer, UserReading};
use crate::claims::Claims;

/// Refuses an exchanged token of `issuer` whose user policies would not see whole.
///
/// It gives the tenant that the user's own token would have, if that is known.
pub(super) fn check(
    issuer: &TokenIssuer,
    claims: &Claims,
    has_user: bool,
) -> Result<Option<String>, Rejection> {
    let named = named_login(issuer, claims)?;
    let logins = possible_logins(issuer, named);
    if !has_user {
        let is_unread = issuer.user_claim.is_none() && !logins.is_empty();
        return if is_unread { Err(lacking("user_claim", "sub")) } else { Ok(None) };
    }
    check_groups(issuer.groups_claim.as_deref(), &logins, claims)?;
    // An issuer with its own users and its own tenants owes nothing to another's tenants.
    let is_independent = issuer.maps_tenants() && named.is_none();
    if is_independent || logins.iter().all(|login| login.tenant.is_none()) {
        return Ok(None);
    }
    match users_tenant(&logins, claims)? {
        None if !issuer.compares_tenants() => Err(lacking("tenant_claim", "…")),
        tenant => Ok(tenant.map(str::to_owned)),
    }
}

/// The other issuers that the user may have come from.
fn possible_logins<'a>(issuer: &'a TokenIssuer, named: Option<&str>) -> Vec<&'a UserReading> {
    let others = issuer.neighbours.user_readings.iter().filter(|login| login.url != issuer.url);
    others.filter(|login| named.map_or(login.has_user_claim, |url| login.url == url)).collect()
}

/// The one that the settings or the token say the user came from. Our token endpoints name it in `sub_id` (RFC 9493).
fn named_login<'a>(issuer: &'a TokenIssuer, claims: &Claims) -> Result<Option<&'a str>, Rejection> {
    let mut others = issuer.neighbours.user_readings.iter().map(|login| login.url.as_str());
    let in_token =
        claims.get("/sub_id/iss").and_then(|named| others.find(|url| *url != issuer.url && named == url));
    match (in_token, issuer.users_of.as_deref()) {
        (Some(found), Some(expected)) if found != expected => Err(Reason::InvalidToken
            .because(format!("its user came from {found:?}, and its issuer's `users_of` is {expected:?}"))),
        (found, expected) => Ok(found.or(expected)),
    }
}

fn check_groups(own_claim: Option<&str>, logins: &[&UserReading], claims: &Claims) -> Result<(), Rejection> {
    let seen: BTreeSet<_> =
        own_claim.map(|claim| claims.strings(claim)).transpose()?.into_iter().flatten().collect();
    for logins_claim in logins.iter().filter_map(|login| login.groups_claim.as_deref()) {
        // A token endpoint leaves the groups under the login's name for them, or gives them the standard one.
        let claim = if claims.get(logins_claim).is_some() { logins_claim } else { "groups" };
        if own_claim.is_none()
            || claims.strings(claim)?.iter().any(|group| !group.is_empty() && !seen.contains(group))
        {
            return Err(lacking("groups_claim", claim));
        }
    }
    Ok(())
}

fn users_tenant<'a>(logins: &[&'a UserReading], claims: &'a Claims) -> Result<Option<&'a str>, Rejection> {
    let Some((first, others)) = logins.split_first() else { return Ok(None) };
    if others.iter().any(|login| login.tenant != first.tenant) {
        return Ok(None);
    }
    match &first.tenant {
        Some(TenantSource::Claim(claim)) => claims.non_empty_text(claim),
        Some(TenantSource::Fixed(tenant)) => Ok(Some(tenant)),
        Some(TenantSource::Resolver) | None => Ok(None),
    }
}

fn lacking(key: &str, claim: &str) -> Rejection {
    Reason::InvalidToken.because(format!(
        "it is exchanged, and less would be known of its user than from another issuer's token; add `{key} = {claim:?}` to its [[issuer]]"
    ))
}
