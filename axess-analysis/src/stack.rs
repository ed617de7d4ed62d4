//! The library's own layer, around a stand-in for the application.

use std::{
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use axess::{
    AuditEvent, Axess, BoxError, Clock, ConfigError, Guard,
    cedar::Cedar,
    for_cli::{Purpose, build_for_command, read_for_command, summary_of},
};
use axess_authz::RouteIndex;
use axess_cedar::authorizer;
use axess_core::sync::lock;
use axess_reload::change::wait_until;
use axum::{Router, body::Body, extract::Request, handler::Handler};
use tower::ServiceExt;

/// Longer than any one fetch may take.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(35);

/// Starts all that a config describes.
pub async fn start(config: &Path, clock: Clock) -> Result<Axess, ConfigError> {
    build_for_command(read_for_command(config)?.clock(clock), Purpose::Serving).await
}

/// Starts a config's tenants, bans and policies, the last changed by `adjust`. It needs no keys or network.
pub async fn start_policies(
    config: &Path,
    clock: Clock,
    adjust: impl Fn(Cedar) -> Cedar + Send + Sync + 'static,
) -> Result<Axess, ConfigError> {
    build_for_command(read_for_command(config)?.clock(clock).cedar(adjust), Purpose::Policies).await
}

/// A router with the paths of the route table, so that requests match as they do in the application.
pub fn router<T: 'static>(axess: &Axess, guard: Guard, handler: impl Handler<T, ()>) -> Router {
    route_index(axess).router(guard, handler)
}

pub fn route_index(axess: &Axess) -> RouteIndex {
    RouteIndex::new(&axess.authorizer().map(authorizer::routes_of).unwrap_or_default())
}

/// With `[authz]`, `guard` gains the refusals of the authorization server.
pub fn as_deployed(axess: &Axess, guard: Guard) -> Guard {
    if summary_of(axess).has_authz {
        axess_authz::with_server_stages(&guard, &route_index(axess))
    } else {
        guard
    }
}

type Reader = Box<dyn Fn(&AuditEvent<'_>) + Send>;

/// A router whose audit events can be read. Building one takes time for each route, so many requests can share it.
pub struct Observed {
    router: Router,
    /// That of the request under way.
    reader: Arc<Mutex<Option<Reader>>>,
}

impl Observed {
    pub fn new<H: 'static>(axess: &Axess, guard: Guard, handler: impl Handler<H, ()>) -> Self {
        let reader = Arc::<Mutex<Option<Reader>>>::default();
        let current = reader.clone();
        let guard = guard.audit(move |event| lock(&current).iter().for_each(|read| read(event)));
        Self { router: router(axess, guard, handler), reader }
    }

    /// Sends one request, and gives what `read` makes of its last audit event. Requests must not overlap.
    pub async fn send<T: Send + 'static>(
        &self,
        request: Request<()>,
        read: impl Fn(&AuditEvent<'_>) -> T + Send + 'static,
    ) -> Result<T, BoxError> {
        let seen = Arc::new(Mutex::new(None));
        let kept = seen.clone();
        *lock(&self.reader) = Some(Box::new(move |event| *lock(&kept) = Some(read(event))));
        self.router.clone().oneshot(request.map(|()| Body::empty())).await?;
        Ok(lock(&seen).take().ok_or("the request reached no layer")?)
    }
}

/// Waits until each background source has loaded, or has failed once.
pub async fn settle(axess: &Axess) {
    let is_settled =
        || axess.health().sources.iter().all(|source| source.ready || source.last_error.is_some());
    // One that is still silent shows as not ready.
    let _ = tokio::time::timeout(SETTLE_TIMEOUT, wait_until(is_settled)).await;
}
