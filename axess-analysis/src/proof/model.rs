//! The request and the entities that the solver has found.

use std::collections::BTreeMap;

use cedar_policy::{EntityUid, EvalResult, Expression, eval_expression};
use cedar_policy_symcc::Env;
use serde_json::Value;

use super::{patterns::Variable, verdict::Unknown};

pub(super) struct Model {
    env: Env,
    pub(super) principal: EntityUid,
    pub(super) resource: EntityUid,
    /// In Cedar's JSON, as the entities are too.
    pub(super) context: Value,
    pub(super) entities: BTreeMap<EntityUid, Value>,
    /// The tenant that a handler names for its resource.
    pub(super) handlers_tenant: Option<Value>,
}

impl Model {
    pub(super) fn of(env: Env) -> Result<Self, Unknown> {
        let partial = || Unknown::Unsupported("a model that lacks a part of the request".into());
        let mut entities = BTreeMap::new();
        for entity in env.entities.iter() {
            entities.insert(entity.uid(), entity.to_json_value().map_err(Unknown::unsupported)?);
        }
        Ok(Self {
            context: env
                .request
                .context()
                .ok_or_else(partial)?
                .to_json_value()
                .map_err(Unknown::unsupported)?,
            principal: env.request.principal().ok_or_else(partial)?.clone(),
            resource: env.request.resource().ok_or_else(partial)?.clone(),
            entities,
            handlers_tenant: None,
            env,
        })
    }

    pub(super) fn meets(&self, test: &str) -> bool {
        self.evaluate(test) == Some(EvalResult::Bool(true))
    }

    /// `None` means that it is absent, or no text.
    pub(super) fn text_of(&self, variable: &Variable) -> Option<String> {
        if let EvalResult::String(text) = self.evaluate(&variable.text())? { Some(text) } else { None }
    }

    /// The text at a JSON pointer into the context, or nothing.
    pub(super) fn text(&self, pointer: &str) -> &str {
        self.context.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
    }

    pub(super) fn ghost(&self, name: &str) -> &str {
        self.context.get(name).and_then(Value::as_str).unwrap_or_default()
    }

    pub(super) fn is_set(&self, flag: &str) -> bool {
        self.context.get(flag).is_some_and(|value| value == true)
    }

    pub(super) fn of_principal(&self, name: &str) -> &str {
        let attributes = self.entities.get(&self.principal).and_then(|entry| entry.get("attrs"));
        attributes.and_then(|attributes| attributes.get(name)?.as_str()).unwrap_or_default()
    }

    /// Whether this text is anywhere in it, other than in an entity's name.
    pub(super) fn has_text(&self, wanted: &str) -> bool {
        fn is_in(value: &Value, wanted: &str) -> bool {
            match value {
                Value::Array(items) => items.iter().any(|item| is_in(item, wanted)),
                Value::Object(members) => {
                    let is_name = members.contains_key("type") && members.contains_key("id");
                    !is_name && members.values().any(|member| is_in(member, wanted))
                }
                other => other == wanted,
            }
        }
        self.entities.values().chain([&self.context]).any(|value| is_in(value, wanted))
    }

    fn evaluate(&self, expression: &str) -> Option<EvalResult> {
        eval_expression(&self.env.request, &self.env.entities, &expression.parse::<Expression>().ok()?).ok()
    }
}

/// The JSON without the member or item at `pointer`. `None` means that it has no such part.
pub(super) fn without(json: &Value, pointer: &str) -> Option<Value> {
    let (mut json, (parent, last)) = (json.clone(), pointer.rsplit_once('/')?);
    match json.pointer_mut(parent)? {
        Value::Object(members) => drop(members.remove(&last.replace("~1", "/").replace("~0", "~"))?),
        Value::Array(items) => drop(items.remove(last.parse().ok().filter(|index| *index < items.len())?)),
        _ => return None,
    }
    Some(json)
}

/// The JSON pointer to the member with these names.
pub(super) fn pointer_to(path: &[impl AsRef<str>]) -> String {
    path.iter().map(|name| format!("/{}", name.as_ref().replace('~', "~0").replace('/', "~1"))).collect()
}
