//! Tests the description in [`axess_core::callers`] against the real stages, with random configs and credentials.
//!
//! An admitted request must meet all that the solver is told about callers, and no warning may call a part of it
//! impossible. A refused one must not pass as a counterexample. This needs no solver.

mod attempt;
mod config;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
    sync::{Arc, Mutex},
};

use attempt::Attempt;
use axess::{Axess, Config, Reason, Rejection, workload::WorkloadPrincipal};
use axess_cedar::inspect;
use axess_core::callers::{PossibleCallers, Presence};
use axess_testkit::{CertificateBuilder, TestStack};
use axum::{Router, routing::get};
use cedar_policy::Expression;
use config::{REGISTERED, TRANSPORTS};
use serde_json::{Value, json};
use tower::ServiceExt;

use super::{
    callers::Callers,
    credentials::Presented,
    formula::{all, equals, quoted},
    grammar::{self, Grammar},
    mentions::Mentions,
    rules::Rule,
    side::Side,
};

const CONFIGS: u64 = 36;
const REQUESTS_PER_CONFIG: usize = 80;
const PERMIT_ALL: &str = "permit (principal, action, resource);\n";

/// A request that the stages have admitted.
#[derive(Debug)]
struct Admitted {
    caller: WorkloadPrincipal,
    /// As `axess explain` shows it.
    context: Value,
}

/// The description under test.
fn possible_callers(axess: &Axess) -> PossibleCallers {
    axess::internal::Settings::of(axess).possible_callers()
}

#[tokio::test]
async fn the_description_admits_whom_the_stages_admit() {
    let mut counts = BTreeMap::<_, usize>::new();
    for seed in 0..CONFIGS {
        for outcome in check_config(seed).await {
            *counts.entry(outcome).or_default() += 1;
        }
    }
    let admitted = [
        "SVID",
        "SVID with a token",
        "SVID by a relay",
        "SVID with a token by a relay",
        "registered certificate",
        "registered certificate with a token",
        "registered certificate by a relay",
        "JWT-SVID",
        "JWT-SVID by a relay",
        "issuer's SPIFFE ID",
        "issuer's SPIFFE ID by a relay",
        "issuer's subject",
        "Entra's subject",
        "user",
        "delegated",
        "in another tenant",
        "bound by DPoP",
        "bound to the caller's certificate",
        "bound to a relay's certificate",
        "bound to an unverified certificate",
    ];
    let refused = [
        Reason::TrustDomainMismatch,
        Reason::UnknownTenant,
        Reason::Banned,
        Reason::InvalidToken,
        Reason::TokenRequired,
        Reason::BindingRequired,
        Reason::BindingMismatch,
        Reason::IdentityConflict,
    ];
    for outcome in admitted.into_iter().chain(refused.map(|reason| reason.as_str())) {
        assert!(counts.contains_key(outcome), "no request was {outcome:?}: {counts:#?}");
    }
}

/// Sends random requests through one random config. It gives what each was admitted as, or refused for.
async fn check_config(seed: u64) -> Vec<String> {
    let rng = &mut fastrand::Rng::with_seed(seed);
    let self_signed = REGISTERED.map(|name| {
        CertificateBuilder::self_signed().common_name(name).uri("urn:x").dns("x.example").issue()
    });
    let transport = TRANSPORTS[seed as usize % TRANSPORTS.len()];
    let config = config::draw(rng, transport, self_signed.each_ref().map(|svid| svid.thumbprint()));
    // The harness shows this if the test fails.
    println!("# seed {seed}\n{}", config.text);
    let folder = tempfile::tempdir().unwrap();
    let (config_file, policy_file) = (folder.path().join("axess.toml"), folder.path().join("main.cedar"));
    fs::write(&config_file, &config.text).unwrap();
    fs::write(&policy_file, PERMIT_ALL).unwrap();
    let kit = TestStack::new(Config::load(&config_file).unwrap()).await;
    let (side, possible) = (Side::load(&config_file).await.unwrap(), possible_callers(kit.axess()));
    let (beliefs, send) = (Beliefs::of(&possible, &kit), sender(kit.axess()));

    let (mut outcomes, mut all_admitted) = (Vec::new(), Vec::new());
    for _ in 0..REQUESTS_PER_CONFIG {
        let attempt = Attempt::draw(rng, &config);
        match send(attempt.request(rng, &kit, &config, &self_signed)).await {
            Ok(admitted) => {
                beliefs.assert_hold_of(&admitted);
                outcomes.extend(admitted.labels());
                all_admitted.push(admitted);
            }
            Err(refusal) => {
                for case in attempt.counterexamples(&refusal, &config, &possible) {
                    let replayed = side.replay(&case).await.expect("it is a valid case");
                    assert!(
                        replayed.rejection.is_some(),
                        "the stages refuse a counterexample: {refusal}\n{case}"
                    );
                    outcomes.push(refusal.reason().as_str().to_owned());
                }
            }
        }
    }
    assert_no_warning_about(&all_admitted, &possible, kit.axess(), &policy_file);
    outcomes
}

/// A function that sends one request through the real layer.
fn sender(axess: &Axess) -> impl AsyncFn(axum::extract::Request) -> Result<Admitted, Rejection> {
    let (outcome, authorizer) = (Arc::new(Mutex::new(None)), axess.authorizer().unwrap().clone());
    let recorded = outcome.clone();
    let layer = axess.layer().audit(move |event| {
        *recorded.lock().unwrap() = Some(match event.rejection() {
            Some(refusal) => Err(refusal.clone()),
            None => Ok(Admitted {
                caller: event.principal().unwrap().clone(),
                context: inspect::describe_request(&authorizer, event).unwrap()["context"].take(),
            }),
        });
    });
    let router = Router::new().route("/", get(async || ())).layer(layer);
    async move |request| {
        router.clone().oneshot(request).await.unwrap();
        outcome.lock().unwrap().take().unwrap()
    }
}

/// All that a proof is told about callers.
struct Beliefs {
    facts: Expression,
    /// Each with its premise.
    grammars: Vec<(Expression, Grammar)>,
}

impl Beliefs {
    fn of(possible: &PossibleCallers, kit: &TestStack) -> Self {
        // Facts are stated only about what a rule mentions, and the whole context has every member in it.
        let reads_all = r#"context == context && principal in [Tenant::"t1", TrustDomain::"a.example"]
            && principal == Workload::"spiffe://a.example/ns/t1/sa/web""#;
        let mentions = Mentions::of([&Rule::permit(reads_all).unwrap()]);
        let callers = Callers { possible, bans: &possible.workloads.as_ref().unwrap().bans };
        let grammars = grammar::of_callers(possible).into_iter();
        Self {
            facts: all([callers.facts(&mentions, kit.clock().now()), callers.admits()]).parse().unwrap(),
            grammars: grammars.map(|grammar| (grammar.premise.parse().unwrap(), grammar)).collect(),
        }
    }

    fn assert_hold_of(&self, admitted: &Admitted) {
        let mut context = admitted.context.clone();
        for pointer in ["/request/time", "/certificate/not_after"] {
            if let Some(time) = context.pointer_mut(pointer) {
                *time = json!({ "__extn": { "fn": "datetime", "arg": time } });
            }
        }
        let request = Presented::new(&admitted.caller, context).unwrap();
        assert!(request.meets(&self.facts), "a proof takes this for impossible: {admitted:#?}");

        let ids = [Some(admitted.caller.workload_id.as_str()), admitted.context["relay"].as_str()];
        for (_, grammar) in self.grammars.iter().filter(|(premise, _)| request.meets(premise)) {
            let has_value = |piece: &grammar::Piece, value: &str| {
                request.meets(&equals(&piece.variable.text(), value).parse().unwrap())
            };
            let id =
                ids.into_iter().flatten().find(|id| has_value(grammar.pieces.last().unwrap(), id)).unwrap();
            let has_form = grammar.constraints.iter().all(|rule| rule.shape.contains(id) == rule.must_match);
            let has_pieces = grammar
                .pieces
                .iter()
                .all(|piece| piece.value_in(id).is_some_and(|value| has_value(piece, &value)));
            assert!(has_form && has_pieces, "a proof reads {id} in another way: {admitted:#?}");
        }
    }
}

impl Admitted {
    /// Which kinds of caller and credential it is an example of.
    fn labels(&self) -> Vec<String> {
        let has = |pointer| self.context.pointer(pointer).is_some_and(|value| value != false);
        let kind = match self.caller.issuer.as_str() {
            "mtls" => "SVID",
            "registered_certificate" => "registered certificate",
            "jwt_svid" => "JWT-SVID",
            _ if has("/spiffe_id") => "issuer's SPIFFE ID",
            url if url.contains(config::ENTRA_TENANT) => "Entra's subject",
            _ => "issuer's subject",
        };
        let with_token = if has("/certificate") && has("/token") { " with a token" } else { "" };
        let by_relay = if has("/relay") { " by a relay" } else { "" };
        let bound_to = match (has("/certificate"), has("/relay")) {
            (true, _) => "bound to the caller's certificate",
            (false, true) => "bound to a relay's certificate",
            (false, false) => "bound to an unverified certificate",
        };
        let others = [
            ("/user", "user"),
            ("/token/actor", "delegated"),
            ("/request/home_tenant", "in another tenant"),
            ("/token/dpop_bound", "bound by DPoP"),
            ("/token/certificate_bound", bound_to),
        ];
        let others =
            others.into_iter().filter(|(pointer, _)| has(pointer)).map(|(_, label)| label.to_owned());
        others.chain([format!("{kind}{with_token}{by_relay}")]).collect()
    }

    /// Each of its values that is filled, with the path by which a policy reads it.
    fn values(&self) -> Vec<(String, Value)> {
        let WorkloadPrincipal { tenant_id, service_name, trust_domain, issuer, .. } = &self.caller;
        let principal = json!({
            "tenant": tenant_id,
            "service": service_name,
            "trust_domain": trust_domain.as_str(),
            "issuer": issuer.as_str(),
        });
        let mut values =
            vec![("principal".to_owned(), principal), ("context".to_owned(), self.context.clone())];
        let mut index = 0;
        while let Some((path, value)) = values.get(index).cloned() {
            let members = value.as_object().into_iter().flatten();
            values.extend(members.map(|(name, member)| (format!("{path}.{name}"), member.clone())));
            index += 1;
        }
        let is_filled = |value: &Value| !value.is_object() && *value != false && *value != json!([]);
        values.retain(|(path, value)| is_filled(value) && !path.ends_with("time"));
        values
    }
}

/// Loads policies that test for each value that was admitted. None of them may get a warning.
fn assert_no_warning_about(
    admitted: &[Admitted],
    possible: &PossibleCallers,
    axess: &Axess,
    policy_file: &Path,
) {
    let mut tests_by_path = BTreeMap::<_, BTreeSet<_>>::new();
    for (path, value) in admitted.iter().flat_map(Admitted::values) {
        let test = match value {
            Value::Bool(_) => path.clone(),
            Value::Array(_) => format!("{path}.containsAll({value})"),
            _ if path.ends_with("not_after") || path.ends_with("source_ip") => "true".into(),
            Value::String(entity) if path.ends_with("entity") => format!("{path} == {entity}"),
            _ => format!("{path} == {value}"),
        };
        tests_by_path.entry(path).or_default().insert(test);
    }
    let mut conditions = Vec::new();
    for (path, tests) in tests_by_path {
        let (variable, members) = path.split_once('.').unwrap();
        // Such a member may be there, and the warning only says that a policy must not rely on it.
        if !matches!(possible.presence(&Vec::from_iter(members.split('.'))), Presence::Unreliable(_)) {
            conditions.push(format!("{variable} has {members} && ({})", Vec::from_iter(tests).join(" || ")));
        }
    }
    for caller in BTreeSet::from_iter(admitted.iter().map(|admitted| admitted.caller.workload_id.as_str())) {
        conditions.push(format!("principal == Workload::{}", quoted(caller)));
    }
    // This one shows that the policies are reviewed under the config's settings.
    conditions.push(r#"principal.trust_domain == "untrusted.test""#.into());
    let forbid = |condition| format!("forbid (principal, action, resource) when {{ {condition} }};\n");
    fs::write(policy_file, String::from_iter(conditions.into_iter().map(forbid))).unwrap();
    axess.reload().unwrap();
    let mut warnings: Vec<_> =
        axess.health().sources.into_iter().flat_map(|source| source.warnings).collect();
    warnings.retain(|warning| warning.contains("main.cedar"));
    assert!(matches!(&warnings[..], [only] if only.contains("untrusted.test")), "{warnings:#?}");
}
