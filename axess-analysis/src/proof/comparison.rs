//! Whether two configs allow the same requests.
//!
//! Each direction is a separate question: is there a request that the allowing side allows, and the denying side
//! does not? Where the two give Cedar different inputs, the denying side is taken to deny everything. The solver
//! then misses no difference, and replaying its requests discards those that show none.

use std::collections::{BTreeSet, HashMap};

use axess::{BoxError, Reason};
use axess_cedar::route::{DemandSummary, Part, ResourceSummary, RouteSummary};
use cedar_policy::{EntityUid, pst::Effect};
use serde_json::{Value, json};

use super::{
    callers::meets,
    example::example,
    formula::{all, any, implies, not, quoted},
    mentions::Mentions,
    regions::{Region, regions},
    request_set::{Params, RequestSet, fill_plain, resource_of, shares_segment, target_of},
    rules::{Rule, RuleSet},
    schema::{RequestSchema, is_required, members},
    search::Question,
    settings,
    side::{Side, is_workload, parents_in, with_provider_if_needed},
    simplify::Replay,
    solver::Solver,
    verdict::{Finding, Progress, Unknown, Verdict},
};

/// One direction of the comparison.
struct Direction<'a> {
    allowing: &'a Side,
    denying: &'a Side,
    /// What it means if `allowing` allows more.
    verdict: Verdict,
    /// The static entities that differ.
    changed: Vec<&'a EntityUid>,
}

/// Some requests, and what the denying side asks about them.
struct Pair<'a> {
    request_set: RequestSet<'a>,
    /// `None` means that it maps no such request, or has no such action.
    counterpart: Option<Counterpart<'a>>,
    /// See [`Region::is_crossed`].
    is_crossed: bool,
}

struct Counterpart<'a> {
    /// A check in a handler has none.
    route: Option<&'a RouteSummary>,
    target: Option<(&'a str, &'a str)>,
    /// The parameters of one request, on the allowing side and on this one.
    samples: [Params; 2],
}

/// For each route, whether access has widened, narrowed, both or neither.
pub(super) async fn compare(
    old: &Side,
    new: &Side,
    solver: &mut Solver,
    progress: &dyn Progress,
) -> Result<Vec<Finding>, BoxError> {
    let mut findings = settings::compare(old, new);
    let directions =
        [Direction::new(new, old, Verdict::Widened), Direction::new(old, new, Verdict::Narrowed)];
    let (mut titles, mut pairs) = (Vec::new(), HashMap::<_, Vec<_>>::new());
    for direction in &directions {
        for pair in direction.pairs() {
            let title = pair.request_set.title();
            if !pairs.contains_key(&title) {
                titles.push(title.clone());
            }
            pairs.entry(title).or_default().push((direction, pair));
        }
    }
    for (done, title) in titles.iter().enumerate() {
        progress.show(done, titles.len(), title);
        let (mut differences, mut unknown) = (Vec::<Finding>::new(), Vec::new());
        for (direction, pair) in pairs.get(title).into_iter().flatten() {
            if differences.iter().any(|found| found.verdict == direction.verdict) {
                continue;
            }
            match direction.find(pair, solver).await {
                Ok(None) => {}
                Ok(Some(witness)) => differences.push(direction.describe(pair, &witness, new).await),
                Err(why) => unknown.push((direction.verdict, why)),
            }
        }
        unknown.retain(|(verdict, _)| differences.iter().all(|found| found.verdict != *verdict));
        unknown.dedup_by_key(|(verdict, _)| *verdict);
        if differences.is_empty() && unknown.is_empty() {
            findings.push(Finding::new(title, Verdict::Same));
        }
        findings.extend(differences);
        for (verdict, why) in unknown {
            let way = if verdict == Verdict::Widened { "widened" } else { "narrowed" };
            findings.push(Finding::new(title, Verdict::Unknown).because(format!("it may have {way}: {why}")));
        }
    }
    if findings.iter().all(|finding| finding.verdict == Verdict::Same) {
        findings.extend(settings::compare_readings(old, new));
    }
    Ok(findings)
}

impl<'a> Direction<'a> {
    fn new(allowing: &'a Side, denying: &'a Side, verdict: Verdict) -> Self {
        let content = |side: &'a Side, uid: &EntityUid| {
            let entry = side.entities.get(uid);
            let data = ["attrs", "tags"].map(|key| entry.and_then(|entry| entry.get(key)));
            // A workload's groups are written into the rules.
            (data, entry.filter(|_| !is_workload(uid)).map(parents_in))
        };
        let all: BTreeSet<_> = allowing.entities.keys().chain(denying.entities.keys()).collect();
        let changed = all.into_iter().filter(|uid| content(allowing, uid) != content(denying, uid)).collect();
        Self { allowing, denying, verdict, changed }
    }

    fn pairs(&self) -> Vec<Pair<'a>> {
        let in_region = |Region { on_route, other_route, samples, is_crossed }| Pair {
            is_crossed,
            request_set: RequestSet::Route(on_route),
            counterpart: other_route.map(|route| Counterpart {
                route: Some(route),
                target: target_of(route),
                samples,
            }),
        };
        let in_handler = |request_set: RequestSet<'a>| {
            let target = request_set.target().filter(|target| self.denying.can_ask(*target));
            Pair {
                counterpart: target.map(|_| Counterpart { route: None, target, samples: Default::default() }),
                request_set,
                is_crossed: false,
            }
        };
        let routes = regions(&self.allowing.routes, &self.denying.routes).into_iter().map(in_region);
        routes.chain(self.allowing.handler_checks().into_iter().map(in_handler)).collect()
    }

    /// A request that only the allowing side allows.
    async fn find(&self, pair: &Pair<'_>, solver: &mut Solver) -> Result<Option<Value>, Unknown> {
        let Pair { request_set, counterpart, is_crossed } = pair;

        if counterpart
            .as_ref()
            .and_then(|counterpart| counterpart.route)
            .is_some_and(|route| route.demand == DemandSummary::Public)
        {
            return Ok(None);
        }
        if request_set.is_public() {
            let anonymous = json!({ "request": request_set.sample_request() });
            return self.replay(pair, &anonymous).await.map(|_| Some(anonymous)).ok_or(Unknown::NotReplayed);
        }
        if let Some(witness) = self.find_with_dot_segment(pair, solver).await? {
            return Ok(Some(witness));
        }
        let mut question =
            Question::new(self.allowing, request_set, self.allowing.rules(request_set.target())?);
        let obstacle = match counterpart {
            Some(counterpart) => self.add_denying_side(&mut question, counterpart)?,
            None => is_crossed.then_some("a route of the other table takes some of its requests"),
        };
        let permits: Vec<_> =
            question.allowing.iter().filter(|rule| rule.effect == Effect::Permit).cloned().collect();
        if permits.is_empty() {
            return Ok(None);
        }
        question.hints.extend(permits);
        match (question.answer(solver, async |witness| self.replay(pair, witness).await).await, obstacle) {
            (Err(Unknown::NotReplayed), Some(obstacle)) => Err(Unknown::NotComparable(obstacle)),
            (answer, _) => answer,
        }
    }

    /// The solver's paths never have a `..`. If only the denying side refuses one, this adds it to an allowed request.
    async fn find_with_dot_segment(
        &self,
        pair: &Pair<'_>,
        solver: &mut Solver,
    ) -> Result<Option<Value>, Unknown> {
        let Pair { request_set, counterpart, .. } = pair;
        let (Some(allowing_route), Some(denying_route)) =
            (request_set.route(), counterpart.as_ref().and_then(|counterpart| counterpart.route))
        else {
            return Ok(None);
        };
        let has_wildcard = allowing_route.path.iter().any(Part::is_wildcard);
        if !has_wildcard
            || self.allowing.refuses_dot_segments(allowing_route)
            || !self.denying.refuses_dot_segments(denying_route)
        {
            return Ok(None);
        }
        let with_dots = |witness: &Value| {
            let mut witness = witness.clone();
            if let Some(Value::String(request)) = witness.get_mut("request") {
                request.insert_str(request.find('?').unwrap_or(request.len()), "/../other");
            }
            witness
        };
        let question = Question::new(self.allowing, request_set, self.allowing.rules(request_set.target())?);
        let found =
            question.answer(solver, async |witness| self.replay(pair, &with_dots(witness)).await).await?;
        Ok(found.as_ref().map(with_dots))
    }

    /// Adds to the question that the denying side must deny. If that cannot be asked exactly, it returns why.
    fn add_denying_side(
        &self,
        question: &mut Question<'_>,
        counterpart: &Counterpart<'_>,
    ) -> Result<Option<&'static str>, Unknown> {
        let rules = self.denying.rules(counterpart.target)?;
        let mentions = Mentions::of(&rules);
        let needs_more = !required_input(&self.denying.schema(counterpart.target), &mentions)
            .is_subset(&required_input(&question.schema, &Mentions::of(&question.allowing)));
        let obstacle = needs_more.then_some("only one config requires a parameter or a header");
        if let Some(obstacle) =
            obstacle.or_else(|| self.obstacle(question.request_set, counterpart, &mentions))
        {
            question.hints = self.hints_at_data(question.request_set)?;
            return Ok(Some(obstacle));
        }
        let Some(schema) =
            question.schema.joined(&self.denying.schema(counterpart.target), &mentions.attributes)
        else {
            return Ok(Some("an attribute has another type"));
        };
        let (allowing_callers, denying_callers) = (self.allowing.callers(), self.denying.callers());
        let compares_tenants = denying_callers.possible.issuers.iter().any(|issuer| issuer.compares_tenants)
            || denying_callers.possible.has_cross_tenant_workloads();
        let is_name_read = mentions.reads_naming() || compares_tenants;
        let renamed = self.renamed(is_name_read);
        let [allowing_demand, denying_demand] =
            [question.request_set.route(), counterpart.route].map(|route| route.map(|route| route.token));
        let mut needs = Vec::from_iter(renamed.iter().map(not));
        needs.extend(
            (allowing_callers.admits() != denying_callers.admits()).then(|| denying_callers.admits()),
        );
        let [allowed, needed] =
            [allowing_callers, denying_callers].map(|callers| callers.delegation_condition().0);
        needs.extend(
            (allowed != needed && allowing_callers.possible.accepts_tokens())
                .then(|| implies(allowed, needed)),
        );
        needs.extend(denying_demand.filter(|_| denying_demand > allowing_demand).and_then(meets));
        // With nothing else to tell the sides apart, only a `permit` that the other lacks can allow more.
        let (allowing_rules, denying_rules) = (RuleSet::of(&question.allowing), RuleSet::of(&rules));
        if needs.is_empty()
            && rules.iter().all(|rule| rule.effect == Effect::Permit || allowing_rules.contains(rule))
        {
            question.allowing.retain(|rule| rule.effect == Effect::Forbid || !denying_rules.contains(rule));
        }
        (question.schema, question.denying, question.denying_needs) = (schema, rules, all(needs));
        Ok(renamed.map(|_| "callers get other tenants or services"))
    }

    /// The requests that the denying side may decide otherwise because it gives other tenants or services.
    fn renamed(&self, is_name_read: bool) -> Option<String> {
        let (allowing, denying) = (self.allowing.callers(), self.denying.callers());
        let mut ways = Vec::from_iter(allowing.is_tied_to_subject_only_by(denying));
        if let Some(caller) = allowing.may_rename(denying) {
            // An actor must be in its subject's tenant, whatever the policies read.
            let of_either = any(allowing.may_move_subject(denying).into_iter().chain([caller.clone()]));
            ways.extend(allowing.is_in_subjects_tenant().map(|is_delegated| all([is_delegated, of_either])));
            ways.extend(is_name_read.then_some(caller));
        }
        (!ways.is_empty()).then(|| any(ways))
    }

    /// Why the denying side's rules cannot be read as being about the allowing side's request.
    fn obstacle(
        &self,
        request_set: &RequestSet<'_>,
        counterpart: &Counterpart<'_>,
        mentions: &Mentions,
    ) -> Option<&'static str> {
        let pattern = |route: Option<&'_ RouteSummary>| route.map(|route| route.pattern.clone());
        let has_same_shape = |a: Option<&RouteSummary>, b: Option<&RouteSummary>| {
            a.zip(b).is_none_or(|(a, b)| {
                let wildcard_from_end =
                    |route: &RouteSummary| route.path.iter().rev().position(Part::is_wildcard);
                a.path.last().map(std::mem::discriminant) == b.path.last().map(std::mem::discriminant)
                    && wildcard_from_end(a) == wildcard_from_end(b)
            })
        };
        if pattern(request_set.route()) != pattern(counterpart.route)
            && (mentions.reads("params")
                || mentions.reads("route")
                || (mentions.reads("path") && !has_same_shape(request_set.route(), counterpart.route)))
        {
            return Some("the route has another pattern, and a policy reads it");
        }
        let has_shared_segment = |route: &RouteSummary| {
            (0..route.path.len()).any(|index| {
                route.path.get(index).and_then(Part::name).is_some() && shares_segment(&route.path, index)
            })
        };
        if pattern(request_set.route()) != pattern(counterpart.route)
            && request_set.route().into_iter().chain(counterpart.route).any(has_shared_segment)
        {
            return Some("another pattern may split a segment elsewhere");
        }
        let (allowing_resource, denying_resource) =
            (request_set.resource(), counterpart.route.and_then(resource_of));
        let checks_data = denying_resource
            .is_some_and(|resource| resource.tenant.is_some() || resource.must_exist == Some(true));
        let [allowing_params, denying_params] = &counterpart.samples;
        let name = |resource: &ResourceSummary, params| {
            (
                resource.entity_type.clone(),
                fill_plain(&resource.id, params),
                resource.tenant.as_ref().map(|tenant| fill_plain(tenant, params)),
            )
        };
        if allowing_resource.map(|resource| name(resource, allowing_params))
            != denying_resource.map(|resource| name(resource, denying_params))
            && (mentions.reads_resource || checks_data)
        {
            return Some("the route names another resource or tenant");
        }
        let strictness = |resource: Option<&ResourceSummary>| {
            resource.map(|resource| resource.must_exist.map_or(1, |is_set| 2 * u8::from(is_set)))
        };
        let may_be_missing = allowing_resource.is_some_and(|resource| resource.must_exist == Some(false));
        if (checks_data || may_be_missing) && strictness(denying_resource) > strictness(allowing_resource) {
            return Some("the route has another `must_exist`");
        }
        if self.may_see_other_user(request_set, mentions) {
            return Some("a user has another entity, tenant or groups");
        }
        let reads_changed_data = mentions.reads_data && !self.changed.is_empty();
        let Some((_, denying_type)) = counterpart.target else {
            return reads_changed_data.then_some("the static entities differ");
        };
        let [allowing_ids, denying_ids] =
            [self.allowing, self.denying].map(|side| side.declarations.listed_ids(denying_type));
        let has_same_type =
            request_set.target().is_some_and(|(_, allowing_type)| allowing_type == denying_type);
        let lists_all_allowed = has_same_type
            && !allowing_ids.is_empty()
            && allowing_ids.iter().all(|id| denying_ids.contains(id));
        if !denying_ids.is_empty() && !lists_all_allowed {
            return Some("the resource's type lists other IDs");
        }
        let can_hold_resource = self.denying.declarations.ancestors(denying_type);
        let affects_resource = |uid: &&EntityUid| {
            let kind = uid.type_name().to_string();
            // A caller's group, tenant or domain is in no tenant, so only an attribute could give it one.
            let is_callers = self.denying.declarations.ancestors("Workload").contains(kind.as_str());
            let can_name_tenant =
                !is_callers || self.denying.declarations.attribute(&kind, "tenant").is_some();
            kind == denying_type || (can_hold_resource.contains(kind.as_str()) && can_name_tenant)
        };
        let reads_changes = reads_changed_data
            || ((checks_data || (mentions.reads_resource && mentions.reads("tenant")))
                && self.changed.iter().any(affects_resource));
        reads_changes.then_some("the static entities differ")
    }

    /// Whether the same token could give the denying side's rules another user than the solver gives both sides.
    fn may_see_other_user(&self, request_set: &RequestSet<'_>, mentions: &Mentions) -> bool {
        let [allowing, denying] = [self.allowing, self.denying].map(|side| &side.callers().possible.issuers);
        let is_renamed = allowing.iter().flat_map(|a| denying.iter().map(move |d| (a, d))).any(|(a, d)| {
            a.url == d.url
                && a.users.is_some()
                && (a.users != d.users || a.compares_tenants != d.compares_tenants)
        });
        // A token's groups are parents of the user's entity only in a policy set that reads it.
        let meets_entity =
            self.allowing.user_type.as_ref().or(self.denying.user_type.as_ref()).is_some_and(|user| {
                let may_be_in_user = |(_, kind): (&str, &str)| {
                    kind == user || self.denying.declarations.ancestors(kind).contains(user.as_str())
                };
                mentions.tests_data_membership
                    || (mentions.tests_resource_membership
                        && request_set.target().is_some_and(may_be_in_user))
            });
        let reads_names = mentions.reads("user") && (mentions.reads("entity") || mentions.reads("tenant"));
        (is_renamed && (reads_names || meets_entity))
            || (meets_entity && self.allowing.user_type != self.denying.user_type)
    }

    /// Steers the search to the entities and the listed IDs that differ.
    fn hints_at_data(&self, request_set: &RequestSet<'_>) -> Result<Vec<Rule>, Unknown> {
        let resource_type = request_set.target().map_or("", |(_, resource_type)| resource_type);
        let [allowing_ids, denying_ids] =
            [self.allowing, self.denying].map(|side| side.declarations.listed_ids(resource_type));
        let mut tests: Vec<_> = allowing_ids
            .iter()
            .filter(|id| !denying_ids.contains(id))
            .map(|id| format!("resource == {resource_type}::{}", quoted(id)))
            .collect();
        for uid in &self.changed {
            match uid.type_name().to_string() {
                kind if kind == resource_type => tests.push(format!("resource == {uid}")),
                kind if kind == "Workload" => tests.push(format!("principal == {uid}")),
                _ => {}
            }
        }
        tests.iter().map(|test| Rule::permit(test)).collect()
    }

    async fn replay(&self, pair: &Pair<'_>, witness: &Value) -> Option<Replay> {
        let witness = &as_case(pair, witness);
        let allowed = self.allowing.replay(witness).await.filter(|found| found.rejection.is_none())?;
        let denied = self.denying.replay(witness).await?;
        // A case that does not fit a schema shows nothing, unless that schema lacks the action.
        if denied.rejection.as_ref()?.reason() == Reason::Misconfigured && pair.counterpart.is_some() {
            return None;
        }
        Some(if allowed.has_errors || denied.has_errors { Replay::WithErrors } else { Replay::Clean })
    }

    async fn describe(&self, pair: &Pair<'_>, witness: &Value, new: &Side) -> Finding {
        let (witness, title) = (&as_case(pair, witness), pair.request_set.title());
        let (allowed, denied) = (
            self.allowing.replay(witness).await.unwrap_or_default(),
            self.denying.replay(witness).await.unwrap_or_default(),
        );
        let (before, now, expect, way) = match self.verdict {
            Verdict::Widened if denied.is_unmapped => (denied, allowed, "unmapped", "widened"),
            Verdict::Widened => {
                let expect = denied.unknown_caller().map_or("deny", |reason| reason.as_str());
                (denied, allowed, expect, "widened")
            }
            _ => (allowed, denied, "allow", "narrowed"),
        };
        let (before, now) = (before.summary(), now.summary());
        let example = example(witness, new, &format!("{title} has not {way}"), expect);
        let finding = Finding::new(title, self.verdict).because(format!("before: {before}\nnow:    {now}"));
        Finding { example: Some(example), ..finding }
    }
}

/// The parameters and headers without which a request gets 400 under these rules.
fn required_input(schema: &RequestSchema, mentions: &Mentions) -> BTreeSet<(&'static str, String)> {
    let mut required = BTreeSet::new();
    for part in ["query", "headers"].into_iter().filter(|part| mentions.reads_of_request(part)) {
        let declared = schema.context.pointer(&format!("/attributes/request/attributes/{part}/attributes"));
        let declared = declared.into_iter().flat_map(members).filter(|(_, member)| is_required(member));
        required.extend(declared.map(|(name, _)| (part, name.clone())));
    }
    required
}

fn as_case(pair: &Pair<'_>, witness: &Value) -> Value {
    let denying_resource = pair.counterpart.as_ref().and_then(|counterpart| resource_of(counterpart.route?));
    with_provider_if_needed(pair.request_set.resource().into_iter().chain(denying_resource), witness)
}
