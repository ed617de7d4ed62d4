//! The values of the parameters and headers that the schema declares.

use axess_core::{Reason, Rejection, quoting::quote};
use serde_json::Value;

use crate::schema::Member;

/// The value of each declared member, in the schema's order.
pub(super) type Values = Vec<Option<Value>>;

/// Sets a member's value from the bytes that were sent. `kind` is `parameter` or `header`.
pub(super) fn fill(
    value: &mut Option<Value>,
    member: &Member,
    sent: &[u8],
    kind: &str,
) -> Result<(), Rejection> {
    // The value may be a secret, so no message shows it.
    let refuse = |why: &str| invalid(format!("the {kind} {} {why}", quote(&member.name)));
    if value.is_some() {
        return Err(refuse("is repeated"));
    }
    let text = str::from_utf8(sent).map_err(|_| refuse("is not UTF-8"))?;
    *value = Some(member.parse(text).map_err(|expected| refuse(&format!("must be {expected}")))?);
    Ok(())
}

/// Refuses a request that lacks a member which the schema requires.
pub(super) fn complete(values: Values, members: &[Member], kind: &str) -> Result<Values, Rejection> {
    match members.iter().zip(&values).find(|(member, value)| member.is_required && value.is_none()) {
        Some((member, _)) => Err(invalid(format!("the {kind} {} is missing", quote(&member.name)))),
        None => Ok(values),
    }
}

pub(super) fn other_spelling(kind: &str, sent: &[u8], member: &Member) -> Rejection {
    let (sent, declared) = (quote(&String::from_utf8_lossy(sent)), quote(&member.name));
    invalid(format!("the application may take the {kind} {sent} for {declared}"))
}

pub(super) fn invalid(detail: String) -> Rejection {
    Reason::InvalidRequest.because(detail)
}
