//! What an [`Authorizer`](crate::Authorizer) and its layers share.

use std::sync::Arc;

use axess_core::{Clock, Reason, Rejection, call::Call, callers::PossibleCallers};
use axess_reload::reloadable::Reloadable;

use crate::{engine::Engine, entity::EntityProvider, route::RouteTable};

pub(crate) struct AuthorizerState {
    pub(crate) enforced: Arc<Reloadable<Engine>>,
    /// The dry run's policies. They are a source of their own, so that a fault in them holds back no enforced change.
    pub(crate) candidate: Option<Arc<Reloadable<Engine>>>,
    pub(crate) routes: Arc<RouteTable>,
    /// Each with the resource type that it loads.
    pub(crate) providers: Vec<(String, Arc<dyn EntityProvider>)>,
    pub(crate) clock: Clock,
    pub(crate) deployment: Option<Arc<PossibleCallers>>,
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
}

/// The refusal while no policy set has loaded.
pub(crate) fn no_policies() -> Rejection {
    Reason::Unavailable.because("no policies")
}
