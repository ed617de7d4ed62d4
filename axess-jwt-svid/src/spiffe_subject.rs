//! A token's subject or actor that is written as a SPIFFE ID.

use axess_core::{Limits, Rejection, SpiffeId, id::parse_caller_id};

use crate::claims::invalid;

/// Whether a subject claims to be a SPIFFE ID, valid or not. A malformed one must not pass as an ordinary name.
pub(crate) fn looks_like_spiffe(subject: &str) -> bool {
    const SCHEME: &str = "spiffe:";
    subject.get(..SCHEME.len()).is_some_and(|scheme| scheme.eq_ignore_ascii_case(SCHEME))
}

/// Parses a subject that must be a workload's SPIFFE ID.
pub(crate) fn parse_subject(subject: &str, limits: &Limits) -> Result<SpiffeId, Rejection> {
    let id = parse_caller_id(subject, limits)?;
    // An ID with no path names the trust domain itself. X.509-SVIDs forbid it, and we do the same here.
    if id.path().is_empty() {
        return Err(invalid(format!("its subject {id} has no path")));
    }
    Ok(id)
}
