//! A TOML file that is read to its end, whatever is wrong in it, and that knows each key's line.

use std::{collections::HashMap, path::Path};

use axess_core::{
    ConfigError, ConfigErrorKind,
    error::{caused_by, combine, config_error, with_context},
};
use axess_reload::{file::read_text, text};
use serde::de::DeserializeOwned;
use serde_path_to_error::Segment;
use toml::{
    Spanned, Value,
    de::{DeTable, DeValue},
};

const TOP_LEVEL: [&str; 7] = [
    "relays",
    "ban_file",
    "end_streams",
    "require_token",
    "caller_token_header",
    "danger_bind_unverified_certificates",
    "danger_observe_only",
];
/// Each costs another pass over the file.
const MAX_BAD_KEYS: usize = 100;
/// toml bounds brackets and dotted keys by this too, but each by itself. Together they can go 6,400 deep.
const MAX_DEPTH: usize = 80;
/// Enough to drop a value of that depth.
const STACK_BYTES: usize = 32 << 20;
/// What is below a longer key is reported at that key's line, since each entry would hold a copy of the key.
const MAX_NOTED_KEY_BYTES: usize = 256;

/// Where a file's keys are, and which of them could not be read.
#[derive(Debug)]
pub struct Document {
    shown_path: String,
    /// Each key's line, by a path such as `trust[0].domain`.
    lines: HashMap<String, usize>,
    /// The keys that were left out, each with what is wrong with it.
    unread: Vec<(String, ConfigError)>,
}

impl Document {
    /// Reads all that fits `T`, every field of which must have a default.
    pub fn read<T: DeserializeOwned>(path: &Path) -> Result<(T, Self), ConfigError> {
        let (text, shown_path) = (read_text(path)?, path.display().to_string());
        let lines = stacker::grow(STACK_BYTES, || lines_of_keys(&shown_path, &text))?;
        let mut value = Value::Table(text.parse().map_err(|error| syntax_error(&shown_path, &text, error))?);
        let mut document = Self { shown_path, lines, unread: Vec::new() };
        // serde stops at the first bad key. So that key is removed, and the rest is read again.
        loop {
            let error = match serde_path_to_error::deserialize(value.clone()) {
                Ok(read) => return Ok((read, document)),
                Err(error) => error,
            };
            let (key, segments) =
                (error.path().to_string(), error.path().iter().cloned().collect::<Vec<_>>());
            let fault =
                caused_by(ConfigErrorKind::Setting, advise(error.inner().message()), error.into_inner());
            document.unread.push((key, fault.clone()));
            if document.unread.len() >= MAX_BAD_KEYS || remove(&mut value, &segments).is_none() {
                document.error(Vec::new())?;
                return Err(fault);
            }
        }
    }

    /// The keys that could not be read and these further faults, each with its key, in the order of their lines.
    /// The faults of Cedar's files come last.
    pub fn error(&self, mut faults: Vec<(String, ConfigError)>) -> Result<(), ConfigError> {
        // A key that was left out as unreadable would also be reported as missing.
        faults.retain(|(key, _)| {
            !self.unread.iter().any(|(unread, _)| unread.starts_with(key.as_str()) && key.contains('.'))
        });
        let mut faults: Vec<_> = self.unread.iter().cloned().chain(faults).collect();
        // A policy fails on the action of a route that has a fault, so the route's fault must be read first.
        faults.sort_by_key(|(key, _)| (key == "cedar", self.line(key)));
        combine(faults.into_iter().map(|(key, fault)| match self.line(&key) {
            Some(line) => with_context(format_args!("{}:{line}: {key}", self.shown_path), fault),
            None => with_context(format_args!("{}: {key}", self.shown_path), fault),
        }))
    }

    /// The line of a key, or else of the nearest table around it.
    pub fn line(&self, key: &str) -> Option<usize> {
        let shorter = std::iter::successors(Some(key), |key| key.get(..key.rfind(['.', '['])?));
        shorter.filter_map(|key| self.lines.get(key)).next().copied()
    }
}

/// It refuses a file that is too deep for the steps after it, which recurse.
fn lines_of_keys(shown_path: &str, text: &str) -> Result<HashMap<String, usize>, ConfigError> {
    let table = DeTable::parse(text).map_err(|error| syntax_error(shown_path, text, error))?;
    let value = DeValue::Table(table.into_inner());
    if let Some(offset) = first_too_deep(&value, MAX_DEPTH) {
        return Err(too_deep(shown_path, text::line_at(text, offset)));
    }
    let line_ends: Vec<_> = text.match_indices('\n').map(|(offset, _)| offset).collect();
    let mut lines = HashMap::new();
    note_lines("", &value, &line_ends, &mut lines);
    Ok(lines)
}

/// The offset of a value that is more than `levels` below this one.
fn first_too_deep(value: &DeValue<'_>, levels: usize) -> Option<usize> {
    let check = |inner: &Spanned<DeValue<'_>>| match levels.checked_sub(1) {
        Some(levels) => first_too_deep(inner.get_ref(), levels),
        None => Some(inner.span().start),
    };
    match value {
        DeValue::Table(members) => members.values().find_map(check),
        DeValue::Array(items) => items.iter().find_map(check),
        _ => None,
    }
}

fn too_deep(shown_path: &str, line: usize) -> ConfigError {
    let message = format!("{shown_path}:{line}: it is nested more than {MAX_DEPTH} deep, which is the limit");
    config_error(ConfigErrorKind::Malformed, message)
}

fn syntax_error(shown_path: &str, text: &str, mut error: toml::de::Error) -> ConfigError {
    let line = text::line_at(text, error.span().map_or(0, |span| span.start));
    if error.message().contains("recursion") {
        return too_deep(shown_path, line);
    }
    let source = text.lines().nth(line - 1).unwrap_or_default();
    let hint = if error.message().starts_with("duplicate key") {
        "; an earlier line has the same key or table, so merge the two"
    } else if source.contains(['“', '”', '‘', '’']) {
        "; use straight quotes"
    } else if source.contains('\u{a0}') {
        "; the line holds a no-break space, so type its spaces again"
    } else if source.contains('\\') {
        "; put a Windows path in single quotes, or write it with /"
    } else {
        ""
    };
    // The cause would quote the file, and a path that was given by mistake may lead to a secret.
    error.set_input(None);
    caused_by(
        ConfigErrorKind::Malformed,
        format!("{shown_path}:{line}: this is not TOML: {}{hint}", error.message()),
        error,
    )
}

/// Records the line of each key below `key`. `ends` holds the offset of each line's end.
fn note_lines(key: &str, value: &DeValue<'_>, ends: &[usize], lines: &mut HashMap<String, usize>) {
    if key.len() > MAX_NOTED_KEY_BYTES {
        return;
    }
    let mut note = |key: String, at: usize, value: &DeValue<'_>| {
        note_lines(&key, value, ends, lines);
        lines.insert(key, 1 + ends.partition_point(|end| *end < at));
    };
    match value {
        DeValue::Table(members) => members.iter().for_each(|(name, member)| {
            let dot = if key.is_empty() { "" } else { "." };
            note(format!("{key}{dot}{}", name.get_ref()), name.span().start, member.get_ref());
        }),
        DeValue::Array(items) => items.iter().enumerate().for_each(|(index, item)| {
            note(format!("{key}[{index}]"), item.span().start, item.get_ref());
        }),
        _ => {}
    }
}

/// Removes the last key on the path. A list goes whole, so that the other lists' numbers stay.
fn remove(value: &mut Value, path: &[Segment]) -> Option<Value> {
    let (first, rest) = path.split_first()?;
    match first {
        Segment::Map { key } => {
            let table = value.as_table_mut()?;
            remove(table.get_mut(key)?, rest).or_else(|| table.remove(key))
        }
        Segment::Seq { index } => remove(value.get_mut(*index)?, rest),
        _ => None,
    }
}

/// Adds advice to serde's message. toml keeps only that text, so it is all that tells the errors apart.
/// If its wording changes, only the advice is lost.
fn advise(message: &str) -> String {
    if message.starts_with("unknown field") {
        // The message quotes the key that it found, and then each known one.
        let mut quoted = message.split('`').skip(1).step_by(2);
        let found = quoted.next().unwrap_or_default();
        if TOP_LEVEL.contains(&found) {
            return "this key belongs to no table; move it above the first one".into();
        }
        let similarity = |known: &str| strsim::jaro_winkler(&found.to_lowercase(), known);
        let nearest = quoted.max_by(|a, b| similarity(a).total_cmp(&similarity(b))).unwrap_or_default();
        return format!("unknown key; the nearest known one is `{nearest}`");
    }
    if message.contains("map, expected a sequence") {
        return "it can be given several times, so write its header in [[double brackets]]".into();
    }
    if message.ends_with("expected a sequence") {
        return format!("{message}; write a list as [\"…\"]");
    }
    message.to_owned()
}
