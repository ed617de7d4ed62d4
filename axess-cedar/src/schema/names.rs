//! What a name in a schema refers to, in Cedar's order of resolution.
//!
//! A name without a namespace is looked up in the namespace where it is written, and then at the top level. In each
//! place a common type goes before an entity type. Only a name that is in neither place is a built-in type.
//!
//! Cedar's stable API resolves names only in a complete schema, and leaves each common type as a reference. The
//! limits and the merge need the answer earlier, so these functions also take a partial or malformed schema.

use serde_json::Value;

use super::document::{ACTIONS, COMMON_TYPES, ENTITY_TYPES, Namespaces, split_name};

/// The most levels that a user's type may have. Each record, set and common type is one.
pub(super) const MAX_DEPTH: usize = 64;

/// A namespace, and a name in it.
pub(super) type Name<'a> = (&'a str, &'a str);

/// What a type in Cedar's JSON stands for.
pub(super) enum Meaning<'a> {
    /// With its declaration, whose names must be resolved in its own namespace.
    Common(Name<'a>, &'a Value),
    Entity(Name<'a>),
    /// The name of any other type, such as `Set` or `datetime`, without `__cedar::`. It may also be undeclared.
    BuiltIn(&'a str),
}

/// `None` means that `declared` is malformed.
pub(super) fn meaning<'a>(
    schema: &'a Namespaces,
    written_in: &'a str,
    declared: &'a Value,
) -> Option<Meaning<'a>> {
    let name = || declared.get("name")?.as_str();
    let (written, sections): (_, &[&str]) = match declared.get("type")?.as_str()? {
        "EntityOrCommon" => (name()?, &[COMMON_TYPES, ENTITY_TYPES]),
        "Entity" => (name()?, &[ENTITY_TYPES]),
        "Extension" => (name()?, &[]),
        keyword @ ("Boolean" | "Long" | "Record" | "Set" | "String") => (keyword, &[]),
        common => (common, &[COMMON_TYPES]),
    };
    Some(match find(schema, sections, written_in, split_name(written)) {
        Some((COMMON_TYPES, name, declaration)) => Meaning::Common(name, declaration),
        Some((_, name, _)) => Meaning::Entity(name),
        None => Meaning::BuiltIn(written.strip_prefix("__cedar::").unwrap_or(written)),
    })
}

/// The type at the end of a chain of common types, and the namespace where it is written. `None` means a loop.
pub(super) fn follow<'a>(
    schema: &'a Namespaces,
    mut written_in: &'a str,
    mut declared: &'a Value,
) -> Option<(&'a str, &'a Value)> {
    for _ in 0..=MAX_DEPTH {
        let Some(Meaning::Common((home, _), declaration)) = meaning(schema, written_in, declared) else {
            return Some((written_in, declared));
        };
        (written_in, declared) = (home, declaration);
    }
    None
}

/// The section, the full name and the declaration that a name means, if it is in one of `sections`.
pub(super) fn find<'a>(
    schema: &'a Namespaces,
    sections: &[&'static str],
    written_in: &'a str,
    (namespace, name): Name<'a>,
) -> Option<(&'static str, Name<'a>, &'a Value)> {
    let look_in = |home: &'a str| {
        let declared = schema.get(home)?;
        sections.iter().find_map(|&section| {
            let declaration = match (section, name) {
                // A namespace has this entity type as soon as it has an action.
                (ENTITY_TYPES, "Action") => declared.get(ACTIONS)?.as_object()?.values().next()?,
                _ => declared.get(section)?.get(name)?,
            };
            Some((section, (home, name), declaration))
        })
    };
    if namespace.is_empty() { look_in(written_in).or_else(|| look_in("")) } else { look_in(namespace) }
}

/// The declarations in this section of every namespace.
pub(super) fn declarations<'a>(
    schema: &'a Namespaces,
    section: &'a str,
) -> impl Iterator<Item = (Name<'a>, &'a Value)> {
    schema.iter().flat_map(move |(namespace, sections)| {
        let declared = sections.get(section).and_then(Value::as_object).into_iter().flatten();
        declared.map(move |(name, declaration)| ((namespace.as_str(), name.as_str()), declaration))
    })
}
