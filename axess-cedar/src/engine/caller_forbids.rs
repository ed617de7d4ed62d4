//! The `forbid` policies that are about the caller alone, for the routes that ask for no permit.
//!
//! Whoever forbids a caller every action on every resource means to shut it out. A route that needs only a caller
//! has no action and no resource, so Cedar gets placeholders for both, and only the policies that read neither.

use std::sync::Arc;

use axess_core::{
    Limits, Rejection,
    call::Call,
    decision::{Target, Verdict},
};
use cedar_policy::{
    ActionConstraint, Effect, PolicySetError, ResourceConstraint,
    pst::{Clause, Expr, Var},
};

use super::{
    cache::DecisionCache,
    entities::{NO_RESOURCE_TYPE, StaticData},
    evaluator::Evaluator,
    index::PolicyIndex,
    query::{Existence, Query},
};
use crate::{
    analysis::{AnalysedPolicy, subexpressions},
    context_values::ContextValues,
    route::{Params, Spellings},
    schema::Schema,
};

/// At least one such `forbid`, with caches of its own.
pub(super) struct CallerForbids {
    evaluator: Evaluator,
    cache: DecisionCache,
    target: Target,
}

impl CallerForbids {
    /// `None` means that there are no `forbids`, so that such a route costs nothing more.
    pub(super) fn new(
        forbids: &[&AnalysedPolicy],
        data: &Arc<StaticData>,
        digest: &Arc<str>,
        limits: &Limits,
    ) -> Result<Option<Self>, Box<PolicySetError>> {
        if forbids.is_empty() {
            return Ok(None);
        }
        let index = PolicyIndex::new(forbids, &data.schema, &data.entities)?;
        let evaluator = Evaluator { data: data.clone(), index, digest: digest.clone() };
        Ok(Some(Self { evaluator, cache: DecisionCache::new(limits), target: no_target() }))
    }

    pub(super) fn read_path(&self) -> bool {
        self.evaluator.index.reads_path()
    }

    /// The verdict, if one of the policies applies or fails under some spelling of the path.
    pub(super) fn denial(&self, call: &mut Call) -> Result<Option<Arc<Verdict>>, Rejection> {
        let spellings = self.read_path().then(|| Spellings::of_path(&mut call.parts)).transpose()?;
        let Spellings { as_sent, others } = spellings.as_ref().unwrap_or(Spellings::UNREAD);
        for params in std::iter::once(as_sent).chain(others) {
            let verdict = self.decide(params, call)?;
            // The set has no `permit`, so Cedar denies every request. Only a cause counts.
            if !verdict.policies.is_empty() || !verdict.errors.is_empty() {
                return Ok(Some(verdict));
            }
        }
        Ok(None)
    }

    fn decide(&self, params: &Params, call: &Call) -> Result<Arc<Verdict>, Rejection> {
        let query = Query {
            call,
            principal: call.principal.as_ref().ok_or_else(|| call.evidence.no_credential())?,
            target: &self.target,
            params,
            entities: &[],
            context: &ContextValues::new(),
            arguments: None,
            existence: Existence::NoResource,
        };
        self.cache.decide(&self.evaluator, &query, None)
    }
}

/// What a decision about the caller alone shows as its action and resource.
pub(crate) fn no_target() -> Target {
    Target {
        action: "*".into(),
        resource_type: NO_RESOURCE_TYPE.into(),
        resource_id: "*".into(),
        tenant: None,
    }
}

/// Whether it is a `forbid` for every action and every resource, whose conditions read neither.
pub(super) fn is_about_caller(analysed: &AnalysedPolicy, schema: &Schema) -> bool {
    let policy = &analysed.policy;
    if policy.effect() != Effect::Forbid
        || policy.action_constraint() != ActionConstraint::Any
        || policy.resource_constraint() != ResourceConstraint::Any
    {
        return false;
    }
    // The policy was loaded from this tree. If that fails now, evaluating it is the safe side.
    let Ok(tree) = policy.to_pst() else { return true };
    let conditions = tree.body().clauses().iter().map(|(Clause::When(test) | Clause::Unless(test))| test);
    let parts: Vec<_> = conditions.flat_map(|condition| subexpressions(condition)).collect();
    let is_context = |expression: &Expr| *expression == Expr::Var(Var::Context);
    let is_tested = |name: &str| {
        parts.iter().any(
            |part| matches!(part, Expr::HasAttr { expr, attrs } if is_context(expr) && attrs.first() == name),
        )
    };
    !parts.iter().any(|part| match part {
        Expr::Var(Var::Action | Var::Resource) => true,
        // Only an action has a context from the application. A policy that tests for it also works without it.
        Expr::GetAttr { expr, attr } => {
            is_context(expr) && schema.declares_context_member(attr) && !is_tested(attr)
        }
        _ => false,
    })
}
