//! What one HTTP request asks for, with the application's entities for it.

use std::sync::Arc;

use axess_core::{
    Decision, Reason, Rejection, User, WorkloadPrincipal, call::Call, decision::Target, error::with_causes,
    quoting::quote,
};

use crate::{
    context_values::ContextValues,
    engine::{Engine, Existence, ListMemo, Query},
    entity::{Access, Entity, EntityProvider},
    mcp::Arguments,
    route::{Params, Spellings},
    state::AuthorizerState,
};

/// A path with a wildcard can have several [spellings](Spellings), and all of them must be permitted.
pub(crate) struct AccessRequest {
    /// The resource under the path as it was sent.
    resource: Resource,
    /// One for each other spelling. It is empty if the resource does not depend on the path.
    other_resources: Vec<Resource>,
    /// They are not read until a route or a policy needs them.
    spellings: Option<Spellings>,
}

/// An action and its resource.
pub(crate) struct Resource {
    target: Arc<Target>,
    /// Whether only its name is known, so that a provider is asked for the rest.
    needs_loading: bool,
    entities: Vec<Entity>,
    context: ContextValues,
    arguments: Option<Arguments>,
    /// `None` means that neither the route nor a provider has said anything.
    existence: Option<Existence>,
}

/// One policy set's answer.
pub(crate) struct Outcome {
    pub(crate) decision: Decision,
    /// The path that was denied, if it is not the one that was sent.
    pub(crate) denied_spelling: Option<String>,
}

impl AccessRequest {
    /// For a resource that does not depend on the path.
    pub(crate) fn for_resource(resource: Resource, spellings: Option<Spellings>) -> Self {
        Self { resource, other_resources: Vec::new(), spellings }
    }

    /// For a resource that `name_resource` reads from the route's parameters.
    pub(crate) fn for_each_spelling(
        spellings: Option<Spellings>,
        name_resource: impl Fn(&Params) -> Result<Resource, Rejection>,
    ) -> Result<Self, Rejection> {
        let Spellings { as_sent, others } = spellings.as_ref().unwrap_or(Spellings::UNREAD);
        let resource = name_resource(as_sent)?;
        let mut other_resources = Vec::new();
        for params in others {
            other_resources.push(name_resource(params)?);
        }
        Ok(Self { resource, other_resources, spellings })
    }

    pub(crate) fn needs_provider(&self, state: &AuthorizerState) -> bool {
        std::iter::once(&self.resource)
            .chain(&self.other_resources)
            .any(|resource| resource.provider(state).is_some())
    }

    /// Asks the providers for each resource.
    pub(crate) async fn load(
        &mut self,
        state: &AuthorizerState,
        caller: &WorkloadPrincipal,
        user: Option<&User>,
    ) -> Result<(), Rejection> {
        for resource in std::iter::once(&mut self.resource).chain(&mut self.other_resources) {
            resource.load(state, caller, user).await?;
        }
        Ok(())
    }

    /// The first denial among the spellings, or else the decision on the path as it was sent.
    pub(crate) fn decide(
        &mut self,
        engine: &Engine,
        call: &mut Call,
        list: Option<&mut ListMemo>,
    ) -> Result<Outcome, Rejection> {
        if engine.reads_path() && self.spellings.is_none() {
            self.spellings = Some(Spellings::of_path(&mut call.parts)?);
        }
        let Spellings { as_sent, others } = self.spellings.as_ref().unwrap_or(Spellings::UNREAD);
        let decision = self.resource.decide(engine, as_sent, call, list)?;
        if decision.is_allowed() {
            for (index, params) in others.iter().enumerate() {
                let resource = self.other_resources.get(index).unwrap_or(&self.resource);
                // Another spelling has another context, so it cannot use the list's.
                let decision = resource.decide(engine, params, call, None)?;
                if !decision.is_allowed() {
                    return Ok(Outcome { decision, denied_spelling: Some(params.path(&call.parts)) });
                }
            }
        }
        Ok(Outcome { decision, denied_spelling: None })
    }

    /// The path's spellings, for the next row of a list.
    pub(crate) fn into_spellings(self) -> Option<Spellings> {
        self.spellings
    }
}

impl Resource {
    /// The resource that a route names.
    pub(crate) fn of_route(target: Arc<Target>, must_exist: Option<bool>) -> Self {
        let existence = must_exist.map(Existence::from_must_exist);
        let (entities, context) = (Vec::new(), ContextValues::new());
        Self { target, needs_loading: true, entities, context, arguments: None, existence }
    }

    /// The resource that an MCP message names.
    pub(crate) fn of_message(target: Target, arguments: Option<Arguments>) -> Self {
        Self { arguments, ..Self::of_route(Arc::new(target), None) }
    }

    /// The resource that the application describes.
    pub(crate) fn of_access(access: Access) -> Self {
        let Access { action, resource, related: mut entities, must_exist, context } = access;
        let target = Arc::new(Target {
            action: action.into(),
            resource_type: resource.kind.as_str().into(),
            resource_id: resource.id.as_str().into(),
            tenant: resource.tenant.as_deref().map(Into::into),
        });
        let needs_loading = resource.is_name_only();
        if !needs_loading {
            entities.push(resource);
        }
        Self {
            target,
            needs_loading,
            entities,
            context,
            arguments: None,
            existence: must_exist.map(Existence::from_must_exist),
        }
    }

    fn provider<'a>(&self, state: &'a AuthorizerState) -> Option<&'a dyn EntityProvider> {
        if self.needs_loading { state.provider(&self.target.resource_type) } else { None }
    }

    async fn load(
        &mut self,
        state: &AuthorizerState,
        caller: &WorkloadPrincipal,
        user: Option<&User>,
    ) -> Result<(), Rejection> {
        let Some(provider) = self.provider(state) else { return Ok(()) };
        let loading = match user {
            Some(user) => provider.entities_for_user(caller, user, &self.target.resource_id),
            None => provider.entities(caller, &self.target.resource_id),
        };
        let loaded = loading.await.map_err(|error| {
            Reason::Unavailable.because(format!("the entity provider failed: {}", with_causes(&*error)))
        })?;
        if !loaded.iter().any(|entity| entity.is_resource_of(&self.target)) {
            // The provider may have read `07` as `7`, and the handler would then act on that other entity.
            if let Some(other) = loaded.iter().find(|entity| entity.kind == *self.target.resource_type) {
                return Err(Reason::Forbidden.because(format!(
                    "asked for {kind}::{}, the provider returned {kind}::{} and not that resource",
                    quote(&self.target.resource_id),
                    quote(&other.id),
                    kind = other.kind,
                )));
            }
        }
        // Otherwise the URL alone would put a row that the provider does not know in the caller's tenant.
        self.existence.get_or_insert(Existence::Required);
        self.entities.extend(loaded);
        Ok(())
    }

    fn decide(
        &self,
        engine: &Engine,
        params: &Params,
        call: &Call,
        list: Option<&mut ListMemo>,
    ) -> Result<Decision, Rejection> {
        let query = Query {
            call,
            principal: call.principal.as_ref().ok_or_else(|| call.evidence.no_credential())?,
            target: &self.target,
            params,
            entities: &self.entities,
            context: &self.context,
            arguments: self.arguments.as_ref(),
            existence: self.existence.unwrap_or(Existence::Assumed),
        };
        let verdict = match list {
            Some(memo) => engine.decide_row(&query, memo)?,
            None => engine.decide(&query)?,
        };
        Ok(verdict.into_decision(self.target.clone()))
    }
}
