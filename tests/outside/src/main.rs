//! Uses each feature from outside the workspace, in a build with two crypto back ends.

mod calling;
mod cedar;
mod dpop;
mod relays;
mod revocation;
mod service;
mod users;

use axess::{
    Axess, BoxError, Config, Reason, Rejection, async_trait,
    cedar::{Access, Cedar, Entity, Requirement},
    oauth::{AuthenticatedClient, Client, ClientAuthenticator, ClientTable, OAuthError},
    terminator::{HeaderFormat, Terminator},
    tls::{Acceptor, Connection, Tls},
    token::{JwtSvid, TokenIssuer, Tokens},
    trust::{BundleEndpoint, TlsClient, Trust, TrustStore, WorkloadApi},
    workload::{
        MtlsError, MtlsResolver, MtlsResolverConfig, PeerCertChain, Principal, Tenant, TenantError,
        TenantResolver, WorkloadId, WorkloadPrincipal,
    },
};
use axess_testkit::{Ca, TestClock, TestIssuer};
use axum::{
    Router,
    routing::{get, post},
};

const API: &str = "https://api.example.com/billing";
const POLICY: &str = r#"permit (principal in Tenant::"acme", action, resource);"#;

struct MyTenantResolver;

#[async_trait]
impl TenantResolver for MyTenantResolver {
    async fn resolve(&self, id: &WorkloadId) -> Result<Tenant, TenantError> {
        let (_, tenant) = id.as_str().rsplit_once("/tenant-").ok_or(TenantError::NotFound)?;
        Ok(Tenant::new(tenant).service("billing"))
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (ca, partner, issuer) = (
        Ca::new("prod.example.com"),
        Ca::new("partner.example.org"),
        TestIssuer::new("https://as.example.com"),
    );
    let billing = ca.svid("/svc/billing/tenant-acme");

    let resolver = MtlsResolver::new(MtlsResolverConfig {
        trust_domain: "prod.example.com".parse()?,
        tenant_resolver: Box::new(MyTenantResolver),
    });
    let mut request = axum::http::Request::new(());
    assert_eq!(resolver.resolve(&request).await, Err(MtlsError::NoPeerCert));
    assert_eq!(Rejection::from(MtlsError::NoPeerCert).reason(), Reason::NoCredential);
    request.extensions_mut().insert(PeerCertChain::from(billing.chain()));
    assert!(resolver.resolve(&request).await.is_err());
    let resolver = resolver.trust(&ca.trust());
    assert!(
        matches!(resolver.resolve(&request).await?, Principal::Workload(caller) if caller.tenant_slug == "acme")
    );

    request.extensions_mut().insert(PeerCertChain::danger_already_verified(billing.chain()));
    assert!(resolver.clone().reverify().resolve(&request).await.is_ok());

    let (tls, handle) = (Tls::new(ca.svid("/server").identity()), axum_server::Handle::new());
    let (jwks, bundle) = (issuer.jwks(), partner.bundle_json().to_string());
    let documents = Router::new().route("/jwks", get(jwks)).route("/bundle", get(bundle));
    let server = axum_server::bind("127.0.0.1:0".parse::<std::net::SocketAddr>()?).handle(handle.clone());
    tokio::spawn(
        server.acceptor(Acceptor::new(tls.clone(), &ca.trust())?).serve(documents.into_make_service()),
    );
    let (documents, by_ca) = (
        format!("https://{}", handle.listening().await.ok_or("no listener")?),
        TlsClient::private_ca(ca.pem()),
    );

    let trust = Trust::builder()
        .clock(TestClock::new().clock())
        .store(ca.store().tenants(MyTenantResolver))
        .store(
            TrustStore::new(partner.domain().clone())
                .bundle_endpoint(BundleEndpoint::https_web(format!("{documents}/bundle"), by_ca.clone())),
        )
        .build()?;
    let keys = TokenIssuer::new(issuer.url(), API).jwks_url(format!("{documents}/jwks")).tls(by_ca.clone());
    let cedar = Cedar::policies(POLICY)
        .schema("action IssueAccessToken appliesTo { principal: Workload, resource: Api };");
    let axess = Axess::builder(&trust)
        .tls(tls)
        .tokens(Tokens::new().jwt_svid(JwtSvid::new(API)).issuer(keys))
        .cedar(cedar.route("GET", "/{id}", Requirement::new("Read", r#"Invoice::"{id}""#)))
        .build()?;
    axess.ready().await;

    let (clients, policies) = (ClientTable::new(), axess.authorizer().ok_or("no policies")?.clone());
    clients.insert(Client::new("billing").x509_svid(ca.id("/*").parse()?));
    let token = async move |client: AuthenticatedClient| {
        policies.check(client.caller(), Access::new("IssueAccessToken", Entity::new("Api", API))).await?;
        Ok::<_, OAuthError>(client.client_id().to_owned())
    };
    let app = Router::new()
        .route("/{id}", get(async |caller: WorkloadPrincipal| caller.service_name))
        .layer(axess.layer())
        .route("/token", post(token))
        .with_state(ClientAuthenticator::new(issuer.url(), &trust, clients));
    let listener = axess.bind("127.0.0.1:0").await?;
    let url = format!("https://{}", listener.local_addr()?);
    tokio::spawn(
        axum::serve(listener, app.into_make_service_with_connect_info::<Connection>()).into_future(),
    );

    let http = reqwest::Client::builder()
        .no_proxy()
        .tls_backend_preconfigured(by_ca.identity(&billing.identity()).build()?)
        .build()?;
    for token in
        [issuer.token("a", API).bound_to(billing.thumbprint()), ca.jwt_svid("/svc/billing/tenant-acme", API)]
    {
        assert_eq!(
            http.get(format!("{url}/42")).bearer_auth(token.sign()).send().await?.text().await?,
            "billing"
        );
    }
    assert_eq!(
        http.post(format!("{url}/token"))
            .form(&[("grant_type", "client_credentials")])
            .send()
            .await?
            .text()
            .await?,
        "billing"
    );

    let (minute, folder) = (std::time::Duration::from_secs(60), std::env::temp_dir());
    let (leaked, list) =
        (ca.svid("/leaked"), folder.join(format!("axess-outside-{}.crl", std::process::id())));
    std::fs::write(&list, ca.crl().revoke(&leaked).number(2).pem())?;
    let revoking = Trust::builder().store(ca.store().crl_file(&list).danger_allow_missing_crl()).build()?;
    std::fs::remove_file(list)?;
    let limited = Tls::new(ca.svid("/server").identity())
        .max_connections(8)
        .idle_timeout(minute)
        .header_timeout(minute);
    let owning = Axess::builder(&revoking).tls(limited).end_streams().build()?;
    let still_valid = async |validity: axess::workload::Validity| validity.check().await;
    let (listener, (stop, stopped)) =
        (owning.bind("127.0.0.1:0").await?, tokio::sync::oneshot::channel::<()>());
    let url = format!("https://{}", listener.local_addr()?);
    let serving = owning.serve(listener, Router::new().route("/", get(still_valid)).layer(owning.layer()));
    let serving = serving.with_graceful_shutdown(async { drop(stopped.await) }).grace_period(minute);
    let serving = tokio::spawn(serving.into_future());
    assert_eq!(http.get(url).send().await?.status(), 200);
    drop(stop);
    serving.await??;
    let refusal = MtlsResolver::from_trust(&revoking).resolve(&leaked.request("GET", "/").body(())?).await;
    assert_eq!(refusal.map_err(|error| Rejection::from(error).reason()), Err(Reason::CertificateRevoked));

    let socket = std::env::temp_dir().join(format!("axess-outside-{}.sock", std::process::id()));
    let listener = axess::tls::Listener::unix(tokio::net::UnixListener::bind(&socket)?);
    assert!(listener.local_addr().is_err());
    owning.serve(listener, Router::new()).with_graceful_shutdown(async {}).await?;
    std::fs::remove_file(socket)?;

    assert!(Terminator::new(HeaderFormat::istio()).layer(&trust).is_err());
    let named_twice = TokenIssuer::new(issuer.url(), API).jwks(issuer.jwks()).also_audience("billing");
    let creating = Requirement::new("Create", r#"Invoice::"{id}""#).must_exist(false).cross_tenant();
    Axess::builder(&trust)
        .terminator(
            Terminator::new(HeaderFormat::envoy())
                .unix_socket()
                .require_gate()
                .danger_proxy_verifies_each_domain(),
        )
        .reverify()
        .tokens(
            Tokens::new().issuer(
                named_twice.audience_claim("client_id").require_same_tenant().danger_accept_id_tokens(),
            ),
        )
        .cedar(Cedar::policies(POLICY).route("PUT", "/{id}", creating))
        .build()?;
    assert!(Config::default().build().await.is_err());
    let unreadable = Config::load("/nonexistent/axess.toml").err().ok_or("a missing file has loaded")?;
    assert!(unreadable.split().all(|fault| fault.kind() == axess::ConfigErrorKind::Io));
    assert!(std::error::Error::source(&unreadable).is_some_and(|cause| cause.is::<std::io::Error>()));
    assert!(!WorkloadApi::new("unix:///nonexistent/agent.sock")?.identity()?.status().ready);

    service::run().await?;
    dpop::run().await?;
    cedar::run()?;
    users::run()?;
    relays::run()?;
    revocation::run().await?;
    calling::run().await?;
    calling::build_others().await?;

    // The premise: this build's defaults do panic, and Axess has installed none.
    std::panic::set_hook(Box::new(|_| ()));
    let sign = || {
        let key = jsonwebtoken::EncodingKey::from_secret(&[7; 32]);
        key.and_then(|key| jsonwebtoken::encode(&Default::default(), &(), &key)).is_ok()
    };
    if std::panic::catch_unwind(sign).is_ok() || rustls::crypto::CryptoProvider::get_default().is_some() {
        return Err("a process-wide provider is in place".into());
    }
    println!("every feature works from outside");
    Ok(())
}
