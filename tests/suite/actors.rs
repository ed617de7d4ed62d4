//! A delegated token (RFC 8693) is held by its actor, and never makes that actor its subject.

use axess::{
    cedar::{Cedar, Requirement},
    token::{TokenIssuer, Tokens},
    workload::Validity,
};
use axess_testkit::Jwt;
use axum::{Router, routing::any};
use http::request::Builder;
use serde_json::{Value, json};

use crate::support::{
    audit::{Records, assert_has},
    *,
};

const ADMIN: &str = "/svc/admin/tenant-acme";
const AGENT: &str = "/svc/agent/tenant-acme";

fn issuer(w: &World) -> TokenIssuer {
    w.token_issuer().speaks_for(w.ca.domain().clone())
}

/// The admin's token, in the agent's hands.
fn delegated(w: &World) -> Jwt {
    w.issuer.token(&w.ca.id(ADMIN), API).claim("act", json!({ "sub": w.ca.id(AGENT) }))
}

fn with(request: Builder, token: &Jwt) -> Builder {
    request.header("authorization", token.bearer())
}

fn under_policies(w: &World, issuer: TokenIssuer, schema: &str, condition: &str) -> Router {
    let cedar = Cedar::policies(format!("permit (principal, action, resource) when {{ {condition} }};"))
        .schema(schema)
        .route("GET", "/", Requirement::new("Read", r#"Api::"a""#));
    app_of(w.stack().tokens(Tokens::new().issuer(issuer)).cedar(cedar))
}

#[tokio::test]
async fn the_actor_is_the_principal_with_or_without_its_certificate() {
    let w = World::new();
    let as_svid = w.ca.jwt_svid(ADMIN, API).claim("act", json!({ "sub": w.ca.id(AGENT) }));
    for (app, token) in [(w.accepting(issuer(&w)), delegated(&w)), (w.app(), as_svid)] {
        for request in [anonymous(), from(&w.ca.svid(AGENT))] {
            let seen = send(&app, with(request, &token)).await.names(&w.ca.id(AGENT));
            assert_eq!(seen.body["token"]["subject"], w.ca.id(ADMIN));
        }
        for other in [ADMIN, BILLING] {
            send(&app, with(from(&w.ca.svid(other)), &token)).await.says("identity_conflict", AGENT);
        }
    }
}

#[tokio::test]
async fn an_actor_is_named_as_any_subject_of_its_issuer() {
    let w = World::new();
    let acting = |act: Value| w.issuer.token("ann", API).claim("client_id", "portal").claim("act", act);
    let app = w.accepting(w.token_issuer().user_claim("sub"));
    for act in
        [json!({ "sub": "agent" }), json!({ "client_id": "agent" }), json!({ "sub": "agent", "iss": ISSUER })]
    {
        let seen = send(&app, with(anonymous(), &acting(act))).await.names(&format!("{ISSUER}#agent"));
        assert_eq!(seen.body["token"]["user"]["id"], "ann");
    }
    let by_id = acting(json!({ "sub": w.ca.id(AGENT) }));
    send(&app, with(anonymous(), &by_id)).await.says("invalid_token", "may not speak for");
    send(&app, with(from(&w.ca.svid(AGENT)), &by_id)).await.names(&w.ca.id(AGENT));
    send(&app, with(from(&w.billing), &by_id)).await.is("identity_conflict");

    let app = w.accepting(w.token_issuer().subject_claim("name"));
    let token = |act| acting(act).claim("name", "admin");
    send(&app, with(anonymous(), &token(json!({ "name": "agent" })))).await.names(&format!("{ISSUER}#agent"));
    send(&app, with(anonymous(), &token(json!({ "sub": "agent" })))).await.says("invalid_token", "in `name`");
}

#[tokio::test]
async fn an_act_that_names_nobody_is_refused() {
    let w = World::new();
    let app = w.accepting(issuer(&w));
    for (act, why) in [
        (json!("agent"), "not an object"),
        (json!([]), "not an object"),
        (json!({}), "to name its actor"),
        (json!({ "sub": "" }), "to name its actor"),
        (json!({ "sub": 7, "client_id": "agent" }), "to name its actor"),
        (json!({ "act": { "sub": "agent" } }), "to name its actor"),
        (json!({ "sub": "agent", "iss": "https://other.example" }), "a subject of another issuer"),
    ] {
        send(&app, with(anonymous(), &delegated(&w).claim("act", act))).await.says("invalid_token", why);
    }
    send(&app, with(anonymous(), &delegated(&w).claim("act", Value::Null))).await.names(&w.ca.id(ADMIN));
}

#[tokio::test]
async fn a_signer_must_be_able_to_name_both_the_subject_and_the_actor() {
    let w = World::new();
    let agent = w.ca.svid(AGENT);
    send(&w.app(), with(from(&agent), &delegated(&w))).await.says("invalid_token", "may not speak for");
    for actor in ["agent", "spiffe://other.example/agent"] {
        let token = w.ca.jwt_svid(ADMIN, API).claim("act", json!({ "sub": actor }));
        send(&w.app(), with(anonymous(), &token)).await.says("invalid_token", "is no workload of");
    }
    let account = json!({ "namespace": "a", "serviceaccount": { "name": "b" } });
    let token = delegated(&w).claim("sub", "system:serviceaccount:a:b").claim("kubernetes.io", account);
    let app = w.accepting(TokenIssuer::kubernetes(ISSUER, API).jwks(w.issuer.jwks()));
    send(&app, with(anonymous(), &token)).await.says("invalid_token", "preset cannot name an actor");
}

#[tokio::test]
async fn a_ban_on_the_actor_or_the_subject_refuses_the_call_and_ends_one_under_way() {
    for banned in [AGENT, ADMIN] {
        let w = World::new();
        let as_svid = w.ca.jwt_svid(ADMIN, API).claim("act", json!({ "sub": w.ca.id(AGENT) }));
        let tokens = Tokens::new().jwt_svid(axess::token::JwtSvid::new(API)).issuer(issuer(&w));
        let (sender, kept) = std::sync::mpsc::channel();
        let keep = async move |validity: Validity| sender.send(validity).unwrap();
        let app =
            Router::new().route("/", any(keep)).layer(w.stack().tokens(tokens).build().unwrap().layer());
        let tokens = [delegated(&w).sign(), as_svid.sign()];
        for token in &tokens {
            send(&app, bearer(token)).await.is("ok");
        }
        w.ban(banned);
        for token in &tokens {
            send(&app, bearer(token)).await.says("banned", banned).says("banned", AGENT);
            assert_eq!(kept.try_recv().unwrap().check().await.unwrap_err().reason().as_str(), "banned");
        }
    }
}

#[tokio::test]
async fn earlier_actors_decide_nothing_and_are_in_the_audit_event() {
    let w = World::new();
    w.ban(LEDGER);
    let act = json!({ "sub": w.ca.id(AGENT), "act": { "sub": w.ca.id(LEDGER), "act": { "act": { "client_id": "first" } } } });
    let agent = w.ca.svid(AGENT);
    let token = delegated(&w).claim("act", act).claim("client_id", "c").claim("scope", "read write");
    let (guard, records) =
        Records::of(w.stack().tokens(Tokens::new().issuer(issuer(&w))).build().unwrap().layer());
    send(&guarded(guard), with(from(&agent), &token.bound_to(agent.thumbprint()))).await.is("ok");
    let [record] = records.take();
    let members = json!({
        "workload": w.ca.id(AGENT), "actor": w.ca.id(AGENT), "token_subject": w.ca.id(ADMIN),
        "earlier_actors": [w.ca.id(LEDGER), "?", "first"], "client_id": "c", "scopes": ["read", "write"],
        "binding": "certificate",
    });
    assert_has(&record, members);
}

#[tokio::test]
async fn policies_see_the_actor_and_never_the_subjects_attributes() {
    let w = World::new();
    let own = w.issuer.token(&w.ca.id(AGENT), API);
    let condition = format!(
        r#"context has token.actor && context.token.actor == "{}" && context.token.subject == "{}""#,
        w.ca.id(AGENT),
        w.ca.id(ADMIN)
    );
    let app = under_policies(&w, issuer(&w), "", &condition);
    send(&app, with(anonymous(), &delegated(&w))).await.is("ok");
    send(&app, with(anonymous(), &own)).await.is("forbidden");

    let schema = "type WorkloadAttributes = { role?: String };";
    let condition = r#"principal.attributes has role && principal.attributes.role == "admin""#;
    let app = under_policies(&w, issuer(&w).attribute("role", "role"), schema, condition);
    send(&app, with(anonymous(), &own.claim("role", "admin"))).await.is("ok");
    send(&app, with(anonymous(), &delegated(&w).claim("role", "admin")))
        .await
        .says("forbidden", "attributes.role");
    let app = under_policies(&w, issuer(&w).attribute("role", "/act/role"), schema, condition);
    let act = json!({ "sub": w.ca.id(AGENT), "role": "admin" });
    send(&app, with(anonymous(), &delegated(&w).claim("act", act))).await.is("ok");
}

#[tokio::test]
async fn a_delegated_token_is_in_its_subjects_tenant() {
    let w = World::new();
    let app = w.accepting(issuer(&w).tenant_claim("org").user_claim("sub"));
    let acting_for = |subject: &str| delegated(&w).claim("sub", subject);
    for (token, reason) in [
        (delegated(&w), "ok"),
        (acting_for(&w.ca.id(LEDGER)), "identity_conflict"),
        (acting_for("ann").claim("org", "acme"), "ok"),
        (acting_for("ann").claim("org", "globex"), "identity_conflict"),
        (acting_for("ann"), "unknown_tenant"),
    ] {
        send(&app, with(anonymous(), &token)).await.is(reason);
    }
}

#[tokio::test]
async fn a_subject_claim_hides_no_spiffe_id() {
    let w = World::new();
    let app = w.accepting(issuer(&w).subject_claim("name"));
    let by = |subject: &str, actor: &str| {
        let act = json!({ "sub": actor, "name": "agent" });
        bearer(w.issuer.token(subject, API).claim("name", "admin").claim("act", act).sign())
    };
    send(&app, by("1", "2")).await.is("ok");
    send(&app, by(&w.ca.id(ADMIN), "2")).await.says("invalid_token", ADMIN);
    send(&app, by("1", &w.ca.id(AGENT))).await.says("invalid_token", AGENT);
}

#[tokio::test]
async fn an_actor_with_no_spiffe_id_is_neither_the_subject_nor_a_relay() {
    let w = World::new();
    let trust = axess::trust::Trust::builder().clock(w.clock.clock()).store(w.ca.store());
    let trust = trust.relay(w.ca.id(BILLING).parse().unwrap()).build().unwrap();
    let app = app_of(axess::Axess::builder(&trust).tokens(Tokens::new().issuer(issuer(&w))));
    let token = delegated(&w).claim("act", json!({ "sub": "agent" }));
    send(&app, with(from(&w.ca.svid(AGENT)), &token)).await.names(&w.ca.id(AGENT));
    for other in [ADMIN, BILLING] {
        send(&app, with(from(&w.ca.svid(other)), &token)).await.says("identity_conflict", "acts for");
    }
}

#[tokio::test]
async fn an_actor_must_be_in_its_subjects_tenant_where_the_issuer_states_none() {
    let w = World::new();
    let act = json!({ "sub": w.ca.id(LEDGER) });
    let by_issuer = w.accepting(issuer(&w));
    for (app, token) in [(&by_issuer, delegated(&w)), (&w.app(), w.ca.jwt_svid(ADMIN, API))] {
        let token = token.claim("act", act.clone());
        for request in [anonymous(), from(&w.ledger)] {
            send(app, with(request, &token)).await.says("identity_conflict", r#"its token in "acme""#);
        }
    }
    let by_name = delegated(&w).claim("act", json!({ "sub": "agent" }));
    send(&by_issuer, with(anonymous(), &by_name)).await.says("identity_conflict", "give its issuer");
}

#[tokio::test]
async fn a_subjects_tenant_is_not_its_users() {
    let w = World::new();
    let condition =
        r#"context has user && context.user.entity in Group::"staff" && !(context.user has tenant)"#;
    let app = under_policies(&w, issuer(&w).user_claim("email").groups_claim("groups"), "", condition);
    let token = delegated(&w).claim("email", "ann").claim("groups", "staff");
    send(&app, with(anonymous(), &token)).await.is("ok");
}
