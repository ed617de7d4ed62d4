//! The checks on a caller's credentials that `axess test` takes as passed, and a counterexample must not.

use axess_core::{
    WorkloadPrincipal,
    callers::{Binding, IssuerProfile},
};
use serde_json::Value;

use super::callers::Callers;

impl Callers<'_> {
    /// Why the config would refuse the credentials in this test case. Its resolver judges a SPIFFE ID itself.
    pub(super) fn refusal(self, case: &Value) -> Option<&'static str> {
        let Self { deployment, workloads } = self;
        let text = |pointer| case.pointer(pointer).and_then(Value::as_str);
        let is_set = |pointer| case.pointer(pointer).is_some_and(|flag| flag == true);
        let (caller, via) = (text("/caller")?, text("/via"));
        if let Some(relay) = text("/relay") {
            let is_relay = |id| {
                deployment.relays.may_speak_for(&id, caller.parse().ok().as_ref())
                    && !workloads.bans.iter().any(|ban| ban.matches(&id))
            };
            if !relay.parse().is_ok_and(is_relay) {
                return Some("its relay may not speak for it, or is banned");
            }
        }
        let is_registered =
            caller.strip_prefix("registered:").map(|name| self.registered_tenants(name).next().is_some());
        if is_registered == Some(false) {
            return Some("its certificate is not registered");
        }
        let has_certificate = is_registered.is_some() || (caller.starts_with("spiffe:") && via.is_none());
        if has_certificate && case.get("token").is_none() {
            return None;
        }
        let domain = caller.strip_prefix("spiffe://").and_then(|rest| rest.split('/').next());
        let binding = match (text("/token/issuer"), via) {
            (Some(iss), None | Some("token")) => {
                let may_speak = |issuer: &&IssuerProfile| {
                    via.is_none() || issuer.speaks_for.iter().any(|own| Some(own.as_str()) == domain)
                };
                self.issuer(iss).filter(may_speak).map(|issuer| issuer.binding)
            }
            (None, _) if domain.is_some() && text("/token/subject").is_none() => deployment.jwt_svids,
            _ => None,
        };
        let (by_certificate, by_dpop) = (is_set("/token/certificate_bound"), is_set("/token/dpop_bound"));
        let can_prove_certificate =
            has_certificate || case.get("relay").is_some() || deployment.binds_unverified;
        match binding {
            None => Some("its token's issuer is not accepted"),
            Some(Binding::Required) if !by_certificate && !by_dpop => Some("its token is not bound"),
            Some(_) if by_dpop && !deployment.accepts_dpop => Some("DPoP is not accepted"),
            Some(_) if by_certificate && !can_prove_certificate => {
                Some("it has no certificate for its token")
            }
            Some(_) => None,
        }
    }

    /// `caller` is what the config has made of this case's caller.
    pub(super) fn has_token_of_another_tenant(self, case: &Value, caller: &WorkloadPrincipal) -> bool {
        let Some(iss) = case.pointer("/token/issuer").and_then(Value::as_str) else { return false };
        let refuses = |issuer: &IssuerProfile| {
            issuer.compares_tenants && issuer.tenant.as_ref().is_some_and(|own| *own != caller.tenant_id)
        };
        self.issuers(iss).next().is_some() && self.issuers(iss).all(refuses)
    }

    /// Of the [`issuers`](Self::issuers) with this `iss`, the more lenient.
    pub(super) fn issuer(&self, iss: &str) -> Option<&IssuerProfile> {
        self.issuers(iss).min_by_key(|issuer| issuer.binding == Binding::Required)
    }

    /// The tables whose tokens have this `iss`.
    pub(super) fn issuers(&self, iss: &str) -> impl Iterator<Item = &IssuerProfile> {
        self.deployment.issuers.iter().filter(move |issuer| match issuer.url.as_slice() {
            [before, after] => iss.strip_prefix(before).is_some_and(|rest| rest.ends_with(after)),
            url => url == [iss],
        })
    }

    pub(super) fn registered_tenants(&self, name: &str) -> impl Iterator<Item = &str> {
        self.workloads
            .registered
            .iter()
            .filter(move |(own, _)| own == name)
            .map(|(_, tenant)| tenant.as_str())
    }
}
