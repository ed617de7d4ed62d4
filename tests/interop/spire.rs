//! SPIRE and go-spiffe.

use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
};

use axess::{
    Axess,
    trust::{Identity, TlsClient},
};
use serde_json::Value;

use crate::{
    programs::*,
    spire_setup::Spire,
    support::{net::*, *},
};

const PARTNER: &str = "partner.example.org";

async fn stack(spire: &Spire, more: &str) -> (Axess, Server) {
    let socket = spire.socket();
    let config = format!(
        "[[trust]]\ndomain = '{DOMAIN}'\nworkload_api = '{socket}'\n{more}\n[tls]\nworkload_api = '{socket}'\n[jwt_svid]\naudience = '{API}'"
    );
    let axess = Axess::from_file(spire.folder.write("axess.toml", config)).await.unwrap();
    eventually("the agent has answered", async || axess.health().ready).await;
    let server = Server::of(&axess).await;
    (axess, server)
}

fn calling(axess: &Axess, identity: Option<&Identity>, protocol: &str) -> reqwest::Client {
    let tls = TlsClient::spiffe(axess.trust(), format!("spiffe://{DOMAIN}/*").parse().unwrap());
    client_with(&identity.into_iter().fold(tls, TlsClient::identity), protocol)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs SPIRE"]
async fn no_request_fails_while_svids_and_the_ca_rotate_and_the_agent_restarts() {
    let mut spire = Spire::server(DOMAIN).await.with_agent(BILLING, 40, "").await;
    let (axess, server) = stack(&spire, "").await;
    let (own, of_old_root) = (axess.identity().unwrap(), spire.mint(LEDGER).await);
    let mut load = tokio::task::JoinSet::new();
    let presented = ["http/1.1", "h2"].map(|protocol| {
        let (pooled, url, outcomes) =
            (calling(&axess, Some(own), protocol), server.https(), Arc::new(Mutex::new(HashSet::new())));
        let seen_by_load = outcomes.clone();
        load.spawn(async move {
            loop {
                let seen = fetch(pooled.get(&url)).await.is("ok");
                seen_by_load.lock().unwrap().insert(seen.body["certificate"]["thumbprint"].to_string());
            }
        });
        outcomes
    });
    let mut until_presented = async |count: usize| {
        eventually("each pooled client has moved on to a new SVID", async || {
            assert!(load.try_join_next().is_none(), "a request failed");
            presented.iter().all(|thumbprints| thumbprints.lock().unwrap().len() >= count)
        })
        .await;
    };
    until_presented(1).await;

    let old =
        spire.json("localauthority x509 show").await["active"]["authority_id"].as_str().unwrap().to_owned();
    let next = spire.prepare_authority().await;
    let before = own.thumbprint();
    eventually("our SVID has rotated, so the agent has the next root", async || own.thumbprint() != before)
        .await;
    spire.admin(&format!("localauthority x509 activate -authorityID {next}")).await;

    spire.agent = None;
    eventually("the agent is missed", async || {
        axess.health().sources.iter().all(|source| source.last_error.is_some())
    })
    .await;
    assert!(axess.health().ready);
    spire.start_agent();
    eventually("the streams are back", async || {
        axess.health().sources.iter().all(|source| source.last_error.is_none())
    })
    .await;
    until_presented(3).await;

    let old_caller = || calling(&axess, Some(&of_old_root), "h2").get(server.https());
    fetch(old_caller()).await.is("ok");
    for step in ["taint", "revoke"] {
        spire.admin(&format!("localauthority x509 {step} -authorityID {old}")).await;
    }
    eventually("the old root is gone", async || fetch(old_caller()).await.reason == "untrusted_chain").await;
    fetch(calling(&axess, Some(own), "h2").get(server.https())).await.is("ok");
    assert!(load.try_join_next().is_none(), "a request failed");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs SPIRE and go-spiffe"]
async fn go_spiffe_calls_and_spires_jwt_svids_pass_and_a_removed_entry_withdraws_all() {
    let (spire, go) = (Spire::server(DOMAIN).await, cache().join("bin/go-client"));
    spire.register(LEDGER, &go, "").await;
    let spire = spire.with_agent(BILLING, 3600, "-entryID ours").await;
    let (axess, server) = stack(&spire, "").await;
    let call = |path| {
        attempt(command(
            &go,
            &format!("{} spiffe://{DOMAIN}{path} {}", spire.socket(), server.https()),
            &spire.folder,
        ))
    };
    let answer: Value = serde_json::from_str(&call(BILLING).await.unwrap()).unwrap();
    assert_eq!(answer["spiffe_id"], format!("spiffe://{DOMAIN}{LEDGER}"));
    assert!(call("/another").await.unwrap_err().contains("unexpected ID"));

    // As behind a sidecar: bundles alone.
    let config = format!(
        "[[trust]]\ndomain = '{DOMAIN}'\nworkload_api = '{}'\n[jwt_svid]\naudience = '{API}'",
        spire.socket()
    );
    let bundles_only = Axess::from_file(spire.folder.write("sidecar.toml", config)).await.unwrap();
    bundles_only.ready().await;
    let (app, token) = (guarded(bundles_only.layer()), spire.api().jwt_svid(API).await.unwrap());
    assert_eq!(
        send(&app, bearer(&token)).await.names(&format!("spiffe://{DOMAIN}{BILLING}")).body["caller"]["issuer"],
        "jwt_svid"
    );
    send(&app, bearer(spire.api().jwt_svid("https://other.example").await.unwrap()))
        .await
        .is("invalid_token");

    spire.admin("entry delete -entryID ours").await;
    eventually("our SVID is withdrawn", async || axess.identity().unwrap().thumbprint().is_none()).await;
    eventually("the bundles are withdrawn", async || {
        send(&app, bearer(&token)).await.reason == "unavailable"
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs SPIRE"]
async fn a_second_server_is_federated_over_https_spiffe_or_through_the_agent() {
    let (home, partner) = (Spire::server(DOMAIN).await, Spire::server(PARTNER).await);
    home.folder.write("partner.json", partner.admin("bundle show -format spiffe").await);
    home.admin(&format!("bundle set -format spiffe -id spiffe://{PARTNER} -path partner.json")).await;
    let home = home.with_agent(BILLING, 3600, &format!("-federatesWith spiffe://{PARTNER}")).await;
    let endpoint = format!(
        "bundle_url = '{}'\nbundle_server_id = 'spiffe://{PARTNER}/spire/server'\nbootstrap_bundle_file = 'partner.json'",
        partner.bundle_url
    );
    let by_endpoint = stack(&home, &format!("[[trust]]\ndomain = '{PARTNER}'\n{endpoint}")).await;
    let by_agent =
        stack(&home, &format!("[[trust]]\ndomain = '{PARTNER}'\nworkload_api = '{}'", home.socket())).await;
    let token = partner.admin(&format!("jwt mint -spiffeID spiffe://{PARTNER}/job -audience {API}")).await;
    let visitor = partner.mint("/visitor").await;
    for (axess, server) in [&by_endpoint, &by_agent] {
        fetch(calling(axess, Some(&visitor), "h2").get(server.https()))
            .await
            .names(&format!("spiffe://{PARTNER}/visitor"));
        fetch(calling(axess, None, "h2").get(server.https()).bearer_auth(token.trim()))
            .await
            .names(&format!("spiffe://{PARTNER}/job"));
    }

    let ((axess, server), next) = (&by_endpoint, partner.prepare_authority().await);
    assert_eq!(partner.bundle().await.x509_authorities().count(), 2);
    partner.admin(&format!("localauthority x509 activate -authorityID {next}")).await;
    let of_next_root = partner.mint("/visitor").await;
    eventually("the next root is fetched", async || {
        fetch(calling(axess, Some(&of_next_root), "h2").get(server.https())).await.reason == "ok"
    })
    .await;
}
