//! Which static entities are in which, and which of them are written into the rules.
//!
//! The solver is free to put any entity in any group, as a provider is. So a member that is not written is still
//! covered, and only an example may be the worse for it. The members in which two configs differ are always written.

use std::collections::{BTreeMap, BTreeSet};

use cedar_policy::EntityUid;
use serde_json::Value;

/// Of a larger group, this many members of each type are written.
pub(super) const MAX_WRITTEN: usize = 12;

/// An entity's type and ID.
pub(super) type Name = (String, String);

#[derive(Default)]
pub(super) struct Members {
    parents: BTreeMap<Name, BTreeSet<Name>>,
    /// By each entity that has members, all that are in it, directly or not.
    by_group: BTreeMap<Name, BTreeSet<Name>>,
    /// The entities that have other parents in the config that this is compared with.
    regrouped: BTreeSet<Name>,
}

impl Members {
    pub(super) fn of(entities: &BTreeMap<EntityUid, Value>) -> Self {
        let parents = entities
            .iter()
            .map(|(uid, entry)| (name_of(uid), parents_in(entry).iter().map(name_of).collect()));
        let mut members = Self { parents: parents.collect(), ..Self::default() };
        let mut by_group = BTreeMap::<_, BTreeSet<_>>::new();
        for member in members.parents.keys() {
            for group in members.groups_of(member) {
                by_group.entry(group.clone()).or_default().insert(member.clone());
            }
        }
        members.by_group = by_group;
        members
    }

    pub(super) fn compare_with(&mut self, other: &Self) {
        let differs = |name: &&Name| self.parents_of(name).ne(other.parents_of(name));
        self.regrouped = self.parents.keys().chain(other.parents.keys()).filter(differs).cloned().collect();
    }

    /// All that the entity is in, directly or not.
    pub(super) fn groups_of(&self, member: &Name) -> BTreeSet<&Name> {
        let (mut found, mut to_visit) = (BTreeSet::new(), Vec::from_iter(self.parents_of(member)));
        while let Some(group) = to_visit.pop() {
            if found.insert(group) {
                to_visit.extend(self.parents_of(group));
            }
        }
        found
    }

    /// These entities, and all that they are in.
    pub(super) fn with_groups(&self, members: Vec<Name>) -> BTreeSet<Name> {
        let groups: Vec<_> = members.iter().flat_map(|member| self.groups_of(member)).cloned().collect();
        members.into_iter().chain(groups).collect()
    }

    /// All that are in the group, directly or not, by type and then by ID.
    pub(super) fn all(&self, group: &Name) -> impl Iterator<Item = &Name> + use<'_> {
        self.by_group.get(group).into_iter().flatten()
    }

    pub(super) fn written(&self, group: &Name) -> impl Iterator<Item = &Name> + use<'_> {
        let mut counts = BTreeMap::<&str, usize>::new();
        self.all(group).filter(move |member| {
            self.regrouped.contains(*member) || {
                let count = counts.entry(&member.0).or_default();
                *count += 1;
                *count <= MAX_WRITTEN
            }
        })
    }

    pub(super) fn are_all_written(&self, group: &Name) -> bool {
        self.written(group).count() == self.all(group).count()
    }

    pub(super) fn regrouped_workloads(&self) -> impl Iterator<Item = &String> {
        self.regrouped.iter().filter(|(kind, _)| kind == "Workload").map(|(_, id)| id)
    }

    fn parents_of(&self, member: &Name) -> impl Iterator<Item = &Name> + use<'_> {
        self.parents.get(member).into_iter().flatten()
    }
}

pub(super) fn name_of(uid: &EntityUid) -> Name {
    (uid.type_name().to_string(), uid.id().unescaped().to_owned())
}

/// An entity's name in either of Cedar's JSON forms.
pub(super) fn uid_in(json: &Value) -> Option<EntityUid> {
    EntityUid::from_json(json.clone()).ok()
}

pub(super) fn is_workload(uid: &EntityUid) -> bool {
    uid.type_name().to_string() == "Workload"
}

pub(super) fn parents_in(entry: &Value) -> BTreeSet<EntityUid> {
    entry.get("parents").and_then(Value::as_array).into_iter().flatten().filter_map(uid_in).collect()
}
