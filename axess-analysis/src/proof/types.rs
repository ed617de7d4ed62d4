//! The type of an expression, as far as it is an entity or a record.

use cedar_policy::pst::{BinaryOp, Expr, Literal, Var};
use serde_json::{Map, Value, json};

use super::{schema::RequestSchema, verdict::Unknown};

impl RequestSchema {
    /// In Cedar's JSON. `None` means that it has no attributes, or that only a branch which is never taken has it.
    pub(super) fn type_of(&self, expression: &Expr, resource_type: &str) -> Result<Option<Value>, Unknown> {
        let entity = |name: &str| Some(json!({ "type": "Entity", "name": name }));
        let type_of = |part: &Expr| self.type_of(part, resource_type);
        Ok(match expression {
            Expr::Var(Var::Principal) => entity("Workload"),
            Expr::Var(Var::Resource) => entity(resource_type),
            Expr::Var(Var::Context) => Some(self.context.clone()),
            Expr::Literal(Literal::EntityUID(uid)) => entity(&uid.ty.to_string()),
            Expr::GetAttr { expr, attr } => type_of(expr)?.and_then(|subject| match entity_name(&subject) {
                Some(name) => self.declarations().attribute(name, attr).cloned(),
                None => subject.get("attributes")?.get(attr.as_str()).cloned(),
            }),
            Expr::BinaryOp { op: BinaryOp::GetTag, left, .. } => type_of(left)?.and_then(|subject| {
                self.declarations().entity_type(entity_name(&subject)?).get("tags").cloned()
            }),
            Expr::Record(members) => {
                let mut attributes = Map::new();
                for (name, member) in members {
                    attributes.extend(type_of(member)?.map(|declared| (name.clone(), declared)));
                }
                Some(json!({ "type": "Record", "attributes": attributes }))
            }
            Expr::IfThenElse { then_expr, else_expr, .. } => match (type_of(then_expr)?, type_of(else_expr)?)
            {
                (Some(then), Some(otherwise)) if entity_name(&then) != entity_name(&otherwise) => {
                    return Err(Unknown::Unsupported("an `if` that gives entities of two types".into()));
                }
                (then, otherwise) => then.or(otherwise),
            },
            _ => None,
        })
    }
}

/// The name of an entity type. Any other type has none.
pub(super) fn entity_name(declared: &Value) -> Option<&str> {
    declared.get("name").filter(|_| declared.get("type").is_some_and(|kind| kind == "Entity"))?.as_str()
}
