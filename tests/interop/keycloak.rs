//! Keycloak's kinds of token, its people and its machines, and its two kinds of binding.

use axess::token::{Introspection, TokenIssuer};
use serde_json::{Value, json};

use crate::{
    calling::{billing_calls, dpop_service},
    curl::{TLS, TRUST, serve},
    dpop::{Service, answers, openid_client, reasons},
    openssl::*,
    programs::*,
    support::{
        calling::{call, failure},
        *,
    },
};

/// One client for each way of signing, and one for each way of binding. The person has one group, which a mapper writes as a lone string.
fn realm() -> Value {
    let mapper = |kind: &str, config: Value| {
        let config =
            merged(config, json!({ "access.token.claim": "true", "introspection.token.claim": "true" }));
        json!({ "name": kind, "protocol": "openid-connect", "protocolMapper": kind, "config": config })
    };
    let clients = ["RS256", "EdDSA", "HS256"].map(|algorithm| {
        json!({
            "clientId": algorithm, "secret": "secret", "serviceAccountsEnabled": true, "directAccessGrantsEnabled": true,
            "attributes": { "access.token.signed.response.alg": algorithm },
            "protocolMappers": [
                mapper("oidc-audience-mapper", json!({ "included.client.audience": algorithm })),
                mapper("oidc-usermodel-attribute-mapper", json!({ "user.attribute": "lastName", "claim.name": "groups" })),
            ],
        })
    });
    let for_api = [mapper("oidc-audience-mapper", json!({ "included.client.audience": "RS256" }))];
    let binding = [
        // A public client's refresh token is bound to its key too.
        json!({ "clientId": "public", "publicClient": true, "directAccessGrantsEnabled": true, "protocolMappers": for_api }),
        json!({
            "clientId": "by-certificate", "secret": "secret", "directAccessGrantsEnabled": true, "protocolMappers": for_api,
            "attributes": { "tls.client.certificate.bound.access.tokens": "true" },
        }),
    ];
    let by_x509 = |id: &str, is_bound: bool| {
        json!({
            "clientId": id, "clientAuthenticatorType": "client-x509", "serviceAccountsEnabled": true, "protocolMappers": for_api,
            "attributes": {
                "x509.subjectdn": "CN=billing,.*", "x509.allow.regex.pattern.comparison": "true",
                "tls.client.certificate.bound.access.tokens": is_bound.to_string(), "standard.token.exchange.enabled": "true",
            },
        })
    };
    let for_billing = [mapper("oidc-audience-mapper", json!({ "included.client.audience": "billing" }))];
    let portal = json!({ "clientId": "portal", "publicClient": true, "directAccessGrantsEnabled": true, "protocolMappers": for_billing });
    let clients =
        [&clients[..], &binding, &[by_x509("billing", true), by_x509("billing-by-dpop", false), portal]]
            .concat();
    let ann = json!({
        "username": "ann", "enabled": true, "email": "ann@example.com", "firstName": "Ann", "lastName": "Printer Admins",
        "credentials": [{ "type": "password", "value": "password" }],
    });
    json!({ "realm": "test", "enabled": true, "clients": clients, "users": [ann] })
}

#[tokio::test]
#[ignore = "needs Keycloak, openid-client, curl and openssl"]
async fn keycloak() {
    // Keycloak is slow to start, so one serves all parts.
    let (folder, port, tls_port, home) = (pki().await, free_port(), free_port(), cache().join("keycloak"));
    std::fs::create_dir_all(home.join("data/import")).unwrap();
    std::fs::write(home.join("data/import/test-realm.json"), realm().to_string()).unwrap();
    let options = "--optimized --import-realm --cache=local --http-enabled=true --hostname-strict=false --http-host=127.0.0.1";
    let files = [
        ("https-certificate-file", "server.pem"),
        ("https-certificate-key-file", "server.key"),
        ("truststore-paths", "bundle.pem"),
    ]
    .map(|(option, name)| format!("--{option}={}", folder.at(name).display()))
    .join(" ");
    let program = home.join("bin/kc.sh");
    let line =
        format!("{} start {options} {files} --http-port={port} --https-port={tls_port}", program.display());
    let mut keycloak = Daemon::listening(command("bash", &line, &folder), port).await;
    let url = format!("http://127.0.0.1:{port}/realms/test");
    keycloak.until(async |_| curl(&folder, &url, &[]).await.status == 200).await;
    folder.write("secret", "secret");

    access_tokens_pass_and_only_a_persons_names_one(&folder, &url).await;
    let url = format!("https://localhost:{tls_port}/realms/test");
    a_dpop_token_passes_with_its_proof_and_no_other_kind_does(&folder, &url).await;
    a_certificate_bound_token_passes_with_its_certificate_and_no_other_kind_does(&folder, &url).await;
    our_client_gets_bound_tokens_for_itself_and_for_a_user(&folder, &url).await;
}

async fn our_client_gets_bound_tokens_for_itself_and_for_a_user(folder: &Folder, url: &str) {
    let issuer = format!("{}user_claim = 'preferred_username'\n", issuers(url, "billing")[0]);
    let oauth = |client: &str| format!("issuer = '{url}'\nclient_id = '{client}'\n");
    let server = serve(folder, &format!("{TRUST}{TLS}{issuer}")).await;
    let client = billing_calls(folder, &server.https(), &oauth("billing")).await;
    let token = call(&client).await.is("ok").body["token"].take();
    assert_eq!([&token["certificate_bound"], &token["user"]], [&json!(true), &json!(null)]);

    let login = format!(
        "-d client_id=portal -d grant_type=password -d username=ann -d password=password {url}/protocol/openid-connect/token"
    );
    let ann = curl(folder, &login, &[]).await.is("ok").body;
    let token =
        call(&client.on_behalf_of(ann["access_token"].as_str().unwrap())).await.is("ok").body["token"].take();
    assert_eq!([&token["certificate_bound"], &token["user"]["id"]], [&json!(true), &json!("ann")]);
    assert_eq!(failure(&client.on_behalf_of("forged")).await.oauth_error(), Some("invalid_request"));

    let service = dpop_service(folder, &issuer).await;
    let client =
        billing_calls(folder, &service.server.https(), &(oauth("billing-by-dpop") + "dpop = true")).await;
    assert_eq!(call(&client).await.is("ok").body["token"]["dpop_bound"], true);
}

/// An issuer with keys, and one that introspects. Their audiences fit all three kinds of token, so that only the kind can refuse one.
fn issuers(url: &str, client: &str) -> [String; 2] {
    let issuer = format!(
        "[[issuer]]\nurl = '{url}'\naudience = ['RS256', '{client}', '{url}']\nca_file = 'bundle.pem'\nrequire_binding = true\n"
    );
    let endpoint = format!("{url}/protocol/openid-connect/token/introspect");
    [
        issuer.clone(),
        format!(
            "{issuer}introspection = {{ url = '{endpoint}', client_id = 'RS256', secret_file = 'secret' }}\n"
        ),
    ]
}

async fn a_dpop_token_passes_with_its_proof_and_no_other_kind_does(folder: &Folder, url: &str) {
    let services = [Service::listen().await, Service::listen().await];
    let targets = services.each_ref().map(|service| service.server.http());
    for (service, issuer) in services.iter().zip(issuers(url, "public")) {
        service
            .configure(folder, &format!("{issuer}[dpop]\npublic_urls = '{}'", service.server.http()))
            .await;
    }
    let person = json!({
        "client": "public", "algorithm": "ES256", "grant": "password",
        "form": { "username": "ann", "password": "password", "scope": "openid" },
    });
    let machine = json!({ "client": "RS256", "secret": "secret", "algorithm": "PS256", "grant": "client_credentials", "form": {} });
    for (job, other_kinds) in [(person, &["id_token", "refresh_token"][..]), (machine, &[])] {
        let seen = openid_client(folder, merged(job, json!({ "issuer": url, "targets": targets }))).await;
        assert_eq!(seen["token_type"], "dpop");
        for (index, target) in targets.iter().enumerate() {
            let call = &seen["access_token"][index];
            assert_eq!(answers(call).remove(0).is("ok").body["token"]["dpop_bound"], true);
            let [token, proof] = ["authorization", "dpop"].map(|name| call[0][name].as_str().unwrap());
            curl(folder, target, &[("authorization", token), ("dpop", proof)])
                .await
                .is("dpop_proof_replayed");
            curl(folder, target, &[("authorization", &token.replace("DPoP ", "Bearer "))])
                .await
                .is("binding_mismatch");
            for kind in other_kinds {
                assert_eq!(reasons(&seen[kind][index]), ["invalid_token"], "{kind} {index}");
            }
        }
    }
}

async fn a_certificate_bound_token_passes_with_its_certificate_and_no_other_kind_does(
    folder: &Folder,
    url: &str,
) {
    let (owner, form) =
        (as_client("billing"), "-d grant_type=password -d username=ann -d password=password -d scope=openid");
    let line = format!("{owner} -u by-certificate:secret {form} {url}/protocol/openid-connect/token");
    let tokens = curl(folder, &line, &[]).await.is("ok").body;
    for issuer in issuers(url, "by-certificate") {
        let server = serve(folder, &format!("{TRUST}{TLS}{issuer}")).await;
        let ask = async |client: &str, kind: &str| {
            let token = format!("Bearer {}", tokens[kind].as_str().unwrap());
            curl(folder, &format!("{client} {}", server.https()), &[("authorization", &token)]).await
        };
        assert_eq!(ask(&owner, "access_token").await.is("ok").body["token"]["certificate_bound"], true);
        ask(&as_client("nested"), "access_token").await.is("binding_mismatch");
        ask("", "access_token").await.is("binding_mismatch");
        ask(&owner, "id_token").await.is("invalid_token");
        ask(&owner, "refresh_token").await.is("invalid_token");
    }
}

async fn access_tokens_pass_and_only_a_persons_names_one(folder: &Folder, url: &str) {
    let w = World::new();
    for client in ["RS256", "EdDSA", "HS256"] {
        let grant = async |form: &str| {
            let line =
                format!("-u {client}:secret -d scope=openid {form} {url}/protocol/openid-connect/token");
            curl(folder, &line, &[]).await.is("ok").body
        };
        let person = grant("-d grant_type=password -d username=ann -d password=password").await;
        let machine = grant("-d grant_type=client_credentials").await;
        // An ID token's audience is the client too, so only its `typ` can stop it.
        let issuer = TokenIssuer::new(url, client).user_claim("sub").groups_claim("groups");
        let endpoint = Introspection::new(format!("{url}/protocol/openid-connect/token/introspect"), client);
        let mut apps = vec![w.accepting(issuer.clone().introspection(endpoint.secret("secret")))];
        apps.extend((client != "HS256").then(|| w.accepting(issuer)));
        for app in &apps {
            let ask = |token: &Value| send(app, bearer(token.as_str().unwrap()));
            let seen = ask(&person["access_token"]).await.names(&format!("{url}#{client}"));
            assert_eq!(seen.body["token"]["user"]["groups"], json!(["Printer Admins"]));
            let seen = ask(&machine["access_token"]).await.names(&format!("{url}#{client}"));
            assert_eq!(seen.body["token"]["user"], json!(null));
            ask(&person["id_token"]).await.is("invalid_token");
            ask(&person["refresh_token"]).await.is("invalid_token");
        }
        if let Some(by_keys) = apps.get(1) {
            send(by_keys, bearer(person["id_token"].as_str().unwrap()))
                .await
                .says("invalid_token", "its `typ` says \"ID\"");
        }
    }
}
