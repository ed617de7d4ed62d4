//! Merges our base schema with the user's, or with what the routes imply. It works on Cedar's JSON for schemas.

use std::collections::{BTreeMap, BTreeSet};

use axess_core::{ConfigError, error::combine};
use cedar_policy::SchemaFragment;
use serde_json::{Map, Value, json};

use crate::{route::RouteTable, source_file::SourceFile};

const BASE: &str = include_str!("../../axess.cedarschema");
/// Our declarations that a user's schema may replace.
const REPLACEABLE: [&str; 5] =
    ["TokenClaims", "WorkloadAttributes", "RouteParams", "Api", "IssueAccessToken"];
/// The members of `context.token` that a schema which was saved from the first release lacks.
const ADDED_TO_TOKEN: [&str; 2] = ["certificate_bound", "dpop_bound"];
const SECTIONS: [&str; 3] = ["commonTypes", "entityTypes", "actions"];
/// The entity types that stand for callers, and so are never a tenant's resources.
pub(super) const OUR_TYPES: [&str; 4] = ["Workload", "Tenant", "TrustDomain", "Group"];

/// A whole schema.
pub(super) struct SchemaDocument {
    /// The declarations outside any namespace, by section and name.
    top_level: BTreeMap<&'static str, Map<String, Value>>,
    namespaces: Map<String, Value>,
}

#[derive(Debug, thiserror::Error)]
enum MergeError {
    #[error("the context of {0:?} must be `Context`, or left out: Axess fills no other")]
    OwnContext(String),
    #[error("{0} is part of Axess's schema and cannot be changed; {REPLACEABLE:?} can")]
    Reserved(String),
}

impl SchemaDocument {
    pub(super) fn merge(own: Option<&SourceFile>, table: &RouteTable) -> Result<Self, ConfigError> {
        let mut document = Self::parse(&SourceFile::inline("axess.cedarschema", BASE.into()))?;
        let optional_string = || json!({ "type": "String", "required": false });
        let params = table.parameters.iter().map(|name| (name.clone(), optional_string())).collect();
        document.section("commonTypes").insert("RouteParams".into(), record(params));
        match own {
            Some(file) => {
                let errors = document.add(Self::parse(file)?);
                combine(errors.into_iter().map(|error| file.error(error)))?;
            }
            None => document.declare_routes(table),
        }
        Ok(document)
    }

    pub(super) fn section(&mut self, name: &'static str) -> &mut Map<String, Value> {
        self.top_level.entry(name).or_default()
    }

    pub(super) fn into_json(mut self) -> Value {
        self.namespaces.insert(String::new(), json!(self.top_level));
        Value::Object(self.namespaces)
    }

    fn parse(file: &SourceFile) -> Result<Self, ConfigError> {
        let (fragment, _) =
            SchemaFragment::from_cedarschema_str(&file.text).map_err(|error| file.syntax_error(&error))?;
        let json = fragment.to_json_value().map_err(|error| file.diagnose(error))?;
        let mut namespaces = json.as_object().cloned().unwrap_or_default();
        let unnamed = namespaces.remove("").unwrap_or_default();
        let section =
            |name| (name, unnamed.get(name).and_then(Value::as_object).cloned().unwrap_or_default());
        Ok(Self { top_level: SECTIONS.map(section).into(), namespaces })
    }

    /// Adds the user's declarations, and gives the faults in them.
    fn add(&mut self, own: Self) -> Vec<MergeError> {
        let mut errors = Vec::new();
        for (section, declarations) in own.top_level {
            for (name, mut declaration) in declarations {
                if (section, name.as_str()) == ("commonTypes", "Context")
                    && self.is_earlier_context(&declaration)
                {
                    continue;
                }
                if let Some(Value::Object(applies_to)) = declaration.get_mut("appliesTo") {
                    let replaced = applies_to.insert("context".into(), json!({ "type": "Context" }));
                    if replaced.is_some_and(|context| !is_our_context_or_empty(&context)) {
                        errors.push(MergeError::OwnContext(name.clone()));
                    }
                }
                if self.would_change_ours(section, &name, &declaration) {
                    errors.push(MergeError::Reserved(name.clone()));
                }
                self.section(section).insert(name, declaration);
            }
        }
        self.namespaces = own.namespaces;
        errors
    }

    /// A stored schema may repeat our `Context` as it was before it grew. Today's then takes its place.
    fn is_earlier_context(&mut self, declaration: &Value) -> bool {
        let mut earlier = self.section("commonTypes").get("Context").cloned().unwrap_or_default();
        if let Some(Value::Object(members)) = earlier.pointer_mut("/attributes/token/attributes") {
            members.retain(|name, _| !ADDED_TO_TOKEN.contains(&name.as_str()));
        }
        earlier == *declaration
    }

    /// Repeating one of ours exactly is no change, so that the whole schema can be saved and edited.
    fn would_change_ours(&self, section: &str, name: &str, declaration: &Value) -> bool {
        let ours = |section: &str| self.top_level.get(section)?.get(name);
        // A common type would hide an entity type of the same name, and the reverse.
        let hides_ours = match section {
            "commonTypes" => ours("entityTypes").is_some(),
            "entityTypes" => ours("commonTypes").is_some(),
            _ => false,
        };
        hides_ours || (ours(section).is_some_and(|ours| ours != declaration) && !REPLACEABLE.contains(&name))
    }

    /// Declares each route's action and resource type. `tenant` is required if every route of the type names one.
    fn declare_routes(&mut self, table: &RouteTable) {
        let (mut actions, mut always_has_tenant) = (BTreeMap::<_, BTreeSet<_>>::new(), BTreeMap::new());
        for (_, target) in table.targets() {
            actions.entry(&*target.action).or_default().insert(&*target.resource_type);
            *always_has_tenant.entry(&*target.resource_type).or_insert(true) &= target.tenant.is_some();
        }
        for (kind, required) in always_has_tenant.into_iter().filter(|(kind, _)| !OUR_TYPES.contains(kind)) {
            let shape = record(Map::from_iter([(
                "tenant".into(),
                json!({ "type": "String", "required": required }),
            )]));
            self.section("entityTypes")
                .insert(kind.into(), json!({ "memberOfTypes": ["Tenant", "Group"], "shape": shape }));
        }
        for (action, kinds) in actions {
            let applies = json!({ "principalTypes": ["Workload"], "resourceTypes": kinds, "context": { "type": "Context" } });
            self.section("actions").insert(action.into(), json!({ "appliesTo": applies }));
        }
    }
}

fn is_our_context_or_empty(context: &Value) -> bool {
    let is_ours = ["type", "name"].iter().any(|key| context.get(key).is_some_and(|name| name == "Context"));
    is_ours || context.get("attributes").is_some_and(|members| *members == json!({}))
}

fn record(attributes: Map<String, Value>) -> Value {
    json!({ "type": "Record", "attributes": attributes })
}
