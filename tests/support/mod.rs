//! What the test binaries share.
#![allow(dead_code)]

pub mod audit;
pub mod authz;
pub mod calling;
pub mod dpop;
pub mod entra;
pub mod ext_authz;
pub mod log;
pub mod loose_path;
pub mod mcp;
pub mod metrics;
pub mod net;
pub mod roles;
pub mod stand_in;
pub mod wire;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use axess::{
    Axess, AxessBuilder, ConfigError, Guard, Rejection,
    terminator::{HeaderFormat, Terminator},
    token::{JwtSvid, TokenIssuer, Tokens},
    trust::{Trust, TrustBuilder},
    workload::{Credentials, PathTemplates, WorkloadPrincipal},
};
use axess_testkit::{Ca, Svid, TestClock, TestIssuer};
use axum::{Json, Router, body::Body, routing::any};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use http::{HeaderMap, Request, request::Builder};
use serde_json::{Value, json};
use tower::ServiceExt;

pub const DOMAIN: &str = "prod.example.com";
pub const BILLING: &str = "/svc/billing/tenant-acme";
pub const LEDGER: &str = "/svc/ledger/tenant-globex";
pub const API: &str = "https://api.example.com/billing";
pub const ISSUER: &str = "https://as.example.com";
pub const GATE: &str = "0123456789abcdef-terminator";
pub const RELAY: &str = "the-gateways-own-secret";
pub const XFCC: &str = "x-forwarded-client-cert";
pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);

/// One trust domain and one issuer, under a clock that stands still.
pub struct World {
    pub ca: Ca,
    pub issuer: TestIssuer,
    pub clock: TestClock,
    pub trust: Trust,
    pub billing: Svid,
    pub ledger: Svid,
}

impl World {
    pub fn new() -> Self {
        Self::with(|trust| trust)
    }

    pub fn with(adjust: impl FnOnce(TrustBuilder) -> TrustBuilder) -> Self {
        let (ca, clock) = (Ca::new(DOMAIN), TestClock::new());
        let trust = adjust(Trust::builder().clock(clock.clock()).store(ca.store().tenants(templates())))
            .build()
            .unwrap();
        Self {
            billing: ca.svid(BILLING),
            ledger: ca.svid(LEDGER),
            issuer: TestIssuer::new(ISSUER),
            ca,
            clock,
            trust,
        }
    }

    pub fn stack(&self) -> AxessBuilder {
        Axess::builder(&self.trust)
    }

    pub fn token_issuer(&self) -> TokenIssuer {
        TokenIssuer::new(ISSUER, API).jwks(self.issuer.jwks())
    }

    pub fn tokens(&self) -> Tokens {
        Tokens::new().jwt_svid(JwtSvid::new(API)).issuer(self.token_issuer())
    }

    /// Takes certificates from the extensions, and both kinds of token.
    pub fn app(&self) -> Router {
        app_of(self.stack().tokens(self.tokens()))
    }

    pub fn behind(&self, format: HeaderFormat) -> Router {
        app_of(self.stack().terminator(Terminator::new(format).token(GATE)).tokens(self.tokens()))
    }

    pub fn accepting(&self, issuer: TokenIssuer) -> Router {
        app_of(self.stack().tokens(Tokens::new().issuer(issuer)))
    }

    pub fn ban(&self, path: &str) {
        self.trust.ban(&self.ca.id(path).parse().unwrap(), "a test says so");
    }
}

pub fn templates() -> PathTemplates {
    PathTemplates::new(["/svc/{service}/tenant-{tenant}", "/ns/{tenant}/sa/{service}"]).unwrap()
}

/// Answers with all that a handler can see.
pub async fn echo(
    caller: Option<WorkloadPrincipal>,
    credentials: Credentials,
    headers: HeaderMap,
) -> Json<Value> {
    let certificate = credentials.certificate().map(|c| {
        let thumbprint = c.thumbprint.map(|thumbprint| thumbprint.to_string());
        json!({ "uris": c.san_uris, "dns": c.san_dns, "thumbprint": thumbprint, "subject": c.subject, "store": c.trust_store })
    });
    let token = credentials.token().map(|t| {
        let user = t.user.as_ref().map(|user| json!({ "id": user.id, "groups": user.groups }));
        json!({ "issuer": t.issuer, "subject": t.subject, "scopes": t.scopes, "bound": t.bound, "certificate_bound": t.certificate_bound, "dpop_bound": t.dpop_bound, "client_id": t.client_id, "user": user })
    });
    let headers: Vec<_> = headers.keys().map(|name| name.as_str()).collect();
    Json(json!({
        "caller": caller, "certificate": certificate, "token": token, "headers": headers,
        "spiffe_id": credentials.spiffe_id(), "relay": credentials.relay(),
    }))
}

pub fn guarded(guard: Guard) -> Router {
    Router::new().route("/", any(echo)).layer(guard)
}

pub fn app_of(builder: AxessBuilder) -> Router {
    guarded(builder.build().unwrap().layer())
}

pub fn anonymous() -> Builder {
    Request::get("/")
}

pub fn from(svid: &Svid) -> Builder {
    svid.request("GET", "/")
}

pub fn bearer(token: impl std::fmt::Display) -> Builder {
    anonymous().header("authorization", format!("Bearer {token}").as_bytes())
}

/// An element of `x-forwarded-client-cert` for a certificate without DNS names, as Istio issues them.
pub fn element_of(id: &str) -> String {
    format!("URI={id}")
}

/// A request that has passed the terminator.
pub fn gated() -> Builder {
    anonymous().header("x-terminator-token", GATE)
}

#[derive(Debug)]
pub struct Seen {
    pub status: u16,
    /// `ok` for a success.
    pub reason: String,
    pub detail: String,
    pub body: Value,
    pub headers: HeaderMap,
}

impl Seen {
    pub fn new(status: u16, headers: HeaderMap, body: &[u8], detail: String) -> Self {
        let body = serde_json::from_slice(body).unwrap_or_else(|_| json!(String::from_utf8_lossy(body)));
        let named = body.get("reason").or(body.get("error")).and_then(Value::as_str).map(str::to_owned);
        let reason =
            if status / 100 == 2 { "ok".into() } else { named.unwrap_or_else(|| status.to_string()) };
        Self { status, reason, detail, body, headers }
    }

    #[track_caller]
    pub fn is(self, reason: &str) -> Self {
        assert_eq!(self.reason, reason, "{self:?}");
        self
    }

    #[track_caller]
    pub fn says(self, reason: &str, detail: &str) -> Self {
        assert!(self.detail.contains(detail), "expected {detail:?} in {self:?}");
        self.is(reason)
    }

    /// The claims of the access token in a token endpoint's answer.
    #[track_caller]
    pub fn claims(&self) -> Value {
        jwt_part(self.body["access_token"].as_str().unwrap_or_else(|| panic!("{self:?}")), 1)
    }

    /// Admitted, as this workload.
    #[track_caller]
    pub fn names(self, id: &str) -> Self {
        assert_eq!(self.body["caller"]["workload_id"], id, "{self:?}");
        self
    }
}

pub async fn send(app: &Router, request: Builder) -> Seen {
    send_body(app, request, "").await
}

pub async fn send_body(app: &Router, request: Builder, body: impl Into<Body>) -> Seen {
    let (parts, body) = app.clone().oneshot(request.body(body.into()).unwrap()).await.unwrap().into_parts();
    let detail = parts.extensions.get::<Rejection>().map(|rejection| rejection.detail().to_owned());
    Seen::new(
        parts.status.as_u16(),
        parts.headers,
        &axum::body::to_bytes(body, usize::MAX).await.unwrap(),
        detail.unwrap_or_default(),
    )
}

#[track_caller]
pub fn fails<T>(result: Result<T, ConfigError>, expected: &str) {
    let error = result.err().unwrap_or_else(|| panic!("expected a fault with {expected:?}")).to_string();
    assert!(error.contains(expected), "expected {expected:?} in: {error}");
}

/// Waits for something that another task or program brings about.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
    };
    tokio::time::timeout(2 * MINUTE, waiting)
        .await
        .unwrap_or_else(|_| panic!("gave up waiting until {what}"));
}

pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::Builder::new().prefix("axess").tempdir().unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn at(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.at(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    /// Replaces a file with a named pipe, on which a read hangs as it does on a lost network file system.
    pub fn hang(&self, name: &str) {
        assert!(std::process::Command::new("mkfifo").arg(self.at(".next")).status().unwrap().success());
        std::fs::rename(self.at(".next"), self.at(name)).unwrap();
    }

    /// Replaces a file without opening it.
    pub fn replace(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::rename(self.write(".next", content), self.at(name)).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.at(name)).unwrap_or_default()
    }
}

/// A JWT's header, which is part 0, or its claims.
pub fn jwt_part(jwt: &str, index: usize) -> Value {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(jwt.split('.').nth(index).unwrap()).unwrap()).unwrap()
}

/// A JSON object with more members.
pub fn merged(mut object: Value, more: Value) -> Value {
    object.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    object
}

/// A text as Windows and editors save it.
pub fn as_saved(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    let wide = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect();
    vec![text.trim_end().into(), windows.clone().into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)]
}

pub fn in_checkout(name: impl AsRef<Path>) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

/// A file of the checkout.
pub fn project_file(name: &str) -> String {
    std::fs::read_to_string(in_checkout(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
}

/// The fenced blocks of one language in a page of the manual.
pub fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = project_file(page);
    let fenced = text.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).map(str::to_owned).collect()
}
