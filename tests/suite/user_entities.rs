//! `context.user.entity`: its name, its groups, and the schemas that have a `User` of their own.

use axess::{
    BoxError, async_trait,
    cedar::{Cedar, Entity, EntityProvider, Requirement},
    token::{TokenIssuer, Tokens},
    workload::{User, WorkloadPrincipal},
};
use axess_testkit::{Jwt, TestIssuer};
use axum::{Router, routing::any};
use http::request::Builder;
use serde_json::json;

use crate::{
    oracle::{called_by, uid},
    support::*,
};

const OTHER: &str = "https://other.example";

fn cedar(condition: &str) -> Cedar {
    Cedar::policies(format!(
        "permit (principal, action, resource) when {{ context has user && {condition} }};"
    ))
    .route("GET", "/", Requirement::new("Read", r#"Doc::"1""#))
}

fn alone(cedar: Cedar) -> Router {
    Router::new().route("/", any(async || ())).layer(cedar.build().unwrap().layer())
}

fn of_session(user: User) -> Builder {
    called_by("spiffe://d/portal").extension(user)
}

fn login(issuer: &TestIssuer) -> TokenIssuer {
    TokenIssuer::new(issuer.url(), API).jwks(issuer.jwks()).user_claim("sub").groups_claim("groups")
}

fn anns(issuer: &TestIssuer) -> Jwt {
    issuer.token("ann", API).claim("client_id", "portal").claim("groups", json!(["admins"]))
}

fn warnings(w: &World, tokens: Tokens, cedar: Cedar) -> String {
    let axess = w.stack().tokens(tokens).cedar(cedar).build().unwrap();
    axess.health().sources.into_iter().flat_map(|source| source.warnings).collect()
}

/// Bob owns the document, and the group `readers` may read it. Cy is in that group by the provider.
struct Documents;

#[async_trait]
impl EntityProvider for Documents {
    async fn entities(&self, _: &WorkloadPrincipal, id: &str) -> Result<Vec<Entity>, BoxError> {
        let doc = Entity::new("Doc", id).reference("owner", "User", "bob");
        Ok(vec![doc.attribute("readers", json!([uid("Group", "readers")]))])
    }

    async fn entities_for_user(
        &self,
        caller: &WorkloadPrincipal,
        user: &User,
        id: &str,
    ) -> Result<Vec<Entity>, BoxError> {
        let own = Entity::new("User", user.entity_id()).attribute("level", 1);
        let own = if user.id == "cy" { own.parent("Group", "readers") } else { own };
        Ok([self.entities(caller, id).await?, vec![own]].concat())
    }
}

#[tokio::test]
async fn a_user_is_in_the_groups_of_the_token_the_file_and_the_provider() {
    let entities = json!([
        { "uid": uid("User", "di"), "attrs": { "level": 0 }, "parents": [uid("Group", "readers")] },
        { "uid": uid("Group", "finance"), "parents": [uid("Group", "readers")] },
    ]);
    let shared = "context.user.entity.level == 1 && (resource.owner == context.user.entity || context.user.entity in resource.readers)";
    let schema = "entity User { level: Long }; entity Doc { owner: User, readers: Set<Group> };";
    let app = alone(cedar(shared).schema(schema).entities(entities.to_string()).provider("Doc", Documents));
    for (user, reason) in [
        (User::new("ann"), "forbidden"),
        (User::new("ann").group("readers"), "ok"),
        (User::new("ann").group("finance"), "ok"),
        (User::new("ann").group("other"), "forbidden"),
        (User::new("bob"), "ok"),
        (User::new("cy").group("other"), "ok"),
        (User::new("di"), "ok"),
    ] {
        assert_eq!(send(&app, of_session(user.clone())).await.reason, reason, "{user:?}");
    }
}

#[tokio::test]
async fn two_issuers_users_and_groups_are_other_entities_unless_the_config_joins_them() {
    let (w, other) = (World::new(), TestIssuer::new(OTHER));
    let app = |tokens, id: &str| {
        let condition = format!(
            r#"context.user.entity == User::"{id}ann" && context.user.entity in Group::"{id}admins""#
        );
        app_of(w.stack().tokens(tokens).cedar(cedar(&condition)))
    };
    let one = || Tokens::new().issuer(login(&w.issuer));
    let third = || login(&TestIssuer::new("https://third.example"));
    let qualified = format!("{ISSUER}#");
    for (tokens, prefix, expected) in [
        (one().issuer(TokenIssuer::new(OTHER, API).jwks(other.jwks())), "", ["ok", "forbidden"]),
        (one().issuer(login(&other)), "", ["forbidden", "forbidden"]),
        (one().issuer(login(&other)), &qualified, ["ok", "forbidden"]),
        (one().issuer(login(&other).users_of(ISSUER)), "", ["ok", "ok"]),
        (one().issuer(login(&other).users_of(ISSUER)).issuer(third()), &qualified, ["ok", "ok"]),
    ] {
        let app = app(tokens, prefix);
        for (issuer, reason) in [&w.issuer, &other].into_iter().zip(expected) {
            assert_eq!(
                send(&app, bearer(anns(issuer).sign())).await.reason,
                reason,
                "{prefix} {}",
                issuer.url()
            );
        }
    }
}

#[tokio::test]
async fn an_exchanged_token_must_not_hide_whose_user_it_has() {
    let (w, other) = (World::new(), TestIssuer::new(OTHER));
    let exchanged = |iss| bearer(anns(&other).claim("sub_id", json!({ "iss": iss, "sub": "ann" })).sign());
    let app = |exchanging, condition| {
        app_of(
            w.stack()
                .tokens(Tokens::new().issuer(login(&w.issuer)).issuer(exchanging))
                .cedar(cedar(condition)),
        )
    };
    let not_bob = r#"context.user.entity != User::"bob""#;
    send(&app(login(&other), not_bob), exchanged(ISSUER)).await.says("misconfigured", "users_of");
    send(&app(login(&other), r#"context.user.id == "ann""#), exchanged(ISSUER)).await.is("ok");
    let joined = app(login(&other).users_of(ISSUER), not_bob);
    send(&joined, exchanged(ISSUER)).await.is("ok");
    send(&joined, exchanged("https://third.example")).await.says("misconfigured", "third.example");
}

#[test]
fn users_of_must_name_another_issuer_of_users() {
    let (w, other) = (World::new(), TestIssuer::new(OTHER));
    let every_tenant = TokenIssuer::entra_v2("organizations", API).jwks(other.jwks()).allow([("tid", "a")]);
    for (issuer, fault) in [
        (login(&other).users_of(OTHER), "another issuer that has users of its own"),
        (login(&other).users_of("https://typo.example"), "another issuer that has users of its own"),
        (TokenIssuer::new(OTHER, API).jwks(other.jwks()).users_of(ISSUER), "without user_claim"),
        (every_tenant.users_of(ISSUER), "every Entra tenant"),
        (login(&other).users_of(ISSUER).tenant_claim("org"), "map them on both"),
    ] {
        fails(w.stack().tokens(Tokens::new().issuer(login(&w.issuer)).issuer(issuer)).build(), fault);
    }
}

#[tokio::test]
async fn two_tenants_groups_of_one_name_are_other_entities() {
    let w = World::new();
    let tokens = Tokens::new().issuer(login(&w.issuer).tenant_claim("org"));
    let app = app_of(w.stack().tokens(tokens).cedar(cedar(r#"context.user.entity in Group::"a/b/admins""#)));
    for (tenant, group, reason) in
        [("a", "b/admins", "ok"), ("a/b", "admins", "forbidden"), ("c", "a/b/admins", "forbidden")]
    {
        send(&app, bearer(anns(&w.issuer).claim("org", tenant).claim("groups", group).sign()))
            .await
            .is(reason);
    }
}

#[test]
fn a_name_that_no_token_gives_gets_a_warning() {
    let (w, other) = (World::new(), TestIssuer::new(OTHER));
    let one = || Tokens::new().issuer(login(&w.issuer).tenant_claim("org"));
    let (in_admins, is_ann) =
        (r#"context.user.entity in Group::"admins""#, r#"context.user.entity == User::"ann""#);
    let file = json!([{ "uid": uid("User", "ann"), "parents": [uid("Group", "admins")] }]).to_string();
    assert!(warnings(&w, one(), cedar(in_admins)).contains("named <tenant>/<name>"));
    assert!(warnings(&w, one().issuer(login(&other)), cedar(is_ann)).contains("named <issuer>#<ID>"));
    assert!(
        warnings(&w, one().issuer(login(&other)), cedar(in_admins).entities(&file))
            .contains("no token's user is \"ann\"")
    );
    let qualified = is_ann.replace("ann", &format!("{ISSUER}#ann"));
    assert!(warnings(&w, one(), cedar(&qualified)).contains("with one issuer of users"));
    for fine in
        [cedar(is_ann), cedar(in_admins).entities(&file), cedar(&in_admins.replace("admins", "acme/admins"))]
    {
        assert_eq!(warnings(&w, one(), fine), "");
    }
}

#[tokio::test]
async fn a_schemas_own_user_is_the_type_of_the_entity() {
    for (schema, user, group) in [
        ("", "User", "Group"),
        ("entity User in [Tenant] { tenant: String };", "User", "Group"),
        ("namespace App { entity User; }", "App::User", "Group"),
        ("namespace App { entity Group; entity User in [Group]; }", "App::User", "App::Group"),
        ("namespace App { entity Group; }", "User", "App::Group"),
    ] {
        let condition =
            format!(r#"context.user.entity == {user}::"ann" && context.user.entity in {group}::"g""#);
        let printed = cedar(&condition).schema(schema).build().expect(schema).schema();
        assert_eq!(cedar(&condition).schema(&printed).build().expect(&printed).schema(), printed);
        let app = alone(cedar(&condition).schema(schema));
        send(&app, of_session(User::new("ann").group("g"))).await.is("ok");
        send(&app, of_session(User::new("ann"))).await.is("forbidden");
    }
}

#[test]
fn a_user_type_that_cannot_hold_every_user_still_loads_and_has_no_entity() {
    let reads_entity = || cedar("context.user.entity == context.user.entity");
    for schema in [
        r#"entity User enum ["a"];"#,
        "type User = { id: String };",
        "namespace A { entity User; } namespace B { entity User; }",
    ] {
        cedar("true").schema(schema).build().expect(schema);
        fails(reads_entity().schema(schema).build(), "entity");
    }
    let around_workloads = "entity User; entity Workload in [User];";
    cedar("true").schema(around_workloads).build().unwrap();
    fails(reads_entity().schema(around_workloads).build(), "a Workload can be in a User");
}

#[test]
fn an_exact_repeat_of_our_members_in_format_version_1_is_still_ours() {
    let user = "user?: { id: String, issuer?: String, groups: Set<String> }";
    let schema =
        format!("action Read appliesTo {{ principal: Workload, resource: Doc, context: {{ {user} }} }};");
    cedar(r#"context.user.entity == User::"ann""#).schema(schema).build().unwrap();
}

#[tokio::test]
async fn a_tokens_groups_are_no_parents_in_a_set_that_never_reads_the_entity() {
    let in_staff = r#"permit (principal, action == Action::"Read", resource in Group::"staff");"#;
    let reader = r#"permit (principal, action == Action::"Edit", resource) when { context has user && context.user.entity == resource };"#;
    for (policies, reason) in [(in_staff.to_owned(), "forbidden"), (format!("{in_staff}{reader}"), "ok")] {
        let on_ann = |action| Requirement::new(action, r#"User::"ann""#).tenant("acme");
        let app = alone(Cedar::policies(policies).route("GET", "/", on_ann("Read")).route(
            "PUT",
            "/",
            on_ann("Edit"),
        ));
        send(&app, of_session(User::new("ann").group("staff"))).await.is(reason);
        send(&app, of_session(User::new("bob").group("staff"))).await.is("forbidden");
    }
}

#[tokio::test]
async fn an_issuer_of_anothers_users_keeps_their_tenants() {
    let (w, other) = (World::new(), TestIssuer::new(OTHER));
    let tokens =
        Tokens::new().issuer(login(&w.issuer).tenant_claim("org")).issuer(login(&other).users_of(ISSUER));
    let app = app_of(
        w.stack().tokens(tokens.clone()).cedar(cedar(r#"context.user.entity in Group::"acme/admins""#)),
    );
    let of = |tenant| anns(&other).claim("org", tenant);
    for (caller, token, reason) in [
        (&w.billing, of("acme"), "ok"),
        (&w.ledger, of("globex").claim("groups", "acme/admins"), "forbidden"),
        (&w.ledger, of("acme"), "identity_conflict"),
        (&w.billing, anns(&other), "invalid_token"),
    ] {
        send(&app, from(caller).header("authorization", token.bearer())).await.is(reason);
    }

    let third = TestIssuer::new("https://third.example");
    let token = of("acme").claim("sub_id", json!({ "iss": third.url() })).bearer();
    let app = app_of(w.stack().tokens(tokens.issuer(login(&third))));
    send(&app, from(&w.ledger).header("authorization", token)).await.says("invalid_token", "`users_of` is");
}

#[tokio::test]
async fn an_issuer_with_its_own_users_and_tenants_ignores_anothers_tenant() {
    let (w, other) = (World::new(), TestIssuer::new(OTHER));
    let staff = login(&w.issuer).tenants(axess::workload::FixedTenant::new("staff"));
    let app = app_of(w.stack().tokens(Tokens::new().issuer(staff).issuer(login(&other).tenant_claim("org"))));
    let delegated = anns(&other).claim("org", "acme").claim("act", json!({ "sub": "agent" }));
    let ask = async |token: &Jwt| send(&app, from(&w.billing).header("authorization", token.bearer())).await;
    ask(&delegated).await.is("ok");
    ask(&delegated.claim("sub_id", json!({ "iss": ISSUER }))).await.says("identity_conflict", "staff");
}

#[test]
fn an_issuer_of_entras_users_must_map_tenants_as_entra_does() {
    let (w, other) = (World::new(), TestIssuer::new(OTHER));
    let tenant = "00000000-0000-0000-0000-000000000001";
    let entra = TokenIssuer::entra_v2(tenant, API).jwks(w.issuer.jwks()).allow([("tid", tenant)]);
    let exchange = login(&other).users_of(format!("https://login.microsoftonline.com/{tenant}/v2.0"));
    let tokens = Tokens::new().issuer(entra).issuer(exchange.tenant_claim("org"));
    fails(w.stack().tokens(tokens).build(), "map them on both");
}
