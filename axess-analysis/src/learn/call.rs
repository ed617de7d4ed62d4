//! What the events of one kind have in common, whatever their resources' IDs are.

use super::log::Event;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Call {
    /// `None` is an anonymous caller.
    pub(super) workload: Option<String>,
    /// The method and the route, or the path if it has none. For a check in a handler, the action and the type.
    pub(super) asked: String,
    pub(super) fate: Fate,
    pub(super) was_allowed: bool,
    /// Whether it is a message on an MCP route.
    pub(super) is_message: bool,
    /// The rest of what a policy can tell apart, so that each gets a test case of its own.
    pub(super) credentials: Vec<Option<String>>,
}

/// What becomes of a call.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fate {
    Permitted(Grant),
    NeedsNoPermit,
    CrossesTenant {
        needs_permit: bool,
    },
    /// By these policies.
    Forbidden(Vec<String>),
    /// For this cause, which no `permit` would mend.
    Refused(String),
    /// For this cause, no `permit` can be written that keeps the tenants apart.
    Unwritable(&'static str),
    /// A filter's event does not say which rows the caller should have got.
    List,
    /// With this outcome.
    Anonymous(String),
    Unmapped,
}

/// A `permit` for one workload, in Cedar's syntax.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Grant {
    /// The action's name.
    pub(super) name: String,
    pub(super) action: String,
    /// What the scope says after `resource`.
    pub(super) resource: String,
    pub(super) conditions: Vec<String>,
}

pub(super) struct Tally {
    pub(super) count: u64,
    pub(super) first: Event,
}

impl Call {
    pub(super) fn new(event: &Event, asked: String, fate: Fate) -> Self {
        let has = |value: &Option<String>| value.as_ref().map(|_| String::new());
        let Event { tenant, credential, token_issuer, client_id, binding, relay, scopes, .. } = event;
        let texts = [tenant, credential, token_issuer, client_id, binding, relay].map(Clone::clone);
        let others = [has(&event.user), has(&event.actor), Some(scopes.join(" "))];
        Self {
            workload: event.workload.clone(),
            asked,
            fate,
            was_allowed: event.is_allowed(),
            is_message: false,
            credentials: texts.into_iter().chain(others).collect(),
        }
    }
}
