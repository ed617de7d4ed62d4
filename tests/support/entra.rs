//! A stand-in for Google's metadata server, and for one tenant of Microsoft Entra with an API.
//!
//! It refuses what their documentation says they refuse. Its `AADSTS` codes follow Entra's published messages where
//! those are known, and are the general 90023 otherwise. Its tokens are opaque, so it looks them up where Entra would
//! verify a signature.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
};

use axum::{
    Form, Json, Router,
    body::Body,
    extract::{Query, Request, State},
    middleware::{Next, from_fn},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use super::net::Server;

/// An application with a federated credential for our Google service account.
pub const APPLICATION: &str = "11111111-1111-1111-1111-111111111111";
/// An agent identity's blueprint, with the same federated credential.
pub const BLUEPRINT: &str = "22222222-2222-2222-2222-222222222222";
/// Its agent, which can have no credential of its own.
pub const AGENT: &str = "33333333-3333-3333-3333-333333333333";
pub const ORDERS: &str = "api://orders/.default";
const EXCHANGE: &str = "api://AzureADTokenExchange";
const TOKEN_PATH: &str = "/44444444-4444-4444-4444-444444444444/oauth2/v2.0/token";
const IDENTITY_PATH: &str = "/computeMetadata/v1/instance/service-accounts/default/identity";

#[derive(Clone, PartialEq)]
struct Issued {
    subject: String,
    audience: String,
}

#[derive(Clone, Default)]
struct Tokens(Arc<Mutex<Vec<Issued>>>);

pub struct Clouds {
    server: Server,
    metadata_requests: Arc<AtomicUsize>,
}

/// What the metadata server does in place of one answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MetadataFault {
    Status(u16),
    /// A 429 that asks for a pause of this many seconds.
    RetryAfter(u32),
    /// The connection ends before the answer does.
    Cut,
    Hang,
}

type Refusal = (StatusCode, Json<Value>);

impl Clouds {
    pub async fn start() -> Self {
        Self::with_faults(&[]).await
    }

    /// The metadata server's first requests meet these faults, one each.
    pub async fn with_faults(faults: &[MetadataFault]) -> Self {
        let (faults, metadata_requests) = (faults.to_vec(), Arc::<AtomicUsize>::default());
        let count = metadata_requests.clone();
        let failing = move |request: Request, next: Next| {
            let fault = faults.get(count.fetch_add(1, Ordering::SeqCst)).copied();
            async move {
                match fault {
                    Some(fault) => fault.answer().await,
                    None => next.run(request).await,
                }
            }
        };
        let app = Router::new()
            .route(IDENTITY_PATH, get(identity).layer(from_fn(failing)))
            .route(TOKEN_PATH, post(token))
            .route("/orders", get(orders));
        Self { server: Server::plain(app.with_state(Tokens::default())).await, metadata_requests }
    }

    pub fn metadata_requests(&self) -> usize {
        self.metadata_requests.load(Ordering::SeqCst)
    }

    pub fn google_url(&self) -> String {
        self.api() + IDENTITY_PATH
    }

    pub fn token_url(&self) -> String {
        self.api() + TOKEN_PATH
    }

    /// Its `/orders` answers with the client that the token was issued to.
    pub fn api(&self) -> String {
        self.server.http()
    }
}

impl MetadataFault {
    async fn answer(self) -> Response {
        match self {
            Self::Status(status) => StatusCode::from_u16(status).unwrap().into_response(),
            Self::RetryAfter(seconds) => {
                (StatusCode::TOO_MANY_REQUESTS, [("retry-after", seconds)]).into_response()
            }
            Self::Cut => {
                Body::from_stream(futures_util::stream::iter([Ok("token-"), Err("cut")])).into_response()
            }
            Self::Hang => std::future::pending().await,
        }
    }
}

impl Tokens {
    fn issue(&self, subject: &str, audience: &str) -> String {
        let mut issued = self.0.lock().unwrap();
        issued.push(Issued { subject: subject.into(), audience: audience.into() });
        format!("token-{}", issued.len() - 1)
    }

    fn find(&self, token: &str) -> Option<Issued> {
        self.0.lock().unwrap().get(token.strip_prefix("token-")?.parse::<usize>().ok()?).cloned()
    }
}

async fn identity(
    State(tokens): State<Tokens>,
    Query(query): Query<HashMap<String, String>>,
    headers: HeaderMap,
) -> Result<String, StatusCode> {
    if headers.get("metadata-flavor").is_none_or(|flavor| flavor != "Google")
        || headers.contains_key("x-forwarded-for")
    {
        return Err(StatusCode::FORBIDDEN);
    }
    let audience = query.get("audience").filter(|audience| !audience.is_empty());
    Ok(tokens.issue("google", audience.ok_or(StatusCode::BAD_REQUEST)?))
}

async fn token(
    State(tokens): State<Tokens>,
    Form(pairs): Form<Vec<(String, String)>>,
) -> Result<Json<Value>, Refusal> {
    let form: HashMap<_, _> = pairs.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
    demand(form.len() == pairs.len(), "invalid_request", 9000411)?;
    let field = |name| form.get(name).copied().ok_or_else(|| refusal("invalid_request", 900144));
    demand(field("grant_type")? == "client_credentials", "unsupported_grant_type", 70003)?;
    demand(!form.contains_key("resource"), "invalid_request", 901002)?;
    let client = field("client_id")?;
    demand([APPLICATION, BLUEPRINT, AGENT].contains(&client), "unauthorized_client", 700016)?;
    demand(form.contains_key("client_assertion"), "invalid_client", 7000216)?;
    let is_jwt_bearer =
        field("client_assertion_type")? == "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
    demand(is_jwt_bearer, "invalid_request", 90023)?;
    let assertion =
        tokens.find(field("client_assertion")?).ok_or_else(|| refusal("invalid_client", 50027))?;
    demand(assertion.audience == EXCHANGE, "invalid_client", 700212)?;
    let trusted = if client == AGENT { format!("{BLUEPRINT}/{AGENT}") } else { "google".into() };
    demand(assertion.subject == trusted, "invalid_client", 700213)?;
    let resource =
        field("scope")?.strip_suffix("/.default").ok_or_else(|| refusal("invalid_scope", 1002012))?;
    demand([EXCHANGE, "api://orders"].contains(&resource), "invalid_resource", 500011)?;
    // A blueprint gets nothing but an exchange token, and only for one of its own agents.
    demand(client != BLUEPRINT || resource == EXCHANGE, "unauthorized_client", 82001)?;
    let subject = match (client, form.get("fmi_path").copied()) {
        (BLUEPRINT, None) => return Err(refusal("invalid_request", 82008)),
        (BLUEPRINT, Some(AGENT)) => format!("{BLUEPRINT}/{AGENT}"),
        (_, Some(_)) => return Err(refusal("invalid_request", 90023)),
        (_, None) => client.into(),
    };
    let token = tokens.issue(&subject, resource);
    Ok(Json(
        json!({ "token_type": "Bearer", "expires_in": 3599, "ext_expires_in": 3599, "access_token": token }),
    ))
}

async fn orders(State(tokens): State<Tokens>, headers: HeaderMap) -> Result<String, StatusCode> {
    let token = headers
        .get("authorization")
        .and_then(|value| tokens.find(value.to_str().ok()?.strip_prefix("Bearer ")?));
    token
        .filter(|token| token.audience == "api://orders")
        .map(|token| token.subject)
        .ok_or(StatusCode::UNAUTHORIZED)
}

fn demand(is_met: bool, error: &str, code: u32) -> Result<(), Refusal> {
    if is_met { Ok(()) } else { Err(refusal(error, code)) }
}

fn refusal(error: &str, code: u32) -> Refusal {
    let status = if error == "invalid_client" { StatusCode::UNAUTHORIZED } else { StatusCode::BAD_REQUEST };
    let description = format!("AADSTS{code}: refused.\r\nTrace ID: 0");
    (status, Json(json!({ "error": error, "error_description": description, "error_codes": [code] })))
}
