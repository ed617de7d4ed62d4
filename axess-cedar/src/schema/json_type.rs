//! JSON from a token or a resolver, read only as the schema declares it.

use std::fmt;

use axess_core::json::may_stand_for;
use cedar_policy::{ExpressionConstructionError, RestrictedExpression};
use serde_json::{Map, Value, json};

use super::{
    document::{Namespaces, members_of},
    names::follow,
    value_type::ValueType,
};
use crate::analysis::AttributeAccess;

/// Bounds the recursion into a value that a caller sends.
const MAX_DEPTH: usize = 16;

/// A Cedar type that a JSON value can have.
pub(crate) enum JsonType {
    Text,
    Number,
    Flag,
    Set(Box<JsonType>),
    Record(Vec<Member>),
}

pub(crate) struct Member {
    pub(crate) name: String,
    json_type: JsonType,
    pub(crate) is_required: bool,
}

/// A member that does not conform to the schema, and that is therefore left out.
///
/// Leaving it out silently could turn a `forbid` off. So it denies each request whose policies read it.
#[derive(Clone, Debug)]
pub(crate) struct SchemaMismatch {
    /// From the variable on, such as `context`, `token`, `claims`, `risk`.
    path: Vec<String>,
    kind: MismatchKind,
}

#[derive(Clone, Copy, Debug)]
enum MismatchKind {
    WrongType,
    Missing,
    /// The application reads the same JSON, and could get another value from it.
    Ambiguous,
}

/// One of our replaceable records is declared with a type that JSON cannot have.
#[derive(Debug, thiserror::Error)]
pub(super) enum JsonTypeError {
    #[error("{0} must be a record made of String, Long, Bool, sets and records")]
    NotAPlainRecord(&'static str),
    #[error("{0} must be a record made of String, Long, Bool, sets and records; change the type of `{1}`")]
    MemberOfOtherType(&'static str, String),
    #[error("each member of {0} must be a String")]
    NotAllStrings(&'static str),
    #[error("{1:?} in {0} must be a String, a Long or a Bool, because a repeated value is refused")]
    NotScalar(&'static str, String),
}

impl Member {
    /// The value that this text of a request stands for, or what was expected. Frameworks read other spellings, such as
    /// `010` or `yes`, each in its own way.
    pub(crate) fn parse(&self, text: &str) -> Result<Value, &'static str> {
        match self.json_type {
            JsonType::Number => {
                let number = text.parse().ok().filter(|number: &i64| number.to_string() == text);
                number.map(Value::from).ok_or("a whole number such as 42")
            }
            JsonType::Flag => text.parse().map(Value::Bool).map_err(|_| "true or false"),
            JsonType::Text | JsonType::Set(_) | JsonType::Record(_) => Ok(text.into()),
        }
    }
}

impl SchemaMismatch {
    /// Whether the access would give another result if the member were there.
    pub(crate) fn is_read_by(&self, access: &AttributeAccess) -> bool {
        let reaches_it = access.path.starts_with(&self.path);
        let reads_record_around_it = !access.is_test && !reaches_it && self.path.starts_with(&access.path);
        match self.kind {
            MismatchKind::WrongType | MismatchKind::Ambiguous => reaches_it || reads_record_around_it,
            // A policy that reads a missing member without `has` fails by itself.
            MismatchKind::Missing => (reaches_it && access.is_test) || reads_record_around_it,
        }
    }
}

impl fmt::Display for SchemaMismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            MismatchKind::WrongType => "does not have the type that the schema declares",
            MismatchKind::Ambiguous => {
                "has two readings: another member may be taken for it, or it is a text in the place of a list"
            }
            MismatchKind::Missing => {
                "is missing, and the schema requires it; declare it with `?` if it is optional"
            }
        };
        write!(f, "{} {kind}", self.path.join("."))
    }
}

impl JsonType {
    /// The top-level common type with this name, which must be a record.
    pub(super) fn of_record(name: &'static str, schema: &Namespaces) -> Result<Self, JsonTypeError> {
        let reference = json!({ "type": name });
        let (home, declared) = follow(schema, "", &reference).ok_or(JsonTypeError::NotAPlainRecord(name))?;
        let read = |declared: &Value| Self::of(ValueType::of(schema, home, declared)?, MAX_DEPTH);
        if let Some(record @ Self::Record(_)) = read(declared) {
            return Ok(record);
        }
        match members_of(declared).into_iter().find(|(_, member)| read(member).is_none()) {
            Some((member, _)) => Err(JsonTypeError::MemberOfOtherType(name, member)),
            None => Err(JsonTypeError::NotAPlainRecord(name)),
        }
    }

    /// Like [`of_record`](Self::of_record), for a record that may hold only strings.
    pub(super) fn of_strings(name: &'static str, schema: &Namespaces) -> Result<Self, JsonTypeError> {
        let record = Self::of_record(name, schema)?;
        if !record.members().iter().all(|member| matches!(member.json_type, Self::Text)) {
            return Err(JsonTypeError::NotAllStrings(name));
        }
        Ok(record)
    }

    /// Like [`of_record`](Self::of_record), for a record whose members are each one piece of text in a request.
    pub(super) fn of_scalars(name: &'static str, schema: &Namespaces) -> Result<Self, JsonTypeError> {
        let is_scalar = |member: &Member| matches!(member.json_type, Self::Text | Self::Number | Self::Flag);
        let record = Self::of_record(name, schema)?;
        match record.members().iter().find(|member| !is_scalar(member)) {
            Some(member) => Err(JsonTypeError::NotScalar(name, member.name.clone())),
            None => Ok(record),
        }
    }

    pub(crate) fn members(&self) -> &[Member] {
        if let Self::Record(members) = self { members } else { &[] }
    }

    /// The record at `path`, from the values of its members, in their order. Those that do not fit go to `mismatches`.
    pub(crate) fn read_record<'a>(
        &self,
        path: &[&str],
        values: impl Iterator<Item = Option<&'a Value>>,
        mismatches: &mut Vec<SchemaMismatch>,
    ) -> Result<RestrictedExpression, ExpressionConstructionError> {
        let mut fitting = Vec::new();
        for (member, value) in self.members().iter().zip(values) {
            let path = [path, &[&member.name]].concat();
            let mismatch =
                |kind| SchemaMismatch { path: path.iter().map(|name| (*name).to_owned()).collect(), kind };
            match value {
                None | Some(Value::Null) if member.is_required => {
                    mismatches.push(mismatch(MismatchKind::Missing))
                }
                None | Some(Value::Null) => {}
                Some(value) => match member.json_type.read(&path, value, mismatches) {
                    Some(read) => fitting.push((member.name.clone(), read)),
                    None => mismatches.push(mismatch(MismatchKind::WrongType)),
                },
            }
        }
        RestrictedExpression::new_record(fitting)
    }

    /// The members of the record at `path`, at any depth, that a server could read otherwise than we do.
    pub(crate) fn ambiguities(&self, path: &[&str], sent: &Map<String, Value>) -> Vec<SchemaMismatch> {
        let mut found = Vec::new();
        for Member { name, json_type, .. } in self.members() {
            let path = || [path, &[name]].concat();
            let value = sent.get(name).unwrap_or(&Value::Null);
            if sent.keys().any(|other| may_stand_for(other, name)) || json_type.is_ambiguous_set(value) {
                found.push(SchemaMismatch {
                    path: path().into_iter().map(str::to_owned).collect(),
                    kind: MismatchKind::Ambiguous,
                });
            } else if let Value::Object(inner) = value {
                found.extend(json_type.ambiguities(&path(), inner));
            }
        }
        found
    }

    /// We would read a text as a list of one, and Python's MCP library parses it as JSON.
    fn is_ambiguous_set(&self, value: &Value) -> bool {
        let Self::Set(of) = self else { return false };
        let is_ambiguous = |item: &Value| {
            of.is_ambiguous_set(item)
                || item.as_object().is_some_and(|inner| !of.ambiguities(&[], inner).is_empty())
        };
        value.is_string() || value.as_array().is_some_and(|items| items.iter().any(is_ambiguous))
    }

    /// `None` means that no JSON value can have this type, or that it is nested too deeply.
    fn of(declared: ValueType, levels_left: usize) -> Option<Self> {
        let inner = |declared| Self::of(declared, levels_left.checked_sub(1)?);
        match declared {
            ValueType::String => Some(Self::Text),
            ValueType::Long => Some(Self::Number),
            ValueType::Bool => Some(Self::Flag),
            ValueType::Set(element) => Some(Self::Set(Box::new(inner(*element)?))),
            ValueType::Record(attributes) => {
                let members = attributes.into_iter().map(|(name, member)| {
                    Some(Member {
                        name,
                        json_type: inner(member.value_type)?,
                        is_required: member.is_required,
                    })
                });
                members.collect::<Option<_>>().map(Self::Record)
            }
            ValueType::Datetime
            | ValueType::Decimal
            | ValueType::Duration
            | ValueType::IpAddress
            | ValueType::Entity(_) => None,
        }
    }

    /// `None` means that the value has another type.
    fn read(
        &self,
        path: &[&str],
        value: &Value,
        mismatches: &mut Vec<SchemaMismatch>,
    ) -> Option<RestrictedExpression> {
        match (self, value) {
            (Self::Text, Value::String(text)) => Some(RestrictedExpression::new_string(text.clone())),
            (Self::Number, Value::Number(number)) => number.as_i64().map(RestrictedExpression::new_long),
            (Self::Flag, Value::Bool(flag)) => Some(RestrictedExpression::new_bool(*flag)),
            (Self::Set(json_type), Value::Array(items)) => json_type.set_of(items),
            // Issuers write a list of one as its item, as JWT itself does for `aud`.
            (Self::Set(json_type), Value::String(_)) => json_type.set_of(std::slice::from_ref(value)),
            (Self::Record(declared), Value::Object(members)) => self
                .read_record(path, declared.iter().map(|member| members.get(&member.name)), mismatches)
                .ok(),
            _ => None,
        }
    }

    /// A policy can read a set only as a whole, so one item that does not fit spoils it.
    fn set_of(&self, items: &[Value]) -> Option<RestrictedExpression> {
        let mut mismatches = Vec::new();
        let items: Vec<_> =
            items.iter().map(|item| self.read(&[], item, &mut mismatches)).collect::<Option<_>>()?;
        mismatches.is_empty().then(|| RestrictedExpression::new_set(items))
    }
}
