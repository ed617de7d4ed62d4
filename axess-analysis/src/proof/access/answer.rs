//! What `axess access` has found.

use std::collections::BTreeMap;

use serde::Serialize;

/// The answer about one request or one caller.
#[derive(Debug, Serialize)]
pub struct Access {
    /// Whether the config maps the request, or admits the caller.
    pub known: bool,
    /// What a reader must know beside the routes.
    pub notes: Vec<String>,
    /// The request's route. Or each route, and each check in a handler, on which something permits the caller.
    pub routes: Vec<RouteAccess>,
}

/// Who gets in on one route.
#[derive(Debug, Serialize)]
pub struct RouteAccess {
    /// Its name in a report.
    pub route: String,
    /// Whether it needs no credential.
    pub public: bool,
    /// What the route asks of every request.
    pub requires: Vec<Condition>,
    /// A request is allowed if it meets one of these.
    pub permits: Vec<Clause>,
    /// It must also meet none of these.
    pub forbids: Vec<Clause>,
}

/// A policy, with what is left of its scope and conditions.
#[derive(Debug, PartialEq, Serialize)]
pub struct Clause {
    /// `None` is a route that needs no permit.
    pub policy: Option<String>,
    /// Its file and line.
    pub place: Option<String>,
    /// All of these must hold.
    pub conditions: Vec<Condition>,
    /// A caller whom the real layer has allowed by it.
    pub example: Option<String>,
    /// Why it is not known whether any request meets it.
    pub unknown: Option<String>,
}

/// One test.
#[derive(Debug, PartialEq, Serialize)]
pub struct Condition {
    /// In plain words.
    pub words: String,
    /// In Cedar's syntax.
    pub cedar: String,
    /// For each group that it asks about the caller, the members in the entities file. A provider may add others.
    pub members: BTreeMap<String, Vec<String>>,
}
