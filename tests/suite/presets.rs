//! The cloud presets, with their documented claims. Their keys come from a loopback stand-in.

use axess::token::{TokenIssuer, Tokens};
use axess_testkit::{Jwt, TestIssuer};
use axum::Router;
use serde_json::{Value, json};

use crate::support::{roles::Role, stand_in::StandIn, *};

const TID: &str = "aaaabbbb-0000-cccc-1111-dddd2222eeee";
const OTHER_TID: &str = "ffffbbbb-0000-cccc-1111-dddd2222eeee";

struct Cloud {
    signer: TestIssuer,
    server: StandIn,
    world: World,
}

impl Cloud {
    async fn new(iss: &str) -> Self {
        let (signer, server) = (TestIssuer::new(iss), StandIn::http().await);
        server.play(Role::KeySet, "/keys", signer.jwks());
        Self { signer, server, world: World::new() }
    }

    fn accepting(&self, preset: TokenIssuer) -> Router {
        self.world.accepting(preset.jwks_url(self.server.at("/keys")))
    }

    fn token(&self, claims: Value) -> Jwt {
        let claims = claims.as_object().unwrap().clone();
        claims.into_iter().fold(self.signer.token("", API).header("typ", "JWT"), |token, (name, value)| {
            token.claim(&name, value)
        })
    }
}

#[test]
fn the_known_slips_stop_the_start() {
    let w = World::new();
    for (issuer, fault) in [
        (TokenIssuer::google(API), "needs `allow` rules"),
        (TokenIssuer::github_actions(API), "needs `allow` rules"),
        (TokenIssuer::github_actions(API).allow([("ref", "refs/heads/main")]), "needs `allow` rules"),
        (TokenIssuer::entra_v2(TID, API), "needs `allow` rules"),
        (TokenIssuer::entra_v2("common", API).allow([("roles", "Read")]), "[\"tid\"]"),
        (TokenIssuer::entra_v1("contoso.example", API).allow([("oid", "1")]), "GUID"),
        (TokenIssuer::google(API).allow([("sub", "a@p.iam.gserviceaccount.com")]), "numeric"),
        (
            TokenIssuer::google(API).url("https://accounts.google.com/").allow([("sub", "1")]),
            "differs from the real",
        ),
        (TokenIssuer::new("https://accounts.google.com", API), "use its preset"),
        (TokenIssuer::new(ISSUER, API).allow(Vec::<(String, String)>::new()), "is empty"),
    ] {
        fails(Tokens::new().issuer(issuer.jwks(w.issuer.jwks())).layer(&w.trust), fault);
    }
}

#[tokio::test]
async fn google_names_the_numeric_id() {
    let cloud = Cloud::new("https://accounts.google.com").await;
    let app = cloud.accepting(
        TokenIssuer::google(API).allow([("sub", "1070")]).allow([("email", "b@p.iam.gserviceaccount.com")]),
    );
    let instance = json!({ "compute_engine": { "project_id": "p", "zone": "us-west1-a" } });
    let token = |sub| {
        cloud.token(json!({ "sub": sub, "email": "b@p.iam.gserviceaccount.com", "email_verified": true, "google": instance }))
    };
    let seen = send(&app, bearer(token("1070").claim("iss", "accounts.google.com").sign()))
        .await
        .names("https://accounts.google.com#1070");
    assert_eq!(
        seen.body["caller"]["attributes"],
        json!({ "project_id": "p", "zone": "us-west1-a", "email": "b@p.iam.gserviceaccount.com" })
    );
    send(&app, bearer(token("2").sign())).await.names("https://accounts.google.com#2");
    for (flag, reason) in [(json!(false), "forbidden"), (json!("false"), "forbidden"), (json!("true"), "ok")]
    {
        send(&app, bearer(token("2").claim("email_verified", flag).sign())).await.is(reason);
    }
    send(&app, bearer(token("1070").claim("google", json!({ "compute_engine": "p" })).sign()))
        .await
        .says("invalid_token", "not an object");
    send(&app, bearer(token("2").claim("email", "stranger@example.com").sign())).await.is("forbidden");
    send(&app, bearer(token("b@p.iam.gserviceaccount.com").sign())).await.says("invalid_token", "numeric");
}

#[tokio::test]
async fn entra_names_applications_agents_and_the_people_behind_them() {
    let v2 = format!("https://login.microsoftonline.com/{TID}/v2.0");
    let cloud = Cloud::new(&v2).await;
    let app = cloud.accepting(
        TokenIssuer::entra_v2(TID, API).allow([("azp", "app")]).allow([("azp", "web"), ("idtyp", "user")]),
    );
    let token = || {
        cloud.token(
            json!({ "tid": TID, "sub": "o1", "oid": "o1", "azp": "app", "azpacr": "2", "idtyp": "app" }),
        )
    };
    let attributes =
        send(&app, bearer(token().sign())).await.names(&format!("{v2}#o1")).body["caller"]["attributes"]
            .clone();
    assert_eq!(attributes, json!({ "agent": false, "agent_user": false, "tid": TID }));
    let agent = token().claim("xms_act_fct", "3 11").claim("xms_par_app_azp", "blueprint");
    assert_eq!(send(&app, bearer(agent.sign())).await.body["caller"]["attributes"]["agent"], true);
    send(&app, bearer(token().claim("idtyp", "user").sign())).await.is("forbidden");
    let person = || token().claim("azp", "web").claim("idtyp", "user").claim("scp", "read");
    assert_eq!(
        send(&app, bearer(person().sign())).await.names(&format!("{v2}#client:web")).body["token"]["user"]["id"],
        "o1"
    );
    send(&app, bearer(person().claim("azpacr", "0").sign())).await.says("invalid_token", "public client");
    send(&app, bearer(person().claim("idtyp", "device").sign())).await.says("invalid_token", "idtyp");
    send(&app, bearer(token().without("azp").sign())).await.says("invalid_token", "appid");
    send(&app, bearer(token().claim("tid", OTHER_TID).sign())).await.says("invalid_token", "tid");

    let v1 = format!("https://sts.windows.net/{TID}/");
    let old = token().claim("iss", &*v1).without("azp").without("idtyp").claim("appid", "app");
    let app = cloud.accepting(TokenIssuer::entra_v1(TID, API).allow([("oid", "o1")]));
    send(&app, bearer(old.sign())).await.names(&format!("{v1}#o1"));
    send(&app, bearer(token().sign())).await.is("invalid_token");
}

#[tokio::test]
async fn an_entra_key_signs_only_for_its_own_issuer() {
    let iss = |tid| format!("https://login.microsoftonline.com/{tid}/v2.0");
    let cloud = Cloud::new(&iss(TID)).await;
    let token = |tid| {
        cloud
            .token(json!({ "iss": iss(tid), "tid": tid, "sub": "o", "oid": "o", "azp": "a", "idtyp": "app" }))
            .sign()
    };
    for (limit, reason) in [("{tenantid}", "ok"), (TID, "ok"), (OTHER_TID, "invalid_token")] {
        let mut jwks: Value = serde_json::from_str(&cloud.signer.jwks()).unwrap();
        jwks["keys"][0]["issuer"] = iss(limit).into();
        cloud.server.serve("/keys", jwks);
        let app = cloud.accepting(TokenIssuer::entra_v2("organizations", API).allow([("tid", TID)]));
        send(&app, bearer(token(TID))).await.is(reason);
        assert_ne!(send(&app, bearer(token(OTHER_TID))).await.reason, "ok");
    }
}

#[tokio::test]
async fn kubernetes_names_the_service_account() {
    let url = "https://kubernetes.default.svc";
    let cloud = Cloud::new(url).await;
    let app = cloud.accepting(TokenIssuer::kubernetes(url, API).tenant_claim("/kubernetes.io/namespace"));
    let details =
        json!({ "namespace": "shop", "serviceaccount": { "name": "cart" }, "pod": { "name": "cart-1" } });
    let token = |sub| {
        cloud.token(json!({ "sub": sub, "aud": [API], "kubernetes.io": details })).without("typ").sign()
    };
    let caller = send(&app, bearer(token("system:serviceaccount:shop:cart"))).await.body["caller"].clone();
    assert_eq!(
        [&caller["tenant_id"], &caller["service_name"], &caller["attributes"]["pod"]],
        ["shop", "cart", "cart-1"]
    );
    send(&app, bearer(token("system:serviceaccount:admin:cart"))).await.is("invalid_token");
}

#[tokio::test]
async fn github_names_the_repository() {
    let cloud = Cloud::new("https://token.actions.githubusercontent.com").await;
    let app = cloud.accepting(
        TokenIssuer::github_actions(API).allow([("repository_owner_id", "65"), ("ref", "refs/heads/main")]),
    );
    let token = || {
        cloud.token(json!({ "sub": "repo:acme/shop:ref:refs/heads/main", "repository": "acme/shop", "repository_owner_id": "65", "ref": "refs/heads/main" }))
    };
    let caller = send(&app, bearer(token().sign())).await.body["caller"].clone();
    assert_eq!([&caller["service_name"], &caller["attributes"]["ref"]], ["acme/shop", "refs/heads/main"]);
    send(&app, bearer(token().claim("repository_owner_id", "66").sign())).await.is("forbidden");
    send(&app, bearer(token().claim("ref", "refs/pull/1/merge").sign())).await.is("forbidden");
}

#[tokio::test]
async fn a_github_sub_proves_ownership_only_where_it_names_the_repository_or_its_owner() {
    let cloud = Cloud::new("https://token.actions.githubusercontent.com").await;
    let workflow = "job_workflow_ref:acme/ci/.github/workflows/deploy.yml@refs/heads/main";
    for (sub, proves) in [
        (workflow.to_owned(), false),
        ("environment:production".to_owned(), false),
        ("environment:repo:ref:refs/heads/main".to_owned(), false),
        (format!("repository_visibility:private:{workflow}"), false),
        ("pull_request:environment:repo".to_owned(), false),
        ("repo:acme/shop:ref:refs/heads/main".to_owned(), true),
        ("repo:acme@65/shop@74:pull_request".to_owned(), true),
        (format!("{workflow}:repository_owner_id:65"), true),
        ("pull_request:repository_owner:acme".to_owned(), true),
    ] {
        let token =
            cloud.token(json!({ "sub": sub, "repository": "acme/shop", "repository_owner_id": "65" })).sign();
        for claim in ["sub", "/sub"] {
            let issuer = TokenIssuer::github_actions(API).allow([(claim, &sub)]);
            if proves {
                send(&cloud.accepting(issuer), bearer(&token)).await.is("ok");
            } else {
                let started =
                    Tokens::new().issuer(issuer.jwks(cloud.signer.jwks())).layer(&cloud.world.trust);
                fails(
                    started,
                    &format!("anybody's repository can have the sub {sub:?}; add repository_owner_id"),
                );
            }
        }
        let with_owner =
            TokenIssuer::github_actions(API).allow([("sub", &*sub), ("repository_owner_id", "65")]);
        let seen = send(&cloud.accepting(with_owner.user_claim("sub")), bearer(&token)).await.is("ok");
        assert!(seen.body["token"]["user"].is_null());
    }
}

#[test]
fn a_hosted_issuer_is_known_by_its_url_and_needs_rules_that_name_an_owner() {
    let w = World::new();
    let start = |issuer: TokenIssuer| Tokens::new().issuer(issuer.jwks(w.issuer.jwks())).layer(&w.trust);
    let entra = format!("https://login.microsoftonline.com/{TID}/v2.0");
    for (url, owner, not_an_owner) in [
        ("https://gitlab.com", "namespace_id", "ref"),
        ("HTTPS://GitLab.com.:443/", "project_path", "environment"),
        ("https://agent.buildkite.com", "organization_slug", "pipeline_slug"),
        ("https://app.terraform.io", "terraform_organization_id", "terraform_workspace_name"),
        ("https://oidc.vercel.com", "owner_id", "project"),
        ("https://oidc.cirrus-ci.com", "owner", "repository"),
        ("https://token.builds.bitrise.io", "app_slug", "repository_slug"),
        ("https://login.app.env0.com/", "organizationId", "projectName"),
        (&entra, "oid", "name"),
        (&entra.replace(TID, "9188040d-6c67-4c5b-b112-36a304b66dad"), "oid", "tid"),
    ] {
        for issuer in [TokenIssuer::new(url, API), TokenIssuer::kubernetes(url, API)] {
            let owned = issuer.clone().allow([(owner, "1")]);
            for open in [
                issuer.clone(),
                issuer.allow([(not_an_owner, "1")]),
                owned.clone().allow([(not_an_owner, "1")]),
            ] {
                fails(start(open), "add `allow = [{ sub = ");
            }
            start(owned).unwrap();
        }
    }
    for url in
        ["https://gitlab.example.com", "https://oidc.vercel.com/acme", "https://oidc.circleci.com/org/7"]
    {
        start(TokenIssuer::new(url, API)).unwrap();
    }
}
