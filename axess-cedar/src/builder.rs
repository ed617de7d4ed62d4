//! The builder of the settings for authorization.

use std::{path::PathBuf, sync::Arc};

use axess_core::{Clock, ConfigError, Limits};

use crate::{
    authorizer::Authorizer,
    entity::{Access, EntityProvider},
    load::Origin,
    route::{DeclaredRoutes, Endpoint, Requirement, RouteMatch, Routes},
    settings::{CedarSettings, origins_at},
};

/// Policies, and how requests map to their actions and resources. Every file is watched.
///
/// A request that no route and no function maps is denied. Giving a second schema, set of entities, set of links,
/// dry run or function is an error.
///
/// A route's path must be the router's own, letter for letter, with the same names for its parameters.
/// With [`Routes`] you write it only once.
///
/// ```
/// use axess::cedar::{Cedar, Requirement};
///
/// let policies = r#"
///     permit (principal, action == Action::"ReadInvoice", resource)
///     when { resource.tenant == principal.tenant };
/// "#;
/// let read = Requirement::new("ReadInvoice", r#"Invoice::"{id}""#).tenant("{tenant}");
/// let authorizer = Cedar::policies(policies).route("GET", "/tenants/{tenant}/invoices/{id}", read).build()?;
/// # Ok::<_, axess::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Cedar(CedarSettings);

impl Cedar {
    /// The policies and templates in this text, in Cedar's own syntax or in its JSON.
    pub fn policies(text: impl Into<String>) -> Self {
        Self(CedarSettings::new(vec![Origin::Text(text.into())]))
    }

    /// The policies and templates in a file, or in the `.cedar` files of a folder and its subfolders.
    pub fn policies_path(path: impl Into<PathBuf>) -> Self {
        Self::policies_paths([path])
    }

    /// Like [`policies_path`](Self::policies_path), for several files and folders that make one set.
    ///
    /// A file in Cedar's JSON is loaded only if it is named here, and never from a folder.
    pub fn policies_paths(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Self(CedarSettings::new(origins_at(paths)))
    }

    /// Your own actions, resource types and attributes, in Cedar's schema syntax or in its JSON.
    /// The route table declares the actions and resource types that they leave out.
    pub fn schema(mut self, text: impl Into<String>) -> Self {
        self.0.repeats.set("Cedar's `schema`", &mut self.0.origins.schema, Origin::Text(text.into()));
        self
    }

    /// Like [`schema`](Self::schema), from a file.
    pub fn schema_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.0.repeats.set("Cedar's `schema`", &mut self.0.origins.schema, Origin::Path(path.into()));
        self
    }

    /// Static entities in Cedar's JSON. An entry for a `Workload` may only put it in groups.
    pub fn entities(mut self, json: impl Into<String>) -> Self {
        self.0.repeats.set("Cedar's `entities`", &mut self.0.origins.entities, Origin::Text(json.into()));
        self
    }

    /// Like [`entities`](Self::entities), from a file.
    pub fn entities_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.0.repeats.set("Cedar's `entities`", &mut self.0.origins.entities, Origin::Path(path.into()));
        self
    }

    /// Links of templates, as Cedar's own command writes them: a JSON list of `template_id`, `link_id` and `args`.
    pub fn links(mut self, json: impl Into<String>) -> Self {
        self.0.repeats.set("Cedar's `links`", &mut self.0.origins.links, Origin::Text(json.into()));
        self
    }

    /// Like [`links`](Self::links), from a file.
    pub fn links_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.0.repeats.set("Cedar's `links`", &mut self.0.origins.links, Origin::Path(path.into()));
        self
    }

    /// Candidate policies that are evaluated too, and decide nothing. The audit event tells where they differ.
    pub fn dry_run(mut self, text: impl Into<String>) -> Self {
        self.0.repeats.set("Cedar's `dry_run`", &mut self.0.dry_run, vec![Origin::Text(text.into())]);
        self
    }

    /// Like [`dry_run`](Self::dry_run), from a file or folder.
    pub fn dry_run_path(self, path: impl Into<PathBuf>) -> Self {
        self.dry_run_paths([path])
    }

    /// Like [`dry_run`](Self::dry_run), from several files and folders.
    pub fn dry_run_paths(mut self, paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        self.0.repeats.set("Cedar's `dry_run`", &mut self.0.dry_run, origins_at(paths));
        self
    }

    /// Maps the router's route with exactly this path, such as `/invoices/{id}`, with the prefix
    /// of any nesting. `GET` covers `HEAD`, and `*` each method that has no route of its own.
    pub fn route(
        mut self,
        method: impl AsRef<str>,
        path: impl Into<String>,
        requirement: Requirement,
    ) -> Self {
        self.0
            .routes
            .push((Endpoint::Http { method: method.as_ref().to_owned(), path: path.into() }, requirement));
        self
    }

    /// Maps each of these routes.
    pub fn routes<S>(mut self, routes: &Routes<S>) -> Self {
        self.0.add_routes(DeclaredRoutes::of(routes));
        self
    }

    /// Gives an authenticated caller 404 for an unknown path and 405 for a wrong method, as a router does.
    ///
    /// Axess answers in the router's place, so no handler or fallback runs. A path that the router has and
    /// the table lacks is still 403.
    pub fn answer_not_found(self) -> Self {
        Self(CedarSettings { answers_not_found: true, ..self.0 })
    }

    /// Maps a gRPC method, named as `package.Service/Method`.
    pub fn grpc(mut self, method: impl Into<String>, requirement: Requirement) -> Self {
        self.0.routes.push((Endpoint::Grpc(method.into()), requirement));
        self
    }

    /// Maps the router's routes that the table leaves out. `None` denies.
    ///
    /// ```
    /// use axess::cedar::{Access, Cedar, Entity};
    ///
    /// # let policies = "permit (principal, action, resource);";
    /// let cedar = Cedar::policies(policies).route_with(|matched| match matched.route() {
    ///     "/reports/{id}" if matched.method() == "GET" => {
    ///         Some(Access::new("ReadReport", Entity::new("Report", matched.param("id")?)))
    ///     }
    ///     _ => None,
    /// });
    /// ```
    pub fn route_with(
        mut self,
        map: impl Fn(&RouteMatch<'_>) -> Option<Access> + Send + Sync + 'static,
    ) -> Self {
        self.0.repeats.set("`Cedar::route_with`", &mut self.0.route_fn, Arc::new(map));
        self
    }

    /// Asks `provider` on each request whose resource has this type. So a change in its data applies at once.
    ///
    /// A resource that it does not return is denied, unless the route says [`must_exist(false)`](Requirement::must_exist).
    pub fn provider(mut self, resource_type: impl Into<String>, provider: impl EntityProvider) -> Self {
        self.0.providers.push((resource_type.into(), Arc::new(provider)));
        self
    }

    /// The clock behind `context.request.time`. In a whole stack it is the trust's.
    pub fn clock(self, clock: Clock) -> Self {
        Self(CedarSettings { clock, ..self.0 })
    }

    /// The bounds of the decision caches. In a whole stack they are the trust's.
    pub fn limits(self, limits: Limits) -> Self {
        Self(CedarSettings { limits, ..self.0 })
    }

    /// Loads everything, and validates the policies strictly against the schema.
    pub fn build(self) -> Result<Authorizer, ConfigError> {
        self.0.start(None, None)
    }
}

impl CedarSettings {
    /// What the builder's calls have set.
    pub fn of(cedar: Cedar) -> Self {
        cedar.0
    }

    /// A builder that goes on from these settings.
    pub fn into_builder(self) -> Cedar {
        Cedar(self)
    }
}

axess_core::opaque_debug!(Cedar);
