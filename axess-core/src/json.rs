//! JSON that can be read in only one way.
//!
//! RFC 8259, section 4, leaves the meaning of a repeated key open, and parsers disagree on it. A proxy
//! could check the first `sub` of a token while we use the second. So a repeated key is an error.

use std::fmt;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value, map::Entry};

use crate::quoting::quote;

/// Why bytes are not the JSON object that was expected.
#[derive(Debug, thiserror::Error)]
pub enum JsonError {
    /// They are not JSON, or they repeat a key.
    #[error("it is not valid JSON: {0}")]
    Syntax(#[from] serde_json::Error),
    /// They are another JSON value.
    #[error("it is not a JSON object")]
    NotAnObject,
}

/// The member with this name is present, and has another type than a string.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("its `{0}` is not a string")]
pub struct NotAString(pub &'static str);

/// Parses any JSON value, and refuses a repeated key at any depth.
pub fn parse(bytes: &[u8]) -> Result<Value, serde_json::Error> {
    serde_json::from_slice(bytes).map(|UniqueKeys(value)| value).map_err(with_depth_limit)
}

/// serde_json bounds the nesting, and does not say to what. If its wording changes, only this advice is lost.
fn with_depth_limit(error: serde_json::Error) -> serde_json::Error {
    if !error.to_string().starts_with("recursion limit") {
        return error;
    }
    Error::custom(format_args!("it is nested more than 127 deep: {error}"))
}

/// Like [`parse`], for a document that must be an object.
pub fn parse_object(bytes: &[u8]) -> Result<Map<String, Value>, JsonError> {
    match parse(bytes)? {
        Value::Object(members) => Ok(members),
        _ => Err(JsonError::NotAnObject),
    }
}

/// Reads the members of an object. Many serializers write `null` for one that is not set, so `null` means absent.
pub trait Members {
    /// The member with this name, unless it is absent or `null`.
    fn member(&self, name: &str) -> Option<&Value>;

    /// A member that must be a string if it is present.
    fn text_member(&self, name: &'static str) -> Result<Option<&str>, NotAString> {
        match self.member(name) {
            None => Ok(None),
            Some(Value::String(text)) => Ok(Some(text)),
            Some(_) => Err(NotAString(name)),
        }
    }
}

impl Members for Map<String, Value> {
    fn member(&self, name: &str) -> Option<&Value> {
        self.get(name).filter(|value| !value.is_null())
    }
}

impl Members for Value {
    fn member(&self, name: &str) -> Option<&Value> {
        self.as_object()?.member(name)
    }
}

/// Whether some server could take the member `sent` for the one called `name`, which it is not.
///
/// Go, .NET and Swift can ignore the case of a name and the marks between its words, and C ends it at a NUL. Through
/// the last two kinds of name, JavaScript and serde_json can give an object members that it does not show.
pub fn may_stand_for(sent: &str, name: &str) -> bool {
    fn folded(text: &str) -> impl Iterator<Item = char> {
        let letters = text.chars().take_while(|each| *each != '\0').filter(|each| !['_', '-'].contains(each));
        // Lower case makes `İ` an `i` with a combining dot.
        letters.flat_map(char::to_uppercase).flat_map(char::to_lowercase).filter(|each| *each != '\u{307}')
    }
    sent != name
        && (folded(sent).eq(folded(name)) || sent == "__proto__" || sent.starts_with("$serde_json::"))
}

/// Removes the members that are `null`, at any depth, for a document that a library or serde reads.
pub fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(members) => {
            let present = members.into_iter().filter(|(_, member)| !member.is_null());
            Value::Object(present.map(|(name, member)| (name, without_nulls(member))).collect())
        }
        Value::Array(items) => Value::Array(items.into_iter().map(without_nulls).collect()),
        Value::Null | Value::Bool(_) | Value::Number(_) | Value::String(_) => value,
    }
}

/// The same object with no spare room, for one that is kept in a cache.
pub fn compact(members: Map<String, Value>) -> Map<String, Value> {
    let mut exact = Map::with_capacity(members.len());
    for (name, value) in members {
        let value = match value {
            Value::Object(inner) => Value::Object(compact(inner)),
            Value::Array(mut items) => {
                items.shrink_to_fit();
                Value::Array(items)
            }
            Value::Null | Value::Bool(_) | Value::Number(_) | Value::String(_) => value,
        };
        exact.insert(name, value);
    }
    exact
}

/// An estimate of the heap memory that an object's members hold, for a cache's accounting.
pub fn heap_bytes<'a>(members: impl IntoIterator<Item = (&'a String, &'a Value)>) -> usize {
    /// A member's share of the map's nodes, and the allocator's overhead on its name.
    const MEMBER_OVERHEAD: usize = 224;
    members.into_iter().map(|(name, value)| MEMBER_OVERHEAD + name.len() + value_heap_bytes(value)).sum()
}

fn value_heap_bytes(value: &Value) -> usize {
    const ALLOCATION_OVERHEAD: usize = 24;
    match value {
        Value::String(text) => ALLOCATION_OVERHEAD + text.len(),
        Value::Array(items) => {
            items.capacity() * size_of::<Value>() + items.iter().map(value_heap_bytes).sum::<usize>()
        }
        Value::Object(members) => heap_bytes(members),
        Value::Null | Value::Bool(_) | Value::Number(_) => 0,
    }
}

/// Deserializes as `Value` does, except that it refuses a repeated key.
struct UniqueKeys(Value);

impl<'de> Deserialize<'de> for UniqueKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(UniqueKeysVisitor).map(Self)
    }
}

struct UniqueKeysVisitor;

macro_rules! scalars {
    ($($method:ident($kind:ty)),*) => {$(
        fn $method<E>(self, value: $kind) -> Result<Value, E> {
            Ok(value.into())
        }
    )*};
}

impl<'de> Visitor<'de> for UniqueKeysVisitor {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    scalars!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        while let Some(UniqueKeys(item)) = access.next_element()? {
            items.push(item);
        }
        Ok(Value::Array(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        let mut members = Map::new();
        while let Some((name, UniqueKeys(value))) = access.next_entry::<String, _>()? {
            match members.entry(name) {
                Entry::Vacant(free) => {
                    free.insert(value);
                }
                Entry::Occupied(taken) => {
                    return Err(A::Error::custom(format_args!("the key {} is repeated", quote(taken.key()))));
                }
            }
        }
        Ok(Value::Object(members))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_repeated_key_is_refused_at_any_depth_and_in_any_spelling() {
        for text in [r#"{"a":1,"a":1}"#, r#"[{"b":{"a":1,"a":2}}]"#, r#"{"a":1,"\u0061":2}"#] {
            assert!(parse(text.as_bytes()).unwrap_err().to_string().contains("is repeated"), "{text}");
        }
        assert_eq!(parse(br#"{"a":{"a":1}}"#).unwrap(), json!({ "a": { "a": 1 } }));
    }

    #[test]
    fn null_is_absent_and_another_type_is_not() {
        let object = json!({ "unset": null, "number": 7, "text": "a" });
        assert_eq!(object.text_member("unset"), Ok(None));
        assert_eq!(object.text_member("text"), Ok(Some("a")));
        assert_eq!(object.text_member("number"), Err(NotAString("number")));
    }

    #[test]
    fn null_members_are_removed_and_null_items_stay() {
        assert_eq!(without_nulls(json!([{ "a": null, "b": [null] }])), json!([{ "b": [null] }]));
    }
}
