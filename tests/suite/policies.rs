//! The schema, what policies can read, and what is refused at load.

use axess::{
    cedar::{Cedar, Requirement},
    terminator::{HeaderFormat, Terminator},
    token::Tokens,
    workload::{CertificateField, User},
};
use axum::Router;
use serde_json::json;

use crate::support::*;

pub fn reading(policies: &str) -> Cedar {
    Cedar::policies(policies).route("GET", "/", Requirement::new("IssueAccessToken", format!("Api::{API:?}")))
}

fn when(condition: &str) -> Cedar {
    reading(&format!("permit (principal, action, resource) when {{ {condition} }};"))
}

fn deciding(w: &World, cedar: Cedar) -> Router {
    app_of(w.stack().tokens(w.tokens()).cedar(cedar))
}

#[test]
fn the_shipped_schema_is_one_that_cedar_takes_and_the_whole_one_can_be_saved_and_loaded() {
    cedar_policy::Schema::from_cedarschema_str(&project_file("axess-cedar/axess.cedarschema"))
        .map(drop)
        .unwrap();
    let cedar = Cedar::policies("").route("GET", "/{id}", Requirement::new("Read it", r#"Invoice::"{id}""#));
    let whole = cedar.clone().build().unwrap().schema();
    cedar_policy::Schema::from_cedarschema_str(&whole).map(drop).unwrap();
    assert_eq!(cedar.schema(&whole).build().unwrap().schema(), whole);
}

#[tokio::test]
async fn the_two_promised_shapes_work_as_written() {
    let w = World::new();
    let id = w.ca.id(BILLING);
    let shape = |condition: String| {
        reading(&format!(
            r#"permit (principal, action == Action::"IssueAccessToken", resource == Api::"{API}") when {{ {condition} }};"#
        ))
    };
    let either = shape(format!(r#"context has spiffe_id && context.spiffe_id == "{id}""#));
    let x509 = shape(format!(r#"context has certificate && context.certificate.san_uris.contains("{id}")"#));
    for (cedar, by_jwt) in [(either, "ok"), (x509, "forbidden")] {
        let app = deciding(&w, cedar.clone());
        send(&app, from(&w.billing)).await.is("ok");
        send(&app, bearer(w.ca.jwt_svid(BILLING, API).sign())).await.is(by_jwt);
        send(&app, from(&w.ledger)).await.says("forbidden", "no policy permits");
        send(&app, bearer(w.issuer.token("billing", API).claim("spiffe_id", &*id).sign()))
            .await
            .is("forbidden");
        let sidecar =
            app_of(w.stack().terminator(Terminator::new(HeaderFormat::istio()).token(GATE)).cedar(cedar));
        send(&sidecar, gated().header(XFCC, w.billing.xfcc())).await.is("ok");
    }
}

#[test]
fn a_slip_never_reaches_traffic() {
    for (condition, fault) in [
        (r#"context.spiffe_id == "a""#, "optional attribute `spiffe_id`"),
        (r#"principal.tennant == "a""#, "tennant"),
        (r#"principal.tenant == 1"#, "policies:1:"),
        (r#"action == Action::"Isue""#, "Isue"),
        (r#"action == Action::"Isue""#, "only if a route without errors names it"),
        (r#"context has spiffeid"#, "impossible"),
        (r#"context has token && context.token.claims has dept"#, "check that each name after `has`"),
        (r#"context has token && context.token.claims has dept"#, "no attribute `dept`"),
        (r#"context has token && context.token.claims.dept == "a""#, "declare each claim in your schema"),
        (r#"context has user && context.user in Group::"a""#, "context.user.groups.contains"),
        (
            r#"principal == Workload::"spiffe://PROD.example.com/a""#,
            r#"write it as "spiffe://prod.example.com/a""#,
        ),
        (r#"!(context has spiffe_id && context.spiffe_id == "spiffe://a/b/*")"#, "no pattern here"),
        (r#"!(context has tokn)"#, "no attribute `tokn`"),
        (r#"!(context has subject)"#, "no attribute `subject`"),
        (r#"context has user || context has token.claims.admin"#, "no attribute `admin`"),
        (r#"!(principal has subject)"#, "no attribute `subject`"),
        (r#"!(principal.attributes has tenant)"#, "no attribute `tenant`"),
        (r#"!(context.request.params has id)"#, "no attribute `id`"),
        (r#"!(Tenant::"a" has nothing)"#, "no attribute `nothing`"),
        (r#"context has user || principal has tennant"#, "no attribute `tennant`"),
        (&format!("{}true{}", "!(".repeat(5000), ")".repeat(5000)), "depth"),
    ] {
        fails(when(condition).build(), fault);
    }
    let folder = Folder::new();
    let path = folder.write(
        "team/a.cedar",
        "// first\npermit (principal, action, resource)\nwhen { principal.servce == \"a\" };\n",
    );
    let fault = Cedar::policies_path(folder.path()).build().unwrap_err().to_string();
    assert!(
        fault.starts_with(&format!("{}:3:8: ", path.display()))
            && fault.contains("when { principal.servce == \"a\" };\n           ^^^"),
        "{fault}"
    );
    fails(
        reading(r#"forbid (principal == Workload::"spiffe://a/b/", action, resource);"#).build(),
        "not a SPIFFE ID",
    );
    fails(reading("permit (principal, action, resource)\n\n").build(), "policies:1:");
    fails(reading(&r#"@id("a") permit (principal, action, resource);"#.repeat(2)).build(), "used twice");
    fails(Cedar::policies_path(Folder::new().path()).build(), "holds no .cedar file");
}

#[test]
fn a_route_without_a_tenant_is_named_once_for_each_policy_that_reads_it_in_the_order_of_their_lines() {
    let policy = "permit (principal, action, resource is Doc) when { resource.tenant == principal.tenant && context has token && context.token.bound };\n";
    let read = Requirement::new("Read", r#"Doc::"{id}""#);
    let cedar = Cedar::policies(policy.repeat(10))
        .route("GET", "/{tenant}/{id}", read.clone().tenant("{tenant}"))
        .route("PUT", "/{tenant}/{id}", read);
    let error = cedar.build().unwrap_err();
    assert_eq!(error.faults().count(), 10, "{error}");
    for (line, fault) in (1..).zip(error.faults()) {
        assert!(fault.starts_with(&format!("policies:{line}:52: ")), "{fault}");
        assert!(fault.contains("the route PUT /{tenant}/{id} has no `tenant`"), "{fault}");
    }
}

#[test]
fn the_advice_on_a_policy_for_every_action_leads_to_the_route_without_a_tenant() {
    let build = |action: &str| {
        let policy =
            format!("forbid (principal, {action}, resource) when {{ resource.tenant != principal.tenant }};");
        Cedar::policies(policy).route("DELETE", "/{id}", Requirement::new("Delete", r#"Doc::"{id}""#)).build()
    };
    fails(build("action"), "the route DELETE /{id} has no `tenant`");
    fails(build(r#"action == Action::"Delete""#), "the route DELETE /{id} has no `tenant`");
}

#[test]
fn a_users_schema_adds_to_ours_and_cannot_change_it() {
    let own = "entity Invoice; action Read appliesTo { principal: Workload, resource: Invoice };";
    let with = |schema: &str, requirement| {
        Cedar::policies("").schema(schema).route("GET", "/{id}", requirement).build()
    };
    let read = || Requirement::new("Read", r#"Invoice::"{id}""#);
    with(own, read()).unwrap();
    fails(
        with(own, Requirement::new("Raed", r#"Invoice::"a""#)),
        r#"the action "Raed" is not in the schema"#,
    );
    fails(with(own, Requirement::new("Read", r#"Api::"a""#)), "not to Api");
    fails(with(own, read().tenant("{id}")), "cannot have a tenant");
    for (more, fault) in [
        ("entity Workload { tenant: Long };", "cannot be changed"),
        ("type Context = {}; entity Job { last: Context };", "cannot be changed"),
        ("type Tenant = String;", "cannot be changed"),
        ("type TokenClaims = { at: datetime };", "must be a record made of"),
        ("type TokenClaims = { a: Long, level?: Int };", "change the type of `level`"),
        ("type RouteParams = { id: Long };", "must be a String"),
        ("entity Other { owner: Nobody };", "schema:2:"),
        ("entity", "schema:2:"),
    ] {
        fails(with(&format!("{own}\n{more}"), read()), fault);
    }
}

#[tokio::test]
async fn policies_can_read_the_whole_context() {
    let w = World::new();
    let condition = format!(
        r#"principal in Tenant::"acme" && principal in TrustDomain::"{DOMAIN}" && principal.tenant == "acme" &&
        principal.service == "billing" && principal.trust_domain == "{DOMAIN}" && principal.issuer == "mtls" &&
        principal.attributes.tenant == "" &&
        context has certificate.thumbprint && context.certificate.thumbprint == "{}" &&
        context.certificate.san_dns == ["localhost"] && context.certificate has issuer && context.certificate has serial &&
        context.certificate has trust_store && context.certificate.trust_store == "{DOMAIN}" &&
        context.certificate has not_after && context.certificate.not_after > context.request.time &&
        context has token && context.token.issuer == "{ISSUER}" && context.token.subject == "user-7" && context.token.bound &&
        context.token.scopes.contains("read") && context.token has client_id && context.token.client_id == "web" &&
        context.token.claims == {{ level: 3, org: {{ teams: ["a"] }} }} &&
        context has user && context.user.id == "user-7" && context.user has issuer && context.user.groups.isEmpty() &&
        !(context has relay) && context.request.method == "GET" && context.request.path == "/" && context.request.route == "/""#,
        w.billing.thumbprint()
    );
    let schema = "type TokenClaims = { level: Long, org: { teams: Set<String> } }; type WorkloadAttributes = { tenant: String };";
    let stack = w
        .stack()
        .attribute("tenant", CertificateField::Subject)
        .tokens(Tokens::new().issuer(w.token_issuer().user_claim("sub")));
    let app = app_of(stack.cedar(when(&condition).schema(schema)));
    let token = w
        .issuer
        .token("user-7", API)
        .bound_to(w.billing.thumbprint())
        .claim("scope", "read")
        .claim("client_id", "web");
    let token = token.claim("level", 3).claim("org", json!({ "teams": ["a"], "undeclared": 1.5 }));
    send(&app, from(&w.billing).header("authorization", token.bearer())).await.is("ok");
    send(&app, from(&w.billing).header("authorization", token.claim("level", 2).bearer()))
        .await
        .is("forbidden");
}

#[test]
fn a_long_policy_is_decided_alike_on_a_small_stack() {
    let (w, others) =
        (World::new(), (0..150).map(|at| format!(r#" || principal.service == "s{at}""#)).collect::<String>());
    let load = || deciding(&w, when(&format!(r#"principal.service == "billing"{others}"#)));
    std::thread::scope(|scope| {
        let with_stack = |bytes| std::thread::Builder::new().stack_size(bytes);
        let app = with_stack(2 << 20).spawn_scoped(scope, load).unwrap().join().unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let request = from(&w.billing);
        with_stack(512 << 10)
            .spawn_scoped(scope, move || runtime.block_on(send(&app, request)).is("ok"))
            .unwrap();
    });
}

#[tokio::test]
async fn a_claim_of_another_type_denies_and_cannot_pose_as_an_entity() {
    let w = World::new();
    let policies = r#"permit (principal, action, resource);
        forbid (principal, action, resource) when { context has token.claims.risk && context.token.claims.risk == "high" };"#;
    let app = deciding(&w, reading(policies).schema("type TokenClaims = { risk?: String };"));
    let with = |risk| bearer(w.issuer.token("a", API).claim("risk", risk).sign());
    send(&app, with(json!("low"))).await.is("ok");
    send(&app, with(json!("high"))).await.says("forbidden", "policies#2 forbids");
    for risk in [json!(["high"]), json!(9), json!({ "__entity": { "type": "Tenant", "id": "acme" } })] {
        send(&app, with(risk)).await.says("forbidden", "context.token.claims.risk does not have the type");
    }
}

#[tokio::test]
async fn a_session_layer_can_supply_the_person_and_time_is_never_remembered() {
    let w = World::new();
    let app = deciding(
        &w,
        when(
            r#"principal.service == "billing" && context has user && context.user.groups.contains("finance")"#,
        ),
    );
    send(&app, from(&w.billing).extension(User::new("u").group("finance"))).await.is("ok");
    send(&app, from(&w.billing).extension(User::new("u"))).await.is("forbidden");
    send(&app, from(&w.ledger).extension(User::new("u").group("finance"))).await.is("forbidden");

    let end = humantime::format_rfc3339_millis(w.clock.now() + SECOND);
    let app = deciding(&w, when(&format!(r#"context.request.time < datetime("{end}")"#)));
    send(&app, from(&w.billing)).await.is("ok");
    w.clock.advance(SECOND);
    send(&app, from(&w.billing)).await.is("forbidden");
}

#[tokio::test]
async fn a_member_that_does_not_fit_the_schema_denies_only_where_a_policy_reads_it() {
    let w = World::new();
    let record =
        "{ level?: Long, name?: String, org?: { name?: String, teams?: Set<String> }, required: String }";
    let schema = format!("type TokenClaims = {record}; type WorkloadAttributes = {record};");
    let issuer = ["level", "name", "org"]
        .into_iter()
        .fold(w.token_issuer(), |issuer, name| issuer.attribute(name, name));
    let token = w.issuer.token("a", API).claim("level", "high").claim("name", "a");
    let token = token.claim("org", json!({ "name": "a", "teams": ["a", 7] })).sign();
    for (variable, guard) in [("context.token.claims", "context has token"), ("principal.attributes", "true")]
    {
        for (condition, detail) in [
            (r#"@ has name && @.name == "b""#, ""),
            (r#"@ has org.name && @.org.name == "b""#, ""),
            (r#"@ has level && @.level > 3"#, "@.level does not have the type"),
            (r#"@ has org.teams && @.org.teams.contains("b")"#, "@.org.teams does not have the type"),
            (r#"@ has org && { whole: @.org }.whole has name"#, "@.org.teams does not have the type"),
            (r#"{ whole: @ }.whole has name"#, "@.level does not have the type"),
            (r#"@ has required && @.required == "b""#, "@.required is missing"),
            (r#"@.required == "b""#, "does not have the attribute `required`"),
        ] {
            let [condition, detail] = [condition, detail].map(|text| text.replace('@', variable));
            let policies = format!(
                "permit (principal, action, resource); forbid (principal, action, resource) when {{ {guard} && {condition} }};"
            );
            let app = app_of(
                w.stack()
                    .tokens(Tokens::new().issuer(issuer.clone()))
                    .cedar(reading(&policies).schema(&schema)),
            );
            send(&app, bearer(&token))
                .await
                .says(if detail.is_empty() { "ok" } else { "forbidden" }, &detail);
        }
    }
}
