//! A caller that a job has kept is judged as of now.

use std::{
    sync::{Arc, Mutex},
    time::SystemTime,
};

use axess::{
    Axess, AxessBuilder, Limits, Reason,
    cedar::{Access, Caller, Cedar, Entity, Requirement},
    oauth::{AuthenticatedClient, Client, ClientAuthenticator, ClientTable},
    terminator::{HeaderFormat, Terminator},
    token::{Introspection, TokenIssuer, Tokens},
    trust::Trust,
    workload::{Tenant, TenantFn, TenantTable, Validity},
};
use axess_testkit::{Ca, CertificateBuilder, TestClock};
use axum::{Router, routing::any};
use futures_util::FutureExt;
use http::request::Builder;
use serde_json::json;
use tokio::sync::Semaphore;

use crate::support::{roles::Role, stand_in::StandIn, *};

/// What a handler has handed to a job.
struct Job {
    axess: Axess,
    caller: Caller,
    validity: Validity,
}

fn with_policies(stack: AxessBuilder) -> Axess {
    let cedar = Cedar::policies("permit (principal, action, resource);");
    stack.cedar(cedar.route("GET", "/", Requirement::new("Read", r#"Api::"a""#))).build().unwrap()
}

async fn check(axess: &Axess, caller: &Caller) -> Result<(), Reason> {
    let access = Access::new("Read", Entity::new("Api", "a"));
    axess.authorizer().unwrap().check(caller, access).await.map_err(|rejection| rejection.reason())
}

impl Job {
    async fn start(axess: &Axess, request: Builder) -> Self {
        let kept = Arc::new(Mutex::new(None));
        let slot = kept.clone();
        let keep =
            async move |caller: Caller, validity: Validity| *slot.lock().unwrap() = Some((caller, validity));
        send(&Router::new().route("/", any(keep)).layer(axess.layer()), request).await.is("ok");
        let (caller, validity) = kept.lock().unwrap().take().unwrap();
        Self { axess: axess.clone(), caller, validity }
    }

    async fn is_valid(&self) {
        assert_eq!(check(&self.axess, &self.caller).await, Ok(()));
        assert_eq!(self.validity.ended().now_or_never(), None);
    }

    /// The future is waiting already when `change` happens.
    async fn ends_after(&self, change: impl FnOnce(), reason: Reason) {
        self.is_valid().await;
        let mut ended = Box::pin(self.validity.ended());
        assert_eq!((&mut ended).now_or_never(), None);
        change();
        assert_eq!(check(&self.axess, &self.caller).await, Err(reason));
        assert_eq!(ended.await.reason(), reason);
    }
}

fn behind_envoy(w: &World) -> AxessBuilder {
    w.stack().terminator(Terminator::new(HeaderFormat::envoy()).token(GATE))
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_credential_ends_with_its_own_reason() {
    type Case = (fn(&World) -> (AxessBuilder, Builder), fn(&World), Reason);
    let direct: fn(&World) -> _ = |w| (w.stack(), from(&w.billing));
    let by_name: fn(&World) -> _ = |w| (behind_envoy(w), gated().header(XFCC, w.billing.xfcc()));
    let forwarded: fn(&World) -> _ = |w| (behind_envoy(w), gated().header(XFCC, w.billing.xfcc_with_cert()));
    let jwt_svid: fn(&World) -> _ = |w| (w.stack(), bearer(w.ca.jwt_svid(BILLING, API).sign()));
    let issued: fn(&World) -> _ = |w| (w.stack(), bearer(w.issuer.token("job", API).sign()));
    let both: fn(&World) -> _ =
        |w| (w.stack(), from(&w.billing).header("authorization", w.issuer.token("job", API).bearer()));
    let ban: fn(&World) = |w| w.ban(BILLING);
    let new_root: fn(&World) = |w| w.trust.set_bundle(w.ca.domain(), Ca::new(DOMAIN).bundle()).unwrap();
    let cases: [Case; 12] = [
        (direct, ban, Reason::Banned),
        (direct, |w| w.clock.advance(2 * HOUR), Reason::CertificateExpired),
        (direct, new_root, Reason::UntrustedChain),
        (direct, |w| assert!(w.trust.remove_store(w.ca.domain())), Reason::TrustDomainMismatch),
        (
            direct,
            |w| w.trust.register_certificate(w.billing.thumbprint(), "a", Tenant::default()),
            Reason::IdentityConflict,
        ),
        (by_name, ban, Reason::Banned),
        (forwarded, |w| w.clock.advance(2 * HOUR), Reason::CertificateExpired),
        (jwt_svid, ban, Reason::Banned),
        (jwt_svid, new_root, Reason::InvalidToken),
        (issued, |w| w.clock.advance(10 * MINUTE), Reason::TokenExpired),
        (both, |w| w.clock.advance(10 * MINUTE), Reason::TokenExpired),
        (both, ban, Reason::Banned),
    ];
    for (set_up, change, reason) in cases {
        // The first request fills the caches, and the second is served from them.
        for earlier_requests in 0..2 {
            let w = World::new();
            let (stack, request) = set_up(&w);
            let (axess, request) = (with_policies(stack.tokens(w.tokens())), request.body(()).unwrap());
            let again = || {
                let mut copy = anonymous();
                *copy.headers_mut().unwrap() = request.headers().clone();
                *copy.extensions_mut().unwrap() = request.extensions().clone();
                copy
            };
            for _ in 0..earlier_requests {
                Job::start(&axess, again()).await;
            }
            let job = Job::start(&axess, again()).await;
            // Another caller's ban only causes a new check.
            w.ban(LEDGER);
            job.ends_after(|| change(&w), reason).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_job_outlives_the_caches_and_runs_without_them() {
    for cache_duration in [std::time::Duration::ZERO, MINUTE] {
        let mut limits = Limits::default();
        limits.cache_duration = cache_duration;
        let w = World::with(|trust| trust.limits(limits));
        let job =
            Job::start(&with_policies(behind_envoy(&w)), gated().header(XFCC, w.billing.xfcc_with_cert()))
                .await;
        w.clock.advance(30 * MINUTE);
        assert!(tokio::time::timeout(MINUTE, job.validity.ended()).await.is_err());
        job.ends_after(|| w.ban(BILLING), Reason::Banned).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_relays_ban_a_revocation_list_and_a_change_of_tenant_end_it_too() {
    let (ca, folder, tenants) = (Ca::new(DOMAIN), Folder::new(), TenantTable::new());
    let pattern = |path: &str| ca.id(path).parse().unwrap();
    tenants.insert(pattern("/svc/*"), Tenant::new("acme"));
    let store = ca.store().tenants(tenants.clone()).crl_file(folder.write("crls", ca.crl().pem()));
    let trust = Trust::builder().store(store).relay(pattern("/gateway")).build().unwrap();
    let axess = with_policies(Axess::builder(&trust).tokens(World::new().tokens()));

    let relayed = from(&ca.svid("/gateway")).header("authorization", ca.jwt_svid("/svc/a", API).bearer());
    Job::start(&axess, relayed)
        .await
        .ends_after(|| trust.ban(&pattern("/gateway"), ""), Reason::Banned)
        .await;

    let leaked = ca.svid("/svc/a");
    let revoke = || {
        folder.replace("crls", ca.crl().revoke(&leaked).pem());
        axess.reload().unwrap();
    };
    Job::start(&axess, from(&leaked)).await.ends_after(revoke, Reason::CertificateRevoked).await;

    let moved = Job::start(&axess, from(&ca.svid("/svc/b"))).await;
    let removed = Job::start(&axess, bearer(ca.jwt_svid("/svc/c", API).sign())).await;
    moved
        .ends_after(|| tenants.insert(pattern("/svc/b"), Tenant::new("globex")), Reason::UnknownTenant)
        .await;
    removed.ends_after(|| assert!(tenants.remove(&pattern("/svc/*"))), Reason::UnknownTenant).await;
}

/// Its tenant resolver has answered for the request, and answers again only for a new permit.
async fn job_with_slow_tenants(ca: &Ca, clock: &TestClock) -> (Job, Arc<Semaphore>) {
    let answers = Arc::new(Semaphore::new(1));
    let waiting = answers.clone();
    let slow = TenantFn::new(move |_| {
        let answers = waiting.clone();
        async move {
            answers.acquire().await.unwrap().forget();
            Ok(Tenant::default())
        }
    });
    let trust = Trust::builder().clock(clock.clock()).store(ca.store().tenants(slow)).build().unwrap();
    (Job::start(&with_policies(Axess::builder(&trust)), from(&ca.svid(BILLING))).await, answers)
}

#[tokio::test(start_paused = true)]
async fn a_tenant_resolver_that_hangs_does_not_keep_a_caller_valid() {
    let clock = TestClock::new();
    let (job, _) = job_with_slow_tenants(&Ca::new(DOMAIN), &clock).await;
    job.ends_after(|| clock.advance(10 * MINUTE), Reason::Unavailable).await;
}

#[tokio::test]
async fn a_ban_ends_a_stream_without_waiting_for_the_tenant_resolver() {
    let (ca, clock) = (Ca::new(DOMAIN), TestClock::new());
    let (job, _no_answers) = job_with_slow_tenants(&ca, &clock).await;
    clock.advance(10 * MINUTE);
    let mut ended = Box::pin(job.validity.ended());
    assert!((&mut ended).now_or_never().is_none());
    job.axess.trust().ban(&ca.id(BILLING).parse().unwrap(), "retired");
    assert_eq!(ended.now_or_never().unwrap().reason(), Reason::Banned);
}

#[tokio::test]
async fn a_ban_or_expiry_while_the_tenant_resolver_is_asked_counts_for_that_check() {
    for reason in [Reason::Banned, Reason::CertificateExpired] {
        let (ca, clock) = (Ca::new(DOMAIN), TestClock::new());
        let (job, answers) = job_with_slow_tenants(&ca, &clock).await;
        clock.advance(10 * MINUTE);
        let mut checking = Box::pin(check(&job.axess, &job.caller));
        assert_eq!((&mut checking).now_or_never(), None);
        if reason == Reason::Banned {
            job.axess.trust().ban(&ca.id(BILLING).parse().unwrap(), "retired");
        } else {
            clock.advance(2 * HOUR);
        }
        answers.add_permits(1);
        assert_eq!(checking.await, Err(reason));
    }
}

#[tokio::test]
async fn a_terminator_stays_trusted_when_its_root_is_renewed_with_the_same_key() {
    let (ca, clock) =
        (CertificateBuilder::self_signed().common_name("root").issue_root(DOMAIN), TestClock::new());
    let trust = Trust::builder().clock(clock.clock()).store(ca.store()).build().unwrap();
    let terminator = Terminator::new(HeaderFormat::istio()).peer(ca.id("/edge").parse().unwrap());
    let chain = axess::workload::PeerCertChain::unverified(ca.svid("/edge").chain());
    let connection =
        axum::extract::ConnectInfo(axess_mtls::connection::simulated_connection(None, Some(chain)));
    let request = anonymous().extension(connection).header(XFCC, ca.svid(BILLING).xfcc());
    let job = Job::start(&with_policies(Axess::builder(&trust).terminator(terminator)), request).await;

    clock.advance(10 * MINUTE);
    let mut renewed = rcgen::CertificateParams::default();
    renewed.distinguished_name.push(rcgen::DnType::CommonName, "root");
    renewed.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    renewed.not_before = (clock.now() - MINUTE).into();
    let renewed = renewed.self_signed(&rcgen::KeyPair::from_pem(&ca.key_pem()).unwrap()).unwrap();
    trust.set_bundle(ca.domain(), axess::trust::Bundle::parse(renewed.der()).unwrap()).unwrap();
    job.ends_after(|| trust.ban(&ca.id("/edge").parse().unwrap(), "retired"), Reason::UntrustedTerminator)
        .await;
}

#[tokio::test]
async fn opaque_tokens_are_asked_about_again_in_turns() {
    let (w, issuer) = (World::new(), StandIn::http().await);
    issuer.play(Role::Introspection, "/", json!({ "active": true, "client_id": "job", "aud": API }));
    let introspection = Introspection::new(&issuer.url, "api").secret("secret").max_calls(2);
    let axess = with_policies(
        w.stack().tokens(Tokens::new().issuer(TokenIssuer::new(ISSUER, API).introspection(introspection))),
    );
    let mut jobs = Vec::new();
    for number in 0..10 {
        jobs.push(Job::start(&axess, bearer(format!("opaque-{number}"))).await);
    }
    let check_all =
        async || futures_util::future::join_all(jobs.iter().map(|job| check(&axess, &job.caller))).await;
    assert_eq!((check_all().await, issuer.asked("/").len()), (vec![Ok(()); 10], 10));
    w.ban(LEDGER);
    // One that is begun and never polled again, as under back-pressure, must not hold up the others.
    let mut stalled = Box::pin(jobs[0].validity.ended());
    assert_eq!((&mut stalled).now_or_never(), None);
    eventually("it has asked", async || issuer.asked("/").len() == 11).await;
    jobs[1].is_valid().await;
    for _ in 0..2 {
        assert_eq!((check_all().await, issuer.asked("/").len()), (vec![Ok(()); 10], 21));
    }
    issuer.serve("/", json!({ "active": false }));
    jobs[0].ends_after(|| w.clock.advance(2 * MINUTE), Reason::InvalidToken).await;
}

#[tokio::test]
async fn a_token_endpoints_client_is_judged_as_of_now() {
    let (w, clients, now) = (World::new(), ClientTable::new(), SystemTime::now());
    let registered = CertificateBuilder::self_signed().valid(now - HOUR, now + MINUTE).issue();
    let any_svid = || w.ca.id("/*").parse().unwrap();
    clients.insert(Client::new("svid").x509_svid(any_svid()).jwt_svid(any_svid()));
    clients.insert(Client::new("partner").certificate(registered.thumbprint()));
    let (axess, kept) = (with_policies(w.stack()), Arc::new(Mutex::new(Vec::new())));
    let slot = kept.clone();
    let keep = async move |client: AuthenticatedClient| slot.lock().unwrap().push(client.caller().clone());
    let app =
        Router::new().route("/", any(keep)).with_state(ClientAuthenticator::new(ISSUER, &w.trust, clients));
    let assertion = format!(
        "client_assertion_type=urn:ietf:params:oauth:client-assertion-type:jwt-spiffe&client_assertion={}",
        w.ca.jwt_svid(BILLING, ISSUER).sign()
    );
    for (request, form) in [
        (from(&w.billing), String::new()),
        (anonymous(), assertion),
        (from(&registered), "client_id=partner".into()),
    ] {
        send_body(
            &app,
            request.method("POST").header("content-type", "application/x-www-form-urlencoded"),
            form,
        )
        .await
        .is("ok");
    }
    let callers = kept.lock().unwrap().clone();
    let check_all =
        async || futures_util::future::join_all(callers.iter().map(|caller| check(&axess, caller))).await;
    assert_eq!(check_all().await, [Ok(()); 3]);
    w.ban(BILLING);
    w.clock.advance(2 * MINUTE);
    assert_eq!(check_all().await, [Reason::Banned, Reason::Banned, Reason::CertificateExpired].map(Err));
}

#[tokio::test]
async fn the_extractor_needs_a_layer_that_authenticates() {
    let app = Router::new().route("/", any(async |_: Validity| ()));
    send(&app, anonymous()).await.says("misconfigured", "no Axess layer ran");
}
