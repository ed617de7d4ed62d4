//! `axess diff` on the requests that only one config refuses as malformed, with the real cvc5.

use crate::diff::{ANYTHING, EXPORT, Files, ISSUER, assert_diff};

fn with_routes(routes: &[(&str, &str)]) -> Files {
    let route = |(path, id): &(&str, &str)| {
        format!("{{ method = 'GET', path = '{path}', action = 'Open', resource = 'Doc::\"{id}\"' }},")
    };
    Files::new(ANYTHING)
        .with_config("route = [", &format!("route = [{}", String::from_iter(routes.iter().map(route))))
}

#[test]
#[ignore = "needs cvc5"]
fn another_separator_in_a_resource_is_a_difference() {
    let (path, title) = ("/o/{o}/{id}", "GET /o/{o}/{id}");
    let [dash, slash, colons] = ["{o}-{id}", "{o}/{id}", "{o}::{id}"].map(|id| with_routes(&[(path, id)]));
    let shown = assert_diff(&dash, &slash, &[("widened", title), ("narrowed", title)]);
    assert!(shown.contains("holds the separator") && shown.contains("%2F"), "{shown}");
    assert_diff(&colons, &with_routes(&[(path, "{id}")]), &[("widened", title)]);
    assert_diff(&dash, &with_routes(&[("/o/{org}/{n}", "doc {org}-{n}")]), &[]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_path_that_is_now_read_must_be_well_formed() {
    for (old, new, title, flaw) in [
        (&[("/d/{id}", "all")][..], &[("/d/{id}", "{id}")][..], "GET /d/{id}", "%FF"),
        (&[("/d/{*rest}", "all")], &[("/d/{*rest}", "{rest}")], "GET /d/{*rest}", "/../"),
    ] {
        let shown = assert_diff(&with_routes(old), &with_routes(new), &[("narrowed", title)]);
        assert!(shown.contains(flaw), "{shown}");
    }
}

#[test]
#[ignore = "needs cvc5"]
fn a_parameter_that_joins_a_wildcard_may_no_longer_be_a_dot_segment() {
    let old = with_routes(&[("/d/{dir}", "{dir}"), ("/d/{dir}/{*rest}", "{rest}")]);
    let findings =
        crate::diff::differences(&crate::Project::new(), &old, &with_routes(&[("/d/{*rest}", "{rest}")]));
    let narrowed = findings.iter().filter(|finding| finding["verdict"] == "narrowed");
    assert_eq!(narrowed.filter(|finding| finding["detail"].to_string().contains("`..` segment")).count(), 2);
}

#[test]
#[ignore = "needs cvc5"]
fn a_permit_that_adds_nothing_still_has_its_inputs_checked() {
    let types = r#"type RequestQuery = { limit?: Long, q?: String }; type RequestHeaders = { "x-v"?: String };
        type TokenClaims = { level?: Long, unit?: { name: String } }; type WorkloadAttributes = { zone?: String };"#;
    let with = |scope: &str, condition: &str| {
        let permit =
            format!(r#"permit ({scope}, action == Action::"Export", resource) when {{ {condition} }};"#);
        Files::new(&format!("{ANYTHING}{permit}")).with_tables(ISSUER).with_schema(types)
    };
    for (condition, cause) in [
        ("context.request.query has q", "must be a whole number"),
        (r#"context.request.headers has "x-v""#, "is repeated"),
        (r#"context.request.host == "a""#, "host"),
        ("context has token.claims.level", "claims.level does not have the type"),
        ("context has token.claims.unit.name", "claims.unit.name is missing"),
        ("principal.attributes has zone", "attributes.zone does not have the type"),
    ] {
        let (anybody, tenant) =
            (with("principal", condition), with(r#"principal in Tenant::"a""#, condition));
        let shown = assert_diff(&with("principal", "true"), &tenant, &[("narrowed", EXPORT)]);
        assert!(shown.contains(cause) && shown.contains("/ns/a/"), "{shown}");
        assert!(!assert_diff(&anybody, &tenant, &[("widened", EXPORT)]).contains("/ns/a/"));
        assert_diff(&anybody, &with("principal", &format!("{condition} && true")), &[]);
    }
}

#[test]
#[ignore = "needs cvc5"]
fn a_context_that_the_application_must_now_supply_is_never_the_same() {
    let declaring =
        "action Export appliesTo { principal: Workload, resource: Api, context: { risk: Long } };";
    let files = Files::new(ANYTHING);
    assert_diff(&files, &files.with_schema(declaring), &[("unknown", EXPORT)]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_ban_counts_on_a_public_route() {
    let open =
        Files::new("").with_config("route = [", "route = [{ method = 'GET', path = '/up', public = true },");
    let banning =
        open.with_config("tenant.paths", "banned = ['spiffe://prod.example.com/ns/a/*']\ntenant.paths");
    assert_diff(&open, &banning, &[("narrowed", "GET /up")]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_wildcard_that_is_split_in_two_loses_the_paths_with_one_final_slash() {
    let (whole, split) = (
        with_routes(&[("/d/{*rest}", "{rest}")]),
        with_routes(&[("/d/{a}", "{a}"), ("/d/{a}/{*rest}", "{rest}")]),
    );
    let findings = crate::diff::differences(&crate::Project::new(), &whole, &split);
    let request = |finding: &serde_json::Value| finding["example"]["request"].as_str().map(str::to_owned);
    assert!(findings.iter().filter_map(request).any(|request| request.ends_with('/')), "{findings:#?}");
}

#[test]
#[ignore = "needs cvc5"]
fn what_no_wildcard_can_hold_a_parameter_still_can() {
    let open = with_routes(&[("/a/{*id}", "{id}"), ("/b/{id}", "{id}")]);
    let forbid = r#"forbid (principal, action, resource == Doc::"https://x");"#;
    assert_diff(
        &Files { policies: format!("{ANYTHING}{forbid}"), ..open.clone() },
        &open,
        &[("widened", "GET /b/{id}")],
    );
}
