//! Client authentication at a token endpoint.

use axess::{
    oauth::{AuthenticatedClient, Client, ClientAuthenticator, ClientTable},
    terminator::{HeaderFormat, Terminator},
};
use axess_testkit::{Ca, CertificateBuilder, Flaw, Jwt};
use axum::{Json, Router, routing::post};
use http::request::Builder;
use serde_json::json;

use crate::support::*;

struct Endpoint {
    app: Router,
    clients: ClientTable,
}

impl Endpoint {
    fn new(w: &World, clients: impl IntoIterator<Item = Client>) -> Self {
        let table = ClientTable::new();
        clients.into_iter().for_each(|client| table.insert(client));
        let token = async |client: AuthenticatedClient| {
            let cnf = client.thumbprint().map(|thumbprint| thumbprint.to_string());
            Json(
                json!({ "client": client.client_id(), "caller": client.principal(), "cnf": cnf, "scope": client.param("scope"), "secret": client.param("client_secret") }),
            )
        };
        Self {
            app: Router::new().route("/", post(token)).with_state(ClientAuthenticator::new(
                ISSUER,
                &w.trust,
                table.clone(),
            )),
            clients: table,
        }
    }

    async fn post(&self, request: Builder, form: &str) -> Seen {
        send_body(
            &self.app,
            request.method("POST").header("content-type", "application/x-www-form-urlencoded"),
            form.to_owned(),
        )
        .await
    }
}

fn asserting(token: Jwt) -> String {
    format!(
        "client_assertion_type=urn:ietf:params:oauth:client-assertion-type:jwt-spiffe&client_assertion={}",
        token.sign()
    )
}

#[tokio::test]
async fn each_kind_of_svid_has_its_own_list() {
    let w = World::new();
    let pattern = |path| w.ca.id(path).parse().unwrap();
    let endpoint = Endpoint::new(
        &w,
        [Client::new("billing").x509_svid(pattern("/svc/billing/*")).jwt_svid(pattern(LEDGER))],
    );
    let seen = endpoint.post(from(&w.billing), "scope=read").await.names(&w.ca.id(BILLING));
    assert_eq!(
        [&seen.body["client"], &seen.body["cnf"], &seen.body["scope"]],
        ["billing", &w.billing.thumbprint().to_string(), "read"]
    );
    let ledger = || w.ca.jwt_svid(LEDGER, ISSUER);
    for request in [anonymous(), from(&w.ledger)] {
        assert!(
            endpoint.post(request, &asserting(ledger())).await.names(&w.ca.id(LEDGER)).body["cnf"].is_null()
        );
    }
    for (request, form, detail) in [
        (from(&w.ledger), String::new(), "does not list"),
        (from(&w.ledger), "client_id=billing".into(), "does not list"),
        (from(&Ca::new(DOMAIN).svid(BILLING)), String::new(), "expected a path"),
        (from(&w.billing), "client_id=nobody".into(), "no client"),
        (from(&w.billing), asserting(ledger()), "the certificate names"),
        (anonymous(), "client_id=billing".into(), "no credential"),
        (anonymous(), String::new(), "found none"),
        (anonymous(), asserting(w.ca.jwt_svid(BILLING, ISSUER)), "does not list"),
        (anonymous(), asserting(ledger().claim("aud", json!([ISSUER, API]))), "alone"),
        (anonymous(), asserting(ledger().claim("aud", format!("{ISSUER}/token"))), "audience"),
        (anonymous(), asserting(ledger().bound_to(w.ledger.thumbprint())), "bound to"),
        (
            anonymous(),
            asserting(ledger().claim("act", json!({ "sub": w.ca.id(LEDGER) }))),
            "authenticate as itself",
        ),
        (anonymous(), asserting(ledger()).replace("jwt-spiffe", "jwt-bearer"), "jwt-spiffe"),
    ] {
        assert_eq!(endpoint.post(request, &form).await.says("invalid_client", detail).status, 401);
    }
    w.ban("/*");
    endpoint.post(from(&w.billing), "").await.says("invalid_client", "banned");
    endpoint.post(anonymous(), &asserting(ledger())).await.says("invalid_client", "banned");
}

#[tokio::test]
async fn client_id_is_needed_once_several_clients_match() {
    let w = World::new();
    let endpoint =
        Endpoint::new(&w, ["a", "b"].map(|id| Client::new(id).x509_svid(w.ca.id("/*").parse().unwrap())));
    endpoint.post(from(&w.billing), "").await.says("invalid_client", "send client_id");
    assert_eq!(endpoint.post(from(&w.billing), "client_id=a").await.body["client"], "a");
    assert!(endpoint.clients.remove("a"));
    assert_eq!(endpoint.post(from(&w.billing), "").await.body["client"], "b");
}

#[tokio::test]
async fn a_registered_certificate_shuts_the_secret_out_until_it_is_revoked() {
    let w = World::new();
    let endpoint = Endpoint::new(&w, [Client::new("acme").secret("s e")]);
    let [first, second] =
        [(); 2].map(|()| CertificateBuilder::self_signed().uri(w.ca.id(BILLING)).flaw(Flaw::CaFlag).issue());
    let (named, secret, basic) = ("client_id=acme", "client_id=acme&client_secret=s+e", || {
        anonymous().header("authorization", "Basic YWNtZTpzK2U=")
    });
    assert!(endpoint.post(anonymous(), secret).await.names("client:acme").body["secret"].is_null());
    endpoint.post(basic(), "").await.is("ok");
    endpoint.clients.insert(Client::new("unset").secret(""));
    endpoint.post(anonymous().header("authorization", "Basic dW5zZXQ6"), "").await.is("invalid_client");
    endpoint.post(anonymous(), "client_id=acme&client_secret=wrong").await.is("invalid_client");
    endpoint.post(from(&first), named).await.is("invalid_client");

    assert!(endpoint.clients.register_certificate("acme", first.thumbprint()));
    assert_eq!(
        endpoint.post(from(&first), named).await.names("registered:acme").body["cnf"],
        first.thumbprint().to_string()
    );
    assert_eq!(endpoint.post(anonymous(), secret).await.is("mtls_required").status, 401);
    assert!(endpoint.post(basic(), "").await.is("mtls_required").headers.contains_key("www-authenticate"));
    endpoint.post(from(&second), secret).await.is("invalid_client");
    endpoint.post(from(&first), "client_id=acme&client_secret=wrong").await.is("invalid_client");

    endpoint.clients.register_certificate("acme", second.thumbprint());
    endpoint.post(from(&first), named).await.is("ok");
    assert!(endpoint.clients.revoke_certificate("acme", &first.thumbprint()));
    endpoint.post(from(&first), named).await.is("invalid_client");
    endpoint.post(from(&second), named).await.is("ok");
    w.clock.advance(2 * HOUR);
    endpoint.post(from(&second), named).await.says("invalid_client", "expired");
    endpoint.post(anonymous(), secret).await.is("mtls_required");
    endpoint.clients.revoke_certificate("acme", &second.thumbprint());
    endpoint.post(anonymous(), secret).await.is("ok");
}

#[tokio::test]
async fn an_ambiguous_request_is_invalid() {
    let w = World::new();
    let endpoint = Endpoint::new(&w, [Client::new("acme").secret("s")]);
    let basic = || anonymous().header("authorization", "Basic YWNtZTpz");
    for (request, form) in [
        (anonymous(), "client_id=acme&client_id=acme&client_secret=s".to_owned()),
        (basic(), "client_secret=s".into()),
        (basic(), "client_id=other".into()),
        (basic(), asserting(w.ca.jwt_svid(BILLING, ISSUER))),
        (basic().header("authorization", "Basic YWNtZTpz"), String::new()),
        (anonymous(), "client_assertion=a".into()),
        (basic(), "a".repeat(200_000)),
    ] {
        assert_eq!(endpoint.post(request, &form).await.is("invalid_request").status, 400);
    }
    send_body(&endpoint.app, basic().method("POST"), "{}")
        .await
        .says("invalid_request", "x-www-form-urlencoded");
}

#[tokio::test]
async fn the_certificate_may_come_from_a_terminator() {
    let w = World::new();
    let mut endpoint =
        Endpoint::new(&w, [Client::new("billing").x509_svid(w.ca.id(BILLING).parse().unwrap())]);
    endpoint.post(gated().header(XFCC, w.billing.xfcc()), "").await.is("invalid_client");
    endpoint.app =
        endpoint.app.layer(Terminator::new(HeaderFormat::istio()).token(GATE).layer(&w.trust).unwrap());
    assert_eq!(
        endpoint.post(gated().header(XFCC, w.billing.xfcc()), "").await.body["cnf"],
        w.billing.thumbprint().to_string()
    );
    endpoint.post(from(&w.billing), "").await.is("invalid_client");
}
