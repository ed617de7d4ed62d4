//! Changes to trust while serving. Axess's own layer guards these routes.

use axess::{
    trust::{BundleEndpoint, TlsClient, TrustStore},
    workload::{IdPattern, Thumbprint, TrustDomain},
};
use axum::{
    Json, Router,
    extract::{Path, State},
    http::StatusCode,
    routing::{post, put},
};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Service;

pub const PATHS: [&str; 3] =
    ["/admin/trust-stores", "/admin/bans", "/admin/clients/{client}/certificates/{fingerprint}"];

#[derive(Deserialize)]
struct NewStore {
    bundle_url: String,
    /// Without it, the bundle's own authorities name the domain.
    domain: Option<TrustDomain>,
    /// Without it, the web PKI vouches for the endpoint.
    ca_pem: Option<String>,
}

#[derive(Deserialize)]
struct Ban {
    id: IdPattern,
    reason: String,
}

pub fn routes() -> Router<Service> {
    let [stores, bans, certificates] = PATHS;
    Router::new()
        .route(stores, post(add_store))
        .route(bans, post(ban))
        .route(certificates, put(register).delete(revoke))
}

async fn add_store(
    State(service): State<Service>,
    Json(new): Json<NewStore>,
) -> Result<StatusCode, (StatusCode, String)> {
    let endpoint = BundleEndpoint::https_web(
        new.bundle_url,
        new.ca_pem.map_or_else(TlsClient::web_pki, TlsClient::private_ca),
    );
    let store = match new.domain {
        Some(domain) => Ok(TrustStore::new(domain).bundle_endpoint(endpoint)),
        None => endpoint.discover().await,
    };
    let added = store.and_then(|store| service.trust.add_store(store));
    added.map(|()| StatusCode::NO_CONTENT).map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))
}

async fn ban(State(service): State<Service>, Json(ban): Json<Ban>) -> StatusCode {
    service.trust.ban(&ban.id, ban.reason);
    let is_banned = |claims: &Value| {
        claims.get("sub").and_then(|sub| sub.as_str()?.parse().ok()).is_some_and(|id| ban.id.matches(&id))
    };
    service.issued.lock().await.retain(|_, claims| !is_banned(claims));
    StatusCode::NO_CONTENT
}

async fn register(
    State(service): State<Service>,
    Path((client, fingerprint)): Path<(String, Thumbprint)>,
) -> StatusCode {
    done_if(service.clients.register_certificate(&client, fingerprint))
}

async fn revoke(
    State(service): State<Service>,
    Path((client, fingerprint)): Path<(String, Thumbprint)>,
) -> StatusCode {
    let was_registered = service.clients.revoke_certificate(&client, &fingerprint);
    let bound = json!({ "x5t#S256": fingerprint.to_string() });
    service.issued.lock().await.retain(|_, claims| !was_registered || claims.get("cnf") != Some(&bound));
    done_if(was_registered)
}

fn done_if(was_found: bool) -> StatusCode {
    if was_found { StatusCode::NO_CONTENT } else { StatusCode::NOT_FOUND }
}
