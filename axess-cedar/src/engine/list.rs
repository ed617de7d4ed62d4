//! What the rows of one list share: the caller's entity and the context.

use cedar_policy::EntityUid;
use foldhash::HashSet;

use super::{
    entities::RequestEntities,
    index::Plan,
    query::Query,
    request::{CallerInputs, caller_inputs},
};
use crate::analysis::Inputs;

/// The caller's side of the last row. It is good for one policy set, one call and one spelling of its path.
#[derive(Default)]
pub(crate) struct ListMemo(Option<LastRow>);

/// The first two are all that a row can change of the third. Its own entities may put the caller in more groups.
struct LastRow {
    inputs: Inputs,
    principal_parents: HashSet<EntityUid>,
    caller: CallerInputs,
}

impl ListMemo {
    /// `None` means that they cannot be built. The evaluator meets the same error again, and makes a denial of it.
    pub(super) fn caller_inputs(
        &mut self,
        entities: &RequestEntities<'_>,
        plan: &Plan,
        query: &Query<'_>,
    ) -> Option<&CallerInputs> {
        let fits = |last: &LastRow| {
            last.inputs == plan.inputs && last.principal_parents == entities.principal_parents
        };
        if !self.0.as_ref().is_some_and(fits) {
            let caller = caller_inputs(entities, plan, query).ok()?;
            self.0 = Some(LastRow {
                inputs: plan.inputs,
                principal_parents: entities.principal_parents.clone(),
                caller,
            });
        }
        self.0.as_ref().map(|last| &last.caller)
    }
}
