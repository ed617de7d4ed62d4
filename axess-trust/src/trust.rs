use std::{path::PathBuf, sync::Arc};

use axess_core::{
    Clock, ConfigError, Health, IdPattern, Limits, Tenant, Thumbprint, TrustDomain,
    internal::{Live, all_faults},
};

use crate::{
    Bundle, TrustStore,
    bundle::Bundles,
    internal::{Registration, Rules, State, bans},
};

/// Whom a service trusts: its trust stores, bans, relays and registered certificates.
///
/// Clones share their state, and every change applies to the next request. Dropping the last
/// clone stops the background work of its sources. The default one trusts nobody.
#[derive(Clone, Default)]
pub struct Trust(pub(crate) Arc<State>);

/// Builds a [`Trust`].
#[derive(Clone, Default)]
#[must_use]
pub struct TrustBuilder {
    stores: Vec<TrustStore>,
    rules: Rules,
    ban_file: Option<PathBuf>,
    relays: Vec<IdPattern>,
    clock: Clock,
    limits: Limits,
}

impl Trust {
    /// A builder with no stores.
    pub fn builder() -> TrustBuilder {
        TrustBuilder::default()
    }

    /// Starts to trust a domain. It fails if the domain has a store already.
    pub fn add_store(&self, store: TrustStore) -> Result<(), ConfigError> {
        let store = Arc::new(store.start(&self.0)?);
        self.0.change(|rules| rules.add(store))
    }

    /// Stops trusting a domain, and tells whether it had a store.
    pub fn remove_store(&self, domain: &TrustDomain) -> bool {
        self.0.change(|rules| rules.stores.remove(domain).is_some())
    }

    /// Replaces the bundle of a store that was made with [`TrustStore::bundle`].
    pub fn set_bundle(&self, domain: &TrustDomain, bundle: Bundle) -> Result<(), ConfigError> {
        let rules = self.0.rules.load();
        let source =
            rules.stores.get(domain).filter(|store| store.settable).and_then(|store| store.x509.as_ref());
        let source =
            source.ok_or_else(|| ConfigError::new(format!("{domain} has no store with a fixed bundle")))?;
        source.set(Bundles::One(bundle));
        Ok(())
    }

    /// Refuses these IDs, whatever credential proves them. The reason goes to the log.
    pub fn ban(&self, pattern: &IdPattern, reason: impl Into<String>) {
        self.0.change(|rules| rules.bans.insert(pattern, reason.into()));
    }

    /// Lifts the ban on exactly this pattern, and tells whether there was one. The ban file is not affected.
    pub fn lift_ban(&self, pattern: &IdPattern) -> bool {
        self.0.change(|rules| rules.bans.remove(pattern))
    }

    /// Admits one certificate, self-signed or from any PKI, within its validity, as the workload
    /// `registered:<name>`. Several certificates can share a name, for a rollover.
    pub fn register_certificate(&self, thumbprint: Thumbprint, name: impl Into<String>, tenant: Tenant) {
        let registration = Arc::new(Registration { name: name.into(), tenant });
        self.0.change(|rules| rules.registered.insert(thumbprint, registration));
    }

    /// Stops admitting a registered certificate, and tells whether it was registered.
    pub fn revoke_certificate(&self, thumbprint: &Thumbprint) -> bool {
        self.0.change(|rules| rules.registered.remove(thumbprint).is_some())
    }

    /// The state of each bundle and of the ban file.
    pub fn health(&self) -> Health {
        self.0.sources().iter().map(|source| source.status()).collect()
    }

    /// Waits until every source has material. It waits for ever if one never does, so add a time-out.
    pub async fn ready(&self) {
        crate::internal::until(|| self.health().ready).await;
    }
}

impl TrustBuilder {
    /// Adds a trust domain.
    pub fn store(mut self, store: TrustStore) -> Self {
        self.stores.push(store);
        self
    }

    /// See [`Trust::ban`].
    pub fn ban(mut self, pattern: &IdPattern, reason: impl Into<String>) -> Self {
        self.rules.bans.insert(pattern, reason.into());
        self
    }

    /// Watches a file of bans: on each line a pattern and then, optionally, a reason. `#` starts a comment line.
    pub fn ban_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.ban_file = Some(path.into());
        self
    }

    /// Names gateways that may speak for other workloads: by an earlier element of
    /// `x-forwarded-client-cert`, or by passing on their JWT-SVIDs.
    pub fn relay(mut self, pattern: IdPattern) -> Self {
        self.relays.push(pattern);
        self
    }

    /// Sets the clock of every layer that uses this trust.
    pub fn clock(mut self, clock: Clock) -> Self {
        self.clock = clock;
        self
    }

    /// Sets the limits of every layer that uses this trust.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.limits = limits;
        self
    }

    /// Loads the files and starts the background sources, which need a tokio runtime.
    pub fn build(self) -> Result<Trust, ConfigError> {
        self.limits.validate()?;
        let mut errors = Vec::new();
        let ban_file = self.ban_file.map(|path| {
            let live = Live::new("ban file", &self.clock);
            errors.extend(bans::watch(&live, &path).err());
            live
        });
        let mut state = State::default();
        (state.clock, state.limits, state.relays, state.ban_file) =
            (self.clock, self.limits, self.relays, ban_file);
        let (state, mut rules) = (Arc::new(state), self.rules);
        for store in self.stores {
            errors.extend(store.start(&state).and_then(|store| rules.add(Arc::new(store))).err());
        }
        state.change(|empty| *empty = rules);
        all_faults(errors).map(|()| Trust(state))
    }
}

axess_core::opaque_debug!(Trust, TrustBuilder);
