//! The config file.

use axess::{Axess, Config, workload::FixedTenant};
use axum::{Router, routing::any};
use serde_json::json;

use crate::support::{roles::Role, stand_in::StandIn, *};

const WHOLE: &str = include_str!("config/whole.toml");
const TRUST: &str = "[[trust]]\ndomain = \"prod.example.com\"\nbundle_file = \"bundle.json\"\n";

fn files(w: &World) -> Folder {
    let (folder, own) = (Folder::new(), w.ca.svid("/server"));
    folder.write("bundle.json", w.ca.bundle_json().to_string());
    folder.write("root.pem", w.ca.pem());
    folder.write("svid.pem", own.chain_pem());
    folder.write("svid.key", own.key_pem());
    folder.write("terminator.token", format!("{GATE}\n"));
    folder.write("as.jwks", w.issuer.jwks());
    folder.write("nonce.key", dpop::NONCE_KEY);
    folder.write("bans.txt", w.ca.id("/ns/banned/*"));
    folder.write("root.crl", w.ca.crl().pem());
    folder.write(
        "policies/a.cedar",
        r#"permit (principal in Tenant::"acme", action == Action::"ReadInvoice", resource);"#,
    );
    folder.write("own.cedarschema", "action ReadInvoice appliesTo { principal: Workload, resource: Api };");
    folder.write("empty.json", "[]");
    folder
}

async fn faults(folder: &Folder, text: &str) -> Vec<String> {
    let error = Axess::from_file(folder.write("axess.toml", text)).await.unwrap_err();
    error.faults().map(|fault| fault.replace(&format!("{}/", folder.path().display()), "")).collect()
}

#[tokio::test]
async fn a_file_with_most_keys_works_however_it_was_saved() {
    let w = World::new();
    let folder = files(&w);
    for bytes in as_saved(WHOLE) {
        let axess = Axess::from_file(folder.write("axess.toml", bytes)).await.unwrap();
        assert!(axess.health().ready && axess.identity().is_some());
        let app = Router::new().route("/invoices/{id}", any(echo)).route("/", any(echo)).layer(axess.layer());
        let at = |path: &str| gated().uri("/invoices/42").header(XFCC, w.ca.svid(path).xfcc_with_cert());
        assert!(
            send(&app, at(BILLING)).await.names(&w.ca.id(BILLING)).body["caller"]["attributes"]["serial"]
                .is_string()
        );
        send(&app, at(LEDGER)).await.is("forbidden");
        send(&app, at("/svc/old/tenant-acme")).await.is("banned");
        send(&app, at("/ns/banned/sa/a")).await.is("banned");
        send(&app, at(BILLING).method("PUT")).await.is("binding_required");
        send(&app, anonymous()).await.is("ok");
        send(&app, bearer(w.ca.jwt_svid(BILLING, API).sign()).uri("/invoices/42")).await.is("ok");
        send(&app, bearer(w.issuer.token("job", API).sign()).uri("/invoices/42"))
            .await
            .names(&format!("{ISSUER}#job"));
        send(&app, bearer(w.issuer.token("other", API).sign())).await.is("forbidden");
        send(&app, bearer("a".repeat(8193))).await.is("too_large");
        let partner = w.ca.certificate().uri("spiffe://partner.example.org/svc/billing/tenant-acme").issue();
        assert_eq!(
            send(&app, gated().header(XFCC, partner.xfcc_with_cert())).await.body["caller"]["tenant_id"],
            "partner"
        );
    }
}

#[tokio::test]
async fn all_faults_come_at_once_with_their_lines() {
    let folder = files(&World::new());
    let text = r#"[[trust]]
domain = "prod.example.com"
bundel_file = "bundle.json"
banned = [
  "spiffe://prod.example.com/ok",
  "spiffe://prod.example.com/a*",
]
[tls]
cert_file = "svid.pem"
key_file = "gone.key"
client_certificates = "verify"
[terminator]
kind = "istoi"
[jwt_svid]
audience = "a"
leeway = 5
[[issuer]]
kind = "google"
audience = "a"
jwks_file = "as.jwks"
[cedar]
policies = "policies"
schema = "own.cedarschema"
[[cedar.route]]
method = "GET"
path = "/"
action = "ReadInvoce"
resource = 'Api::"a"'
"#;
    let expected = [
        "3: trust[0].bundel_file: unknown key; the nearest known one is `bundle_file`",
        "6: trust[0].banned[1]: \"spiffe://prod.example.com/a*\" is not a pattern",
        "8: tls: TLS needs a bundle",
        "10: tls.key_file: cannot read gone.key",
        "12: terminator: the terminator has no gate",
        "13: terminator.kind: \"istoi\" is no known terminator",
        "14: jwt_svid: no trust domain has a bundle",
        "16: jwt_svid.leeway: expected a duration",
        "17: issuer[0]: the issuer https://accounts.google.com: others can get",
        "24: cedar.route[0]: the route GET /: the action \"ReadInvoce\" is not in the schema",
    ];
    let found = faults(&folder, text).await;
    assert_eq!(found.len(), expected.len(), "{found:#?}");
    for (found, expected) in found.iter().zip(expected) {
        assert!(found.starts_with(&format!("axess.toml:{expected}")), "{found}");
    }
    fails(Config::load(folder.at("axess.toml")), "bundel_file");
}

#[tokio::test]
async fn a_routes_fault_comes_before_the_fault_that_it_causes_in_a_policy() {
    let folder = files(&World::new());
    let route = "[cedar]\npolicies = 'policies'\n[[cedar.route]]\npath = '/'\naction = 'ReadInvoice'";
    for (rest, cause) in [
        ("resource = 'Api::\"a\"'", "cedar.route[0].method: it is missing"),
        ("method = 'GET'\nresource = 'Api:a'", "must be a type and a quoted ID"),
    ] {
        let found = faults(&folder, &format!("{TRUST}{route}\n{rest}")).await;
        assert!(found[0].contains(cause) && found[1].contains("unrecognized action"), "{found:#?}");
    }
}

#[tokio::test]
async fn each_slip_is_named() {
    let folder = files(&World::new());
    for (text, expected) in [
        (String::new(), "no trust domain is set"),
        ("[limits]\nfetch_timeout = '1s'".into(), "no trust domain is set"),
        ("[trust]\ndomain = \"a\"".into(), "1: trust: it can be given several times"),
        ("[[trust]]\ndomain = “a”".into(), "2: this is not TOML"),
        ("[cedar]\n[cedar]".into(), "2: this is not TOML: duplicate key; an earlier line has the same"),
        ("[[trust]]\nbundle_file = \"root.pem\"".into(), "1: trust[0].domain: it is missing"),
        ("[[trust]]\ndomain = 5".into(), "2: trust[0].domain: invalid type"),
        (TRUST.replace("bundle.json", "svid.key"), "1: trust[0]: svid.key: it holds a private key"),
        (TRUST.repeat(2), "4: trust[1]: prod.example.com has a trust store already"),
        (format!("ban_file = \"svid.pem\"\n{TRUST}"), "1: ban_file: svid.pem: line 1"),
        (
            format!("{TRUST}workload_api = \"unix:///nowhere\""),
            "bundle_file and workload_api exclude each other",
        ),
        (format!("{TRUST}max_stale = \"1h\""), "4: trust[0].max_stale: it has no effect without bundle_url"),
        (format!("{TRUST}cache_duration = \"5M\""), "4: trust[0].cache_duration: expected a duration"),
        (format!("{TRUST}banned = \"spiffe://a/b\""), "write a list"),
        (
            format!("{TRUST}banned = [\"spiffe://prod.exmaple.com/a\"]"),
            "4: trust[0].banned: spiffe://prod.exmaple.com/a is outside",
        ),
        (
            format!("{TRUST}[terminator]\nkind = 'caddy'\nunix_socket = true\nverified_values = ['a']"),
            "needs verify_header",
        ),
        (
            "[[issuer]]\nurl = 'a'\naudience = 'a'\njwks_file = 'as.jwks'\nallow = []".into(),
            "5: issuer[0].allow: it is empty",
        ),
        (
            "[[issuer]]\nurl = 'a'\naudience = 'a'\nrequire_at_jwt = true\n[issuer.introspection]".into(),
            "4: issuer[0].require_at_jwt: it has no effect",
        ),
        (
            format!("[[registered_certificate]]\nname = 'a'\nfingerprint = '{}'\n", "ab".repeat(32))
                .repeat(2),
            "6: registered_certificate[1].fingerprint",
        ),
        (format!("{TRUST}relays = []"), "4: trust[0].relays: this key belongs to no table"),
        ("[[trust]]\ndomain =\u{a0}'a'".into(), "no-break space"),
        (format!("{TRUST}[cedar]\npolicies = ''"), "5: cedar.policies: it is empty"),
        (format!("{TRUST}[tenant]"), "4: tenant.paths: the table maps nobody"),
        (format!("{TRUST}[tenant]\npaths = [\"/{{team}}\"]"), "5: tenant.paths: the path template"),
        (format!("{TRUST}[limits]\nfetch_timeout = \"1s\""), "4: limits: fetch_timeout must be from"),
        (
            format!("{TRUST}[termniator]\nkind = \"istio\""),
            "4: termniator: unknown key; the nearest known one is `terminator`",
        ),
        (
            format!("{TRUST}[terminator]\nkind = \"envoy\"\npeers = [\"spiffe://a/b\"]"),
            "no effect without a [tls] table",
        ),
        (
            format!(
                "{TRUST}[cedar]\npolicies = \"policies\"\n[[cedar.route]]\nmethod = \"GET\"\npath = \"/\""
            ),
            "or set checked_in_handler, authenticated or public",
        ),
        (format!("{TRUST}[cedar]\npolicies = \"gone\""), "5: cedar.policies: cannot read gone"),
    ] {
        let found = faults(&folder, &text).await;
        assert!(found.iter().any(|fault| fault.contains(expected)), "{expected} is not in {found:#?}");
    }
}

#[tokio::test]
async fn it_nests_in_an_applications_config_and_takes_code() {
    #[derive(serde::Deserialize)]
    struct Own {
        auth: Config,
    }
    let w = World::new();
    let (folder, auth) = (
        files(&w),
        json!({ "trust": [{ "domain": DOMAIN, "bundle_file": "bundle.json", "cache_duration": "1m" }] }),
    );
    let config = serde_json::from_value::<Own>(json!({ "auth": auth })).unwrap().auth;
    fails(config.build().await, "trust[0].bundle_file: cannot read");
    let config = config.relative_to(folder.path()).clock(w.clock.clock());
    assert_eq!(
        send(&guarded(config.build().await.unwrap().layer()), from(&w.billing)).await.body["caller"]["tenant_id"],
        "default"
    );
    fails(config.clone().cedar(|cedar| cedar).build().await, "expects policies");
    let app = guarded(
        config.tenants(w.ca.domain().clone(), FixedTenant::new("mine")).build().await.unwrap().layer(),
    );
    assert_eq!(send(&app, from(&w.billing)).await.body["caller"]["tenant_id"], "mine");
    w.clock.advance(2 * HOUR);
    send(&app, from(&w.billing)).await.is("certificate_expired");
}

#[tokio::test]
async fn the_keys_that_fetch_reach_their_servers() {
    let w = World::new();
    let (folder, server) = (files(&w), StandIn::https(&w.ca.svid("/server")).await);
    server.serve("/bundle", w.ca.bundle_json());
    server.play(Role::KeySet, "/jwks", w.issuer.jwks());
    server.play(Role::Introspection, "/introspect", json!({ "active": true, "sub": "opaque", "aud": API }));
    let axess = Axess::from_file(
        folder.write("axess.toml", include_str!("config/fetching.toml").replace("URL", &server.url)),
    )
    .await
    .unwrap();
    axess.ready().await;
    let app = guarded(axess.layer());
    send(&app, from(&w.billing)).await.is("ok");
    send(&app, bearer(w.issuer.token("a", API).sign())).await.is("ok");
    send(&app, bearer("opaque")).await.names("https://second.example#opaque");
}

#[test]
fn the_manuals_snippets_have_only_known_keys_and_its_tables_every_key() {
    let folder = Folder::new();
    folder.write("base.toml", "# A snippet includes this.");
    for page in &crate::manual::pages() {
        for block in blocks(page, "toml")
            .iter()
            .filter(|block| !block.contains("[dependencies]") && !block.contains("[[case]]"))
        {
            Config::load(folder.write("axess.toml", block.replace("${LOGIN_HOST}", "a")))
                .map(drop)
                .unwrap_or_else(|error| panic!("{page}: {error}"));
        }
    }
    let reference = project_file("docs/config.md");
    let tables = [
        "",
        "[[trust]]",
        "[tenant]",
        "[[registered_certificate]]",
        "[tls]",
        "[identity]",
        "[terminator]",
        "[[relay]]",
        "[authz]",
        "[jwt_svid]",
        "[[issuer]]",
        "[[issuer]]\n[issuer.introspection]",
        "[dpop]",
        "[protected_resource]",
        "[cedar]",
        "[[cedar.route]]",
        "[[call]]",
        "[[call]]\n[call.oauth]",
        "[[call]]\n[call.oauth.assertion]",
        "[[call]]\n[call.entra]",
        "[[call]]\n[call.jwt_svid]",
        "[limits]",
    ];
    for table in tables {
        let error = toml::from_str::<Config>(&format!("{table}\nunknown = 1")).unwrap_err();
        for key in error.message().split('`').skip(3).step_by(2) {
            assert!(
                [format!("`{key}`"), format!("{key}]")].iter().any(|written| reference.contains(written)),
                "{table} {key}"
            );
        }
    }
}

#[tokio::test]
async fn a_service_can_have_several_names_and_an_issuer_another_claim_for_them() {
    let w = World::new();
    let folder = files(&w);
    let issuer = |keys: &str| format!("{TRUST}[[issuer]]\nurl = '{ISSUER}'\njwks_file = 'as.jwks'\n{keys}\n");
    let load = async |text: String| {
        guarded(Axess::from_file(folder.write("axess.toml", text)).await.unwrap().layer())
    };

    let names = "audience = ['api://billing', '6e74172b']";
    let app = load(issuer(names) + "[jwt_svid]\n" + names).await;
    for (audience, as_token, as_svid) in [
        (json!("api://billing"), "ok", "ok"),
        (json!("6e74172b"), "ok", "ok"),
        (json!(["6e74172b", "api://billing"]), "ok", "ok"),
        (json!(["6e74172b", "other"]), "ok", "invalid_token"),
        (json!("api://billing 6e74172b"), "invalid_token", "invalid_token"),
    ] {
        send(&app, bearer(w.issuer.token("a", API).claim("aud", audience.clone()).sign())).await.is(as_token);
        send(&app, bearer(w.ca.jwt_svid(BILLING, API).claim("aud", audience).sign())).await.is(as_svid);
    }

    let cognito = || {
        w.issuer.token("a", API).without("aud").claim("token_use", "access").claim("client_id", "6e74172b")
    };
    send(&app, bearer(cognito().sign())).await.says("invalid_token", "in `aud`");
    let app = load(issuer(&format!("{names}\naudience_claim = 'client_id'"))).await;
    send(&app, bearer(cognito().sign())).await.is("ok");
    for token in
        [cognito().claim("client_id", "other"), cognito().without("client_id").claim("aud", "6e74172b")]
    {
        send(&app, bearer(token.sign())).await.says("invalid_token", "in `client_id`");
    }

    for (keys, fault) in [
        ("audience = []", "issuer[0].audience: the list is empty"),
        ("audience = ['a', '']", "the audience is empty"),
        ("audience = 7", "issuer[0].audience: expected a name in quotes"),
        ("audience = 'a'\naudience_claim = ''", "audience_claim is empty"),
    ] {
        let found = faults(&folder, &issuer(keys)).await;
        assert!(matches!(&found[..], [only] if only.contains(fault)), "{found:?}");
    }
}
