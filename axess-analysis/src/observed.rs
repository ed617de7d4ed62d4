//! The library's own layer around a stand-in for the application, with its audit events.

use std::sync::{Arc, Mutex};

use axess::{AuditEvent, BoxError, Guard, cedar::Authorizer, internal::Settings};
use axess_authz::{LiveRoutes, with_server_stages};
use axess_core::sync::lock;
use axum::{Router, body::Body, extract::Request, handler::Handler};
use tower::ServiceExt;

/// With `[authz]`, `guard` gains the refusals of the authorization server.
pub fn as_deployed(settings: &Settings, authorizer: Option<&Authorizer>, guard: Guard) -> Guard {
    if settings.authz.is_some() { with_server_stages(&guard, &LiveRoutes::of(authorizer)) } else { guard }
}

type Reader = Box<dyn Fn(&AuditEvent<'_>) + Send>;

/// A router whose audit events can be read. Building one takes time for each route, so many requests can share it.
pub struct Observed {
    router: Router,
    /// That of the request under way.
    reader: Arc<Mutex<Option<Reader>>>,
}

impl Observed {
    /// It matches requests by the authorizer's route table, as the application's router would.
    pub fn new<H: 'static>(
        authorizer: Option<&Authorizer>,
        guard: Guard,
        handler: impl Handler<H, ()>,
    ) -> Self {
        let reader = Arc::<Mutex<Option<Reader>>>::default();
        let current = reader.clone();
        let guard = guard.audit(move |event| lock(&current).iter().for_each(|read| read(event)));
        Self { router: LiveRoutes::of(authorizer).router(guard, handler), reader }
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

axess_core::opaque_debug!(Observed);
