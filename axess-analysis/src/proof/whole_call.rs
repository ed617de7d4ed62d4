//! What the solver is told about those whom a caller acts for: a delegated token's subject, a user, and their tenant.
//!
//! Like `callers`, this only translates [`axess_core::callers`].

use std::collections::BTreeSet;

use axess::{Reason, Rejection};
use axess_core::callers::{CallerKind, TokenKind, TokenSubject};

use super::{
    callers::{Callers, HAS_ACTOR, HAS_HOME_TENANT, HAS_ID, HAS_TOKEN, SUBJECT, by_first_fit, is_token_of},
    forms::{has_any_form, has_form, matches_any},
    formula::{CALLER_ID, Pattern, all, any, equals, ghost, implies, not, quoted, same},
};

impl Callers<'_> {
    /// The test of a delegated token's subject, and the refusal of a counterexample that fails it.
    ///
    /// It is no part of [`Self::admits`], because its patterns would slow every question about a config with tokens.
    pub(super) fn delegation_condition(self) -> (String, Rejection) {
        let refusal =
            Reason::InvalidToken.because("its token's subject is banned, or its issuer may not name it");
        // A stack with no token stage leaves the header alone.
        if !self.possible.accepts_tokens() {
            return ("true".into(), refusal);
        }
        let may_name_subject = |kind: &TokenKind| {
            let is_vouched_for = all([
                has_any_form(&kind.speaks_for, SUBJECT),
                has_any_form(&self.possible.trusted_ids(), SUBJECT),
            ]);
            let is_own_name = match kind.subject {
                TokenSubject::Caller(_) => "false".into(),
                TokenSubject::Workload | TokenSubject::Unknown => not(is_spiffe_subject()),
            };
            all([is_token_of(kind), any([is_own_name, is_vouched_for])])
        };
        let kinds = self.possible.token_kinds();
        let is_named = any(kinds.iter().filter(|kind| kind.may_be_delegated).map(may_name_subject));
        (implies(HAS_ACTOR, all([is_named, not(matches_any(self.bans, SUBJECT))])), refusal)
    }

    /// Whether a token is delegated by a SPIFFE ID, so that it can be in the tenant of that ID. `None` means that none is.
    pub(super) fn is_in_subjects_tenant(self) -> Option<String> {
        let may_be = |kind: &TokenKind| {
            kind.may_be_delegated && !kind.speaks_for.is_empty() && kind.callers_tenant.is_none()
        };
        self.possible.token_kinds().iter().any(may_be).then(|| all([HAS_ACTOR.into(), is_spiffe_subject()]))
    }

    /// The delegated tokens whose actor must be in the subject's tenant only under `other`.
    pub(super) fn is_tied_to_subject_only_by(self, other: Self) -> Option<String> {
        let own_kinds = self.possible.token_kinds();
        let states_tenant =
            |kind: &TokenKind| own_kinds.iter().any(|own| own.issuer == kind.issuer && own.states_tenant);
        let mut kinds = other.possible.token_kinds();
        kinds.retain(|kind| {
            kind.may_be_delegated && !kind.speaks_for.is_empty() && !kind.states_tenant && states_tenant(kind)
        });
        (!kinds.is_empty())
            .then(|| all([HAS_ACTOR.into(), is_spiffe_subject(), any(kinds.iter().map(is_token_of))]))
    }

    /// Whether the token's subject has a tenant here, and may have another or none under `other`.
    pub(super) fn may_move_subject(self, other: Self) -> Option<String> {
        let mut moved = Vec::new();
        let has_tenant =
            |kind: &CallerKind| any(kind.namings.iter().map(|naming| has_form(&naming.id, SUBJECT)));
        for (kind, other_kind) in
            self.kinds_named_otherwise(other).iter().filter(|(kind, _)| kind.has_spiffe_id)
        {
            let agree = by_first_fit(kind, SUBJECT, |naming| {
                by_first_fit(other_kind, SUBJECT, |other| (naming.tenant == other.tenant).to_string())
            });
            moved.push(all([has_tenant(kind), not(all([has_tenant(other_kind), agree]))]));
        }
        (!moved.is_empty()).then(|| any(moved))
    }

    /// The test that a caller outside its own tenant may be there, and the refusal of a counterexample that fails it.
    pub(super) fn cross_tenant_condition(self) -> (String, Rejection) {
        let is_elsewhere =
            [equals("principal.tenant", ""), same("principal.tenant", "context.request.home_tenant")]
                .map(not);
        let may_be = any([self.is_moved_by_token(), self.may_be_moved_by_session()]);
        (
            implies(HAS_HOME_TENANT, all([HAS_ID.into(), all(is_elsewhere), may_be])),
            Reason::IdentityConflict.because("it is no cross-tenant workload"),
        )
    }

    /// A user's tenant is the request's.
    pub(super) fn users_tenant(self) -> String {
        all([
            implies("context has user.tenant", same("context.user.tenant", "principal.tenant")),
            implies(HAS_HOME_TENANT, any([self.is_moved_by_token(), "context has user.tenant".into()])),
        ])
    }

    /// A claim that names the token's tenant names the request's. `is_read` picks the claims that rules read as text.
    pub(super) fn tenant_claims(self, is_read: impl Fn(&str) -> bool) -> String {
        let kinds = self.possible.token_kinds();
        let names: BTreeSet<_> =
            kinds.iter().filter_map(top_level_tenant_claim).filter(|name| is_read(name)).collect();
        all(names.into_iter().map(|name| {
            let claim = format!("context.token.claims[{}]", quoted(name));
            let others =
                kinds.iter().filter(|kind| top_level_tenant_claim(kind) != Some(name)).map(is_token_of);
            let has_it = all([HAS_TOKEN.into(), format!("context.token.claims has {}", quoted(name))]);
            implies(has_it, any(others.chain([same(&claim, "principal.tenant"), equals(&claim, "")])))
        }))
    }

    fn is_moved_by_token(self) -> String {
        let kinds = self.possible.token_kinds();
        any(kinds.iter().filter(|kind| !kind.cross_tenant_workloads.is_empty()).map(|kind| {
            all([
                HAS_TOKEN.into(),
                is_token_of(kind),
                matches_any(&kind.cross_tenant_workloads, &ghost(CALLER_ID)),
            ])
        }))
    }

    /// A session cannot take a caller out of the tenant that its token has stated.
    fn may_be_moved_by_session(self) -> String {
        let workloads = &self.possible.session_cross_tenant_workloads;
        if workloads.is_empty() {
            return "false".into();
        }
        let kinds = self.possible.token_kinds();
        let is_silent = any(kinds.iter().filter(|kind| !kind.states_tenant).map(is_token_of));
        let leaves_it_open = self.possible.accepts_tokens().then(|| implies(HAS_TOKEN, is_silent));
        all(leaves_it_open.into_iter().chain([matches_any(workloads, &ghost(CALLER_ID))]))
    }
}

/// Whether the token's subject is a SPIFFE ID. Beside an actor, such a subject is valid and in its one spelling.
pub(super) fn is_spiffe_subject() -> String {
    Pattern::between(&["spiffe:", ""]).test(SUBJECT)
}

fn top_level_tenant_claim(kind: &TokenKind) -> Option<&str> {
    let claim = kind.tenant_claim.as_deref()?;
    match claim.strip_prefix('/') {
        Some(pointer) => (!pointer.contains(['/', '~'])).then_some(pointer),
        None => Some(claim),
    }
}
