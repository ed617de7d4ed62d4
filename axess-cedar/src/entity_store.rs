//! Entities from a file or from the application, checked against the schema.

use std::collections::HashSet;

use axess_core::{BoxError, error::with_causes, json, quoting::quote};
use cedar_policy::{Entities, Entity, EntityAttrEvaluationError, EntityUid, RestrictedExpression};
use foldhash::HashMap;
use serde_json::{Value, json};

use crate::{
    schema::Schema,
    workload_id::{SpellingError, check_spelling},
};

#[derive(Default)]
pub(crate) struct EntityStore {
    /// Every entity but the workloads.
    pub(crate) entities: HashMap<EntityUid, StoredEntity>,
    /// The groups of each workload. A workload's entity is made from its credential, so data can only add to it.
    pub(crate) workload_groups: HashMap<EntityUid, HashSet<EntityUid>>,
    /// Of those workloads, the ones that have attributes or tags.
    pub(crate) workload_data: HashMap<EntityUid, WorkloadData>,
    /// Whether some entity has another in an attribute or a tag.
    pub(crate) has_references: bool,
}

pub(crate) struct StoredEntity {
    pub(crate) entity: Entity,
    pub(crate) parents: Vec<EntityUid>,
    /// The entities in its attributes and tags.
    references: Vec<EntityUid>,
    /// The same entity in Cedar's JSON, which unlike `entity` can be changed.
    pub(crate) json: Value,
    /// The data says, by `null`, that it has no tenant. A URL may then not give it one.
    pub(crate) has_null_tenant: bool,
}

/// The values of the attributes and tags that the user's schema adds to `Workload`.
pub(crate) struct WorkloadData {
    attributes: Vec<(String, RestrictedExpression)>,
    tags: Vec<(String, RestrictedExpression)>,
    pub(crate) references: Vec<EntityUid>,
    /// The entry in Cedar's JSON.
    json: Value,
}

/// Why entities cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum EntityError {
    #[error("{0}")]
    Syntax(#[from] serde_json::Error),
    #[error("it is not a JSON list of entities")]
    NotAList,
    #[error("an entity is not a JSON object")]
    NotAnObject,
    #[error("an entity has the unknown key {0:?}; it can have uid, attrs, parents and tags")]
    UnknownKey(String),
    #[error("an entity has no `uid`")]
    NoUid,
    #[error(r#"expected {{"type": a type's name, "id": a string}}, found {0}"#)]
    BadUid(Box<Value>),
    #[error("`parents` is not a list")]
    ParentsNotAList,
    #[error("{0} is listed twice")]
    Repeated(Box<EntityUid>),
    #[error(
        "{0} may only have parents of the type {1}, and what the schema adds to Workload; its credential says the rest"
    )]
    WorkloadWithData(Box<EntityUid>, String),
    #[error("{0}: write `Workload` with no namespace, wherever the schema declares it")]
    WorkloadInNamespace(Box<EntityUid>),
    #[error("it is given the tenant {}, and the attribute {}", quote(.given), quote(.attribute))]
    TwoTenants { given: String, attribute: String },
    #[error(transparent)]
    Spelling(#[from] SpellingError),
    #[error("{}", with_causes(&**.0))]
    Cedar(#[source] BoxError),
}

impl EntityStore {
    /// The static entities in `text`, and the schema's actions.
    pub(crate) fn parse(text: &str, schema: &Schema) -> Result<Self, EntityError> {
        let Value::Array(entries) = json::parse(text.as_bytes())? else { return Err(EntityError::NotAList) };
        let mut store = Self::default();
        for entry in entries {
            store.add(entry, schema)?;
        }
        // This finds a cycle of parents now, and not during a request.
        Entities::from_entities(store.entities.values().map(|stored| stored.entity.clone()), None)
            .map_err(from_cedar)?;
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
    pub(crate) fn add(&mut self, entry: Value, schema: &Schema) -> Result<(), EntityError> {
        let has_null_tenant = has_null_tenant(&entry);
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
            return self.add_workload(uid, entry, schema);
        }
        if uid.type_name().basename() == "Workload" {
            return Err(EntityError::WorkloadInNamespace(Box::new(uid)));
        }
        let entity = Entity::from_json_value(entry, Some(&schema.cedar)).map_err(from_cedar)?;
        let stored = StoredEntity { has_null_tenant, ..StoredEntity::new(entity)? };
        if self.entities.contains_key(&uid) {
            return Err(EntityError::Repeated(Box::new(uid)));
        }
        self.has_references |= !stored.references.is_empty();
        self.entities.insert(uid, stored);
        Ok(())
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

    /// Each entity and workload in Cedar's JSON, without the schema's actions.
    pub(crate) fn to_json(&self) -> Vec<Value> {
        let name =
            |uid: &EntityUid| json!({ "type": uid.type_name().to_string(), "id": uid.id().unescaped() });
        let workloads = self.workload_groups.iter().map(|(uid, groups)| {
            let own = |key| self.workload_data.get(uid)?.json.get(key);
            let parents: Vec<_> = groups.iter().map(name).collect();
            json::without_nulls(
                json!({ "uid": name(uid), "parents": parents, "attrs": own("attrs"), "tags": own("tags") }),
            )
        });
        let others = self.entities.iter().filter(|(uid, _)| uid.type_name().basename() != "Action");
        let others = others.map(|(_, stored)| {
            let mut entry = stored.json.clone();
            if let (true, Some(Value::Object(attributes))) = (stored.has_null_tenant, entry.get_mut("attrs"))
            {
                attributes.insert("tenant".into(), Value::Null);
            }
            entry
        });
        others.chain(workloads).collect()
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
            let data = WorkloadData::new(StoredEntity::new(entity)?)?;
            self.has_references |= !data.references.is_empty();
            if self.workload_data.insert(uid.clone(), data).is_some() {
                return Err(EntityError::Repeated(Box::new(uid)));
            }
        }
        self.workload_groups.entry(uid).or_default().extend(parents);
        Ok(())
    }
}

impl WorkloadData {
    /// The workload with these attributes and tags too.
    pub(crate) fn add_to(&self, workload: Entity) -> Result<Entity, Box<EntityAttrEvaluationError>> {
        let (uid, attributes, parents) = workload.into_inner();
        let attributes = self.attributes.iter().cloned().chain(attributes);
        Ok(Entity::new_with_tags(uid, attributes, parents, self.tags.iter().cloned())?)
    }

    fn new(stored: StoredEntity) -> Result<Self, EntityError> {
        let StoredEntity { entity, references, json, .. } = stored;
        // Cedar gives only attributes back as expressions, so the tags are read as another entity's attributes.
        let tags = json.get("tags").cloned().unwrap_or_else(|| json!({}));
        let tags = json!({ "uid": json.get("uid"), "attrs": tags, "parents": [] });
        let tags = Entity::from_json_value(tags, None).map_err(from_cedar)?;
        let attributes_of = |entity: Entity| entity.into_inner().1.into_iter().collect();
        Ok(Self { attributes: attributes_of(entity), tags: attributes_of(tags), references, json })
    }
}

impl StoredEntity {
    /// The entities that a policy can reach from this one in one step.
    pub(crate) fn neighbours(&self) -> impl Iterator<Item = EntityUid> {
        self.parents.iter().chain(&self.references).cloned()
    }

    fn new(entity: Entity) -> Result<Self, EntityError> {
        let json = entity.to_json_value().map_err(from_cedar)?;
        let mut references = Vec::new();
        collect_references(&json, &mut references);
        Ok(Self { entity, parents: parse_parents(&json)?, references, json, has_null_tenant: false })
    }
}

pub(crate) fn has_null_tenant(entry: &Value) -> bool {
    entry.pointer("/attrs/tenant").is_some_and(Value::is_null)
}

fn from_cedar(error: impl Into<BoxError>) -> EntityError {
    EntityError::Cedar(error.into())
}

fn has_type(uid: &EntityUid, name: &str) -> bool {
    uid.type_name().basename() == name && uid.type_name().namespace().is_empty()
}

fn parse_uid(value: &Value) -> Result<EntityUid, EntityError> {
    EntityUid::from_json(value.clone()).map_err(|_| EntityError::BadUid(Box::new(value.clone())))
}

fn parse_parents(entry: &Value) -> Result<Vec<EntityUid>, EntityError> {
    let parents = entry.get("parents").and_then(Value::as_array).ok_or(EntityError::ParentsNotAList)?;
    parents.iter().map(parse_uid).collect()
}

/// `value` is Cedar's own output, in which every reference has the form `{"__entity": …}`.
pub(crate) fn collect_references(value: &Value, found: &mut Vec<EntityUid>) {
    match value {
        Value::Object(members) => {
            found.extend(members.get("__entity").and_then(|uid| parse_uid(uid).ok()));
            members.values().for_each(|member| collect_references(member, found));
        }
        Value::Array(items) => items.iter().for_each(|item| collect_references(item, found)),
        Value::Null | Value::Bool(_) | Value::Number(_) | Value::String(_) => {}
    }
}
