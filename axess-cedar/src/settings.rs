//! The settings for authorization as plain data, and how they are started.

use std::{path::PathBuf, sync::Arc};

use axess_core::{
    Clock, ConfigError, Limits,
    callers::PossibleCallers,
    error::{combine, ending_in},
    repeats::Repeats,
    token::TokenDemand,
};
use axess_reload::reloadable::Reloadable;

pub use crate::watch::{Redefine, Redefinition};
use crate::{
    authorizer::Authorizer,
    entity::EntityProvider,
    load::{Origin, PolicyOrigins},
    policy_set::Definition,
    route::{DeclaredRoutes, Endpoint, Matcher, Requirement, RouteFn, RouteTable},
    state::AuthorizerState,
    watch::Watch,
};

/// What a [`Cedar`](crate::Cedar) has been told.
#[derive(Clone)]
pub struct CedarSettings {
    pub(crate) origins: PolicyOrigins,
    pub(crate) dry_run: Option<Vec<Origin>>,
    /// The route table.
    pub routes: Vec<(Endpoint, Requirement)>,
    pub(crate) route_fn: Option<Arc<RouteFn>>,
    /// Who matches requests to the routes' paths.
    pub matcher: Matcher,
    pub(crate) answers_not_found: bool,
    /// Each with the resource type that it loads.
    pub providers: Vec<(String, Arc<dyn EntityProvider>)>,
    /// The clock behind `context.request.time`.
    pub clock: Clock,
    /// The bounds of the decision caches.
    pub limits: Limits,
    pub(crate) repeats: Repeats,
}

impl CedarSettings {
    pub(crate) fn new(policies: Vec<Origin>) -> Self {
        Self {
            origins: PolicyOrigins { policies, schema: None, entities: None, links: None, replaced: None },
            dry_run: None,
            routes: Vec::new(),
            route_fn: None,
            matcher: Matcher::default(),
            answers_not_found: false,
            providers: Vec::new(),
            clock: Clock::default(),
            limits: Limits::default(),
            repeats: Repeats::default(),
        }
    }

    /// Adds the routes that a program has declared with its router.
    pub fn add_routes(&mut self, declared: &DeclaredRoutes) {
        for (method, path, requirement) in declared.iter() {
            let endpoint = Endpoint::Http { method: (*method).to_owned(), path: path.clone() };
            self.routes.push((endpoint, requirement.clone()));
        }
    }

    /// The most that any route asks of a token.
    pub fn highest_token_demand(&self) -> TokenDemand {
        let of_tools = self.routes.iter().any(|(_, requirement)| !requirement.tool_scopes.is_empty());
        let of_routes = self.routes.iter().map(|(_, requirement)| requirement.token_demand());
        of_routes.chain(of_tools.then_some(TokenDemand::AnyToken)).max().unwrap_or(TokenDemand::Nothing)
    }

    /// Whether some route is an MCP route.
    pub fn has_mcp_route(&self) -> bool {
        self.routes.iter().any(|(_, requirement)| requirement.is_mcp())
    }

    /// For a policy author's case that has no provider to ask: each resource is taken to exist.
    pub fn assume_resources_exist(&mut self) {
        for (_, requirement) in &mut self.routes {
            *requirement = requirement.clone().assuming_existence();
        }
    }

    /// Keeps the schema and the routes, and no other file.
    pub fn keep_only_schema(&mut self) {
        self.origins = self.origins.clone().with_policies(vec![Origin::Text(String::new())]);
        (self.origins.entities, self.origins.links, self.dry_run) = (None, None, None);
    }

    /// Puts the policies at `paths` in the place of the set's own, and of their links.
    pub fn replace_policies(&mut self, paths: &[PathBuf]) {
        self.origins = self.origins.clone().with_policies(origins_at(paths));
        (self.origins.links, self.dry_run) = (None, None);
    }

    /// Loads the files, and watches them. `callers` are those of the layers in front, if they are known.
    pub fn start(
        self,
        callers: Option<PossibleCallers>,
        redefine: Option<Redefine>,
    ) -> Result<Authorizer, ConfigError> {
        self.repeats.check()?;
        self.limits.validate()?;
        let (definition, mut errors) = self.define_despite_faults();
        let Self { providers, clock, limits, .. } = self;
        let provided_types: Vec<_> = providers.iter().map(|(kind, _)| kind.clone()).collect();
        for (index, kind) in provided_types.iter().enumerate() {
            if provided_types.iter().take(index).any(|earlier| earlier == kind) {
                errors.push(ConfigError::new(format!("{kind} has two providers; keep one")));
            }
        }
        let policies = Reloadable::new("policies", &clock);
        let mcp_message_bytes = limits.mcp_message_bytes;
        let watch = Watch { limits, callers: callers.map(Arc::new), provided_types };
        if let Err(error) = watch.start(&policies, Arc::new(definition), redefine) {
            return Err(ending_in(errors, error));
        }
        combine(errors)?;
        Ok(Authorizer(Arc::new(AuthorizerState {
            policies,
            providers,
            clock,
            mcp_message_bytes,
            sessions: Default::default(),
        })))
    }

    /// The part of the settings that can be replaced while serving.
    pub fn define(&self) -> Result<Definition, ConfigError> {
        self.repeats.check()?;
        let (definition, errors) = self.define_despite_faults();
        combine(errors).map(|()| definition)
    }

    /// The definition with the good routes, and the faults of the others.
    fn define_despite_faults(&self) -> (Definition, Vec<ConfigError>) {
        let (mut routes, errors) = RouteTable::compile(&self.routes, self.route_fn.clone(), self.matcher);
        routes.answers_not_found = self.answers_not_found;
        (
            Definition {
                routes: Arc::new(routes),
                origins: self.origins.clone(),
                dry_run: self.dry_run.clone(),
            },
            errors,
        )
    }
}

pub(crate) fn origins_at(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Vec<Origin> {
    paths.into_iter().map(|path| Origin::Path(path.into())).collect()
}

axess_core::opaque_debug!(CedarSettings);
