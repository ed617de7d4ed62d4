//! The token and introspection endpoints.

use std::time::{SystemTime, UNIX_EPOCH};

use axess::{
    cedar::{Access, Entity},
    oauth::{AuthenticatedClient, OAuthError},
};
use axum::{Json, extract::State, http::header::CACHE_CONTROL, response::IntoResponse};
use serde_json::{Value, json};

use crate::Service;

pub const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
const LIFETIME: u64 = 300;

pub async fn token(
    State(service): State<Service>,
    client: AuthenticatedClient,
) -> Result<impl IntoResponse, OAuthError> {
    let cnf = client.thumbprint().map(|thumbprint| json!({ "x5t#S256": thumbprint.to_string() }));
    let subject = client.principal().workload_id.as_spiffe_id().map_or(client.client_id(), |id| id.as_str());
    let expiry = match client.param("grant_type") {
        Some("client_credentials") => now() + LIFETIME,
        Some(TOKEN_EXCHANGE) => exchanged(&service, &client, subject, cnf.as_ref()).await?,
        _ => {
            return Err(OAuthError::new(
                "unsupported_grant_type",
                "use client_credentials or token exchange",
            ));
        }
    };
    let resource =
        client.param("resource").ok_or_else(|| OAuthError::new("invalid_target", "name one resource"))?;
    service
        .policies
        .check(client.caller(), Access::new("IssueAccessToken", Entity::new("Api", resource)))
        .await?;

    let jti = format!("{:032x}", fastrand::u128(..));
    let claims = json!({
        "iss": service.signer.url(), "sub": subject, "aud": resource, "client_id": client.client_id(),
        "iat": now(), "exp": expiry, "jti": jti, "cnf": cnf,
    });
    let claims: Vec<_> =
        claims.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null()).collect();
    let jwt = claims.iter().fold(service.signer.token(subject, resource), |jwt, (name, value)| {
        jwt.claim(name, (*value).clone())
    });
    let (token, mut issued) = (jwt.sign(), service.issued.lock().await);
    issued.retain(|_, claims| expiry_of(claims) > now());
    issued.insert(token.clone(), claims.into_iter().map(|(name, value)| (name, value.clone())).collect());
    let body = json!({
        "access_token": token, "token_type": "Bearer", "issued_token_type": ACCESS_TOKEN, "expires_in": expiry.saturating_sub(now()),
    });
    Ok(([(CACHE_CONTROL, "no-store")], Json(body)))
}

/// The subject token's expiry. Its binding carries over, because only the same certificate may exchange it.
async fn exchanged(
    service: &Service,
    client: &AuthenticatedClient,
    subject: &str,
    cnf: Option<&Value>,
) -> Result<u64, OAuthError> {
    let invalid = |why| OAuthError::new("invalid_request", why);
    if client.param("subject_token_type") != Some(ACCESS_TOKEN) {
        return Err(invalid("subject_token_type must be access_token"));
    }
    let claims = active(service, client.param("subject_token"))
        .await
        .ok_or_else(|| invalid("the subject token is not active"))?;
    let is_ours = [("sub", subject), ("client_id", client.client_id())]
        .iter()
        .all(|(name, ours)| claims.get(name) == Some(&json!(ours)));
    if !is_ours || claims.get("cnf").is_some_and(|bound| Some(bound) != cnf) {
        return Err(invalid("the subject token belongs to another client or certificate"));
    }
    Ok(expiry_of(&claims))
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
    service.issued.lock().await.get(token?).filter(|claims| expiry_of(claims) > now()).cloned()
}

fn expiry_of(claims: &Value) -> u64 {
    claims.get("exp").and_then(Value::as_u64).unwrap_or(0)
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}
