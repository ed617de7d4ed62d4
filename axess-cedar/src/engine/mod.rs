//! Decides a request under one policy set.
//!
//! `index` finds the policies that could apply. `entities`, `tenancy`, `user`, `context`, `reachable` and `request` build
//! what Cedar needs for them, and `evaluator` asks Cedar. `cache` stands in front of all that, and
//! `list` shares the caller's part among the rows of a list. `caller_forbids` asks about a request that needs
//! no permit.

mod cache;
mod caller_forbids;
mod context;
mod entities;
mod evaluator;
mod index;
mod key;
mod list;
mod named;
mod nearest;
mod own_context;
mod provided_key;
mod query;
mod reachable;
mod request;
mod scope;
mod tenancy;
mod user;

use std::sync::Arc;

use axess_core::{
    ConfigError, ConfigErrorKind, Limits, Rejection, call::Call, decision::Verdict, error::from_typed,
};
use cache::DecisionCache;
pub(crate) use caller_forbids::no_target;
use caller_forbids::{CallerForbids, is_about_caller};
use cedar_policy::PolicySetError;
use entities::{RequestEntities, StaticData};
pub(crate) use evaluator::AMPLE_STACK;
use evaluator::{Evaluator, policy_name};
use index::{Plan, PolicyIndex};
pub(crate) use list::ListMemo;
use nearest::Scene;
pub use nearest::{FailedCondition, NearPermit};
pub(crate) use query::{Existence, Query};
use request::build_request;
use serde_json::{Value, json};
use tenancy::Placement;
pub(crate) use user::let_all_see_users_groups;

use crate::{
    action_name,
    analysis::{AnalysedPolicy, ContextInput, Inputs, PlacedPolicy},
    entity_store::EntityStore,
    schema::Schema,
};

/// One policy set, with its caches. It never changes: a reload makes a new one.
pub(crate) struct Engine {
    pub(crate) policies: Vec<PlacedPolicy>,
    pub(crate) has_templates: bool,
    evaluator: Evaluator,
    cache: DecisionCache,
    caller_forbids: Option<Arc<CallerForbids>>,
}

impl Engine {
    pub(crate) fn new(
        schema: Schema,
        policies: Vec<AnalysedPolicy>,
        has_templates: bool,
        entities: EntityStore,
        digest: Arc<str>,
        limits: &Limits,
    ) -> Result<Self, ConfigError> {
        let (data, policies) = (Arc::new(StaticData::new(schema, entities)?), Vec::from_iter(&policies));
        let place = |own: &&AnalysedPolicy| PlacedPolicy {
            policy: own.policy.clone(),
            place: own.place.clone(),
            is_about_caller: is_about_caller(own, &data.schema),
        };
        let placed: Vec<_> = policies.iter().map(place).collect();
        let about_caller: Vec<_> = policies
            .iter()
            .zip(&placed)
            .filter(|(_, placed)| placed.is_about_caller)
            .map(|(own, _)| *own)
            .collect();
        let invalid = |error: Box<PolicySetError>| from_typed(ConfigErrorKind::Policy, *error);
        let caller_forbids =
            CallerForbids::new(&about_caller, &data, &digest, limits).map_err(invalid)?.map(Arc::new);
        let index = PolicyIndex::new(&policies, &data.schema, &data.entities).map_err(invalid)?;
        Ok(Self {
            policies: placed,
            has_templates,
            evaluator: Evaluator { data, index, digest },
            cache: DecisionCache::new(limits),
            caller_forbids,
        })
    }

    /// For a set with no policy, which must deny at least what the `earlier` one did.
    pub(crate) fn keep_caller_forbids_of(&mut self, earlier: &Self) {
        self.caller_forbids.clone_from(&earlier.caller_forbids);
    }

    /// The verdict of the policies that refuse this caller on a route that needs no permit, if any does.
    pub(crate) fn denial_of_caller(&self, call: &mut Call) -> Result<Option<Arc<Verdict>>, Rejection> {
        self.caller_forbids.as_ref().map_or(Ok(None), |forbids| forbids.denial(call))
    }

    pub(crate) fn schema(&self) -> &Schema {
        &self.evaluator.data.schema
    }

    pub(crate) fn entities(&self) -> &EntityStore {
        &self.evaluator.data.entities
    }

    pub(crate) fn policy_names(&self) -> Vec<String> {
        self.policies.iter().map(|placed| policy_name(placed.policy.id())).collect()
    }

    pub(crate) fn digest(&self) -> &str {
        &self.evaluator.digest
    }

    pub(crate) fn reads_user_entity(&self) -> bool {
        self.evaluator.index.inputs.has(ContextInput::UserEntity)
    }

    /// Whether some policy reads the request's path or parameters.
    pub(crate) fn reads_path(&self) -> bool {
        self.evaluator.index.reads_path()
    }

    pub(crate) fn caller_forbids_read_path(&self) -> bool {
        self.caller_forbids.as_ref().is_some_and(|forbids| forbids.read_path())
    }

    /// A denial is a verdict. An error means that the service asks what its schema does not allow.
    pub(crate) fn decide(&self, query: &Query<'_>) -> Result<Arc<Verdict>, Rejection> {
        self.cache.decide(&self.evaluator, query, None)
    }

    /// Gives what [`decide`](Self::decide) gives, with less work for each row after a list's first.
    pub(crate) fn decide_row(
        &self,
        query: &Query<'_>,
        memo: &mut ListMemo,
    ) -> Result<Arc<Verdict>, Rejection> {
        self.cache.decide(&self.evaluator, query, Some(memo))
    }

    /// `None` means that the request is refused before any policy is asked.
    pub(crate) fn nearest_permits(&self, query: &Query<'_>) -> Option<Vec<NearPermit>> {
        let known = RequestEntities::new(&self.evaluator.data, query).ok()?;
        let plan = Plan { buckets: Vec::new(), inputs: Inputs::everything() };
        let (request, entities) = build_request(&known, &plan, None, query, Placement::AsDeclared).ok()?;
        Some(stacker::grow(AMPLE_STACK, || Scene { request, entities }.nearest_permits(&self.policies)))
    }

    /// The whole request as JSON, with the parts that no policy reads.
    pub(crate) fn describe(&self, query: &Query<'_>) -> Value {
        let Query { principal, target, .. } = query;
        json!({
            "principal": format!("Workload::{:?}", principal.workload_id.as_str()),
            "action": action_name::parse(&target.action).map_or_else(|| format!("Action::{:?}", target.action), |uid| uid.to_string()),
            "resource": format!("{}::{:?}", target.resource_type, target.resource_id),
            "resource_tenant": target.tenant,
            "context": context::describe(query, self.schema()),
        })
    }
}
