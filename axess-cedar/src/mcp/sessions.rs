//! Keeps each session of the protocol's older versions to the caller that has opened it.
//!
//! A server knows a session by its ID alone. Another caller who learnt that ID could read its stream, or answer the
//! server in its place.

use std::sync::{Arc, OnceLock};

use axess_core::{Reason, Rejection, call::Call, encoding::sha256};
use quick_cache::sync::Cache;
use serde_json::{Value, json};

use super::head::values_of;

const SESSION_ID: &str = "mcp-session-id";
const LAST_EVENT_ID: &str = "last-event-id";
/// Past this, those that are not in use are forgotten. Their clients get 404, which tells them to open another.
const MAX_SESSIONS: usize = 100_000;

type Digest = [u8; 32];

/// Who has opened a session. It stays the same with a new certificate or token.
#[derive(Clone, Copy, PartialEq)]
struct Owner {
    workload: Digest,
    /// The token's subject and the user, because one workload may serve several people.
    subject: Option<Digest>,
}

/// The owner of each session, by its ID. It takes no memory before the first.
#[derive(Clone, Default)]
pub(crate) struct Sessions(Arc<OnceLock<Cache<Digest, Owner>>>);

impl Sessions {
    /// Refuses a request in a session that is not its caller's.
    pub(crate) fn check(&self, call: &mut Call) -> Result<(), Rejection> {
        let has = |name| values_of(&call.parts.headers, name).next().is_some();
        // A server would replay that event's stream, whoever has asked for it.
        if has(LAST_EVENT_ID) && !has(SESSION_ID) {
            return Err(Reason::UnknownSession.because(
                "it resumes an MCP stream outside a session; if the server checks whose each stream is, set danger_unchecked_sessions on the route",
            ));
        }
        let ids = Vec::from_iter(values_of(&call.parts.headers, SESSION_ID).map(|id| sha256(id.as_bytes())));
        for id in ids {
            let caller = owner(call);
            match self.0.get().and_then(|owners| owners.get(&id)) {
                Some(owner) if owner == caller => {}
                // A workload gets its first token in a session when a tool needs a scope.
                Some(Owner { workload, subject: None }) if workload == caller.workload => {
                    self.hand_over(id, caller, call);
                }
                Some(_) | None => {
                    return Err(Reason::UnknownSession.because(
                        "this caller has not opened that MCP session in this process. Behind `axess authz`, or if replicas share \
                         sessions, turn the server's sessions off; if it checks their owners itself, set danger_unchecked_sessions on the route",
                    ));
                }
            }
        }
        Ok(())
    }

    /// Gives the session to its `next` owner, if the request reaches the server.
    fn hand_over(&self, id: Digest, next: Owner, call: &mut Call) {
        let sessions = self.clone();
        call.on_response(move |response| {
            if let Some(owners) = sessions.0.get() {
                owners.insert(id, next);
            }
            response
        });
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

fn owner(call: &Call) -> Owner {
    let workload = call.principal.as_ref().map(|caller| (caller.workload_id.as_str(), &caller.tenant_id));
    // A token about the workload itself, such as its JWT-SVID, names nobody else.
    let token =
        call.evidence.token.as_ref().filter(|token| workload.is_none_or(|(id, _)| id != token.subject));
    let subject = token.map(|token| (&token.issuer, &token.subject));
    let user = call.user().map(|user| (&user.issuer, &user.id));
    let digest = |names: Value| sha256(names.to_string().as_bytes());
    let has_subject = subject.is_some() || user.is_some();
    Owner { workload: digest(json!(workload)), subject: has_subject.then(|| digest(json!([subject, user]))) }
}
