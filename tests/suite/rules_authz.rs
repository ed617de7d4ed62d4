//! The rules of `docs/architecture.md`, applied to each proxy's checks.

use crate::support::{authz::*, *};

#[tokio::test]
async fn rule_02_every_check_must_pass_the_gate_before_anything_else_is_said_about_it() {
    let w = World::new();
    let good = [
        Proxied::new("GET /"),
        Proxied::new("GET /me").header("authorization", &w.issuer.token("job", API).bearer()),
        billing(&w, "GET /me"),
        Proxied::new("GET /me").from(BILLING, &w.billing.xfcc_with_cert()),
    ];
    for asker in ASKERS {
        let server = AuthzServer::start(&w, asker).await;
        for request in &good {
            server.ask(request).await.is("ok");
        }
        for request in good.iter().chain([&Proxied::new("GET ..")]) {
            for gate in [None, Some("a-guess-at-the-gate-token")] {
                server.ask(&Proxied { gate, ..request.clone() }).await.is("untrusted_terminator");
            }
        }
    }
}

#[tokio::test]
async fn rule_03_a_path_whose_readings_get_different_answers_is_refused() {
    let w = World::new();
    for asker in ASKERS {
        let server = AuthzServer::start(&w, asker).await;
        for path in ["/t/globex/../acme/1", "/t/acme/1%2F..%2F..%2Fglobex%2F1", "/t/acme/a%20b;a"] {
            server.ask(&billing(&w, &format!("GET {path}"))).await.says("invalid_request", "two ways");
        }
    }
}

#[tokio::test]
async fn rule_04_a_bad_token_is_refused_on_a_public_route() {
    let w = World::new();
    for asker in ASKERS {
        let request =
            Proxied::new("GET /").header("authorization", &w.issuer.token("job", "another-api").bearer());
        AuthzServer::start(&w, asker).await.ask(&request).await.is("invalid_token");
    }
}

#[tokio::test]
async fn rule_06_a_remembered_caller_expires() {
    for asker in ASKERS {
        let w = World::new();
        let server = AuthzServer::start(&w, asker).await;
        let now = w.clock.now();
        let svid = w.ca.certificate().uri(w.ca.id(BILLING)).valid(now - HOUR, now + MINUTE).issue();
        let request = Proxied::new("GET /t/acme/1").from(BILLING, &svid.xfcc_with_cert());
        server.ask(&request).await.is("ok");
        server.ask(&request).await.is("ok");
        w.clock.advance(2 * MINUTE);
        server.ask(&request).await.is("certificate_expired");
    }
}

#[tokio::test]
async fn rule_07_a_bound_token_passes_only_with_its_certificate() {
    let w = World::new();
    let token = w.issuer.token("job", API).bound_to(w.billing.thumbprint()).bearer();
    for asker in ASKERS {
        let server = AuthzServer::start(&w, asker).await;
        server.ask(&billing(&w, "GET /me").header("authorization", &token)).await.is("ok");
        for request in [Proxied::new("GET /me"), Proxied::new("GET /me").from(LEDGER, &w.ledger.xfcc())] {
            server.ask(&request.header("authorization", &token)).await.is("binding_mismatch");
        }
    }
}

#[tokio::test]
async fn rule_09_a_check_that_fits_no_route_is_denied() {
    let w = World::new();
    for asker in ASKERS {
        let server = AuthzServer::start(&w, asker).await;
        for line in ["GET /healthz", "DELETE /t/acme/1", "GET /t/acme"] {
            server.ask(&billing(&w, line)).await.says("forbidden", "no route maps");
        }
    }
}

#[tokio::test]
async fn rule_11_a_users_name_stays_one_value_and_a_query_stays_out_of_the_detail() {
    let w = World::new();
    let token = w.issuer.token("job", API).claim("person", "ann,\r\nx-axess-tenant: root").bearer();
    for asker in ASKERS {
        let server = AuthzServer::start(&w, asker).await;
        let seen = server.ask(&Proxied::new("GET /me").header("authorization", &token)).await.is("ok");
        assert_eq!(seen.body["user"], "ann%2C%0D%0Ax-axess-tenant:%20root");
        for target in ["/a/../me?key=hunter2", "?ann:hunter2@example.com/"] {
            let seen = server.ask(&billing(&w, &format!("GET {target}"))).await.is("invalid_request");
            assert!(!seen.detail.contains("hunter2"), "{seen:?}");
        }
    }
}

#[tokio::test]
async fn rule_13_a_missing_method_or_path_is_not_filled_in() {
    let w = World::new();
    for asker in ASKERS {
        let server = AuthzServer::start(&w, asker).await;
        server.ask(&Proxied::new(" /")).await.says("invalid_request", "expected a method");
        server.ask(&Proxied::new("GET ")).await.says(
            "invalid_request",
            if asker == Asker::IngressNginx { "expected a URL" } else { "expected a path" },
        );
    }
}
