//! The config file's top level, and what the application adds to it.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use axess_core::{Clock, TenantResolver, TrustDomain, repeats::Repeats};
use axess_jwt_svid::ReplayStore;
use serde::Deserialize;

#[cfg(feature = "cedar")]
use super::cedar;
use super::{
    authz, dpop, identity, limits, protected_resource, relays, session, tenants, terminator, tokens, trust,
};
use crate::document::{Document, Texts};

/// The config file's content. It deserializes from any serde format, so it nests in an application's own config.
///
/// [`Axess::from_file`](crate::Axess::from_file) is the short way. Use this type to add what a file cannot hold.
///
/// ```no_run
/// use axess::{Config, workload::TenantTable};
///
/// # #[tokio::main] async fn main() -> Result<(), axess::BoxError> {
/// let tenants = TenantTable::new();
/// let axess = Config::load("axess.toml")?.tenants("prod.example.com".parse()?, tenants.clone()).build().await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Config {
    /// Reading a file resolves and removes this key, so it is set only if the application has deserialized the config.
    pub(super) include: Option<serde::de::IgnoredAny>,
    pub(super) relays: Vec<String>,
    pub(super) ban_file: Option<PathBuf>,
    pub(super) end_streams: bool,
    pub(super) require_token: bool,
    pub(super) caller_token_header: Option<String>,
    pub(super) danger_bind_unverified_certificates: bool,
    pub(super) danger_observe_only: bool,
    pub(super) trust: Vec<trust::TrustTable>,
    pub(super) tenant: Option<tenants::TenantsTable>,
    pub(super) registered_certificate: Vec<trust::RegisteredTable>,
    pub(super) relay: Vec<relays::RelayTable>,
    pub(super) certificate_attributes: BTreeMap<String, String>,
    pub(super) tls: Option<identity::TlsTable>,
    pub(super) identity: Option<identity::IdentityTable>,
    pub(super) terminator: Option<terminator::TerminatorTable>,
    pub(super) authz: Option<authz::AuthzTable>,
    pub(super) jwt_svid: Option<tokens::JwtSvidTable>,
    pub(super) issuer: Vec<tokens::IssuerTable>,
    pub(super) dpop: Option<dpop::DpopTable>,
    pub(super) protected_resource: Option<protected_resource::ProtectedResourceTable>,
    pub(super) session: session::SessionTable,
    #[cfg(feature = "cedar")]
    pub(super) cedar: Option<cedar::CedarTable>,
    #[cfg(not(feature = "cedar"))]
    pub(super) cedar: Option<serde::de::IgnoredAny>,
    #[cfg(feature = "call")]
    pub(super) call: Vec<super::call::CallTable>,
    #[cfg(not(feature = "call"))]
    pub(super) call: Vec<serde::de::IgnoredAny>,
    pub(super) limits: limits::LimitsTable,
    #[serde(skip)]
    pub(super) file: Option<ConfigFile>,
    #[serde(skip)]
    pub(super) code: Additions,
}

/// The file that a config was read from.
#[derive(Clone)]
pub(super) struct ConfigFile {
    pub(super) path: PathBuf,
    pub(super) document: Arc<Document>,
    /// Its text, and that of each file that it includes.
    pub(super) texts: Texts,
}

/// What the application adds to the file.
#[derive(Clone, Default)]
pub(super) struct Additions {
    pub(super) folder: PathBuf,
    pub(super) clock: Clock,
    pub(super) repeats: Repeats,
    #[cfg_attr(not(feature = "cedar"), allow(dead_code))]
    pub(super) is_for_command: bool,
    pub(super) tenants: BTreeMap<TrustDomain, Arc<dyn TenantResolver>>,
    pub(super) replay_store: Option<Arc<dyn ReplayStore>>,
    #[cfg(feature = "cedar")]
    pub(super) cedar: Vec<Arc<dyn Fn(axess_cedar::Cedar) -> axess_cedar::Cedar + Send + Sync>>,
    #[cfg(feature = "cedar")]
    pub(super) routes: Option<axess_cedar::route::DeclaredRoutes>,
}

impl Config {
    /// The folder that paths are relative to. For a config that was deserialized, it is the working directory by default.
    pub fn relative_to(mut self, folder: impl Into<PathBuf>) -> Self {
        self.code.folder = folder.into();
        self
    }

    /// Sets the clock of every stage.
    pub fn clock(mut self, clock: Clock) -> Self {
        self.code.clock = clock;
        self
    }

    /// Maps a configured trust domain's workloads with your own resolver, in place of the file's mapping.
    pub fn tenants(mut self, domain: TrustDomain, resolver: impl TenantResolver) -> Self {
        let earlier = self.code.tenants.insert(domain, Arc::new(resolver));
        self.code.repeats.note_if(earlier.is_some(), "one domain's `Config::tenants`");
        self
    }

    /// Keeps used DPoP proofs in a store of your own, in place of memory or `redis_url`.
    pub fn replay_store(mut self, store: impl ReplayStore) -> Self {
        self.code.repeats.set("`Config::replay_store`", &mut self.code.replay_store, Arc::new(store));
        self
    }

    /// Adds to the `[cedar]` table's settings, for example a provider. Several calls apply in their order.
    ///
    /// `add` runs again for each new version of the file. The providers of its first run stay.
    #[cfg(feature = "cedar")]
    pub fn cedar(
        mut self,
        add: impl Fn(axess_cedar::Cedar) -> axess_cedar::Cedar + Send + Sync + 'static,
    ) -> Self {
        self.code.cedar.push(Arc::new(add));
        self
    }

    /// Maps each of these routes, beside any `[[cedar.route]]`. They take the place of `routes_file`.
    #[cfg(feature = "cedar")]
    pub fn routes<S>(mut self, routes: &axess_cedar::Routes<S>) -> Self {
        self.code
            .routes
            .get_or_insert_default()
            .merge(axess_cedar::route::DeclaredRoutes::of(routes).clone());
        self
    }
}

axess_core::opaque_debug!(Config);
