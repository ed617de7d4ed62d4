//! A user's policy, schema, entity or link file, and errors that point into it.

use std::{collections::HashMap, error::Error, ops::Range, sync::OnceLock};

use axess_core::{
    ConfigError, ConfigErrorKind,
    error::{caused_by, config_error, with_causes},
};
use miette::Diagnostic;

use crate::lexer::tokens;

/// Bounds each half of the line that an error shows.
const MAX_SHOWN_CHARS: usize = 200;

pub(crate) struct SourceFile {
    /// The path for messages.
    pub(crate) shown_path: String,
    /// The name that policies without an `@id` are named after. It must not depend on where the folder is.
    pub(crate) name: String,
    pub(crate) text: String,
    /// Each of thousands of policies asks for its line.
    line_ends: OnceLock<Vec<usize>>,
    /// Each of thousands of links or entities asks where its name first stands.
    strings: OnceLock<HashMap<String, usize>>,
}

impl PartialEq for SourceFile {
    fn eq(&self, other: &Self) -> bool {
        (&self.shown_path, &self.name, &self.text) == (&other.shown_path, &other.name, &other.text)
    }
}

impl SourceFile {
    /// Whether it has not even a comment, as after `echo >file`.
    pub(crate) fn is_blank(&self) -> bool {
        axess_reload::text::is_blank(&self.text)
    }

    pub(crate) fn new(shown_path: String, name: String, text: String) -> Self {
        Self { shown_path, name, text, line_ends: OnceLock::new(), strings: OnceLock::new() }
    }

    /// Text that the application gave in its code.
    pub(crate) fn inline(name: &str, text: String) -> Self {
        Self::new(name.into(), name.into(), text)
    }

    /// Whether it is in one of Cedar's JSON formats. No text in Cedar's own syntax starts like this.
    pub(crate) fn is_json(&self) -> bool {
        self.text.trim_start().starts_with('{')
    }

    /// An error about the whole file.
    pub(crate) fn error(&self, cause: impl Error + Send + Sync + 'static) -> ConfigError {
        caused_by(ConfigErrorKind::Policy, format!("{}: {cause}", self.shown_path), cause)
    }

    /// An error about `length` bytes from `offset` on.
    pub(crate) fn error_at(
        &self,
        offset: usize,
        length: usize,
        cause: impl Error + Send + Sync + 'static,
    ) -> ConfigError {
        caused_by(ConfigErrorKind::Policy, self.describe_at(offset, length, &cause.to_string()), cause)
    }

    /// An error at the first use of a name, or about the whole file if it has none.
    pub(crate) fn error_at_word(&self, word: &str, cause: impl Error + Send + Sync + 'static) -> ConfigError {
        match self.find(word, 0..self.text.len()) {
            Some(offset) => self.error_at(offset, word.len(), cause),
            None => self.error(cause),
        }
    }

    /// The offset of the first string that is written like this, quotes included. Without one, it is the file's start.
    pub(crate) fn offset_of_string(&self, quoted: &str) -> usize {
        let index = || {
            let mut offsets = HashMap::new();
            for (offset, string) in tokens(&self.text).filter(|(_, token)| token.starts_with('"')) {
                offsets.entry(string.to_owned()).or_insert(offset);
            }
            offsets
        };
        self.strings.get_or_init(index).get(quoted).copied().unwrap_or(0)
    }

    /// The offset of the first `text` within these bytes that is neither in a comment nor a part of a longer name.
    /// A match inside a string, such as a word of an `@id`, counts only if there is no other.
    /// The bytes must not start inside a string or a comment.
    pub(crate) fn find(&self, text: &str, within: Range<usize>) -> Option<usize> {
        let is_in_name = |c: char| c.is_alphanumeric() || c == '_';
        let mut in_string = None;
        for (offset, _) in self.text.get(within.clone())?.match_indices(text) {
            let offset = within.start + offset;
            let before = self.text.get(within.start..offset).unwrap_or_default();
            let after = self.text.get(offset + text.len()..).unwrap_or_default();
            if (text.starts_with(is_in_name) && before.ends_with(is_in_name))
                || (text.ends_with(is_in_name) && after.starts_with(is_in_name))
            {
                continue;
            }
            if self.is_json() {
                return Some(offset);
            }
            match position_after(before.rsplit('\n').next().unwrap_or_default()) {
                Position::Code => return Some(offset),
                Position::String => in_string = in_string.or(Some(offset)),
                Position::Comment => {}
            }
        }
        in_string
    }

    /// An error from Cedar's reader of JSON. As with [`Self::syntax_error`], it is not kept as the cause.
    pub(crate) fn json_error(&self, problem: &dyn Error) -> ConfigError {
        config_error(ConfigErrorKind::Policy, format!("{}: {}", self.shown_path, with_causes(problem)))
    }

    /// An error from Cedar, which knows its own place.
    pub(crate) fn diagnose(&self, problem: impl Diagnostic + Send + Sync + 'static) -> ConfigError {
        caused_by(ConfigErrorKind::Policy, self.describe(&problem), problem)
    }

    /// An error from Cedar's parser. It is not kept as the cause, because it holds the whole file, and a
    /// path that was given by mistake may lead to a secret.
    pub(crate) fn syntax_error(&self, problem: &dyn Diagnostic) -> ConfigError {
        let mut message = self.describe(problem);
        // Cedar calls the limit configured, but no key of ours sets it.
        if problem.to_string().contains("exceeds the configured limit") {
            message.push_str("\n    the limit is fixed, and each `||` or `&&` is one level; for a long list, write `[\"a\", \"b\"].contains(value)`");
        }
        config_error(ConfigErrorKind::Policy, message)
    }

    /// Cedar's message and advice, with the file, the line and the source.
    pub(crate) fn describe(&self, problem: &dyn Diagnostic) -> String {
        let label = problem.labels().and_then(|mut labels| labels.next());
        let mut message = problem.to_string();
        if let Some(note) = label.as_ref().and_then(|label| label.label()) {
            message = format!("{message}; {note}");
        }
        if let Some(help) = problem.help() {
            message = format!("{message}; {help}");
        }
        match label {
            Some(label) => self.describe_at(label.offset(), label.len(), &message),
            None => format!("{}: {message}", self.shown_path),
        }
    }

    /// The path, and the line that holds the byte at `offset`.
    pub(crate) fn place_of(&self, offset: usize) -> String {
        format!("{}:{}", self.shown_path, self.line_at(offset))
    }

    fn line_at(&self, offset: usize) -> usize {
        let ends = self.line_ends.get_or_init(|| self.text.match_indices('\n').map(|(end, _)| end).collect());
        1 + ends.partition_point(|end| *end < offset)
    }

    /// A message about `length` bytes from `offset` on, with the file, the line and the source.
    pub(crate) fn describe_at(&self, offset: usize, length: usize, message: &str) -> String {
        // An error at the very end belongs to the last line that holds something.
        let offset = offset.min(self.text.trim_end().len());
        let (before, after) = self.text.split_at_checked(offset).unwrap_or((&self.text, ""));
        let before = before.rsplit('\n').next().unwrap_or_default();
        let after: String = after.chars().take_while(|c| *c != '\n').take(MAX_SHOWN_CHARS).collect();
        let (line, column) = (self.line_at(offset), before.chars().count());
        let first_shown = before.char_indices().nth_back(MAX_SHOWN_CHARS - 1).map_or(0, |(start, _)| start);
        let before = before.get(first_shown..).unwrap_or_default();
        let indent: String = before.chars().map(|c| if c == '\t' { c } else { ' ' }).collect();
        let marks = "^".repeat(length.min(after.chars().count()).max(1));
        format!(
            "{}:{line}:{}: {message}\n    {before}{after}\n    {indent}{marks}",
            self.shown_path,
            column + 1
        )
    }
}

enum Position {
    Code,
    String,
    Comment,
}

/// What this beginning of a line ends in. Two slashes in a string start no comment.
fn position_after(line: &str) -> Position {
    // A further letter becomes a part of whatever is still open.
    let continued = format!("{line}x");
    match tokens(&continued).last().filter(|(offset, token)| offset + token.len() == continued.len()) {
        Some((_, token)) if token.starts_with('"') => Position::String,
        Some(_) => Position::Code,
        None => Position::Comment,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_found_in_the_code_before_a_string_and_never_in_a_comment() {
        let find = |text: &str| SourceFile::inline("a", text.into()).find("token", 0..text.len());
        assert_eq!(find("@id(\"a-token\")\ncontext has token"), Some(27));
        assert_eq!(find("// token\ncontext[\"token\"]"), Some(18));
        assert_eq!(find("tokens // token"), None);
    }
}
