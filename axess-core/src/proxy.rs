//! The proxies that can ask the authorization server.

/// It decides how a check is read. No check is ever read by another proxy's convention.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Proxy {
    /// gRPC ext_authz, which Istio uses too.
    Envoy,
    /// `auth_request`.
    Nginx,
    /// `forward_auth`.
    Caddy,
    /// `forwardAuth`.
    Traefik,
}

impl Proxy {
    /// Its name in the config.
    pub fn name(self) -> &'static str {
        match self {
            Self::Envoy => "envoy",
            Self::Nginx => "nginx",
            Self::Caddy => "caddy",
            Self::Traefik => "traefik",
        }
    }
}
