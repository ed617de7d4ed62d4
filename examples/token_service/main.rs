//! An OAuth token service for workloads.
//!
//! It is an example: its clients, bans, tokens and signing key are in memory, and gone when it stops.
//! `cargo run --example token_service -- DIR` writes throwaway credentials to `DIR`; see `docs/oauth.md`.

mod admin;
mod discovery;
mod grants;
mod setup;
mod signer;

use std::{collections::HashMap, path::PathBuf, sync::Arc};

use axess::{
    Axess, BoxError,
    cedar::{Authorizer, Cedar, Requirement},
    oauth::{Client, ClientAuthenticator, ClientTable, UserTokens},
    tls::{Listener, Tls},
    token::TokenIssuer,
    trust::{Trust, TrustStore, WorkloadApi},
    workload::Tenant,
};
use axess_testkit::{Ca, TestIssuer};
use axum::{
    Json, Router,
    extract::FromRef,
    routing::{get, post},
};
use clap::Parser;
use discovery::Metadata;
use serde_json::Value;
use signer::Signer;
use tokio::{net::TcpListener, sync::Mutex};

const BILLING_API: &str = "https://api.example.com/billing";

#[derive(Parser)]
struct Options {
    /// A new folder for the throwaway credentials
    dir: PathBuf,
    /// The port without TLS, on loopback
    #[arg(long, default_value_t = 8080)]
    plain: u16,
    /// The mTLS port, on loopback
    #[arg(long, default_value_t = 8444)]
    mtls: u16,
    /// Takes our certificate and the bundle of dev.example.com from SPIRE, as unix:///path, and not from the throwaway CA
    #[arg(long)]
    workload_api: Option<String>,
}

#[derive(Clone)]
struct Service {
    authenticator: ClientAuthenticator,
    policies: Authorizer,
    trust: Trust,
    clients: ClientTable,
    users: UserTokens,
    metadata: Arc<Metadata>,
    signer: Arc<Signer>,
    /// The claims of each token that is still good.
    issued: Arc<Mutex<HashMap<String, Value>>>,
}

impl FromRef<Service> for ClientAuthenticator {
    fn from_ref(service: &Service) -> Self {
        service.authenticator.clone()
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let options = Options::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let ca = Ca::new("dev.example.com");
    let cedar = Cedar::policies(include_str!("policies.cedar"));
    let cedar = admin::PATHS.iter().fold(cedar, |cedar, path| {
        cedar.route("*", *path, Requirement::new("Administer", r#"Api::"admin""#))
    });
    let (trust, identity) = match options.workload_api.as_deref().map(WorkloadApi::new).transpose()? {
        Some(agent) => (
            Trust::builder().store(TrustStore::new(ca.domain().clone()).workload_api(&agent)).build()?,
            agent.identity()?,
        ),
        None => (ca.trust(), ca.svid("/svc/tokens").identity()),
    };
    let axess = Axess::builder(&trust).tls(Tls::new(identity)).cedar(cedar).build()?;
    axess.ready().await;

    let plain = Listener::plain(TcpListener::bind(("127.0.0.1", options.plain)).await?);
    let mtls = axess.bind(("127.0.0.1", options.mtls)).await?;
    let (issuer, secure) =
        (format!("http://{}", plain.local_addr()?), format!("https://{}", mtls.local_addr()?));
    // It stands for the place where people log in.
    let login = TestIssuer::new("https://login.dev.example.com");
    let secret = setup::write_credentials(&options.dir, &ca, &issuer, &login)?;

    let clients = ClientTable::new();
    let billing = ca.id("/svc/billing/*");
    clients.insert(
        Client::new("billing")
            .x509_svid(billing.parse()?)
            .jwt_svid(billing.parse()?)
            .scope("billing ledger")
            .default_audience(BILLING_API),
    );
    clients.insert(Client::new("invoices").x509_svid(ca.id("/svc/invoices/*").parse()?));
    clients.insert(
        Client::new("acme")
            .secret(secret)
            .tenant(Tenant::new("acme"))
            .scope("billing")
            .default_audience(BILLING_API),
    );

    let users =
        TokenIssuer::new(login.url(), "billing").jwks(login.jwks()).user_claim("sub").require_at_jwt();
    let metadata =
        Metadata { issuer: issuer.clone(), mtls_url: secure.clone(), further_domains: Mutex::default() };
    let authenticator = ClientAuthenticator::new(&issuer, axess.trust(), clients.clone());
    let service = Service {
        policies: axess.authorizer().ok_or("there are policies")?.clone(),
        trust: axess.trust().clone(),
        signer: Arc::new(Signer::generate()?),
        issued: Arc::default(),
        users: UserTokens::new(users, &authenticator)?,
        authenticator,
        metadata: Arc::new(metadata),
        clients,
    };
    let public = Router::new()
        .route("/.well-known/oauth-authorization-server", get(discovery::document))
        .route("/.well-known/openid-configuration", get(discovery::document))
        .route("/jwks", get(Json(service.signer.jwks())))
        .route("/token", post(grants::token))
        .route("/introspect", post(grants::introspect));
    let with_admin = public.clone().merge(admin::routes().route_layer(axess.layer()));

    println!("issuer {issuer}\nmtls {secure}\nAll state is in memory.");
    let serve =
        |listener, app: Router<Service>| axess.serve(listener, app.with_state(service.clone())).into_future();
    tokio::try_join!(serve(plain, public), serve(mtls, with_admin))?;
    Ok(())
}
