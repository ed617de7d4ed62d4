//! What an [`Authorizer`](crate::Authorizer) and its layers share.

use std::{fmt, sync::Arc};

use axess_core::{Clock, Reason, Rejection, call::Call};
use axess_reload::reloadable::Reloadable;

use crate::{
    engine::Engine,
    entity::EntityProvider,
    route::{RouteRule, RouteTable},
};

pub(crate) struct AuthorizerState {
    pub(crate) enforced: Arc<Reloadable<Engine>>,
    /// The dry run's policies. They are a source of their own, so that a fault in them holds back no enforced change.
    pub(crate) candidate: Option<Arc<Reloadable<Engine>>>,
    pub(crate) routes: Arc<RouteTable>,
    /// Each with the resource type that it loads.
    pub(crate) providers: Vec<(String, Arc<dyn EntityProvider>)>,
    pub(crate) clock: Clock,
}

impl AuthorizerState {
    pub(crate) fn provider(&self, resource_type: &str) -> Option<&dyn EntityProvider> {
        self.providers.iter().find(|(own_type, _)| own_type == resource_type).map(|(_, provider)| &**provider)
    }

    /// Refuses a handler's caller that is no longer valid. Its request may be long past.
    pub(crate) async fn judge_caller_again(&self, call: &mut Call) -> Result<(), Rejection> {
        call.evidence.validity().check().await?;
        // The check may have waited for an issuer.
        call.now = self.clock.now();
        Ok(())
    }

    /// Warns about a route on which the URL alone could put a missing resource in a tenant.
    pub(crate) fn warn_if_must_exist_is_unset(&self, route: &dyn fmt::Display, rule: &RouteRule) {
        if let Some(target) = rule.target()
            && target.tenant.is_some()
            && rule.must_exist.is_none()
            && self.provider(&target.resource_type).is_some()
        {
            tracing::warn!(
                target: "axess",
                "{route}: on a POST or PUT, a resource that the provider of {} lacks is taken to be in the route's \
                 tenant; set must_exist to true, or to false if the route creates its resource",
                target.resource_type,
            );
        }
    }
}

/// The refusal while no policy set has loaded.
pub(crate) fn no_policies() -> Rejection {
    Reason::Unavailable.because("no policies")
}
