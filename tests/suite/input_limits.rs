//! The limits on DPoP proofs, revocation lists and proxies' checks.

use axess::{
    Axess, Limits,
    trust::{TlsClient, Trust},
};
use axum::body::Body;
use tower::ServiceExt;

use crate::support::{authz::*, ext_authz::grpc_call, stand_in::StandIn, *};

#[tokio::test]
async fn a_dpop_proof_may_have_token_bytes() {
    let (w, limit) = (World::new(), Limits::default().token_bytes);
    let (app, holder) = (w.with_dpop(dpop::dpop()), w.holder("job"));
    for (length, detail) in [(limit, "not one JWT"), (limit + 1, "at most 32768 bytes")] {
        send(&app, holder.without_proof().header("dpop", "a".repeat(length)))
            .await
            .says("invalid_dpop_proof", detail);
    }
}

#[tokio::test]
async fn a_fetched_list_may_have_document_bytes() {
    let (w, server) = (World::new(), StandIn::http().await);
    let list = w.ca.crl().pem();
    server.serve("/crl", &list);
    let following = |document_bytes| {
        let mut limits = Limits::default();
        limits.document_bytes = document_bytes;
        let store = w.ca.store().crl_url(server.at("/crl"), TlsClient::private_ca(w.ca.pem()));
        Axess::builder(&Trust::builder().limits(limits).store(store).build().unwrap()).build().unwrap()
    };
    let fitting = following(list.len());
    fitting.ready().await;
    send(&guarded(fitting.layer()), from(&w.billing)).await.is("ok");

    let app = guarded(following(list.len() - 1).layer());
    let is_refused =
        async || send(&app, from(&w.billing)).await.is("unavailable").detail.contains("document_bytes");
    eventually("the list is refused for its size", is_refused).await;
}

#[test]
fn a_file_of_lists_past_64_mib_is_not_parsed() {
    let (w, folder) = (World::new(), Folder::new());
    let path = folder.write("crls", w.ca.crl().pem());
    std::fs::File::options().write(true).open(&path).unwrap().set_len((64 << 20) + 1).unwrap();
    fails(Trust::builder().store(w.ca.store().crl_file(path)).build(), "larger than 64 MiB");
}

#[tokio::test]
async fn a_checks_path_may_have_65534_bytes() {
    let w = World::new();
    for asker in ASKERS {
        let server = AuthzServer::start(&w, asker).await;
        let of_length = |length| Proxied::new(&format!("GET /open/{}", "a".repeat(length - "/open/".len())));
        server.ask(&of_length(65_534)).await.is("ok");
        for length in [65_535, 400_000] {
            server.ask(&of_length(length)).await.says("invalid_request", "at most 65534 bytes");
        }
    }
}

#[tokio::test]
async fn envoys_check_may_have_1000_headers() {
    let w = World::new();
    for asker in [Asker::Envoy, Asker::EnvoyWithRawHeaders] {
        let server = AuthzServer::start(&w, asker).await;
        // `:method` and `:path` count too.
        let full = (2..1000)
            .fold(Proxied::new("GET /"), |request, number| request.header(&format!("x-{number}"), "a"));
        server.ask(&full).await.is("ok");
        server.ask(&full.header("x-one-more", "a")).await.says("invalid_request", "more than 1000 headers");
    }
}

#[tokio::test]
async fn envoys_check_past_1_mib_is_refused_by_its_stated_length() {
    const OUT_OF_RANGE: &str = "11";
    let w = World::new();
    let server = AuthzServer::start(&w, Asker::Envoy).await;
    server.ask(&Proxied::new("GET /").header("x-large", &"a".repeat((1 << 20) - 100))).await.is("ok");

    // The frame's header is all that is sent, so the refusal cannot have waited for the message.
    let frame = [&[0][..], &((1_u32 << 20) + 1).to_be_bytes()].concat();
    let call = grpc_call().header("x-terminator-token", GATE).body(Body::from(frame)).unwrap();
    assert_eq!(server.checks.oneshot(call).await.unwrap().headers()["grpc-status"], OUT_OF_RANGE);
}
