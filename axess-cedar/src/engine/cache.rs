//! Remembers decisions, under only those parts of a request that the policies can see.
//!
//! # When a cached decision is used again
//!
//! It is used for a request that has all of these in common with the one that it was made for:
//!
//! - the policy set, which any change to its files replaces;
//! - the action, the resource's type and tenant, and whether it must exist;
//! - the principal's tenant and trust domain;
//! - the workload, if any policy or entity can tell one workload from another;
//! - which of the [named](super::named) resources it is about, if any, or which user or group;
//! - the [interval](crate::analysis::TimeBoundaries) that its time is in;
//! - the value of every other input that a candidate policy reads;
//! - all that those policies can [learn](super::provided_key) from the application's entities.
//!
//! It must also be younger than `cache_duration`. Nothing is cached in these cases:
//!
//! - the action has a context that the application supplies;
//! - a candidate policy does more with the time than compare it with constants;
//! - the decision has an error.
//!
//! Authentication is no part of this: the earlier stages judge each request before it comes here.
//!
//! # Why it equals a fresh decision
//!
//! Tests without a module path here are in `tests/suite`.
//!
//! | | Step | Held by |
//! |---|---|---|
//! | 1 | Cedar's answer depends only on the policies, the entities and the request. The policies, the schema and the static entities never change in an [`Engine`](super::Engine), and this cache ends with it. | `random_histories_give_the_same_results_with_caches_on_and_off` |
//! | 2 | The application's entities are in the key, but for what no candidate reads. Its context is in none, so such a request skips the cache. | `random_references_decide_as_cedar_does_with_all_the_entities`, `random_changes_to_provided_entities_decide_alike_with_caches_on_and_off`, `analysis::attributes::tests` |
//! | 3 | The candidate policies depend only on the plan's key, and on the parents of the application's entities. Those hold all that the [index](super::index) selects by, and no policy outside the candidates can affect the answer. | `random_policies_decide_as_cedars_own_authorizer_does`, `analysis::selector::tests` |
//! | 4 | The [analysis](crate::analysis) finds every input that a candidate reads. What it does not know reads everything. | `analysis::policy::tests`, `tests::a_policy_that_reads_everything_sees_all_and_is_never_cached` |
//! | 5 | Resources that no policy and no entity names are [alike](super::named). The key holds any other's ID. If a workload is named, the key holds the caller's too. | `random_entity_graphs_decide_alike_with_caches_on_and_off`, `tests::only_named_resources_are_told_apart` |
//! | 6 | Each comparison of the time has one result within an interval. After a boundary the key is another, so no entry has to end there, and the clock may go back too. | `analysis::time::tests`, `random_time_policies_decide_as_cedar_does_on_each_side_of_each_boundary` |
//! | 7 | The key holds the value of each other input, from the same function that gives it to Cedar. | `tests::a_decision_is_reused_exactly_when_its_inputs_are_the_same`, `random_calls_decide_as_cedar_does_with_caches_on_and_off` |
//! | 8 | Different values give different keys, and keys are compared by all their bytes. | `key::tests::different_values_never_give_the_same_key` |
//! | 9 | The exact time is in no key, and an error's text may name an entity that is in none. Neither kind of decision is stored. | `tests::what_the_key_cannot_hold_is_never_cached`, `a_policys_error_names_this_requests_resource` |

use std::{
    sync::{Arc, OnceLock},
    time::SystemTime,
};

use axess_core::{Limits, Rejection, cache::Cache, decision::Verdict};

use super::{
    context, entities::RequestEntities, evaluator::Evaluator, index::Plan, key::CacheKey, list::ListMemo,
    provided_key, query::Query,
};

/// The most bytes that a plan keeps for its first verdict.
const FIRST_VERDICT_BYTES: usize = 768;

/// There are two levels, because which inputs matter is known only once the candidate policies are.
pub(super) struct DecisionCache {
    /// By [`CacheKey::for_plan`].
    plans: Cache<CachedPlan>,
    /// By the whole key.
    verdicts: Cache<Arc<Verdict>>,
}

struct CachedPlan {
    plan: Plan,
    /// Most callers repeat one request. Keeping its verdict here saves them the second look-up.
    first: OnceLock<FirstVerdict>,
}

enum FirstVerdict {
    Kept {
        input_bytes: Box<[u8]>,
        verdict: Arc<Verdict>,
    },
    /// It went into [`DecisionCache::verdicts`], as all later ones do.
    TooLarge,
}

impl DecisionCache {
    pub(super) fn new(limits: &Limits) -> Self {
        Self { plans: Cache::new("policy", limits), verdicts: Cache::new("decision", limits) }
    }

    pub(super) fn decide(
        &self,
        evaluator: &Evaluator,
        query: &Query<'_>,
        list: Option<&mut ListMemo>,
    ) -> Result<Arc<Verdict>, Rejection> {
        let Evaluator { data, index, .. } = evaluator;
        if !query.entities.is_empty() || query.has_own_context(&data.schema) {
            return self.decide_with_data(evaluator, query, list);
        }

        let now = query.call.now;
        let mut key = CacheKey::for_plan(query, index.depends_on_workload(query.target));
        // The entities are costly, so they are built only when a look-up misses.
        let cached = match self.plans.get(key.as_bytes(), now) {
            Some(cached) => cached,
            None => self.remember_plan(&key, evaluator.plan(&RequestEntities::new(data, query)?, query), now),
        };

        context::check(cached.plan.inputs, query, &data.schema)?;
        let is_cacheable = !cached.plan.inputs.exact_time;
        if is_cacheable {
            key.add_inputs(
                &cached.plan,
                query,
                &data.schema,
                index.named.can_tell_apart(query.target, &data.schema),
            );
            if let Some(verdict) = self.find_verdict(&cached, &key, now) {
                return Ok(verdict);
            }
        }
        let verdict = evaluator.evaluate(&cached.plan, &RequestEntities::new(data, query)?, list, query);
        if is_cacheable && verdict.errors.is_empty() {
            self.remember_verdict(&cached, &key, &verdict, now);
        }
        Ok(verdict)
    }

    /// The application's data must fit the schema and can change the plan, so neither step is ever skipped.
    #[inline(never)]
    fn decide_with_data(
        &self,
        evaluator: &Evaluator,
        query: &Query<'_>,
        list: Option<&mut ListMemo>,
    ) -> Result<Arc<Verdict>, Rejection> {
        let Evaluator { data, index, .. } = evaluator;
        let entities = RequestEntities::new(data, query)?;
        let plan = evaluator.plan(&entities, query);
        context::check(plan.inputs, query, &data.schema)?;
        if plan.inputs.exact_time || query.has_own_context(&data.schema) {
            return Ok(evaluator.evaluate(&plan, &entities, list, query));
        }

        // These entities can name a workload or the resource, as static ones can.
        let by_workload = index.depends_on_workload(query.target)
            || entities.provided.mentions().any(|uid| data.is_workload(uid));
        let is_named = index.named.can_tell_apart(query.target, &data.schema)
            || entities.provided.targets().any(|uid| *uid == entities.resource);
        let mut key = CacheKey::for_plan(query, by_workload);
        provided_key::add_hierarchy(&mut key, query);
        key.add_inputs(&plan, query, &data.schema, is_named);
        for entity in query.entities {
            provided_key::add_data(&mut key, entity, &plan);
        }
        if let Some(verdict) = self.verdicts.get(key.as_bytes(), query.call.now) {
            return Ok(Arc::clone(&verdict));
        }
        let verdict = evaluator.evaluate(&plan, &entities, list, query);
        if verdict.errors.is_empty() {
            self.verdicts.insert(
                key.as_bytes(),
                Arc::new(verdict.clone()),
                heap_bytes_of(&verdict),
                query.call.now,
            );
        }
        Ok(verdict)
    }

    #[cold]
    fn remember_plan(&self, key: &CacheKey, plan: Plan, now: SystemTime) -> Arc<CachedPlan> {
        let bytes = FIRST_VERDICT_BYTES + size_of::<usize>() * plan.buckets.capacity();
        let cached = Arc::new(CachedPlan { plan, first: OnceLock::new() });
        self.plans.insert(key.as_bytes(), cached.clone(), bytes, now);
        cached
    }

    fn find_verdict(&self, cached: &CachedPlan, key: &CacheKey, now: SystemTime) -> Option<Arc<Verdict>> {
        match cached.first.get()? {
            FirstVerdict::Kept { input_bytes, verdict } if **input_bytes == *key.input_bytes() => {
                Some(verdict.clone())
            }
            FirstVerdict::Kept { .. } | FirstVerdict::TooLarge => {
                self.verdicts.get(key.as_bytes(), now).as_deref().cloned()
            }
        }
    }

    #[cold]
    fn remember_verdict(&self, cached: &CachedPlan, key: &CacheKey, verdict: &Arc<Verdict>, now: SystemTime) {
        let bytes = heap_bytes_of(verdict);
        if key.input_bytes().len() + bytes > FIRST_VERDICT_BYTES {
            cached.first.get_or_init(|| FirstVerdict::TooLarge);
        } else if cached
            .first
            .set(FirstVerdict::Kept { input_bytes: key.input_bytes().into(), verdict: verdict.clone() })
            .is_ok()
        {
            return;
        }
        self.verdicts.insert(key.as_bytes(), Arc::new(verdict.clone()), bytes, now);
    }
}

/// An estimate for the cache's accounting.
fn heap_bytes_of(verdict: &Verdict) -> usize {
    const VERDICT_BYTES: usize = 160;
    const STRING_OVERHEAD: usize = 40;
    /// A map's first node is most of this.
    const FORBID_BYTES: usize = 640;
    let forbids = verdict.forbids.as_deref().map_or(&[][..], Vec::as_slice);
    let annotations =
        forbids.iter().flat_map(|policy| policy.annotations()).flat_map(|(name, text)| [name, text]);
    let texts = verdict.policies.iter().map(String::as_str).chain(annotations);
    VERDICT_BYTES
        + FORBID_BYTES * forbids.len()
        + texts.map(|text| STRING_OVERHEAD + text.len()).sum::<usize>()
}

#[cfg(test)]
mod tests {
    use axess_core::{Issuer, Tenant};
    use axess_core::{WorkloadPrincipal, call::Call, decision::Target};
    use cedar_policy::{Policy, pst};

    use super::*;
    use crate::{
        analysis::{AnalysedPolicy, Analysis},
        context_values::ContextValues,
        engine::{Engine, Existence},
        entity::Entity,
        entity_store::EntityStore,
        route::{Params, RouteTable},
        schema::{Schema, TokenNames},
        source_file::SourceFile,
    };

    const GROUPS: &str =
        r#"[{ "uid": { "type": "Doc", "id": "a" }, "parents": [{ "type": "Group", "id": "g" }] }]"#;

    fn engine(condition: &str, entities: &str, change: fn(&mut Analysis)) -> Engine {
        let text = "entity Doc in [Group] { size?: Long, title?: String }; action Read appliesTo { principal: Workload, resource: Doc };";
        let schema = Schema::merge(
            Some(&SourceFile::inline("schema", text.into())),
            &RouteTable::default(),
            TokenNames::default(),
        )
        .unwrap();
        let policy: Policy =
            format!("permit (principal, action, resource) when {{ {condition} }};").parse().unwrap();
        let mut analysis = Analysis::of(policy.to_pst().as_ref().map(pst::Policy::body));
        change(&mut analysis);
        let entities = EntityStore::new(EntityStore::parse_entries(entities).unwrap(), &schema).unwrap();
        Engine::new(
            schema,
            vec![AnalysedPolicy { policy, analysis, place: String::new() }],
            false,
            entities,
            "digest".into(),
            &Limits::default(),
        )
        .unwrap()
    }

    /// Asks for `Read` on a document, at one fixed time. A cached verdict is the same allocation again.
    fn ask(
        engine: &Engine,
        method: &str,
        document: &str,
        entities: &[Entity],
        existence: Existence,
    ) -> Arc<Verdict> {
        let (parts, ()) = http::Request::builder().method(method).body(()).unwrap().into_parts();
        let call = &Call::new(parts, std::time::UNIX_EPOCH);
        let principal =
            &WorkloadPrincipal::new("spiffe://d/a".parse().unwrap(), Issuer::Mtls, Tenant::default());
        let target = &Target {
            action: "Read".into(),
            resource_type: "Doc".into(),
            resource_id: document.into(),
            tenant: None,
        };
        engine
            .decide(&Query {
                call,
                principal,
                target,
                params: &Params::NONE,
                entities,
                context: &ContextValues::new(),
                arguments: None,
                existence,
            })
            .unwrap()
    }

    fn is_cached(engine: &Engine, entities: &[Entity], existence: Existence) -> bool {
        Arc::ptr_eq(
            &ask(engine, "GET", "a", entities, existence),
            &ask(engine, "GET", "a", entities, existence),
        )
    }

    #[test]
    fn a_decision_is_reused_exactly_when_its_inputs_are_the_same() {
        let engine = engine(r#"context.request.method == "GET""#, "[]", |_| {});
        let [get, post, get_other, post_other] = [("GET", "a"), ("POST", "a"), ("GET", "b"), ("POST", "b")]
            .map(|(method, document)| ask(&engine, method, document, &[], Existence::Assumed));
        assert!(get.allowed && !post.allowed);
        assert!(Arc::ptr_eq(&get, &get_other) && Arc::ptr_eq(&post, &post_other));
    }

    #[test]
    fn only_named_resources_are_told_apart() {
        let engine = engine(r#"resource != Doc::"b" && !(resource in Group::"g")"#, GROUPS, |_| {});
        let [stored, literal, new, other] =
            ["a", "b", "c", "d"].map(|document| ask(&engine, "GET", document, &[], Existence::Assumed));
        assert!(!stored.allowed && !literal.allowed && new.allowed);
        assert!(Arc::ptr_eq(&new, &other));
    }

    #[test]
    fn a_comparison_of_the_time_with_a_constant_is_cached() {
        for condition in [
            r#"context.request.time < datetime("2020-01-01")"#,
            r#"context.request.time.toTime() < duration("2h")"#,
        ] {
            assert!(is_cached(&engine(condition, "[]", |_| {}), &[], Existence::Assumed), "{condition}");
        }
    }

    #[test]
    fn the_applications_entities_are_told_apart_only_by_what_the_policies_read() {
        let engine = engine("resource has size && resource.size < 10", "[]", |_| {});
        let [small, other_small, large] = [("a", 1), ("b", 9), ("a", 10)].map(|(id, size)| {
            let document = Entity::new("Doc", id).attribute("size", size).attribute("title", id);
            ask(&engine, "GET", id, &[document], Existence::Required)
        });
        assert!(small.allowed && !large.allowed);
        assert!(Arc::ptr_eq(&small, &other_small));
    }

    #[test]
    fn a_resource_that_must_exist_does_not_get_the_answer_for_one_that_need_not() {
        let engine = engine("true", "[]", |_| {});
        assert!(ask(&engine, "GET", "a", &[], Existence::Assumed).allowed);
        assert!(!ask(&engine, "GET", "a", &[], Existence::Required).allowed);
    }

    #[test]
    fn what_the_key_cannot_hold_is_never_cached() {
        for condition in ["context.request.time == context.request.time", "context.token.bound"] {
            assert!(!is_cached(&engine(condition, "[]", |_| {}), &[], Existence::Assumed), "{condition}");
        }
    }

    #[test]
    fn a_policy_that_reads_everything_sees_all_and_is_never_cached() {
        let knows_nothing = |analysis: &mut Analysis| {
            *analysis = Analysis::default();
            analysis.reads_everything();
        };
        let engine =
            engine(r#"Doc::"a" in Group::"g" && context.request.method == "GET""#, GROUPS, knows_nothing);
        assert!(ask(&engine, "GET", "other", &[], Existence::Assumed).allowed);
        assert!(!is_cached(&engine, &[], Existence::Assumed));
    }
}
