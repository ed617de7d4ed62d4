//! The calling side: when it gets tokens, what it pairs them with, and where it sends them.

use axess::{
    call::{CallErrorKind, Callee, Client},
    trust::TlsClient,
};
use axess_testkit::Svid;
use axum::body::Body;
use futures_util::future::join_all;
use http::Request;
use serde_json::json;
use tonic::transport::Endpoint;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tower::Layer;

use crate::{
    calling_world::Scene,
    support::{calling::*, log::Log, stand_in::StandIn, *},
};

async fn presents(client: &Client, svid: &Svid) -> bool {
    let seen = call(client).await.is("ok");
    assert_eq!(seen.body["token"]["certificate_bound"], true);
    seen.body["certificate"]["thumbprint"] == svid.thumbprint().to_string()
}

fn reqwest_builder(tls: rustls::ClientConfig) -> reqwest::ClientBuilder {
    reqwest::Client::builder().no_proxy().user_agent("billing").tls_backend_preconfigured(tls)
}

#[tokio::test]
async fn all_who_wait_share_one_token_request_and_one_who_gives_up_fails_nobody() {
    let s = Scene::new().await;
    let client = s.client();
    s.tokens.stall(true);
    let first = tokio::spawn(client.send(Request::new(Body::empty())));
    eventually("the token is asked for", async || s.tokens.count() == 1).await;
    first.abort();
    let (answers, ()) =
        tokio::join!(join_all((0..20).map(|_| call(&client))), async { s.tokens.stall(false) });
    assert!(
        answers.iter().all(|seen| seen.body["token"]["scopes"] == json!(["read", "write"])),
        "{answers:?}"
    );
    assert_eq!(s.tokens.count(), 1);
}

#[tokio::test]
async fn a_token_is_renewed_ahead_of_its_end_and_no_call_waits_for_that() {
    let s = Scene::new().await;
    let client = s.client();
    call(&client).await.is("ok");
    let first = s.calls.last()["authorization"].clone();
    s.w.clock.advance(3 * MINUTE);
    call(&client).await.is("ok");
    s.tokens.stall(true);
    s.w.clock.advance(MINUTE);
    call(&client).await.is("ok");
    assert_eq!(s.calls.last()["authorization"], first);
    s.tokens.stall(false);
    eventually("the new token is in use", async || {
        call(&client).await.is("ok");
        s.calls.last()["authorization"] != first
    })
    .await;
    assert_eq!(s.tokens.count(), 2);
}

#[tokio::test]
async fn an_outage_is_backed_off_from_and_an_expired_token_is_never_sent() {
    let s = Scene::new().await;
    let client = s.client();
    call(&client).await.is("ok");
    s.tokens.answer(503, usize::MAX);
    s.w.clock.advance(5 * MINUTE);
    for _ in 0..10 {
        let error = failure(&client).await;
        assert!(
            error.kind() == CallErrorKind::TokenUnavailable && error.to_string().contains("answered 503"),
            "{error}"
        );
    }
    assert_eq!((s.tokens.count(), s.calls.count()), (2, 1));
    s.tokens.answer(0, 0);
    s.w.clock.advance(30 * SECOND);
    call(&client).await.is("ok");
}

#[tokio::test(flavor = "multi_thread")]
async fn no_call_pairs_a_certificate_with_anothers_token_on_any_transport() {
    let s = Scene::new().await;
    let layer = s.callee().build().unwrap();
    let clients = [
        layer.client(),
        layer.layer(reqwest_builder),
        layer.layer(Endpoint::new(layer.url().to_owned()).unwrap()),
    ];
    let mut sent = 0;
    for _ in 0..5 {
        // These calls are under way while the certificate changes.
        let under_way: Vec<_> = clients
            .iter()
            .cycle()
            .take(12)
            .map(|client| tokio::spawn(client.send(Request::new(Body::empty()))))
            .collect();
        let next = s.rotate();
        for response in join_all(under_way).await {
            assert_eq!(response.unwrap().unwrap().status(), 200);
            sent += 1;
        }
        for client in &clients {
            eventually("the new certificate is in use", async || {
                sent += 1;
                presents(client, &next).await
            })
            .await;
        }
    }
    // A 401 that a second attempt had hidden would count twice.
    assert_eq!(s.calls.count(), sent);
    assert!(s.tokens.count() <= 6, "{}", s.tokens.count());
}

#[tokio::test]
async fn the_old_pair_serves_until_the_new_certificate_has_a_token() {
    let s = Scene::new().await;
    let client = s.client();
    assert!(presents(&client, &s.w.billing).await);
    s.tokens.answer(503, usize::MAX);
    let next = s.rotate();
    assert!(presents(&client, &s.w.billing).await);
    s.tokens.answer(0, 0);
    eventually("the new pair is in use", async || {
        s.w.clock.advance(SECOND);
        presents(&client, &next).await
    })
    .await;
}

#[tokio::test]
async fn a_401_brings_one_new_token_and_one_more_attempt() {
    let s = Scene::new().await;
    let client = s.client();
    s.calls.answer(401, 1);
    assert_eq!(call_with(&client, Request::post("/body"), "paid").await.unwrap().body, "paid");
    assert_eq!((s.tokens.count(), s.calls.count()), (2, 2));

    s.w.clock.advance(10 * SECOND);
    s.calls.answer(401, usize::MAX);
    call(&client).await.is("401");
    assert_eq!((s.tokens.count(), s.calls.count()), (3, 4));
    // A callee that refuses everything does not cost a token for each call.
    call(&client).await.is("401");
    assert_eq!((s.tokens.count(), s.calls.count()), (3, 5));

    s.w.clock.advance(10 * SECOND);
    s.calls.answer(403, 1);
    call(&client).await.is("403");
    assert_eq!((s.tokens.count(), s.calls.count()), (3, 6));
}

#[tokio::test]
async fn a_challenge_chooses_neither_the_issuer_nor_the_scopes() {
    let (s, other_issuer) = (Scene::new().await, Scene::new().await);
    let client = s.client();
    let directions = format!(r#"scope="admin", resource_metadata="{}""#, other_issuer.issuer.https());
    for (status, error) in [(403, "insufficient_scope"), (401, "insufficient_user_authentication")] {
        *s.calls.challenge.lock().unwrap() = format!(r#"Bearer error="{error}", {directions}"#);
        s.calls.answer(status, 1);
        assert_eq!(call(&client).await.status, status);
    }
    assert_eq!((s.tokens.count(), s.calls.count()), (1, 2));

    *s.calls.challenge.lock().unwrap() = format!(r#"Bearer error="invalid_token", {directions}"#);
    s.calls.answer(401, 1);
    assert_eq!(call(&client).await.is("ok").body["token"]["scopes"], json!(["read", "write"]));
    assert_eq!((s.tokens.count(), other_issuer.tokens.count()), (2, 0));
}

#[tokio::test]
async fn a_stream_is_sent_whole_and_never_twice() {
    let s = Scene::new().await;
    let client = s.client();
    let stream = || {
        Body::from_stream(futures_util::stream::iter(
            (0..200).map(|_| Ok::<_, std::io::Error>("x".repeat(1024))),
        ))
    };
    s.calls.answer(401, 1);
    call_with(&client, Request::post("/body"), stream()).await.unwrap().is("401");
    assert_eq!((s.tokens.count(), s.calls.count()), (2, 1));
    let seen = call_with(&client, Request::post("/body"), stream()).await.unwrap();
    assert_eq!(seen.body.as_str().unwrap().len(), 200 * 1024);
}

#[tokio::test]
async fn a_token_goes_to_no_other_origin_and_follows_no_redirect() {
    let s = Scene::new().await;
    let (layer, other) = (s.callee().build().unwrap(), StandIn::https(&s.w.ca.svid("/server")).await);
    let following = |tls| reqwest_builder(tls).redirect(reqwest::redirect::Policy::limited(5));
    for client in [layer.client(), layer.layer(following)] {
        let error = call_with(&client, Request::get(other.at("/")), "").await.unwrap_err();
        assert!(
            error.kind() == CallErrorKind::InvalidRequest && error.to_string().contains("calls only"),
            "{error}"
        );
        let error = call_with(&client, Request::get("entries"), "").await.unwrap_err();
        assert!(error.to_string().contains("must start with a slash"), "{error}");
        s.calls.answer(307, 1);
        call(&client).await.is("307");
        call_with(&client, Request::get("/").header("host", "other.example"), "").await.unwrap().is("ok");
        assert!(s.calls.last().get("host").is_none_or(|host| host != "other.example"));
    }
    let error = failure(&layer.layer(Endpoint::new(other.url.clone()).unwrap())).await;
    assert!(error.to_string().contains("for another origin"), "{error}");
    assert!(other.asked("/").is_empty());

    s.tokens.answer(307, 1);
    assert!(failure(&s.client()).await.to_string().contains("answered 307"));
}

#[tokio::test]
async fn a_server_with_another_id_or_name_gets_no_request() {
    let s = Scene::new().await;
    let by_id = TlsClient::spiffe(&s.w.trust, s.w.ca.id(LEDGER).parse().unwrap());
    let by_other_ca = TlsClient::private_ca(axess_testkit::Ca::new("other.example").pem());
    for (tls, why) in [
        (by_id, "its certificate is refused: expected the server"),
        (by_other_ca, "its certificate is refused: no authority"),
    ] {
        let at_issuer =
            failure(&s.callee().oauth(s.oauth().tls(tls.clone())).build().unwrap().client()).await;
        assert!(
            format!("{at_issuer:?}").starts_with("TokenUnavailable: ") && at_issuer.to_string().contains(why),
            "{at_issuer}"
        );
        let layer = s.callee().tls(tls.identity(&s.identity)).build().unwrap();
        for client in
            [layer.client(), layer.layer(reqwest_builder), layer.layer(Endpoint::new(s.api.https()).unwrap())]
        {
            let error = failure(&client).await;
            assert!(error.kind() == CallErrorKind::Transport && error.to_string().contains(why), "{error}");
        }
    }
    assert_eq!(s.calls.count(), 0);
    let by_name = TlsClient::private_ca(s.w.ca.pem()).identity(&s.identity);
    call(&s.callee().tls(by_name).build().unwrap().client()).await.is("ok");
}

#[tokio::test]
async fn errors_carry_the_issuers_own_and_no_token_is_shown() {
    let (s, log) = (Scene::new().await, Log::start());
    let error = failure(&s.callee().oauth(s.oauth().scope("admin")).build().unwrap().client()).await;
    assert_eq!((error.kind(), error.oauth_error()), (CallErrorKind::TokenRefused, Some("invalid_scope")));
    assert!(error.oauth_description().unwrap().contains("does not have"));

    let user = s.user_token("ann").sign();
    let client = s.client().on_behalf_of(&user);
    call(&client).await.is("ok");
    let shown = format!("{client:?} {}", log.text());
    let token = s.calls.last()["authorization"].to_str().unwrap().to_owned();
    assert!([user, token].iter().all(|token| !shown.contains(token.rsplit('.').next().unwrap())), "{shown}");

    s.w.clock.advance(2 * HOUR);
    assert_eq!(failure(&client).await.kind(), CallErrorKind::NoCertificate);
}

#[tokio::test]
async fn each_user_has_a_delegated_token_of_their_own() {
    let s = Scene::new().await;
    let (client, [ann, bob]) = (s.client(), ["ann", "bob"].map(|name| s.user_token(name).sign()));
    for (token, name) in [(&ann, "ann"), (&bob, "bob"), (&ann, "ann")] {
        let seen = call(&client.on_behalf_of(token)).await.names(&s.w.ca.id(BILLING));
        assert_eq!(
            [&seen.body["token"]["user"]["id"], &seen.body["token"]["scopes"]],
            [&json!(name), &json!(["read"])]
        );
    }
    assert_eq!(call(&client).await.is("ok").body["token"]["user"], json!(null));
    assert_eq!(s.tokens.count(), 3);

    let next = s.rotate();
    eventually("ann's token has moved too", async || presents(&client.on_behalf_of(&ann), &next).await).await;
    assert_eq!(failure(&client.on_behalf_of("forged")).await.oauth_error(), Some("invalid_request"));
    for token in ["", "Bearer a", "a\n"] {
        assert_eq!(failure(&client.on_behalf_of(token)).await.kind(), CallErrorKind::InvalidRequest);
    }
    let without_issuer =
        Callee::new(s.api.https()).tls(s.tls().identity(&s.identity)).build().unwrap().client();
    assert!(failure(&without_issuer.on_behalf_of(&ann)).await.to_string().contains("needs an OAuth issuer"));
}

#[tokio::test]
async fn reqwests_requests_and_tonics_clients_work_and_are_sent_again() {
    let s = Scene::new().await;
    let layer = s.callee().build().unwrap();
    let url = format!("{}/body", layer.url());
    let request =
        crate::support::net::client(&s.w.ca, None).post(&url).json(&json!({ "sum": 7 })).build().unwrap();
    s.calls.answer(401, 1);
    let response = layer.layer(reqwest_builder).execute(request).await.unwrap();
    assert_eq!(response.url().as_str(), url);
    assert_eq!(response.json::<serde_json::Value>().await.unwrap()["sum"], 7);
    assert_eq!([&s.calls.last()["user-agent"], &s.calls.last()["content-length"]], ["billing", "9"]);

    for channel in [layer.client(), layer.layer(Endpoint::new(s.api.https()).unwrap())] {
        s.w.clock.advance(10 * SECOND);
        s.calls.answer(401, 1);
        let health = HealthClient::new(channel).check(HealthCheckRequest::default()).await.unwrap();
        assert_eq!(health.into_inner().status, 1);
    }
    s.w.clock.advance(10 * SECOND);
    s.calls.answer(401, 1);
    let large =
        HealthClient::new(layer.client()).check(HealthCheckRequest { service: "x".repeat(200_000) }).await;
    assert_eq!(large.unwrap_err().code(), tonic::Code::NotFound);
    assert_eq!(s.tokens.count(), 5);
}

#[tokio::test]
async fn an_open_connection_takes_no_call_after_its_servers_ban_or_expiry() {
    let s = Scene::new().await;
    let client = s.client();
    call(&client).await.is("ok");
    s.w.ban("/server");
    let error = failure(&client).await;
    assert!(error.kind() == CallErrorKind::Transport && error.to_string().contains("ban"), "{error}");

    let s = Scene::new().await;
    let anonymous = Callee::new(s.api.https()).tls(s.tls()).build().unwrap().client();
    call(&anonymous).await.is("no_credential");
    s.w.clock.advance(2 * HOUR);
    assert!(failure(&anonymous).await.to_string().contains("expired"));
}

#[tokio::test]
async fn in_an_outage_new_users_share_one_back_off() {
    let s = Scene::new().await;
    let client = s.client();
    let as_user = |number: u32| client.on_behalf_of(&s.user_token(&format!("user-{number}")).sign());
    s.tokens.answer(503, usize::MAX);
    for number in 0..10 {
        assert_eq!(failure(&as_user(number)).await.kind(), CallErrorKind::TokenUnavailable);
    }
    assert_eq!(s.tokens.count(), 1);
    s.tokens.answer(0, 0);
    s.w.clock.advance(30 * SECOND);
    assert_eq!(failure(&client.on_behalf_of("forged")).await.kind(), CallErrorKind::TokenRefused);
    call(&as_user(0)).await.is("ok");
}

#[tokio::test]
async fn reqwest_must_use_our_tls_config_and_gives_no_plain_call_to_a_proxy() {
    let s = Scene::new().await;
    let own = crate::support::net::tls_as(&s.w.ca, None).build().unwrap();
    let error = failure(&s.callee().build().unwrap().layer(move |_| reqwest_builder(own.clone()))).await;
    assert!(error.to_string().contains("tls_backend_preconfigured") && s.calls.count() == 0, "{error}");

    let (callee, proxy) = (StandIn::http().await, StandIn::http().await);
    callee.serve("/", "direct");
    let through = reqwest::Proxy::all(&proxy.url).unwrap();
    let client = Callee::new(&callee.url)
        .build()
        .unwrap()
        .layer(move |tls| reqwest_builder(tls).proxy(through.clone()));
    assert_eq!(call(&client).await.body, "direct");
}

#[tokio::test(start_paused = true)]
async fn a_handshake_that_hangs_is_given_up() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, tls) =
        (format!("https://{}", silent.local_addr().unwrap()), TlsClient::private_ca(World::new().ca.pem()));
    let layer = Callee::new(&url).tls(tls).build().unwrap();
    for client in [layer.client(), layer.layer(Endpoint::new(url).unwrap())] {
        assert!(failure(&client).await.to_string().contains("there is no connection after"));
    }
}
