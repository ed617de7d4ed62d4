//! A schema with every common type written out, and the one schema under which two configs are compared.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use axess::BoxError;
use axess_cedar::inspect::ResolvedSchema;
use cedar_policy::{EntityUid, RequestEnv};
use cedar_policy_symcc::CompiledSchema;
use serde_json::{Map, Value, json};

use super::verdict::Unknown;

/// The action of every request that the solver sees. The real one is written into the policies.
const ACTION: &str = "a request";

/// The members of the context that Axess fills.
pub(super) const OUR_CONTEXT: [&str; 6] = ["spiffe_id", "certificate", "token", "user", "relay", "request"];

/// Declarations in Cedar's JSON. Each question has a copy, so the parts are shared.
#[derive(Clone)]
pub(crate) struct Declarations {
    /// By full name.
    entity_types: Arc<BTreeMap<String, Value>>,
    /// What a join has added to those, or put in their place.
    joined_types: BTreeMap<String, Value>,
    /// The names of the types that the two compared configs do not declare alike.
    differing: Option<Arc<[String]>>,
    /// The context of each action, by the action's namespace and ID. A group has `null`.
    contexts: Arc<Contexts>,
    /// Axess's own `Context`, which a route without an action has.
    our_context: Arc<Value>,
    /// Whether an attribute can hold an action, and so an action that no rule names.
    pub(super) holds_actions: bool,
}

type Contexts = BTreeMap<(String, String), Value>;

/// The declarations for the requests of one action.
#[derive(Clone)]
pub(super) struct RequestSchema {
    declarations: Declarations,
    /// Those of the config that it is joined with.
    other_contexts: Arc<Contexts>,
    pub(super) context: Value,
}

/// How an entity type declares `tenant`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TenantAttribute {
    Text,
    Entity,
    Neither,
}

impl Declarations {
    pub(crate) fn parse(schema: &str) -> Result<Self, BoxError> {
        let ResolvedSchema { entity_types, contexts, our_context } = ResolvedSchema::parse(schema)?;
        let holds_actions = entity_types.values().chain(contexts.values()).any(names_action_type);
        Ok(Self {
            entity_types: entity_types.into(),
            joined_types: BTreeMap::new(),
            differing: None,
            contexts: contexts.into(),
            our_context: our_context.into(),
            holds_actions,
        })
    }

    /// Finds once the types that differ from those of the config that this is compared with. Each question joins only those.
    pub(super) fn compare_with(&mut self, other: &Self) {
        let names: BTreeSet<_> = self.entity_types.keys().chain(other.entity_types.keys()).collect();
        let differing = names.into_iter().filter(|name| self.entity_type(name) != other.entity_type(name));
        self.differing = Some(differing.cloned().collect());
    }

    pub(super) fn entity_type(&self, name: &str) -> &Value {
        self.joined_types.get(name).or_else(|| self.entity_types.get(name)).unwrap_or(&Value::Null)
    }

    pub(super) fn attribute(&self, entity_type: &str, name: &str) -> Option<&Value> {
        self.entity_type(entity_type).pointer("/shape/attributes")?.get(name)
    }

    pub(crate) fn tenant_attribute(&self, entity_type: &str) -> TenantAttribute {
        let declared = self.attribute(entity_type, "tenant");
        let member = |key| declared.and_then(|declared| declared.get(key)?.as_str());
        match (member("type"), member("name")) {
            (Some("String"), _) => TenantAttribute::Text,
            (Some("Entity"), Some("Tenant")) => TenantAttribute::Entity,
            _ => TenantAttribute::Neither,
        }
    }

    /// The types that an entity of this type can be in, directly or not.
    pub(super) fn ancestors(&self, entity_type: &str) -> BTreeSet<&str> {
        let parents = |name: &str| strings(self.entity_type(name).get("memberOfTypes"));
        let (mut found, mut to_visit) = (BTreeSet::new(), parents(entity_type));
        while let Some(name) = to_visit.pop() {
            if found.insert(name) {
                to_visit.extend(parents(name));
            }
        }
        found
    }

    /// The IDs of an enumerated type. Any other has none.
    pub(super) fn listed_ids(&self, entity_type: &str) -> Vec<&str> {
        strings(self.entity_type(entity_type).get("enum"))
    }

    /// `action` is `None` for a route that asks no policy.
    pub(super) fn for_action(&self, action: Option<&EntityUid>) -> RequestSchema {
        let key = action.map(|uid| (uid.type_name().namespace(), uid.id().unescaped().to_owned()));
        let context = key.and_then(|key| self.contexts.get(&key)).unwrap_or(&self.our_context);
        RequestSchema { declarations: self.clone(), other_contexts: Arc::default(), context: context.clone() }
    }
}

impl RequestSchema {
    pub(super) fn declarations(&self) -> &Declarations {
        &self.declarations
    }

    /// The type of `context.user.entity`, if there is one.
    pub(super) fn user_type(&self) -> Option<&str> {
        self.context.pointer("/attributes/user/attributes/entity/name")?.as_str()
    }

    pub(super) fn has_text_claim(&self, name: &str) -> bool {
        let claims = self.context.pointer("/attributes/token/attributes/claims/attributes");
        claims.and_then(|claims| claims.get(name)?.get("type")).is_some_and(|kind| kind == "String")
    }

    /// With what `other` adds, for policies of `other`'s that read the attributes in `read`.
    ///
    /// `None` means that one of those has two types.
    pub(super) fn joined(&self, other: &Self, read: &BTreeSet<String>) -> Option<Self> {
        let mut joined = self.clone();
        join_types(&mut joined.context, &other.context, read)?;
        joined.other_contexts = other.declarations.contexts.clone();
        joined.declarations.holds_actions |= other.declarations.holds_actions;
        let (own, other) = (&self.declarations, &other.declarations);
        for name in
            own.differing.clone().unwrap_or_else(|| other.entity_types.keys().cloned().collect()).iter()
        {
            let Some(theirs) = other.entity_types.get(name) else { continue };
            let declared = own.entity_types.get(name).unwrap_or(theirs);
            let ours =
                joined.declarations.joined_types.entry(name.clone()).or_insert_with(|| declared.clone());
            if ours.get("enum").is_some() || theirs.get("enum").is_some() {
                continue;
            }
            let parents: BTreeSet<_> =
                [&*ours, theirs].into_iter().flat_map(|own| strings(own.get("memberOfTypes"))).collect();
            let parents = json!(parents);
            let ours = ours.as_object_mut()?;
            ours.insert("memberOfTypes".into(), parents);
            for key in ["shape", "tags"] {
                if let Some(theirs) = theirs.get(key) {
                    join_types(ours.entry(key).or_insert_with(|| theirs.clone()), theirs, read)?;
                }
            }
        }
        Some(joined)
    }

    /// Without the members of our context that neither a rule nor a fact reads. Each one slows the solver.
    pub(super) fn without_unread(mut self, is_read: impl Fn(&str) -> bool) -> Self {
        let optional = [
            ("", &["user"][..]),
            ("/attributes/user", &["entity"]),
            (
                "/attributes/request",
                &["params", "time", "source_ip", "host", "query", "headers", "arguments"],
            ),
            ("/attributes/token", &["scopes", "client_id"]),
            (
                "/attributes/certificate",
                &[
                    "san_uris",
                    "san_dns",
                    "thumbprint",
                    "subject",
                    "issuer",
                    "serial",
                    "not_after",
                    "trust_store",
                ],
            ),
        ];
        for (record, names) in optional {
            if let Some(Value::Object(members)) = self.context.pointer_mut(&format!("{record}/attributes")) {
                members.retain(|name, _| is_read(name) || !names.contains(&name.as_str()));
            }
        }
        self
    }

    /// With one more attribute, a flag, for each of these entity types.
    pub(super) fn with_flags<'a>(mut self, flags: impl Iterator<Item = (&'a str, &'a str)>) -> Self {
        for (kind, name) in flags {
            let Value::Object(mut declared) = self.declarations.entity_type(kind).clone() else { continue };
            let shape =
                declared.entry("shape").or_insert_with(|| json!({ "type": "Record", "attributes": {} }));
            if let Some(Value::Object(attributes)) = shape.get_mut("attributes") {
                attributes.insert(name.into(), json!({ "type": "Boolean" }));
            }
            self.declarations.joined_types.insert(kind.into(), declared.into());
        }
        self
    }

    /// The schema for the solver. `ghosts` are the names and types of more members of the context.
    /// `names_actions` says whether some rule has an action in it.
    pub(super) fn compile(
        &self,
        resource_type: &str,
        ghosts: Map<String, Value>,
        names_actions: bool,
    ) -> Result<(CompiledSchema, RequestEnv), Unknown> {
        let mut context = self.context.clone();
        if let Some(Value::Object(attributes)) = context.get_mut("attributes") {
            attributes.extend(ghosts);
        }
        let mut namespaces = BTreeMap::<&str, BTreeMap<&str, Map<String, Value>>>::new();
        let mut declare = |namespace, section, name: &str, declaration| {
            let empty = || [("entityTypes", Map::new()), ("actions", Map::new())].into();
            namespaces
                .entry(namespace)
                .or_insert_with(empty)
                .entry(section)
                .or_default()
                .insert(name.into(), declaration);
        };
        for (name, declaration) in
            self.declarations.entity_types.iter().chain(&self.declarations.joined_types)
        {
            let (namespace, name) = name.rsplit_once("::").unwrap_or(("", name));
            declare(namespace, "entityTypes", name, declaration.clone());
        }
        // The solver is told of each action that is declared, so the others are left out where no value can be one.
        if names_actions || self.declarations.holds_actions || is_action_type(resource_type) {
            for (namespace, id) in self.declarations.contexts.keys().chain(self.other_contexts.keys()) {
                declare(namespace, "actions", id, json!({}));
            }
        }
        let applies_to =
            json!({ "principalTypes": ["Workload"], "resourceTypes": [resource_type], "context": context });
        declare("", "actions", ACTION, json!({ "appliesTo": applies_to }));
        let schema =
            cedar_policy::Schema::from_json_value(json!(namespaces)).map_err(Unknown::unsupported)?;
        let request = schema
            .request_envs()
            .next()
            .ok_or_else(|| Unknown::Unsupported("an action with no resource".into()))?;
        Ok((CompiledSchema::new(&schema).map_err(Unknown::unsupported)?, request))
    }
}

pub(super) fn is_required(attribute: &Value) -> bool {
    attribute.get("required").is_none_or(|required| required != false)
}

pub(super) fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

pub(super) fn is_action_type(name: &str) -> bool {
    name.rsplit("::").next() == Some("Action")
}

fn names_action_type(declared: &Value) -> bool {
    match declared {
        Value::String(name) => is_action_type(name),
        Value::Array(items) => items.iter().any(names_action_type),
        _ => members(declared).any(|(_, member)| names_action_type(member)),
    }
}

fn strings(list: Option<&Value>) -> Vec<&str> {
    list.and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_str).collect()
}

/// Adds to `ours` the attributes that only `theirs` has. `None` means that the two cannot be one type.
fn join_types(ours: &mut Value, theirs: &Value, read: &BTreeSet<String>) -> Option<()> {
    if (ours.get("type"), ours.get("name")) != (theirs.get("type"), theirs.get("name")) {
        return None;
    }
    if let (Some(ours), Some(theirs)) = (ours.get_mut("element"), theirs.get("element")) {
        return join_types(ours, theirs, read);
    }
    let Some(Value::Object(attributes)) = ours.get_mut("attributes") else { return Some(()) };
    for (name, theirs) in theirs.get("attributes").into_iter().flat_map(members) {
        let ours = attributes.entry(name).or_insert_with(|| theirs.clone());
        if read.contains(name) {
            join_types(ours, theirs, read)?;
            // Data is assumed to fit both schemas, and their policies read it without `has`.
            if is_required(theirs) {
                ours.as_object_mut()?.remove("required");
            }
        }
    }
    Some(())
}
