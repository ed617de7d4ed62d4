//! The ways to get a token.

use axess::{
    BoxError,
    trust::{Identity, select_endpoint},
};
use reqwest::{Client, Url};
use serde::Deserialize;
use serde_json::Value;

use crate::assertion::AssertionSource;

const JWT_SPIFFE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-spiffe";
const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const ENTRA_AUDIENCE: &str = "api://AzureADTokenExchange";
const ENTRA_EXCHANGE_SCOPE: &str = "api://AzureADTokenExchange/.default";

pub enum Grant {
    /// With no source of JWT-SVIDs, the connection's certificate is the credential.
    Spiffe {
        issuer: String,
        resource: String,
        client_id: Option<String>,
        source: Option<Box<dyn AssertionSource>>,
    },
    Entra {
        token_url: String,
        client_id: String,
        agent: Option<String>,
        scope: String,
        source: Box<dyn AssertionSource>,
    },
}

#[derive(Deserialize)]
pub struct Token {
    pub access_token: String,
    #[serde(default)]
    pub expires_in: u64,
}

impl Grant {
    pub async fn token(&self, http: &Client, identity: Option<&Identity>) -> Result<Token, BoxError> {
        match self {
            Self::Spiffe { issuer, resource, client_id, source } => {
                let discovery = discover(http, issuer).await?;
                let url = select_endpoint(None, &discovery, "token_endpoint", identity)
                    .ok_or("there is no token endpoint")?;
                let assertion = match source {
                    Some(source) => Some(source.assertion(http, issuer).await?),
                    None => None,
                };
                let mut form = vec![("resource", resource.as_str())];
                form.extend(client_id.as_deref().map(|id| ("client_id", id)));
                form.extend(
                    assertion
                        .iter()
                        .flat_map(|jwt| [("client_assertion_type", JWT_SPIFFE), ("client_assertion", jwt)]),
                );
                post(http, url, form).await
            }
            Self::Entra { token_url, client_id, agent, scope, source } => {
                let google = source.assertion(http, ENTRA_AUDIENCE).await?;
                let Some(agent) = agent else {
                    return post(http, token_url, entra(client_id, scope, &google)).await;
                };
                // The blueprint gets a token that only this agent can use, and the agent shows it as its own assertion.
                let as_blueprint =
                    [entra(client_id, ENTRA_EXCHANGE_SCOPE, &google), vec![("fmi_path", agent)]].concat();
                let first = post(http, token_url, as_blueprint).await?;
                post(http, token_url, entra(agent, scope, &first.access_token)).await
            }
        }
    }
}

fn entra<'a>(client_id: &'a str, scope: &'a str, assertion: &'a str) -> Vec<(&'a str, &'a str)> {
    vec![
        ("client_id", client_id),
        ("scope", scope),
        ("client_assertion_type", JWT_BEARER),
        ("client_assertion", assertion),
    ]
}

async fn discover(http: &Client, issuer: &str) -> Result<Value, BoxError> {
    let mut url = Url::parse(issuer)?;
    url.set_path(&format!("/.well-known/oauth-authorization-server{}", url.path().trim_end_matches('/')));
    let document: Value = http.get(url).send().await?.error_for_status()?.json().await?;
    if document.get("issuer").is_none_or(|named| named != issuer) {
        return Err("the discovery document is another issuer's".into());
    }
    Ok(document)
}

async fn post(http: &Client, url: &str, mut form: Vec<(&str, &str)>) -> Result<Token, BoxError> {
    form.push(("grant_type", "client_credentials"));
    let response = http.post(url).form(&form).send().await?;
    if !response.status().is_success() {
        return Err(
            format!("the token endpoint answered {}: {}", response.status(), response.text().await?).into()
        );
    }
    Ok(response.json().await?)
}
