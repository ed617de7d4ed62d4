//! Puts the test kit's material in the place of a deployment's files, secrets and servers.

use axess_core::{ConfigError, TrustDomain, error::fault_in};
use axess_trust::{Bundle, Identity, store::CrlSettings};

use super::{Settings, TrustSource, connections::IdentitySource, trust::BundleSource};

/// What the test kit puts in.
pub struct StandIns<'a> {
    /// The bundle of each trust domain.
    pub bundle: &'a dyn Fn(&TrustDomain) -> Bundle,
    /// The service's own certificate.
    pub identity: Identity,
    /// The keys of every issuer.
    pub jwks: String,
    /// The secret that takes the place of the terminator's gates.
    pub gate_token: &'a str,
    /// The key of DPoP nonces.
    pub nonce_key: &'a str,
}

impl Settings {
    /// Settings that need no bundle, key, secret, CRL or ban file, and open no socket. Every rule stays.
    pub fn with_stand_ins(mut self, stand_ins: &StandIns<'_>) -> Result<Self, ConfigError> {
        // With a stale file, policy authors would test against other routes than the service has.
        let mut faults =
            Vec::from_iter(self.origin.stale_routes.iter().map(|why| fault_in("cedar.routes_file", why)));
        if let TrustSource::File(trust) = &mut self.trust {
            trust.ban_file = None;
            for domain in &mut trust.domains {
                let Some(name) = &domain.name else {
                    let why = "a test cannot ask the bundle endpoint for the domain's name; replace this key with `domain`";
                    faults.push(fault_in(format!("{}.discover_domain", domain.key), why));
                    continue;
                };
                domain.bundle = domain.bundle.take().map(|_| BundleSource::Given((stand_ins.bundle)(name)));
                (domain.options.intermediates, domain.options.crls) = (Vec::new(), CrlSettings::default());
            }
        }
        if let Some(terminator) = &mut self.terminator {
            terminator.use_stand_in_token(stand_ins.gate_token);
        }
        if let Some(tokens) = &mut self.tokens {
            tokens.use_stand_in_keys(&stand_ins.jwks, stand_ins.nonce_key);
        }
        let connections = &mut self.connections;
        for source in [&mut connections.tls_identity, &mut connections.own_identity].into_iter().flatten() {
            *source = IdentitySource::Given(stand_ins.identity.clone());
        }
        #[cfg(feature = "fetch")]
        connections.issuers.clear();
        #[cfg(feature = "redis")]
        connections.redis.take();
        #[cfg(feature = "call")]
        connections.callees.iter_mut().for_each(|callee| callee.is_stand_in = true);
        // The policies are the real ones.
        self.origin.files.retain(|(key, _)| key.starts_with("cedar."));
        self.origin.report(faults)?;
        Ok(self)
    }
}

impl std::fmt::Debug for StandIns<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("StandIns").finish_non_exhaustive()
    }
}
