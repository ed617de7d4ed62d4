//! Refuses a schema that would overflow the stack, or use memory out of all proportion to its size.
//!
//! Cedar recurses into each type, writes out each common type wherever it is used, and lists every ancestor of
//! each entity type and action. It bounds none of that, so these checks run before it does.

use std::collections::{HashMap, HashSet};

use axess_core::ConfigError;
use serde_json::{Map, Value};

use super::{
    document::{ACTIONS, COMMON_TYPES, ENTITY_TYPES, Namespaces, full_name, split_name},
    names::{MAX_DEPTH, Meaning, Name, declarations, find, meaning},
};
use crate::{lexer::tokens, source_file::SourceFile};

const MAX_PARTS: usize = 250_000;
const MAX_ANCESTORS: usize = 1000;
const MAX_REQUEST_TYPES: usize = 250_000;

#[derive(Debug, thiserror::Error)]
enum LimitError {
    #[error(
        "a type is nested more than {MAX_DEPTH} deep, which is the limit; each record, set and common type is one level"
    )]
    Depth,
    #[error(
        "the types have more than {MAX_PARTS} parts, which is the limit; a type counts again wherever it is used"
    )]
    Parts,
    #[error("`{0}` is in more than {MAX_ANCESTORS} others, directly or not, which is the limit")]
    Ancestors(String),
    #[error(
        "the actions have more than {MAX_REQUEST_TYPES} pairs of a principal type and a resource type, which is the limit"
    )]
    RequestTypes,
}

/// Bounds what Cedar's parser makes of a schema in its own syntax. [`check_document`] measures the result exactly.
pub(super) fn check_text(file: &SourceFile) -> Result<(), ConfigError> {
    // A namespace and an `appliesTo` have braces too.
    const MAX_BRACKETS: usize = MAX_DEPTH + 2;
    // In `entity A, B { … }`, the parser copies the declaration for each name after the first.
    let (mut depth, mut depth_of_names, mut copies, mut copied_parts) = (0_usize, None, 0, 0);
    for (offset, token) in tokens(&file.text) {
        match token {
            "{" | "<" | "[" => depth += 1,
            "}" | ">" | "]" => depth = depth.saturating_sub(1),
            "entity" | "action" | "type" if depth_of_names.is_none() => depth_of_names = Some(depth),
            "," if depth_of_names == Some(depth) => copies += 1,
            "," => copied_parts += copies,
            ";" => (depth_of_names, copies) = (None, 0),
            _ => {}
        }
        if depth > MAX_BRACKETS {
            return Err(file.error_at(offset, token.len(), LimitError::Depth));
        }
        if copied_parts > MAX_PARTS {
            return Err(file.error_at(offset, token.len(), LimitError::Parts));
        }
    }
    Ok(())
}

/// Measures a schema in Cedar's JSON. It passes over what is malformed, which Cedar then refuses.
pub(super) fn check_document(document: &Value, file: &SourceFile) -> Result<(), ConfigError> {
    let Value::Object(document) = document else { return Ok(()) };
    let at = |(_, name): Name<'_>, error| file.error_at_word(name, error);
    let mut expansion = Expansion { document, parts: 0, open: Vec::new() };
    for section in [COMMON_TYPES, ENTITY_TYPES, ACTIONS] {
        for (name, declaration) in declarations(document, section) {
            let types = match section {
                COMMON_TYPES => [Some(declaration), None],
                ENTITY_TYPES => [declaration.get("shape"), declaration.get("tags")],
                _ => [declaration.pointer("/appliesTo/context"), None],
            };
            for declared in types.into_iter().flatten() {
                expansion.visit(name.0, declared, 0).map_err(|error| at(name, error))?;
            }
        }
    }
    for section in [ENTITY_TYPES, ACTIONS] {
        if let Some(name) = first_with_too_many_ancestors(document, section) {
            return Err(at(name, LimitError::Ancestors(full_name(name.0, name.1))));
        }
    }
    let mut request_types = 0;
    for (name, action) in declarations(document, ACTIONS) {
        let count = |list| items(action.pointer(list)).len();
        request_types += count("/appliesTo/principalTypes") * count("/appliesTo/resourceTypes");
        if request_types > MAX_REQUEST_TYPES {
            return Err(at(name, LimitError::RequestTypes));
        }
    }
    Ok(())
}

/// Walks types as if each common type stood in the place of its name.
struct Expansion<'a> {
    document: &'a Namespaces,
    parts: usize,
    /// The common types that the walk is inside. Cedar refuses a loop of them, with a better message.
    open: Vec<Name<'a>>,
}

impl<'a> Expansion<'a> {
    fn visit(&mut self, namespace: &'a str, declared: &'a Value, depth: usize) -> Result<(), LimitError> {
        self.parts += 1;
        if self.parts > MAX_PARTS {
            return Err(LimitError::Parts);
        }
        if depth > MAX_DEPTH {
            return Err(LimitError::Depth);
        }
        let attributes =
            declared.get("attributes").and_then(Value::as_object).into_iter().flat_map(Map::values);
        for inner in attributes.chain(declared.get("element")) {
            self.visit(namespace, inner, depth + 1)?;
        }
        if let Some(Meaning::Common(name, alias)) = meaning(self.document, namespace, declared)
            && !self.open.contains(&name)
        {
            self.open.push(name);
            self.visit(name.0, alias, depth + 1)?;
            self.open.pop();
        }
        Ok(())
    }
}

fn first_with_too_many_ancestors<'a>(document: &'a Namespaces, section: &'static str) -> Option<Name<'a>> {
    let parents_of = |(name, declaration): (Name<'a>, &'a Value)| {
        let written = items(declaration.get("memberOfTypes").or(declaration.get("memberOf")));
        let parents = written.iter().filter_map(parent_name);
        (name, parents.filter_map(|parent| Some(find(document, &[section], name.0, parent)?.1)).collect())
    };
    let parents: HashMap<Name<'_>, Vec<Name<'_>>> = declarations(document, section).map(parents_of).collect();
    let has_too_many = |name: &Name<'a>| {
        let (mut ancestors, mut to_visit) = (HashSet::new(), vec![*name]);
        while let Some(member) = to_visit.pop().filter(|_| ancestors.len() <= MAX_ANCESTORS) {
            to_visit.extend(parents.get(&member).into_iter().flatten().filter(|own| ancestors.insert(**own)));
        }
        ancestors.len() > MAX_ANCESTORS
    };
    declarations(document, section).map(|(name, _)| name).find(has_too_many)
}

/// An entity type's parent is a string. An action's has an `id`, and may have a `type` such as `Billing::Action`.
fn parent_name(parent: &Value) -> Option<Name<'_>> {
    if let Some(entity_type) = parent.as_str() {
        return Some(split_name(entity_type));
    }
    let action_type = parent.get("type").and_then(Value::as_str).unwrap_or_default();
    Some((split_name(action_type).0, parent.get("id")?.as_str()?))
}

fn items(list: Option<&Value>) -> &[Value] {
    list.and_then(Value::as_array).map_or(&[], Vec::as_slice)
}
