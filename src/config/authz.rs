//! `[authz]`.

use axess_core::proxy::Proxy;
use axess_mtls::terminator::{HeaderLayout, SourceIpOrigin, TerminatorSettings};
use serde::Deserialize;

use super::faults::Faults;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an [authz] table")]
pub(super) struct AuthzTable {
    proxy: Option<Proxy>,
    use_source_address: bool,
    danger_trust_passed_on_header: bool,
}

impl AuthzTable {
    /// Sets the terminator up for the proxy's checks.
    pub(super) fn apply_to(&self, terminator: &mut TerminatorSettings, faults: &mut Faults) {
        terminator.take_checks();
        let is_envoy = matches!(self.proxy, Some(Proxy::Envoy | Proxy::Istio));
        if is_envoy && terminator.source_ip.take().is_some() {
            faults.add(
                "terminator.source_ip_header",
                "Envoy passes on the header that a client writes; set use_source_address in [authz] instead",
            );
        }
        if self.use_source_address {
            terminator.source_ip = Some(SourceIpOrigin::Check);
            if !is_envoy {
                faults.add(
                    "authz.use_source_address",
                    "only Envoy's check has one; set source_ip_header in [terminator]",
                );
            }
        }
    }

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
