//! Entities from a file or from the application, checked against the schema.

mod direct;
mod error;
mod hierarchy;
mod provided;
mod stored;

use std::collections::HashSet;

use axess_core::json;
use cedar_policy::{Entity, EntityUid};
use error::from_cedar;
use foldhash::HashMap;
use provided::ProvidedEntity;
use serde_json::{Value, json};
use stored::{parse_parents, parse_uid};

use crate::{schema::Schema, workload_id::check_spelling};

pub(crate) use error::EntityError;
pub(crate) use stored::{References, StatedTenant, StoredEntity};

#[derive(Default)]
pub(crate) struct EntityStore {
    /// Every entity but the workloads.
    pub(crate) entities: HashMap<EntityUid, StoredEntity>,
    /// The groups of each workload. A workload's entity is made from its credential, so data can only add to it.
    pub(crate) workload_groups: HashMap<EntityUid, HashSet<EntityUid>>,
    /// Of those workloads, the ones with attributes or tags that the user's schema adds to `Workload`.
    pub(crate) workload_data: HashMap<EntityUid, StoredEntity>,
}

impl EntityStore {
    /// The entries of an entities file, which no schema has checked yet.
    pub(crate) fn parse_entries(text: &str) -> Result<Vec<Value>, EntityError> {
        let Value::Array(entries) = json::parse(text.as_bytes())? else { return Err(EntityError::NotAList) };
        Ok(entries)
    }

    /// The static entities in `entries`, and the schema's actions.
    pub(crate) fn new(entries: Vec<Value>, schema: &Schema) -> Result<Self, EntityError> {
        let mut store = Self::default();
        for entry in entries {
            store.add(entry, schema)?;
        }
        // This finds a cycle of parents now, and not during a request.
        hierarchy::check(&store.entities)?;
        for action in schema.cedar.action_entities().map_err(from_cedar)? {
            let (uid, stored) = (action.uid(), StoredEntity::new(action)?);
            // An action in no group tells Cedar nothing, and each entity costs time on an uncached decision.
            if !stored.parents.is_empty() {
                store.entities.insert(uid, stored);
            }
        }
        Ok(store)
    }

    /// Adds one entity in Cedar's JSON.
    fn add(&mut self, entry: Value, schema: &Schema) -> Result<(), EntityError> {
        let has_null_tenant = entry.pointer("/attrs/tenant").is_some_and(Value::is_null);
        match self.read(entry, schema)? {
            Some(stored) if has_null_tenant => {
                self.insert(StoredEntity { tenant: StatedTenant::Null, ..stored })
            }
            Some(stored) => self.insert(stored),
            None => Ok(()),
        }
    }

    /// Adds one of the application's entities. `named_tenant` is the one that the request names for it.
    pub(crate) fn add_provided(
        &mut self,
        entity: &crate::entity::Entity,
        named_tenant: Option<&str>,
        schema: &Schema,
    ) -> Result<(), EntityError> {
        let provided = ProvidedEntity::new(entity, named_tenant, &schema.entity_types)?;
        let stored = match direct::build(&provided, &schema.entity_types) {
            Some(built) => Some(built),
            None => self.read(provided.to_json(), schema)?,
        };
        match stored {
            Some(stored) => {
                self.insert(StoredEntity { tenant: provided.stated_tenant(stored.tenant), ..stored })
            }
            None => Ok(()),
        }
    }

    /// Refuses a very long chain among the application's entities. A request with a few of them pays nothing.
    pub(crate) fn check_chains(&self) -> Result<(), EntityError> {
        if self.entities.len() > hierarchy::MAX_CHAIN { hierarchy::check(&self.entities) } else { Ok(()) }
    }

    fn insert(&mut self, stored: StoredEntity) -> Result<(), EntityError> {
        match self.entities.insert(stored.entity.uid(), stored) {
            Some(earlier) => Err(EntityError::Repeated(Box::new(earlier.entity.uid()))),
            None => Ok(()),
        }
    }

    /// Has Cedar read an entry. `None` means that it was a workload's, and has been added.
    fn read(&mut self, entry: Value, schema: &Schema) -> Result<Option<StoredEntity>, EntityError> {
        let mut entry = json::without_nulls(entry);
        let members = entry.as_object_mut().ok_or(EntityError::NotAnObject)?;
        // Cedar would pass over a misspelt `parents`, and the entity would silently be in no group.
        if let Some(key) =
            members.keys().find(|key| !["uid", "attrs", "parents", "tags"].contains(&key.as_str()))
        {
            return Err(EntityError::UnknownKey(key.clone()));
        }
        members.entry("attrs").or_insert(json!({}));
        members.entry("parents").or_insert(json!([]));
        let uid = parse_uid(entry.get("uid").ok_or(EntityError::NoUid)?)?;
        if has_type(&uid, "Workload") {
            return self.add_workload(uid, entry, schema).map(|()| None);
        }
        if uid.type_name().basename() == "Workload" {
            return Err(EntityError::WorkloadInNamespace(Box::new(uid)));
        }
        let entity = Entity::from_json_value(entry, Some(&schema.cedar)).map_err(from_cedar)?;
        StoredEntity::new(entity).map(Some)
    }

    /// Whether it has an entry for this entity or workload.
    pub(crate) fn contains(&self, uid: &EntityUid) -> bool {
        self.entities.contains_key(uid) || self.workload_groups.contains_key(uid)
    }

    pub(crate) fn uids(&self) -> impl Iterator<Item = &EntityUid> {
        self.entities.keys().chain(self.workload_groups.keys())
    }

    /// The entities that some entity or workload is in.
    pub(crate) fn parents(&self) -> impl Iterator<Item = &EntityUid> {
        self.entities
            .values()
            .flat_map(|stored| &stored.parents)
            .chain(self.workload_groups.values().flatten())
    }

    /// The entities that its entries point to, as parents or in their data. Some come more than once.
    pub(crate) fn targets(&self) -> impl Iterator<Item = &EntityUid> {
        let with_data = self.entities.values().chain(self.workload_data.values());
        self.parents().chain(with_data.flat_map(|stored| stored.references.all()))
    }

    /// Every entity that it names in any way.
    pub(crate) fn mentions(&self) -> impl Iterator<Item = &EntityUid> {
        self.uids().chain(self.targets())
    }

    /// Each entity and workload in Cedar's JSON, without the schema's actions.
    pub(crate) fn to_json(&self) -> Result<Vec<Value>, EntityError> {
        let mut entries = Vec::new();
        for (_, stored) in self.entities.iter().filter(|(uid, _)| uid.type_name().basename() != "Action") {
            let mut entry = stored.entity.to_json_value().map_err(from_cedar)?;
            if let (StatedTenant::Null, Some(Value::Object(attributes))) =
                (&stored.tenant, entry.get_mut("attrs"))
            {
                attributes.insert("tenant".into(), Value::Null);
            }
            entries.push(entry);
        }
        let name =
            |uid: &EntityUid| json!({ "type": uid.type_name().to_string(), "id": uid.id().unescaped() });
        for (uid, groups) in &self.workload_groups {
            let data = match self.workload_data.get(uid) {
                Some(stored) => stored.entity.to_json_value().map_err(from_cedar)?,
                None => Value::Null,
            };
            let parents: Vec<_> = groups.iter().map(name).collect();
            entries.push(json::without_nulls(
                json!({ "uid": name(uid), "parents": parents, "attrs": data.get("attrs"), "tags": data.get("tags") }),
            ));
        }
        Ok(entries)
    }

    /// Data must not be able to move a workload into another tenant, or change what its credential says.
    fn add_workload(&mut self, uid: EntityUid, entry: Value, schema: &Schema) -> Result<(), EntityError> {
        check_spelling(uid.id().unescaped())?;
        let parents = parse_parents(&entry)?;
        let is_empty = |key| entry.get(key).is_none_or(|members| *members == json!({}));
        let has_data = !is_empty("attrs") || !is_empty("tags");
        let is_group = |parent: &EntityUid| schema.workload_parents.contains(&parent.type_name().to_string());
        if (has_data && schema.application.is_none()) || !parents.iter().all(is_group) {
            let types: Vec<_> = schema.workload_parents.iter().map(String::as_str).collect();
            return Err(EntityError::WorkloadWithData(Box::new(uid), types.join(" or ")));
        }
        if has_data {
            // In this schema a workload has none of our attributes, so data cannot set them.
            let entity = Entity::from_json_value(entry, schema.application.as_ref()).map_err(from_cedar)?;
            if self.workload_data.insert(uid.clone(), StoredEntity::new(entity)?).is_some() {
                return Err(EntityError::Repeated(Box::new(uid)));
            }
        }
        self.workload_groups.entry(uid).or_default().extend(parents);
        Ok(())
    }
}

fn has_type(uid: &EntityUid, name: &str) -> bool {
    uid.type_name().basename() == name && uid.type_name().namespace().is_empty()
}
