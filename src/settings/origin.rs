//! Where each setting was written, so that a fault is reported with its file, line and key.

use std::{
    collections::{HashMap, HashSet},
    path::{Path, PathBuf},
    sync::Arc,
};

use axess_core::{
    ConfigError,
    error::{Setting, combine, unreadable, unreadable_path, with_advice, with_context},
};

use crate::document::{Change, ChangedKey, Document};

/// What is known of the text behind some settings. It is empty for a builder.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    /// `None` means that the application has deserialized the config itself.
    pub(crate) document: Option<Arc<Document>>,
    /// Each file or folder that must exist, with the key that names it.
    pub(crate) files: Vec<(String, PathBuf)>,
    /// The key of each store, issuer and route. A table with a fault has none, so a position need not be the table's own.
    pub(crate) keys: HashMap<Setting, String>,
    /// How `routes_file` differs from the routes that the program declares.
    pub(crate) stale_routes: Option<String>,
}

impl Origin {
    /// The keys that have another value in `other`.
    pub fn changed_keys(&self, other: &Self) -> Vec<ChangedKey> {
        let (Some(document), Some(other_document)) = (&self.document, &other.document) else {
            return Vec::new();
        };
        let mut changed = document.changed_keys(other_document);
        // The same text is another path if it now stands in an included file of another folder.
        if changed.iter().all(|key| key.change == Change::Value) {
            let own_files = HashSet::<_>::from_iter(self.relative_files(document));
            for (key, _) in other.relative_files(other_document).filter(|file| !own_files.contains(file)) {
                let moved = ChangedKey::of_value(key);
                if changed.iter().all(|key| key.general != moved.general) {
                    changed.push(moved);
                }
            }
        }
        changed
    }

    /// Each file from the folder of the config, so that two copies of one folder are alike.
    fn relative_files(&self, document: &Document) -> impl Iterator<Item = (&String, &Path)> {
        let folder = document.folder();
        self.files.iter().map(move |(key, path)| (key, path.strip_prefix(folder).unwrap_or(path)))
    }

    /// `error`, with the file, line and key in front of each of its faults.
    pub fn locate(&self, error: ConfigError) -> ConfigError {
        self.report(vec![error.clone()]).err().unwrap_or(error)
    }

    /// One error with these faults and with the keys that could not be read, or `Ok` if there are none.
    pub(crate) fn report(&self, errors: Vec<ConfigError>) -> Result<(), ConfigError> {
        let (mut located, mut reported_paths) = (Vec::new(), HashSet::new());
        for fault in errors.iter().flat_map(ConfigError::split) {
            let missing = unreadable_path(&fault).filter(|path| !path.exists());
            let naming: Vec<_> = self.files.iter().filter(|(_, path)| Some(&**path) == missing).collect();
            if naming.is_empty() {
                located.push((self.key_of(&fault), fault));
            } else if reported_paths.insert(missing.map(PathBuf::from)) {
                let fault = with_advice(fault, "create it, or give its path from the config file");
                located.extend(naming.into_iter().map(|(key, _)| (key.clone(), fault.clone())));
            }
        }
        match &self.document {
            Some(document) => document.error(located),
            None => combine(located.into_iter().map(|(key, fault)| with_context(key, fault))),
        }
    }

    /// Whether one of these faults, or a key that could not be read, may be about this table.
    #[cfg(feature = "cedar")]
    pub(crate) fn has_fault_in(&self, table: &str, faults: &[ConfigError]) -> bool {
        let is_in_table = |key: &str| key.split('.').next() == Some(table);
        let Some(document) = &self.document else { return true };
        // An unknown table at the top may be a misspelling of this one.
        document.unread_keys().any(|key| is_in_table(key) || document.is_top_level_table(key))
            || document.unfilled_keys().any(is_in_table)
            || faults.iter().flat_map(ConfigError::split).any(|fault| is_in_table(&self.key_of(&fault)))
    }

    /// A fault for each file that is not there. Some are first read long after the start.
    pub(crate) fn missing_files(&self) -> impl Iterator<Item = ConfigError> {
        self.files.iter().filter_map(|(_, path)| Some(unreadable(path, path.metadata().err()?)))
    }

    fn key_of(&self, fault: &ConfigError) -> String {
        match Setting::of(fault) {
            Some(Setting::Key(key)) => key.clone(),
            Some(listed) if let Some(key) = self.keys.get(listed) => key.clone(),
            Some(Setting::Issuer(_)) => "issuer".into(),
            Some(Setting::Store(_)) => "trust".into(),
            // A route from code has no key, and the faults of Cedar's files name those files.
            Some(Setting::Route(_)) | None => "cedar".into(),
        }
    }
}
