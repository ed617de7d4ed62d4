//! Fills in `${NAME}` from the environment.
//!
//! It works on strings that are parsed already, and never reads a value again. So a value cannot end its string,
//! add a key, or name another variable.

use std::ffi::OsString;

use toml::Value;

use super::tree::{Content, Node, Table};

/// Gives the value of an environment variable.
pub(super) type Environment = dyn Fn(&str) -> Option<OsString>;

/// No message quotes a value, or the string around it, which may be a secret.
#[derive(Debug, PartialEq, thiserror::Error)]
enum VariableError {
    #[error("the environment variable {0} is not set; set it, or write $${{{0}}} for the text itself")]
    Unset(String),
    #[error("the environment variable {0} is not UTF-8")]
    NotText(String),
    #[error(
        "write a variable as ${{NAME}}, with only letters, digits and _, and no default; for the text ${{ write $${{"
    )]
    Malformed,
}

/// The table with its keys and strings filled in. Each that cannot be becomes [`Content::Unfilled`].
pub(super) fn fill_table(table: Table, environment: &Environment) -> Table {
    let mut filled = Table::new();
    for (name, Node { place, content }) in table {
        let (name, content) = match fill(&name, environment) {
            Ok(name) if filled.contains_key(&name) => {
                (name, Content::Unfilled("with its variables filled in, this key is given twice".into()))
            }
            Ok(name) => (name, fill_content(content, environment)),
            Err(error) => (name, Content::Unfilled(error.to_string())),
        };
        filled.insert(name, Node { place, content });
    }
    filled
}

fn fill_content(content: Content, environment: &Environment) -> Content {
    match content {
        Content::Table(table) => Content::Table(fill_table(table, environment)),
        Content::List(items) => {
            let fill_item =
                |Node { place, content }| Node { place, content: fill_content(content, environment) };
            Content::List(items.into_iter().map(fill_item).collect())
        }
        Content::Scalar(Value::String(text)) => match fill(&text, environment) {
            Ok(text) => Content::Scalar(Value::String(text)),
            Err(error) => Content::Unfilled(error.to_string()),
        },
        Content::Scalar(_) | Content::Unfilled(_) => content,
    }
}

fn fill(mut text: &str, environment: &Environment) -> Result<String, VariableError> {
    let mut filled = String::new();
    while let Some((before, after)) = text.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            filled.extend([before, "${"]);
            text = after;
            continue;
        }
        let (name, rest) =
            after.split_once('}').filter(|(name, _)| is_name(name)).ok_or(VariableError::Malformed)?;
        let value = environment(name).ok_or_else(|| VariableError::Unset(name.into()))?;
        filled.extend([before, value.to_str().ok_or_else(|| VariableError::NotText(name.into()))?]);
        text = rest;
    }
    Ok(filled + text)
}

fn is_name(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn environment(name: &str) -> Option<OsString> {
        [("A", "a"), ("EMPTY", ""), ("SLY", "${A}\"\nx = 1")]
            .iter()
            .find(|(own, _)| *own == name)
            .map(|(_, value)| value.into())
    }

    #[test]
    fn each_variable_is_filled_in_once() {
        for (text, filled) in [
            ("${A}/${A}${EMPTY}", "a/a"),
            ("$A {A} $ $$ {$A}", "$A {A} $ $$ {$A}"),
            ("$${A}${A}", "${A}a"),
            ("${SLY}", "${A}\"\nx = 1"),
        ] {
            assert_eq!(fill(text, &environment).as_deref(), Ok(filled));
        }
    }

    #[test]
    fn what_is_no_set_variable_is_refused() {
        assert_eq!(fill("x${B}", &environment), Err(VariableError::Unset("B".into())));
        for text in ["${", "${A", "${}", "${ A }", "${A:-b}", "${${A}}"] {
            assert_eq!(fill(text, &environment), Err(VariableError::Malformed), "{text}");
        }
        #[cfg(unix)]
        assert_eq!(
            fill("${A}", &|_| Some(std::os::unix::ffi::OsStringExt::from_vec(vec![0xff]))),
            Err(VariableError::NotText("A".into()))
        );
    }
}
