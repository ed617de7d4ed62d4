//! Joins a user's schema to ours. It may add to ours, and may not change what Axess relies on.

use std::collections::BTreeSet;

use axess_core::{ConfigError, error::combine};
use serde_json::{Map, Value, json};

use super::{
    contexts::{self, OwnContext, OwnContexts},
    derive::{CALLER_TYPES, declare_routes},
    document::{COMMON_TYPES, ENTITY_TYPES, SchemaDocument, members_of, record},
    parse::parse,
    request_types,
    token_action::{self, TokenNames},
    user_type::{self, UserTypes},
};
use crate::{route::RouteTable, source_file::SourceFile};

const BASE: &str = include_str!("../../axess.cedarschema");
/// Our declarations that a user's schema may replace.
const REPLACEABLE: [&str; 6] = [
    "TokenClaims",
    "WorkloadAttributes",
    "RouteParams",
    "RequestQuery",
    "RequestHeaders",
    request_types::ARGUMENTS,
];

/// The whole schema, and the parts of it that the application fills.
pub(super) struct Merged {
    pub(super) document: SchemaDocument,
    pub(super) own_contexts: OwnContexts,
    /// The attributes that the user's schema adds to `Workload`.
    pub(super) own_workload_attributes: Map<String, Value>,
    /// The entity types that the user's schema declares, by namespace and name.
    pub(super) own_types: Vec<(String, String)>,
    pub(super) user_types: Option<UserTypes>,
}

#[derive(Debug, thiserror::Error)]
enum MergeError {
    #[error("{0} is part of Axess's schema and cannot be changed; rename yours")]
    Reserved(String),
    #[error(
        "the attribute `{0}` of Workload comes from the caller's credential and cannot be changed; rename yours"
    )]
    ReservedAttribute(String),
    #[error("{0} is part of Axess's schema and cannot be changed to an enum; callers bring their own IDs")]
    Enumerated(String),
    #[error(
        "{name} is part of Axess's schema, and Cedar lets no namespace hide it; rename {namespace}::{name}, or \
         move it out of the namespace if you mean Axess's"
    )]
    Hidden { namespace: String, name: String },
}

/// `file` is the user's schema. The routes declare what it leaves out.
pub(super) fn merge(
    file: Option<&SourceFile>,
    table: &RouteTable,
    token_names: TokenNames,
) -> Result<Merged, ConfigError> {
    let mut document = parse(&SourceFile::inline("axess.cedarschema", BASE.into()))?;
    let optional_string = || json!({ "type": "String", "required": false });
    let params: Map<_, _> = table.parameters.iter().map(|name| (name.clone(), optional_string())).collect();
    document.insert("", COMMON_TYPES, "RouteParams", record(params.clone()));
    if table.has_mcp_route() {
        request_types::declare_arguments(&mut document);
    }
    let mut own = file.map(parse).transpose()?;
    let user_type = user_type::choose(own.as_ref(), table);
    user_type::set_in_context(&mut document, user_type.as_deref());
    if let Some(own) = &own {
        request_types::give_way_to_other_uses(&mut document, own);
    }
    let our_context = document.get("", COMMON_TYPES, "Context").cloned().unwrap_or_default();
    let our_attributes = shape_of(document.get("", ENTITY_TYPES, "Workload"));

    let mut own_contexts = OwnContexts::new();
    if let (Some(own), Some(file)) = (&mut own, file) {
        add_to_saved_params(own, &params);
        own_contexts = contexts::add_our_members(own, &our_context);
        remove_own_context_types(own, &our_context);
        move_workload_to_top_level(own);
        give_way_to_namespaced_group(&mut document, own);
        let mut errors = extend_caller_types(&mut document, own);
        errors.extend(find_reserved_names(&document, own));
        combine(errors.into_iter().map(|(name, error)| file.error_at_word(&name, error)))?;
        document.add(own.clone());
    }
    declare_routes(&mut document, own.as_ref(), table);
    let user_types = user_type.and_then(|name| user_type::declare(&mut document, &name));
    token_action::declare_if_used(&mut document, table, token_names);

    let mut own_workload_attributes = shape_of(document.get("", ENTITY_TYPES, "Workload"));
    own_workload_attributes.retain(|name, _| !our_attributes.contains_key(name));
    let own_types = own.map(|own| own.names(ENTITY_TYPES)).unwrap_or_default();
    Ok(Merged { document, own_contexts, own_workload_attributes, own_types, user_types })
}

impl Merged {
    /// The schema of what the application supplies: only its own part of each context and of `Workload`.
    pub(super) fn application_schema(&self) -> Option<SchemaDocument> {
        let has_tags = self.document.get("", ENTITY_TYPES, "Workload")?.get("tags").is_some();
        if self.own_contexts.is_empty() && self.own_workload_attributes.is_empty() && !has_tags {
            return None;
        }
        let mut document = self.document.clone();
        for ((namespace, id), context) in &self.own_contexts {
            if let OwnContext::Members(members) = context {
                contexts::set_context(&mut document, namespace, id, record(members.clone()));
            }
        }
        *document.get_mut("", ENTITY_TYPES, "Workload")?.get_mut("shape")? =
            record(self.own_workload_attributes.clone());
        Some(document)
    }
}

/// A saved copy lists the parameters of the routes as they were then. It must not hide those of a new route.
fn add_to_saved_params(own: &mut SchemaDocument, params: &Map<String, Value>) {
    if own.get("", COMMON_TYPES, "Context").is_some_and(|own| contexts::is_saved_copy(&members_of(own)))
        && let Some(Value::Object(saved)) =
            own.get_mut("", COMMON_TYPES, "RouteParams").and_then(|own| own.get_mut("attributes"))
    {
        for (name, declared) in params {
            saved.entry(name).or_insert_with(|| declared.clone());
        }
    }
}

/// The actions now hold the members of a user's type `Context`, so the name is free for ours.
fn remove_own_context_types(own: &mut SchemaDocument, our_context: &Value) {
    let has_other_uses = own.refers_to("Context");
    for (namespace, name) in own.names(COMMON_TYPES).into_iter().filter(|(_, name)| name == "Context") {
        let declaration = own.get(&namespace, COMMON_TYPES, &name);
        if !has_other_uses || declaration.is_some_and(|own| contexts::repeats_ours(own, our_context)) {
            own.remove(&namespace, COMMON_TYPES, &name);
        }
    }
}

/// A namespaced schema whose principal is renamed to `Workload` means ours.
fn move_workload_to_top_level(own: &mut SchemaDocument) {
    let declared: Vec<_> =
        own.names(ENTITY_TYPES).into_iter().filter(|(_, name)| name == "Workload").collect();
    // Two of them are reported as names that hide ours.
    if let [(namespace, name)] = declared.as_slice()
        && let Some(declaration) = own.remove(namespace, ENTITY_TYPES, name)
    {
        let declaration = own.qualified(namespace, &declaration);
        own.insert("", ENTITY_TYPES, name, declaration);
    }
}

/// Cedar lets no namespace hide a top-level name. Axess does not need its `Group`, so it is the one to go.
fn give_way_to_namespaced_group(ours: &mut SchemaDocument, own: &SchemaDocument) {
    if own.names(ENTITY_TYPES).iter().any(|(namespace, name)| !namespace.is_empty() && name == "Group") {
        ours.remove("", ENTITY_TYPES, "Group");
        for (_, name) in ours.names(ENTITY_TYPES) {
            let declaration = ours.get_mut("", ENTITY_TYPES, &name);
            if let Some(Value::Array(parents)) = declaration.and_then(|ours| ours.get_mut("memberOfTypes")) {
                parents.retain(|parent| parent != "Group");
            }
        }
    }
}

/// Moves the user's parents, attributes and tags of the [`CALLER_TYPES`] into our declarations of them.
fn extend_caller_types(ours: &mut SchemaDocument, own: &mut SchemaDocument) -> Vec<(String, MergeError)> {
    let mut errors = Vec::new();
    for name in CALLER_TYPES {
        let Some(Value::Object(declaration)) = ours.get_mut("", ENTITY_TYPES, name) else { continue };
        let Some(addition) = own.remove("", ENTITY_TYPES, name) else { continue };
        if addition.get("enum").is_some() {
            errors.push((name.to_owned(), MergeError::Enumerated(name.to_owned())));
        }
        if let Some(Value::Array(parents)) = declaration.get_mut("memberOfTypes") {
            let known: BTreeSet<_> = parents.iter().map(Value::to_string).collect();
            let added = addition.get("memberOfTypes").and_then(Value::as_array).into_iter().flatten();
            parents.extend(added.filter(|parent| !known.contains(&parent.to_string())).cloned());
        }
        let mut attributes = declaration.get("shape").map(members_of).unwrap_or_default();
        for (attribute, declared) in shape_of(Some(&addition)) {
            if *attributes.entry(&attribute).or_insert_with(|| declared.clone()) != declared {
                errors.push((name.to_owned(), MergeError::ReservedAttribute(attribute)));
            }
        }
        declaration.insert("shape".into(), record(attributes));
        declaration.extend(addition.get("tags").map(|tags| ("tags".to_owned(), tags.clone())));
    }
    errors
}

/// The user's types that would change or hide one of ours, each with its name.
fn find_reserved_names(ours: &SchemaDocument, own: &SchemaDocument) -> Vec<(String, MergeError)> {
    let mut errors = Vec::new();
    for section in [COMMON_TYPES, ENTITY_TYPES] {
        for (namespace, name) in own.names(section).into_iter().filter(|(_, name)| ours.has_type("", name)) {
            // A common type would hide an entity type of the same name, and the reverse.
            let replaces_ours =
                REPLACEABLE.contains(&name.as_str()) && ours.get("", section, &name).is_some();
            if !namespace.is_empty() {
                errors.push((name.clone(), MergeError::Hidden { namespace, name }));
            } else if !replaces_ours {
                errors.push((name.clone(), MergeError::Reserved(name)));
            }
        }
    }
    errors
}

fn shape_of(entity_type: Option<&Value>) -> Map<String, Value> {
    entity_type.and_then(|declaration| declaration.get("shape")).map(members_of).unwrap_or_default()
}
