//! Whose users a token's person is among. Two issuers may each have an `ann`, and mean different people.

use axess_core::user::UserNamespace;

use super::{presets::Preset, settings::TokenIssuer};
use crate::claims::Claims;

impl TokenIssuer {
    pub(super) fn names_users(&self) -> bool {
        self.preset == Preset::Entra || self.user_claim.is_some()
    }

    /// Its URL, if it has users of its own.
    pub(crate) fn login_url(&self) -> Option<String> {
        (self.names_users() && self.users_of.is_none()).then(|| self.url.clone())
    }

    pub(super) fn user_namespace(&self) -> UserNamespace {
        if self.neighbours.logins.len() <= 1 && !self.is_for_every_entra_tenant() {
            return UserNamespace::Only;
        }
        self.users_of.clone().map_or(UserNamespace::OfIssuer, UserNamespace::Of)
    }

    /// A token endpoint of ours names the user's own issuer in `sub_id` (RFC 9493). If the settings say otherwise,
    /// the entity would be another person's, or would escape a `forbid` on this person.
    pub(super) fn user_namespace_in(&self, claims: &Claims) -> UserNamespace {
        let is_disputed = |login: &&str| match &self.users_of {
            Some(expected) => login != expected,
            None => *login != self.url && self.neighbours.logins.contains(*login),
        };
        match claims.get("/sub_id/iss").and_then(|login| login.as_str()).filter(is_disputed) {
            Some(login) => UserNamespace::Disputed(login.to_owned()),
            None => self.user_namespace(),
        }
    }
}
