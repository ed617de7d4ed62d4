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
pub(crate) type Name = (String, String);

#[derive(Default)]
pub(crate) struct Members {
    /// The attribute `tenant` of each entity that has it.
    tenants: BTreeMap<Name, String>,
    parents: BTreeMap<Name, BTreeSet<Name>>,
    /// By each entity that has members, all that are in it, directly or not.
    by_group: BTreeMap<Name, BTreeSet<Name>>,
    /// The entities that have other parents in the config that this is compared with.
    regrouped: BTreeSet<Name>,
    /// The solver takes a resource to be in one tenant, so these are always written too.
    in_several_tenants: BTreeSet<Name>,
}

impl Members {
    pub(crate) fn of(entities: &BTreeMap<EntityUid, Value>) -> Self {
        let parents = entities
            .iter()
            .map(|(uid, entry)| (name_of(uid), parents_in(entry).iter().map(name_of).collect()));
        let tenants = entities.iter().filter_map(|(uid, entry)| {
            let tenant = entry.pointer("/attrs/tenant")?;
            Some((name_of(uid), tenant.pointer("/__entity/id").unwrap_or(tenant).as_str()?.to_owned()))
        });
        let mut members = Self { tenants: tenants.collect(), parents: parents.collect(), ..Self::default() };
        let mut by_group = BTreeMap::<_, BTreeSet<_>>::new();
        for member in members.parents.keys() {
            for group in members.groups_of(member) {
                by_group.entry(group.clone()).or_default().insert(member.clone());
            }
        }
        members.by_group = by_group;
        members.in_several_tenants =
            members.parents.keys().filter(|entity| members.tenants_of(entity).len() > 1).cloned().collect();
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

    /// Each tenant that the entities file gives an entity: by its attribute or else an ancestor's, and as a parent.
    pub(crate) fn tenants_of(&self, entity: &Name) -> BTreeSet<&String> {
        let (groups, own) = (self.groups_of(entity), self.tenants.get(entity));
        let inherited = groups.iter().filter(|_| own.is_none()).filter_map(|group| self.tenants.get(*group));
        let parents = groups.iter().filter(|(kind, _)| kind == "Tenant").map(|(_, id)| id);
        parents.chain(inherited).chain(own).collect()
    }

    /// The static entities that have a tenant, each with whether its own attribute names it.
    pub(crate) fn with_tenant(&self) -> impl Iterator<Item = (&Name, bool)> {
        let with_tenant = self.parents.keys().filter(|entity| !self.tenants_of(entity).is_empty());
        with_tenant.map(|entity| (entity, self.tenants.contains_key(entity)))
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
            self.regrouped.contains(*member) || self.in_several_tenants.contains(*member) || {
                let count = counts.entry(&member.0).or_default();
                *count += 1;
                *count <= MAX_WRITTEN
            }
        })
    }

    pub(super) fn are_all_written(&self, group: &Name) -> bool {
        self.written(group).count() == self.all(group).count()
    }

    /// The types of the groups that some entity is in, directly or not, in only one of the two configs.
    pub(super) fn changed_group_types<'a>(&'a self, other: &'a Self) -> BTreeSet<&'a str> {
        let changed =
            self.regrouped.iter().flat_map(|entity| &self.groups_of(entity) ^ &other.groups_of(entity));
        changed.map(|(kind, _)| kind.as_str()).collect()
    }

    pub(super) fn regroups_other_than_workloads(&self) -> bool {
        self.regrouped.iter().any(|(kind, _)| kind != "Workload")
    }

    pub(super) fn in_several_tenants(&self) -> impl Iterator<Item = &Name> {
        self.in_several_tenants.iter()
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

/// The entries of an entities file, by their names.
pub(crate) fn by_uid(entries: Vec<Value>) -> BTreeMap<EntityUid, Value> {
    entries.into_iter().filter_map(|entry| Some((uid_in(entry.get("uid")?)?, entry))).collect()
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
