use std::{path::PathBuf, sync::Arc};

use axess_core::{Clock, ConfigError, Limits};

use crate::{
    Access, Authorizer, EntityProvider, Requirement, RouteMatch,
    load::{Origin, Origins},
    route::{Endpoint, RouteFn},
};

/// Policies, and how requests map to their actions and resources. Every file is watched.
///
/// A request that no route and no function maps is denied.
#[derive(Clone)]
#[must_use]
pub struct Cedar {
    pub(crate) origins: Origins,
    pub(crate) dry_run: Option<Origin>,
    pub(crate) routes: Vec<(Endpoint, Requirement)>,
    pub(crate) route_fn: Option<Arc<RouteFn>>,
    pub(crate) providers: Vec<(String, Arc<dyn EntityProvider>)>,
    pub(crate) clock: Clock,
    pub(crate) limits: Limits,
}

impl Cedar {
    /// The policies and templates in this text.
    pub fn policies(text: impl Into<String>) -> Self {
        Self::new(Origin::Text(text.into()))
    }

    /// The policies and templates in a file, or in the `.cedar` files of a folder and its subfolders.
    pub fn policies_path(path: impl Into<PathBuf>) -> Self {
        Self::new(Origin::Path(path.into()))
    }

    /// Your own actions, resource types and attributes, in Cedar's schema syntax. Without them,
    /// the route table declares the actions and resource types.
    pub fn schema(mut self, text: impl Into<String>) -> Self {
        self.origins.schema = Some(Origin::Text(text.into()));
        self
    }

    /// Like [`schema`](Self::schema), from a file.
    pub fn schema_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.origins.schema = Some(Origin::Path(path.into()));
        self
    }

    /// Static entities in Cedar's JSON. An entry for a `Workload` may only put it in groups.
    pub fn entities(mut self, json: impl Into<String>) -> Self {
        self.origins.entities = Some(Origin::Text(json.into()));
        self
    }

    /// Like [`entities`](Self::entities), from a file.
    pub fn entities_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.origins.entities = Some(Origin::Path(path.into()));
        self
    }

    /// Links of templates, as Cedar's own command writes them: a JSON list of `template_id`, `link_id` and `args`.
    pub fn links(mut self, json: impl Into<String>) -> Self {
        self.origins.links = Some(Origin::Text(json.into()));
        self
    }

    /// Like [`links`](Self::links), from a file.
    pub fn links_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.origins.links = Some(Origin::Path(path.into()));
        self
    }

    /// Candidate policies that are evaluated too, and decide nothing. The audit event tells where they differ.
    pub fn dry_run(self, text: impl Into<String>) -> Self {
        Self { dry_run: Some(Origin::Text(text.into())), ..self }
    }

    /// Like [`dry_run`](Self::dry_run), from a file or folder.
    pub fn dry_run_path(self, path: impl Into<PathBuf>) -> Self {
        Self { dry_run: Some(Origin::Path(path.into())), ..self }
    }

    /// Maps the router's route with exactly this path, such as `/invoices/{id}`, with the prefix
    /// of any nesting. `GET` covers `HEAD`, and `*` each method that has no route of its own.
    pub fn route(
        mut self,
        method: impl AsRef<str>,
        path: impl Into<String>,
        requirement: Requirement,
    ) -> Self {
        self.routes
            .push((Endpoint::Http { method: method.as_ref().to_owned(), path: path.into() }, requirement));
        self
    }

    /// Maps a gRPC method, named as `package.Service/Method`.
    pub fn grpc(mut self, method: impl Into<String>, requirement: Requirement) -> Self {
        self.routes.push((Endpoint::Grpc(method.into()), requirement));
        self
    }

    /// Maps the router's routes that the table leaves out. `None` denies.
    pub fn route_with(self, map: impl Fn(&RouteMatch<'_>) -> Option<Access> + Send + Sync + 'static) -> Self {
        Self { route_fn: Some(Arc::new(map)), ..self }
    }

    /// Asks `provider` on each request whose resource has this type. Those decisions are never remembered.
    pub fn provider(mut self, resource_type: impl Into<String>, provider: impl EntityProvider) -> Self {
        self.providers.push((resource_type.into(), Arc::new(provider)));
        self
    }

    /// The clock behind `context.request.time`. In a whole stack it is the trust's.
    pub fn clock(self, clock: Clock) -> Self {
        Self { clock, ..self }
    }

    /// The bounds of the decision caches. In a whole stack they are the trust's.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// Loads everything, and validates the policies strictly against the schema.
    pub fn build(self) -> Result<Authorizer, ConfigError> {
        Authorizer::start(self)
    }

    fn new(policies: Origin) -> Self {
        Self {
            origins: Origins { policies, schema: None, entities: None, links: None },
            dry_run: None,
            routes: Vec::new(),
            route_fn: None,
            providers: Vec::new(),
            clock: Clock::default(),
            limits: Limits::default(),
        }
    }
}

axess_core::opaque_debug!(Cedar);
