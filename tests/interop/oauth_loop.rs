//! The examples `token_service` and `caller`, with a resource server between them.

use std::io::Write;

use axess::{Axess, workload::Tenant};
use axess_testkit::{Ca, CertificateBuilder, Flaw};
use serde_json::json;

use crate::{
    openssl::*,
    programs::*,
    support::{entra::*, net::Server, stand_in::StandIn, *},
};

const WORKLOAD: &str = "spiffe://dev.example.com/svc/billing/tenant-acme";
const GRANT: &str = "-d grant_type=client_credentials -d resource=https://api.example.com/billing";

struct Loop {
    folder: Folder,
    issuer: String,
    mtls: String,
    axess: Axess,
    resource: Server,
    _service: Daemon,
}

impl Loop {
    /// With `introspects`, the resource server asks about each token, and so sees revocations at once.
    async fn start(introspects: bool) -> Self {
        let folder = Folder::new();
        let mut service =
            Daemon::start(command(example("token_service"), "demo --plain 0 --mtls 0", &folder));
        service.until(async |log| log.contains("in memory")).await;
        let [issuer, mtls] = ["issuer ", "mtls "]
            .map(|name| service.log().lines().find_map(|line| line.strip_prefix(name)).unwrap().to_owned());
        for (from, to) in [
            ("ca.pem", "bundle.pem"),
            ("ca.key", "bundle.key"),
            ("billing.pem", "billing.pem"),
            ("billing.pem", "billing.key"),
        ] {
            folder.write(to, folder.read(&format!("demo/{from}")));
        }
        let asking = format!(
            "ca_file = 'bundle.pem'\npresent_identity = true\nintrospection = {{ url = '{mtls}/introspect', client_id = 'invoices', cache_duration = '0s' }}"
        );
        let config = format!(
            "[[trust]]\ndomain = 'dev.example.com'\nbundle_file = 'bundle.pem'\n[tls]\ncert_file = 'demo/invoices.pem'\nkey_file = 'demo/invoices.pem'\n\
             [[issuer]]\nurl = '{issuer}'\naudience = '{API}'\nspeaks_for = ['dev.example.com']\nuser_claim = 'sub'\n{}",
            if introspects { &asking } else { "" }
        );
        let axess = Axess::from_file(folder.write("axess.toml", config)).await.unwrap();
        Self { resource: Server::of(&axess).await, folder, issuer, mtls, axess, _service: service }
    }

    async fn admin(&self, method: &str, path: &str, body: serde_json::Value) -> Seen {
        // Over HTTP/2, curl 7.88 can take an answer that comes before its body is read for an error.
        self.folder.write("body.json", body.to_string());
        let line =
            format!("--http1.1 --cert demo/admin.pem -X {method} -d @body.json {}/admin/{path}", self.mtls);
        curl(&self.folder, &line, &[("content-type", "application/json")]).await
    }

    /// Makes a self-signed certificate, and registers it for `acme` at both servers. Gives its admin path.
    async fn enrol(&self, name: &str) -> String {
        self_signed(&self.folder, name).await;
        let path = format!("clients/acme/certificates/{}", fingerprint(&self.folder, name).await);
        self.admin("PUT", &path, json!({})).await.is("ok");
        self.axess.trust().register_certificate(
            thumbprint(&self.folder, name).await,
            "acme",
            Tenant::new("acme"),
        );
        path
    }

    async fn token(&self, options: &str) -> Seen {
        curl(&self.folder, &format!("{options} {}/token", self.mtls), &[]).await
    }

    async fn call(&self, client: &str, token: &Seen) -> Seen {
        let bearer =
            format!("Bearer {}", token.body["access_token"].as_str().unwrap_or_else(|| panic!("{token:?}")));
        curl(&self.folder, &format!("{client} {}", self.resource.https()), &[("authorization", &bearer)])
            .await
    }

    fn caller(&self, line: &str) -> Caller {
        let line = format!("--ca bundle.pem {line} --issuer {} --resource {API}", self.issuer);
        Caller(Daemon::start(command(example("caller"), &line, &self.folder)), self.resource.https())
    }

    fn install(&self, name: &str) {
        self.folder.write(
            "current.pem",
            self.folder.read(&format!("{name}.pem")) + &self.folder.read(&format!("{name}.key")),
        );
    }
}

struct Caller(Daemon, String);

impl Caller {
    async fn call(&mut self) -> String {
        // A line of the log starts with a space.
        let answers = |log: &str| {
            log.split_inclusive('\n')
                .filter(|line| line.ends_with('\n') && !line.starts_with(' '))
                .map(str::to_owned)
                .collect::<Vec<_>>()
        };
        let before = answers(&self.0.log()).len();
        writeln!(self.0.child.stdin.as_ref().unwrap(), "{}", self.1).unwrap();
        self.0.until(async |log| answers(log).len() > before).await;
        answers(&self.0.log()).pop().unwrap()
    }

    async fn succeeds(&mut self) -> String {
        let answer = self.call().await;
        assert!(answer.starts_with("200 "), "{answer}");
        answer
    }

    async fn moves_to(&mut self, folder: &Folder, name: &str) {
        let thumbprint = thumbprint(folder, name).await.to_string();
        eventually("the caller has its new certificate", async || {
            self.succeeds().await.contains(&thumbprint)
        })
        .await;
    }

    fn tokens(&self) -> usize {
        self.0.log().matches("got a new token").count()
    }
}

#[tokio::test]
#[ignore = "needs curl and openssl"]
async fn the_loop_with_curl() {
    let l = Loop::start(false).await;
    let (billing, thief) = (as_client("billing"), "--cert demo/admin.pem");
    let bound = l.token(&format!("{billing} {GRANT}")).await;
    assert_eq!(l.call(&billing, &bound).await.names(WORKLOAD).body["token"]["bound"], true);
    l.call(thief, &bound).await.is("binding_mismatch");
    l.call("", &bound).await.is("binding_mismatch");
    l.token(&format!("{billing} {GRANT}/other")).await.is("unauthorized_client");

    let assertion = format!(
        "-d client_assertion_type=urn:ietf:params:oauth:client-assertion-type:jwt-spiffe -d client_assertion={}",
        l.folder.read("demo/billing.jwt")
    );
    let plain = curl(&l.folder, &format!("{assertion} {GRANT} {}/token", l.issuer), &[]).await;
    assert_eq!(l.call("", &plain).await.names(WORKLOAD).body["token"]["bound"], false);
    l.token(&format!("{assertion} {}", GRANT.replace("billing", "ledger"))).await.is("unauthorized_client");
    l.token(&format!("{billing} {}", GRANT.replace("billing", "ledger"))).await.is("ok");

    let exchange = format!(
        "-d grant_type=urn:ietf:params:oauth:grant-type:token-exchange -d resource={API} \
         -d subject_token_type=urn:ietf:params:oauth:token-type:access_token -d subject_token={}",
        bound.body["access_token"].as_str().unwrap()
    );
    let exchanged = l.token(&format!("{billing} {exchange}")).await;
    l.call(&billing, &exchanged).await.is("ok");
    l.call("", &exchanged).await.is("binding_mismatch");
    l.token(&format!("{assertion} {exchange}")).await.is("invalid_request");

    let secret = format!("-u acme:{} {GRANT}", l.folder.read("demo/acme.secret"));
    let acme = |name| format!("{} -d client_id=acme {GRANT}", as_client(name));
    l.token(&secret).await.is("ok");
    let first = l.enrol("first").await;
    l.token(&secret).await.is("mtls_required");
    assert_eq!(l.token(&acme("billing")).await.is("invalid_client").status, 401);
    l.enrol("second").await;
    for name in ["first", "second"] {
        l.call(&as_client(name), &l.token(&acme(name)).await).await.names("registered:acme");
    }
    l.admin("DELETE", &first, json!({})).await.is("ok");
    l.token(&acme("first")).await.is("invalid_client");
    l.token(&acme("second")).await.is("ok");

    curl(&l.folder, &format!("{billing} -X DELETE {}/admin/{first}", l.mtls), &[]).await.is("forbidden");
    curl(&l.folder, &format!("-X DELETE {}/admin/{first}", l.issuer), &[]).await.is("404");
    l.admin("POST", "bans", json!({ "id": WORKLOAD, "reason": "leaked" })).await.is("ok");
    l.token(&format!("{billing} {GRANT}")).await.is("invalid_client");
    l.token(&format!("{assertion} {GRANT}")).await.is("invalid_client");
}

#[tokio::test]
#[ignore = "needs curl"]
async fn an_admin_adds_a_trust_store_from_a_bundle_url() {
    let (l, web) = (Loop::start(false).await, Ca::new("web.example"));
    let (partner, server) = (
        CertificateBuilder::self_signed().uri("spiffe://partner.example").issue_root("partner.example"),
        StandIn::https(&web.svid("/www")).await,
    );
    server.serve("/", partner.bundle_json());
    let visitor = partner.svid("/admin");
    l.folder.write("visitor.pem", visitor.chain_pem() + visitor.key_pem());
    let visit =
        async || curl(&l.folder, &format!("--cert visitor.pem -X POST {}/admin/bans", l.mtls), &[]).await;
    visit().await.is("trust_domain_mismatch");
    let store = json!({ "bundle_url": server.url, "ca_pem": web.pem() });
    for (option, why) in [
        (json!({ "cache_duration": 3601 }), "cache_duration must be"),
        (json!({ "fetch_timeout": 2 }), "fetch_timeout must be"),
        (json!({ "fetch_timeout": 31 }), "fetch_timeout must be"),
        (json!({ "cache_seconds": 1 }), "unknown field"),
    ] {
        let seen = l.admin("POST", "trust-stores", merged(store.clone(), option)).await;
        assert!(seen.status / 100 == 4 && seen.body.as_str().unwrap().contains(why), "{seen:?}");
    }
    let options = json!({ "cache_duration": 3600, "fetch_timeout": 3 });
    let added = l.admin("POST", "trust-stores", merged(store.clone(), options)).await;
    assert_eq!((added.status, added.body), (201, json!({ "domain": "partner.example" })));
    eventually("the partner is authenticated, and no admin", async || visit().await.reason == "forbidden")
        .await;
    l.admin("POST", "trust-stores", store).await.is("400");

    let (hidden, now) = (Ca::new("hidden.example"), std::time::SystemTime::now());
    server.serve("/hidden", hidden.bundle_json());
    let store = json!({
        "bundle_url": server.at("/hidden"), "ca_pem": web.pem(), "domain": "hidden.example", "show_in_discovery": false,
        "danger_skip_leaf_use_check": true, "danger_skip_expiry_check": true, "cache_duration": 0,
    });
    l.admin("POST", "trust-stores", store).await.is("ok");
    for (ca, expected) in [(&hidden, ["forbidden"; 2]), (&partner, ["invalid_svid", "certificate_expired"])] {
        let leaf = || ca.certificate().uri(ca.id("/a"));
        for (svid, reason) in
            [leaf().flaw(Flaw::CertSign), leaf().valid(now - 2 * HOUR, now - HOUR)].into_iter().zip(expected)
        {
            let svid = svid.issue();
            l.folder.write("visitor.pem", svid.chain_pem() + svid.key_pem());
            eventually("the store has loaded", async || visit().await.reason != "unavailable").await;
            visit().await.is(reason);
        }
    }
    for path in ["openid-configuration", "oauth-authorization-server"] {
        let document = curl(&l.folder, &format!("{}/.well-known/{path}", l.issuer), &[]).await.body;
        assert_eq!(
            document["mtls_additional_endpoint_aliases"],
            json!({ "partner.example": document["mtls_endpoint_aliases"] })
        );
    }
}

#[tokio::test]
#[ignore = "needs curl and openssl"]
async fn ordinary_requests_get_scopes_a_default_audience_and_a_users_delegation() {
    let (l, billing) = (Loop::start(true).await, as_client("billing"));
    let by_svid =
        format!("{billing} -d grant_type=client_credentials -d client_id=billing -d resource={API}");
    let token = l.token(&format!("{by_svid} -d scope=billing")).await;
    let seen = l.call(&billing, &token).await.names(WORKLOAD);
    assert_eq!(
        [&seen.body["token"]["scopes"], &seen.body["token"]["user"]],
        [&json!(["billing"]), &json!(null)]
    );
    l.token(&format!("{by_svid} -d scope=admin")).await.is("invalid_scope");

    l.enrol("client").await;
    let token =
        l.token(&format!("{} -d grant_type=client_credentials -d client_id=acme", as_client("client"))).await;
    let registered = token.claims();
    assert_eq!([&registered["sub"], &registered["org_id"], &registered["aud"]], ["acme", "acme", API]);
    assert_eq!(registered["scopes"], json!(["billing"]));
    assert_eq!(registered["cnf"]["x5t#S256"], thumbprint(&l.folder, "client").await.to_string());
    l.call(&as_client("client"), &token).await.names("registered:acme");

    let exchange = "-d grant_type=urn:ietf:params:oauth:grant-type:token-exchange \
        -d subject_token_type=urn:ietf:params:oauth:token-type:access_token";
    let for_ann = format!("{exchange} --data-urlencode subject_token@demo/user.jwt");
    let delegated = l.token(&format!("{billing} {for_ann}")).await;
    assert_eq!(delegated.claims()["act"]["sub"], WORKLOAD);
    assert_eq!(l.call(&billing, &delegated).await.names(WORKLOAD).body["token"]["user"]["id"], "ann");
    l.call("", &delegated).await.is("binding_mismatch");
    l.token(&format!("{} -d client_id=acme {for_ann}", as_client("client"))).await.is("invalid_request");
    let again =
        format!("{billing} {exchange} -d subject_token={}", delegated.body["access_token"].as_str().unwrap());
    l.token(&again).await.is("invalid_request");
    l.admin("POST", "bans", json!({ "id": WORKLOAD, "reason": "leaked" })).await.is("ok");
    l.call(&billing, &delegated).await.is("invalid_token");
}

#[tokio::test]
#[ignore = "needs curl and openssl"]
async fn the_loop_with_caller() {
    let l = Loop::start(true).await;
    l.install("billing");
    let (mut by_certificate, mut by_jwt) =
        (l.caller("x509 --cert current.pem"), l.caller("jwt --assertion-file demo/billing.jwt"));
    assert!(
        by_certificate.succeeds().await.contains(r#""bound":true"#)
            && by_jwt.succeeds().await.contains(r#""bound":false"#)
    );
    by_certificate.succeeds().await;
    assert_eq!(by_certificate.tokens(), 1);
    let before = l.token(&format!("{} {GRANT}", as_client("billing"))).await;
    svid(&l.folder, "rotated", "bundle", WORKLOAD, NEW_KEY).await;
    l.install("rotated");
    by_certificate.moves_to(&l.folder, "rotated").await;
    assert_eq!(by_certificate.tokens(), 2);
    l.call(&as_client("rotated"), &before).await.is("binding_mismatch");
    l.admin("POST", "bans", json!({ "id": WORKLOAD, "reason": "leaked" })).await.is("ok");
    assert!(
        by_certificate.call().await.contains("invalid_client")
            && by_jwt.call().await.contains("invalid_client")
    );

    let (first, _) = (l.enrol("first").await, l.enrol("second").await);
    l.install("first");
    l.folder.write("left.pem", l.folder.read("current.pem"));
    let (mut acme, mut left_behind) = (
        l.caller("x509 --cert current.pem --client-id acme"),
        l.caller("x509 --cert left.pem --client-id acme"),
    );
    assert!(acme.succeeds().await.contains("registered:acme"));
    l.install("second");
    acme.moves_to(&l.folder, "second").await;
    left_behind.succeeds().await;
    l.admin("DELETE", &first, json!({})).await.is("ok");
    assert!(left_behind.call().await.contains("invalid_client"));
    acme.succeeds().await;
}

#[tokio::test]
#[ignore = "needs the built example"]
async fn caller_exchanges_a_google_token_at_a_stand_in_for_entra() {
    let (clouds, folder) = (Clouds::start().await, Folder::new());
    let urls = format!("--token-url {} --google-identity-url {}", clouds.token_url(), clouds.google_url());
    for (client, named) in
        [(APPLICATION.into(), APPLICATION), (format!("{BLUEPRINT} --agent {AGENT}"), AGENT)]
    {
        let line = format!("entra {urls} --scope {ORDERS} --client-id {client}");
        let mut caller =
            Caller(Daemon::start(command(example("caller"), &line, &folder)), clouds.api() + "/orders");
        assert_eq!(caller.call().await, format!("200 {named}\n"));
    }
}
