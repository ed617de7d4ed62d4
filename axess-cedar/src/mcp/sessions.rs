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

/// Whose a session is. It stays the same with a new certificate or token.
struct Owner {
    workload: Digest,
    /// The token's subject and the user, because one workload may serve several people. The first of them stays.
    subject: OnceLock<Digest>,
}

/// The owner of each session, by its ID. It takes no memory before the first.
#[derive(Clone, Default)]
pub(crate) struct Sessions(Arc<OnceLock<Cache<Digest, Arc<Owner>>>>);

/// A session with no subject yet, and the subject who asks in it. A workload gets its first token when a tool needs a scope.
pub(crate) struct Claim(Arc<Owner>, Digest);

impl Sessions {
    /// Refuses a request in a session that is not its caller's. Its claim must be settled before it is admitted.
    pub(crate) fn check(&self, call: &Call) -> Result<Option<Claim>, Rejection> {
        let mut ids = values_of(&call.parts.headers, SESSION_ID);
        let Some(id) = ids.next() else {
            // A server would replay that event's stream, whoever has asked for it.
            if values_of(&call.parts.headers, LAST_EVENT_ID).next().is_some() {
                return Err(Reason::UnknownSession.because(
                    "it resumes an MCP stream outside a session; if the server checks whose each stream is, set danger_unchecked_sessions on the route",
                ));
            }
            return Ok(None);
        };
        let (known, caller) =
            (self.0.get().and_then(|owners| owners.get(&sha256(id.as_bytes()))), owner(call));
        let known = known.filter(|known| known.workload == caller.workload && ids.all(|other| other == id));
        let known = known.ok_or_else(not_own)?;
        match (known.subject.get().copied(), caller.subject.into_inner()) {
            (None, Some(subject)) => Ok(Some(Claim(known, subject))),
            (of_session, of_caller) if of_session == of_caller => Ok(None),
            _ => Err(not_own()),
        }
    }

    /// Gives the caller the session that the server opens in its answer, if it opens one.
    pub(crate) fn watch_opening(&self, call: &mut Call) {
        let (sessions, owner) = (self.clone(), Arc::new(owner(call)));
        call.on_response(move |response| {
            for id in response.headers().get_all(SESSION_ID) {
                let owners = sessions.0.get_or_init(|| Cache::new(MAX_SESSIONS));
                let id = sha256(id.as_bytes());
                if !owners.contains_key(&id) {
                    owners.insert(id, owner.clone());
                }
            }
            response
        });
    }
}

impl Claim {
    /// Of several subjects who ask at once, only the first gets the session.
    pub(crate) fn settle(self) -> Result<(), Rejection> {
        let Self(owner, subject) = self;
        if *owner.subject.get_or_init(|| subject) == subject { Ok(()) } else { Err(not_own()) }
    }
}

fn not_own() -> Rejection {
    Reason::UnknownSession.because(
        "this caller has not opened that MCP session in this process. Behind `axess authz`, or if replicas share \
         sessions, turn the server's sessions off; if it checks their owners itself, set danger_unchecked_sessions on the route",
    )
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
    let subject = if has_subject { digest(json!([subject, user])).into() } else { OnceLock::new() };
    Owner { workload: digest(json!(workload)), subject }
}
