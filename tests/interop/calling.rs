//! The calling side, with SPIRE's certificates and oidc-provider's tokens. Keycloak's are in `keycloak`.

use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
};

use axess::{Axess, call::Client};
use axum::{extract::Request, middleware::map_request};
use serde_json::json;

use crate::{
    curl::{TLS, TRUST, serve},
    dpop::Service,
    oidc::start_provider,
    openssl::pki,
    programs::*,
    spire_setup::Spire,
    support::{
        calling::*,
        dpop::NONCE_KEY,
        net::{Server, Way},
        *,
    },
};

const ROTATIONS: usize = 4;

/// A client with the certificate `billing`, and the rest of a `[call.oauth]` table.
pub async fn billing_calls(folder: &Folder, url: &str, oauth: &str) -> Client {
    let config = format!(
        "[identity]\ncert_file = 'billing.pem'\nkey_file = 'billing.key'\n\
         [[call]]\nname = 'api'\nurl = '{url}'\nca_file = 'bundle.pem'\n[call.oauth]\nca_file = 'bundle.pem'\n{oauth}"
    );
    Axess::from_file(folder.write("calling.toml", config)).await.unwrap().callee("api").unwrap().client()
}

/// A resource server over TLS that demands a DPoP proof with a nonce.
pub async fn dpop_service(folder: &Folder, issuer: &str) -> Service {
    let config = folder.write("axess.toml", format!("{TRUST}{TLS}"));
    let service =
        Service::listen_on(Axess::from_file(config).await.unwrap().bind("127.0.0.1:0").await.unwrap());
    folder.write("nonce.key", NONCE_KEY);
    let dpop = format!("[dpop]\npublic_urls = '{}'\nnonce_key_file = 'nonce.key'", service.server.https());
    service.configure(folder, &format!("{TRUST}{TLS}{issuer}{dpop}")).await;
    service
}

#[tokio::test]
#[ignore = "needs oidc-provider"]
async fn oidc_provider_gives_tokens_that_are_bound_to_our_certificate_or_our_dpop_key() {
    let folder = pki().await;
    let (_provider, url) = start_provider(&folder).await;
    let issuer = format!(
        "[[issuer]]\nurl = '{url}'\naudience = '{API}'\nca_file = 'bundle.pem'\nrequire_binding = true\n"
    );
    let oauth = |client: &str| {
        format!("issuer = '{url}'\nscope = 'read'\nresource = '{API}'\nclient_id = '{client}'\n")
    };

    let server = serve(&folder, &format!("{TRUST}{TLS}{issuer}")).await;
    let seen = call(&billing_calls(&folder, &server.https(), &oauth("billing")).await).await.is("ok");
    assert_eq!(
        [&seen.body["token"]["certificate_bound"], &seen.body["token"]["scopes"]],
        [&json!(true), &json!(["read"])]
    );
    let error = failure(&billing_calls(&folder, &server.https(), &oauth("api-by-svid")).await).await;
    assert_eq!(error.oauth_error(), Some("invalid_client"), "{error}");

    let service = dpop_service(&folder, &issuer).await;
    let client =
        billing_calls(&folder, &service.server.https(), &(oauth("billing-by-dpop") + "dpop = true")).await;
    for path in ["/", "/%7eann/a%20b?page=2"] {
        let seen = call_with(&client, Request::get(path), "").await.unwrap();
        assert_eq!(seen.is("ok").body["token"]["dpop_bound"], true);
    }
}

/// What reaches the resource server, before its layer judges it.
#[derive(Default)]
struct Arrivals {
    requests: usize,
    tokens: HashSet<http::HeaderValue>,
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs SPIRE and the built examples"]
async fn no_call_fails_while_spire_rotates_and_each_rotation_costs_one_token() {
    let spire = Spire::server("dev.example.com").await;
    spire.register("/svc/tokens", &example("token_service"), "-x509SVIDTTL 30").await;
    spire.register(BILLING, &example("caller"), "").await;
    let spire = spire.with_agent(BILLING, 30, "").await;
    let (socket, folder) = (spire.socket(), &spire.folder);
    let line = format!("demo --plain 0 --mtls 0 --workload-api {socket}");
    let mut service = Daemon::start(command(example("token_service"), &line, folder));
    service.until(async |log| log.contains("in memory")).await;
    let issuer = service.log().lines().find_map(|line| line.strip_prefix("issuer ")).unwrap().to_owned();

    let trust = format!("[[trust]]\ndomain = 'dev.example.com'\nworkload_api = '{socket}'\n");
    let config = format!(
        "{trust}[tls]\nworkload_api = '{socket}'\n[jwt_svid]\naudience = '{API}'\n\
         [[issuer]]\nurl = '{issuer}'\naudience = '{API}'\nspeaks_for = ['dev.example.com']"
    );
    let (axess, arrivals) = (
        Axess::from_file(folder.write("api.toml", config)).await.unwrap(),
        Arc::<Mutex<Arrivals>>::default(),
    );
    eventually("the resource server is ready", async || axess.health().ready).await;
    let noted = arrivals.clone();
    let note = move |request: Request| {
        let mut arrivals = noted.lock().unwrap();
        arrivals.requests += 1;
        arrivals.tokens.extend(request.headers().get("authorization").cloned());
        std::future::ready(request)
    };
    let api = Server::by(Way::AxessServe, &axess, guarded(axess.layer()).layer(map_request(note))).await;

    let workload = format!("spiffe://dev.example.com{BILLING}");
    let table =
        |name| format!("[[call]]\nname = '{name}'\nurl = '{}'\nserver_id = '{workload}'\n", api.https());
    let oauth =
        format!("[call.oauth]\nissuer = '{issuer}'\nserver_id = 'spiffe://dev.example.com/svc/tokens'\n");
    let config = [
        format!("{trust}[identity]\nworkload_api = '{socket}'\n{}{oauth}", table("bound")),
        format!(
            "{}present_identity = false\n{oauth}assertion.workload_api = '{socket}'\n",
            table("asserted")
        ),
        format!(
            "{}present_identity = false\n[call.jwt_svid]\naudience = '{API}'\nworkload_api = '{socket}'\n",
            table("direct")
        ),
    ];
    let caller = Axess::from_file(folder.write("caller.toml", config.concat())).await.unwrap();
    eventually("the caller is ready", async || caller.health().ready).await;
    let client = caller.callee("bound").unwrap().client();

    let presented = Mutex::new(HashSet::new());
    let keep_calling = async || {
        let mut calls = 0;
        while presented.lock().unwrap().len() <= ROTATIONS {
            let seen = call(&client).await.names(&workload);
            assert_eq!(seen.body["token"]["certificate_bound"], true);
            presented.lock().unwrap().insert(seen.body["certificate"]["thumbprint"].to_string());
            calls += 1;
        }
        calls
    };
    let load = futures_util::future::join_all((0..16).map(|_| keep_calling()));
    let calls: usize =
        tokio::time::timeout(5 * MINUTE, load).await.expect("SPIRE has stopped rotating").into_iter().sum();
    let (certificates, asked) =
        (presented.lock().unwrap().len(), service.log().matches("IssueAccessToken").count());
    let Arrivals { requests, tokens } = std::mem::take(&mut *arrivals.lock().unwrap());
    println!("{calls} calls, {certificates} certificates, {asked} token requests");
    // A 401 that a second attempt had hidden would count twice.
    assert_eq!((requests, tokens.len(), asked), (calls, certificates, certificates));

    for name in ["asserted", "direct"] {
        let seen = call(&caller.callee(name).unwrap().client()).await.names(&workload);
        assert_eq!([&seen.body["certificate"], &seen.body["token"]["bound"]], [&json!(null), &json!(false)]);
    }
    let mut example = command("bash", "-c", folder);
    example.arg(r#"echo / | "$0" config caller.toml bound"#).arg(crate::programs::example("caller"));
    assert!(run(example).await.contains(r#""certificate_bound":true"#));
}
