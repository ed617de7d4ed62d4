//! The application's own data.

use axess_core::{BoxError, User, WorkloadPrincipal, async_trait, decision::Target};
use serde_json::{Map, Value, json};

use crate::{action_name, context_values::ContextValues, primitive::Primitive};

/// A resource, or another entity of the application's. Its ID and attributes are data, and never parsed as Cedar.
///
/// ```
/// use axess::cedar::Entity;
///
/// let invoice = Entity::new("Invoice", "42")
///     .tenant("acme")
///     .attribute("amount", 250)
///     .reference("approver", "Workload", "spiffe://prod.example.com/ledger")
///     .parent("Account", "7");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Entity {
    pub(crate) kind: String,
    pub(crate) id: String,
    pub(crate) tenant: Option<String>,
    pub(crate) attributes: Map<String, Value>,
    /// The type and the ID of each.
    pub(crate) parents: Vec<(String, String)>,
    pub(crate) tags: Map<String, Value>,
}

/// An action on a resource.
///
/// ```
/// use axess::cedar::{Access, Entity};
///
/// let invoice = Entity::new("Invoice", "42").parent("Account", "7");
/// let access = Access::new("ReadInvoice", invoice).related(Entity::new("Account", "7").tenant("acme"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Access {
    pub(crate) action: String,
    pub(crate) resource: Entity,
    pub(crate) related: Vec<Entity>,
    pub(crate) must_exist: Option<bool>,
    pub(crate) context: ContextValues,
}

/// Loads the application's entities for a request.
///
/// ```
/// use std::collections::HashMap;
///
/// use axess::{
///     BoxError, async_trait,
///     cedar::{Entity, EntityProvider},
///     workload::WorkloadPrincipal,
/// };
///
/// struct Invoices {
///     owners: HashMap<String, String>,
/// }
///
/// #[async_trait]
/// impl EntityProvider for Invoices {
///     async fn entities(&self, _: &WorkloadPrincipal, id: &str) -> Result<Vec<Entity>, BoxError> {
///         // The tenant comes from the data, and never from the caller.
///         let invoice = self.owners.get(id).map(|owner| Entity::new("Invoice", id).tenant(owner));
///         Ok(invoice.into_iter().collect())
///     }
/// }
/// ```
#[async_trait]
pub trait EntityProvider: Send + Sync + 'static {
    /// The resource with this ID, if it exists, and whatever else the policies need. A `Workload`
    /// among them may only have groups, and what your schema adds to that type. An error is 503 `unavailable`; set your own time-out.
    ///
    /// The resource must have exactly this ID. If the answer has other entities of its type and not
    /// the resource, as when `07` is read as `7`, the request is denied.
    async fn entities(&self, caller: &WorkloadPrincipal, resource_id: &str) -> Result<Vec<Entity>, BoxError>;

    /// Takes the place of [`entities`](Self::entities) in a request that has a user, and by default calls it.
    ///
    /// To give the user groups or attributes, add `Entity::new("User", user.entity_id())` to the answer.
    async fn entities_for_user(
        &self,
        caller: &WorkloadPrincipal,
        _user: &User,
        resource_id: &str,
    ) -> Result<Vec<Entity>, BoxError> {
        self.entities(caller, resource_id).await
    }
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
            tags: Map::new(),
        }
    }

    /// Puts it in `Tenant::"<id>"`, and sets its attribute `tenant` if the schema declares one.
    pub fn tenant(self, id: impl Into<String>) -> Self {
        Self { tenant: Some(id.into()), ..self }
    }

    /// Sets an attribute. The schema says how to read the value, so a string can be a `datetime`.
    /// `null` leaves it absent.
    pub fn attribute(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.attributes.insert(name.into(), value.into());
        self
    }

    /// Sets an attribute that is another entity.
    pub fn reference(self, name: impl Into<String>, entity_type: &str, id: &str) -> Self {
        self.attribute(name, json!({ "type": entity_type, "id": id }))
    }

    /// Sets a tag, which a policy reads with `getTag`.
    pub fn tag(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.tags.insert(name.into(), value.into());
        self
    }

    /// Puts it in another entity.
    pub fn parent(mut self, entity_type: &str, id: &str) -> Self {
        self.parents.push((entity_type.to_owned(), id.to_owned()));
        self
    }

    /// Whether it says no more than a route could.
    pub(crate) fn is_name_only(&self) -> bool {
        self.attributes.is_empty() && self.parents.is_empty() && self.tags.is_empty()
    }

    pub(crate) fn is_resource_of(&self, target: &Target) -> bool {
        self.kind == *target.resource_type && self.id == target.resource_id
    }
}

impl Access {
    /// The action with this name, such as `ReadInvoice` or `Billing::Action::"Read"`, on `resource`.
    pub fn new(action: impl Into<String>, resource: Entity) -> Self {
        let action = action_name::normalize(action.into());
        Self { action, resource, related: Vec::new(), must_exist: None, context: ContextValues::new() }
    }

    /// `CallTool` on the MCP tool with this name, to [filter](crate::Authorizer::filter) a list of tools.
    ///
    /// Policies see no `context.request.arguments` here, and the tool's scopes play no part.
    pub fn tool(name: impl Into<String>) -> Self {
        Self::of_primitive(Primitive::Tool, name.into())
    }

    /// `GetPrompt` on the MCP prompt with this name.
    pub fn prompt(name: impl Into<String>) -> Self {
        Self::of_primitive(Primitive::Prompt, name.into())
    }

    /// `ReadResource` on the MCP resource with this URI.
    pub fn mcp_resource(uri: impl Into<String>) -> Self {
        Self::of_primitive(Primitive::Resource, uri.into())
    }

    fn of_primitive(primitive: Primitive, name: String) -> Self {
        Self::new(primitive.action(), Entity::new(primitive.entity_type(), name))
    }

    /// Sets a member that your schema declares in this action's `context`, as [`ContextValues::value`] does.
    /// It goes before the request's value of the same name.
    pub fn context(self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        Self { context: self.context.value(name, value), ..self }
    }

    /// Adds an entity that the resource refers to, or lies in.
    pub fn related(mut self, entity: Entity) -> Self {
        self.related.push(entity);
        self
    }

    /// Says whether a resource that is given by name alone must exist, as
    /// [`Requirement::must_exist`](crate::Requirement::must_exist) does for a route.
    pub fn must_exist(self, must_exist: bool) -> Self {
        Self { must_exist: Some(must_exist), ..self }
    }
}
