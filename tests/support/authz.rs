//! The authorization server in this process, and a stand-in for each proxy that asks it.

use std::sync::{Arc, Mutex};

use axess::{
    Axess, ConfigError,
    internal::{CommandConfig, Settings},
};
use axess_authz::LiveRoutes;
use axum::Router;
use http::{HeaderMap, HeaderName, Request};
use serde_json::{Value, json};

use super::{
    ext_authz::{Attributes, Verdict, grpc_call},
    *,
};

pub const IDENTITY: [&str; 4] = ["workload", "tenant", "service", "user"];

const POLICIES: &str = r#"
permit (principal, action == Action::"Read", resource) when { resource.tenant == principal.tenant };
permit (principal, action == Action::"Manage", resource) when { principal.service == "billing" };
forbid (principal, action, resource == Invoice::"a b");
"#;

const TABLES: &str = r#"
[[trust]]
domain = "prod.example.com"
banned = ["spiffe://prod.example.com/svc/banned/*"]
tenant.paths = ["/svc/{service}/tenant-{tenant}"]

[[relay]]
id = "spiffe://prod.example.com/gateway"
speaks_for = ["spiffe://prod.example.com/svc/billing/*"]

[[issuer]]
url = "https://as.example.com"
audience = "https://api.example.com/billing"
jwks_file = "as.jwks"
tenant = "acme"
user_claim = "person"

[dpop]
public_urls = ["https://api.example.com"]

[cedar]
policies = "a.cedar"
route = [
    { method = "GET", path = "/", public = true },
    { method = "*", path = "/open/{*rest}", public = true },
    { method = "*", path = "/open/admin", action = "Manage", resource = 'Api::"admin"' },
    { method = "GET", path = "/me", authenticated = true },
    { method = "POST", path = "/me", authenticated = true, require_token = true },
    { method = "PUT", path = "/me", authenticated = true, require_binding = true },
    { method = "GET", path = "/t/{tenant}/{id}", action = "Read", resource = 'Invoice::"{id}"', tenant = "{tenant}" },
    { grpc = "open/Manage", action = "Manage", resource = 'Api::"admin"' },
]
"#;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Asker {
    Envoy,
    EnvoyWithRawHeaders,
    Nginx,
    IngressNginx,
    Caddy,
    Traefik,
}

pub const ASKERS: [Asker; 6] = [
    Asker::Envoy,
    Asker::EnvoyWithRawHeaders,
    Asker::Nginx,
    Asker::IngressNginx,
    Asker::Caddy,
    Asker::Traefik,
];

/// A client's request, as the proxy has it when it asks.
#[derive(Clone, Debug)]
pub struct Proxied {
    pub method: String,
    pub target: String,
    pub headers: HeaderMap,
    /// The gate token that the proxy sends.
    pub gate: Option<&'static str>,
    /// The URI in the certificate of the proxy's own client.
    pub principal: String,
}

pub struct AuthzServer {
    pub asker: Asker,
    pub checks: Router,
    /// The detail of the last audit event.
    detail: Arc<Mutex<Option<String>>>,
}

impl Proxied {
    pub fn new(line: &str) -> Self {
        let (method, target) = line.split_once(' ').unwrap();
        let (method, target) = (method.into(), target.into());
        Self { method, target, headers: HeaderMap::new(), gate: Some(GATE), principal: String::new() }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.append(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        self
    }

    /// The proxy has verified `client`, and written `xfcc`.
    pub fn from(self, client: &str, xfcc: &str) -> Self {
        Self { principal: format!("spiffe://{DOMAIN}{client}"), ..self.header(XFCC, xfcc) }
    }

    pub fn gate_header(&self, request: http::request::Builder) -> http::request::Builder {
        self.gate.iter().fold(request, |request, token| request.header("x-terminator-token", *token))
    }
}

impl Asker {
    pub fn proxy(self) -> &'static str {
        match self {
            Self::Envoy | Self::EnvoyWithRawHeaders => "envoy",
            Self::IngressNginx => "ingress-nginx",
            Self::Nginx => "nginx",
            Self::Caddy => "caddy",
            Self::Traefik => "traefik",
        }
    }
}

/// A request of the billing service, whose certificate the proxy has verified.
pub fn billing(w: &World, line: &str) -> Proxied {
    Proxied::new(line).from(BILLING, &w.billing.xfcc())
}

/// One config for every proxy. `adjust` changes its text.
pub async fn load(
    w: &World,
    proxy: &str,
    adjust: impl FnOnce(String) -> String,
) -> Result<Axess, ConfigError> {
    let folder = Folder::new();
    folder.write("a.cedar", POLICIES);
    folder.write("as.jwks", w.issuer.jwks());
    folder.write("terminator.token", GATE);
    folder.write("relay.token", RELAY);
    folder.write("nonce.key", dpop::NONCE_KEY);
    // Every stand-in passes on Envoy's header, so that all can be given the same requests.
    let passed_on = if proxy == "envoy" { "" } else { "danger_trust_passed_on_header = true" };
    let text = format!(
        "[authz]\nproxy = '{proxy}'\n{passed_on}\n[terminator]\nkind = 'envoy'\ntoken_file = 'terminator.token'\n\
         relay_token_file = 'relay.token'\n{TABLES}"
    );
    let config = CommandConfig::read(&folder.write("axess.toml", adjust(text)))?;
    config.start(w.clock.clock()).await
}

impl AuthzServer {
    pub async fn start(w: &World, asker: Asker) -> Self {
        Self::with(w, asker, |text| text).await
    }

    /// With these policies and these entries of `route`, in the place of the usual ones.
    pub async fn with_table(w: &World, asker: Asker, policies: &str, routes: &str) -> Self {
        let folder = Folder::new();
        let table =
            format!("[cedar]\npolicies = {:?}\nroute = [{routes}]", folder.write("own.cedar", policies));
        Self::with(w, asker, |text| format!("{}{table}", text.split("[cedar]").next().unwrap())).await
    }

    pub async fn with(w: &World, asker: Asker, adjust: impl FnOnce(String) -> String) -> Self {
        let axess = load(w, asker.proxy(), adjust).await.unwrap();
        let (settings, routes) = (Settings::of(&axess), LiveRoutes::of(axess.authorizer()));
        let detail = Arc::new(Mutex::new(None));
        let kept = detail.clone();
        let layer = axess.layer().audit(move |event| {
            let detail = event.rejection().map(|refusal| refusal.detail().to_owned());
            assert_eq!(kept.lock().unwrap().replace(detail.unwrap_or_default()), None, "a second event");
        });
        Self {
            asker,
            checks: axess_authz::checks(
                settings.authz.unwrap(),
                &settings.header_layout().unwrap(),
                &layer,
                &routes,
            )
            .unwrap(),
            detail,
        }
    }

    /// What the client gets. The body of an admission is the identity that the application gets.
    pub async fn ask(&self, request: &Proxied) -> Seen {
        let names = match self.asker {
            Asker::Envoy | Asker::EnvoyWithRawHeaders => return self.ask_as_envoy(request, |_| ()).await,
            Asker::Nginx => ["x-original-method", "x-original-uri"],
            Asker::IngressNginx => ["x-original-method", "x-original-url"],
            Asker::Caddy | Asker::Traefik => ["x-forwarded-method", "x-forwarded-uri"],
        };
        let mut check = Request::get("/healthz");
        *check.headers_mut().unwrap() = request.headers.clone();
        let host = if self.asker == Asker::IngressNginx { "https://api.example.com" } else { "" };
        // The proxy replaces a client's header of the same name.
        for name in names {
            check.headers_mut().unwrap().remove(name);
        }
        let host_header = if self.asker == Asker::Nginx { "x-original-host" } else { "x-forwarded-host" };
        check.headers_mut().unwrap().insert(host_header, "api.example.com".parse().unwrap());
        let check = check
            .header(names[0], &request.method)
            .header(names[1], format!("{host}{}", request.target).as_bytes());
        self.send(request.gate_header(check)).await
    }

    /// Sends a check for forward authentication.
    pub async fn send(&self, check: http::request::Builder) -> Seen {
        let mut seen = send(&self.checks, check).await;
        if seen.reason == "ok" {
            // Each header must be there, because some proxies would otherwise keep the client's.
            let value = |name| {
                Some(seen.headers[name].to_str().unwrap().to_owned()).filter(|value| !value.is_empty())
            };
            seen.body = identity(value);
        }
        self.with_detail(seen)
    }

    pub async fn ask_as_envoy(&self, request: &Proxied, adjust: impl FnOnce(&mut Attributes)) -> Seen {
        let Proxied { method, target, headers, principal, .. } = request;
        let mut check = Attributes::of(method, target, headers, principal, self.asker != Asker::Envoy);
        adjust(&mut check);
        self.with_detail(match check.send(&self.checks, request.gate_header(grpc_call())).await {
            Verdict::Denied(seen) => seen,
            Verdict::Allowed { set, removed, response_headers } => {
                let value = |name: String| {
                    let value = set.get(&name).or(headers.get(&name)).filter(|_| !removed.contains(&name));
                    value.map(|value| value.to_str().unwrap().to_owned())
                };
                Seen { body: identity(value), ..Seen::new(200, response_headers, b"", String::new()) }
            }
        })
    }

    pub fn with_detail(&self, seen: Seen) -> Seen {
        Seen { detail: self.detail.lock().unwrap().take().expect("each check is audited"), ..seen }
    }
}

fn identity(header: impl Fn(String) -> Option<String>) -> Value {
    IDENTITY.into_iter().map(|name| (name, json!(header(format!("x-axess-{name}"))))).collect()
}
