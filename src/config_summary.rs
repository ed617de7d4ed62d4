//! What the `axess` command needs to know of a config, and cannot learn from the stack that it has started.

use axess_core::proxy::Proxy;
use axess_mtls::terminator::HeaderLayout;

/// `axess test`, for one, starts no token stage that could say how tokens are treated.
#[derive(Clone, Debug, Default)]
pub struct ConfigSummary {
    /// Whether it has `[dpop]`.
    pub accepts_dpop: bool,
    /// Whether it has `require_token` at the top.
    pub requires_token: bool,
    /// Whether it has `[authz]`.
    pub has_authz: bool,
    /// Its `[authz]`, unless the stack was started for its policies alone.
    pub authz: Option<AuthzSummary>,
}

/// How the authorization server is asked.
#[derive(Clone, Debug)]
pub struct AuthzSummary {
    /// Who asks.
    pub proxy: Proxy,
    /// The headers of the config's terminator.
    pub layout: HeaderLayout,
    /// Settings that are probably not what their author means. They matter only to the server.
    pub warnings: Vec<String>,
}
