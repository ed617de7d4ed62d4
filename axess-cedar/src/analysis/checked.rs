//! The inputs that the engine checks because of one policy, for the proofs.

use cedar_policy::Policy;

use super::{inputs::ContextInput, policy::Analysis, selector::Selector};

/// A request is refused if one of these inputs is malformed, whatever the policy's conditions say.
#[derive(Debug)]
pub struct CheckedInputs {
    /// The callers for whom they are checked, as a test in Cedar.
    pub callers: String,
    /// Those that it reads of `host`, `query` and `headers`. Each is checked whole, whatever the resource is.
    pub request_parts: Vec<&'static str>,
    /// Each path that it reads from a variable, and whether only with `has`. They count if its scope fits the request.
    pub paths: Vec<(Vec<String>, bool)>,
}

impl CheckedInputs {
    /// Those of a policy without slots.
    pub fn of(policy: &Policy) -> Self {
        let tree = policy.to_pst();
        let analysis = Analysis::of(tree.as_ref().map(|tree| tree.body()));
        let parts = [ContextInput::RequestHost, ContextInput::RequestQuery, ContextInput::RequestHeaders];
        let read = parts.into_iter().filter(|part| analysis.inputs.has(*part));
        Self {
            callers: Selector::narrowest(policy, analysis.selector.as_ref()).in_cedar(),
            request_parts: read.filter_map(|part| part.path().last().copied()).collect(),
            paths: analysis.accesses.into_iter().map(|access| (access.path, access.is_test)).collect(),
        }
    }
}
