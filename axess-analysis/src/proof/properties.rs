//! What `axess prove` proves of one config, and the author's own properties.

use axess::BoxError;
use cedar_policy::pst::{ActionConstraint, Effect};
use serde_json::Value;

use super::{
    isolation::exemptions,
    mentions::Mentions,
    overlap::has_wildcard,
    prover::{Prover, quality, replay_on, rule_in},
    question::Question,
    request_set::RequestSet,
    route_demands::demands,
    rules::Rule,
    side::{Policy, Side},
    solver::Solver,
    tenant_sources::{resources_in_several_tenants, who_names_tenants},
    verdict::{Finding, Progress, Unknown, Verdict},
};
use crate::tenant_routes::TenantRoutes;

/// `properties` is the same config with the author's properties as its policies.
pub(super) async fn prove(
    side: &Side,
    properties: Option<&Side>,
    solver: &mut Solver,
    progress: &dyn Progress,
) -> Result<Vec<Finding>, BoxError> {
    let stated = properties
        .into_iter()
        .flat_map(|properties| properties.policies.iter().map(move |policy| (properties, policy)));
    if let Some((_, permit)) = stated.clone().find(|(_, policy)| policy.tree.effect == Effect::Permit) {
        return Err(format!(
            "{}: a property is a `forbid`, which says what must never be allowed",
            permit.place
        )
        .into());
    }
    if properties.is_some_and(|properties| properties.policies.is_empty()) {
        return Err("--properties holds no `forbid`".into());
    }
    let mut findings = Vec::new();
    if side.settings().observes_only {
        findings.push(
            Finding::new("danger_observe_only", Verdict::Failed)
                .because("it is on, so every request is let through"),
        );
    }
    findings.extend(who_names_tenants(side));
    let (mut prover, tenant_routes) = (Prover::new(side, solver), TenantRoutes::of(&side.routes));
    let total = prover.request_sets.len() + side.policies.len() + stated.clone().count();
    let mut done = 0..;
    let mut begin = |what: &str| progress.show(done.next().unwrap_or_default(), total, what);
    for request_set in prover.request_sets.clone() {
        begin(&request_set.title());
        findings.push(prover.isolation(&request_set, &tenant_routes).await);
    }
    findings.extend(exemptions(side).chain(resources_in_several_tenants(side)));
    let mut live_permits = Vec::new();
    for policy in &side.policies {
        begin(&policy.name);
        let finding = prover.liveness(side, policy, format!("`{}` can apply", policy.name)).await;
        let is_routine = policy.tree.effect == Effect::Permit && finding.verdict == Verdict::Proved;
        (if is_routine { &mut live_permits } else { &mut findings }).push(finding);
    }
    // A line for each of a hundred permits would bury the rest.
    if live_permits.len() > 1 {
        live_permits =
            vec![Finding::new(format!("{} permits can each apply", live_permits.len()), Verdict::Proved)];
    }
    findings.extend(live_permits);
    for (properties, policy) in stated {
        begin(&policy.name);
        findings.push(prover.property(properties, policy).await);
        let is_unasked = |request_set: &&RequestSet<'_>| {
            request_set.is_public() || (request_set.target().is_none() && !policy.is_about_caller)
        };
        let unasked = prover.request_sets.iter().filter(is_unasked);
        let titles =
            unasked.map(RequestSet::title).chain(side.metadata_path().map(|path| format!("GET {path}")));
        findings.extend(titles.filter(|_| policy.tree.action == ActionConstraint::Any).map(|title| {
            let subject = format!("the property `{}` on {title}", policy.name);
            Finding::new(subject, Verdict::Skipped)
                .because("the route needs no permit, so it may allow what the property forbids")
        }));
    }
    Ok(findings)
}

impl Prover<'_> {
    /// No allowed request meets the property's `forbid`.
    async fn property(&mut self, properties: &Side, policy: &Policy) -> Finding {
        let (side, subject, mut unknown) = (self.side, format!("the property `{}`", policy.name), None);
        for request_set in self.request_sets.clone() {
            let replay = async |witness: &Value| {
                let allowed =
                    replay_on(side, &request_set, witness).await.filter(|found| found.rejection.is_none())?;
                let meeting = replay_on(properties, &request_set, witness).await?;
                meeting
                    .policies
                    .contains(&policy.name)
                    .then(|| if allowed.has_errors { quality(&allowed) } else { quality(&meeting) })
            };
            let asking = async {
                let Some(rule) = rule_in(properties, policy, &request_set)? else { return Ok(None) };
                // The solver's wildcards have no `..`, and the layer refuses those only where it reads them.
                let is_unchecked = request_set
                    .route()
                    .is_some_and(|route| has_wildcard(route) && !side.reads_parameters(route));
                let mentions = Mentions::of([&rule]);
                let reads_unchecked = is_unchecked && (mentions.reads("path") || mentions.reads("params"));
                let denying = vec![Rule::permit_all(), rule];
                let found = Question {
                    denying,
                    ..Question::new(side, &request_set, side.rules(request_set.target())?)
                }
                .answer(self.solver, replay)
                .await?;
                if found.is_none() && reads_unchecked {
                    return Err(Unknown::Unsupported(
                        "a property on a wildcard that no policy reads, so that it may hold `..`".into(),
                    ));
                }
                Ok(found)
            };
            match asking.await {
                Ok(None) => {}
                Ok(Some(witness)) => {
                    let detail = format!("{}: a request that it forbids is allowed", policy.place);
                    return Finding {
                        cause: None,
                        ..self.failure(subject, &request_set, &witness, &detail).await
                    };
                }
                Err(why) => unknown = Some(why),
            }
        }
        match unknown {
            Some(why) => Finding::new(subject, Verdict::Unknown).because(why),
            // A property with a mistake in it would hold of any policies.
            None => self.liveness_of_property(properties, policy, subject).await,
        }
    }

    /// A property may apply only to requests that a route refuses for their token, before it asks any policy. The same
    /// check in a handler shows those.
    async fn liveness_of_property(&mut self, properties: &Side, policy: &Policy, subject: String) -> Finding {
        let on_routes = self.liveness(properties, policy, subject.clone()).await;
        if on_routes.verdict != Verdict::Failed {
            return on_routes;
        }
        let demanding = self
            .request_sets
            .iter()
            .filter(|own| own.route().is_some_and(|route| !demands(route).is_empty()));
        let request_sets = demanding
            .filter_map(RequestSet::target)
            .map(|(action, resource_type)| RequestSet::Handler { action, resource_type })
            .collect();
        let mut prover = Prover { side: self.side, request_sets, solver: self.solver };
        let in_handler = prover.liveness(properties, policy, subject).await;
        if in_handler.verdict == Verdict::Proved { in_handler } else { on_routes }
    }
}
