//! Remembers decisions, under only those parts of a request that the policies can see.
//!
//! # When a cached decision is used again
//!
//! It is used for a request that has all of these in common with the one that it was made for:
//!
//! - the policy set, which any change to its files replaces;
//! - the action, the resource's type, and the principal's tenant and trust domain;
//! - the workload, if any policy or entity can tell one workload from another;
//! - the value of every input that a candidate policy reads.
//!
//! It must also be younger than `cache_duration`. Nothing is cached in these cases:
//!
//! - the request has entities from the application, or its action has a context that the application supplies;
//! - its resource must exist, or a provider lacks it and the request cannot be creating it;
//! - a candidate policy reads the time;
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
//! | 2 | What the application supplies for one request is in no key, so such a request skips the cache. | `tests::what_the_key_cannot_hold_is_never_cached` |
//! | 3 | The candidate policies depend only on the plan's key. It holds all that the [index](super::index) selects by, and no policy outside the candidates can affect the answer. | `random_policies_decide_as_cedars_own_authorizer_does`, `analysis::selector::tests` |
//! | 4 | The [analysis](crate::analysis) finds every input that a candidate reads. What it does not know reads everything. | `analysis::policy::tests`, `tests::a_policy_that_reads_everything_sees_all_and_is_never_cached` |
//! | 5 | Static entities can lead a policy to the resource or the principal although it does not name them. The index then adds the resource's ID, or the workload, to the inputs. | `random_entity_graphs_decide_alike_with_caches_on_and_off` |
//! | 6 | The key holds the value of each of those inputs, from the same function that gives it to Cedar. | `tests::a_decision_is_reused_exactly_when_its_inputs_are_the_same` |
//! | 7 | Different values give different keys, and keys are compared by all their bytes. | `key::tests::different_values_never_give_the_same_key` |
//! | 8 | The time is new for each request, and an error's text may name an entity that is in no key. Neither kind of decision is stored. | `tests::what_the_key_cannot_hold_is_never_cached`, `a_policys_error_names_this_requests_resource` |

use std::{
    sync::{Arc, OnceLock},
    time::SystemTime,
};

use axess_core::{Limits, Rejection, cache::Cache, decision::Verdict};

use super::{entities::RequestEntities, evaluator::Evaluator, index::Plan, key::CacheKey, query::Query};
use crate::analysis::ContextInput;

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

    pub(super) fn decide(&self, evaluator: &Evaluator, query: &Query<'_>) -> Result<Arc<Verdict>, Rejection> {
        if query.depends_on_data(&evaluator.data.schema) {
            let entities = RequestEntities::new(&evaluator.data, query)?;
            return Ok(evaluator.evaluate(&evaluator.plan(&entities, query), &entities, None, query));
        }

        let now = query.call.now;
        let mut key = CacheKey::for_plan(query, evaluator.index.depends_on_workload(query.target));
        // The entities are costly, so they are built only when a look-up misses, and then only once.
        let mut entities = None;
        let cached = match self.plans.get(key.as_bytes(), now) {
            Some(cached) => cached,
            None => {
                let entities = entities.insert(RequestEntities::new(&evaluator.data, query)?);
                self.remember_plan(&key, evaluator.plan(entities, query), now)
            }
        };

        let is_cacheable = !cached.plan.inputs.has(ContextInput::RequestTime);
        if is_cacheable {
            key.add_inputs(cached.plan.inputs, query, &evaluator.data.schema);
            if let Some(verdict) = self.find_verdict(&cached, &key, now) {
                return Ok(verdict);
            }
        }

        let entities = match entities {
            Some(entities) => entities,
            None => RequestEntities::new(&evaluator.data, query)?,
        };
        let verdict = evaluator.evaluate(&cached.plan, &entities, None, query);
        if is_cacheable && verdict.errors.is_empty() {
            self.remember_verdict(&cached, &key, &verdict, now);
        }
        Ok(verdict)
    }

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
    VERDICT_BYTES + verdict.policies.iter().map(|name| STRING_OVERHEAD + name.len()).sum::<usize>()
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
        schema::{Additions, Schema},
        source_file::SourceFile,
    };

    const GROUPS: &str =
        r#"[{ "uid": { "type": "Doc", "id": "a" }, "parents": [{ "type": "Group", "id": "g" }] }]"#;

    fn engine(condition: &str, entities: &str, change: fn(&mut Analysis)) -> Engine {
        let text = "entity Doc in [Group]; action Read appliesTo { principal: Workload, resource: Doc };";
        let schema = Schema::merge(
            Some(&SourceFile::inline("schema", text.into())),
            &RouteTable::default(),
            Additions::All,
        )
        .unwrap();
        let policy: Policy =
            format!("permit (principal, action, resource) when {{ {condition} }};").parse().unwrap();
        let mut analysis = Analysis::of(policy.to_pst().as_ref().map(pst::Policy::body));
        change(&mut analysis);
        let entities = EntityStore::parse(entities, &schema).unwrap();
        Engine::new(
            schema,
            vec![AnalysedPolicy { policy, analysis, place: String::new() }],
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
                is_fixed: false,
                params: &Params::NONE,
                entities,
                context: &ContextValues::new(),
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
    fn what_the_key_cannot_hold_is_never_cached() {
        let plain = engine("true", GROUPS, |_| {});
        assert!(is_cached(&plain, &[], Existence::Assumed));
        assert!(!is_cached(&plain, &[Entity::new("Doc", "a")], Existence::Assumed));
        assert!(!is_cached(&plain, &[], Existence::Required));
        assert!(!is_cached(&plain, &[], Existence::NotProvided));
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
