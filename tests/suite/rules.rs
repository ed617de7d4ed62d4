//! The fourteen rules of `docs/architecture.md`, one test each.
//!
//! The `rules_*` modules apply them to DPoP, revocation lists and the authorization server. `cargo test rule_` runs all.

use axess::{
    Axess, Limits,
    cedar::{Cedar, Requirement},
    terminator::{HeaderFormat, Terminator},
    token::{Introspection, Tokens},
    trust::{Bundle, Trust},
    workload::{PeerCertChain, Tenant},
};
use axess_testkit::{Ca, CertificateBuilder, TestIssuer};
use axum::{Router, routing::any};
use serde_json::json;

use crate::{
    policies::reading,
    support::{log::Log, *},
};

const ANYTHING: &str = "permit (principal, action, resource);";

#[tokio::test]
async fn rule_01_presented_is_not_trusted() {
    let w = World::new();
    let own = CertificateBuilder::self_signed().uri(w.ca.id(BILLING)).issue();
    let by_san = format!(
        "permit (principal, action, resource) when {{ context has certificate && context.certificate.san_uris.contains({:?}) }};",
        w.ca.id(BILLING)
    );
    let app = app_of(w.stack().cedar(reading(&by_san)));
    send(&app, from(&own)).await.is("untrusted_chain");
    w.trust.register_certificate(own.thumbprint(), "partner", Tenant::default());
    send(&app, from(&own)).await.is("forbidden");
}

#[tokio::test]
async fn rule_02_no_header_without_a_gate() {
    let w = World::new();
    fails(w.stack().terminator(Terminator::new(HeaderFormat::istio())).build(), "no gate");
    let app = w.behind(HeaderFormat::istio());
    send(&app, anonymous().header(XFCC, w.billing.xfcc())).await.is("untrusted_terminator");
    assert_eq!(send(&app, gated().header(XFCC, w.billing.xfcc())).await.is("ok").body["headers"], json!([]));
    send(&app, from(&w.billing).header("x-terminator-token", GATE)).await.is("no_credential");
    send(&w.app(), gated().header(XFCC, w.billing.xfcc())).await.is("no_credential");
}

#[tokio::test]
async fn rule_03_ambiguity_is_refused() {
    let w = World::new();
    let (app, whole) = (w.behind(HeaderFormat::envoy()), w.billing.xfcc_with_cert());
    let hash = |xfcc: &str| xfcc[..69].to_owned();
    for (value, detail) in [
        (whole.replace(&hash(&whole), &hash(&w.ledger.xfcc())), "Hash disagrees"),
        (whole.replace(BILLING, LEDGER), "URI"),
        (
            w.ca.certificate()
                .issue_intermediate()
                .svid(BILLING)
                .xfcc_with_cert()
                .replace(";Cert=", ";x=")
                .replace(";Chain=", ";Cert="),
            "more than one",
        ),
        (format!("Subject=\"a,{}", w.billing.xfcc().replace("Subject=\"\";", "")), "not closed"),
    ] {
        send(&app, gated().header(XFCC, value)).await.says("malformed_header", detail);
    }
    let token = w.issuer.token("a", API).bearer();
    send(&app, gated().header("authorization", &token).header("authorization", &token))
        .await
        .is("invalid_request");
    let claims = format!(r#"{{"iss":"{ISSUER}","aud":"{API}","exp":9999999999,"sub":"a""#);
    send(&app, bearer(w.issuer.sign_raw(r#"{"alg":"ES256"}"#, &format!("{claims}}}")))).await.is("ok");
    for (header, more) in
        [(r#"{"alg":"none","alg":"ES256"}"#, ""), (r#"{"alg":"ES256"}"#, r#","s\u0075b":"b""#)]
    {
        send(&app, bearer(w.issuer.sign_raw(header, &format!("{claims}{more}}}"))))
            .await
            .says("invalid_token", "repeated");
    }
}

#[tokio::test]
async fn rule_04_a_bad_credential_is_never_an_absent_one() {
    let w = World::new();
    let (app, stranger) = (
        guarded(w.stack().tokens(w.tokens()).build().unwrap().layer().optional()),
        Ca::new(DOMAIN).svid(BILLING),
    );
    send(&app, anonymous()).await.is("ok");
    send(&app, from(&stranger)).await.is("untrusted_chain");
    send(&app, from(&stranger).header("authorization", w.ca.jwt_svid(BILLING, API).bearer()))
        .await
        .is("untrusted_chain");
    send(&app, from(&w.billing).header("authorization", "Bearer bad")).await.is("invalid_token");
    // It would pass as a JWT-SVID, but its `iss` has chosen the verifier.
    send(&app, bearer(w.ca.jwt_svid(BILLING, API).claim("iss", ISSUER).sign())).await.is("invalid_token");
}

#[tokio::test]
async fn rule_05_trust_domains_are_never_pooled() {
    let (w, partner) = (World::new(), Ca::new("partner.example.org"));
    w.trust.add_store(partner.store()).unwrap();
    let app = w.app();
    send(&app, from(&partner.certificate().uri(w.ca.id(BILLING)).issue())).await.is("untrusted_chain");
    for (request, tenant) in [
        (from(&partner.svid(BILLING)), "spiffe://partner.example.org"),
        (bearer(partner.jwt_svid(BILLING, API).sign()), "spiffe://partner.example.org"),
        (bearer(w.issuer.token(BILLING, API).sign()), ISSUER),
    ] {
        assert_eq!(send(&app, request).await.body["caller"]["tenant_id"], tenant);
    }
}

#[tokio::test]
async fn rule_06_every_request_is_judged_now() {
    let now = std::time::SystemTime::now();
    let (soon, late) = (now + MINUTE, now + HOUR);
    let changes: [(_, _, _, _, fn(&World), _); 7] = [
        (soon, late, late, late, |w| w.clock.advance(2 * MINUTE), "certificate_expired"),
        (late, soon, late, late, |w| w.clock.advance(2 * MINUTE), "certificate_expired"),
        (late, late, soon, late, |w| w.clock.advance(2 * MINUTE), "certificate_expired"),
        (late, late, late, soon, |w| w.clock.advance(2 * MINUTE), "token_expired"),
        (late, late, late, late, |w| w.ban(BILLING), "banned"),
        (
            late,
            late,
            late,
            late,
            |w| w.trust.set_bundle(w.ca.domain(), Bundle::default()).unwrap(),
            "untrusted_chain",
        ),
        (late, late, late, late, |w| assert!(w.trust.remove_store(w.ca.domain())), "trust_domain_mismatch"),
    ];
    for (root, intermediate, leaf, token, change, reason) in changes {
        let (w, ca) =
            (World::new(), CertificateBuilder::self_signed().valid(now - HOUR, root).issue_root(DOMAIN));
        w.trust.set_bundle(ca.domain(), ca.bundle()).unwrap();
        let svid = ca
            .certificate()
            .valid(now - HOUR, intermediate)
            .issue_intermediate()
            .certificate()
            .uri(ca.id(BILLING))
            .valid(now - HOUR, leaf)
            .issue();
        let (app, connection) = (
            app_of(w.stack().tokens(w.tokens()).cedar(reading(ANYTHING))),
            PeerCertChain::unverified(svid.chain()),
        );
        let token = w.issuer.token("a", API).time("exp", token).bearer();
        let ask = || send(&app, anonymous().extension(connection.clone()).header("authorization", &token));
        ask().await.is("ok");
        ask().await.is("ok");
        change(&w);
        ask().await.is(reason);
    }
}

#[tokio::test]
async fn rule_07_cnf_is_always_enforced() {
    let w = World::new();
    let app = w.app();
    for token in [w.ca.jwt_svid(BILLING, API), w.issuer.token("a", API)] {
        let token = token.bound_to(w.billing.thumbprint()).bearer();
        send(&app, from(&w.billing).header("authorization", &token)).await.is("ok");
        send(&app, anonymous().header("authorization", &token)).await.is("binding_mismatch");
        send(&app, from(&w.ca.svid(BILLING)).header("authorization", &token)).await.is("binding_mismatch");
    }
    let holder = w.holder("a");
    for app in [app, w.with_dpop(axess::token::Dpop::new(dpop::PUBLIC_URL))] {
        send(&app, bearer(&holder.token)).await.is("binding_mismatch");
    }
}

#[tokio::test]
async fn rule_08_of_two_identities_the_certificates_is_the_principal() {
    let w = World::new();
    let with = |token: axess_testkit::Jwt| from(&w.billing).header("authorization", token.bearer());
    assert_eq!(
        send(&w.app(), with(w.issuer.token("job", API))).await.names(&w.ca.id(BILLING)).body["token"]["subject"],
        "job"
    );
    assert_eq!(send(&w.app(), with(w.ca.jwt_svid(BILLING, API))).await.body["caller"]["issuer"], "mtls");
    send(&w.app(), with(w.ca.jwt_svid(LEDGER, API))).await.is("identity_conflict");

    let agent = w.ca.id("/svc/agent/tenant-acme");
    let delegated = w.ca.jwt_svid(BILLING, API).claim("act", serde_json::json!({ "sub": agent }));
    send(&w.app(), bearer(delegated.sign())).await.names(&agent);
    send(&w.app(), with(delegated)).await.is("identity_conflict");
}

#[tokio::test]
async fn rule_09_deny_by_default() {
    let w = World::new();
    let app = |policies: &str| {
        Router::new()
            .route("/", any(echo))
            .route("/new", any(echo))
            .layer(w.stack().cedar(reading(policies)).build().unwrap().layer())
    };
    send(&app(""), from(&w.billing)).await.is("forbidden");
    for path in ["/new", "/nowhere"] {
        send(&app(ANYTHING), w.billing.request("GET", path)).await.says("forbidden", "no route maps");
    }
    for condition in [
        "9223372036854775807 + 1 > 0",
        r#"Workload::"absent".tenant == "a""#,
        r#"9223372036854775807 + 1 > 0 && context has spiffe_id && context.spiffe_id == "spiffe://somebody/else""#,
    ] {
        let policies =
            format!("{ANYTHING} @id(\"fails\") forbid (principal, action, resource) when {{ {condition} }};");
        send(&app(&policies), from(&w.billing)).await.says("forbidden", "after errors: fails");
    }
}

#[tokio::test]
async fn rule_10_a_failed_reload_keeps_the_last_good_state_and_an_empty_bundle_revokes() {
    let (ca, folder) = (Ca::new(DOMAIN), Folder::new());
    let trust =
        Trust::builder().store(ca.store().bundle_file(folder.write("bundle", ca.pem()))).build().unwrap();
    let axess = Axess::builder(&trust).build().unwrap();
    folder.write("bundle", "broken");
    fails(axess.reload(), "no certificate");
    send(&guarded(axess.layer()), from(&ca.svid(BILLING))).await.is("ok");
    assert!(axess.health().sources[0].last_error.is_some());
    folder.write("bundle", r#"{"keys":[]}"#);
    axess.reload().unwrap();
    send(&guarded(axess.layer()), from(&ca.svid(BILLING))).await.is("untrusted_chain");
}

#[tokio::test]
async fn rule_11_callers_text_stays_text_and_secrets_stay_out_of_sight() {
    let (w, log) = (World::new(), Log::start());
    let terminator = Terminator::new(HeaderFormat::istio()).token(GATE);
    let policy = format!(r#"permit (principal == Workload::"{ISSUER}#admin", action, resource);"#);
    let cedar = Cedar::policies(policy).route("GET", "/", Requirement::new("Read", r#"Api::"a""#));
    let stack = w.stack().terminator(terminator.clone()).tokens(w.tokens()).cedar(cedar);
    let (app, sly) = (app_of(stack.clone()), "admin\" || true || \"\nFORGED LINE");
    let tokens = [
        w.issuer.token("admin", API),
        w.issuer.token(sly, API),
        w.issuer.token("a", sly),
        TestIssuer::new(sly).token("a", API),
    ]
    .map(|token| token.sign());
    for (token, reason) in tokens.iter().zip(["ok", "forbidden", "invalid_token", "invalid_token"]) {
        send(
            &app,
            gated().uri("/?access_token=in-the-query").header("authorization", format!("Bearer {token}")),
        )
        .await
        .is(reason);
    }
    send(&app, anonymous().header("x-terminator-token", "nearly-the-right-token"))
        .await
        .is("untrusted_terminator");

    let log = log.text();
    assert_eq!(log.lines().filter(|line| line.contains("axess::audit")).count(), 5, "{log}");
    assert!(log.lines().all(|line| !line.starts_with("FORGED")), "{log}");
    let introspection = Introspection::new("http://127.0.0.1:1", "a").secret(GATE);
    let client = axess::oauth::Client::new("a").secret(GATE);
    let shown = format!(
        "{log} {:?}",
        (
            &terminator,
            &stack,
            &introspection,
            &client,
            w.billing.identity(),
            Tokens::new().issuer(w.token_issuer().introspection(introspection.clone()))
        )
    );
    let signatures = tokens.iter().map(|token| token.rsplit('.').next().unwrap());
    for secret in signatures.chain([GATE, "nearly-the-right-token", "in-the-query", "PRIVATE KEY"]) {
        assert!(!shown.contains(secret), "{secret} is in {shown}");
    }
}

#[tokio::test]
async fn rule_12_nothing_is_unbounded() {
    let (w, limits) = (World::new(), Limits::default());
    let (app, good) = (w.behind(HeaderFormat::envoy()), w.billing.xfcc());
    let padded = |length: usize| format!("x={};{good}", "a".repeat(length - good.len() - 3));
    let long_id = |length: usize| format!("URI={:a<length$}", w.ca.id(BILLING));
    for (extra, reason) in [(0, "ok"), (1, "too_large")] {
        for value in [
            padded(limits.header_bytes + extra),
            vec![element_of(&w.ca.id(BILLING)); limits.xfcc_elements + extra].join(","),
            long_id(limits.spiffe_id_bytes + extra),
        ] {
            send(&app, gated().header(XFCC, value)).await.is(reason);
        }
        let issuer = (2..limits.chain_certificates + extra)
            .fold(w.ca.clone(), |ca, _| ca.certificate().issue_intermediate());
        let chain = issuer
            .svid(BILLING)
            .chain()
            .into_iter()
            .chain(w.ca.bundle().x509_authorities().cloned())
            .collect();
        send(&w.app(), anonymous().extension(PeerCertChain::unverified(chain))).await.is(reason);
    }
    send(&app, bearer("a".repeat(limits.token_bytes))).await.is("invalid_token");
    send(&app, bearer("a".repeat(limits.token_bytes + 1))).await.is("too_large");
    send(&app, bearer(w.issuer.sign_raw(r#"{"alg":"ES256"}"#, &"[".repeat(20_000))))
        .await
        .is("invalid_token");
    send(&w.behind(HeaderFormat::envoy_json()), gated().header(XFCC, "[".repeat(60_000)))
        .await
        .is("malformed_header");
    for time in [json!(1e300), json!(u64::MAX)] {
        send(&app, bearer(w.issuer.token("a", API).claim("exp", time.clone()).claim("nbf", time).sign()))
            .await
            .is("invalid_token");
    }
}

#[tokio::test]
async fn rule_13_nothing_is_guessed() {
    let w = World::new();
    let app = w.behind(HeaderFormat::envoy());
    let with_client =
        |client| bearer(w.issuer.token("a", API).claim("client_id", client).claim("azp", "admin").sign());
    send(&app, with_client(json!(42))).await.says("invalid_token", "`client_id` is not a string");
    assert_eq!(send(&app, with_client(json!(null))).await.is("ok").body["token"]["client_id"], "admin");
    let value = format!("URI={};x=y", w.ca.id(BILLING));
    send(&app, gated().header(XFCC, value)).await.says("malformed_header", "part of a SAN");
    let out_of_order = app.layer(w.tokens().layer(&w.trust).unwrap().optional());
    send(&out_of_order, gated().header(XFCC, w.billing.xfcc())).await.says("misconfigured", "runs before");
}

#[tokio::test]
async fn rule_14_the_default_is_the_safe_choice() {
    let (ours, partners) = (Ca::new(DOMAIN), Ca::new("partner.example.org"));
    let trust = Trust::builder().store(ours.store()).store(partners.store()).build().unwrap();
    let behind = |format| Axess::builder(&trust).terminator(Terminator::new(format).token(GATE));
    // Axess does the safe thing with no setting.
    let forged = partners.certificate().uri(ours.id(BILLING)).issue();
    send(&app_of(behind(HeaderFormat::envoy())), gated().header(XFCC, forged.xfcc_with_cert()))
        .await
        .is("untrusted_chain");
    // Where it cannot, it does not start, and gives the line to add.
    fails(behind(HeaderFormat::linkerd()).build(), "add `danger_proxy_verifies_each_domain = true`");
}
