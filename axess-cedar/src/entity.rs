//! The application's own data.

use axess_core::{BoxError, WorkloadPrincipal, async_trait};
use serde_json::{Map, Value, json};

/// A resource, or another entity of the application's. Its ID and attributes are data, and never parsed as Cedar.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Entity {
    pub(crate) kind: String,
    pub(crate) id: String,
    pub(crate) tenant: Option<String>,
    attributes: Map<String, Value>,
    parents: Vec<Value>,
}

/// An action on a resource.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Access {
    pub(crate) action: String,
    pub(crate) resource: Entity,
    pub(crate) related: Vec<Entity>,
}

/// Loads the application's entities for a request.
#[async_trait]
pub trait EntityProvider: Send + Sync + 'static {
    /// The resource with this ID, if it exists, and whatever else the policies need. A `Workload`
    /// among them may only name its groups. An error is 503 `unavailable`; set your own time-out.
    async fn entities(&self, caller: &WorkloadPrincipal, resource_id: &str) -> Result<Vec<Entity>, BoxError>;
}

impl Entity {
    /// The entity of this type, such as `Invoice`, and ID.
    pub fn new(entity_type: impl Into<String>, id: impl Into<String>) -> Self {
        Self {
            kind: entity_type.into(),
            id: id.into(),
            tenant: None,
            attributes: Map::new(),
            parents: Vec::new(),
        }
    }

    /// Puts it in `Tenant::"<id>"`, and sets its attribute `tenant`.
    pub fn tenant(self, id: impl Into<String>) -> Self {
        Self { tenant: Some(id.into()), ..self }
    }

    /// Sets an attribute. The schema says how to read the value, so a string can be a `datetime`.
    pub fn attribute(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.attributes.insert(name.into(), value.into());
        self
    }

    /// Sets an attribute that is another entity.
    pub fn reference(self, name: impl Into<String>, entity_type: &str, id: &str) -> Self {
        self.attribute(name, json!({ "type": entity_type, "id": id }))
    }

    /// Puts it in another entity.
    pub fn parent(mut self, entity_type: &str, id: &str) -> Self {
        self.parents.push(json!({ "type": entity_type, "id": id }));
        self
    }

    /// It says no more than a route could.
    pub(crate) fn is_name_only(&self) -> bool {
        self.attributes.is_empty() && self.parents.is_empty()
    }

    /// In Cedar's JSON, without the tenant.
    pub(crate) fn to_json(&self) -> Value {
        json!({ "uid": { "type": self.kind, "id": self.id }, "attrs": self.attributes, "parents": self.parents })
    }
}

impl Access {
    /// The action with this name, such as `ReadInvoice`, on `resource`.
    pub fn new(action: impl Into<String>, resource: Entity) -> Self {
        Self { action: action.into(), resource, related: Vec::new() }
    }

    /// Adds an entity that the resource refers to, or lies in.
    pub fn related(mut self, entity: Entity) -> Self {
        self.related.push(entity);
        self
    }
}
