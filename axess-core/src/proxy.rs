//! The proxies that can ask the authorization server.

/// It decides how a check is read. No check is ever read by another proxy's convention.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Proxy {
    /// gRPC ext_authz.
    Envoy,
    /// The same, from a sidecar, a gateway or a waypoint.
    Istio,
    /// `auth_request`.
    Nginx,
    /// `auth_request`, as the annotation `auth-url` sets it up.
    IngressNginx,
    /// `forward_auth`.
    Caddy,
    /// `forwardAuth`.
    Traefik,
}

impl Proxy {
    /// All names, for a message.
    pub const NAMES: &str = r#""envoy", "istio", "nginx", "ingress-nginx", "caddy" or "traefik""#;

    /// Its name in the config.
    pub fn name(self) -> &'static str {
        match self {
            Self::Envoy => "envoy",
            Self::Istio => "istio",
            Self::Nginx => "nginx",
            Self::IngressNginx => "ingress-nginx",
            Self::Caddy => "caddy",
            Self::Traefik => "traefik",
        }
    }
}
