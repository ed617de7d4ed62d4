//! A router and its route table, declared together.

use axum::{Router, handler::Handler, routing};

use super::{declared::DeclaredRoutes, guarded::GuardedHandler, requirement::Requirement};

/// Routes, each with its handler and its [`Requirement`]. They give both the router and the route table.
///
/// The methods are those of axum's `Router`, and panic where those do, as for a route that is added twice.
/// Nest and merge here, and not after [`into_router`](Self::into_router), where the table cannot see the prefix.
///
/// ```
/// use axess::cedar::{Cedar, Requirement, Routes};
///
/// # let trust = axess_testkit::Ca::new("prod.example.com").trust();
/// # let policies = "permit (principal, action, resource);";
/// let invoices = Routes::new()
///     .get("/", async || "a list", Requirement::authenticated())
///     .get("/{id}", async || "an invoice", Requirement::new("ReadInvoice", r#"Invoice::"{id}""#).tenant("{tenant}"));
/// let routes = Routes::new().nest("/tenants/{tenant}/invoices", invoices);
///
/// // With a config file, this is `Config::routes`.
/// let axess = axess::Axess::builder(&trust).cedar(Cedar::policies(policies).routes(&routes)).build()?;
/// let app: axum::Router = routes.into_router().layer(axess.layer());
/// # Ok::<_, axess::BoxError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Routes<S = ()> {
    router: Router<S>,
    declared: DeclaredRoutes,
}

macro_rules! methods {
    ($($(#[$doc:meta])* $name:ident $method:literal;)*) => {$(
        $(#[$doc])*
        #[track_caller]
        pub fn $name<T: 'static>(mut self, path: &str, handler: impl Handler<T, S>, requirement: Requirement) -> Self {
            self.declared.add($method, path, requirement);
            Self { router: self.router.route(path, routing::$name(GuardedHandler(handler))), ..self }
        }
    )*};
}

impl<S: Clone + Send + Sync + 'static> Routes<S> {
    /// No routes yet.
    pub fn new() -> Self {
        Self { router: Router::new(), declared: DeclaredRoutes::default() }
    }

    methods! {
        /// Adds a route for `GET` and `HEAD`. For a service such as `ServeDir`, the handler is `get_service(service)`.
        get "GET";
        /// Adds a route for `POST`.
        post "POST";
        /// Adds a route for `PUT`.
        put "PUT";
        /// Adds a route for `PATCH`.
        patch "PATCH";
        /// Adds a route for `DELETE`.
        delete "DELETE";
        /// Adds a route for each method that has none of its own on this path.
        any "*";
    }

    /// Adds `routes` under a prefix. Their requirements may use the prefix's parameters.
    #[track_caller]
    pub fn nest(mut self, prefix: &str, routes: Self) -> Self {
        self.declared.nest(prefix, routes.declared);
        Self { router: self.router.nest(prefix, routes.router), ..self }
    }

    /// Adds `routes` as they are.
    #[track_caller]
    pub fn merge(mut self, routes: Self) -> Self {
        self.declared.merge(routes.declared);
        Self { router: self.router.merge(routes.router), ..self }
    }

    /// Changes the router, to give these routes a layer or their state. Add no route in `change`: it would have no
    /// requirement of its own.
    ///
    /// ```
    /// use axess::cedar::{Requirement, Routes};
    /// use axum::extract::DefaultBodyLimit;
    ///
    /// let uploads: Routes = Routes::new()
    ///     .post("/uploads", async || "stored", Requirement::authenticated())
    ///     .map_router(|router| router.layer(DefaultBodyLimit::max(64 << 20)));
    /// ```
    pub fn map_router<T>(self, change: impl FnOnce(Router<S>) -> Router<T>) -> Routes<T> {
        Routes { router: change(self.router), declared: self.declared }
    }

    /// The router. Add the Axess layer to it: without that, each of these routes answers 500.
    pub fn into_router(self) -> Router<S> {
        self.router
    }

    /// The route table, as the file that `routes_file` names in the config. It needs the `config` feature.
    #[cfg(feature = "toml")]
    pub fn to_toml(&self) -> String {
        self.declared.to_toml()
    }
}

impl<S: Clone + Send + Sync + 'static> Default for Routes<S> {
    fn default() -> Self {
        Self::new()
    }
}

impl DeclaredRoutes {
    /// The table of these routes.
    pub fn of<S>(routes: &Routes<S>) -> &Self {
        &routes.declared
    }
}
