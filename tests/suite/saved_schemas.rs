//! A saved copy of Axess's declarations gives way to the current ones, and the user's additions stay.

use axess::cedar::{Cedar, Requirement};

use crate::support::*;

const SAVED: &str = include_str!("config/saved.cedarschema");

fn with(schema: &str, condition: &str) -> Cedar {
    Cedar::policies(format!(
        r#"permit (principal, action == Action::"ReadInvoice", resource) when {{ {condition} }};"#
    ))
    .schema(schema)
    .route(
        "GET",
        "/{tenant}/{id}",
        Requirement::new("ReadInvoice", r#"Invoice::"{id}""#).tenant("{tenant}"),
    )
}

#[track_caller]
fn edited(from: &str, to: &str) -> String {
    assert!(SAVED.contains(from), "{from}");
    SAVED.replace(from, to)
}

#[test]
fn a_copy_gains_whatever_it_lacks() {
    let current = with(SAVED, "true").build().unwrap().schema();
    assert!(current.contains("dpop_bound"));
    for lacking in
        ["relay?: String,", "serial?: String,", "method: String,", "groups: Set<String>,", "service: String,"]
    {
        let older = edited(lacking, "");
        assert_eq!(with(&older, "true").build().unwrap().schema(), current, "{lacking}");
        with(&format!("{older} entity Job {{ last: Context }};"), "true").build().unwrap();
    }
    let fragment = cedar_policy::SchemaFragment::from_cedarschema_str(SAVED).unwrap().0;
    assert_eq!(with(&fragment.to_json_string().unwrap(), "true").build().unwrap().schema(), current);
}

#[test]
fn a_copy_gains_the_parameters_of_a_new_route_and_a_list_of_ones_own_does_not() {
    let with_new_route = |schema| {
        let new = Requirement::new("ReadInvoice", r#"Invoice::"{number}""#).tenant("acme");
        with(schema, "context.request.params has number").route("GET", "/{number}", new).build()
    };
    with_new_route(SAVED).unwrap();
    fails(with_new_route("type RouteParams = { id?: String };"), "no attribute `number`");
}

#[test]
fn the_users_additions_to_a_copy_stay() {
    let schema = edited("relay?: String,", "approved: Bool,")
        .replace("type TokenClaims = {}", "type TokenClaims = { level: Long }")
        .replace("service: String,", "grade: Long,");
    let condition = r#"context.approved && principal.grade > 1 && principal.service == "a" && context has relay &&
        context has token && context.token.dpop_bound && context.token.claims.level > 1"#;
    let whole = with(&schema, condition).build().unwrap().schema();
    // That one has our members written out in each action, beside the user's.
    let older = whole.replace("dpop_bound: Bool,", "");
    assert_ne!(older, whole);
    assert_eq!(with(&older, condition).build().unwrap().schema(), whole);
    fails(
        with(&format!("{schema} entity Job {{ last: Context }};"), "true").build(),
        "Context is part of Axess's schema",
    );
}

#[test]
fn a_change_inside_one_of_our_members_is_refused() {
    for (from, to, member) in [
        ("bound: Bool,", "bound: Bool, level: Long,", "token"),
        ("bound: Bool,", "bound?: Bool,", "token"),
        ("groups: Set<String>,", "groups: Set<Long>,", "user"),
        ("relay?: String,", "relay: String,", "relay"),
    ] {
        let advice =
            format!("its own `context.{member}`, which Axess fills; rename that member, or undo your change");
        fails(with(&edited(from, to), "true").build(), &advice);
    }
}

#[test]
fn a_member_of_ones_own_is_not_taken_for_an_older_form_of_ours() {
    for (context, member) in [("user?: { id: String }", "user"), ("request: { path: String }", "request")] {
        let schema = format!(
            "action ReadInvoice appliesTo {{ principal: Workload, resource: Invoice, context: {{ {context} }} }};"
        );
        fails(with(&schema, "true").build(), &format!("its own `context.{member}`"));
    }
}

#[test]
fn a_parameter_that_only_the_copy_still_has_gets_a_warning() {
    let warnings = |condition| {
        let schema = edited("type RouteParams = {", "type RouteParams = { old?: String,");
        with(&schema, condition).build().unwrap().health().sources.remove(0).warnings.concat()
    };
    assert!(warnings("context.request.params has old").contains("no route has the parameter {old}"));
    assert_eq!(warnings("context.request.params has id"), "");
}
