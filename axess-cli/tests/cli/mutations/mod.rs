//! `axess diff`, `prove` and `access` on seeded pairs of configs, held to what the real layer does with real credentials.
//!
//! `AXESS_MUTATIONS` sets the number of pairs.

mod traffic;
mod world;

use std::collections::BTreeSet;

use axess::AuditRecord;
use axess_testkit::{Ca, TestIssuer};
use fastrand::Rng;
use serde_json::Value;
use traffic::{callers, send_all};
use world::{ISSUER, Signers, World};

use crate::{Project, diff::differences};

fn signers() -> Signers {
    let [ca, other_ca, partner] = ["prod.example.com", "prod.example.com", "partner.example"].map(Ca::new);
    Signers { ca, other_ca, partner, issuer: TestIssuer::new(ISSUER), other_issuer: TestIssuer::new(ISSUER) }
}

fn seeds() -> usize {
    std::env::var("AXESS_MUTATIONS").map_or(26, |count| count.parse().unwrap())
}

fn is_allowed(record: &AuditRecord) -> bool {
    record.outcome == "allowed"
}

/// Whether a report's name for a route is that of the record's.
fn is_route_of(record: &AuditRecord, title: &Value) -> bool {
    record.route.as_ref().is_some_and(|route| title.as_str().unwrap().split(' ').any(|word| word == route))
}

fn report(project: &Project, line: &str) -> Value {
    let output = project.command(env!("CARGO_BIN_EXE_axess"), line).output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{line}: {output:?}"))
}

#[tokio::test]
#[ignore = "needs cvc5"]
async fn no_request_differs_where_diff_says_same() {
    let (project, signers) = (Project::new(), signers());
    let (callers, mut verdicts, mut unknown) = (callers(&signers), BTreeSet::new(), Vec::new());
    for seed in 0..seeds() {
        let rng = &mut Rng::with_seed(seed as u64);
        let old = World::draw(rng);
        let (new, old) =
            (old.changed(seed, rng).files(&project, "new", &signers), old.files(&project, "old", &signers));
        // This also runs each example through both configs.
        let findings = differences(&project, &old, &new);
        let context = format!("seed {seed}\n{old:#?}\n{new:#?}\n{findings:#?}");
        let (before, now) =
            (send_all(&project, "old", &callers).await, send_all(&project, "new", &callers).await);
        for (before, now) in
            before.iter().zip(&now).filter(|(before, now)| is_allowed(before) != is_allowed(now))
        {
            let (verdict, allowed) = if is_allowed(now) { ("widened", now) } else { ("narrowed", before) };
            let is_found = findings.iter().any(|finding| {
                let is_about_file = finding["subject"].as_str().unwrap().ends_with("_file");
                (is_about_file || is_route_of(allowed, &finding["subject"]))
                    && [verdict, "unknown"].iter().any(|own| finding["verdict"] == *own)
            });
            assert!(is_found, "{before:?} has {verdict} to {now:?}: {context}");
            verdicts.insert(verdict);
        }
        verdicts.extend(findings.is_empty().then_some("same"));
        if old.policies != new.policies && findings.iter().any(|finding| finding["verdict"] == "unknown") {
            unknown.push(context);
        }
    }
    // The solver's models differ from run to run, and a rare one cannot be made real. That is never a wrong answer.
    assert!(unknown.len() <= seeds() / 20, "{}", unknown.join("\n"));
    assert_eq!(verdicts, ["narrowed", "same", "widened"].into());
}

#[tokio::test]
#[ignore = "needs cvc5"]
async fn no_request_gets_in_that_prove_or_access_leaves_out() {
    let (project, signers) = (Project::new(), signers());
    let (callers, mut crossings) = (callers(&signers), 0);
    for seed in 0..seeds() / 8 {
        let rng = &mut Rng::with_seed(seed as u64);
        let files = World::draw(rng).files(&project, "axess", &signers);
        files.write(&project, "axess");
        let mut allowed = send_all(&project, "axess", &callers).await;
        allowed.retain(|record| is_allowed(record) && record.workload.is_some());
        let proof = report(&project, "prove --json");
        for record in allowed.iter().filter(|record| record.path.contains("/invoices/")) {
            let is_proved =
                |finding: &Value| finding["verdict"] == "proved" && is_route_of(record, &finding["subject"]);
            let crosses = record.path.split('/').nth(1) != record.tenant.as_deref();
            assert!(
                !crosses || !proof["findings"].as_array().unwrap().iter().any(is_proved),
                "{record:?}\n{files:#?}"
            );
            crossings += usize::from(crosses);
        }
        if let Some(record) = rng.choice(&allowed) {
            let (caller, request) =
                (record.workload.as_ref().unwrap(), format!("{}~{}", record.method, record.path));
            let of_caller = allowed.iter().filter(|other| other.workload == record.workload);
            assert_lists(&report(&project, &format!("access --json --caller {caller}")), of_caller);
            let of_request =
                allowed.iter().filter(|other| (&other.method, &other.path) == (&record.method, &record.path));
            assert_lists(&report(&project, &format!("access --json --request {request}")), of_request);
        }
    }
    assert!(crossings > 0);
}

/// Each record's route must be in the answer, with each policy that has permitted it.
#[track_caller]
fn assert_lists<'a>(answer: &Value, allowed: impl Iterator<Item = &'a AuditRecord>) {
    for record in allowed {
        let has_policies = |route: &Value| {
            let permits = route["permits"].as_array().unwrap();
            record
                .policies
                .iter()
                .flatten()
                .all(|name| permits.iter().any(|permit| permit["policy"] == *name))
        };
        let mut routes = answer["routes"].as_array().unwrap().iter();
        assert!(
            routes.any(|route| is_route_of(record, &route["route"]) && has_policies(route)),
            "{record:?}\n{answer:#}"
        );
    }
}
