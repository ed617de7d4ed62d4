//! Whether two configs allow the same requests.
//!
//! Each direction is asked about separately: is there a request that the allowing side allows, and the denying side
//! does not?

use std::collections::HashMap;

use axess::Reason;
use serde_json::{Value, json};

use super::{
    causes::Suspect,
    direction::{Direction, Pair},
    example::example,
    request_set::resource_of,
    settings,
    side::{Side, with_provider_if_needed},
    side_effects,
    simplify::Replay,
    solver::Solver,
    verdict::{Finding, Progress, Unknown, Verdict},
};

/// For each route, whether access has widened, narrowed, both or neither.
pub(super) async fn compare(
    old: &Side,
    new: &Side,
    solver: &mut Solver,
    progress: &dyn Progress,
) -> Vec<Finding> {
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
        let mut of_route = OfRoute::default();
        for (direction, pair) in pairs.get(title).into_iter().flatten() {
            direction.compare(pair, solver, &mut of_route).await;
        }
        findings.extend(of_route.into_findings(title));
    }
    let are_routes_same = findings.iter().all(|finding| finding.verdict == Verdict::Same);
    findings.extend(side_effects::compare(old, new, are_routes_same));
    findings
}

/// What has been found about one route.
#[derive(Default)]
struct OfRoute {
    differences: Vec<Finding>,
    /// Each with the verdict that it leaves open.
    unknown: Vec<(Verdict, Unknown)>,
}

impl OfRoute {
    fn has(&self, verdict: Verdict, cause: &Option<String>) -> bool {
        self.differences.iter().any(|found| found.verdict == verdict && found.cause == *cause)
    }

    fn into_findings(self, title: &str) -> Vec<Finding> {
        let Self { differences: mut findings, mut unknown } = self;
        unknown.retain(|(verdict, _)| findings.iter().all(|found| found.verdict != *verdict));
        unknown.dedup_by_key(|(verdict, _)| *verdict);
        for (verdict, why) in unknown {
            let way = if verdict == Verdict::Widened { "widened" } else { "narrowed" };
            findings.push(Finding::new(title, Verdict::Unknown).because(format!("it may have {way}: {why}")));
        }
        if findings.is_empty() {
            findings.push(Finding::new(title, Verdict::Same));
        }
        findings
    }
}

impl<'a> Direction<'a> {
    /// Adds a request that only the allowing side allows, for each cause that has one.
    async fn compare(&self, pair: &'a Pair<'a>, solver: &mut Solver, found: &mut OfRoute) {
        let is_public_in_both = pair.counterpart.as_ref().is_some_and(|counterpart| counterpart.is_public());
        if pair.request_set.is_public() && !is_public_in_both {
            let anonymous = json!({ "request": pair.request_set.sample_request() });
            match self.replay(pair, &anonymous).await {
                _ if found.has(self.verdict, &None) => {}
                Some(_) => found.differences.push(self.describe(pair, &anonymous, None).await),
                None => found.unknown.push((self.verdict, Unknown::NotReplayed)),
            }
            return;
        }
        let suspects = solver.check_time().and_then(|()| self.suspects(pair)).unwrap_or_else(|why| {
            found.unknown.push((self.verdict, why));
            Vec::new()
        });
        for suspect in suspects {
            // Beside a difference in what the policies allow, one in what is malformed would only distract.
            let has_other = found.differences.iter().any(|found| found.verdict == self.verdict);
            if found.has(self.verdict, &suspect.cause) || (suspect.flaw.is_some() && has_other) {
                continue;
            }
            match (self.find(pair, &suspect, solver).await, suspect.obstacle) {
                (Ok(None), _) => {}
                (Ok(Some(witness)), _) => {
                    found.differences.push(self.describe(pair, &witness, suspect.cause).await)
                }
                (Err(Unknown::NotReplayed), Some(obstacle)) => {
                    found.unknown.push((self.verdict, Unknown::NotComparable(obstacle)));
                }
                (Err(why), _) => found.unknown.push((self.verdict, why)),
            }
        }
    }

    async fn find(
        &self,
        pair: &Pair<'_>,
        suspect: &Suspect<'_>,
        solver: &mut Solver,
    ) -> Result<Option<Value>, Unknown> {
        let path = pair.request_set.route().map(|route| route.path.as_slice()).unwrap_or_default();
        let showing = async |witness: &Value| {
            let cases = suspect
                .flaw
                .as_ref()
                .map_or_else(|| vec![witness.clone()], |flaw| flaw.added_to(witness, path));
            for case in cases {
                if let Some(quality) = self.replay(pair, &case).await {
                    return Some((case, quality));
                }
            }
            None
        };
        let replay = async |witness: &Value| showing(witness).await.map(|(_, quality)| quality);
        let Some(witness) = suspect.question.answer(solver, replay).await? else { return Ok(None) };
        showing(&witness).await.map(|(case, _)| Some(case)).ok_or(Unknown::NotReplayed)
    }

    async fn replay(&self, pair: &Pair<'_>, witness: &Value) -> Option<Replay> {
        // A provider for one type of resource would be replaced together with the type, and a case cannot say that.
        let types = pair
            .request_set
            .target()
            .zip(pair.counterpart.as_ref().and_then(|counterpart| counterpart.target));
        if witness.get("entities").is_some() && types.is_some_and(|((_, own), (_, other))| own != other) {
            return None;
        }
        let witness = &as_case(pair, witness);
        let allowed = self.allowing.replay(witness).await.filter(|found| found.rejection.is_none())?;
        let denied = self.denying.replay(witness).await?;
        // A case that does not fit a schema shows nothing, unless that schema lacks the action.
        if denied.rejection.as_ref()?.reason() == Reason::Misconfigured && pair.counterpart.is_some() {
            return None;
        }
        Some(if allowed.has_errors || denied.has_errors { Replay::WithErrors } else { Replay::Clean })
    }

    async fn describe(&self, pair: &Pair<'_>, witness: &Value, cause: Option<String>) -> Finding {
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
        let new = if self.verdict == Verdict::Widened { self.allowing } else { self.denying };
        let example = example(witness, new, &format!("{title} has not {way}"), expect);
        let finding = Finding::new(title, self.verdict).because(format!("before: {before}\nnow:    {now}"));
        Finding { cause, example: Some(example), ..finding }
    }
}

fn as_case(pair: &Pair<'_>, witness: &Value) -> Value {
    let denying_resource = pair.counterpart.as_ref().and_then(|counterpart| resource_of(counterpart.route?));
    with_provider_if_needed(pair.request_set.resource().into_iter().chain(denying_resource), witness)
}
