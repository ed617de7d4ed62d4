//! The authorization server, as each proxy asks it.

use axess::internal::Settings;
use serde_json::json;

use crate::support::{authz::*, dpop::PUBLIC_URL, *};

#[tokio::test]
async fn our_identity_headers_replace_the_clients_also_on_a_public_route() {
    let w = World::new();
    let forging = |request: Proxied| {
        IDENTITY.iter().fold(request, |request, name| request.header(&format!("x-axess-{name}"), "root"))
    };
    let for_person = w.issuer.token("app", API).claim("person", " Zoë, {x} 100%").bearer();
    for asker in ASKERS {
        let server = AuthzServer::start(&w, asker).await;
        let seen = server.ask(&forging(billing(&w, "GET /t/acme/1?a=..//;"))).await.is("ok");
        assert_eq!(
            seen.body,
            json!({ "workload": w.ca.id(BILLING), "tenant": "acme", "service": "billing", "user": null })
        );
        let seen = server.ask(&forging(Proxied::new("GET /"))).await.is("ok");
        assert_eq!(seen.body, json!({ "workload": null, "tenant": null, "service": null, "user": null }));
        let seen = server.ask(&forging(billing(&w, "GET /me")).header("authorization", &for_person)).await;
        assert_eq!(seen.is("ok").body["user"], "%20Zo%C3%AB%2C%20%7Bx%7D%20100%25");
    }
}

#[tokio::test]
async fn a_path_with_two_readings_is_refused_also_under_a_public_route() {
    let w = World::new();
    for asker in ASKERS {
        let server = AuthzServer::start(&w, asker).await;
        for (target, detail) in [
            ("/open/x/../admin", "the route GET /open/admin"),
            ("/open/%2e/admin", "the route GET /open/admin"),
            ("/open/x%2F..%2Fadmin", "the route GET /open/admin"),
            ("/open//admin", "the route GET /open/admin"),
            ("//open/admin", "merges slashes"),
            (r"/open/x\..\admin", "the route GET /open/admin"),
            ("/open/admin;a=b", "the route GET /open/admin"),
            ("/open/%2561dmin", "the route GET /open/admin"),
            ("/open/%61dmin", "the route GET /open/admin"),
            ("/open/ADMIN", "the route GET /open/admin"),
            ("/open/admin/", "the route GET /open/admin"),
            ("/open/manage", "the route GET /open/Manage"),
            ("/open/admin#x", "expected a path such as"),
            ("/open/a b", "expected a path such as"),
        ] {
            server.ask(&Proxied::new(&format!("GET {target}"))).await.says("invalid_request", detail);
        }
        let no_path = if asker == Asker::IngressNginx { "expected a URL" } else { "starts with a slash" };
        for target in ["?ann:hunter2@a.example/open/x", "#/open/x", "ann:hunter2@a.example", "*", ""] {
            let seen =
                server.ask(&Proxied::new(&format!("GET {target}"))).await.says("invalid_request", no_path);
            assert!(!seen.detail.contains("hunter2"));
        }
        for target in ["/open/x", "/open/Ann%40example.com/", "/open/administrator", "/open/admin/x"] {
            server.ask(&Proxied::new(&format!("GET {target}"))).await.is("ok");
        }
        server.ask(&Proxied::new("GET /open/admin")).await.is("no_credential");
        server.ask(&billing(&w, "GET /me/")).await.says("forbidden", "no route maps");
        server.ask(&billing(&w, "GET /t/acme/a%20b")).await.says("forbidden", "forbids");
    }
}

#[tokio::test]
async fn a_grpc_method_keeps_its_requirement_under_a_public_wildcard() {
    let w = World::new();
    for asker in ASKERS {
        let server = AuthzServer::with(&w, asker, |text| text.replace("/open/{*rest}", "/{*rest}")).await;
        server.ask(&Proxied::new("POST /other/Method")).await.is("ok");
        server.ask(&billing(&w, "POST /open/Unlisted")).await.says("forbidden", "no route maps");
        server.ask(&Proxied::new("POST /OPEN/Unlisted")).await.says("invalid_request", "a gRPC method");
        server.ask(&Proxied::new("POST /open/Manage")).await.is("no_credential");
        server.ask(&Proxied::new("POST /open/Manage").from(LEDGER, &w.ledger.xfcc())).await.is("forbidden");
        server.ask(&billing(&w, "POST /open/Manage")).await.is("ok");
    }
}

#[tokio::test]
async fn a_refused_grpc_call_never_gets_a_status_that_a_proxy_takes_for_permission() {
    let w = World::new();
    for asker in ASKERS {
        let request = Proxied::new("POST /open/Manage").header("content-type", "application/grpc");
        let seen = AuthzServer::start(&w, asker).await.ask(&request).await;
        assert_eq!(seen.status, 401, "{asker:?}");
        if asker.proxy() == "envoy" {
            assert_eq!(
                (&seen.body, seen.headers["grpc-status"].as_bytes()),
                (&json!("no_credential"), &b"16"[..])
            );
        }
    }
}

#[tokio::test]
async fn a_header_or_method_that_the_application_could_misread_is_refused() {
    let w = World::new();
    for asker in ASKERS {
        let server = AuthzServer::start(&w, asker).await;
        let with = |name, value| Proxied::new("POST /open/x").header(name, value);
        for name in ["x_axess_user", "x.axess.tenant", "x-axess_workload"] {
            server.ask(&with(name, "root")).await.says("invalid_request", "may take the header");
        }

        server.ask(&with("x_other_header", "a")).await.is("ok");
        server.ask(&Proxied::new("delete /open/x")).await.says("invalid_request", "in capitals");
        server.ask(&Proxied::new(" /open/x")).await.says("invalid_request", "expected a method");
    }
}

#[tokio::test]
async fn only_the_configured_proxys_convention_is_read() {
    let w = World::new();
    let (original, forwarded) =
        (["x-original-method", "x-original-uri"], ["x-forwarded-method", "x-forwarded-uri"]);
    for (asker, [method, uri], other) in [
        (Asker::Nginx, original, forwarded),
        (Asker::Caddy, forwarded, original),
        (Asker::Traefik, forwarded, original),
    ] {
        let server = AuthzServer::start(&w, asker).await;
        let from_client = || gated().header(other[0], "GET").header(other[1], "/");
        server.send(from_client()).await.says("invalid_request", &format!("one {method} header"));
        server
            .send(from_client().header(method, "GET"))
            .await
            .says("invalid_request", &format!("one {uri} header"));
        let whole = || from_client().header(method, "GET").header(uri, "/me");
        let seen = server.send(whole()).await.is("no_credential");
        assert_eq!(seen.headers.get("x-axess-reason").is_some(), asker == Asker::Nginx);
        server.send(whole().header(uri, "/")).await.says("invalid_request", "found several");
        for path in ["/healthz", "/readyz", "/metrics"] {
            server.send(gated().uri(path)).await.is("invalid_request");
        }
    }
}

#[tokio::test]
async fn ingress_nginx_names_the_whole_url_and_a_clients_own_uri_header_decides_nothing() {
    let w = World::new();
    let check = |url| {
        gated().header("x-original-method", "GET").header("x-original-uri", "/").header("x-original-url", url)
    };
    let server = AuthzServer::start(&w, Asker::IngressNginx).await;
    server.send(check("http://[::1]:8080/open/x?a=/me")).await.is("ok");
    server.send(check("https://a.example/me")).await.is("no_credential");
    for url in ["/me", "ftp://a.example/", "https://a.example?/me", "https://a.example#/me"] {
        server.send(check(url)).await.says("invalid_request", "expected a URL");
    }
    // With the wrong `proxy`, the URL is still one of the readings.
    let server = AuthzServer::start(&w, Asker::Nginx).await;
    server.send(check("https://a.example/me")).await.says("invalid_request", "the route GET /me");
}

#[tokio::test]
async fn istio_asks_as_envoy_does() {
    let w = World::new();
    let server =
        AuthzServer::with(&w, Asker::Envoy, |text| text.replace("proxy = 'envoy'", "proxy = 'istio'")).await;
    server.ask(&billing(&w, "GET /t/acme/1")).await.is("ok");
    server.ask(&billing(&w, "GET /t/globex/1")).await.is("forbidden");
}

#[tokio::test]
async fn a_dpop_proof_is_for_the_clients_request_and_nonces_reach_the_client() {
    let w = World::new();
    let holder = w.holder("job");
    let proof =
        || holder.key.proof("PUT", &format!("{PUBLIC_URL}/me"), &holder.token).time("iat", w.clock.now());
    let with = |line, proof: axess_testkit::Jwt| {
        Proxied::new(line)
            .header("authorization", &format!("DPoP {}", holder.token))
            .header("dpop", &proof.sign())
    };
    for asker in ASKERS {
        let server = AuthzServer::with(&w, asker, |text| {
            text.replace("[dpop]", "[dpop]\nnonce_key_file = 'nonce.key'")
        })
        .await;
        let seen = server.ask(&with("PUT /me", proof())).await.is("use_dpop_nonce");
        assert!(
            seen.headers["www-authenticate"].to_str().unwrap().starts_with(r#"DPoP error="use_dpop_nonce""#)
        );
        let nonce = seen.headers["dpop-nonce"].to_str().unwrap();
        let request = with("PUT /me?a=b", proof().claim("nonce", nonce));
        server.ask(&request).await.is("ok");
        server.ask(&request).await.is("dpop_proof_replayed");
        server.ask(&with("GET /me", proof().claim("nonce", nonce))).await.is("invalid_dpop_proof");
    }
}

#[tokio::test]
async fn what_the_layer_adds_to_a_response_goes_to_the_proxy() {
    let w = World::new();
    for asker in ASKERS {
        let server =
            AuthzServer::with(&w, asker, |text| format!("caller_token_header = 'x-token'\n{text}")).await;
        assert_eq!(server.ask(&billing(&w, "GET /me")).await.is("ok").headers["vary"], "x-token");
    }
}

#[tokio::test]
async fn while_observing_a_refused_request_passes_with_no_identity() {
    let w = World::new();
    for asker in ASKERS {
        let server = AuthzServer::with(&w, asker, |text| format!("danger_observe_only = true\n{text}")).await;
        for (line, detail) in [("GET /t/globex/1", "no policy permits"), ("GET /t//1", "merges slashes")] {
            let seen =
                server.ask(&billing(&w, line).header("x-axess-workload", "root")).await.says("ok", detail);
            assert_eq!(seen.body["workload"], json!(null));
        }
        // The proxy would leave this header in place, and the application would take it for ours.
        for line in ["GET /me", "GET /t//1", "GET /me#"] {
            server.ask(&Proxied::new(line).header("x_axess_workload", "root")).await.is("invalid_request");
        }
        server.ask(&Proxied::new("GET /open/a!b")).await.is("ok");
    }
}

#[tokio::test]
async fn the_table_needs_a_known_proxy_and_a_terminator() {
    let w = World::new();
    fails(load(&w, "haproxy", |text| text).await, "authz.proxy");
    fails(load(&w, "envoy", |text| text.replace("proxy = 'envoy'", "")).await, "authz.proxy: it is missing");
    let without = |text: String| {
        text.replace(
            "[terminator]\nkind = 'envoy'\ntoken_file = 'terminator.token'\nrelay_token_file = 'relay.token'",
            "",
        )
    };
    fails(load(&w, "envoy", without).await, "it needs a [terminator] table");

    let unaware = |text: String| text.replace("danger_trust_passed_on_header = true", "");
    fails(load(&w, "nginx", unaware).await, "nginx does not write x-forwarded-client-cert");
    fails(load(&w, "nginx", |text| text.replace("'envoy'", "'nginx'")).await, "it has no effect");

    let warnings = async |proxy, top: &str| {
        let axess = load(&w, proxy, |text| format!("{top}\n{text}")).await.unwrap();
        Settings::of(&axess).authz_warnings().concat()
    };
    assert_eq!(warnings("envoy", "").await, "");
    assert!(warnings("envoy", "end_streams = true").await.contains("end_streams has no effect"));
}
