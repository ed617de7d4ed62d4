//! The settings for authorization, and how they are started.

use std::{path::PathBuf, sync::Arc};

use axess_core::{
    Clock, ConfigError, Limits,
    callers::PossibleCallers,
    error::{combine, ending_in, with_context},
    repeats::Repeats,
};
use axess_reload::reloadable::Reloadable;

use crate::{
    authorizer::Authorizer,
    entity::{Access, EntityProvider},
    load::{self, Origin, PolicyOrigins, Surroundings},
    route::{DeclaredRoutes, Endpoint, Matcher, Requirement, RouteFn, RouteMatch, RouteTable, Routes},
    state::AuthorizerState,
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
pub struct Cedar {
    origins: PolicyOrigins,
    dry_run: Option<Vec<Origin>>,
    routes: Vec<(Endpoint, Requirement)>,
    route_fn: Option<Arc<RouteFn>>,
    matcher: Matcher,
    answers_not_found: bool,
    providers: Vec<(String, Arc<dyn EntityProvider>)>,
    clock: Clock,
    limits: Limits,
    deployment: Option<Arc<PossibleCallers>>,
    repeats: Repeats,
}

impl Cedar {
    /// The policies and templates in this text, in Cedar's own syntax or in its JSON.
    pub fn policies(text: impl Into<String>) -> Self {
        Self::new(vec![Origin::Text(text.into())])
    }

    /// The policies and templates in a file, or in the `.cedar` files of a folder and its subfolders.
    pub fn policies_path(path: impl Into<PathBuf>) -> Self {
        Self::policies_paths([path])
    }

    /// Like [`policies_path`](Self::policies_path), for several files and folders that make one set.
    ///
    /// A file in Cedar's JSON is loaded only if it is named here, and never from a folder.
    pub fn policies_paths(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Self::new(origins_at(paths))
    }

    /// Your own actions, resource types and attributes, in Cedar's schema syntax or in its JSON.
    /// The route table declares the actions and resource types that they leave out.
    pub fn schema(mut self, text: impl Into<String>) -> Self {
        self.repeats.set("Cedar's `schema`", &mut self.origins.schema, Origin::Text(text.into()));
        self
    }

    /// Like [`schema`](Self::schema), from a file.
    pub fn schema_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.repeats.set("Cedar's `schema`", &mut self.origins.schema, Origin::Path(path.into()));
        self
    }

    /// Static entities in Cedar's JSON. An entry for a `Workload` may only put it in groups.
    pub fn entities(mut self, json: impl Into<String>) -> Self {
        self.repeats.set("Cedar's `entities`", &mut self.origins.entities, Origin::Text(json.into()));
        self
    }

    /// Like [`entities`](Self::entities), from a file.
    pub fn entities_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.repeats.set("Cedar's `entities`", &mut self.origins.entities, Origin::Path(path.into()));
        self
    }

    /// Links of templates, as Cedar's own command writes them: a JSON list of `template_id`, `link_id` and `args`.
    pub fn links(mut self, json: impl Into<String>) -> Self {
        self.repeats.set("Cedar's `links`", &mut self.origins.links, Origin::Text(json.into()));
        self
    }

    /// Like [`links`](Self::links), from a file.
    pub fn links_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.repeats.set("Cedar's `links`", &mut self.origins.links, Origin::Path(path.into()));
        self
    }

    /// Candidate policies that are evaluated too, and decide nothing. The audit event tells where they differ.
    pub fn dry_run(mut self, text: impl Into<String>) -> Self {
        self.repeats.set("Cedar's `dry_run`", &mut self.dry_run, vec![Origin::Text(text.into())]);
        self
    }

    /// Like [`dry_run`](Self::dry_run), from a file or folder.
    pub fn dry_run_path(self, path: impl Into<PathBuf>) -> Self {
        self.dry_run_paths([path])
    }

    /// Like [`dry_run`](Self::dry_run), from several files and folders.
    pub fn dry_run_paths(mut self, paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        self.repeats.set("Cedar's `dry_run`", &mut self.dry_run, origins_at(paths));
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
        self.routes
            .push((Endpoint::Http { method: method.as_ref().to_owned(), path: path.into() }, requirement));
        self
    }

    /// Maps each of these routes.
    pub fn routes<S>(self, routes: &Routes<S>) -> Self {
        add_routes(self, DeclaredRoutes::of(routes))
    }

    /// Gives an authenticated caller 404 for an unknown path and 405 for a wrong method, as a router does.
    ///
    /// Axess answers in the router's place, so no handler or fallback runs. A path that the router has and
    /// the table lacks is still 403.
    pub fn answer_not_found(self) -> Self {
        Self { answers_not_found: true, ..self }
    }

    /// Maps a gRPC method, named as `package.Service/Method`.
    pub fn grpc(mut self, method: impl Into<String>, requirement: Requirement) -> Self {
        self.routes.push((Endpoint::Grpc(method.into()), requirement));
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
        self.repeats.set("`Cedar::route_with`", &mut self.route_fn, Arc::new(map));
        self
    }

    /// Asks `provider` on each request whose resource has this type. So a change in its data applies at once.
    ///
    /// A resource that it does not return is denied, unless the route says [`must_exist(false)`](Requirement::must_exist).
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
        let Self {
            origins,
            dry_run,
            routes,
            route_fn,
            matcher,
            answers_not_found,
            providers,
            clock,
            limits,
            deployment,
            repeats,
        } = self;
        repeats.check()?;
        limits.validate()?;
        let (mut routes, mut errors) = RouteTable::compile(&routes, route_fn, matcher);
        routes.answers_not_found = answers_not_found;
        let routes = Arc::new(routes);

        let surroundings = Surroundings { table: routes.clone(), limits, deployment: deployment.clone() };
        let enforced = Reloadable::new("policies", &clock);
        if let Err(error) = load::watch(&enforced, origins.clone(), surroundings.clone()) {
            return Err(ending_in(errors, error));
        }
        let mut candidate = None;
        if let Some(policies) = dry_run {
            let candidate = candidate.insert(Reloadable::new("dry-run policies", &clock));
            if let Err(error) = load::watch(candidate, PolicyOrigins { policies, ..origins }, surroundings) {
                return Err(ending_in(errors, with_context("dry run", error)));
            }
        }
        for (index, (kind, _)) in providers.iter().enumerate() {
            if enforced.last().is_none_or(|engine| engine.schema().resource_type(kind).is_none()) {
                errors.push(ConfigError::new(format!(
                    "a provider is set for {kind}, which is no action's resource type"
                )));
            } else if providers.iter().take(index).any(|(earlier, _)| earlier == kind) {
                errors.push(ConfigError::new(format!("{kind} has two providers; keep one")));
            }
        }
        combine(errors)?;
        Ok(Authorizer(Arc::new(AuthorizerState {
            enforced,
            candidate,
            routes,
            providers,
            clock,
            deployment,
        })))
    }

    fn new(policies: Vec<Origin>) -> Self {
        Self {
            origins: PolicyOrigins { policies, schema: None, entities: None, links: None },
            dry_run: None,
            routes: Vec::new(),
            route_fn: None,
            matcher: Matcher::default(),
            answers_not_found: false,
            providers: Vec::new(),
            clock: Clock::default(),
            limits: Limits::default(),
            deployment: None,
            repeats: Repeats::default(),
        }
    }
}

/// [`Cedar::routes`], for a table that has been parted from its router.
pub fn add_routes(cedar: Cedar, routes: &DeclaredRoutes) -> Cedar {
    routes
        .iter()
        .fold(cedar, |cedar, (method, path, requirement)| cedar.route(method, path, requirement.clone()))
}

/// Tells the warnings what the other layers admit, unless a config file has said more already.
pub fn with_deployment(cedar: Cedar, deployment: impl FnOnce() -> PossibleCallers) -> Cedar {
    Cedar { deployment: cedar.deployment.or_else(|| Some(Arc::new(deployment()))), ..cedar }
}

/// Lets the table have paths that axum's router cannot, because the authorization server matches them itself.
pub fn for_authz_server(cedar: Cedar) -> Cedar {
    Cedar { matcher: Matcher::AuthzServer, ..cedar }
}

/// For a policy author's case that has no provider to ask: each resource is taken to exist.
pub fn assume_resources_exist(cedar: Cedar) -> Cedar {
    let routes = cedar.routes.into_iter().map(|(endpoint, demand)| (endpoint, demand.assuming_existence()));
    Cedar { routes: routes.collect(), ..cedar }
}

/// Keeps the schema and the routes, and no other file.
pub fn with_schema_alone(cedar: Cedar) -> Cedar {
    let policies = vec![Origin::Text(String::new())];
    let origins = PolicyOrigins { policies, entities: None, links: None, ..cedar.origins };
    Cedar { origins, dry_run: None, ..cedar }
}

/// Puts the policies at `paths` in the place of the set's own, and of their links.
pub fn with_other_policies(cedar: Cedar, paths: &[PathBuf]) -> Cedar {
    let origins = PolicyOrigins { policies: origins_at(paths), links: None, ..cedar.origins };
    Cedar { origins, dry_run: None, ..cedar }
}

fn origins_at(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Vec<Origin> {
    paths.into_iter().map(|path| Origin::Path(path.into())).collect()
}

axess_core::opaque_debug!(Cedar);
