//! One entity that fits the schema, with what the engine must know of it without asking Cedar.

use cedar_policy::{Entity, EntityAttrEvaluationError, EntityUid, RestrictedExpression};
use serde_json::{Value, json};

use super::error::{EntityError, from_cedar};
use crate::analysis::Link;

pub(crate) struct StoredEntity {
    pub(crate) entity: Entity,
    pub(crate) parents: Vec<EntityUid>,
    pub(crate) references: References,
    pub(crate) tenant: StatedTenant,
    /// Cedar gives an entity's attributes back as expressions, but not its tags.
    pub(super) tags: Vec<(String, RestrictedExpression)>,
}

/// The entities in an entity's attributes and tags.
#[derive(Debug, Default)]
pub(crate) struct References {
    /// A policy can go on to these.
    pub(crate) links: Vec<(Link, EntityUid)>,
    /// A policy can only compare these, since nothing takes a member out of a set.
    pub(super) in_sets: Vec<EntityUid>,
}

/// What an entity's attribute `tenant` says.
#[derive(Debug, PartialEq)]
pub(crate) enum StatedTenant {
    Nothing,
    /// The data says, by `null`, that it has no tenant. A URL may then not give it one.
    Null,
    Id(String),
}

impl StoredEntity {
    /// From an entity that Cedar has read.
    pub(super) fn new(entity: Entity) -> Result<Self, EntityError> {
        let json = entity.to_json_value().map_err(from_cedar)?;
        let mut references = References::default();
        for (name, value) in json.get("attrs").and_then(Value::as_object).into_iter().flatten() {
            references.add(value, Some(&Link::Attribute(name.clone())))?;
        }
        let mut tags = Vec::new();
        if let Some(Value::Object(values)) = json.get("tags") {
            for value in values.values() {
                references.add(value, Some(&Link::Tag))?;
            }
            // They are read as another entity's attributes, which Cedar does give back.
            let holder = json!({ "uid": json.get("uid"), "attrs": values, "parents": [] });
            tags.extend(Entity::from_json_value(holder, None).map_err(from_cedar)?.into_inner().1);
        }
        Ok(Self {
            entity,
            parents: parse_parents(&json)?,
            references,
            tenant: StatedTenant::of(json.pointer("/attrs/tenant")),
            tags,
        })
    }

    /// This entity with the attributes and parents of `other` too. Of two attributes with one name, that of `other` stays.
    pub(crate) fn merged_with(&self, other: Entity) -> Result<Entity, Box<EntityAttrEvaluationError>> {
        let (uid, mut attributes, mut parents) = self.entity.clone().into_inner();
        let (_, other_attributes, other_parents) = other.into_inner();
        attributes.extend(other_attributes);
        parents.extend(other_parents);
        Ok(Entity::new_with_tags(uid, attributes, parents, self.tags.iter().cloned())?)
    }
}

impl References {
    /// Those in `value`, which is Cedar's own output. Every reference there has the form `{"__entity": …}`.
    /// `link` is `None` within a set.
    pub(crate) fn add(&mut self, value: &Value, link: Option<&Link>) -> Result<(), EntityError> {
        match value {
            Value::Object(members) => match members.get("__entity") {
                Some(uid) => self.push(parse_uid(uid)?, link),
                None => members.values().try_for_each(|member| self.add(member, link))?,
            },
            Value::Array(items) => items.iter().try_for_each(|item| self.add(item, None))?,
            Value::Null | Value::Bool(_) | Value::Number(_) | Value::String(_) => {}
        }
        Ok(())
    }

    pub(super) fn push(&mut self, uid: EntityUid, link: Option<&Link>) {
        match link {
            Some(link) => self.links.push((link.clone(), uid)),
            None => self.in_sets.push(uid),
        }
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &EntityUid> {
        self.links.iter().map(|(_, uid)| uid).chain(&self.in_sets)
    }
}

impl StatedTenant {
    /// The attribute may be a string, or a reference in either of Cedar's JSON forms.
    pub(super) fn of(attribute: Option<&Value>) -> Self {
        let Some(attribute) = attribute else { return Self::Nothing };
        let reference = attribute.get("__entity").unwrap_or(attribute);
        match attribute.as_str().or_else(|| reference.get("id")?.as_str()) {
            Some(id) => Self::Id(id.to_owned()),
            None => Self::Nothing,
        }
    }

    pub(crate) fn id(&self) -> Option<&str> {
        match self {
            Self::Id(id) => Some(id),
            Self::Nothing | Self::Null => None,
        }
    }
}

pub(super) fn parse_uid(value: &Value) -> Result<EntityUid, EntityError> {
    EntityUid::from_json(value.clone()).map_err(|_| EntityError::BadUid(Box::new(value.clone())))
}

pub(super) fn parse_parents(entry: &Value) -> Result<Vec<EntityUid>, EntityError> {
    let parents = entry.get("parents").and_then(Value::as_array).ok_or(EntityError::ParentsNotAList)?;
    parents.iter().map(parse_uid).collect()
}
