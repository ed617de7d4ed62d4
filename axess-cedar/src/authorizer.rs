//! The handle on loaded policies: its layers, and checks inside handlers.

use std::{iter, sync::Arc};

use axess_core::{
    ConfigError, ConfigErrorKind, Guard, Rejection, audit,
    call::Subject,
    error::{combine, from_typed},
    pipeline::Pipeline,
    protected_resource::CurrentScopes,
    stage::Stage,
};
use axess_reload::{Health, reloadable::Reloadable, source::Source};

use crate::{
    caller::Caller,
    due_check::note_check,
    entity::Access,
    policy_set::PolicySet,
    route::{Requirement, RouteError, RouteRule},
    stage::{CedarStage, Mapping},
    state::AuthorizerState,
};

/// Loaded policies. Clones share them, and a reload applies to the next request.
///
/// [`Cedar::build`](crate::Cedar::build) makes one. A handler uses it for a check that needs data which
/// the handler has loaded:
///
/// ```
/// use axess::{
///     Rejection,
///     cedar::{Access, Authorizer, Caller, Entity},
/// };
/// use axum::extract::{Path, State};
///
/// async fn refund(State(authorizer): State<Authorizer>, Path(id): Path<String>, caller: Caller) -> Result<(), Rejection> {
///     let invoice = Entity::new("Invoice", id).tenant("acme").attribute("amount", 250);
///     authorizer.check(&caller, Access::new("Refund", invoice)).await
/// }
/// # let _: axum::Router<Authorizer> = axum::Router::new().route("/{id}", axum::routing::post(refund));
/// ```
#[derive(Clone)]
pub struct Authorizer(pub(crate) Arc<AuthorizerState>);

impl Authorizer {
    /// A layer that authorizes each request by the route table and function. It goes behind a layer that authenticates.
    pub fn layer(&self) -> Guard {
        Pipeline { applies_route_table: true, ..self.pipeline(Mapping::RouteTable) }.into_guard()
    }

    /// A layer for a single route, behind a layer that authenticates. Its action must be in the schema.
    ///
    /// ```
    /// use axess::cedar::{Authorizer, Requirement};
    /// use axum::{Router, routing::get};
    ///
    /// fn routes(authorizer: &Authorizer) -> Result<Router, axess::ConfigError> {
    ///     let may_read = authorizer.route_layer(Requirement::new("ReadInvoice", r#"Invoice::"{id}""#))?;
    ///     Ok(Router::new().route("/invoices/{id}", get(async || "an invoice").layer(may_read)))
    /// }
    /// ```
    pub fn route_layer(&self, requirement: Requirement) -> Result<Guard, ConfigError> {
        Ok(self.pipeline(Mapping::Rule(self.compile(&requirement)?)).into_guard())
    }

    fn compile(&self, requirement: &Requirement) -> Result<Arc<RouteRule>, ConfigError> {
        let rule =
            RouteRule::compile(requirement).map_err(|error| from_typed(ConfigErrorKind::Setting, error))?;
        if rule.is_mcp() {
            return Err(from_typed(ConfigErrorKind::Setting, RouteError::McpOutsideTable));
        }
        if let Some((policies, target)) = self.0.policies.last().zip(rule.targets().first()) {
            policies
                .engine
                .schema()
                .check_route(target, rule.has_fixed_resource())
                .map_err(|error| from_typed(ConfigErrorKind::Policy, error))?;
        }

        Ok(Arc::new(rule))
    }

    /// Decides inside a handler, on a resource that it has just loaded. The error is a response.
    /// For the rows of a list, use [`filter`](Self::filter).
    ///
    /// The caller is judged as of now. One that a job has kept is refused once it is no longer
    /// [valid](axess_core::Validity), for example after a ban or the expiry of its credential.
    pub async fn check(&self, caller: &Caller, access: Access) -> Result<(), Rejection> {
        let mut call = caller.to_call(self.0.clock.now());
        call.subject = Subject::Check;
        let outcome = match self.0.judge_caller_again(&mut call).await {
            Ok(()) => self.pipeline(Mapping::Access(Box::new(access))).check(&mut call).await,
            Err(rejection) => Err(rejection),
        };
        audit::report(&call, outcome.as_ref().err());
        note_check(&call.parts.extensions);
        outcome
    }

    /// Reads the files now, without waiting for the watch. After an error the last good set stays.
    ///
    /// It blocks its thread while it loads, so in async code call it with `spawn_blocking`.
    pub fn reload(&self) -> Result<(), ConfigError> {
        combine(PolicySet::sources(self).filter_map(|source| source.reload().err()))
    }

    /// The age and last error of each policy set.
    pub fn health(&self) -> Health {
        PolicySet::sources(self).map(|source| source.status()).collect()
    }

    /// The whole schema, in Cedar's syntax.
    pub fn schema(&self) -> String {
        self.0.policies.last().map(|set| set.schema().to_owned()).unwrap_or_default()
    }

    /// The enforced set's digest, as in [`Decision::digest`](axess_core::Decision::digest).
    pub fn digest(&self) -> String {
        self.0.policies.last().map(|set| set.engine.digest().to_owned()).unwrap_or_default()
    }

    /// The names of the enforced policies and links, in the order of their files.
    pub fn policy_ids(&self) -> Vec<String> {
        self.0.policies.last().map(|set| set.engine.policy_names()).unwrap_or_default()
    }

    fn pipeline(&self, mapping: Mapping) -> Pipeline {
        let stage = Arc::new(CedarStage { state: self.0.clone(), mapping });
        Pipeline {
            stages: vec![stage],
            clock: self.0.clock.clone(),
            reports_admissions: true,
            ..Pipeline::default()
        }
    }
}

/// The scopes of the routes, for the metadata.
pub fn current_scopes(authorizer: Option<Authorizer>) -> CurrentScopes {
    Box::new(move || {
        let policies = authorizer.as_ref().and_then(|authorizer| authorizer.0.policies.last());
        policies.map(|set| set.table().scopes.iter().cloned().collect()).unwrap_or_default()
    })
}

/// The stage that applies one requirement to a fallback or a nested service.
pub fn service_stage(
    authorizer: &Authorizer,
    requirement: &Requirement,
) -> Result<Arc<dyn Stage>, ConfigError> {
    let mapping = Mapping::ServiceRule(authorizer.compile(requirement)?);
    Ok(Arc::new(CedarStage { state: authorizer.0.clone(), mapping }))
}

impl PolicySet {
    /// The source of the authorizer's current set.
    pub fn source(authorizer: &Authorizer) -> &Arc<Reloadable<Self>> {
        &authorizer.0.policies
    }

    /// That source and then the dry run's, which is looked up late, since a reload of the first may replace it.
    pub fn sources(authorizer: &Authorizer) -> impl Iterator<Item = Arc<dyn Source>> {
        let enforced = Self::source(authorizer);
        let dry_run = iter::once_with(|| Some(enforced.last()?.dry_run.clone()? as Arc<dyn Source>));
        iter::once(enforced.clone() as Arc<dyn Source>).chain(dry_run.flatten())
    }
}

axess_core::opaque_debug!(Authorizer);
