//! `axess diff` on 100 policies for 20 routes. With `--release` and `--nocapture`, it prints the manual's figures.

use std::time::Instant;

use crate::{
    Project,
    diff::{Files, ISSUER},
};

/// A part of the policy with this number.
type Numbered = fn(usize) -> String;

const ROUTES: usize = 20;

/// `scope` gives a policy's action, and `namespace` the test for a team's namespace. 40 policies have that test.
fn files(scope: Numbered, namespace: Numbered) -> Files {
    let policy = |n: usize| {
        let action = scope(n % ROUTES);
        match n % 10 {
            0 | 1 | 5 | 6 => format!(
                "permit (principal, {action}, resource) when {{ context has spiffe_id && {} }};",
                namespace(n)
            ),
            2 | 7 => format!(
                r#"permit (principal == Workload::"spiffe://prod.example.com/ns/t{n}/sa/s{n}", {action}, resource);"#
            ),
            3 | 8 => format!(
                r#"permit (principal, {action}, resource is Doc) when {{ principal.service == "s{n}" && resource.tenant == principal.tenant }};"#
            ),
            4 => format!(
                r#"forbid (principal in Tenant::"t{n}", {action}, resource) unless {{ context has token && context.token.bound }};"#
            ),
            _ => format!(
                r#"permit (principal, {action}, resource) when {{ context has token && context.token.scopes.contains("s{n}") }};"#
            ),
        }
    };
    let route = |n| {
        format!(
            r#"{{ method = "GET", path = "/r{n}/{{t}}/{{id}}", action = "A{n}", resource = 'Doc::"{{id}}"', tenant = "{{t}}" }},"#
        )
    };
    let mut files = Files::new(&Vec::from_iter((0..100).map(policy)).join("\n")).with_tables(ISSUER);
    files.config.truncate(files.config.find("route = [").unwrap());
    files.config += &format!("route = [{}]", (0..ROUTES).map(route).collect::<String>());
    files
}

fn by_pattern(n: usize) -> String {
    format!(r#"context.spiffe_id like "spiffe://prod.example.com/ns/team{n}/*""#)
}

/// Compares with the policies that test each namespace by a pattern, for one action each and then for every action.
fn compare(change: &str, namespace: Numbered, widened: [usize; 2]) {
    let scopes: [(&str, Numbered); 2] = [
        ("one action each", |n| format!(r#"action == Action::"A{n}""#)),
        ("every action", |_| "action".into()),
    ];
    for ((shape, scope), widened) in scopes.into_iter().zip(widened) {
        let project = Project::new();
        files(scope, by_pattern).write(&project, "old");
        files(scope, namespace).write(&project, "new");
        let started = Instant::now();
        let shown = project.expect((widened > 0).into(), "diff old.toml new.toml --timeout 10m", "");
        println!("{change}, {shape}: {:.1?}", started.elapsed());
        assert_eq!(
            (shown.matches("widened  ").count(), shown.matches("same      ").count()),
            (widened, ROUTES - widened)
        );
    }
}

#[test]
#[ignore = "needs cvc5"]
fn one_slip_among_a_hundred_policies_is_found() {
    compare(
        "one slip",
        |n| if n == 0 { by_pattern(n).replace("/*", "*") } else { by_pattern(n) },
        [1, ROUTES],
    );
}

#[test]
#[ignore = "needs cvc5"]
fn forty_rewritten_policies_among_a_hundred_are_the_same() {
    compare("rewritten", |n| format!(r#"principal.tenant == "team{n}""#), [0, 0]);
}
