//! Changes to trust while serving. Axess's own layer guards these routes.

use std::time::Duration;

use axess::{
    ConfigError,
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
#[serde(deny_unknown_fields)]
struct NewStore {
    bundle_url: String,
    /// Without it, the bundle's own authorities name the domain.
    domain: Option<TrustDomain>,
    /// Without it, the web PKI vouches for the endpoint.
    ca_pem: Option<String>,
    /// In seconds, from 0 to 3,600.
    cache_duration: Option<u64>,
    /// In seconds, from 3 to 30.
    fetch_timeout: Option<u64>,
    show_in_discovery: Option<bool>,
    #[serde(default)]
    danger_skip_leaf_use_check: bool,
    #[serde(default)]
    danger_skip_expiry_check: bool,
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

/// The library checks the two ranges.
async fn add_store(
    State(service): State<Service>,
    Json(new): Json<NewStore>,
) -> Result<(StatusCode, Json<Value>), (StatusCode, String)> {
    let refused = |error: ConfigError| (StatusCode::BAD_REQUEST, error.to_string());
    let store = new.to_store().await.map_err(refused)?;
    let domain = store.domain().to_string();
    service.trust.add_store(store).map_err(refused)?;
    if new.show_in_discovery != Some(false) {
        service.metadata.further_domains.lock().await.insert(domain.clone());
    }
    Ok((StatusCode::CREATED, Json(json!({ "domain": domain }))))
}

impl NewStore {
    async fn to_store(&self) -> Result<TrustStore, ConfigError> {
        let tls = self.ca_pem.clone().map_or_else(TlsClient::web_pki, TlsClient::private_ca);
        let mut endpoint = BundleEndpoint::https_web(&self.bundle_url, tls);
        if let Some(seconds) = self.fetch_timeout {
            endpoint = endpoint.timeout(Duration::from_secs(seconds));
        }
        let mut store = match &self.domain {
            Some(domain) => TrustStore::new(domain.clone()).bundle_endpoint(endpoint),
            None => endpoint.discover().await?,
        };
        if let Some(seconds) = self.cache_duration {
            store = store.cache_duration(Duration::from_secs(seconds));
        }
        if self.danger_skip_leaf_use_check {
            store = store.danger_skip_leaf_use_check();
        }
        if self.danger_skip_expiry_check {
            store = store.danger_skip_expiry_check();
        }
        Ok(store)
    }
}

async fn ban(State(service): State<Service>, Json(ban): Json<Ban>) -> StatusCode {
    service.trust.ban(&ban.id, ban.reason);
    let is_banned = |claims: &Value| {
        // A delegated token's workload is its actor.
        let workload = claims.pointer("/act/sub").or(claims.get("sub"));
        workload.and_then(|id| id.as_str()?.parse().ok()).is_some_and(|id| ban.id.matches(&id))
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
