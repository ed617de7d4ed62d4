//! A route's `scopes`, `acr` and `max_auth_age` in cases, `explain`, `diff`, `prove` and `access`.

use crate::{
    Project,
    diff::{ANYTHING, EXPORT, Files, ISSUER, assert_diff},
    prove::assert_proof,
};

fn needing(keys: &str) -> Files {
    Files::new(ANYTHING)
        .with_tables(ISSUER)
        .with_config(r#"action = "Export","#, &format!(r#"{keys} action = "Export","#))
}

#[test]
fn a_case_and_explain_know_a_routes_demands() {
    let project = Project::new();
    needing("scopes = ['export'], acr = ['mfa'], max_auth_age = '5m',").write(&project, "axess");
    let case = |token: &str, expect| {
        format!(
            "[[case]]\ncaller = 'spiffe://prod.example.com/ns/a/sa/b'\nrequest = 'POST /export'\nat = '2030-01-01T00:00:00Z'\n\
             token = {{ issuer = 'https://as.example.com', {token} }}\nexpect = '{expect}'\n"
        )
    };
    let cases = [
        case("scopes = ['export'], claims = { acr = 'mfa', auth_time = 1893455700 }", "allow"),
        case(
            "scopes = ['export'], claims = { acr = 'mfa', auth_time = 1893455699 }",
            "insufficient_user_authentication",
        ),
        case("claims = { acr = 'mfa', auth_time = 1893455700 }", "insufficient_scope"),
    ];
    project.write("cases.toml", cases.concat());
    project.expect(0, "test cases.toml", "3 passed");
    let line = "explain --caller spiffe://prod.example.com/ns/a/sa/b --with token.scopes=[] POST /export";
    project.expect(1, line, "Try: Have the person sign in again");
}

#[test]
#[ignore = "needs cvc5"]
fn diff_shows_each_stricter_demand() {
    for (lenient, strict, reason) in [
        ("", "scopes = ['a'],", "token_required"),
        ("scopes = ['a'],", "scopes = ['a', 'b'],", "insufficient_scope"),
        ("require_token = true,", "acr = ['mfa'],", "`acr`"),
        ("acr = ['mfa', 'otp'],", "acr = ['mfa'],", "otp"),
        ("max_auth_age = '1h',", "max_auth_age = '5m',", "`auth_time`"),
        (
            "scopes = ['a'], acr = ['mfa'],",
            "scopes = ['a'], acr = ['mfa'], require_binding = true,",
            "binding_required",
        ),
    ] {
        let shown = assert_diff(&needing(lenient), &needing(strict), &[("narrowed", EXPORT)]);
        assert!(shown.contains(reason), "{shown}");
        assert_diff(&needing(strict), &needing(lenient), &[("widened", EXPORT)]);
    }
    assert_diff(
        &needing("scopes = ['a', 'b'],"),
        &needing("scopes = ['b', 'a'], require_token = true,"),
        &[],
    );
}

#[test]
#[ignore = "needs cvc5"]
fn a_scope_may_move_from_a_policy_to_its_route() {
    let has_scope = r#"context has token && context.token.scopes.contains("a")"#;
    let by_policy = Files { config: needing("").config, ..Files::when("Export", has_scope) };
    let by_route = Files { config: needing("scopes = ['a'],").config, ..Files::when("Export", "true") };
    assert_diff(&by_policy, &by_route, &[]);

    let without_it = Files { config: by_route.config, ..Files::when("Export", &format!("!({has_scope})")) };
    assert!(assert_proof(&without_it, "", Some("`own.cedar#1` can apply")).contains("is dead"));
}

#[test]
#[ignore = "needs cvc5"]
fn access_lists_a_routes_demands() {
    let project = Project::new();
    needing("scopes = ['export'], acr = ['mfa', 'gold'], max_auth_age = '5m',").write(&project, "axess");
    let expected = r#"
        unless the caller has a token
        and the token has the scope "export"
        and the token's acr is "mfa" or "gold"
        and the person has signed in within 5m
"#;
    project.expect(0, "access --request POST~/export", expected);
}

#[test]
#[ignore = "needs cvc5"]
fn where_the_issuer_names_people_a_case_and_an_example_need_one_to_have_signed_in() {
    let with_people =
        |keys| needing(keys).with_config("audience = 'a'", "audience = 'a'\nuser_claim = 'sub'");
    let (project, strict) = (Project::new(), with_people("max_auth_age = '5m',"));
    strict.write(&project, "axess");
    let case = |user: &str, expect: &str| {
        format!(
            "[[case]]\ncaller = 'https://as.example.com#web'\ntenant = 'a'\nrequest = 'POST /export'\nat = '2030-01-01T00:00:00Z'\n\
             token.claims.auth_time = 1893456000\n{user}\nexpect = '{expect}'\n"
        )
    };
    project.write(
        "cases.toml",
        case("user.id = 'ann'", "allow") + &case("", "insufficient_user_authentication"),
    );
    project.expect(0, "test cases.toml", "2 passed");
    assert_diff(&with_people("max_auth_age = '1h',"), &strict, &[("narrowed", EXPORT)]);
}
