//! Which of two credentials names the principal.
//!
//! The certificate does, unless it is a relay's and the token proves another SPIFFE ID. Beside any other
//! certificate, a token that names another SPIFFE ID is refused: one of the two has been stolen, or was
//! passed on by a proxy that we do not know.

use axess_core::{Reason, Rejection, SpiffeId, Token, User, credentials::Evidence, quoting::quote};
use axess_trust::state::TrustState;

use crate::{claims::invalid, verified::VerifiedToken};

/// The part that a verified token plays in a request.
#[derive(Debug, PartialEq)]
pub(crate) enum TokenRole {
    /// There is no verified certificate, so the token names the principal.
    Principal,
    /// The certificate is a relay's, and the token names the workload that the relay speaks for.
    RelayedPrincipal,
    /// The certificate names the principal, and the token adds its scopes and claims.
    Supplement,
}

/// `deferred` is a refusal of the certificate that only this token could lift.
pub(crate) fn role_of(
    token: &VerifiedToken,
    evidence: &Evidence,
    deferred: Option<Box<Rejection>>,
    trust: &TrustState,
) -> Result<TokenRole, Rejection> {
    if evidence.certificate.is_none() {
        // A certificate that nobody vouches for is tolerated only as the key that this token is bound to.
        return match (deferred, token.binding.certificate()) {
            (Some(refusal), None) => Err(*refusal),
            (Some(_), Some(_)) | (None, _) => Ok(TokenRole::Principal),
        };
    }
    let vouched_id = token.workload.vouched_id();
    let Some(certificate_id) = &evidence.spiffe_id else {
        return match vouched_id {
            Some(subject) => {
                Err(conflict(format!("the certificate is a registered one, and the token names {subject}")))
            }
            None => supplement(deferred),
        };
    };
    let Some(token_id) = token.workload.spiffe_id() else {
        // An actor with no SPIFFE ID may be any workload, but not the subject, nor a relay that passes the call on.
        if let Some(subject) = &token.workload.acts_for
            && (subject == certificate_id || trust.relays().contain(certificate_id))
        {
            return Err(conflict(format!(
                "the certificate names {certificate_id}, and the token another workload that acts for {subject}"
            )));
        }
        return supplement(deferred);
    };
    if token_id == certificate_id {
        return supplement(deferred);
    }
    // Even through a relay, an ID counts only if the token's signer may speak for it.
    if vouched_id.is_some() && trust.relays().contain(certificate_id) {
        if !trust.relays().may_speak_for(certificate_id, vouched_id) {
            return Err(conflict(format!("the relay {certificate_id} may not speak for {token_id}")));
        }
        return Ok(TokenRole::RelayedPrincipal);
    }
    Err(conflict(format!("the certificate names {certificate_id}, and the token {token_id}")))
}

/// A relay that has no tenant was let through only to speak for another workload.
fn supplement(deferred: Option<Box<Rejection>>) -> Result<TokenRole, Rejection> {
    match deferred {
        Some(refusal) => Err(*refusal),
        None => Ok(TokenRole::Supplement),
    }
}

/// A token and the application's session layer must not name different people.
pub(crate) fn check_same_person(token: &Token, session: Option<&User>) -> Result<(), Rejection> {
    if let (Some(user), Some(session)) = (&token.user, session)
        && user.id != session.id
    {
        return Err(conflict(format!(
            "the token is for {}, and the session for {}",
            quote(&user.id),
            quote(&session.id)
        )));
    }
    Ok(())
}

/// The refusal of a token that names a SPIFFE ID outside its issuer's `speaks_for`.
pub(crate) fn not_vouched_for(id: &SpiffeId) -> Rejection {
    invalid(format!(
        "its issuer may not speak for {id}; if it may, add that trust domain to the issuer's `speaks_for`"
    ))
}

fn conflict(detail: String) -> Rejection {
    Reason::IdentityConflict.because(detail)
}
