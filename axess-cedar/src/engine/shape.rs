//! JSON from a token or a resolver, read only as the schema declares it.

use cedar_policy::RestrictedExpression;
use serde_json::{Map, Value};

const DEEPEST: usize = 16;

pub(crate) enum Shape {
    Text,
    Number,
    Flag,
    Set(Box<Shape>),
    Record(Vec<(String, Shape)>),
}

impl Shape {
    pub(crate) fn of_record(name: &str, types: &Map<String, Value>) -> Result<Self, String> {
        match types.get(name).and_then(|declared| Self::of(declared, types, DEEPEST)) {
            Some(shape @ Self::Record(_)) => Ok(shape),
            _ => Err(format!("{name} must be a record made of String, Long, Bool, sets and records")),
        }
    }

    pub(crate) fn holds_only_strings(&self) -> bool {
        self.members().all(|(_, shape)| matches!(shape, Self::Text))
    }

    pub(super) fn members(&self) -> impl Iterator<Item = (&str, &Self)> {
        let members = if let Self::Record(members) = self { members.as_slice() } else { &[] };
        members.iter().map(|(name, shape)| (name.as_str(), shape))
    }

    /// A value of another type is an error. Left out, it could turn a `forbid` off.
    pub(super) fn record<'a>(
        &self,
        values: impl Iterator<Item = Option<&'a Value>>,
    ) -> Result<RestrictedExpression, String> {
        let present = self
            .members()
            .zip(values)
            .filter_map(|(member, value)| Some((member, value.filter(|v| !v.is_null())?)));
        let members = present.map(|((name, shape), value)| {
            Ok((name.to_owned(), shape.read(value).map_err(|why| format!(".{name}{why}"))?))
        });
        RestrictedExpression::new_record(members.collect::<Result<Vec<_>, String>>()?)
            .map_err(|error| error.to_string())
    }

    fn of(declared: &Value, types: &Map<String, Value>, depth: usize) -> Option<Self> {
        let inner = |declared| Self::of(declared, types, depth.checked_sub(1)?);
        let kind = declared.get("type")?.as_str()?;
        let name = if kind == "EntityOrCommon" { declared.get("name")?.as_str()? } else { kind };
        if let Some(alias) = types.get(name) {
            return inner(alias);
        }
        match name.trim_start_matches("__cedar::") {
            "String" => Some(Self::Text),
            "Long" => Some(Self::Number),
            "Bool" | "Boolean" => Some(Self::Flag),
            "Set" => Some(Self::Set(Box::new(inner(declared.get("element")?)?))),
            "Record" => {
                let members = declared.get("attributes")?.as_object()?.iter();
                members
                    .map(|(name, member)| Some((name.clone(), inner(member)?)))
                    .collect::<Option<_>>()
                    .map(Self::Record)
            }
            _ => None,
        }
    }

    fn read(&self, value: &Value) -> Result<RestrictedExpression, String> {
        let unfit = || " does not have the type that the schema declares".to_owned();
        match (self, value) {
            (Self::Text, Value::String(text)) => Ok(RestrictedExpression::new_string(text.clone())),
            (Self::Number, Value::Number(number)) => {
                number.as_i64().map(RestrictedExpression::new_long).ok_or_else(unfit)
            }
            (Self::Flag, Value::Bool(flag)) => Ok(RestrictedExpression::new_bool(*flag)),
            (Self::Set(shape), Value::Array(items)) => items
                .iter()
                .map(|item| shape.read(item))
                .collect::<Result<Vec<_>, _>>()
                .map(RestrictedExpression::new_set),
            // Issuers write a list of one as its item, as JWT itself does for `aud`.
            (Self::Set(shape), Value::String(_)) => Ok(RestrictedExpression::new_set([shape.read(value)?])),
            (Self::Record(_), Value::Object(members)) => {
                self.record(self.members().map(|(name, _)| members.get(name)))
            }
            _ => Err(unfit()),
        }
    }
}
