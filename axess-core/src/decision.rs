//! What the policies were asked, and what they answered. `axess-cedar` fills these, and audit events show them.

use std::sync::Arc;

use smol_str::SmolStr;

use crate::{deciding_policy::DecidingPolicies, rejection::Rejection};

/// What a policy set made of a request.
#[derive(Clone, Debug)]
pub struct Decision {
    target: Arc<Target>,
    verdict: Arc<Verdict>,
}

/// A request's action and resource. Most names are short enough to need no allocation.
#[derive(Clone, Debug)]
pub struct Target {
    /// The action's name.
    pub action: SmolStr,
    /// The resource's entity type.
    pub resource_type: SmolStr,
    /// The resource's ID. It usually comes from the URL, so it is the caller's text.
    pub resource_id: SmolStr,
    /// The tenant that the request names for the resource. That is only a claim.
    pub tenant: Option<SmolStr>,
}

/// The policies' answer. It does not name the target, so that many targets can share a cached one.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// Whether the request is permitted.
    pub allowed: bool,
    /// The names of the deciding policies.
    pub policies: Vec<String>,
    /// For a denial, the same with their annotations.
    pub forbids: DecidingPolicies,
    /// The errors that policies raised.
    pub errors: Vec<String>,
    /// The digest of the policy set.
    pub digest: Arc<str>,
}

/// What the policies made of the rows of a list.
#[derive(Debug)]
pub struct ListDecision {
    /// The rows' actions, with commas between them. An empty list has none.
    pub action: Option<String>,
    /// How many rows were asked about.
    pub rows: usize,
    /// How many of them are permitted.
    pub rows_allowed: usize,
    /// On how many the dry run's outcome differs.
    pub dry_run_rows: usize,
    /// The names of all policies that decided a row.
    pub policies: Vec<String>,
    /// The first error that a policy raised, with its row's resource. As a rejection, its text cannot start a new log line.
    pub first_error: Option<Rejection>,
    /// The digest of the policy set.
    pub digest: String,
}

impl Decision {
    /// Whether the policies allow the request.
    pub fn is_allowed(&self) -> bool {
        self.verdict.allowed
    }

    /// The action's name, such as `ReadInvoice`.
    pub fn action(&self) -> &str {
        &self.target.action
    }

    /// The resource in Cedar's syntax, such as `Invoice::"42"`.
    pub fn resource(&self) -> String {
        format!("{}::\"{}\"", self.target.resource_type, self.target.resource_id.escape_debug())
    }

    /// The deciding policies, each by its `@id` or else as `<file>#<position>`. An empty list means that nothing permits.
    pub fn policies(&self) -> &[String] {
        &self.verdict.policies
    }

    /// The errors that policies raised.
    pub fn errors(&self) -> &[String] {
        &self.verdict.errors
    }

    /// The SHA-256, in hex, of the policies, links, entities and schema that decided.
    pub fn digest(&self) -> &str {
        &self.verdict.digest
    }
}

impl Target {
    /// The target that a decision is about.
    pub fn of(decision: &Decision) -> &Self {
        &decision.target
    }
}

impl Verdict {
    /// The verdict that a decision holds.
    pub fn of(decision: &Decision) -> &Self {
        &decision.verdict
    }

    /// Joins the verdict to the target that it answers.
    pub fn into_decision(self: Arc<Self>, target: Arc<Target>) -> Decision {
        Decision { target, verdict: self }
    }
}
