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
    /// Many tools leave a variable empty when they have no value for it. A ban with it would match nobody.
    #[error("the environment variable {0} is empty; give it a value")]
    Empty(String),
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
    for (name, node) in table {
        let (name, content) = match fill(&name, environment) {
            Ok(name) if filled.contains_key(&name) => {
                (name, Content::Unfilled("with its variables filled in, this key is given twice".into()))
            }
            // Its value would be taken for a name, and the error about that name would show the secret.
            Ok(name) if name == "token_env" && node.as_str().is_some_and(|text| text.contains("${")) => {
                (name, Content::Unfilled("write the variable's name alone, without ${ and }".into()))
            }
            Ok(name) => (name, fill_content(node.content, environment)),
            Err(error) => (name, Content::Unfilled(error.to_string())),
        };
        filled.insert(name, Node { content, ..node });
    }
    filled
}

fn fill_content(content: Content, environment: &Environment) -> Content {
    match content {
        Content::Table(table) => Content::Table(fill_table(table, environment)),
        Content::List(items) => {
            let fill_item = |item: Node| Node { content: fill_content(item.content, environment), ..item };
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
        if value.is_empty() {
            return Err(VariableError::Empty(name.into()));
        }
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
            ("${A}/${A}", "a/a"),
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
        assert_eq!(fill("x${EMPTY}", &environment), Err(VariableError::Empty("EMPTY".into())));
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
