//! The token and introspection endpoints.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axess::{
    Reason,
    cedar::{Access, Entity},
    oauth::{AuthenticatedClient, Grant, NewToken, OAuthError},
    workload::Issuer,
};
use axum::{Json, extract::State, response::Response};
use serde_json::{Value, json};

use crate::Service;

pub async fn token(
    State(service): State<Service>,
    client: AuthenticatedClient,
) -> Result<Response, OAuthError> {
    let grant = client.grant()?;
    let mut token = NewToken::new(&client, Duration::from_secs(300))?;
    service
        .policies
        .check(client.caller(), Access::new("IssueAccessToken", Entity::new("Api", token.audience())))
        .await?;
    if let Grant::TokenExchange { subject_token, .. } = grant {
        token = match active(&service, Some(subject_token)).await {
            Some(claims) => for_own_token(token, &claims)?,
            None => service.users.delegate(token, subject_token).await?,
        };
    }

    let mut claims = token.claims().as_object().cloned().unwrap_or_default();
    if client.principal().issuer == Issuer::RegisteredCertificate {
        claims.insert("org_id".into(), json!(client.principal().tenant_slug));
        claims.insert("scopes".into(), json!(token.scopes()));
    }
    let signed = service
        .signer
        .sign(&claims)
        .map_err(|error| Reason::Misconfigured.because(format!("cannot sign the token: {error}")))?;
    let mut issued = service.issued.lock().await;
    issued.retain(|_, claims| expiry_of(claims) > SystemTime::now());
    issued.insert(signed.clone(), claims.into());
    Ok(token.response(&signed))
}

/// A client may also exchange a token of its own, for one that it could have had by client credentials.
/// A bound one needs its certificate.
fn for_own_token(token: NewToken, old: &Value) -> Result<NewToken, OAuthError> {
    let new = token.claims();
    let is_same = |name| old.get(name).is_none_or(|value| Some(value) == new.get(name));
    if !["sub", "client_id", "cnf", "act"].into_iter().all(is_same) {
        return Err(OAuthError::new(
            "invalid_request",
            "the subject token belongs to a user, another client or another certificate",
        ));
    }
    Ok(token.ending_by(expiry_of(old)))
}

pub async fn introspect(State(service): State<Service>, client: AuthenticatedClient) -> Json<Value> {
    let claims = active(&service, client.param("token")).await;
    let may_see = |claims: &Value| {
        client.client_id() == "invoices" || claims.get("client_id") == Some(&json!(client.client_id()))
    };
    let mut answer =
        claims.filter(may_see).and_then(|claims| claims.as_object().cloned()).unwrap_or_default();
    answer.insert("active".into(), (!answer.is_empty()).into());
    Json(answer.into())
}

async fn active(service: &Service, token: Option<&str>) -> Option<Value> {
    service.issued.lock().await.get(token?).filter(|claims| expiry_of(claims) > SystemTime::now()).cloned()
}

fn expiry_of(claims: &Value) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(claims.get("exp").and_then(Value::as_u64).unwrap_or(0))
}
