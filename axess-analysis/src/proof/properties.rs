//! What `axess prove` proves of one config.

use axess::BoxError;
use axess_cedar::route::Part;
use cedar_policy::pst::{ActionConstraint, Effect};
use serde_json::Value;

use super::{
    example::example,
    formula::{ghost, not, same},
    question::Question,
    regions::regions,
    request_facts::{RESOURCE_TENANT, param_ghost},
    request_set::{RequestSet, resource_of},
    rules::Rule,
    schema::TenantAttribute,
    side::{Policy, Side, with_provider_if_needed},
    simplify::Replay,
    solver::Solver,
    verdict::{Finding, Progress, Unknown, Verdict},
};
use crate::runner::Found;

/// With this annotation, a `permit` is meant to reach across tenants.
const CROSS_TENANT: &str = "cross_tenant";

struct Prover<'a> {
    side: &'a Side,
    request_sets: Vec<RequestSet<'a>>,
    solver: &'a mut Solver,
}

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
    let mut request_sets: Vec<_> =
        regions(&side.routes, &[]).into_iter().map(|region| RequestSet::Route(region.on_route)).collect();
    request_sets.extend(side.handler_checks());
    let mut prover = Prover { side, request_sets, solver };
    let forbids: Vec<_> =
        side.policies.iter().filter(|policy| policy.tree.effect == Effect::Forbid).collect();
    let total = prover.request_sets.len() + forbids.len() + stated.clone().count();
    let mut done = 0..;
    let mut begin = |what: &str| progress.show(done.next().unwrap_or_default(), total, what);

    for request_set in prover.request_sets.clone() {
        begin(&request_set.title());
        findings.push(prover.isolation(&request_set).await);
    }
    let exempt = side.policies.iter().filter(|policy| is_cross_tenant(policy));
    findings.extend(exempt.map(|policy| {
        Finding::new(format!("tenants are apart under `{}`", policy.name), Verdict::Skipped)
            .because(format!("it has @{CROSS_TENANT}"))
    }));
    for policy in forbids {
        begin(&policy.name);
        findings.push(prover.liveness(side, policy, format!("`{}` can apply", policy.name)).await);
    }
    for (properties, policy) in stated {
        begin(&policy.name);
        findings.push(prover.property(properties, policy).await);
        let is_unasked = |request_set: &&RequestSet<'_>| {
            request_set.is_public() || (request_set.target().is_none() && !policy.is_about_caller)
        };
        let unasked = prover.request_sets.iter().filter(is_unasked);
        findings.extend(unasked.filter(|_| policy.tree.action == ActionConstraint::Any).map(|request_set| {
            let subject = format!("the property `{}` on {}", policy.name, request_set.title());
            Finding::new(subject, Verdict::Skipped)
                .because("the route needs no permit, so it may allow what the property forbids")
        }));
    }
    Ok(findings)
}

impl Prover<'_> {
    /// No caller is allowed a resource of another tenant.
    async fn isolation(&mut self, request_set: &RequestSet<'_>) -> Finding {
        let (side, subject) = (self.side, format!("tenants are apart on {}", request_set.title()));
        let Some(target) = request_set.target() else {
            let who = if request_set.is_public() { "anybody" } else { "every authenticated caller" };
            return Finding::new(subject, Verdict::Skipped)
                .because(format!("it needs no permit, and admits {who}"));
        };
        // A resource that is a tenant belongs to itself.
        let itself = request_set.tenant_parameter();
        let is_named =
            itself.is_some() || request_set.resource().is_some_and(|resource| resource.tenant.is_some());
        if !is_named && !self.has_tenant_in_data(request_set, target.1) {
            let why = match target.1 {
                "Tenant" => "its resource is a tenant whose ID is not one parameter of a route",
                _ => "its resource has no tenant",
            };
            return Finding::new(subject, Verdict::Skipped).because(why);
        }
        let replay = async |witness: &Value| {
            let found =
                replay_on(side, request_set, witness).await.filter(|found| found.rejection.is_none())?;
            let is_meant = |name: &String| {
                side.policies.iter().any(|policy| policy.name == *name && is_cross_tenant(policy))
            };
            let resource = found.resource.as_deref()?;
            let owner = match itself {
                Some(_) => resource.parse::<cedar_policy::EntityUid>().ok()?.id().unescaped().to_owned(),
                None => found.resource_tenant.clone().or_else(|| tenant_in_data(witness, resource))?,
            };
            (owner != found.caller.as_ref()?.tenant_id && !found.policies.iter().all(is_meant))
                .then(|| quality(&found))
        };
        let asking = async {
            let others = side.policies_for(Some(target)).filter(|policy| !is_cross_tenant(policy));
            let rules = others
                .filter_map(|policy| side.rule(policy, Some(target)).transpose())
                .collect::<Result<_, _>>()?;
            let owner = itself.map_or(RESOURCE_TENANT.into(), param_ghost);
            let required = not(same(ghost(&owner), "principal.tenant"));
            let question = Question {
                has_tenant_from_data: !is_named,
                required,
                ..Question::new(side, request_set, rules)
            };
            question.answer(self.solver, replay).await
        };
        match asking.await {
            Ok(None) => Finding::new(subject, Verdict::Proved),
            Ok(Some(witness)) => {
                let advice = format!("if that is meant, put @{CROSS_TENANT} above the permit");
                self.failure(
                    subject,
                    request_set,
                    &witness,
                    &format!("a caller reaches another tenant's resource; {advice}"),
                )
                .await
            }
            Err(why) => Finding::new(subject, Verdict::Unknown).because(why),
        }
    }

    /// Whether data may give a tenant to a resource whose route names none.
    fn has_tenant_in_data(&self, request_set: &RequestSet<'_>, kind: &str) -> bool {
        let Side { declarations, own_types, entities, routes, .. } = self.side;
        let can_have_one = declarations.tenant_attribute(kind) != TenantAttribute::Neither
            || declarations.ancestors(kind).contains("Tenant");
        // Every type that Axess declares allows a tenant, so such a type counts only if a route or an entity gives it one.
        let is_fixed = request_set
            .resource()
            .is_some_and(|resource| resource.id.iter().all(|part| matches!(part, Part::Text(_))));
        let is_named_elsewhere = routes
            .iter()
            .filter_map(resource_of)
            .any(|resource| resource.entity_type == kind && resource.tenant.is_some());
        let is_stored_with_one = entities.iter().any(|(uid, entry)| {
            let is_tenant = |parent: &cedar_policy::EntityUid| parent.type_name().to_string() == "Tenant";
            uid.type_name().to_string() == kind
                && (entry.pointer("/attrs/tenant").is_some()
                    || super::members::parents_in(entry).iter().any(is_tenant))
        });
        can_have_one
            && kind != "Workload"
            && (own_types.contains(kind) || is_stored_with_one || (is_named_elsewhere && !is_fixed))
    }

    /// Some request that can happen meets the `forbid`, which is one of `owner`'s.
    async fn liveness(&mut self, owner: &Side, policy: &Policy, subject: String) -> Finding {
        let mut unknown = None;
        for request_set in &self.request_sets {
            let replay = async |witness: &Value| {
                let found = replay_on(owner, request_set, witness).await?;
                // A `forbid` that fails is among the deciding ones too, which does not show that it can apply.
                let has_failed = |detail: &str| detail.contains(&format!("{}: ", policy.name));
                let applies = found.policies.contains(&policy.name)
                    && !found.rejection.as_ref().is_some_and(|why| has_failed(why.detail()));
                applies.then_some(Replay::Clean)
            };
            let asking = async {
                let Some(rule) = rule_in(owner, policy, request_set)? else { return Ok(None) };
                Question {
                    is_shown: false,
                    ..Question::new(owner, request_set, vec![rule.with_effect(Effect::Permit)])
                }
                .answer(self.solver, replay)
                .await
            };
            match asking.await {
                Ok(None) => {}
                Ok(Some(_)) => return Finding::new(subject, Verdict::Proved),
                Err(why) => unknown = Some(why),
            }
        }
        match unknown {
            Some(why) => Finding::new(subject, Verdict::Unknown).because(why),
            None if policy.tree.annotations.contains_key("outside_config") => {
                Finding::new(subject, Verdict::Skipped)
                    .because("only callers from outside the config can meet it")
            }
            None => Finding::new(subject, Verdict::Failed).because(format!(
                "{}: this `forbid` is dead: no request that can happen meets it",
                policy.place
            )),
        }
    }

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
                let denying = vec![Rule::permit_all(), rule];
                Question { denying, ..Question::new(side, &request_set, side.rules(request_set.target())?) }
                    .answer(self.solver, replay)
                    .await
            };
            match asking.await {
                Ok(None) => {}
                Ok(Some(witness)) => {
                    return self
                        .failure(
                            subject,
                            &request_set,
                            &witness,
                            &format!("{}: a request that it forbids is allowed", policy.place),
                        )
                        .await;
                }
                Err(why) => unknown = Some(why),
            }
        }
        match unknown {
            Some(why) => Finding::new(subject, Verdict::Unknown).because(why),
            // A property with a mistake in it would hold of any policies.
            None => self.liveness(properties, policy, subject).await,
        }
    }

    async fn failure(
        &self,
        subject: String,
        request_set: &RequestSet<'_>,
        witness: &Value,
        detail: &str,
    ) -> Finding {
        let outcome =
            replay_on(self.side, request_set, witness).await.as_ref().map(Found::summary).unwrap_or_default();
        let example =
            example(&with_provider_if_needed(request_set.resource(), witness), self.side, &subject, "deny");
        Finding {
            example: Some(example),
            ..Finding::new(subject, Verdict::Failed).because(format!("{detail}\n{outcome}"))
        }
    }
}

fn is_cross_tenant(policy: &Policy) -> bool {
    policy.tree.effect == Effect::Permit && policy.tree.annotations.contains_key(CROSS_TENANT)
}

/// `None` means that the policy is not asked about these requests.
fn rule_in(side: &Side, policy: &Policy, request_set: &RequestSet<'_>) -> Result<Option<Rule>, Unknown> {
    if request_set.is_public() { Ok(None) } else { side.rule(policy, request_set.target()) }
}

async fn replay_on(side: &Side, request_set: &RequestSet<'_>, witness: &Value) -> Option<Found> {
    side.replay(&with_provider_if_needed(request_set.resource(), witness)).await
}

fn quality(found: &Found) -> Replay {
    if found.has_errors { Replay::WithErrors } else { Replay::Clean }
}

/// The tenant that a case's entities give its resource, as an attribute or else as a parent.
fn tenant_in_data(case: &Value, resource: &str) -> Option<String> {
    let entity = case
        .get("entities")?
        .as_array()?
        .iter()
        .find(|entity| entity.get("uid").is_some_and(|uid| uid == resource))?;
    if let Some(attribute) = entity.pointer("/attrs/tenant") {
        return Some(attribute.get("id").unwrap_or(attribute).as_str()?.to_owned());
    }
    let parents =
        entity.get("parents")?.as_array()?.iter().filter_map(|parent| parent.as_str()?.parse().ok());
    let mut tenants =
        parents.filter(|parent: &cedar_policy::EntityUid| parent.type_name().to_string() == "Tenant");
    Some(tenants.next()?.id().unescaped().to_owned())
}
