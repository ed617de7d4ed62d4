//! Splits "does only one config allow some request?" into one question for each way in which it could.
//!
//! The denying side denies because none of its permits applies, because a `forbid` does, because it does not admit
//! the caller, or because it refuses the request as malformed. Each needs something that only one side has. So two
//! configs that are alike put no question at all, and a report can name each cause.

use std::collections::BTreeSet;

use cedar_policy::pst::Effect;

use super::{
    callers::{Callers, HAS_CERTIFICATE, HAS_TOKEN},
    direction::{Counterpart, Direction, Pair},
    flaws::Flaw,
    formula::{all, any, ghost, implies, not, param_ghost, quoted},
    input_checks::InputChecks,
    mentions::Mentions,
    overlap::marks_in,
    question::Question,
    request_set::{RequestSet, Target, resource_of, separator_patterns},
    route_demands::meets,
    rules::{Rule, RuleSet},
    side::Side,
    verdict::Unknown,
};

/// The solver is asked about this many new bans at once.
const BANS_AT_ONCE: usize = 8;
/// A question starts with the other side's changed rules, if there are no more than this.
const FEW_CHANGES: usize = 3;

/// One way in which the allowing side could allow more.
pub(super) struct Suspect<'a> {
    /// What has changed. `None` is the route itself. One example is enough for each cause.
    pub(super) cause: Option<String>,
    pub(super) question: Question<'a>,
    /// What must be added to the solver's request.
    pub(super) flaw: Option<Flaw>,
    /// Why the question covers more requests than can differ.
    pub(super) obstacle: Option<&'static str>,
}

/// What one side does with some requests, once it has admitted their caller.
struct Judgement {
    rules: Vec<Rule>,
    checks: InputChecks,
}

impl Judgement {
    fn of(side: &Side, target: Option<Target<'_>>, is_public: bool) -> Result<Self, Unknown> {
        if is_public {
            return Ok(Self { rules: vec![Rule::permit_all()], checks: InputChecks::default() });
        }
        let (mut rules, mut checks) = (side.rules(target)?, InputChecks::of(side, target)?);
        rules.append(&mut checks.of_presence);
        Ok(Self { rules, checks })
    }
}

impl<'a> Suspect<'a> {
    fn new(cause: impl Into<String>, question: Question<'a>) -> Self {
        Self { cause: Some(cause.into()), question, flaw: None, obstacle: None }
    }
}

impl<'a> Direction<'a> {
    pub(super) fn suspects(&self, pair: &'a Pair<'a>) -> Result<Vec<Suspect<'a>>, Unknown> {
        let Pair { request_set, counterpart, is_crossed } = pair;
        let allowing = Judgement::of(self.allowing, request_set.target(), request_set.is_public())?;
        let mut question = Question::new(self.allowing, request_set, allowing.rules.clone());
        question.other_side = Some(self.denying);
        let Some(counterpart) = counterpart else {
            let obstacle = is_crossed.then_some("a route of the other table takes some of its requests");
            return Ok(vec![Suspect {
                cause: None,
                question: with_permits_as_hints(question),
                flaw: None,
                obstacle,
            }]);
        };
        let mut denying = Judgement::of(self.denying, counterpart.target, counterpart.is_public())?;
        let mentions = Mentions::of(denying.rules.iter().chain(denying.checks.by_flaw.values().flatten()));
        let schema = question.schema.joined(&self.denying.schema(counterpart.target), &mentions.attributes);
        let separators = separator_rules(request_set, counterpart)?;
        let obstacle = self
            .obstacle(request_set, counterpart, &mentions)
            .or_else(|| {
                self.membership_obstacle(
                    request_set,
                    counterpart,
                    [&Mentions::of(&allowing.rules), &mentions],
                )
            })
            .or_else(|| {
                allowing
                    .checks
                    .may_see_other_record(&denying.checks)
                    .then_some("a policy reads a whole record, and its members are declared otherwise")
            });
        let comparable = match (obstacle, schema, separators) {
            (None, Some(schema), Some(separators)) => Ok((schema, separators)),
            (Some(obstacle), ..) => Err(obstacle),
            (None, None, _) => Err("an attribute has another type"),
            (None, _, None) => Err("the other route refuses a separator in another part of the path"),
        };
        match comparable {
            Ok((schema, separators)) => {
                question.schema = schema;
                denying.rules.extend(separators);
            }
            // The denying side is then taken to deny everything, and replaying discards what shows no difference.
            Err(obstacle) => {
                question.hints = self.hints_at_data(request_set)?;
                return Ok(vec![Suspect {
                    obstacle: Some(obstacle),
                    ..Suspect::new(obstacle, with_permits_as_hints(question))
                }]);
            }
        }

        let mut suspects = changed_rules(&question, &denying.rules);
        suspects.extend(self.changed_callers(&question, counterpart));
        suspects.extend(self.changed_checks(&question, counterpart, [allowing.checks, denying.checks]));
        // Under another action, each of its policies would count as a cause.
        if request_set.target() != counterpart.target {
            suspects.iter_mut().for_each(|suspect| suspect.cause = None);
        }
        Ok(suspects)
    }

    /// The callers and credentials that only the allowing side may admit.
    fn changed_callers(&self, base: &Question<'a>, counterpart: &Counterpart<'_>) -> Vec<Suspect<'a>> {
        let needing = |cause: &str, needs: String| {
            let question =
                Question { denying: vec![Rule::permit_all()], denying_needs: needs, ..base.clone() };
            Suspect::new(cause, with_permits_as_hints(question))
        };
        let [allowing, denying] = [self.allowing, self.denying].map(|side| side.callers().with_bans(&[]));
        let mut suspects = Vec::new();
        for bans in self.new_bans.chunks(BANS_AT_ONCE) {
            let banning = denying.with_bans(bans);
            suspects.push(needing("a ban", banning.is_not_banned()));
            let needs = stricter_conditions(denying, banning)
                .into_iter()
                .filter(|test| *test != banning.is_not_banned());
            suspects.push(needing("a ban", all(needs)));
        }
        let mut needs = stricter_conditions(allowing, denying);
        needs.retain(|test| !counterpart.is_public() || test != HAS_TOKEN);
        if !needs.is_empty() {
            let mut suspect = needing("which callers and credentials are accepted", all(needs));
            // On a public route, a token that no issuer of the config's can have written is the application's.
            if counterpart.is_public() {
                suspect.question.required = all([HAS_CERTIFICATE.into(), not(HAS_TOKEN)]);
            }
            suspects.push(suspect);
        }
        let (own, other) = (base.request_set.route().map(meets), counterpart.route.map(meets));
        if let Some(needs) = other.filter(|needs| needs != "true" && Some(needs) != own.as_ref()) {
            suspects.push(needing("what the route asks of a token", needs));
        }

        if let Some(renamed) = self.renamed().filter(|_| !counterpart.is_public()) {
            let obstacle = "callers get other tenants or services";
            suspects.push(Suspect { obstacle: Some(obstacle), ..needing(obstacle, not(renamed)) });
        }
        suspects
    }

    /// The requests that the denying side may decide otherwise because it gives other tenants or services.
    fn renamed(&self) -> Option<String> {
        let (allowing, denying) = (self.allowing.callers(), self.denying.callers());
        let mut ways = Vec::from_iter(allowing.is_tied_to_subject_only_by(denying));
        // Whatever the policies read, a caller must be in the tenant of its token, its session and its subject.
        if let Some(caller) = allowing.may_rename(denying) {
            let moved = allowing.is_in_subjects_tenant().zip(allowing.may_move_subject(denying));
            ways.extend(moved.map(|(is_delegated, is_moved)| all([is_delegated, is_moved])));
            ways.push(caller);
        }
        (!ways.is_empty()).then(|| any(ways))
    }

    /// The flaws for which only the denying side may refuse a request.
    fn changed_checks(
        &self,
        base: &Question<'a>,
        counterpart: &Counterpart<'_>,
        [mut allowing, denying]: [InputChecks; 2],
    ) -> Vec<Suspect<'a>> {
        let suspect = |flaw, question| Suspect {
            flaw: Some(flaw),
            obstacle: Some("only one config refuses some malformed requests"),
            ..Suspect::new("which malformed requests are refused", question)
        };
        let mut suspects = Vec::new();
        if let Some((route, other_route)) = base.request_set.route().zip(counterpart.route) {
            let [params, other_params] = &counterpart.samples;
            let flaws =
                Flaw::of_path((self.allowing, route, params), (self.denying, other_route, other_params));
            suspects.extend(flaws.into_iter().map(|flaw| suspect(flaw, base.clone())));
        }
        for (flaw, mut checks) in denying.by_flaw {
            let shared = allowing.by_flaw.remove(&flaw).unwrap_or_default();
            checks.retain(|check| !shared.contains(check));
            if !checks.is_empty() {
                checks.push(Rule::permit_all());
                let allowing = [base.allowing.clone(), shared].concat();
                suspects.push(suspect(flaw, Question { allowing, denying: checks, ..base.clone() }));
            }
        }
        suspects
    }
}

/// Each `permit` that only the allowing side has, and each `forbid` that only the denying side has.
fn changed_rules<'a>(base: &Question<'a>, denying: &[Rule]) -> Vec<Suspect<'a>> {
    let (allowing_set, denying_set) = (RuleSet::of(&base.allowing), RuleSet::of(denying));
    let only_allowing: Vec<_> = base.allowing.iter().filter(|rule| !denying_set.contains(rule)).collect();
    let only_denying: Vec<_> = denying.iter().filter(|rule| !allowing_set.contains(rule)).collect();
    // A rule is most often covered by its own earlier or later version.
    let likely = |rule: &Rule, others: &[&Rule]| {
        let versions = others.iter().filter(|other| other.effect == rule.effect);
        let versions = versions.filter(|other| others.len() <= FEW_CHANGES || other.policy == rule.policy);
        BTreeSet::from_iter(versions.filter_map(|other| Some(other.policy.as_deref()?.to_owned())))
    };
    let with_effect =
        |rules: &[Rule], effect| Vec::from_iter(rules.iter().filter(|rule| rule.effect == effect).cloned());
    let suspect = |rule: &Rule, question| Suspect {
        cause: Some(
            rule.policy
                .as_ref()
                .map_or("which malformed requests are refused".into(), |name| format!("`{name}`")),
        ),
        question,
        flaw: None,
        obstacle: None,
    };
    let mut suspects = Vec::new();
    for permit in only_allowing.iter().filter(|rule| rule.effect == Effect::Permit) {
        let allowing = [vec![(*permit).clone()], with_effect(&base.allowing, Effect::Forbid)].concat();
        let (denying, likely) = (with_effect(denying, Effect::Permit), likely(permit, &only_denying));
        suspects.push(suspect(permit, Question { allowing, denying, likely, ..base.clone() }));
    }
    for forbid in only_denying.iter().filter(|rule| rule.effect == Effect::Forbid) {
        let (denying, likely) = (vec![(*forbid).clone(), Rule::permit_all()], likely(forbid, &only_allowing));
        suspects.push(suspect(forbid, with_permits_as_hints(Question { denying, likely, ..base.clone() })));
    }
    suspects
}

/// What `strict` asks of a caller's credentials, and `lenient` does not.
fn stricter_conditions(lenient: Callers<'_>, strict: Callers<'_>) -> Vec<String> {
    let [known, mut tests] = [lenient, strict]
        .map(|callers| Vec::from_iter(callers.conditions().into_iter().map(|(test, _)| test)));
    tests.retain(|test| !known.contains(test));
    let [allowed, needed] = [lenient, strict].map(|callers| callers.delegation_condition().0);
    tests.extend((allowed != needed && lenient.possible.accepts_tokens()).then(|| implies(allowed, needed)));
    tests
}

/// A `forbid` for each separator that only the other route's resource refuses in a parameter. `None` means that such
/// a parameter is not one of this route's.
fn separator_rules(
    request_set: &RequestSet<'_>,
    counterpart: &Counterpart<'_>,
) -> Result<Option<Vec<Rule>>, Unknown> {
    let [params, other_params] = &counterpart.samples;
    let own_patterns = request_set.resource().map(separator_patterns).unwrap_or_default();
    let mut rules = Vec::new();
    for (other_name, pattern) in
        counterpart.route.and_then(resource_of).into_iter().flat_map(separator_patterns)
    {
        let Some(value) = other_params.get(other_name) else { return Ok(None) };
        match params.iter().find(|(_, own)| *own == value) {
            _ if marks_in(value).next().is_none() => rules.push(Rule::forbid(&pattern.test(&quoted(value)))?),
            Some((name, _)) if own_patterns.contains(&(name, pattern.clone())) => {}
            Some((name, _)) => rules.push(Rule::forbid(&pattern.test(&ghost(&param_ghost(name))))?),
            None => return Ok(None),
        }
    }
    Ok(Some(rules))
}

fn with_permits_as_hints(mut question: Question<'_>) -> Question<'_> {
    let permits =
        question.allowing.iter().filter(|rule| rule.effect == Effect::Permit && rule.policy.is_some());
    question.hints.extend(permits.cloned());
    question
}
