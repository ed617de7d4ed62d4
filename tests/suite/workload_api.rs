//! Answers of the Workload API that a current SPIRE does not give, from a stand-in for the agent.
#![cfg(unix)]

use std::{collections::BTreeMap, convert::Infallible, time::SystemTime};

use axess::{
    Axess,
    terminator::{HeaderFormat, Terminator},
    token::{JwtSvid, Tokens},
    trust::{Trust, TrustStore, WorkloadApi},
    workload::PeerCertChain,
};
use axess_testkit::Ca;
use axum::{Router, body::Body, response::IntoResponse, routing::post};
use http::HeaderMap;
use serde_json::json;
use tokio::sync::watch;

use crate::{crl_writer::List, support::*};

type Bundles = BTreeMap<&'static str, Vec<u8>>;

const PARTNER: &str = "partner.example.org";

/// A protobuf field that is bytes, a string or a message.
fn field(number: u8, value: &[u8]) -> Vec<u8> {
    let (mut bytes, mut length) = (vec![number << 3 | 2], value.len());
    while length >= 0x80 {
        bytes.push(length as u8 | 0x80);
        length >>= 7;
    }
    [&bytes[..], &[length as u8], value].concat()
}

/// The bundles, as a map in the field with this number.
fn map_field(number: u8, bundles: &Bundles) -> Vec<u8> {
    let entry = |(domain, bytes): (&&str, &Vec<u8>)| {
        field(number, &[field(1, format!("spiffe://{domain}").as_bytes()), field(2, bytes)].concat())
    };
    bundles.iter().flat_map(entry).collect()
}

fn der(ca: &Ca) -> Vec<u8> {
    ca.bundle().x509_authorities().next().unwrap().to_vec()
}

/// A streaming method that sends the state whenever it changes.
fn streaming<T: Send + Sync + 'static>(
    state: &watch::Sender<T>,
    encode: fn(&T) -> Vec<u8>,
) -> axum::routing::MethodRouter {
    let mut state = state.subscribe();
    state.mark_changed();
    post(async move |headers: HeaderMap| {
        let grpc = ("content-type", "application/grpc");
        // SPIRE answers InvalidArgument to a request without this header.
        if headers.get("workload.spiffe.io").is_none_or(|value| value != "true") {
            return [grpc, ("grpc-status", "3")].into_response();
        }
        let messages = futures_util::stream::unfold(state, move |mut state| async move {
            state.changed().await.ok()?;
            let message = encode(&state.borrow_and_update());
            let framed = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
            Some((Ok::<_, Infallible>(framed), state))
        });
        ([grpc], Body::from_stream(messages)).into_response()
    })
}

#[tokio::test]
async fn one_domains_empty_or_unreadable_bundle_stops_no_other() {
    let (ca, partner, next, folder) = (Ca::new(DOMAIN), Ca::new(PARTNER), Ca::new(DOMAIN), Folder::new());
    let jwks = |ca: &Ca| {
        let mut key = ca.bundle_json()["keys"][1].clone();
        key.as_object_mut().unwrap().remove("use");
        json!({ "keys": [key] }).to_string().into_bytes()
    };
    let no_keys = || br#"{"keys":null}"#.to_vec();
    let x509 = watch::Sender::new(Bundles::from([(DOMAIN, der(&ca)), (PARTNER, der(&partner))]));
    let jwt = watch::Sender::new(Bundles::from([(DOMAIN, jwks(&ca)), (PARTNER, no_keys())]));
    let agent = Router::new()
        .route("/SpiffeWorkloadAPI/FetchX509Bundles", streaming(&x509, |bundles| map_field(2, bundles)))
        .route("/SpiffeWorkloadAPI/FetchJWTBundles", streaming(&jwt, |bundles| map_field(1, bundles)));
    tokio::spawn(
        axum::serve(tokio::net::UnixListener::bind(folder.at("agent.sock")).unwrap(), agent).into_future(),
    );

    let api = WorkloadApi::new(&format!("unix://{}", folder.at("agent.sock").display())).unwrap();
    let store = |ca: &Ca| TrustStore::new(ca.domain().clone()).workload_api(&api);
    let trust = Trust::builder().store(store(&ca)).store(store(&partner)).build().unwrap();
    let axess = Axess::builder(&trust).tokens(Tokens::new().jwt_svid(JwtSvid::new(API))).build().unwrap();
    eventually("it is ready", async || axess.health().ready).await;
    let app = guarded(axess.layer());
    let by_token = async |ca: &Ca| send(&app, bearer(ca.jwt_svid(BILLING, API).sign())).await;
    let by_certificate = async |ca: &Ca| send(&app, from(&ca.svid(BILLING))).await;
    let errors =
        || axess.health().sources.into_iter().filter_map(|source| source.last_error).collect::<Vec<_>>();
    by_token(&ca).await.is("ok");
    by_token(&partner).await.says("invalid_token", "no keys for JWT-SVIDs");
    by_certificate(&partner).await.is("ok");
    assert_eq!(errors(), [""; 0]);

    x509.send_replace(Bundles::from([(DOMAIN, der(&next)), (PARTNER, der(&partner)[..50].to_vec())]));
    jwt.send_replace(Bundles::from([(DOMAIN, jwks(&next)), (PARTNER, b"{".to_vec())]));
    eventually("both faults show", async || errors().len() == 2).await;
    assert!(errors().iter().all(|error| error.contains(PARTNER)), "{:?}", errors());
    by_token(&next).await.is("ok");
    by_certificate(&next).await.is("ok");
    by_certificate(&partner).await.is("ok");

    jwt.send_replace(Bundles::from([(DOMAIN, no_keys())]));
    eventually("the key is withdrawn", async || by_token(&next).await.reason == "invalid_token").await;
    assert!(axess.health().ready);
}

/// An agent that sends bundles with revocation lists, and a trust of two of its domains.
struct RevokingAgent {
    message: watch::Sender<(Bundles, Vec<Vec<u8>>)>,
    trust: Trust,
    _folder: Folder,
}

impl RevokingAgent {
    async fn start(bundles: Bundles, lists: Vec<Vec<u8>>) -> Self {
        let (folder, message) = (Folder::new(), watch::Sender::new((bundles, lists)));
        let method = streaming(&message, |(bundles, lists)| {
            lists.iter().flat_map(|list| field(1, list)).chain(map_field(2, bundles)).collect()
        });
        let agent = Router::new().route("/SpiffeWorkloadAPI/FetchX509Bundles", method);
        let socket = tokio::net::UnixListener::bind(folder.at("agent.sock")).unwrap();
        tokio::spawn(axum::serve(socket, agent).into_future());
        let api = WorkloadApi::new(&format!("unix://{}", folder.at("agent.sock").display())).unwrap();
        let store = |domain: &str| TrustStore::new(domain.parse().unwrap()).workload_api(&api);
        let trust = Trust::builder().store(store(DOMAIN)).store(store(PARTNER)).build().unwrap();
        eventually("it is ready", async || trust.health().ready).await;
        Self { message, trust, _folder: folder }
    }

    fn send(&self, lists: Vec<Vec<u8>>) {
        self.message.send_modify(|message| message.1 = lists);
    }

    fn errors(&self) -> String {
        self.trust.health().sources.into_iter().filter_map(|source| source.last_error).collect()
    }
}

#[tokio::test]
async fn the_agents_list_revokes_its_own_cas_certificates_and_no_other_ca_needs_one() {
    let root = || axess_testkit::CertificateBuilder::self_signed().common_name("mesh");
    let [ca, next, partner] = [DOMAIN, DOMAIN, PARTNER].map(|domain| root().issue_root(domain));
    let [leaked, kept, of_next, of_partner] = [&ca, &ca, &next, &partner].map(|ca| ca.svid(BILLING));
    let bundles = Bundles::from([(DOMAIN, [der(&ca), der(&next)].concat()), (PARTNER, der(&partner))]);
    let agent = RevokingAgent::start(bundles, Vec::new()).await;
    let app = app_of(Axess::builder(&agent.trust));
    let connection = PeerCertChain::unverified(leaked.chain());
    let reason = async || send(&app, anonymous().extension(connection.clone())).await.reason;
    assert_eq!(reason().await, "ok");

    agent.send(vec![List::of_teleport(&ca, 1).revoke(&leaked).revoke(&of_partner).der()]);
    eventually("it is revoked", async || reason().await == "certificate_revoked").await;
    for svid in [&kept, &of_next, &of_partner] {
        send(&app, from(svid)).await.is("ok");
    }
    assert!(agent.trust.health().ready && agent.errors().is_empty(), "{}", agent.errors());

    agent.send(vec![b"damaged".to_vec(), List::new(&partner, 1).revoke(&of_partner).der()]);
    eventually("the fault shows", async || agent.errors().contains("a CRL")).await;
    assert_eq!(reason().await, "certificate_revoked");
    send(&app, from(&of_partner)).await.is("certificate_revoked");

    agent.send(vec![List::new(&ca, 2).expires(SystemTime::now() - MINUTE).der()]);
    eventually("the expiry shows", async || agent.errors().contains("expired at")).await;
    send(&app, from(&kept)).await.says("unavailable", "expired at");
    send(&app, from(&of_partner)).await.is("ok");

    agent.send(Vec::new());
    eventually("the list is withdrawn", async || reason().await == "ok").await;
}

#[tokio::test]
async fn a_proxys_word_is_enough_until_the_agent_revokes_a_certificate_of_that_domain() {
    let (ca, partner) = (Ca::new(DOMAIN), Ca::new(PARTNER));
    let (leaked, kept) = (ca.svid(BILLING), ca.svid(BILLING));
    let bundles = Bundles::from([(DOMAIN, der(&ca)), (PARTNER, der(&partner))]);
    let agent = RevokingAgent::start(bundles, vec![List::of_teleport(&ca, 1).der()]).await;
    let proxy = Terminator::new(HeaderFormat::istio()).token(GATE).danger_proxy_verifies_each_domain();
    let app = app_of(Axess::builder(&agent.trust).terminator(proxy));
    let forwarded = async |header: String| send(&app, gated().header(XFCC, header)).await;
    forwarded(kept.xfcc()).await.is("ok");

    agent.send(vec![List::of_teleport(&ca, 2).revoke(&leaked).der()]);
    eventually("its word ends", async || forwarded(kept.xfcc()).await.reason != "ok").await;
    forwarded(kept.xfcc()).await.says("untrusted_chain", "the terminator sent no certificate");
    forwarded(partner.svid(BILLING).xfcc()).await.is("ok");
    forwarded(kept.xfcc_with_cert()).await.is("ok");
    forwarded(leaked.xfcc_with_cert()).await.is("certificate_revoked");
    let vouched = anonymous().extension(PeerCertChain::danger_already_verified(leaked.chain()));
    send(&app_of(Axess::builder(&agent.trust)), vouched).await.is("certificate_revoked");
}

#[tokio::test]
async fn another_domains_namesake_cannot_revoke_an_intermediate_in_the_bundle() {
    let root = || axess_testkit::CertificateBuilder::self_signed().common_name("mesh");
    let [ca, partner] = [DOMAIN, PARTNER].map(|domain| root().issue_root(domain));
    let issuer = ca.certificate().issue_intermediate();
    let svid = issuer.svid(BILLING);
    let bundles = Bundles::from([(DOMAIN, svid.chain()[1].to_vec()), (PARTNER, der(&partner))]);
    let agent = RevokingAgent::start(bundles, vec![partner.crl().revoke_intermediate(&issuer).der()]).await;
    let app = app_of(Axess::builder(&agent.trust));
    send(&app, from(&svid)).await.is("ok");
    agent.send(vec![ca.crl().revoke_intermediate(&issuer).der()]);
    eventually("it is revoked", async || send(&app, from(&svid)).await.reason == "certificate_revoked").await;
}
