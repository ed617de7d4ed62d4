//! The issuer's metadata (RFC 8414).

use std::collections::BTreeSet;

use axum::{Json, extract::State};
use serde_json::{Map, Value, json};
use tokio::sync::Mutex;

use crate::Service;

pub struct Metadata {
    pub issuer: String,
    pub mtls_url: String,
    /// The domains that were added while serving, but for the hidden ones.
    pub further_domains: Mutex<BTreeSet<String>>,
}

pub async fn document(State(service): State<Service>) -> Json<Value> {
    let Metadata { issuer, mtls_url, further_domains } = &*service.metadata;
    let aliases = json!({
        "token_endpoint": format!("{mtls_url}/token"),
        "introspection_endpoint": format!("{mtls_url}/introspect"),
    });
    let mut document = json!({
        "issuer": issuer,
        "token_endpoint": format!("{issuer}/token"),
        "introspection_endpoint": format!("{issuer}/introspect"),
        "jwks_uri": format!("{issuer}/jwks"),
        "mtls_endpoint_aliases": aliases,
        "response_types_supported": [],
        "grant_types_supported": ["client_credentials", "urn:ietf:params:oauth:grant-type:token-exchange"],
        "token_endpoint_auth_methods_supported":
            ["spiffe_x509", "spiffe_jwt", "self_signed_tls_client_auth", "client_secret_basic", "client_secret_post"],
        "tls_client_certificate_bound_access_tokens": true,
    });
    // One listener serves every store, because a certificate's own domain picks its roots.
    let further: Map<_, _> =
        further_domains.lock().await.iter().map(|domain| (domain.clone(), aliases.clone())).collect();
    if let Some(members) = document.as_object_mut().filter(|_| !further.is_empty()) {
        members.insert("mtls_additional_endpoint_aliases".into(), further.into());
    }
    Json(document)
}
