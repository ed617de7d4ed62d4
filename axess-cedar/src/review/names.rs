//! Names of users and groups that no token gives.

use axess_core::{
    callers::{IssuerProfile, PossibleCallers},
    user::UserNamespace,
};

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

/// The issuer that `id` starts with, if the names from its tokens leave it out.
pub(super) fn needless_issuer<'a>(id: &'a str, possible: &PossibleCallers) -> Option<&'a str> {
    let (url, _) = id.split_once('#')?;
    possible.issuer(url).is_some_and(|issuer| !is_in_names(issuer)).then_some(url)
}
