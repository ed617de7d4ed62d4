//! A request that was found, as a report shows it.

use serde_json::Value;

use super::{side::Side, verdict::Example};
use crate::{case_text::case_text, request::describe_request};

/// The case is for `side`'s config, and has `expect` as its outcome.
pub(super) fn example(witness: &Value, side: &Side, name: &str, expect: &str) -> Example {
    let case = side.case_for(witness);
    let text = |key| case.get(key).and_then(Value::as_str);
    let request = match (text("action"), text("resource")) {
        (Some(action), Some(resource)) => format!("{action} on {resource}"),
        _ => describe_request(
            text("request").unwrap_or_default(),
            case.get("message").and_then(Value::as_object),
        ),
    };
    Example { caller: text("caller").map(str::to_owned), request, case: case_text(&case, name, expect) }
}
