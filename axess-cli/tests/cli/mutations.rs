//! `axess diff` on seeded mutations of random policies, held to brute force over a small world.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::json;

use crate::{
    Project,
    diff::{Files, ISSUER, differences},
};

const SCOPES: [&str; 7] = [
    "principal, action, resource",
    r#"principal, action == Action::"Read", resource"#,
    r#"principal, action in [Action::"Export", Action::"Fetch"], resource"#,
    r#"principal in Tenant::"shop", action, resource"#,
    r#"principal in Group::"staff", action, resource"#,
    r#"principal == Workload::"spiffe://prod.example.com/ns/ops/sa/job", action, resource"#,
    r#"principal, action, resource == Invoice::"1""#,
];
const TESTS: [&str; 18] = [
    r#"principal.tenant == "shop""#,
    r#"principal.tenant like "shop*""#,
    r#"principal in Tenant::"ops""#,
    r#"principal.service == "web""#,
    r#"principal in Group::"staff""#,
    r#"principal in TrustDomain::"partner.example""#,
    r#"principal.issuer == "mtls""#,
    r#"context has spiffe_id && context.spiffe_id like "spiffe://prod.example.com/ns/shop/*""#,
    r#"context has spiffe_id && context.spiffe_id like "*/sa/job""#,
    r#"context has token && context.token.bound"#,
    r#"context has token && context.token.scopes.contains("write")"#,
    r#"context has certificate"#,
    r#"resource has tenant && resource.tenant == principal.tenant"#,
    r#"resource in Tenant::"shop""#,
    r#"context.request.method == "GET""#,
    r#"context.request.path like "*/1""#,
    r#"context.request.params has name && context.request.params.name like "a/*""#,
    r#"context.request.params has tenant && context.request.params.tenant == principal.service"#,
];
const REQUESTS: [(&str, &[&str]); 3] = [
    (
        "GET /{tenant}/invoices/{id}",
        &["GET /shop/invoices/1", "GET /shop/invoices/2", "GET /ops/invoices/1", "GET /web/invoices/2"],
    ),
    ("POST /export", &["POST /export"]),
    (
        "* /files/x/y/{*name}",
        &["GET /files/x/y/a/1", "PUT /files/x/y/a/2", "GET /files/x/y/b", "PUT /files/x/y/1"],
    ),
];

/// An effect, a scope, and two tests that `when` or `unless` joins.
type Policy = [usize; 6];

fn random_policy(rng: &mut Rng) -> Policy {
    [3, SCOPES.len(), 2, TESTS.len(), 3, TESTS.len()].map(|choices| rng.usize(..choices))
}

fn files_of(policies: &[Policy]) -> Files {
    let text = |&[effect, scope, clause, first, join, second]: &Policy| {
        let (effect, clause) = (["forbid", "permit", "permit"][effect], ["when", "unless"][clause]);
        // A test of the trust domain keeps Cedar from finding the policy impossible.
        let condition = format!(
            r#"principal.trust_domain != "none" && ({}) {} ({})"#,
            TESTS[first],
            ["&&", "||", "&& !"][join],
            TESTS[second]
        );
        format!(
            "{effect} ({}) {clause} {{ if principal.service == \"none\" then principal.tenant == \"none\" else {condition} }};\n",
            SCOPES[scope]
        )
    };
    let staff = json!([{ "uid": { "type": "Workload", "id": "spiffe://prod.example.com/ns/shop2/sa/web" }, "parents": [{ "type": "Group", "id": "staff" }] }]);
    let files = Files { entities: staff, ..Files::new(&policies.iter().map(text).collect::<String>()) };
    files.with_tables(&format!("[[trust]]\ndomain = 'partner.example'\ntenant.fixed = 'shop'\n{ISSUER}"))
}

/// A case for each caller and request, named after its route.
fn small_world() -> String {
    let mut callers = vec![
        "caller = 'spiffe://partner.example/web'".to_owned(),
        "caller = 'spiffe://partner.example/sa/job'".into(),
    ];
    for (namespace, service) in ["shop", "shop2", "ops", "web"]
        .into_iter()
        .flat_map(|namespace| ["web", "job"].map(|service| (namespace, service)))
    {
        callers.push(format!("caller = 'spiffe://prod.example.com/ns/{namespace}/sa/{service}'"));
    }
    let token = "token = { issuer = 'https://as.example.com', scopes = ['write'], bound = true }";
    callers.extend(callers.clone().into_iter().map(|caller| format!("{caller}\n{token}")));
    callers
        .push("caller = 'https://as.example.com#web'\ntenant = 'default'\ntoken.scopes = ['write']".into());
    let mut cases = String::new();
    for (route, requests) in REQUESTS {
        for (request, caller) in
            requests.iter().flat_map(|request| callers.iter().map(move |caller| (request, caller)))
        {
            cases += &format!(
                "[[case]]\nname = '{route}'\nrequest = '{request}'\nexpect = 'unmapped'\n{caller}\n"
            );
        }
    }
    cases
}

/// Each case's route, and whether it is allowed.
fn brute_force(project: &Project, side: &str) -> Vec<(String, bool)> {
    let report = project.json(1, &format!("test -c {side}.toml world.toml --json"));
    let cases = report["cases"].as_array().unwrap().iter();
    cases.map(|case| (case["name"].as_str().unwrap().to_owned(), case["found"] == "allow")).collect()
}

#[test]
#[ignore = "needs cvc5"]
fn diff_finds_each_difference_that_brute_force_does_and_shows_only_real_ones() {
    let project = Project::new();
    project.write("world.toml", small_world());
    let seeds = std::env::var("AXESS_MUTATIONS").map_or(25, |count| count.parse().unwrap());
    let (mut verdicts, mut unknown) = (BTreeSet::new(), Vec::new());
    for seed in 0..seeds {
        let rng = &mut Rng::with_seed(seed);
        let old: Vec<_> = (0..rng.usize(2..6)).map(|_| random_policy(rng)).collect();
        let (mut new, at, part) = (old.clone(), rng.usize(..old.len()), rng.usize(..8));
        match part {
            6 => drop(new.remove(at)),
            7 => new.push(random_policy(rng)),
            _ => new[at][part] = random_policy(rng)[part],
        }
        let (old, new) = (files_of(&old), files_of(&new));
        // This also runs each example through both configs.
        let findings = differences(&project, &old, &new);
        let context = format!("seed {seed}\n{}\n{}\n{findings:#?}", old.policies, new.policies);
        if findings.iter().any(|finding| finding["verdict"] == "unknown") {
            unknown.push(context.clone());
        }
        for ((route, before), (_, now)) in
            brute_force(&project, "old").into_iter().zip(brute_force(&project, "new"))
        {
            let verdict = if now { "widened" } else { "narrowed" };
            let is_found = findings.iter().any(|finding| {
                finding["subject"] == route
                    && [verdict, "unknown"].iter().any(|own| finding["verdict"] == *own)
            });
            assert!(before == now || is_found, "{route} has {verdict}: {context}");
            verdicts.extend((before != now).then_some(verdict));
        }
        verdicts.extend(findings.is_empty().then_some("same"));
    }
    // The solver's models differ from run to run, and a rare one cannot be made real. That is never a wrong answer.
    assert!(unknown.len() as u64 <= seeds / 20, "{}", unknown.join("\n"));
    assert_eq!(verdicts, ["narrowed", "same", "widened"].into());
}
