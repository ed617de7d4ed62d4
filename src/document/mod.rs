//! A TOML file that is read to its end, whatever is wrong in it, and that knows each key's line.
//!
//! A config file also has `includes` and `variables`. They are resolved here, so no table's module knows of them.

pub(crate) mod changes;
mod files;
mod includes;
mod merge;
mod names;
mod tree;
mod variables;

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
};

use axess_core::{
    ConfigError, ConfigErrorKind,
    error::{caused_by, combine, with_advice, with_context},
};
use axess_reload::file::read_text;
pub use changes::{Change, ChangedKey};
pub(crate) use files::{Files, Texts};
use serde::de::DeserializeOwned;
use serde_path_to_error::Segment;
use toml::Value;
use tree::{Place, Places, Table};

/// Each costs another pass over the file.
const MAX_BAD_KEYS: usize = 100;

/// A file's values, where its keys are, and which of them could not be read.
pub struct Document {
    /// The file itself, and then those that it includes.
    paths: Vec<PathBuf>,
    values: toml::Table,
    /// By a key such as `trust[0].domain`.
    places: HashMap<String, Place>,
    /// The keys that were left out, each with what is wrong with it.
    unread: Vec<(String, ConfigError)>,
    /// The same for the keys whose variables could not be filled in.
    unfilled: Vec<(String, ConfigError)>,
    /// For each table that several files have written, its places in those below the winning one.
    also_in: HashMap<String, Vec<Place>>,
}

impl Document {
    /// Reads all that fits `T`, every field of which must have a default.
    pub fn read<T: DeserializeOwned>(path: &Path) -> Result<(T, Self), ConfigError> {
        Self::parse(path, &read_text(path)?)
    }

    /// Like [`read`](Self::read), for the file's text.
    pub(crate) fn parse<T: DeserializeOwned>(path: &Path, text: &str) -> Result<(T, Self), ConfigError> {
        Self::deserialize(vec![path.to_owned()], tree::parse(0, &path.display().to_string(), text)?)
    }

    /// Like [`read`](Self::read), with includes and variables.
    pub(crate) fn read_config<T: DeserializeOwned>(
        path: &Path,
        files: &mut Files<'_>,
    ) -> Result<(T, Self), ConfigError> {
        let (paths, table) = includes::read(path, files, &|name| std::env::var_os(name))?;
        Self::deserialize(paths, table)
    }

    fn deserialize<T: DeserializeOwned>(paths: Vec<PathBuf>, table: Table) -> Result<(T, Self), ConfigError> {
        let mut places = Places::default();
        let values = places.take_table("", table);
        let mut readable = Value::Table(values.clone());
        let Places { by_key, unfilled, also_in } = places;
        let mut document = Self { paths, values, places: by_key, unread: Vec::new(), unfilled, also_in };
        // serde stops at the first bad key. So that key is removed, and the rest is read again.
        loop {
            let error = match serde_path_to_error::deserialize(readable.clone()) {
                Ok(read) => return Ok((read, document)),
                Err(error) => error,
            };
            let (key, segments) =
                (error.path().to_string(), error.path().iter().cloned().collect::<Vec<_>>());
            let removed = remove(&mut readable, &segments);
            let fits_at_top = |name: &str| {
                let value = removed.clone().filter(|value| segments.len() > 1 && !is_table(value));
                value.is_some_and(|value| {
                    toml::Table::from_iter([(name.to_owned(), value)]).try_into::<T>().is_ok()
                })
            };
            let message = advise(error.inner().message(), &key, fits_at_top);
            let fault = caused_by(ConfigErrorKind::Setting, message, error.into_inner());
            document.unread.push((key, fault.clone()));
            if document.unread.len() >= MAX_BAD_KEYS || removed.is_none() {
                document.error(Vec::new())?;
                return Err(fault);
            }
        }
    }

    /// The keys that could not be read and these further faults, each with its key, in the order of their lines.
    /// The faults of Cedar's files come last.
    pub fn error(&self, mut faults: Vec<(String, ConfigError)>) -> Result<(), ConfigError> {
        // Without its variables, nearly any other fault could be a false one.
        self.check_variables()?;
        // A key that was left out as unreadable would also be reported as missing.
        faults.retain(|(key, _)| {
            !self.unread.iter().any(|(unread, _)| unread.starts_with(key.as_str()) && key.contains('.'))
        });
        self.with_places(self.unread.iter().cloned().chain(faults).collect())
    }

    /// Fails if a variable could not be filled in.
    pub(crate) fn check_variables(&self) -> Result<(), ConfigError> {
        self.with_places(self.unfilled.clone())
    }

    #[cfg(feature = "cedar")]
    pub(crate) fn unread_keys(&self) -> impl Iterator<Item = &str> {
        self.unread.iter().map(|(key, _)| key.as_str())
    }

    #[cfg(feature = "cedar")]
    pub(crate) fn unfilled_keys(&self) -> impl Iterator<Item = &str> {
        self.unfilled.iter().map(|(key, _)| key.as_str())
    }

    fn with_places(&self, mut faults: Vec<(String, ConfigError)>) -> Result<(), ConfigError> {
        // A policy fails on the action of a route that has a fault, so the route's fault must be read first.
        faults.sort_by_key(|(key, _)| (key == "cedar", self.place(key)));
        combine(faults.into_iter().map(|(key, fault)| {
            // The faults of Cedar's files have their own places.
            let others = self.also_in.get(&key).filter(|_| key != "cedar").into_iter().flatten();
            let fault = others.fold(fault, |fault, place| {
                with_advice(fault, &format!("this table also has the keys at {}", self.shown(Some(*place))))
            });
            with_context(format_args!("{}: {key}", self.shown(self.place(&key))), fault)
        }))
    }

    /// Without a place, it is the file itself.
    fn shown(&self, place: Option<Place>) -> String {
        let path = self.paths.get(place.map_or(0, |place| place.file)).map(|path| path.display().to_string());
        path.unwrap_or_default() + &place.map(|place| format!(":{}", place.line)).unwrap_or_default()
    }

    /// The line of a key, or else of the nearest table around it.
    pub fn line(&self, key: &str) -> Option<usize> {
        self.place(key).map(|place| place.line)
    }

    /// The folder of the file itself.
    pub(crate) fn folder(&self) -> &Path {
        self.paths.first().and_then(|path| path.parent()).unwrap_or(Path::new(""))
    }

    /// The folder of the included file in which this key is written. `None` means the file itself.
    pub(crate) fn included_folder(&self, key: &str) -> Option<&Path> {
        self.paths.get(self.place(key).filter(|place| place.file > 0)?.file)?.parent()
    }

    /// The values, with these paths in the place of the text at their keys. The same text is another path in an
    /// included file of another folder.
    pub(crate) fn values_with_paths<'a>(
        &self,
        paths: impl IntoIterator<Item = (&'a String, PathBuf)>,
    ) -> toml::Table {
        let mut by_key = HashMap::<_, Vec<_>>::new();
        for (key, path) in paths {
            by_key.entry(key).or_default().push(path.display().to_string());
        }
        let mut values = Value::Table(self.values.clone());
        for (key, paths) in by_key {
            let found =
                key.split(['.', '[']).try_fold(&mut values, |value, step| match step.strip_suffix(']') {
                    Some(position) => value.get_mut(position.parse::<usize>().ok()?),
                    None => value.get_mut(step),
                });
            if let Some(value) = found {
                *value = paths.into();
            }
        }
        if let Value::Table(table) = values { table } else { self.values.clone() }
    }

    fn place(&self, key: &str) -> Option<Place> {
        let mut shorter = std::iter::successors(Some(key), |key| key.get(..key.rfind(['.', '['])?));
        shorter.find_map(|key| self.places.get(key)).copied()
    }
}

fn is_table(value: &Value) -> bool {
    value.is_table() || value.get(0).is_some_and(Value::is_table)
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
fn advise(message: &str, key: &str, fits_at_top: impl Fn(&str) -> bool) -> String {
    if message.starts_with("unknown field") {
        // The message quotes the key that it found, and then each known one.
        let mut quoted = message.split('`').skip(1).step_by(2);
        let found = quoted.next().unwrap_or_default();
        if fits_at_top(found) {
            return "this key belongs to no table; move it above the first one".into();
        }
        let similarity = |known: &str| strsim::jaro_winkler(&found.to_lowercase(), known);
        let nearest = quoted.max_by(|a, b| similarity(a).total_cmp(&similarity(b))).unwrap_or_default();
        return format!("unknown key; the nearest known one is `{nearest}`");
    }
    if message.contains("map, expected a sequence") && key.contains(".tool_scopes.") {
        return "put a tool's name in quotes if it has a dot".into();
    }
    if message.contains("map, expected a sequence") {
        return "it can be given several times, so write its header in [[double brackets]]".into();
    }
    if message.ends_with("expected a sequence") {
        return format!("{message}; write a list as [\"…\"]");
    }
    message.to_owned()
}

// A value may be a secret.
axess_core::opaque_debug!(Document);
