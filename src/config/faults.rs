//! Collects a config's faults, each under its key, and notes where its settings were written.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    str::FromStr,
    sync::Arc,
};

use axess_core::{
    ConfigError, ConfigErrorKind, IdError,
    error::{Setting, caused_by, fault_in, in_setting},
};

use crate::{document::Document, settings::origin::Origin};

pub(super) struct Faults {
    /// The folder that the config's paths are relative to.
    folder: PathBuf,
    pub(super) origin: Origin,
    pub(super) found: Vec<ConfigError>,
}

impl Faults {
    pub(super) fn new(folder: &Path, document: Option<Arc<Document>>) -> Self {
        Self {
            folder: folder.to_owned(),
            origin: Origin { document, ..Origin::default() },
            found: Vec::new(),
        }
    }

    /// Records a setting that is wrong.
    pub(super) fn add(&mut self, key: impl Display, why: impl Into<String>) {
        self.found.push(fault_in(key, why));
    }

    /// The value, or `None` after recording the error.
    pub(super) fn record<T>(&mut self, key: impl Display, result: Result<T, ConfigError>) -> Option<T> {
        result.map_err(|error| self.found.push(in_setting(key, error))).ok()
    }

    pub(super) fn parse<T: FromStr<Err = IdError>>(&mut self, key: impl Display, text: &str) -> Option<T> {
        let parsed = text
            .parse()
            .map_err(|error: IdError| caused_by(ConfigErrorKind::Setting, error.to_string(), error));
        self.record(key, parsed)
    }

    pub(super) fn parse_each<T: FromStr<Err = IdError>>(
        &mut self,
        key: impl Display,
        texts: &[String],
    ) -> Vec<T> {
        texts
            .iter()
            .enumerate()
            .filter_map(|(index, text)| self.parse(format_args!("{key}[{index}]"), text))
            .collect()
    }

    /// `what` says what to set the key to.
    pub(super) fn required<'v, T>(
        &mut self,
        key: impl Display,
        value: &'v Option<T>,
        what: &str,
    ) -> Option<&'v T> {
        if value.is_none() {
            self.add(key, format!("it is missing; set it to {what}"));
        }
        value.as_ref()
    }

    /// Each key is given with whether it is set.
    pub(super) fn at_most_one(&mut self, table: impl Display, keys: &[(&str, bool)]) {
        let set: Vec<_> = keys.iter().filter(|(_, is_set)| *is_set).map(|(name, _)| *name).collect();
        if set.len() > 1 {
            self.add(table, format!("{} exclude each other; keep one", set.join(" and ")));
        }
    }

    /// Each key is given with whether it is set and would be ignored. That is a fault, because its author relies on it.
    pub(super) fn unused(&mut self, table: impl Display, keys: &[(&str, bool)], needs: &str) {
        for (name, _) in keys.iter().filter(|(_, is_ignored)| *is_ignored) {
            self.add(format_args!("{table}.{name}"), format!("it has no effect without {needs}"));
        }
    }

    pub(super) fn needs_feature(&mut self, key: impl Display, is_set: bool, feature: &str) {
        if is_set {
            self.add(
                key,
                format!("it needs the `{feature}` feature of axess, which this program was built without"),
            );
        }
    }

    /// The path that `key` gives, from the folder of the file in which it is written.
    pub(super) fn path(&self, key: &str, path: &Path) -> PathBuf {
        let included = self.origin.document.as_ref().and_then(|document| document.included_folder(key));
        included.unwrap_or(&self.folder).join(path)
    }

    /// Like [`path`](Self::path), for a file that must exist when the stack starts.
    pub(super) fn file(&mut self, key: impl Display, path: &Path) -> PathBuf {
        let key = key.to_string();
        if path.as_os_str().is_empty() {
            self.add(&key, "it is empty; give a path");
        }
        let path = self.path(&key, path);
        self.origin.files.push((key, path.clone()));
        path
    }

    /// Says that a store, an issuer or a route comes from the table with this key.
    pub(super) fn note_key(&mut self, setting: Setting, key: &str) {
        self.origin.keys.insert(setting, key.to_owned());
    }
}
