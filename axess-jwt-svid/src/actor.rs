//! The workloads that act for a token's subject: the claim `act` of RFC 8693, section 4.1.
//!
//! Such a token is held by its actor, and not by its subject. If the subject became the principal, delegation
//! would be impersonation. Only the outermost actor is calling. Those nested in it are history, and decide nothing.

use axess_core::{Rejection, SpiffeId, Token, json::Members, lease::Lease, quoting::quote};
use axess_trust::state::TrustState;
use serde_json::Value;

use crate::{
    claims::{Claims, JwtKind, invalid},
    spiffe_subject::looks_like_spiffe,
};

/// Stands in the audit event for an earlier actor that has no name.
const UNNAMED: &str = "?";

pub(crate) struct Actors {
    /// The name of the one that is calling, among the issuer's subjects.
    pub(crate) current: String,
    /// The latest comes first.
    earlier: Vec<String>,
}

impl Actors {
    /// `None` means that the token is not delegated. `subject_claim` is the issuer's, if it has one.
    pub(crate) fn of(claims: &Claims, subject_claim: Option<&str>) -> Result<Option<Self>, Rejection> {
        let Some(act) = claims.get("act") else { return Ok(None) };
        let members =
            act.as_object().ok_or_else(|| invalid("`act` is not an object, so it names no actor"))?;
        let actor = Claims::new(JwtKind::Token, members.clone());
        let name_claims = match &subject_claim {
            Some(claim) => std::slice::from_ref(claim),
            None => &["sub", "client_id"],
        };
        let name = name_claims.iter().find_map(|claim| actor.get(claim)).and_then(Value::as_str);
        let Some(current) = name.filter(|name| !name.is_empty()) else {
            return Err(invalid(format!(
                "`act` has no string in `{}` to name its actor",
                name_claims.join("` or `")
            )));
        };
        // Another issuer's subject could have the name of one of this issuer's. A SPIFFE ID means the same everywhere.
        if let Some(iss) = actor.get("iss")
            && claims.get("iss") != Some(iss)
            && !looks_like_spiffe(current)
        {
            return Err(invalid(format!("its actor {} is a subject of another issuer", quote(current))));
        }
        let earlier = std::iter::successors(act.member("act"), |act| act.member("act")).map(|act| {
            name_claims.iter().find_map(|claim| act.member(claim)?.as_str()).unwrap_or(UNNAMED).to_owned()
        });
        Ok(Some(Self { current: current.to_owned(), earlier: earlier.collect() }))
    }

    /// Refuses a banned subject. The token is then not in the audit event, so the refusal names who has tried.
    pub(crate) fn check_subjects_ban(
        &self,
        subject: &SpiffeId,
        trust: &TrustState,
        lease: &mut Lease,
    ) -> Result<(), Rejection> {
        trust.check_ban(subject, lease).map_err(|refusal| {
            refusal.reason().because(format!(
                "{}, and {} acts for it",
                refusal.detail(),
                quote(&self.current)
            ))
        })
    }

    /// `id` is the current actor's SPIFFE ID, if it has one. Policies see that in its one spelling.
    pub(crate) fn record_in(self, token: &mut Token, id: Option<&SpiffeId>) {
        token.actor = Some(id.map_or(self.current, ToString::to_string));
        token.earlier_actors = self.earlier;
    }
}
