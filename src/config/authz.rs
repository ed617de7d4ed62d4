//! `[authz]`.

use axess_core::proxy::Proxy;
use axess_mtls::{Terminator, terminator::layout_of};
use serde::Deserialize;

use super::faults::Faults;
use crate::config_summary::AuthzSummary;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an [authz] table")]
pub(super) struct AuthzTable {
    proxy: Option<Proxy>,
}

/// What the rest of the config says.
pub(super) struct Neighbours<'a> {
    pub(super) terminator: Option<&'a Terminator>,
    pub(super) terminator_kind: Option<&'a str>,
    pub(super) ends_streams: bool,
}

impl AuthzTable {
    pub(super) fn build(&self, neighbours: &Neighbours<'_>, faults: &mut Faults<'_>) -> Option<AuthzSummary> {
        let proxy = faults.required("authz.proxy", &self.proxy, r#""envoy", "nginx", "caddy" or "traefik""#);
        if neighbours.terminator.is_none() {
            faults.add("authz", "it needs a [terminator] table, whose gate proves that the proxy is asking");
        }
        let (proxy, layout) = (*proxy?, layout_of(neighbours.terminator?));
        let mut warnings = Vec::new();
        // This is right only where the terminator stands in front of the proxy that asks.
        if let Some(kind) = neighbours.terminator_kind.filter(|kind| !is_preset_of(proxy, kind)) {
            warnings.push(format!(
                "[terminator] has kind = {kind:?}, but {} is asking; unless that terminator stands in front of it, \
                 any client can write {} and be anybody",
                proxy.name(),
                layout.identity_header,
            ));
        }
        if neighbours.ends_streams {
            warnings
                .push("end_streams has no effect with [authz]: a proxy asks once for each request".into());
        }
        Some(AuthzSummary { proxy, layout, warnings })
    }
}

fn is_preset_of(proxy: Proxy, kind: &str) -> bool {
    match proxy {
        Proxy::Envoy => kind.starts_with("envoy") || kind.starts_with("istio"),
        Proxy::Nginx => kind == "nginx" || kind == "ingress-nginx",
        Proxy::Caddy => kind == "caddy",
        Proxy::Traefik => kind == "traefik",
    }
}
