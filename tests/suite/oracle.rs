//! What the differential tests share: random choices, and Cedar's own authorizer on the whole of the data.

use axess::workload::{Issuer, Principal, Tenant, WorkloadPrincipal};
use cedar_policy::{AuthorizationError, Authorizer, Context, Decision, Effect, Entities, PolicySet, Request};
use fastrand::Rng;
use serde_json::{Value, json};

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub fn uid(kind: &str, id: &str) -> Value {
    json!({ "type": kind, "id": id })
}

/// A request of this workload of the tenant `acme`, for a Cedar layer that stands alone.
pub fn called_by(id: &str) -> http::request::Builder {
    let workload = WorkloadPrincipal::new(id.parse().unwrap(), Issuer::Mtls, Tenant::new("acme"));
    http::Request::builder().extension(Principal::Workload(workload))
}

/// Cedar's answer, but a `forbid` that fails denies. `names` are the principal, the action and the resource.
pub fn cedar_allows(
    policies: &PolicySet,
    entities: &Entities,
    names: [(&str, &str); 3],
    context: Value,
) -> bool {
    let [principal, action, resource] = names.map(|(kind, id)| format!("{kind}::{id:?}").parse().unwrap());
    let context = Context::from_json_value(context, None).unwrap();
    let request = Request::new(principal, action, resource, context, None).unwrap();
    let answer = Authorizer::new().is_authorized(&request, policies, entities);
    let a_forbid_failed =
        answer.diagnostics().errors().any(|AuthorizationError::PolicyEvaluationError(error)| {
            policies.policy(error.policy_id()).unwrap().effect() == Effect::Forbid
        });
    answer.decision() == Decision::Allow && !a_forbid_failed
}
