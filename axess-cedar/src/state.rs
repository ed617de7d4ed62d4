//! What an [`Authorizer`](crate::Authorizer) and its layers share.

use std::sync::Arc;

use axess_core::{Clock, Reason, Rejection, call::Call};
use axess_reload::reloadable::Reloadable;

use crate::{entity::EntityProvider, mcp::Sessions, policy_set::PolicySet};

pub(crate) struct AuthorizerState {
    pub(crate) policies: Arc<Reloadable<PolicySet>>,
    /// Each with the resource type that it loads.
    pub(crate) providers: Vec<(String, Arc<dyn EntityProvider>)>,
    pub(crate) clock: Clock,
    pub(crate) mcp_message_bytes: usize,
    /// They outlast a reload.
    pub(crate) sessions: Sessions,
}

impl AuthorizerState {
    /// Asks the newest set. It takes no lock, and leaves alone the reference count that all threads share.
    pub(crate) fn with_newest<R>(
        &self,
        ask: impl FnOnce(&Arc<PolicySet>) -> Result<R, Rejection>,
    ) -> Result<R, Rejection> {
        self.policies.with_last(|newest| ask(newest.ok_or_else(no_policies)?))
    }

    /// Like [`with_newest`](Self::with_newest), for a request that the set `mapped_by` has mapped before a wait.
    pub(crate) fn with_newest_for<R>(
        &self,
        mapped_by: &Arc<PolicySet>,
        ask: impl FnOnce(&Arc<PolicySet>) -> Result<R, Rejection>,
    ) -> Result<R, Rejection> {
        self.with_newest(|newest| ask(if newest.can_take_over_from(mapped_by) { newest } else { mapped_by }))
    }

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
