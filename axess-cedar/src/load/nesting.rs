//! Refuses the nesting in a policy that Cedar's own limit on depth sees too late.
//!
//! Cedar measures an expression only after it has parsed the whole file. It also reads `e is T in g` as
//! `e is T && e in g`, so each `is` within `e` doubles its work.

use axess_core::ConfigError;
use serde_json::Value;

use crate::{lexer::tokens, source_file::SourceFile};

/// This is far above what people write, and far below what overflows the stack.
pub(super) const MAX_EXPRESSION_DEPTH: usize = 200;
const MAX_NESTED_IS: usize = 4;

#[derive(Debug, thiserror::Error)]
enum NestingError {
    #[error("the expression's depth is more than {MAX_EXPRESSION_DEPTH}, which is the limit")]
    Depth,
    #[error("`is` is nested more than {MAX_NESTED_IS} deep in what another `is` tests, which is the limit")]
    Is,
}

/// How deep `is` is nested within one pair of brackets.
#[derive(Default)]
struct Level {
    in_last_operand: usize,
    deepest: usize,
}

/// For policies in Cedar's own syntax.
pub(super) fn check_text(file: &SourceFile) -> Result<(), ConfigError> {
    let (mut level, mut outer) = (Level::default(), Vec::new());
    for (offset, token) in tokens(&file.text) {
        match token {
            "(" | "[" | "{" => outer.push(std::mem::take(&mut level)),
            ")" | "]" | "}" => {
                let inner = std::mem::replace(&mut level, outer.pop().unwrap_or_default());
                level.in_last_operand = level.in_last_operand.max(inner.deepest);
            }
            "is" => level.in_last_operand += 1,
            "&" | "|" | "," | ";" | "then" | "else" => level.in_last_operand = 0,
            _ => {}
        }
        level.deepest = level.deepest.max(level.in_last_operand);
        if outer.len() > MAX_EXPRESSION_DEPTH {
            return Err(file.error_at(offset, token.len(), NestingError::Depth));
        }
        if level.deepest > MAX_NESTED_IS {
            return Err(file.error_at(offset, token.len(), NestingError::Is));
        }
    }
    Ok(())
}

/// For policies in JSON, whose reader has bounded their brackets.
pub(super) fn check_json(document: &Value, file: &SourceFile) -> Result<(), ConfigError> {
    check_value(document, 0).map_err(|error| file.error(error))
}

/// `nested_is` counts the `is` expressions that test `value`, or something around it.
fn check_value(value: &Value, nested_is: usize) -> Result<(), NestingError> {
    if nested_is > MAX_NESTED_IS {
        return Err(NestingError::Is);
    }
    // Cedar counts each name of `has a.b.c` as a level in its own syntax, but not in JSON.
    let names = value.get("has").and_then(|test| test.get("attr")?.as_array());
    if names.is_some_and(|names| names.len() > MAX_EXPRESSION_DEPTH) {
        return Err(NestingError::Depth);
    }
    match value {
        Value::Array(items) => items.iter().try_for_each(|item| check_value(item, nested_is)),
        Value::Object(members) => members.iter().try_for_each(|(key, member)| {
            let is_tested = key == "left" && members.contains_key("entity_type");
            check_value(member, nested_is + usize::from(is_tested))
        }),
        Value::Null | Value::Bool(_) | Value::Number(_) | Value::String(_) => Ok(()),
    }
}
