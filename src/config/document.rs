//! A TOML file that is read to its end, whatever is wrong in it, and that knows each key's line.

use std::{collections::HashMap, path::Path};

use axess_core::{ConfigError, internal::text};
use serde::de::DeserializeOwned;
use serde_path_to_error::Segment;
use toml::{
    Value,
    de::{DeTable, DeValue},
};

const TOP_LEVEL: [&str; 3] = ["relays", "ban_file", "danger_bind_unverified_certificates"];
/// Each costs another pass over the file.
const MOST_BAD_KEYS: usize = 100;

/// Where a file's keys are, and which of them could not be read.
#[derive(Debug)]
pub struct Document {
    shown: String,
    /// By a path such as `trust[0].domain`.
    lines: HashMap<String, usize>,
    /// The keys that were left out, each with what is wrong with it.
    pub unread: Vec<(String, String)>,
}

impl Document {
    /// Reads all that fits `T`, every field of which must have a default.
    pub fn read<T: DeserializeOwned>(path: &Path) -> Result<(T, Self), ConfigError> {
        let (text, shown) = (text::read(path)?, path.display().to_string());
        let syntax = |error: toml::de::Error| {
            let line = text::line_at(&text, error.span().map_or(0, |span| span.start));
            let source = text.lines().nth(line - 1).unwrap_or_default();
            let hint = match () {
                () if source.contains(['“', '”', '‘', '’']) => "; use straight quotes",
                () if source.contains('\u{a0}') => {
                    "; the line holds a no-break space, so type its spaces again"
                }
                () if source.contains('\\') => "; put a Windows path in single quotes, or write it with /",
                () => "",
            };
            ConfigError::new(format!("{shown}:{line}: this is not TOML: {}{hint}", error.message()))
        };
        let (mut lines, ends) =
            (HashMap::new(), text.match_indices('\n').map(|(at, _)| at).collect::<Vec<_>>());
        note_lines(
            "",
            &DeValue::Table(DeTable::parse(&text).map_err(syntax)?.into_inner()),
            &ends,
            &mut lines,
        );
        let mut value = Value::Table(text.parse().map_err(syntax)?);
        let mut document = Self { shown, lines, unread: Vec::new() };
        loop {
            let error = match serde_path_to_error::deserialize(value.clone()) {
                Ok(read) => return Ok((read, document)),
                Err(error) => error,
            };
            let path: Vec<_> = error.path().iter().cloned().collect();
            document.unread.push((error.path().to_string(), advise(error.inner().message())));
            if document.unread.len() >= MOST_BAD_KEYS || remove(&mut value, &path).is_none() {
                return Err(document
                    .error(Vec::new())
                    .err()
                    .unwrap_or_else(|| ConfigError::new(error.to_string())));
            }
        }
    }

    /// The keys that could not be read and these further faults, in the order of their lines.
    pub fn error(&self, mut faults: Vec<(String, String)>) -> Result<(), ConfigError> {
        // A key that was left out is missing only for that reason.
        faults.retain(|(key, _)| {
            !self.unread.iter().any(|(unread, _)| unread.starts_with(key.as_str()) && key.contains('.'))
        });
        let mut faults: Vec<_> =
            self.unread.iter().cloned().chain(faults).map(|(key, why)| (self.line(&key), key, why)).collect();
        faults.sort_by_key(|(line, ..)| *line);
        let messages = faults.into_iter().map(|(line, key, why)| match line {
            Some(line) => format!("{}:{line}: {key}: {why}", self.shown),
            None => format!("{}: {key}: {why}", self.shown),
        });
        axess_core::internal::no_faults(messages.collect())
    }

    /// The line of a key, or else of the nearest table around it.
    pub fn line(&self, key: &str) -> Option<usize> {
        let shorter = std::iter::successors(Some(key), |key| key.get(..key.rfind(['.', '['])?));
        shorter.filter_map(|key| self.lines.get(key)).next().copied()
    }
}

fn note_lines(key: &str, value: &DeValue<'_>, ends: &[usize], lines: &mut HashMap<String, usize>) {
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

fn advise(message: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    match message {
        _ if TOP_LEVEL.iter().any(|key| message.starts_with(&format!("unknown field `{key}`"))) => {
            "this key belongs to no table; move it above the first one".into()
        }
        _ if message.starts_with("unknown field") => {
            let found = names.next().unwrap_or_default().to_lowercase();
            let nearest = names
                .max_by(|a, b| strsim::jaro_winkler(&found, a).total_cmp(&strsim::jaro_winkler(&found, b)));
            format!("unknown key; the nearest known one is `{}`", nearest.unwrap_or_default())
        }
        _ if message.contains("map, expected a sequence") => {
            "it can be given several times, so write its header in [[double brackets]]".into()
        }
        _ if message.ends_with("expected a sequence") => format!("{message}; write a list as [\"…\"]"),
        _ => message.to_owned(),
    }
}
