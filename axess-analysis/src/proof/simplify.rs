//! Picks a test case that does what was asked, and takes out each part that it does not need.

use serde_json::Value;

use super::{
    mentions::Mentions,
    model::{pointer_to, without},
};

/// A real certificate would have the fields that a policy reads, and without its time a case would pass only at some hours.
const ALWAYS_KEPT: [&str; 8] = [
    "/caller",
    "/request",
    "/message/method",
    "/message/params/name",
    "/message/params/uri",
    "/tenant",
    "/certificate",
    "/at",
];

/// How the real layer has decided a request that does what was asked. The better comes first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Replay {
    Clean,
    /// It may rest on nothing but data that the case leaves out.
    WithErrors,
}

/// The first case that `replay` accepts without errors, or else the last that it accepts.
pub(super) async fn first_real(
    cases: &[Value],
    replay: &impl AsyncFn(&Value) -> Option<Replay>,
) -> Option<(Value, Replay)> {
    let mut best = None;
    for case in cases {
        tracing::debug!(%case, "replaying");
        best = replay(case).await.map(|quality| (case.clone(), quality)).or(best);
        if let Some((_, Replay::Clean)) = best {
            break;
        }
    }
    best
}

/// The case without each part that it does not need in order to replay with this `quality`.
pub(super) async fn plainest(
    mut case: Value,
    quality: Replay,
    mentions: &Mentions,
    replay: &impl AsyncFn(&Value) -> Option<Replay>,
) -> Value {
    let mut to_visit = parts_of(&case, "");
    while let Some(pointer) = to_visit.pop() {
        // Without its data a policy fails too, which would be another cause than the one that was found.
        let may_hide_cause = pointer == "/entities" && quality == Replay::WithErrors && mentions.reads_data;
        if may_hide_cause || ALWAYS_KEPT.contains(&pointer.as_str()) {
            continue;
        }
        // Without its message, a request is no longer of the route's protocol.
        match without(&case, &pointer)
            .filter(|_| !["/message", "/message/params"].contains(&pointer.as_str()))
        {
            Some(simpler) if replay(&simpler).await.is_some_and(|found| found <= quality) => case = simpler,
            Some(_) | None => to_visit.extend(parts_of(&case, &pointer)),
        }
    }
    case
}

/// The JSON pointers to the members or items of the value at `pointer`. A list's last item is taken first.
fn parts_of(case: &Value, pointer: &str) -> Vec<String> {
    match case.pointer(pointer) {
        Some(Value::Object(members)) => {
            members.keys().map(|key| format!("{pointer}{}", pointer_to(&[key]))).collect()
        }
        Some(Value::Array(items)) => (0..items.len()).map(|index| format!("{pointer}/{index}")).collect(),
        _ => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[tokio::test]
    async fn a_case_keeps_its_caller_and_only_what_the_replay_needs() {
        let case =
            json!({ "caller": "a", "relay": "r", "token": { "scopes": ["x", "y", "z"], "client_id": "c" } });
        let needs_scope = async |case: &Value| case.to_string().contains("\"y\"").then_some(Replay::Clean);
        let (case, quality) = first_real(&[json!({ "caller": "b" }), case], &needs_scope).await.unwrap();
        let found = plainest(case, quality, &Mentions::default(), &needs_scope).await;
        assert_eq!(found, json!({ "caller": "a", "token": { "scopes": ["y"] } }));
    }
}
