//! The entities of a test case. They are written as in Cedar's JSON, and a name may also be in Cedar's syntax.

use std::str::FromStr;

use axess::cedar::Entity;
use cedar_policy::EntityUid;
use serde::Deserialize;
use serde_json::{Map, Value};

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with uid, and any of attrs, parents and tags")]
pub(crate) struct EntityTable {
    uid: EntityName,
    #[serde(default)]
    attrs: Map<String, Value>,
    #[serde(default)]
    parents: Vec<EntityName>,
    #[serde(default)]
    tags: Map<String, Value>,
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "Value")]
pub(crate) struct EntityName(EntityUid);

#[derive(Debug, thiserror::Error)]
#[error(r#"expected an entity such as 'Invoice::"42"'"#)]
pub(crate) struct NotAnEntity;

impl EntityTable {
    pub(crate) fn into_entity(self) -> Entity {
        let mut entity = self.uid.into_entity();
        entity = self.attrs.into_iter().fold(entity, |entity, (name, value)| entity.attribute(name, value));
        entity = self.tags.into_iter().fold(entity, |entity, (name, value)| entity.tag(name, value));
        self.parents.iter().fold(entity, |entity, EntityName(parent)| {
            entity.parent(&parent.type_name().to_string(), parent.id().unescaped())
        })
    }
}

impl EntityName {
    pub(crate) fn into_entity(self) -> Entity {
        Entity::new(self.0.type_name().to_string(), self.0.id().unescaped())
    }
}

impl FromStr for EntityName {
    type Err = NotAnEntity;

    fn from_str(text: &str) -> Result<Self, NotAnEntity> {
        text.trim().parse().map(Self).map_err(|_| NotAnEntity)
    }
}

impl TryFrom<Value> for EntityName {
    type Error = NotAnEntity;

    fn try_from(written: Value) -> Result<Self, NotAnEntity> {
        match written {
            Value::String(text) => text.parse(),
            other => EntityUid::from_json(other).map(Self).map_err(|_| NotAnEntity),
        }
    }
}
