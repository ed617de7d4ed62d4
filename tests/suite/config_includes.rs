//! One config in several files, and with variables from the environment.

use axess::{Axess, Config, internal::Settings};
use axess_testkit::TestStack;
use axum::{Router, routing::get};
use serde_json::json;

use crate::support::*;

const BASE: &str = r#"
[[trust]]
domain = "prod.example.com"
bundle_file = "root.json"
banned = ["spiffe://prod.example.com/svc/ledger/*"]
tenant.fixed = "acme"
[jwt_svid]
audience = "base"
max_age = "1m"
[cedar]
policies = "a.cedar"
[[cedar.route]]
method = "GET"
path = "/a"
authenticated = true
"#;

fn files(w: &World) -> Folder {
    let folder = Folder::new();
    folder.write("shared/base.toml", BASE);
    folder.write("shared/root.json", w.ca.bundle_json().to_string());
    folder.write("shared/a.cedar", "// No route needs a permit.");
    folder
}

async fn start(w: &World, folder: &Folder, text: &str) -> Router {
    let config = Config::load(folder.write("prod.toml", text)).unwrap().clock(w.clock.clock());
    let layer = config.build().await.unwrap().layer();
    Router::new().route("/a", get(echo)).route("/b", get(echo)).layer(layer)
}

async fn faults(folder: &Folder, text: &str) -> String {
    let error = Axess::from_file(folder.write("prod.toml", text)).await.unwrap_err();
    error.to_string().replace(&format!("{}/", folder.path().display()), "")
}

#[tokio::test]
async fn the_including_file_wins_and_tables_merge_by_key() {
    let w = World::new();
    let folder = files(&w);
    let token =
        |audience| bearer(w.ca.jwt_svid(BILLING, audience).time("iat", w.clock.now()).sign()).uri("/a");
    for saved in as_saved(BASE) {
        folder.write("shared/base.toml", saved);
        let app = start(&w, &folder, "include = ['shared/base.toml']\njwt_svid.audience = 'prod'").await;
        send(&app, token("prod")).await.is("ok");
        send(&app, token("base")).await.is("invalid_token");
        let old = w.ca.jwt_svid(BILLING, "prod").time("iat", w.clock.now() - 2 * MINUTE);
        send(&app, bearer(old.sign()).uri("/a")).await.is("token_expired");
    }
}

#[tokio::test]
async fn a_list_is_replaced_and_a_table_that_is_named_again_keeps_its_keys() {
    let w = World::new();
    let folder = files(&w);
    folder.write("own.json", w.ca.bundle_json().to_string());
    let trusting = |domain| {
        format!("include = ['shared/base.toml']\n[[trust]]\ndomain = '{domain}'\nbundle_file = 'own.json'")
    };
    let app = start(&w, &folder, &trusting("other.example.com")).await;
    send(&app, from(&w.billing).uri("/a")).await.is("trust_domain_mismatch");

    std::fs::remove_file(folder.at("shared/root.json")).unwrap();
    let app = start(&w, &folder, &trusting(DOMAIN)).await;
    assert_eq!(send(&app, from(&w.billing).uri("/a")).await.body["caller"]["tenant_id"], "acme");
    send(&app, from(&w.ledger).uri("/a")).await.is("banned");
}

#[tokio::test]
async fn a_ban_survives_another_ban_another_spelling_and_a_file_that_leaves_its_domain_out() {
    let w = World::new();
    let folder = files(&w);
    folder.write("partner.toml", "[[trust]]\ndomain = 'partner.example.org'");
    let ban = "banned = ['spiffe://prod.example.com/svc/billing/*']";
    for (includes, domain) in [("", DOMAIN), ("", "spiffe://prod.example.com"), ("'partner.toml'", DOMAIN)] {
        let text =
            format!("include = ['shared/base.toml', {includes}]\n[[trust]]\ndomain = '{domain}'\n{ban}");
        let app = start(&w, &folder, &text).await;
        send(&app, from(&w.billing).uri("/a")).await.is("banned");
        send(&app, from(&w.ledger).uri("/a")).await.is("banned");
    }
}

#[tokio::test]
async fn routes_add_up_and_one_that_is_named_again_is_changed() {
    let w = World::new();
    let folder = files(&w);
    let routes = "{ method = 'GET', path = '/b', public = true }";
    let app = start(&w, &folder, &format!("include = 'shared/base.toml'\ncedar.route = [{routes}]")).await;
    send(&app, from(&w.billing).uri("/a")).await.is("ok");
    send(&app, anonymous().uri("/b")).await.is("ok");

    let routes = "{ method = 'GET', path = '/a', require_token = true }";
    let app = start(&w, &folder, &format!("include = 'shared/base.toml'\ncedar.route = [{routes}]")).await;
    send(&app, from(&w.billing).uri("/a")).await.is("token_required");
}

#[tokio::test]
async fn a_later_include_wins_and_a_shared_one_undoes_nothing() {
    let w = World::new();
    let folder = files(&w);
    folder.write("strict.toml", "include = ['shared/base.toml']\njwt_svid.audience = 'strict'");
    folder.write("other.toml", "include = ['./shared/../shared/base.toml']");
    folder.write("last.toml", "jwt_svid.audience = 'last'");
    for (includes, audience) in
        [("'strict.toml', 'other.toml'", "strict"), ("'strict.toml', 'last.toml'", "last")]
    {
        let app = start(&w, &folder, &format!("include = [{includes}]")).await;
        let token = w.ca.jwt_svid(BILLING, audience).time("iat", w.clock.now());
        send(&app, bearer(token.sign()).uri("/a")).await.is("ok");
    }
}

#[tokio::test]
async fn each_fault_has_the_file_and_line_in_which_it_was_written() {
    let folder = files(&World::new());
    folder.write("loop.toml", "\ninclude = ['prod.toml']");
    folder.write("empty.toml", "\n");
    folder.write("bad.toml", "\n\n[jwt_svid]\naudiense = 'a'");
    folder.write("unset.toml", "\n[jwt_svid]\naudience = ['a',\n'${NO_SUCH_VARIABLE}']");
    folder.write("damaged.toml", "\n[jwt_svid");
    folder.write("twice.toml", "[[issuer]]\nurl = 'a'\n[[issuer]]\nurl = 'a'");
    folder.write("nameless.toml", "\n[[issuer]]\nrequire_binding = true");
    folder.write("tenant.toml", "[[trust]]\ndomain = 'a'\n[tenant]\nfixed = 'acme'");
    folder.write("one-ban.toml", "[[trust]]\ndomain = 'a'\nbanned = 'spiffe://a/b'");
    folder.write("leeway.toml", "\n[jwt_svid]\nleeway = '9m'");
    folder.write("relay.toml", "relays = ['spiffe://a/*']\n[[relay]]\nid = 'spiffe://a/b'");
    folder.write("google.toml", "[[issuer]]\nkind = 'google'\nleeway = 'soon'");
    for number in 0..70 {
        folder.write(&format!("{number}.toml"), format!("include = ['{}.toml']", number + 1));
    }
    for (text, expected) in [
        ("\ninclude = [\n'gone.toml']", "prod.toml:3: include: cannot read gone.toml"),
        ("include = ['shared']", "prod.toml:1: include: cannot read shared"),
        (
            "include = ['prod.toml']",
            "prod.toml:1: include: prod.toml includes this file, so the includes form a cycle",
        ),
        ("include = ['loop.toml']", "loop.toml:2: include: prod.toml includes this file"),
        ("include = ['empty.toml']", "prod.toml:1: include: empty.toml is empty"),
        ("include = ['0.toml']", "62.toml:1: include: a config has at most 64 files"),
        ("include = [5]", "prod.toml:1: include: expected a list of paths"),
        (
            "include = ['${NO_SUCH_VARIABLE}']",
            "prod.toml:1: include: the environment variable NO_SUCH_VARIABLE is not set",
        ),
        ("include = ['shared/base.toml', 'bad.toml']", "bad.toml:4: jwt_svid.audiense: unknown key"),
        (
            "include = ['unset.toml']",
            "unset.toml:4: jwt_svid.audience[1]: the environment variable NO_SUCH_VARIABLE",
        ),
        ("include = ['damaged.toml']", "damaged.toml:2: this is not TOML"),
        (
            "include = ['twice.toml']\n[[issuer]]\nurl = 'a'",
            "prod.toml:2: issuer: it is not clear which table",
        ),
        (
            "[jwt_svid]\ninclude = ['shared/base.toml']",
            "prod.toml:2: jwt_svid.include: this key belongs to no table",
        ),
        (
            "include = ['nameless.toml']\n[[issuer]]\nurl = 'a'",
            "nameless.toml:2: issuer: another file has this list too",
        ),
        (
            "include = ['tenant.toml']\ntrust = [{ domain = 'b' }, { domain = 'a' }]",
            "tenant.toml:3: tenant: it maps the first",
        ),
        (
            "include = ['one-ban.toml']\ntrust = [{ domain = 'a', banned = [] }]",
            "one-ban.toml:3: trust[0].banned: invalid type",
        ),
        ("include = ['leeway.toml', 'shared/base.toml']", "this table also has the keys at leeway.toml:2"),
        (
            "terminator.token_env = '${CARGO_PKG_NAME}'",
            "terminator.token_env: write the variable's name alone",
        ),
        ("include = ['tenant.toml']\ntrust = [{ domain = 'b' }]", "tenant.toml:3: tenant: it maps the first"),
        (
            "include = ['relay.toml']\n[[relay]]\nid = 'spiffe://a/c'",
            "relay.toml:2: relay: another file's [[relay]] list",
        ),
        // The fault shows that the key is inherited. With no audience, the issuer is never started.
        (
            "include = ['google.toml']\n[[issuer]]\nurl = 'https://accounts.google.com'",
            "google.toml:3: issuer[0].leeway",
        ),
        ("include = ['tenant.toml']\ntrust = [{ domain = 'b' }]\n[tenant]", "tenant: it maps the first"),
        ("includes = ['shared/base.toml']", "the nearest known one is `include`"),
        ("jwt_svid.audience = '${A:-b}'", "prod.toml:1: jwt_svid.audience: write a variable as ${NAME}"),
        (
            "[certificate_attributes]\naxess = 'serial'\n'${CARGO_PKG_NAME}' = 'issuer'",
            "this key is given twice",
        ),
    ] {
        let found = faults(&folder, text).await;
        assert!(found.contains(expected), "{expected} is not in {found}");
    }
    let nested: Config = serde_json::from_value(json!({ "include": ["base.toml"] })).unwrap();
    fails(nested.build().await, "only a file that Axess reads itself can include another");
}

#[tokio::test]
async fn a_variable_is_filled_in_unless_its_key_is_replaced() {
    let folder = files(&World::new());
    folder.write("shared/base.toml", BASE.replace(r#""base""#, r#""${NO_SUCH_VARIABLE}""#));
    let text = "include = ['shared/base.toml']\njwt_svid.audience = '${CARGO_PKG_NAME}/$${x}'";
    let kit = TestStack::new(Config::load(folder.write("prod.toml", text)).unwrap()).await;
    let token = kit.jwt_svid("spiffe://prod.example.com/a").sign();
    assert_eq!(jwt_part(&token, 1)["aud"].to_string().trim_matches(['[', ']']), r#""axess/${x}""#);
}

#[test]
fn only_the_result_must_keep_the_tenants_and_the_relay_limits() {
    let folder = Folder::new();
    let relay = |name| format!("relay = [{{ id = 'spiffe://a/{name}', speaks_for = ['spiffe://a/x'] }}]\n");
    folder.write(
        "base.toml",
        format!(
            "relays = ['spiffe://a/edge']\n{}trust = [{{ domain = 'a' }}]\ntenant.fixed = 'acme'",
            relay("dev")
        ),
    );
    folder.write("partner.toml", "trust = [{ domain = 'b' }]");
    let text = format!(
        "include = ['base.toml', 'partner.toml']\n{}trust = [{{ domain = 'a' }}, {{ domain = 'b' }}]",
        relay("prod")
    );
    assert_eq!(Config::load(folder.write("prod.toml", text)).map(drop), Ok(()));
}

#[test]
fn paths_differ_only_if_they_lead_elsewhere_from_their_configs() {
    let folder = Folder::new();
    let trust = |path: &str| format!("[[trust]]\ndomain = 'a'\nbundle_file = '{path}'\n");
    let changes = |old: &str, new: &str| {
        let [old, new] =
            [old, new].map(|name| Settings::from_config(&Config::load(folder.at(name)).unwrap()).unwrap());
        Vec::from_iter(old.origin.changed_keys(&new.origin).into_iter().map(|key| key.shown))
    };
    for copy in ["old", "new"] {
        folder.write(&format!("{copy}/a.toml"), "include = ['./sub/base.toml']");
        folder.write(&format!("{copy}/sub/base.toml"), trust("./ca.pem"));
    }
    folder.write("old/deep/a.toml", "include = ['../sub/base.toml']");
    folder.write("old/own.toml", trust("sub/ca.pem"));
    for same in ["new/a.toml", "old/deep/a.toml", "old/own.toml"] {
        assert_eq!(changes("old/a.toml", same), [""; 0], "{same}");
    }
    folder.write("old/other/base.toml", trust("./ca.pem"));
    folder.write("old/moved.toml", "include = ['other/base.toml']\nlimits.xfcc_elements = 2");
    assert_eq!(changes("old/a.toml", "old/moved.toml"), ["trust[a].bundle_file", "limits"]);
}
