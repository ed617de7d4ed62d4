//! `axess diff` on the paths that only the authorization server takes, with the real cvc5.

use crate::diff::{Files, assert_diff};

pub(crate) const AUTHZ: &str =
    "[authz]\nproxy = 'envoy'\n[terminator]\nkind = 'envoy'\nnetworks = ['10.0.0.0/8']";
const JOB: &str = "{ method = 'POST', path = '/jobs/{id}', action = 'Read', resource = 'Job::\"{id}\"' },";
/// Behind the authorization server, any change may reach the requests that could be taken for others.
const AMBIGUOUS: (&str, &str) = ("unknown", "ambiguous requests");

fn with_routes(routes: &str, policies: &str) -> Files {
    Files::new(policies).with_tables(AUTHZ).with_config("route = [", &format!("route = [{routes}"))
}

fn route(path: &str) -> String {
    format!("{{ method = 'POST', path = '{path}', action = 'Act', resource = 'Api::\"jobs\"' }},")
}

#[test]
#[ignore = "needs cvc5"]
fn a_custom_verb_takes_requests_from_the_route_without_it() {
    let reading = r#"permit (principal, action == Action::"Read", resource is Job);"#;
    let (old, new) =
        (with_routes(JOB, reading), with_routes(&format!("{JOB}{}", route("/jobs/{id}:cancel")), reading));
    let shown = assert_diff(&old, &new, &[("narrowed", "POST /jobs/{id}"), AMBIGUOUS]);
    assert!(shown.contains(":cancel"), "{shown}");
    assert_diff(&new, &new, &[]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_policy_on_a_parameter_is_compared_on_every_kind_of_path() {
    let permitting = |name: &str| {
        let condition =
            format!(r#"context.request.params has name && context.request.params.name like "{name}""#);
        format!(r#"permit (principal, action == Action::"Act", resource) when {{ {condition} }};"#)
    };
    for path in ["/jobs/{name}:cancel", "/v2/{*name}/manifests/{tag}", "/blobs/{name}.{type}"] {
        let [old, new] = ["a-*", "a*"].map(|name| with_routes(&route(path), &permitting(name)));
        assert_diff(&old, &new, &[("widened", &format!("POST {path}")), AMBIGUOUS]);
    }
}

#[test]
#[ignore = "needs cvc5"]
fn what_the_prover_cannot_compare_is_unknown() {
    let reading = r#"permit (principal, action == Action::"Read", resource is Job);"#;
    let json = JOB.replace("/{id}", "/{id}.json");
    let (old, new) =
        (with_routes(&json, reading), with_routes(&format!("{json}{}", route("/jobs/a-{id}")), reading));
    let shown = assert_diff(&old, &new, &[("unknown", "POST /jobs/{id}.json"), AMBIGUOUS]);
    assert!(shown.contains("takes some of its requests"), "{shown}");

    // `/jobs/9.tar.gz` is about the job `9` at first, and then about `9.tar`.
    let all_but_one = format!(r#"{reading} forbid (principal, action, resource == Job::"9");"#);
    let (any_type, packed) = (JOB.replace("/{id}", "/{id}.{type}"), JOB.replace("/{id}", "/{id}.gz"));
    let [old, new] = [any_type.clone(), any_type + &packed].map(|routes| with_routes(&routes, &all_but_one));
    let shown = assert_diff(
        &old,
        &new,
        &[("unknown", "POST /jobs/{id}.{type}"), ("unknown", "POST /jobs/{id}.gz"), AMBIGUOUS],
    );
    assert!(shown.contains("split a segment elsewhere"), "{shown}");

    let keeping = with_routes(&JOB.replace(" },", ", keeps_escapes = true },"), reading);
    assert_diff(
        &with_routes(JOB, reading),
        &keeping,
        &[("unknown", "keeps_escapes of /jobs/{id}"), AMBIGUOUS],
    );
    assert_diff(
        &keeping,
        &with_routes(JOB, reading),
        &[("unknown", "keeps_escapes of /jobs/{id}"), AMBIGUOUS],
    );

    // Nobody may use the new route, and a framework may take `/Jobs/1` for either.
    let with_namesake = with_routes(&format!("{JOB}{}", route("/Jobs/{id}")), reading);
    assert_diff(&with_routes(JOB, reading), &with_namesake, &[AMBIGUOUS]);

    // `/jobs/1.pdf` may be taken for `/jobs/1`, and is refused only if a `forbid` applies to that.
    let pdf = r#"permit (principal, action, resource == Job::"1.pdf");"#;
    let forbidding = with_routes(JOB, &format!(r#"{pdf} forbid (principal, action, resource == Job::"1");"#));
    assert_diff(&forbidding, &with_routes(JOB, pdf), &[AMBIGUOUS]);
    assert_diff(&forbidding, &forbidding, &[]);
    let by_group = with_routes(
        JOB,
        &format!(r#"{pdf} forbid (principal, action in Action::"Risky", resource == Job::"1");"#),
    );
    let [old, new] = ["in [Risky]", ""].map(|groups| {
        let actions = "appliesTo { principal: Workload, resource: [Job, Invoice] };";
        by_group.with_schema(&format!(
            "action Risky; action Drop in [Risky] {actions} action Read {groups} {actions}"
        ))
    });
    assert_diff(&old, &new, &[AMBIGUOUS]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_fixed_route_that_escapes_a_forbid_on_another_spelling_is_never_the_same() {
    let files = |routes: &[&str], path: &str| {
        let forbid =
            format!(r#"forbid (principal, action, resource) when {{ context.request.path == "{path}" }};"#);
        let routes = String::from_iter(routes.iter().map(|path| route(path)));
        Files::new(&format!("{}{forbid}", crate::diff::ANYTHING))
            .with_config("route = [", &format!("route = [{routes}"))
    };
    for (general, fixed, path) in [("/f/{*p}", "/f/admin/", "/f/admin"), ("/d/{id}", "/d/a%20b", "/d/a b")] {
        let findings = crate::diff::differences(
            &crate::Project::new(),
            &files(&[general], path),
            &files(&[general, fixed], path),
        );
        assert!(
            findings
                .iter()
                .any(|own| own["verdict"] == "widened" && own["subject"] == format!("POST {fixed}")),
            "{findings:#?}"
        );
    }
}
