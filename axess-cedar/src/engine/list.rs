//! What the rows of one list share: the candidate policies, the caller's entity and the context.

use std::sync::Arc;

use axess_core::{Rejection, decision::Verdict};
use cedar_policy::EntityUid;
use foldhash::HashSet;

use super::{
    entities::RequestEntities,
    evaluator::Evaluator,
    index::Plan,
    query::Query,
    request::{CallerInputs, caller_inputs},
};

/// The caller's side of the last row. It is good for one policy set, one call and one spelling of its path.
#[derive(Default)]
pub(crate) struct ListMemo(Option<(RowKey, Plan, CallerInputs)>);

/// All that a row can change of the caller's side. A row's own entities may put the caller in more groups.
#[derive(PartialEq)]
struct RowKey {
    action: Arc<str>,
    resource_type: Arc<str>,
    principal_parents: HashSet<EntityUid>,
    principal_ancestors: HashSet<EntityUid>,
}

impl ListMemo {
    pub(super) fn decide(
        &mut self,
        evaluator: &Evaluator,
        query: &Query<'_>,
    ) -> Result<Arc<Verdict>, Rejection> {
        let entities = RequestEntities::new(&evaluator.data, query)?;
        let key = RowKey {
            action: query.target.action.clone(),
            resource_type: query.target.resource_type.clone(),
            principal_parents: entities.principal_parents.clone(),
            principal_ancestors: entities.principal_and_ancestors(),
        };
        let (_, plan, caller) = match &mut self.0 {
            Some(last) if last.0 == key => last,
            stale => {
                let plan = evaluator.plan(&entities, query);
                let Ok(caller) = caller_inputs(&entities, &plan, query) else {
                    // This meets the same error again, and makes a denial of it.
                    return Ok(evaluator.evaluate(&plan, &entities, None, query));
                };
                stale.insert((key, plan, caller))
            }
        };
        Ok(evaluator.evaluate(plan, &entities, Some(caller), query))
    }
}
