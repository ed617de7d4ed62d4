//! Starts trust stores: at first through the builder, and later one at a time.

use std::{path::PathBuf, sync::Arc};

use axess_core::{
    Clock, ConfigError, IdPattern, Limits,
    error::{Setting, combine, in_setting},
    relay::{LimitedRelay, Relays},
};
use axess_reload::reloadable::Reloadable;

use crate::{
    bans,
    state::{TrustState, TrustTables},
    store::TrustStore,
    trust::Trust,
};

/// Builds a [`Trust`].
///
/// ```
/// use axess::trust::{Bundle, Trust, TrustStore};
///
/// # let pem = axess_testkit::Ca::new("prod.example.com").pem();
/// let trust = Trust::builder()
///     .store(TrustStore::new("prod.example.com".parse()?).bundle(Bundle::parse(pem)?))
///     .relay("spiffe://prod.example.com/ns/edge/sa/gateway".parse()?)
///     .build()?;
/// # Ok::<_, axess::BoxError>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct TrustBuilder {
    stores: Vec<TrustStore>,
    tables: TrustTables,
    ban_files: Vec<PathBuf>,
    relays: Relays,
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
        let domain = store.start(&self.0)?;
        self.0.change(|tables| tables.add_domain(domain))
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
        self.tables.bans.insert(pattern, reason.into());
        self
    }

    /// Adds a watched file of bans: on each line a pattern and then, optionally, a reason. `#` starts a comment line.
    pub fn ban_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.ban_files.push(path.into());
        self
    }

    /// Names gateways that may speak for other workloads: by an earlier element of
    /// `x-forwarded-client-cert`, or by passing on their JWT-SVIDs.
    pub fn relay(mut self, pattern: IdPattern) -> Self {
        self.relays.unlimited.push(pattern);
        self
    }

    /// Like [`relay`](Self::relay), for gateways that may speak only for these IDs. A gateway's client CA can then
    /// not sign for other workloads. The limit holds even if `relay` names the same gateway.
    pub fn relay_for(mut self, pattern: IdPattern, speaks_for: impl IntoIterator<Item = IdPattern>) -> Self {
        self.relays.limited.push(LimitedRelay { id: pattern, speaks_for: speaks_for.into_iter().collect() });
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
        // Health and metrics tell sources apart by their names.
        let name = |number| if number == 1 { "ban file".to_owned() } else { format!("ban file {number}") };
        let ban_sources: Vec<_> =
            (1..=self.ban_files.len()).map(|number| Reloadable::new(name(number), &self.clock)).collect();
        let first_domain = self.stores.first().map(|store| store.domain().clone());
        let state = Arc::new(TrustState::new(
            self.clock,
            self.limits,
            self.relays,
            first_domain,
            ban_sources.clone(),
        ));
        let mut tables = self.tables;
        for (position, store) in self.stores.into_iter().enumerate() {
            let added = store.start(&state).and_then(|domain| tables.add_domain(domain));
            errors.extend(added.err().map(|error| in_setting(Setting::Store(position), error)));
        }
        state.change(|empty| *empty = tables);
        // This comes after the domains, which their warnings are about.
        for (path, source) in self.ban_files.iter().zip(&ban_sources) {
            let weak = Arc::downgrade(&state);
            let review = move || weak.upgrade().iter().for_each(|state| state.review_ban_files());
            errors.extend(bans::watch(source, path, review).err().map(|error| in_setting("ban_file", error)));
        }
        combine(errors)?;
        Ok(Trust(state))
    }
}

axess_core::opaque_debug!(TrustBuilder);
