//! Refuses settings of different parts that cannot work together. Each part checks its own when it starts.

#[cfg(any(feature = "mtls", feature = "jwt-svid", feature = "cedar"))]
use axess_core::error::fault_in;
use axess_core::{ConfigError, error::combine};

use super::Settings;

#[cfg(any(all(feature = "mtls", feature = "jwt-svid"), feature = "cedar"))]
const NO_THUMBPRINT: &str = "bound tokens are required, but this terminator forwards no thumbprint; add [dpop], or remove require_binding";

impl Settings {
    /// Every such fault.
    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        let checks = [
            #[cfg(not(feature = "mtls"))]
            self.check_tokens_are_accepted(),
            #[cfg(feature = "mtls")]
            self.check_tls(),
            #[cfg(all(feature = "mtls", feature = "jwt-svid"))]
            self.check_tokens_pass_terminator(),
            #[cfg(feature = "cedar")]
            self.check_token_demands(),
            #[cfg(all(feature = "cedar", feature = "config"))]
            self.check_proxy_sends_bodies(),
            #[cfg(feature = "jwt-svid")]
            self.check_protected_resource(),
        ];
        combine(checks.into_iter().filter_map(Result::err))
    }

    #[cfg(not(feature = "mtls"))]
    fn check_tokens_are_accepted(&self) -> Result<(), ConfigError> {
        if self.accepts_tokens() {
            return Ok(());
        }
        Err(ConfigError::new("nothing can authenticate a caller; turn on the `mtls` feature, or add tokens"))
    }

    #[cfg(feature = "mtls")]
    fn check_tls(&self) -> Result<(), ConfigError> {
        let Some(tls) = &self.tls else { return Ok(()) };
        let domains = self.trust.domains();
        // Behind a terminator the listener verifies at most the terminator, for which one bundle is enough.
        let has_enough = self.terminator.is_some()
            && (!tls.verifies_in_handshake() || domains.iter().any(|domain| domain.has_bundle));
        let lacking = domains.iter().find(|domain| !domain.has_bundle && !has_enough).map(|domain| {
            let name = &domain.name;
            fault_in("tls", format!("TLS needs a bundle to verify callers, and {name} has none; give it bundle_file, bundle_url or workload_api"))
        });
        combine(
            lacking
                .into_iter()
                .chain(tls.validate().err().map(|error| axess_core::error::in_setting("tls", error))),
        )
    }

    #[cfg(all(feature = "mtls", feature = "jwt-svid"))]
    fn check_tokens_pass_terminator(&self) -> Result<(), ConfigError> {
        let (Some(terminator), Some(tokens)) = (&self.terminator, &self.tokens) else { return Ok(()) };
        let mut faults = Vec::new();
        if tokens.requires_binding() && !self.can_check_binding() {
            faults.push(fault_in("terminator", NO_THUMBPRINT));
        }
        if let Some(header) = tokens.header_name()
            && terminator.removed_headers().any(|removed| removed.eq_ignore_ascii_case(header.as_str()))
        {
            let message = format!(
                "the terminator takes {header} out of each request, so no token can come in it; change its token_header, or caller_token_header"
            );
            faults.push(fault_in("terminator", message));
        }
        combine(faults)
    }

    #[cfg(feature = "jwt-svid")]
    fn check_protected_resource(&self) -> Result<(), ConfigError> {
        let Some(url) = &self.protected_resource else { return Ok(()) };
        axess_core::protected_resource::locate_metadata(url)
            .map_err(|error| axess_core::error::in_setting("protected_resource.url", error))?;
        if self.tokens.as_ref().is_none_or(|tokens| tokens.authorization_servers().is_empty()) {
            let message = "the metadata would name no issuer that a client can ask for a token; add an OAuth issuer, as [[issuer]]";
            return Err(fault_in("protected_resource", message));
        }
        Ok(())
    }

    #[cfg(all(feature = "cedar", feature = "config"))]
    fn check_proxy_sends_bodies(&self) -> Result<(), ConfigError> {
        use axess_core::proxy::Proxy;

        let has_mcp_route = self.cedar.as_ref().is_some_and(|cedar| cedar.has_mcp_route());
        match self.authz.filter(|_| has_mcp_route) {
            None | Some(Proxy::Envoy | Proxy::Istio) => Ok(()),
            Some(proxy) => Err(fault_in(
                "authz.proxy",
                format!(
                    "an MCP route needs the request's body, and only Envoy's check has it; {} sends none",
                    proxy.name()
                ),
            )),
        }
    }

    /// Refuses a stack in which no caller could meet what a route demands.
    #[cfg(feature = "cedar")]
    fn check_token_demands(&self) -> Result<(), ConfigError> {
        let Some(demand) = self.cedar.as_ref().map(|cedar| cedar.highest_token_demand()) else {
            return Ok(());
        };
        let mut faults = Vec::new();
        if demand == axess_core::token::TokenDemand::BoundToken && !self.can_check_binding() {
            faults.push(fault_in("cedar", NO_THUMBPRINT));
        }
        if let Some(needed) = demand.needed().filter(|_| !self.accepts_tokens()) {
            let message = format!(
                "a route requires {needed}, but no token is accepted; add an issuer or JWT-SVIDs, as [[issuer]] or [jwt_svid]"
            );
            faults.push(fault_in("cedar", message));
        }
        combine(faults)
    }

    /// Whether a token's `cnf` can be compared with anything.
    #[cfg(any(all(feature = "mtls", feature = "jwt-svid"), feature = "cedar"))]
    fn can_check_binding(&self) -> bool {
        #[cfg(feature = "jwt-svid")]
        if self.tokens.as_ref().is_some_and(|tokens| tokens.dpop.is_some()) {
            return true;
        }
        #[cfg(feature = "mtls")]
        if let Some(terminator) = &self.terminator {
            return terminator.forwards_thumbprint();
        }
        true
    }

    #[cfg(any(not(feature = "mtls"), feature = "cedar"))]
    fn accepts_tokens(&self) -> bool {
        #[cfg(feature = "jwt-svid")]
        return self.tokens.is_some();
        #[cfg(not(feature = "jwt-svid"))]
        false
    }
}
