//! Policies by caller and action, so that a decision's cost does not grow with other callers' policies.

use std::sync::Arc;

use axess_core::decision::Target;
use cedar_policy::{ActionConstraint, EntityUid, PolicyId, PolicySet, PolicySetError};
use foldhash::{HashMap, HashSet};

use super::{named::NamedEntities, query::Query};
use crate::{
    action_name,
    analysis::{
        AnalysedPolicy, AttributeAccess, AttributeReads, Breadth, ContextInput, Inputs, PrincipalRead, Reach,
        Selector, TimeBoundaries,
    },
    entity_store::EntityStore,
    schema::Schema,
};

pub(super) struct PolicyIndex {
    buckets: HashMap<Selector, ByAction<Arc<Bucket>>>,
    pub(super) named: NamedEntities,
    /// What any policy reads, or selects its callers by.
    pub(super) inputs: Inputs,
}

/// `None` stands for every action.
type ByAction<T> = HashMap<Option<String>, T>;

/// The policies that have one selector and one action, and what they read.
#[derive(Default)]
pub(super) struct Bucket {
    pub(super) policies: PolicySet,
    inputs: Inputs,
    /// The entities that they can look into.
    pub(super) reach: Reach,
    /// What they can learn from those.
    pub(super) attributes: AttributeReads,
    /// Where their comparisons of the time change their results.
    pub(super) time_boundaries: TimeBoundaries,
    /// What each policy reads of the context and of the principal's attributes.
    pub(super) accesses: Vec<(PolicyId, Vec<AttributeAccess>)>,
    /// Whether a policy asks if some entity `has tenant`.
    pub(super) tests_for_tenant: bool,
}

/// The policies that could apply to one caller and action, and all that they read.
pub(super) struct Plan {
    /// No policy is in two of them: it has one selector, and a request has one action.
    pub(super) buckets: Vec<Arc<Bucket>>,
    pub(super) inputs: Inputs,
}

impl PolicyIndex {
    pub(super) fn new(
        policies: &[&AnalysedPolicy],
        schema: &Schema,
        store: &EntityStore,
    ) -> Result<Self, Box<PolicySetError>> {
        let named = NamedEntities::new(policies, store);
        let (mut buckets, mut inputs) = (HashMap::<_, ByAction<Bucket>>::default(), Inputs::default());
        for analysed in policies {
            let selector = Selector::narrowest(&analysed.policy, analysed.analysis.selector.as_ref());
            inputs.add_all(analysed.analysis.inputs);
            if selector.breadth() == Breadth::OneWorkload {
                inputs.add_principal(PrincipalRead::Workload);
            }
            let by_action = buckets.entry(selector).or_default();
            for action in actions_in(&analysed.policy.action_constraint(), schema) {
                by_action.entry(action).or_default().add(analysed)?;
            }
        }
        // Entities can tell workloads apart too: by their groups, or by referring to one. So can any literal.
        if named.has_workloads() {
            inputs.add_principal(PrincipalRead::Workload);
        }
        let share = |by_action: ByAction<_>| {
            by_action.into_iter().map(|(action, bucket)| (action, Arc::new(bucket))).collect()
        };
        let buckets = buckets.into_iter().map(|(selector, by_action)| (selector, share(by_action))).collect();
        Ok(Self { buckets, named, inputs })
    }

    /// Whether some policy reads the request's path or parameters.
    pub(super) fn reads_path(&self) -> bool {
        self.inputs.has(ContextInput::RequestPath) || self.inputs.has(ContextInput::RequestParams)
    }

    /// Whether two workloads of one tenant and trust domain could get different answers about this target.
    pub(super) fn depends_on_workload(&self, target: &Target) -> bool {
        // A resource that is a workload may be the principal itself.
        self.inputs.principal >= PrincipalRead::Workload || *target.resource_type == *"Workload"
    }

    pub(super) fn plan(&self, principal_and_ancestors: HashSet<&EntityUid>, query: &Query<'_>) -> Plan {
        let evidence = &query.call.evidence;
        let san_uris = evidence.certificate.iter().flat_map(|certificate| &certificate.san_uris);
        let selectors = [Selector::Anyone, Selector::Tenant(query.principal.tenant_id.clone())]
            .into_iter()
            .chain(principal_and_ancestors.into_iter().cloned().map(Selector::Entity))
            .chain(evidence.spiffe_id.iter().map(|id| Selector::SpiffeId(id.to_string())))
            .chain(san_uris.cloned().map(Selector::SanUri));

        let actions = [None, Some(query.target.action.to_string())];
        let mut plan = Plan { buckets: Vec::new(), inputs: Inputs::default() };
        for by_action in selectors.filter_map(|selector| self.buckets.get(&selector)) {
            for bucket in actions.iter().filter_map(|action| by_action.get(action)) {
                // A certificate's list may hold one URI twice.
                if !plan.buckets.iter().any(|known| Arc::ptr_eq(known, bucket)) {
                    plan.inputs.add_all(bucket.inputs);
                    plan.buckets.push(bucket.clone());
                }
            }
        }
        plan
    }
}

impl Bucket {
    fn add(&mut self, analysed: &AnalysedPolicy) -> Result<(), Box<PolicySetError>> {
        let AnalysedPolicy { policy, analysis, .. } = analysed;
        self.policies.add(policy.clone())?;
        self.inputs.add_all(analysis.inputs);
        self.tests_for_tenant |= analysis.tests_for_tenant;
        if !analysis.accesses.is_empty() {
            self.accesses.push((policy.id().clone(), analysis.accesses.clone()));
        }
        self.reach.add_all(&analysis.reach);
        self.attributes.add_all(&analysis.attributes);
        for test in &analysis.time_tests {
            self.time_boundaries.add(*test);
        }
        Ok(())
    }
}

/// The names of the actions that a constraint allows, as keys of [`ByAction`].
fn actions_in(constraint: &ActionConstraint, schema: &Schema) -> HashSet<Option<String>> {
    match constraint {
        ActionConstraint::Any => HashSet::from_iter([None]),
        ActionConstraint::Eq(action) => HashSet::from_iter([Some(action_name::name_of(action))]),
        ActionConstraint::In(groups) => {
            groups.iter().flat_map(|group| schema.members_of(group)).cloned().map(Some).collect()
        }
    }
}
