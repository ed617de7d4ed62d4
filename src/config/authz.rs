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
    danger_trust_passed_on_header: bool,
}

/// What the rest of the config says.
pub(super) struct Neighbours<'a> {
    pub(super) terminator: Option<&'a Terminator>,
    pub(super) terminator_kind: Option<&'a str>,
    pub(super) ends_streams: bool,
}

impl AuthzTable {
    pub(super) fn build(&self, neighbours: &Neighbours<'_>, faults: &mut Faults<'_>) -> Option<AuthzSummary> {
        let proxy = faults.required("authz.proxy", &self.proxy, Proxy::NAMES);
        if neighbours.terminator.is_none() {
            faults.add("authz", "it needs a [terminator] table, whose gate proves that the proxy is asking");
        }
        let (proxy, layout) = (*proxy?, layout_of(neighbours.terminator?));
        let other_kind = neighbours.terminator_kind.filter(|kind| !is_preset_of(proxy, kind));
        match (other_kind, self.danger_trust_passed_on_header) {
            (Some(kind), false) => faults.add(
                "authz.proxy",
                format!(
                    "{name} does not write {header}, which [terminator] kind = {kind:?} reads, so any client could name \
                     itself; set kind = {name:?}. If only that other terminator can reach {name}, set \
                     danger_trust_passed_on_header",
                    name = proxy.name(),
                    header = layout.identity_header,
                ),
            ),
            (None, true) => faults.add("authz.danger_trust_passed_on_header", "it has no effect without another product's `kind`"),
            (Some(_), true) | (None, false) => {}
        }
        let mut warnings = Vec::new();
        if neighbours.ends_streams {
            warnings
                .push("end_streams has no effect with [authz]: a proxy asks once for each request".into());
        }
        Some(AuthzSummary { proxy, layout, warnings })
    }
}

fn is_preset_of(proxy: Proxy, kind: &str) -> bool {
    match proxy {
        Proxy::Envoy | Proxy::Istio => kind.starts_with("envoy") || kind.starts_with("istio"),
        Proxy::Nginx | Proxy::IngressNginx => kind == "nginx" || kind == "ingress-nginx",
        Proxy::Caddy => kind == "caddy",
        Proxy::Traefik => kind == "traefik",
    }
}
