//! `[authz]`.

use axess_core::proxy::Proxy;
use axess_mtls::terminator::HeaderLayout;
use serde::Deserialize;

use super::faults::Faults;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an [authz] table")]
pub(super) struct AuthzTable {
    proxy: Option<Proxy>,
    danger_trust_passed_on_header: bool,
}

impl AuthzTable {
    /// `layout` and `kind` are the terminator's.
    pub(super) fn proxy(
        &self,
        layout: Option<HeaderLayout>,
        kind: Option<&str>,
        faults: &mut Faults,
    ) -> Option<Proxy> {
        let proxy = faults.required("authz.proxy", &self.proxy, Proxy::NAMES);
        if layout.is_none() {
            faults.add("authz", "it needs a [terminator] table, whose gate proves that the proxy is asking");
        }
        let (proxy, layout) = (*proxy?, layout?);
        let other_kind = kind.filter(|kind| !is_preset_of(proxy, kind));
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
        Some(proxy)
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
