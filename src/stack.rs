//! A started stack: its layer, its listener and its health.

use std::sync::Arc;

use axess_core::{AuditEvent, ConfigError, Guard, Rejection, error::combine};
#[cfg(feature = "mtls")]
use axess_mtls::tls::Peers;
use axess_reload::{Health, change::wait_until, source::Source};
use axess_trust::{Identity, Trust, state::TrustState};
use axum::{http::request::Parts, response::Response};

use crate::settings::Settings;

/// A whole stack: terminator, certificate, token and Cedar, as one layer, and its listener.
///
/// Clones share their state. Background work ends when the last clone, layer and listener is dropped.
///
/// ```no_run
/// use axess::{Axess, workload::WorkloadPrincipal};
/// use axum::{Router, routing::get};
///
/// # #[tokio::main] async fn main() -> Result<(), axess::BoxError> {
/// let axess = Axess::from_file("axess.toml").await?;
/// let app = Router::new()
///     .route("/hello", get(async |caller: WorkloadPrincipal| format!("hello, {}", caller.service_name)))
///     .layer(axess.layer());
/// let listener = axess.bind("127.0.0.1:8443").await?;
/// axess.serve(listener, app).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Axess {
    /// Behind an `Arc`, so that a route whose state holds the stack is not [taken for a guarded one](axess_core::guard::probe).
    pub(crate) guard: Arc<Guard>,
    pub(crate) trust: Trust,
    pub(crate) sources: Vec<Arc<dyn Source>>,
    pub(crate) identity: Option<Identity>,
    /// As they were at start-up.
    pub(crate) settings: Arc<Settings>,
    /// The config's `[[call]]` tables, by their names.
    #[cfg(all(feature = "config", feature = "call"))]
    pub(crate) callees: Arc<std::collections::BTreeMap<String, axess_oauth::call::CallLayer>>,
    #[cfg(feature = "mtls")]
    pub(crate) tls: Option<axess_mtls::Tls>,

    #[cfg(feature = "cedar")]
    pub(crate) authorizer: Option<axess_cedar::Authorizer>,
}

impl Axess {
    /// The layer. With axum, add it by `Router::layer` after the routes.
    pub fn layer(&self) -> Guard {
        Guard::clone(&self.guard)
    }

    /// [`Guard::audit`], for every layer that this stack makes from now on.
    #[must_use]
    pub fn audit(self, sink: impl Fn(&AuditEvent<'_>) + Send + Sync + 'static) -> Self {
        Self { guard: Arc::new(self.layer().audit(sink)), ..self }
    }

    /// [`Guard::on_rejection`], for every layer that this stack makes from now on.
    #[must_use]
    pub fn on_rejection(
        self,
        respond: impl Fn(&Rejection, &Parts) -> Response + Send + Sync + 'static,
    ) -> Self {
        Self { guard: Arc::new(self.layer().on_rejection(respond)), ..self }
    }

    /// The whole stack with one requirement in place of the route table, for a fallback or a nested service.
    ///
    /// Add it beside [`layer`](Self::layer), and not behind it. An action that no route has must be in your schema.
    ///
    /// ```
    /// use axess::cedar::{Cedar, Requirement};
    /// use axum::{Router, handler::Handler, http::StatusCode};
    ///
    /// # let trust = axess_testkit::Ca::new("prod.example.com").trust();
    /// # let (axess, routes) = (axess::Axess::builder(&trust).cedar(Cedar::policies("")).build()?, Router::new());
    /// let not_found = async || (StatusCode::NOT_FOUND, "see the API's documentation");
    /// let app: Router =
    ///     routes.layer(axess.layer()).fallback(not_found.layer(axess.layer_for(Requirement::authenticated())?));
    /// # Ok::<_, axess::BoxError>(())
    /// ```
    #[cfg(feature = "cedar")]
    pub fn layer_for(&self, requirement: axess_cedar::Requirement) -> Result<Guard, ConfigError> {
        let Some(authorizer) = &self.authorizer else {
            return Err(ConfigError::new("a requirement needs policies; add them, or use `Axess::layer`"));
        };
        let mut pipeline = axess_core::pipeline::Pipeline::of(&self.guard).clone();

        pipeline.applies_route_table = false;
        pipeline.set_stage(axess_cedar::authorizer::service_stage(authorizer, &requirement)?);
        Ok(pipeline.into_guard())
    }

    /// Listens on `address`: with TLS if the stack has it, and else with plain HTTP.
    ///
    /// Give the listener to [`serve`](Self::serve).
    #[cfg(feature = "mtls")]
    pub async fn bind(
        &self,
        address: impl tokio::net::ToSocketAddrs,
    ) -> std::io::Result<axess_mtls::Listener> {
        let tcp = tokio::net::TcpListener::bind(address).await?;
        match self.tls.clone() {
            Some(tls) => axess_mtls::Listener::tls(tcp, tls, &self.trust).map_err(std::io::Error::other),
            None => Ok(axess_mtls::Listener::plain(tcp)),
        }
    }

    /// Serves `app` on `listener`, and gives each request `ConnectInfo` of [`Connection`](crate::tls::Connection) and, over TCP, of `SocketAddr`.
    ///
    /// It does not add the [`layer`](Self::layer), so that health routes can stay outside it. If a route that needs
    /// a caller by the route table is outside it, the server gives an error, and serves nothing. If a reload of the
    /// table brings that about, the log and [`health`](Self::health) say so.
    #[cfg(feature = "mtls")]
    pub fn serve(&self, listener: axess_mtls::Listener, app: axum::Router) -> axess_mtls::Serve {
        // `with_state` builds the routes once, as `into_make_service` does. Otherwise each request would build its own.
        let app = app.with_state(());
        let peers = if self.settings.terminator.is_some() { Peers::Proxy } else { Peers::Callers };
        #[cfg_attr(not(feature = "cedar"), expect(unused_mut))]
        let mut settings = axess_mtls::tls::ServeSettings::new(!self.settings.observes_only, peers);
        #[cfg(feature = "cedar")]
        if let Some(authorizer) = &self.authorizer {
            crate::route_check::add_to(&mut settings, authorizer, &app);
        }
        axess_mtls::tls::serve(listener, self.with_metadata(app), settings)
    }

    /// The layer serves the metadata too, but a router may keep that path from it.
    #[cfg(feature = "mtls")]
    fn with_metadata(&self, app: axum::Router) -> axum::Router {
        use axum::{
            extract::Request,
            middleware::{Next, from_fn},
        };

        let Some(resource) = axess_core::pipeline::Pipeline::of(&self.guard).protected_resource.clone()
        else {
            return app;
        };
        let answer = move |request: Request, next: Next| {
            let metadata = resource.answer(request.method(), request.uri());
            async move {
                match metadata {
                    Some(metadata) => metadata,
                    None => next.run(request).await,
                }
            }
        };
        app.layer(from_fn(answer)).with_state(())
    }

    /// The trust, through which stores, bans and registered certificates change while serving.
    pub fn trust(&self) -> &Trust {
        &self.trust
    }

    /// Our own certificate and key, for calling other workloads.
    pub fn identity(&self) -> Option<&Identity> {
        self.identity.as_ref()
    }

    /// The layer for calling the workload that the config's `[[call]]` with this name describes.
    #[cfg(all(feature = "config", feature = "call"))]
    pub fn callee(&self, name: &str) -> Result<axess_oauth::call::CallLayer, ConfigError> {
        self.callees.get(name).cloned().ok_or_else(|| {
            let names = Vec::from_iter(self.callees.keys());
            ConfigError::new(format!("no [[call]] has the name {name:?}; the config has {names:?}"))
        })
    }

    /// The TLS settings, for a listener or acceptor of your own.
    #[cfg(feature = "mtls")]
    pub fn tls(&self) -> Option<&axess_mtls::Tls> {
        self.tls.as_ref()
    }

    /// The policies, for checks inside handlers.
    #[cfg(feature = "cedar")]
    pub fn authorizer(&self) -> Option<&axess_cedar::Authorizer> {
        self.authorizer.as_ref()
    }

    /// The state of every source, for a health route.
    pub fn health(&self) -> Health {
        let mut health: Health = self.sources().map(|source| source.status()).collect();
        health.observe_only = self.settings.observes_only;
        // The application may have installed its recorder after the start.
        self.set_observe_only_gauge();
        health
    }

    /// Waits until every source has material. It waits for ever if one never does, so add a time-out.
    pub async fn ready(&self) {
        wait_until(|| self.health().ready).await;
    }

    /// Reads every watched file now. A file that is bad leaves its last good content in place.
    ///
    /// It blocks its thread while it loads, so in async code call it with `spawn_blocking`.
    pub fn reload(&self) -> Result<(), ConfigError> {
        combine(self.sources().filter_map(|source| source.reload().err()))
    }

    pub(crate) fn warn_if_nothing_authorizes(&self) {
        #[cfg(feature = "cedar")]
        if self.authorizer.is_some() {
            return;
        }
        axess_core::log!(
            warn,
            "there are no policies, so every trusted workload is admitted to every route; to limit that, add [cedar]"
        );
    }

    /// A stack that enforces leaves the gauge alone, so that it cannot hide another one that does not.
    pub(crate) fn set_observe_only_gauge(&self) {
        if self.settings.observes_only {
            axess_core::panics::contain(|| metrics::gauge!("axess_observe_only").set(1));
        }
    }

    fn sources(&self) -> impl Iterator<Item = Arc<dyn Source>> {
        let sources = TrustState::of(&self.trust).sources().into_iter().chain(self.sources.iter().cloned());
        #[cfg(feature = "cedar")]
        let sources =
            sources.chain(self.authorizer.iter().flat_map(axess_cedar::policy_set::PolicySet::sources));
        sources
    }
}

#[cfg(feature = "config")]
impl Settings {
    /// Those that the stack was started with.
    pub fn of(axess: &Axess) -> &Self {
        &axess.settings
    }
}

axess_core::opaque_debug!(Axess);
