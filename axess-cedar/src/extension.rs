//! Values of Cedar's extension types, such as `datetime`.

use axess_core::BoxError;
use cedar_policy::{Context, RestrictedExpression};
use serde_json::json;

/// What `constructor("text")` is in a policy.
///
/// `RestrictedExpression::new_datetime` and its like run Cedar's whole parser on the constructor's name, each
/// time. That costs as much as a decision, and the reader of JSON does without it.
pub(crate) fn extension_value(constructor: &str, text: &str) -> Result<RestrictedExpression, BoxError> {
    let holder =
        Context::from_json_value(json!({ "value": { "__extn": { "fn": constructor, "arg": text } } }), None)?;
    let (_, value) = holder.into_iter().next().ok_or("Cedar has dropped a member of a context")?;
    Ok(value)
}
