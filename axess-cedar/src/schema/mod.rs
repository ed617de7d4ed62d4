//! The schema that policies are validated against, and that each request must fit.

mod attributes;
mod contexts;
mod derive;
mod document;
mod entity_types;
mod excerpt;
mod json_type;
mod limits;
mod merge;
mod names;
mod parse;
mod request_types;
mod resolved;
mod token_action;
mod user_type;
mod value_type;

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
};

use attributes::DeclaredAttributes;
use axess_core::{ConfigError, decision::Target, quoting::quote};
use cedar_policy::{EntityTypeName, EntityUid, SchemaFragment, entities_errors::EntitiesError, pst};
use contexts::{OwnContext, OwnContexts};
use derive::CALLER_TYPES;
use document::{ACTIONS, SchemaDocument, full_name};
use foldhash::HashMap;
use request_types::RequestTypes;
use smol_str::SmolStr;
use user_type::UserTypes;

use crate::{action_name, analysis::to_entity_uid, route::RouteTable, source_file::SourceFile};

pub(crate) use entity_types::{EntityTypes, TenantAttribute};
pub(crate) use json_type::{JsonType, Member, SchemaMismatch};
pub(crate) use request_types::CREDENTIAL_HEADERS;
pub use resolved::ResolvedSchema;
pub(crate) use token_action::{API, TOKEN_ACTION, TokenNames};
pub(crate) use value_type::{Attributes, ValueType};

/// Each of many routes may fail with this list.
const MAX_ACTIONS_SHOWN: usize = 50;

/// Our base schema, merged with the user's.
pub(crate) struct Schema {
    pub(crate) cedar: cedar_policy::Schema,
    /// The same with only the application's part of each context and of `Workload`, if it has any.
    pub(crate) application: Option<cedar_policy::Schema>,
    /// All of it, in Cedar's syntax.
    pub(crate) text: String,
    /// The type of `context.token.claims`.
    pub(crate) claims: JsonType,
    /// The type of `principal.attributes`.
    pub(crate) attributes: JsonType,
    /// The type of `context.request.params`.
    pub(crate) params: JsonType,
    pub(crate) request_types: RequestTypes,
    /// `None` means that there is no `context.user.entity`.
    pub(crate) user_types: Option<UserTypes>,
    pub(crate) entity_types: EntityTypes,
    pub(crate) declared_attributes: DeclaredAttributes,
    /// The entity types that the user's schema declares.
    pub(crate) own_types: BTreeSet<String>,
    /// The types that data may put a workload in.
    pub(crate) workload_parents: BTreeSet<String>,
    /// By their [names](action_name).
    actions: HashMap<String, DeclaredAction>,
    /// Those names, in order.
    pub(crate) action_names: Vec<String>,
    /// For each action, its own name and those of the actions that are in it, directly or not.
    members: HashMap<EntityUid, Vec<String>>,
    resource_types: BTreeMap<String, EntityTypeName>,
    /// The types whose entities can be in a tenant.
    tenant_members: BTreeSet<String>,
}

pub(crate) struct DeclaredAction {
    pub(crate) uid: EntityUid,
    /// The groups that it is in, directly or not.
    pub(crate) groups: Vec<EntityUid>,
    pub(crate) resource_types: BTreeSet<String>,
    /// The members of its context that the application supplies.
    pub(crate) own_context: BTreeSet<String>,
    /// Why Axess cannot ask about it.
    pub(crate) obstacle: Option<ActionObstacle>,
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum ActionObstacle {
    #[error("is only a group of actions; name one that has `appliesTo`")]
    Group,
    #[error(
        "applies to the principal types {0:?}, and a caller is always a Workload; write `principal: Workload`, \
         and give `entity Workload` the parents and attributes of your type"
    )]
    OtherPrincipals(Vec<String>),
    #[error(
        "has its own `context.{0}`, which Axess fills; rename that member, or undo your change to Axess's type of it"
    )]
    ContextClash(String),
}

/// Data could move a workload into another tenant or trust domain through such a type.
#[derive(Debug, thiserror::Error)]
#[error(
    "a Workload can be in a {parent}, so {parent} may not be in {above}: only the credential says that of a caller"
)]
struct CallerHierarchyError {
    parent: String,
    above: String,
}

/// Why the policies were not validated for a target. They could then fail, or pass by accident.
#[derive(Debug, thiserror::Error)]
pub(crate) enum TargetError {
    #[error(
        "the action {} is not in the schema, which has [{known}]; correct the action or the type \
         {resource_type}, or declare it as \
         `action {:?} appliesTo {{ principal: Workload, resource: {resource_type} }};`",
        shown(.action),
        action_name::split(.action).1
    )]
    UnknownAction { action: SmolStr, resource_type: SmolStr, known: String },
    #[error("the action {} {}", shown(.0), .1)]
    UnusableAction(SmolStr, ActionObstacle),
    #[error("the schema applies {} to the resource types {allowed:?}, not to {resource_type}", shown(.action))]
    WrongResourceType { action: SmolStr, resource_type: SmolStr, allowed: BTreeSet<String> },
    #[error(
        "{0} cannot have a tenant; declare a type of your own as `entity Name in [Tenant] {{ tenant: String }};`"
    )]
    NoTenantPossible(SmolStr),
    #[error("the schema lists {listed:?} as the IDs of {resource_type}, and not {}", quote(.id))]
    UnlistedId { resource_type: SmolStr, id: String, listed: BTreeSet<String> },
    #[error("{0}; correct the route's resource, or add that ID to the `enum`")]
    UnlistedIdOfRoute(Box<TargetError>),
    #[error("the resource is given a tenant, so declare the `tenant` of {0} as a String or a Tenant")]
    IncomparableTenant(SmolStr),
}

impl Schema {
    /// `own` is the user's schema. The routes declare the actions and resource types that it leaves out.
    pub(crate) fn merge(
        own: Option<&SourceFile>,
        table: &RouteTable,
        token_names: TokenNames,
    ) -> Result<Self, ConfigError> {
        let implied = SourceFile::inline("the schema that the routes imply", String::new());
        let file = own.unwrap_or(&implied);
        let merged = merge::merge(own, table, token_names)?;
        let namespaces = merged.document.namespaces();
        let claims = JsonType::of_record("TokenClaims", namespaces).map_err(|error| file.error(error))?;
        let attributes =
            JsonType::of_record("WorkloadAttributes", namespaces).map_err(|error| file.error(error))?;
        let params = JsonType::of_strings("RouteParams", namespaces).map_err(|error| file.error(error))?;

        let request_types = RequestTypes::of(namespaces).map_err(|error| file.error(error))?;
        let parse = |json| cedar_policy::Schema::from_json_value(json).map_err(|error| locate(file, error));
        let json = merged.document.clone().into_json();
        let cedar = parse(json.clone())?;
        let application = merged.application_schema().map(|own| parse(own.into_json())).transpose()?;
        let workload_parents = workload_parents(&cedar)
            .map_err(|error| file.error_at_word(document::split_name(&error.parent.clone()).1, error))?;
        let fragment = SchemaFragment::from_json_value(json.clone()).map_err(|error| file.error(error))?;
        let text = fragment.to_cedarschema().map_err(|error| file.error(error))?;
        let actions = declared_actions(&cedar, &merged.own_contexts).map_err(|error| file.error(error))?;
        let mut action_names: Vec<_> = actions.keys().cloned().collect();
        action_names.sort();
        Ok(Self {
            entity_types: EntityTypes::of(&cedar, namespaces).map_err(|error| file.error(error))?,
            declared_attributes: DeclaredAttributes(json),
            members: members_of_groups(&actions),
            actions,
            action_names,
            own_types: merged.own_types.iter().map(|(namespace, name)| full_name(namespace, name)).collect(),
            workload_parents,
            application,
            resource_types: cedar.resources().map(|name| (name.to_string(), name.clone())).collect(),
            tenant_members: tenant_members(&cedar),
            cedar,
            text,
            claims,
            attributes,
            params,
            request_types,
            user_types: merged.user_types,
        })
    }

    /// Checks that the policies were validated for this action, on this type of resource.
    pub(crate) fn check_target(&self, target: &Target) -> Result<&DeclaredAction, TargetError> {
        let Target { action, resource_type, tenant, .. } = target;
        let Some(declared) = self.actions.get(&**action) else {
            return Err(TargetError::UnknownAction {
                action: action.clone(),
                resource_type: resource_type.clone(),
                known: self.list_usable_actions(),
            });
        };
        if let Some(obstacle) = &declared.obstacle {
            return Err(TargetError::UnusableAction(action.clone(), obstacle.clone()));
        }
        let allowed = &declared.resource_types;
        if !allowed.contains(&**resource_type) {
            let (action, resource_type) = (action.clone(), resource_type.clone());
            return Err(TargetError::WrongResourceType { action, resource_type, allowed: allowed.clone() });
        }
        if tenant.is_some() && !self.tenant_members.contains(&**resource_type) {
            return Err(TargetError::NoTenantPossible(resource_type.clone()));
        }
        if tenant.is_some() && self.entity_types.tenant_attribute(resource_type) == TenantAttribute::Other {
            return Err(TargetError::IncomparableTenant(resource_type.clone()));
        }
        Ok(declared)
    }

    /// Checks all that is known of a route's target before a request. `is_fixed` says that this includes its ID.
    pub(crate) fn check_route(&self, target: &Target, is_fixed: bool) -> Result<(), TargetError> {
        self.check_target(target)?;
        if is_fixed {
            self.check_resource_id(target).map_err(|error| TargetError::UnlistedIdOfRoute(error.into()))?;
        }
        Ok(())
    }

    fn list_usable_actions(&self) -> String {
        let mut usable = self.actions().filter(|(_, declared)| declared.obstacle.is_none());
        let mut names: Vec<_> =
            usable.by_ref().take(MAX_ACTIONS_SHOWN).map(|(name, _)| shown(name)).collect();
        names.extend(usable.next().map(|_| "…".to_owned()));
        names.join(", ")
    }

    /// Every action in the order of the names, groups included.
    pub(crate) fn actions(&self) -> impl Iterator<Item = (&str, &DeclaredAction)> {
        self.action_names.iter().filter_map(|name| Some((name.as_str(), self.action(name)?)))
    }

    pub(crate) fn action(&self, name: &str) -> Option<&DeclaredAction> {
        self.actions.get(name)
    }

    /// The names of the actions that a policy's scope allows, in order.
    pub(crate) fn actions_in(&self, scope: &pst::ActionConstraint) -> Cow<'_, [String]> {
        match scope {
            pst::ActionConstraint::Any => Cow::Borrowed(&self.action_names),
            pst::ActionConstraint::Eq(action) => {
                let name = to_entity_uid(action).map(|uid| action_name::name_of(&uid));
                name.filter(|name| self.actions.contains_key(name)).into_iter().collect()
            }
            pst::ActionConstraint::In(groups) => {
                let groups = groups.iter().filter_map(to_entity_uid);
                let names: BTreeSet<_> = groups.flat_map(|group| self.members_of(&group)).collect();
                names.into_iter().cloned().collect()
            }
        }
    }

    /// The names of the actions for which `action in group` holds.
    pub(crate) fn members_of(&self, group: &EntityUid) -> &[String] {
        self.members.get(group).map_or(&[], Vec::as_slice)
    }

    /// The first of each set of actions that have the same principals, resources and context.
    pub(crate) fn one_action_of_each_kind(&self) -> Vec<String> {
        let mut kinds = BTreeSet::new();
        let is_first = |name: &&String| {
            let (namespace, id) = action_name::split(name);
            let declaration = self.document().get(&namespace).and_then(|own| own.get(ACTIONS)?.get(id));
            let applies_to = declaration.and_then(|own| own.get("appliesTo")).map(ToString::to_string);
            kinds.insert((namespace, applies_to))
        };
        self.action_names.iter().filter(is_first).cloned().collect()
    }

    /// A schema with these actions and entity types, and all that they depend on. `None` means that there is none
    /// short of the whole.
    pub(crate) fn excerpt(
        &self,
        actions: &[String],
        types: &BTreeSet<String>,
    ) -> Option<cedar_policy::Schema> {
        let declared = actions.iter().filter_map(|name| self.action(name));
        let uids: BTreeSet<_> =
            declared.flat_map(|action| action.groups.iter().chain([&action.uid])).collect();
        let split = |uid: &EntityUid| (uid.type_name().namespace(), uid.id().unescaped().to_owned());
        let actions: Vec<_> = uids.into_iter().map(split).collect();
        let document = excerpt::excerpt(self.document(), &actions, types.iter().map(String::as_str))?;
        cedar_policy::Schema::from_json_value(document).ok()
    }

    /// This schema with one more action, if it has none that Axess can ask about.
    ///
    /// Cedar typechecks a policy only for the declared actions. But a `forbid` about the caller also applies on
    /// routes that have no action, so it must be validated even then.
    pub(crate) fn with_placeholder_action(&self) -> Option<cedar_policy::Schema> {
        if self.actions.values().any(|action| action.obstacle.is_none()) {
            return None;
        }
        let mut document = SchemaDocument::from_json(self.document().clone());
        derive::declare_resource_type(&mut document, "Axess::AnyResource", true);
        derive::declare_action(&mut document, "Axess", "any action", ["Axess::AnyResource"]);
        cedar_policy::Schema::from_json_value(document.into_json()).ok()
    }

    fn document(&self) -> &serde_json::Value {
        &self.declared_attributes.0
    }

    /// Whether the application supplies a part of this action's context.
    pub(crate) fn has_own_context(&self, action: &str) -> bool {
        self.application.is_some()
            && self.actions.get(action).is_some_and(|action| !action.own_context.is_empty())
    }

    /// Whether the application supplies this member for some action.
    pub(crate) fn declares_context_member(&self, name: &str) -> bool {
        self.actions.values().any(|action| action.own_context.contains(name))
    }

    /// Refuses an ID that an enumerated type does not list.
    ///
    /// Cedar's validator assumes that there is none. A `forbid` that names all listed IDs would let it pass.
    pub(crate) fn check_resource_id(&self, target: &Target) -> Result<(), TargetError> {
        let Target { resource_type, resource_id: id, .. } = target;
        if let Some(listed) = self.entity_types.ids(resource_type)
            && !listed.contains(id.as_str())
        {
            return Err(TargetError::UnlistedId {
                resource_type: resource_type.clone(),
                id: id.to_string(),
                listed: listed.clone(),
            });
        }
        Ok(())
    }

    /// The parsed name of a type that some action applies to.
    pub(crate) fn resource_type(&self, name: &str) -> Option<&EntityTypeName> {
        self.resource_types.get(name)
    }
}

/// Merging loses the positions in the user's file. So this points at the first use of the name in Cedar's message.
fn locate(file: &SourceFile, error: cedar_policy::SchemaError) -> ConfigError {
    let message = error.to_string();
    let name = message.split('`').nth(1).or_else(|| message.rsplit(' ').next()).unwrap_or_default();
    file.error_at_word(document::split_name(name).1, error)
}

/// An action's name in a message.
fn shown(action: &str) -> String {
    if action_name::parse(action).is_some() { action.to_owned() } else { format!("{action:?}") }
}

fn declared_actions(
    schema: &cedar_policy::Schema,
    contexts: &OwnContexts,
) -> Result<HashMap<String, DeclaredAction>, Box<EntitiesError>> {
    let hierarchy = schema.action_entities()?;
    let mut actions = HashMap::default();
    for uid in schema.actions() {
        let principals: BTreeSet<_> =
            schema.principals_for_action(uid).into_iter().flatten().map(ToString::to_string).collect();
        let context = contexts.get(&(uid.type_name().namespace(), uid.id().unescaped().to_owned()));
        let (own_context, obstacle) = match context {
            _ if principals.is_empty() => (BTreeSet::new(), Some(ActionObstacle::Group)),
            _ if !principals.contains("Workload") => {
                (BTreeSet::new(), Some(ActionObstacle::OtherPrincipals(principals.into_iter().collect())))
            }
            Some(OwnContext::Clash(name)) => {
                (BTreeSet::new(), Some(ActionObstacle::ContextClash(name.clone())))
            }
            Some(OwnContext::Members(members)) => (members.keys().cloned().collect(), None),
            None => (BTreeSet::new(), None),
        };
        let resource_types = schema.resources_for_action(uid).into_iter().flatten().map(ToString::to_string);
        let declared = DeclaredAction {
            uid: uid.clone(),
            groups: hierarchy.ancestors(uid).into_iter().flatten().cloned().collect(),
            resource_types: resource_types.collect(),
            own_context,
            obstacle,
        };
        actions.insert(action_name::name_of(uid), declared);
    }
    Ok(actions)
}

fn members_of_groups(actions: &HashMap<String, DeclaredAction>) -> HashMap<EntityUid, Vec<String>> {
    let mut members = HashMap::<_, Vec<_>>::default();
    for (name, action) in actions {
        for group in action.groups.iter().chain([&action.uid]) {
            members.entry(group.clone()).or_default().push(name.clone());
        }
    }
    members
}

fn workload_parents(schema: &cedar_policy::Schema) -> Result<BTreeSet<String>, CallerHierarchyError> {
    let is_from_credential = |name: &String| ["Workload", "Tenant", "TrustDomain"].contains(&name.as_str());
    let ancestors = |name| schema.ancestors(name).into_iter().flatten();
    let workload = schema.entity_types().filter(|name| name.to_string() == "Workload");
    let parents: BTreeSet<_> = workload.flat_map(ancestors).collect();
    for parent in &parents {
        if let Some(above) = ancestors(parent).map(ToString::to_string).filter(is_from_credential).min() {
            return Err(CallerHierarchyError { parent: parent.to_string(), above });
        }
    }
    Ok(parents.iter().map(ToString::to_string).filter(|name| !is_from_credential(name)).collect())
}

fn tenant_members(schema: &cedar_policy::Schema) -> BTreeSet<String> {
    let can_be_in_tenant =
        |name: &&_| schema.ancestors(name).into_iter().flatten().any(|above| above.to_string() == "Tenant");
    let names = schema.entity_types().filter(can_be_in_tenant).map(ToString::to_string);
    names.filter(|name| !CALLER_TYPES.contains(&name.as_str())).collect()
}
