//! Looks for a real request that some rules allow and others do not.
//!
//! When what the solver finds cannot be real, it is told the fact that this breaks, and is asked again.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Instant, SystemTime},
};

use axess_cedar::inspect::{has_form, subexpressions};
use cedar_policy::{
    RequestEnv,
    pst::{Effect, Expr, Literal},
};
use cedar_policy_symcc::{CompiledPolicySet, CompiledSchema};
use serde_json::Value;

use super::{
    absence::{Absence, remove_absent},
    callers::Callers,
    constraints::{PERCENT_IN_PARAMETER, SLASH_IN_PARAMETER},
    formula::{Pattern, equals, implies, not},
    grammar::{self, Grammar},
    mentions::Mentions,
    model::Model,
    patterns::Flags,
    request_facts::{RESOURCE_TENANT, RequestFacts, tie_tenant},
    request_set::{RequestSet, fill_plain},
    route_demands::{self, meets},
    rules::{Rule, as_plain_cedar},
    schema::{RequestSchema, TenantAttribute},
    side::Side,
    simplify::{Replay, first_real, plainest},
    solver::{Solver, compile},
    strings::{Outcome, Strings},
    syntax::{negated, parse},
    verdict::Unknown,
    wishes::{self, Refused, Wishes},
    witness::{ALWAYS_FORMED, Reading},
};

/// How many of the solver's requests may fail to replay before a search gives up.
const MAX_GUESSES: usize = 6;
const MAX_HINTS: usize = 16;

/// One round of a [question](super::question::Question), whose fields these are.
pub(super) struct Problem<'a> {
    pub(super) side: &'a Side,
    pub(super) callers: Callers<'a>,
    /// Whether the solver is told which credentials the config admits.
    pub(super) states_credentials: bool,
    pub(super) request_set: &'a RequestSet<'a>,
    pub(super) schema: &'a RequestSchema,
    pub(super) has_tenant_from_data: bool,
    pub(super) allowing: Vec<Rule>,
    pub(super) required: &'a str,
    pub(super) denying: Vec<Rule>,
    pub(super) denying_needs: &'a str,
    pub(super) hints: &'a [Rule],
    pub(super) is_shown: bool,
    /// Whether a request is likely to be found, as after an earlier round that has found one.
    pub(super) is_expected: bool,
}

pub(super) enum Searched {
    Nothing,
    /// A test case that does what was asked.
    Found(Value),
    /// The solver's requests, none of which does.
    Unreal(Vec<Value>),
}

/// A problem as the solver gets it, with flags in the place of patterns.
struct Search<'a, R> {
    problem: &'a Problem<'a>,
    request_facts: RequestFacts<'a>,
    replay: R,
    deadline: Instant,
    flags: Flags,
    grammars: Vec<Grammar>,
    schema: (CompiledSchema, RequestEnv),
    /// The rules that must allow, and a `forbid` for each fact. A fact holds of every real request.
    allowing: Vec<(Effect, Arc<Expr>)>,
    denying: CompiledPolicySet,
    hints: Vec<Arc<Expr>>,
    wishes: Vec<String>,
    distinct_texts: String,
    /// The facts that were learnt.
    learnt: BTreeSet<String>,
    /// The string literals in the rules and the facts.
    named: BTreeSet<String>,
}

impl<'a> Problem<'a> {
    /// `replay` says whether a case does what is asked.
    pub(super) async fn search(
        &self,
        solver: &mut Solver,
        deadline: Instant,
        refused: &mut Refused,
        replay: &impl AsyncFn(&Value) -> Option<Replay>,
    ) -> Result<Searched, Unknown> {
        let mut mentions = Mentions::of(self.allowing.iter().chain(&self.denying).chain(self.hints));
        mentions.attributes.extend(self.states_credentials.then(|| "token".into()));
        mentions.attributes.extend(self.read_by_demands()?);
        let mut search = self.start(self.request_facts(&mentions)?, deadline, replay)?;
        let strings = Strings { flags: &search.flags, named: &search.named };
        // One by one, a hundred patterns would take a hundred rounds.
        search.learn([strings.links(&search.grammars)?, strings.patterns_of_named_ids()].concat())?;
        let mut unreal = match search.find(solver, None, refused).await? {
            Searched::Unreal(cases) => cases,
            answer => return Ok(answer),
        };
        for hint in search.hints.clone() {
            match search.find(solver, Some(&hint), &mut refused.clone()).await? {
                found @ Searched::Found(_) => return Ok(found),
                Searched::Unreal(cases) => unreal.extend(cases),
                Searched::Nothing => {}
            }
        }
        Ok(Searched::Unreal(unreal))
    }

    /// The names that either route's demands on a token's claims read.
    fn read_by_demands(&self) -> Result<BTreeSet<String>, Unknown> {
        let tests = self.request_set.route().map(meets).into_iter().chain([self.denying_needs.to_owned()]);
        let rules: Vec<_> = tests.map(|test| Rule::permit(&test)).collect::<Result<_, _>>()?;
        Ok(Mentions::of(&rules)
            .attributes
            .into_iter()
            .filter(|name| route_demands::CLAIMS.contains(&name.as_str()))
            .collect())
    }

    fn request_facts(&'a self, mentions: &'a Mentions) -> Result<RequestFacts<'a>, Unknown> {
        let has_tenant = self.has_tenant_from_data
            || self.request_set.resource().is_some_and(|resource| resource.tenant.is_some());
        let kind = self.request_set.target().map_or("", |(_, kind)| kind);
        // The entities that are in several tenants are written only into a rule that names the group.
        let may_be_shared = mentions.reads_data && self.side.members.in_several_tenants().next().is_some();
        let has_one_tenant = !may_be_shared && !self.side.may_get_tenant_from_token(kind);
        let request_facts = RequestFacts {
            request_set: self.request_set,
            schema: self.schema,
            mentions,
            has_tenant,
            has_one_tenant,
        };
        let may_be_placed = self.request_set.route().is_none()
            && self.schema.declarations().ancestors(kind).contains("Tenant");
        // The engine decides such a request twice, with and without the attribute, and the solver cannot.
        if (has_tenant || may_be_placed)
            && mentions.tests_resource_for_tenant
            && self.schema.declarations().tenant_attribute(kind) == TenantAttribute::Neither
        {
            return Err(Unknown::Unsupported(format!(
                "`has tenant` on what may be the resource, where {kind} does not declare it"
            )));
        }
        Ok(request_facts)
    }

    fn start<R>(
        &'a self,
        request_facts: RequestFacts<'a>,
        deadline: Instant,
        replay: R,
    ) -> Result<Search<'a, R>, Unknown> {
        let (mentions, mut flags) = (request_facts.mentions, Flags::default());
        let mut absence = Absence::new(&request_facts);
        let (allowing, denying) = (absence.restate(&self.allowing)?, absence.restate(&self.denying)?);
        let mut with_flags = |rules: &[Rule]| {
            let conditions = as_plain_cedar(rules).into_iter();
            conditions
                .map(|(effect, condition)| Ok((effect, flags.replace_in(&condition)?)))
                .collect::<Result<Vec<_>, Unknown>>()
        };
        let (mut allowing, mut denying) = (with_flags(&allowing)?, with_flags(&denying)?);
        let hints = with_flags(self.hints.get(..MAX_HINTS).unwrap_or(self.hints))?;
        let wishes = self.wishes(&request_facts, &absence, &mut flags)?;

        let mut as_forbid =
            |fact: &str| Ok::<_, Unknown>((Effect::Forbid, negated(flags.replace_in(&parse(fact)?)?)));
        for fact in self.facts(&request_facts).into_iter().chain([absence.in_cedar(self.side)]) {
            allowing.push(as_forbid(&fact)?);
        }
        denying.push(as_forbid(self.denying_needs)?);

        if self.allowing.iter().chain(&self.denying).any(|rule| has_marker(&rule.condition)) {
            return Err(Unknown::Unsupported("the characters U+E000 and U+E001".into()));
        }
        let mut grammars = grammar::of_callers(self.callers.possible);
        grammars.push(grammar::of_path(self.request_set));
        grammars.extend(grammar::of_others(mentions, &flags));
        for grammar in &mut grammars {
            grammar.premise = format!("({})", flags.replace_in(&parse(&grammar.premise)?)?);
        }
        let ghosts =
            request_facts.ghosts().into_iter().chain(flags.ghosts()).chain(absence.ghosts()).collect();
        let schema =
            self.schema.clone().with_flags(absence.attributes()).without_unread(|name| mentions.reads(name));
        let schema = schema.compile(request_facts.resource_type(), ghosts, mentions.names_actions)?;
        Ok(Search {
            problem: self,
            named: allowing.iter().chain(&denying).flat_map(|(_, condition)| strings_in(condition)).collect(),
            denying: compile(denying, &schema)?,
            hints: hints.into_iter().map(|(_, condition)| condition).collect(),
            learnt: BTreeSet::new(),
            distinct_texts: wishes::distinct_texts(&request_facts),
            request_facts,
            replay,
            deadline,
            flags,
            grammars,
            schema,
            allowing,
            wishes,
        })
    }

    fn facts(&self, request_facts: &RequestFacts<'_>) -> [String; 6] {
        let (callers, mentions) = (self.callers, request_facts.mentions);
        [
            callers.facts(mentions, SystemTime::now()),
            if self.states_credentials { callers.admits() } else { callers.is_not_banned() },
            if self.states_credentials && !callers.bans.is_empty() {
                callers.delegation_condition().0
            } else {
                "true".into()
            },
            callers.tenant_claims(|name| mentions.reads(name) && self.schema.has_text_claim(name)),
            request_facts.in_cedar(),
            self.required.to_owned(),
        ]
    }

    /// The most important come first. `flags` must hold only the rules' own patterns so far.
    fn wishes(
        &self,
        request_facts: &RequestFacts<'_>,
        absence: &Absence<'_>,
        flags: &mut Flags,
    ) -> Result<Vec<String>, Unknown> {
        let rules = self.allowing.iter().chain(&self.denying);
        let texts = rules.flat_map(|rule| strings_in(&rule.condition)).collect();
        let mut wishes = Vec::from(absence.wishes());
        wishes.extend(
            wishes::few_privileges(request_facts, &texts, flags).into_iter().filter(|_| self.is_shown),
        );
        wishes.extend(wishes::plain_credentials(self.callers, request_facts));
        wishes.extend(wishes::easy_reading(request_facts));
        wishes.iter().map(|wish| Ok(format!("({})", flags.replace_in(&parse(wish)?)?))).collect()
    }
}

impl<R: AsyncFn(&Value) -> Option<Replay>> Search<'_, R> {
    /// Looks among the requests that also meet `extra`.
    async fn find(
        &mut self,
        solver: &mut Solver,
        extra: Option<&Arc<Expr>>,
        refused: &mut Refused,
    ) -> Result<Searched, Unknown> {
        self.named.extend(extra.into_iter().flat_map(|extra| strings_in(extra)));
        let (mut wishes, mut guesses, mut unreal) =
            (Wishes::new(self.wishes.clone(), refused, self.problem.is_expected), 0, Vec::new());
        while guesses <= MAX_GUESSES {
            let mut solve = async |wishes: &str| self.solve(solver, extra, wishes).await;
            let Some(mut model) = wishes.any_model(&mut solve).await? else { return Ok(Searched::Nothing) };
            // Texts that are equal by chance give conflicts that say nothing about the question.
            if wishes.has_open() && !model.meets(&self.distinct_texts) {
                model = solve(&self.distinct_texts).await?.unwrap_or(model);
            }
            let mut outcome = self.realize(&model)?;
            // Wishes cost several rounds with the solver, which a model that cannot be real is not worth.
            if wishes.has_open() && !matches!(outcome, Outcome::Conflicts(_)) {
                model = wishes.improve(model, &mut solve).await?;
                outcome = self.realize(&model)?;
            }
            remove_absent(&mut model, self.request_facts.schema.user_type());
            let known = self.learnt.len() + self.named.len();
            match outcome {
                Outcome::Conflicts(facts) => self.learn(facts)?,
                Outcome::Disagreement(values) => {
                    tracing::debug!(?values, context = %model.context, "the grammars disagree");
                    guesses += 1;
                    self.named.extend(values);
                }
                Outcome::Real(texts) => {
                    let (request_facts, side) = (&self.request_facts, self.problem.side);
                    let reading =
                        Reading { model: &model, texts: &texts, named: &self.named, request_facts, side };
                    let cases = reading.cases();
                    if let Some((case, quality)) = first_real(&cases, &self.replay).await {
                        if !self.problem.is_shown {
                            return Ok(Searched::Found(case));
                        }
                        return Ok(Searched::Found(
                            plainest(case, quality, request_facts.mentions, &self.replay).await,
                        ));
                    }
                    guesses += 1;
                    unreal.extend(cases);
                    let facts =
                        [facts_about_form(&model, request_facts.mentions), self.facts_about_tenant(&reading)];
                    self.learn(facts.concat())?;
                }
            }
            if self.learnt.len() + self.named.len() == known {
                break;
            }
        }
        Ok(Searched::Unreal(unreal))
    }

    async fn solve(
        &self,
        solver: &mut Solver,
        extra: Option<&Arc<Expr>>,
        wishes: &str,
    ) -> Result<Option<Model>, Unknown> {
        let demands = extra.cloned().into_iter().chain([parse(wishes)?]);
        let forbids = demands.map(|demand| (Effect::Forbid, negated(demand)));
        let allowing = compile(self.allowing.iter().cloned().chain(forbids), &self.schema)?;
        solver.find(&allowing, &self.denying, self.deadline).await?.map(Model::of).transpose()
    }

    fn realize(&self, model: &Model) -> Result<Outcome, Unknown> {
        let grammars: Vec<_> = self.grammars.iter().filter(|grammar| model.meets(&grammar.premise)).collect();
        Strings { flags: &self.flags, named: &self.named }.realize(model, &grammars)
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
        let Some(template @ [_, _, ..]) = self.request_facts.request_set.tenant_template() else {
            return Vec::new();
        };
        let values = [
            fill_plain(template, &reading.params()),
            reading.real(reading.model.ghost(RESOURCE_TENANT)).to_owned(),
        ];
        values.iter().map(|value| tie_tenant(template, value)).collect()
    }
}

/// Whether it has a character that stands for something else in a path.
fn has_marker(condition: &Expr) -> bool {
    let is_marker = |character: char| [SLASH_IN_PARAMETER, PERCENT_IN_PARAMETER].contains(&character);
    subexpressions(condition).into_iter().any(|expression| match expression {
        Expr::Literal(Literal::String(text)) => text.contains(is_marker),
        Expr::Literal(Literal::EntityUID(uid)) => uid.eid.contains(is_marker),
        Expr::Like { pattern, .. } => Pattern::of_like(pattern).elements().flatten().any(is_marker),
        _ => false,
    })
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
    for (record, name) in ALWAYS_FORMED.into_iter().filter(|(_, name)| mentions.reads(name)) {
        let text = model.context.get(record).and_then(|record| record.get(name)?.as_str());
        let malformed = text.filter(|text| !has_form(&["context", record, name], text));
        let is_there = format!("context has {record}.{name}");
        facts.extend(
            malformed.map(|text| implies(is_there, not(equals(&format!("context.{record}.{name}"), text)))),
        );
    }
    facts
}
