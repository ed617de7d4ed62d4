//! Keeps each session of the protocol's older versions to the caller that has opened it.
//!
//! A server knows a session by its ID alone. Another caller who learnt that ID could read its stream, or answer the
//! server in its place.

use std::sync::{Arc, OnceLock};

use axess_core::{Reason, Rejection, call::Call, encoding::sha256};
use quick_cache::sync::Cache;
use serde_json::json;

use super::head::values_of;

const SESSION_ID: &str = "mcp-session-id";
/// Past this, those that are not in use are forgotten. Their clients get 404, which tells them to open another.
const MAX_SESSIONS: usize = 100_000;

type Digest = [u8; 32];

/// The owner of each session, by its ID. It takes no memory before the first.
#[derive(Clone, Default)]
pub(crate) struct Sessions(Arc<OnceLock<Cache<Digest, Digest>>>);

impl Sessions {
    /// Refuses a request in a session that is not its caller's.
    pub(crate) fn check(&self, call: &Call) -> Result<(), Rejection> {
        let is_own = |id: &[u8]| self.0.get().and_then(|owners| owners.get(&sha256(id))) == Some(owner(call));
        if values_of(&call.parts.headers, SESSION_ID).all(|id| is_own(id.as_bytes())) {
            return Ok(());
        }
        Err(Reason::UnknownSession.because(
            "this caller has not opened that MCP session in this process. Behind `axess authz`, or if replicas share \
             sessions, turn the server's sessions off; if it checks their owners itself, set danger_unchecked_sessions on the route",
        ))
    }

    /// Gives the caller the session that the server opens in its answer, if it opens one.
    pub(crate) fn watch_opening(&self, call: &mut Call) {
        let (sessions, owner) = (self.clone(), owner(call));
        call.on_response(move |response| {
            for id in response.headers().get_all(SESSION_ID) {
                let owners = sessions.0.get_or_init(|| Cache::new(MAX_SESSIONS));
                let id = sha256(id.as_bytes());
                if !owners.contains_key(&id) {
                    owners.insert(id, owner);
                }
            }
            response
        });
    }
}

/// It stays the same with a new certificate or token, and differs for each person whom one workload serves.
fn owner(call: &Call) -> Digest {
    let workload = call.principal.as_ref().map(|caller| (caller.workload_id.as_str(), &caller.tenant_id));
    let subject = call.evidence.token.as_ref().map(|token| (&token.issuer, &token.subject));
    let user = call.user().map(|user| (&user.issuer, &user.id));
    sha256(json!([workload, subject, user]).to_string().as_bytes())
}
