//! Looks for a real request that some rules allow and others do not.
//!
//! When what the solver finds cannot be real, it is told the fact that this breaks, and is asked again.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use axess_cedar::inspect::{has_form, subexpressions};
use axess_core::time::rfc3339;
use cedar_policy::{
    RequestEnv,
    pst::{Effect, Expr, Literal},
};
use cedar_policy_symcc::{CompiledPolicySet, CompiledSchema};
use serde_json::Value;

use super::{
    absence::{Absence, remove_absent},
    callers::HAS_HOME_TENANT,
    formula::{CALLER_ID, all, equals, ghost, implies, not, quoted, same},
    grammar::{self, Grammar},
    memo::{Key, RouteKey},
    mentions::Mentions,
    model::Model,
    patterns::Flags,
    request_facts::{RESOURCE_TENANT, RequestFacts, param_ghost, tie_tenant},
    request_set::{RequestSet, fill_plain},
    rules::{Rule, as_plain_cedar},
    schema::{RequestSchema, TenantAttribute},
    side::Side,
    simplify::{Replay, plainest},
    solver::{Solver, compile},
    strings::{Outcome, Strings},
    syntax::{negated, parse},
    verdict::Unknown,
    witness::{FORMED, Reading},
};

/// How many of the solver's requests may fail to replay before the answer is unknown.
const MAX_GUESSES: usize = 6;
const CONFLICTS_BEFORE_LINKING: usize = 3;
const MAX_HINTS: usize = 16;

pub(super) struct Question<'a> {
    /// The config whose callers, routes and entities the request must fit.
    pub(super) side: &'a Side,
    pub(super) request_set: &'a RequestSet<'a>,
    pub(super) schema: RequestSchema,
    /// Whether the resource is in one tenant although its route names none.
    pub(super) has_tenant_from_data: bool,
    /// These must allow the request, and `required` must hold of it.
    pub(super) allowing: Vec<Rule>,
    pub(super) required: String,
    /// These must deny it, or `denying_needs` must not hold of it.
    pub(super) denying: Vec<Rule>,
    pub(super) denying_needs: String,
    /// Conditions to try one at a time, if nothing real is found without them.
    pub(super) hints: Vec<Rule>,
}

/// A question as the solver gets it, with flags in the place of patterns.
struct Search<'a, R> {
    side: &'a Side,
    request_facts: RequestFacts<'a>,
    replay: R,
    flags: Flags,
    grammars: Vec<Grammar>,
    schema: (CompiledSchema, RequestEnv),
    /// The rules that must allow, and a `forbid` for each fact. A fact holds of every real request.
    allowing: Vec<(Effect, Arc<Expr>)>,
    denying: CompiledPolicySet,
    wishes: Vec<String>,
    /// The facts that were learnt.
    learnt: BTreeSet<String>,
    /// The string literals in the rules and the facts.
    named: BTreeSet<String>,
}

impl<'a> Question<'a> {
    /// Whether `allowing` allows any request of the set.
    pub(super) fn new(side: &'a Side, request_set: &'a RequestSet<'a>, allowing: Vec<Rule>) -> Self {
        Self {
            side,
            request_set,
            schema: side.schema(request_set.target()),
            has_tenant_from_data: false,
            allowing,
            required: "true".into(),
            denying: Vec::new(),
            denying_needs: "true".into(),
            hints: Vec::new(),
        }
    }

    /// Such a request as a test case, or `None` if there is none. `replay` says whether a case does what is asked.
    pub(super) async fn answer(
        &self,
        solver: &mut Solver,
        replay: impl AsyncFn(&Value) -> Option<Replay>,
    ) -> Result<Option<Value>, Unknown> {
        let mentions = Mentions::of(self.allowing.iter().chain(&self.denying).chain(&self.hints));
        let (RequestSet::Route(on), Some(key)) = (self.request_set, self.key(&mentions)) else {
            return self.search(&mentions, solver, &replay).await;
        };
        match solver.memo.recall(&key, on) {
            Some(None) => return Ok(None),
            Some(Some(case)) if replay(&case).await == Some(Replay::Clean) => return Ok(Some(case)),
            Some(Some(_)) | None => {}
        }
        let answer = self.search(&mentions, solver, &replay).await?;
        solver.memo.remember(key, on, answer.clone());
        Ok(answer)
    }

    fn key(&self, mentions: &Mentions) -> Option<Key> {
        let RequestSet::Route(on) = self.request_set else { return None };
        Some(Key {
            route: RouteKey::of(on, mentions, self.required != "true")?,
            config: self.side.config.clone(),
            rules: [self.allowing.clone(), self.denying.clone()],
            conditions: [self.required.clone(), self.denying_needs.clone()],
            context: self.schema.context.clone(),
            has_tenant: self.has_tenant_from_data,
        })
    }

    async fn search(
        &self,
        mentions: &Mentions,
        solver: &mut Solver,
        replay: &impl AsyncFn(&Value) -> Option<Replay>,
    ) -> Result<Option<Value>, Unknown> {
        let mut flags = Flags::default();
        let hints = self.hints.iter().take(MAX_HINTS).map(|hint| flags.replace_in(&hint.condition));
        let hints = hints.collect::<Result<Vec<_>, _>>()?;
        let mut search = self.start(self.request_facts(mentions)?, flags, replay)?;
        match search.find(solver, None).await {
            Err(Unknown::NotReplayed) => search.try_hints(solver, &hints).await.map(Some),
            answer => answer,
        }
    }

    /// Conditions that make an example easier to read. The search drops them if no request meets them.
    fn wishes(&self, mentions: &Mentions) -> Vec<String> {
        // The solver likes to give texts one value, and a caller's ID as an invoice's would confuse a reader.
        let params = if let RequestSet::Route(on) = self.request_set {
            Vec::from_iter(on.params.keys())
        } else {
            Vec::new()
        };
        let parts: Vec<_> =
            params.iter().map(|name| ghost(&param_ghost(name))).chain(["principal.service".into()]).collect();
        let wholes = [
            "context.request.path",
            "context.request.route",
            "principal.trust_domain",
            "principal.issuer",
            &ghost(CALLER_ID),
        ]
        .map(str::to_owned);
        let differs_from_wholes = |part: &str| all(wholes.iter().map(|whole| not(same(part, whole))));
        let pairs =
            parts.iter().enumerate().flat_map(|(index, a)| parts.iter().take(index).map(move |b| (a, b)));
        let mut wishes = vec![
            all(parts.iter().map(String::as_str).chain(["principal.tenant"]).map(differs_from_wholes)),
            all(pairs
                .map(|(a, b)| not(same(a, b)))
                .chain([not(same("principal.tenant", "principal.service"))])),
        ];
        // A caller that the static entities put in a group is better than one that a provider must.
        let mut kinds = self.schema.declarations().ancestors("Workload");
        kinds.retain(|kind| !["Tenant", "TrustDomain"].contains(kind));
        let is_out_of =
            |kind| mentions.ids_of(kind).map(move |id| not(format!("principal in {kind}::{}", quoted(id))));
        wishes.insert(1, all(kinds.into_iter().flat_map(is_out_of)));
        wishes
            .extend(self.side.callers().possible.has_cross_tenant_workloads().then(|| not(HAS_HOME_TENANT)));
        let soon = rfc3339(SystemTime::now() + Duration::from_secs(8 * 24 * 3600));
        wishes
            .extend(mentions.reads("time").then(|| format!(r#"context.request.time < datetime("{soon}")"#)));
        wishes
    }

    fn request_facts(&'a self, mentions: &'a Mentions) -> Result<RequestFacts<'a>, Unknown> {
        let has_tenant = self.has_tenant_from_data
            || self.request_set.resource().is_some_and(|resource| resource.tenant.is_some());
        let request_facts =
            RequestFacts { request_set: self.request_set, schema: &self.schema, mentions, has_tenant };
        let kind = request_facts.resource_type();
        // The engine decides such a request twice, with and without the attribute, and the solver cannot.
        if has_tenant
            && mentions.tests_resource_for_tenant
            && self.schema.declarations().tenant_attribute(kind) == TenantAttribute::Neither
        {
            return Err(Unknown::Unsupported(format!(
                "`resource has tenant`, where {kind} does not declare it"
            )));
        }
        Ok(request_facts)
    }

    fn start<R>(
        &self,
        request_facts: RequestFacts<'a>,
        mut flags: Flags,
        replay: R,
    ) -> Result<Search<'a, R>, Unknown> {
        let (callers, mut absence) = (self.side.callers(), Absence::new(&request_facts));
        let (allowing, denying) = (absence.restate(&self.allowing)?, absence.restate(&self.denying)?);
        let facts = [
            absence.in_cedar(self.side),
            callers.facts(request_facts.mentions, SystemTime::now()),
            callers
                .tenant_claims(|name| request_facts.mentions.reads(name) && self.schema.has_text_claim(name)),
            request_facts.in_cedar(),
            self.required.clone(),
        ];
        let mut prepare = |rules, facts: &str| {
            let conditions =
                as_plain_cedar(rules).into_iter().chain([(Effect::Forbid, negated(parse(facts)?))]);
            conditions
                .map(|(effect, condition)| Ok((effect, flags.replace_in(&condition)?)))
                .collect::<Result<Vec<_>, Unknown>>()
        };
        let (allowing, denying) = (prepare(&allowing, &all(facts))?, prepare(&denying, &self.denying_needs)?);
        let mut grammars = grammar::of_callers(callers.possible);
        grammars.push(grammar::of_path(self.request_set));
        grammars.extend(grammar::of_others(request_facts.mentions, &flags));
        for grammar in &mut grammars {
            grammar.premise = format!("({})", flags.replace_in(&parse(&grammar.premise)?)?);
        }
        let mut wishes = self.wishes(request_facts.mentions);
        // A policy that fails for lack of data is seldom what a change is about.
        let successes = absence.successes.iter().map(|test| Ok(format!("({})", flags.replace_in(test)?)));
        wishes.insert(0, all(successes.collect::<Result<Vec<_>, Unknown>>()?));
        let ghosts =
            request_facts.ghosts().into_iter().chain(flags.ghosts()).chain(absence.ghosts()).collect();
        let schema = self
            .schema
            .clone()
            .with_flags(absence.attributes())
            .without_unread(|name| request_facts.mentions.reads(name))
            .compile(request_facts.resource_type(), ghosts, request_facts.mentions.names_actions)?;
        let named =
            allowing.iter().chain(&denying).flat_map(|(_, condition)| strings_in(condition)).collect();
        let denying = compile(denying, &schema)?;
        Ok(Search {
            side: self.side,
            request_facts,
            replay,
            flags,
            grammars,
            schema,
            allowing,
            denying,
            wishes,
            learnt: BTreeSet::new(),
            named,
        })
    }
}

impl<R: AsyncFn(&Value) -> Option<Replay>> Search<'_, R> {
    /// `None` means that no request meets the question and `extra`.
    async fn find(
        &mut self,
        solver: &mut Solver,
        extra: Option<&Arc<Expr>>,
    ) -> Result<Option<Value>, Unknown> {
        let (deadline, mut guesses, mut conflicts) = (Instant::now() + solver.timeout(), 0, 0);
        self.named.extend(extra.into_iter().flat_map(|extra| strings_in(extra)));
        let (mut untried, mut assumed) = (self.wishes.clone(), Vec::new());
        let mut may_wish_again = true;
        while guesses <= MAX_GUESSES {
            let demands =
                extra.into_iter().chain(&assumed).map(|demand| (Effect::Forbid, negated(demand.clone())));
            let allowing = compile(self.allowing.iter().cloned().chain(demands), &self.schema)?;
            let Some(env) = solver.find(&allowing, &self.denying, deadline).await? else {
                // A wish may be what rules the requests out, so only a search without wishes proves anything.
                if assumed.is_empty() {
                    return Ok(None);
                }
                // The first two wishes matter most, and may not be the ones that cannot be met.
                if std::mem::take(&mut may_wish_again) {
                    untried = self.wishes.iter().take(2).cloned().collect();
                }
                assumed.clear();
                continue;
            };
            let (mut model, known) = (Model::of(env)?, self.learnt.len() + self.named.len());
            remove_absent(&mut model, self.request_facts.schema.user_type());
            let unmet: Vec<_> = untried.extract_if(.., |wish| !model.meets(wish)).collect();
            if !unmet.is_empty() {
                assumed.extend(unmet.iter().map(|wish| parse(wish)).collect::<Result<Vec<_>, _>>()?);
                continue;
            }
            let grammars: Vec<_> =
                self.grammars.iter().filter(|grammar| model.meets(&grammar.premise)).collect();
            let strings = Strings { model: &model, flags: &self.flags, named: &self.named };
            match strings.realize(&grammars)? {
                Outcome::Conflicts(mut facts) => {
                    conflicts += 1;
                    // One by one, a hundred patterns would take a hundred rounds.
                    if conflicts == CONFLICTS_BEFORE_LINKING {
                        facts.extend(strings.links(&self.grammars)?);
                    }
                    self.learn(facts)?;
                }
                Outcome::Disagreement(values) => {
                    tracing::debug!(?values, context = %model.context, "the grammars disagree");
                    guesses += 1;
                    self.named.extend(values);
                }
                Outcome::Real(texts) => {
                    let reading = Reading {
                        model: &model,
                        texts: &texts,
                        request_facts: &self.request_facts,
                        side: self.side,
                    };
                    if let Some(case) =
                        plainest(reading.cases(), self.request_facts.mentions, &self.replay).await
                    {
                        return Ok(Some(case));
                    }
                    guesses += 1;
                    let facts = [
                        facts_about_form(&model, self.request_facts.mentions),
                        self.facts_about_tenant(&reading),
                    ];
                    self.learn(facts.concat())?;
                }
            }
            if self.learnt.len() + self.named.len() == known {
                break;
            }
        }
        Err(Unknown::NotReplayed)
    }

    async fn try_hints(&mut self, solver: &mut Solver, hints: &[Arc<Expr>]) -> Result<Value, Unknown> {
        for hint in hints {
            match self.find(solver, Some(hint)).await {
                Ok(Some(found)) => return Ok(found),
                Ok(None) | Err(Unknown::NotReplayed) => {}
                Err(other) => return Err(other),
            }
        }
        Err(Unknown::NotReplayed)
    }

    fn learn(&mut self, facts: Vec<String>) -> Result<(), Unknown> {
        for fact in facts.into_iter().filter(|fact| self.learnt.insert(fact.clone())) {
            tracing::debug!(fact, "learnt");
            let fact = parse(&fact)?;
            self.named.extend(strings_in(&fact));
            self.allowing.push((Effect::Forbid, negated(fact)));
        }
        Ok(())
    }

    /// Ties a tenant that the route makes of several parts to its parameters, for the model's values.
    fn facts_about_tenant(&self, reading: &Reading<'_>) -> Vec<String> {
        let template =
            self.request_facts.request_set.resource().and_then(|resource| resource.tenant.as_deref());
        let Some(template @ [_, _, ..]) = template else { return Vec::new() };
        let values = [
            fill_plain(template, &reading.params()),
            reading.real(reading.model.ghost(RESOURCE_TENANT)).to_owned(),
        ];
        values.iter().map(|value| tie_tenant(template, value)).collect()
    }
}

fn strings_in(condition: &Expr) -> Vec<String> {
    let text = |expression: &Expr| match expression {
        Expr::Literal(Literal::String(text)) => Some(text.to_string()),
        _ => None,
    };
    subexpressions(condition).into_iter().filter_map(text).collect()
}

/// Rules out each malformed value in the model's context, such as a serial number that is not hex.
fn facts_about_form(model: &Model, mentions: &Mentions) -> Vec<String> {
    let mut facts = Vec::new();
    for (record, name, _) in FORMED.into_iter().filter(|(_, name, _)| mentions.reads(name)) {
        let (subject, is_there) =
            (format!("context.{record}.{name}"), format!("context has {record}.{name}"));
        let is_malformed = |text: &&str| !has_form(&["context", record, name], text);
        match model.context.get(record).and_then(|record| record.get(name)) {
            Some(Value::Array(items)) => {
                let malformed = items.iter().filter_map(Value::as_str).filter(is_malformed);
                facts
                    .extend(malformed.map(|text| {
                        implies(&is_there, not(format!("{subject}.contains({})", quoted(text))))
                    }));
            }
            single => {
                let malformed = single.and_then(Value::as_str).filter(is_malformed);
                facts.extend(malformed.map(|text| implies(&is_there, not(equals(&subject, text)))));
            }
        }
    }
    facts
}
