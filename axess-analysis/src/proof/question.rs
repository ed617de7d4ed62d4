//! A question about some requests, and how much of a config the solver needs to answer it.
//!
//! The solver is fast on a few policies and slow on a hundred. So a question starts without most of what can only
//! rule requests out. If none is left even then, there is none. If one is found and the real layer decides it
//! otherwise, the question gains the policies, bans or groups that were the cause, and is asked again.

use std::collections::BTreeSet;

use axess_core::{IdPattern, SpiffeId};
use cedar_policy::{EntityUid, pst::Effect};
use serde_json::Value;

use super::{
    formula::{CALLER_ID, all, equals, ghost, not, quoted, same},
    members::{Name, name_of},
    memo::{Key, RouteKey},
    mentions::Mentions,
    request_facts::RESOURCE_TENANT,
    request_set::RequestSet,
    rules::Rule,
    schema::RequestSchema,
    search::{Problem, Searched},
    side::Side,
    simplify::Replay,
    solver::Solver,
    verdict::Unknown,
    wishes::Refused,
};

/// So few rules are cheaper to state than to learn.
const FEW_RULES: usize = 4;
/// After this many rounds, a question gains all policies.
const MAX_ROUNDS: usize = 12;

#[derive(Clone)]
pub(super) struct Question<'a> {
    /// The config whose callers, routes and entities the request must fit.
    pub(super) side: &'a Side,
    /// The config that `denying` is of, if that is another.
    pub(super) other_side: Option<&'a Side>,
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
    /// The names of the policies that it starts with, because they are likely to matter.
    pub(super) likely: BTreeSet<String>,
    /// Conditions to try one at a time, if nothing real is found without them.
    pub(super) hints: Vec<Rule>,
    /// Whether a person will read the example as a fault, so that it is worth making plain. Otherwise one is expected.
    pub(super) is_shown: bool,
}

/// What the solver is told, of all that can rule a request out.
#[derive(Default)]
struct Extent {
    /// The names of the allowing side's forbids and the denying side's permits.
    policies: BTreeSet<String>,
    bans: BTreeSet<IdPattern>,
    /// The static entities whose groups it knows.
    members: BTreeSet<Name>,
    stage: Stage,
}

/// Each stage adds to those before it.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Stage {
    /// The allowing side is taken to have a `permit` for every request.
    #[default]
    Start,
    Permits,
    /// Which credentials the config admits.
    Credentials,
    AllPolicies,
}

impl<'a> Question<'a> {
    /// Whether `allowing` allows any request of the set.
    pub(super) fn new(side: &'a Side, request_set: &'a RequestSet<'a>, allowing: Vec<Rule>) -> Self {
        Self {
            side,
            other_side: None,
            request_set,
            schema: side.schema(request_set.target()),
            has_tenant_from_data: false,
            allowing,
            required: "true".into(),
            denying: Vec::new(),
            denying_needs: "true".into(),
            likely: BTreeSet::new(),
            hints: Vec::new(),
            is_shown: true,
        }
    }

    /// Such a request as a test case, or `None` if there is none. `replay` says whether a case does what is asked.
    pub(super) async fn answer(
        &self,
        solver: &mut Solver,
        replay: impl AsyncFn(&Value) -> Option<Replay>,
    ) -> Result<Option<Value>, Unknown> {
        if self.permits().next().is_none() {
            return Ok(None);
        }
        solver.check_time()?;
        let (RequestSet::Route(on), Some(key)) = (self.request_set, self.key()) else {
            return self.ask(solver, &replay).await;
        };
        match solver.memo.recall(&key, on) {
            Some(None) => return Ok(None),
            Some(Some((case, quality))) if replay(&case).await.is_some_and(|found| found <= quality) => {
                return Ok(Some(case));
            }
            Some(Some(_)) | None => {}
        }
        let answer = self.ask(solver, &replay).await?;
        let quality = if let Some(case) = &answer { replay(case).await } else { None };
        solver.memo.remember(key, on, answer.clone().map(|case| (case, quality.unwrap_or(Replay::Clean))));
        Ok(answer)
    }

    fn key(&self) -> Option<Key> {
        let RequestSet::Route(on) = self.request_set else { return None };
        // A route to an enumerated type may have no request at all, which says nothing about another.
        if self
            .request_set
            .target()
            .is_some_and(|(_, kind)| !self.side.declarations.listed_ids(kind).is_empty())
        {
            return None;
        }
        let required = Rule::permit(&self.required).ok()?;
        let mut mentions = Mentions::of(self.allowing.iter().chain(&self.denying).chain([&required]));
        mentions.reads_resource |= mentions.attributes.contains(RESOURCE_TENANT);
        Some(Key {
            route: RouteKey::of(on, &mentions)?,
            config: self.side.config.clone(),
            rules: [self.allowing.clone(), self.denying.clone()],
            conditions: [self.required.clone(), self.denying_needs.clone()],
            context: self.schema.context.clone(),
            has_tenant: self.has_tenant_from_data,
        })
    }

    fn permits(&self) -> impl Iterator<Item = &Rule> {
        self.allowing.iter().filter(|rule| rule.effect == Effect::Permit)
    }

    async fn ask(
        &self,
        solver: &mut Solver,
        replay: &impl AsyncFn(&Value) -> Option<Replay>,
    ) -> Result<Option<Value>, Unknown> {
        let mut extent = Extent { policies: self.likely.clone(), ..Extent::default() };
        if self.permits().count() <= FEW_RULES {
            extent.stage = Stage::Permits;
        }
        let optional: Vec<_> = self.optional_rules().filter_map(|rule| rule.policy.as_deref()).collect();
        extent
            .policies
            .extend(optional.iter().filter(|_| optional.len() <= FEW_RULES).map(|name| (*name).to_owned()));
        let (deadline, mut refused) = (solver.deadline_of_question(), Refused::new());
        for round in 0.. {
            let bans = Vec::from_iter(extent.bans.iter().cloned());
            let problem =
                Problem { is_expected: round > 0 || !self.is_shown, ..self.problem(&extent, &bans)? };
            let unreal = match problem.search(solver, deadline, &mut refused, replay).await? {
                Searched::Nothing => return Ok(None),
                Searched::Found(case) => return Ok(Some(case)),
                Searched::Unreal(cases) => cases,
            };
            let known = extent.size();
            for case in &unreal {
                self.add_causes(case, &mut extent).await;
            }
            extent.policies.retain(|name| optional.contains(&name.as_str()) || self.likely.contains(name));
            if round == MAX_ROUNDS {
                extent.policies.extend(optional.iter().map(|name| (*name).to_owned()));
            }
            if extent.size() > known && round < 4 * MAX_ROUNDS {
                continue;
            }
            let has_all =
                self.hints.is_empty() && optional.iter().all(|name| extent.policies.contains(*name));
            extent.stage = match extent.stage {
                Stage::Start => Stage::Permits,
                Stage::Permits => Stage::Credentials,
                Stage::Credentials if !has_all => Stage::AllPolicies,
                Stage::Credentials | Stage::AllPolicies => break,
            };
        }
        Err(Unknown::NotReplayed)
    }

    /// The rules that can only make the answer "none".
    fn optional_rules(&self) -> impl Iterator<Item = &Rule> {
        let forbids = self.allowing.iter().filter(|rule| rule.effect == Effect::Forbid);
        forbids.chain(self.denying.iter().filter(|rule| rule.effect == Effect::Permit))
    }

    fn problem<'p>(&'p self, extent: &Extent, bans: &'p [IdPattern]) -> Result<Problem<'p>, Unknown> {
        let is_stated = |rule: &Rule| {
            extent.stage == Stage::AllPolicies
                || rule.policy.as_deref().is_none_or(|name| extent.policies.contains(name))
        };
        let stated = |rules: &[Rule], always: Effect| {
            Vec::from_iter(rules.iter().filter(|rule| rule.effect == always || is_stated(rule)).cloned())
        };
        let (mut allowing, denying) =
            (stated(&self.allowing, Effect::Permit), stated(&self.denying, Effect::Forbid));
        if extent.stage == Stage::Start {
            allowing.retain(|rule| rule.effect == Effect::Forbid);
            allowing.push(Rule::permit_all());
        }
        let mentions = Mentions::of(allowing.iter().chain(&denying));
        for member in &extent.members {
            allowing.extend(self.groups_as_rule(member, &mentions)?);
        }
        Ok(Problem {
            side: self.side,
            callers: self.side.callers().with_bans(bans),
            states_credentials: extent.stage >= Stage::Credentials,
            request_set: self.request_set,
            schema: &self.schema,
            has_tenant_from_data: self.has_tenant_from_data,
            allowing,
            required: &self.required,
            denying,
            denying_needs: &self.denying_needs,
            hints: if extent.stage == Stage::AllPolicies { &self.hints } else { &[] },
            is_shown: self.is_shown,
            is_expected: false,
        })
    }

    /// Adds what may have made the real layer decide this case otherwise than the solver.
    async fn add_causes(&self, case: &Value, extent: &mut Extent) {
        let ids = ["/caller", "/relay", "/token/subject", "/token/actor"].into_iter();
        for id in ids.filter_map(|pointer| case.pointer(pointer)?.as_str()?.parse::<SpiffeId>().ok()) {
            extent.bans.extend(self.side.callers().bans.iter().filter(|ban| ban.matches(&id)).cloned());
        }
        for side in [self.side].into_iter().chain(self.other_side) {
            let Some(found) = side.replay(case).await else { continue };
            let caller = found.caller.map(|caller| ("Workload".to_owned(), caller.workload_id.to_string()));
            let resource =
                found.resource.and_then(|name| name.parse::<EntityUid>().ok()).map(|uid| name_of(&uid));
            let is_unwritten = |member: &Name| {
                self.side
                    .members
                    .groups_of(member)
                    .iter()
                    .any(|group| !self.side.members.are_all_written(group))
            };
            extent.members.extend(caller.into_iter().chain(resource).filter(is_unwritten));
            extent.policies.extend(found.policies);
        }
    }

    /// Rules out that the caller or the resource is this static entity, and is not in its groups.
    fn groups_as_rule(&self, member: &Name, mentions: &Mentions) -> Result<Option<Rule>, Unknown> {
        let literal = |(kind, id): &Name| format!("{kind}::{}", quoted(id));
        let (variable, is_it) = match member {
            (kind, id) if kind == "Workload" => ("principal", equals(&ghost(CALLER_ID), id)),
            _ => ("resource", same("resource", literal(member))),
        };
        // Where two configs differ, the rules say which groups it is in.
        let elsewhere = self.other_side.map(|other| other.members.groups_of(member));
        let mut groups = self.side.members.groups_of(member);
        groups.retain(|group| elsewhere.as_ref().is_none_or(|groups| groups.contains(group)));
        groups.retain(|(kind, id)| mentions.ids_of(kind).any(|named| named == id));
        let is_in_all = all(groups.iter().map(|group| format!("{variable} in {}", literal(group))));
        (!groups.is_empty()).then(|| Rule::forbid(&all([is_it, not(is_in_all)]))).transpose()
    }
}

impl Extent {
    fn size(&self) -> usize {
        self.policies.len() + self.bans.len() + self.members.len()
    }
}
