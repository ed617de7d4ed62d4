//! The config file's top level, and the order in which its tables are started.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use axess_core::{Clock, ConfigError, TenantResolver, TrustDomain, repeats::Repeats};
use axess_jwt_svid::{JwtSvid, ReplayStore, Tokens};
use axess_mtls::{Terminator, terminator::taking_checks, tls::identity_of};
use axess_trust::Trust;
use serde::Deserialize;

use super::{
    authz,
    document::Document,
    dpop,
    faults::Faults,
    identity, limits,
    purpose::Purpose,
    relays, tenants, terminator,
    tokens::{self, TokenSettings},
    trust::{self, TrustSettings},
    values::BuilderExt,
};
#[cfg(feature = "cedar")]
use super::{cedar, deployment};
use crate::{
    builder::AxessBuilder,
    config_summary::{AuthzSummary, ConfigSummary},
    stack::Axess,
};

/// The config file's content. It deserializes from any serde format, so it nests in an application's own config.
///
/// [`Axess::from_file`] is the short way. Use this type to add what a file cannot hold.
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
    relays: Vec<String>,
    ban_file: Option<PathBuf>,
    end_streams: bool,
    require_token: bool,
    pub(super) caller_token_header: Option<String>,
    danger_bind_unverified_certificates: bool,
    danger_observe_only: bool,
    trust: Vec<trust::TrustTable>,
    tenant: Option<tenants::TenantsTable>,
    registered_certificate: Vec<trust::RegisteredTable>,
    relay: Vec<relays::RelayTable>,
    certificate_attributes: BTreeMap<String, String>,
    tls: Option<identity::TlsTable>,
    identity: Option<identity::IdentityTable>,
    pub(super) terminator: Option<terminator::TerminatorTable>,
    authz: Option<authz::AuthzTable>,
    pub(super) jwt_svid: Option<tokens::JwtSvidTable>,
    pub(super) issuer: Vec<tokens::IssuerTable>,
    pub(super) dpop: Option<dpop::DpopTable>,
    #[cfg(feature = "cedar")]
    cedar: Option<cedar::CedarTable>,
    #[cfg(not(feature = "cedar"))]
    cedar: Option<serde::de::IgnoredAny>,
    #[cfg(feature = "call")]
    call: Vec<super::call::CallTable>,
    #[cfg(not(feature = "call"))]
    call: Vec<serde::de::IgnoredAny>,
    limits: limits::LimitsTable,
    #[serde(skip)]
    code: Additions,
}

/// What the application adds to the file.
#[derive(Clone, Default)]
struct Additions {
    document: Option<Arc<Document>>,
    folder: PathBuf,
    clock: Clock,
    repeats: Repeats,
    #[cfg_attr(not(feature = "cedar"), allow(dead_code))]
    is_for_command: bool,
    tenants: BTreeMap<TrustDomain, Arc<dyn TenantResolver>>,
    replay_store: Option<Arc<dyn ReplayStore>>,
    #[cfg(feature = "cedar")]
    cedar: Vec<Arc<dyn Fn(axess_cedar::Cedar) -> axess_cedar::Cedar + Send + Sync>>,
    #[cfg(feature = "cedar")]
    routes: Option<axess_cedar::route::DeclaredRoutes>,
}

impl Axess {
    /// Reads a config file and starts all that it describes. The error lists every fault, each with its line.
    pub async fn from_file(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        // Unlike `Config::load`, this goes on after a bad key, so that it can report the other faults with it.
        Config::read(path.as_ref())?.build().await
    }
}

/// [`Config::load`] for the `axess` command, which takes a program's routes from `routes_file`.
///
/// Its bad keys are reported with the other faults, by [`build_for_command`].
pub fn read_for_command(path: &Path) -> Result<Config, ConfigError> {
    let mut config = Config::read(path)?;
    config.code.is_for_command = true;
    Ok(config)
}

/// [`Config::build`] for the `axess` command.
pub async fn build_for_command(config: Config, purpose: Purpose<'_>) -> Result<Axess, ConfigError> {
    config.build_for(purpose).await
}

/// For the `axess` command: what the stack's config says.
pub fn summary_of(axess: &Axess) -> &ConfigSummary {
    &axess.config_summary
}

impl Config {
    /// Reads a TOML file, whose paths are relative to it.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let config = Self::read(path.as_ref())?;
        config.faults().finish()?;
        Ok(config)
    }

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

    /// Loads the files and starts the background sources, without waiting for those.
    pub async fn build(&self) -> Result<Axess, ConfigError> {
        self.build_for(Purpose::Serving).await
    }

    fn read(path: &Path) -> Result<Self, ConfigError> {
        let (mut config, document) = Document::read::<Self>(path)?;
        config.code.document = Some(Arc::new(document));
        Ok(config.relative_to(path.parent().unwrap_or(path)))
    }

    pub(super) fn faults(&self) -> Faults<'_> {
        Faults::new(&self.code.folder, self.code.document.as_deref())
    }

    /// Each step goes on after a fault, with a stand-in for what it could not build.
    pub(super) async fn build_for(&self, purpose: Purpose<'_>) -> Result<Axess, ConfigError> {
        self.code.repeats.check()?;
        let faults = &mut self.faults();
        let trust = self.trust_settings().build(purpose, faults).await;
        let (mut builder, mut own_identity) =
            (Axess::builder(&trust).when(self.end_streams, AxessBuilder::end_streams), None);
        let mut authz = None;
        match purpose {
            Purpose::Serving | Purpose::Testing(_) => {
                builder = builder.when(self.danger_observe_only, AxessBuilder::danger_observe_only);
                builder = identity::apply_attributes(&self.certificate_attributes, builder, faults);
                if let Some(table) = &self.tls {
                    let tls = table.build(purpose, faults).await;
                    own_identity = Some(identity_of(&tls).clone());
                    builder = builder.tls(tls);
                }
                if let Some(table) = &self.identity {
                    own_identity = table.load_unless_absent(purpose, faults).await;
                }
                let terminator = self.build_terminator(purpose, faults);
                authz = self.build_authz(terminator.as_ref(), faults);
                builder = builder.with(terminator, AxessBuilder::terminator);
                let settings = self.token_settings(purpose);
                builder =
                    builder.with(settings.build(&trust, own_identity.as_ref(), faults), AxessBuilder::tokens);
            }
            // No token is verified, but a route may require a bound one only if the stack has a token stage.
            Purpose::Policies if self.jwt_svid.is_some() || !self.issuer.is_empty() => {
                builder = builder.tokens(Tokens::new().jwt_svid(JwtSvid::new("unused")));
            }
            Purpose::Policies => {}
        }
        let (mut axess, builder_faults) = self.apply_cedar(builder, &trust, purpose, faults).assemble();
        for (part, error) in builder_faults {
            faults.add_from_builder(part, &error);
        }
        #[cfg(feature = "call")]
        {
            let caller = super::call::Caller { trust: &trust, identity: own_identity.as_ref(), purpose };
            axess.callees = Arc::new(caller.build(&self.call, faults));
        }
        faults.needs_feature("call", !self.call.is_empty() && !cfg!(feature = "call"), "call");
        if self.identity.is_some() {
            axess.use_identity(own_identity);
        }
        axess.config_summary = ConfigSummary {
            accepts_dpop: self.dpop.is_some(),
            requires_token: self.require_token,
            has_authz: self.authz.is_some(),
            authz,
        };
        // This is what keeps a stack with a stand-in from ever serving.
        faults.finish()?;
        // A program that only calls others admits nobody.
        let takes_calls =
            !self.trust_settings().only_calls || self.jwt_svid.is_some() || !self.issuer.is_empty();
        if matches!(purpose, Purpose::Serving) && takes_calls {
            axess.warn_if_nothing_authorizes();
        }
        Ok(axess)
    }

    fn build_terminator(&self, purpose: Purpose<'_>, faults: &mut Faults<'_>) -> Option<Terminator> {
        let terminator = self.terminator.as_ref()?.build(self.tls.is_some(), purpose, faults);
        Some(terminator.when(self.authz.is_some(), taking_checks))
    }

    fn build_authz(&self, terminator: Option<&Terminator>, faults: &mut Faults<'_>) -> Option<AuthzSummary> {
        let terminator_kind = self.terminator.as_ref().and_then(|table| table.kind.as_deref());
        let neighbours = authz::Neighbours { terminator, terminator_kind, ends_streams: self.end_streams };
        self.authz.as_ref()?.build(&neighbours, faults)
    }

    fn token_settings<'a>(&'a self, purpose: Purpose<'a>) -> TokenSettings<'a> {
        TokenSettings {
            jwt_svid: self.jwt_svid.as_ref(),
            issuers: &self.issuer,
            header: self.caller_token_header.as_deref(),
            dpop: self.dpop.as_ref(),
            replay_store: self.code.replay_store.as_ref(),
            is_required: self.require_token,
            binds_unverified: self.danger_bind_unverified_certificates,
            purpose,
        }
    }

    fn trust_settings(&self) -> TrustSettings<'_> {
        TrustSettings {
            stores: &self.trust,
            top_level_tenants: self.tenant.as_ref(),
            tenants_in_code: &self.code.tenants,
            registered: &self.registered_certificate,
            relays: &self.relays,
            limited_relays: &self.relay,
            ban_file: self.ban_file.as_deref(),
            limits: self.limits.limits(),
            clock: &self.code.clock,
            has_issuers: !self.issuer.is_empty(),
            only_calls: !self.call.is_empty() && self.tls.is_none() && self.terminator.is_none(),
            has_jwt_svid: self.jwt_svid.is_some(),
        }
    }

    #[cfg(feature = "cedar")]
    fn apply_cedar(
        &self,
        builder: AxessBuilder,
        trust: &Trust,
        purpose: Purpose<'_>,
        faults: &mut Faults<'_>,
    ) -> AxessBuilder {
        let Some(table) = &self.cedar else {
            if !self.code.is_for_command && (!self.code.cedar.is_empty() || self.code.routes.is_some()) {
                faults.add("cedar", "the program expects policies; add a [cedar] table");
            }
            return builder;
        };
        let routes = match &self.code.routes {
            Some(declared) => cedar::ProgramRoutes::Declared(declared),
            None if self.code.is_for_command => cedar::ProgramRoutes::InFile,
            None => cedar::ProgramRoutes::Absent,
        };
        let tables = deployment::Tables {
            trust: self.trust_settings(),
            tokens: self.token_settings(purpose),
            terminator: self.terminator.as_ref(),
            has_tls: self.tls.is_some(),
        };
        // A Rust service has axum's router, whatever its config says.
        let is_for_authz_server = self.code.is_for_command && self.authz.is_some();
        let cedar = table
            .build(routes, purpose, faults)
            .when(is_for_authz_server, axess_cedar::settings::for_authz_server);
        let cedar =
            axess_cedar::settings::with_deployment(cedar, || tables.deployment(trust, &mut self.faults()));
        builder.cedar(cedar.with_each(&self.code.cedar, |cedar, add| add(cedar)))
    }

    #[cfg(not(feature = "cedar"))]
    fn apply_cedar(
        &self,
        builder: AxessBuilder,
        _: &Trust,
        _: Purpose<'_>,
        faults: &mut Faults<'_>,
    ) -> AxessBuilder {
        faults.needs_feature("cedar", self.cedar.is_some(), "cedar");
        builder
    }
}

axess_core::opaque_debug!(Config);
