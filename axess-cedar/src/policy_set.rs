//! The routes and the policies that were loaded together.
//!
//! A route of one version with the policies of another could admit a caller whom both versions refuse. So a request
//! is decided by the newest policies that were loaded with the route table that has mapped it.
//!
//! The rest of the config is of a version too, and changes only at a restart. An edit may move a protection there,
//! such as a `forbid` that becomes a ban. So until that restart, each earlier set stays as a *ceiling*, and must
//! admit a request too. On a route that it does not have, only its `forbid`s about the caller apply.

use std::{collections::BTreeSet, sync::Arc};

use axess_reload::reloadable::Reloadable;
use cedar_policy::EntityUid;
use http::request::Parts;
use serde_json::Value;

use crate::{
    analysis::PlacedPolicy,
    engine::Engine,
    load::{Origin, PolicyOrigins},
    route::{RouteSummary, RouteTable},
};

/// Each can cost a request one more decision.
const MAX_CEILINGS: usize = 16;

/// The route table, and where the policies' files are. In a config file it is the `[cedar]` table.
pub struct Definition {
    pub(crate) routes: Arc<RouteTable>,
    pub(crate) origins: PolicyOrigins,
    pub(crate) dry_run: Option<Vec<Origin>>,
}

/// A [`Definition`] with its files loaded. It never changes: a reload makes a new one.
pub struct PolicySet {
    pub(crate) definition: Arc<Definition>,
    pub(crate) engine: Arc<Engine>,
    /// It is a source of its own, so that a fault in its files holds back no enforced change.
    pub(crate) dry_run: Option<Arc<DryRun>>,
    /// The last set that fitted the rest of the running config, and those since. It is empty if this one fits.
    pub(crate) ceilings: Vec<Arc<PolicySet>>,
    /// Whether it has the routes of the start and no ceiling, as every set before it had.
    pub(crate) is_as_at_start: bool,
}

/// The dry run's policies. `None` means that they have not loaded yet.
pub(crate) type DryRun = Reloadable<Option<Engine>>;

/// The set whose routes the `axess` command has matched a request to. The command puts it in the extensions.
#[derive(Clone, Debug)]
pub struct MatchedWith {
    /// That set.
    pub policies: Arc<PolicySet>,
    /// Whether one of its ceilings has another route for the request, and so cannot judge this match.
    pub is_rerouted: bool,
}

/// One action of the schema.
#[derive(Debug)]
pub struct ActionSummary {
    /// Its [name](crate::action_name).
    pub name: String,
    /// The same in Cedar's terms.
    pub uid: EntityUid,
    /// The groups that it is in, directly or not.
    pub groups: Vec<EntityUid>,
    /// The types that Axess can ask about it for. A group has none.
    pub resource_types: BTreeSet<String>,
    /// The members of its context that the application supplies.
    pub own_context: BTreeSet<String>,
}

impl PolicySet {
    /// Sets that were loaded with the same route table share this.
    pub fn definition(&self) -> &Arc<Definition> {
        &self.definition
    }

    /// The route table, in the order in which it was given.
    pub fn routes(&self) -> Vec<RouteSummary> {
        self.table().summaries()
    }

    /// The policies and the linked templates.
    pub fn policies(&self) -> &[PlacedPolicy] {
        &self.engine.policies
    }

    /// Whether its files have a template, linked or not.
    pub fn has_templates(&self) -> bool {
        self.engine.has_templates
    }

    /// The whole schema, in Cedar's syntax.
    pub fn schema(&self) -> &str {
        &self.engine.schema().text
    }

    /// The entity types that the user's schema declares.
    pub fn own_types(&self) -> &BTreeSet<String> {
        &self.engine.schema().own_types
    }

    /// Every action, groups included.
    pub fn actions(&self) -> impl Iterator<Item = ActionSummary> {
        self.engine.schema().actions().map(|(name, action)| ActionSummary {
            name: name.to_owned(),
            uid: action.uid.clone(),
            groups: action.groups.clone(),
            resource_types: action
                .resource_types
                .iter()
                .filter(|_| action.obstacle.is_none())
                .cloned()
                .collect(),
            own_context: action.own_context.clone(),
        })
    }

    /// The static entities, in Cedar's JSON.
    pub fn entities(&self) -> Result<Vec<Value>, axess_core::BoxError> {
        Ok(self.engine.entities().to_json()?)
    }

    /// The type of `context.user.entity`, if some policy reads that.
    pub fn read_user_type(&self) -> Option<String> {
        let types = self.engine.schema().user_types.as_ref().filter(|_| self.engine.reads_user_entity())?;
        Some(types.user.to_string())
    }

    /// Whether some policy reads the path or a parameter.
    pub fn reads_path(&self) -> bool {
        self.engine.reads_path()
    }

    /// Whether one that is [about the caller](PlacedPolicy::is_about_caller) does.
    pub fn caller_forbids_read_path(&self) -> bool {
        self.engine.caller_forbids_read_path()
    }

    /// The earlier sets that must admit a request too.
    pub fn ceilings(&self) -> &[Arc<Self>] {
        &self.ceilings
    }

    /// The ceilings of the next set, if that does not fit the running config. The first always stays.
    pub(crate) fn ceilings_of_next(&self) -> Vec<Arc<Self>> {
        let (definition, engine) = (self.definition.clone(), self.engine.clone());
        // The copy has no ceilings of its own, so that one which is dropped here is freed.
        let copy = Self { definition, engine, dry_run: None, ceilings: Vec::new(), is_as_at_start: false };
        let mut ceilings = [self.ceilings.as_slice(), &[Arc::new(copy)]].concat();
        if ceilings.len() > MAX_CEILINGS {
            ceilings.remove(1);
        }
        ceilings
    }

    /// The set by whose routes the `axess` command has matched the request, if this one cannot take over from it.
    pub(crate) fn earlier_match<'a>(&self, request: &'a Parts) -> Option<&'a Arc<Self>> {
        let MatchedWith { policies, .. } = request.extensions.get()?;
        (!self.can_take_over_from(policies)).then_some(policies)
    }

    /// Whether it may decide a request that `earlier` has begun to judge.
    pub(crate) fn can_take_over_from(&self, earlier: &Self) -> bool {
        Arc::ptr_eq(&self.definition, &earlier.definition) && self.ceilings.is_empty()
    }

    pub(crate) fn table(&self) -> &RouteTable {
        &self.definition.routes
    }

    /// What `ask` finds with the dry run's policies, if there are any.
    pub(crate) fn with_dry_run<R>(&self, ask: impl FnOnce(&Engine) -> Option<R>) -> Option<R> {
        self.dry_run.as_ref()?.with_last(|loaded| ask(Option::as_ref(loaded?)?))
    }
}

axess_core::opaque_debug!(Definition, PolicySet);
