//! Delegated tokens from authgent, an issuer that nests `act`.

use axess::{
    cedar::{Cedar, Requirement},
    token::{TokenIssuer, Tokens},
};
use serde_json::json;

use crate::{
    programs::*,
    support::{
        audit::{Records, assert_has},
        *,
    },
};

const EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

#[tokio::test]
#[ignore = "needs authgent and curl"]
async fn the_last_agent_of_a_real_chain_is_the_caller() {
    let (w, folder, port) = (World::new(), Folder::new(), free_port());
    let url = format!("http://127.0.0.1:{port}");
    let line = format!("--factory authgent_server.app:create_app --host 127.0.0.1 --port {port}");
    let mut uvicorn = command(cache().join("authgent/bin/uvicorn"), &line, &folder);
    uvicorn.env("AUTHGENT_SERVER_URL", &url);
    let _issuer = Daemon::listening(uvicorn, port).await;
    folder.write("bundle.pem", w.ca.pem());

    // A new client gets a token, in exchange for that of the client before it.
    let (mut names, mut tokens) = (Vec::new(), Vec::<String>::new());
    for _ in 0..3 {
        let client = json!({ "client_name": "agent", "scope": "read", "grant_types": ["client_credentials", EXCHANGE] });
        let json = [("content-type", "application/json")];
        let client = curl(&folder, &format!("-d {client} {url}/register"), &json).await.is("ok").body;
        let [id, secret] = ["client_id", "client_secret"].map(|name| client[name].as_str().unwrap());
        let grant = match tokens.last() {
            Some(earlier) => format!("{EXCHANGE} -d subject_token={earlier} -d audience={API}"),
            None => format!("client_credentials -d resource={API}"),
        };
        let form = format!("-d client_id={id} -d client_secret={secret} -d scope=read -d grant_type={grant}");
        let answer = curl(&folder, &format!("{form} {url}/token"), &[]).await.is("ok").body;
        names.push(format!("client:{id}"));
        tokens.push(answer["access_token"].as_str().unwrap().to_owned());
    }
    let ([admin, planner, worker], [own, once, twice]) = (&names[..], &tokens[..]) else {
        panic!("each of three clients has a token")
    };
    w.clock.set(std::time::SystemTime::now());

    let policies = format!(
        r#"permit (principal == Workload::"{url}#{admin}", action, resource);
        permit (principal == Workload::"{url}#{worker}", action == Action::"Read", resource)
        when {{ context has token.actor && context.token.subject == "{admin}" }};"#
    );
    let on_api = |action| Requirement::new(action, r#"Api::"a""#);
    let cedar =
        Cedar::policies(policies).route("GET", "/", on_api("Read")).route("DELETE", "/", on_api("Delete"));
    let axess =
        w.stack().tokens(Tokens::new().issuer(TokenIssuer::new(&url, API))).cedar(cedar).build().unwrap();
    axess.ready().await;
    let (guard, records) = Records::of(axess.layer());
    let app = guarded(guard);

    send(&app, bearer(twice)).await.names(&format!("{url}#{worker}"));
    let [record] = records.take();
    assert_has(
        &record,
        json!({ "token_subject": admin, "actor": worker, "earlier_actors": [planner], "scopes": ["read"] }),
    );
    send(&app, bearer(twice).method("DELETE")).await.is("forbidden");
    send(&app, bearer(once)).await.is("forbidden");
    send(&app, bearer(own).method("DELETE")).await.names(&format!("{url}#{admin}"));
}
