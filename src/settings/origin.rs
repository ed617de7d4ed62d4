//! Where each setting was written, so that a fault is reported with its file, line and key.

use std::{
    collections::{HashMap, HashSet},
    path::{Component, Path, PathBuf},
    sync::Arc,
};

use axess_core::{
    ConfigError,
    error::{Setting, combine, unreadable, unreadable_path, with_advice, with_context},
};

use crate::document::{ChangedKey, Document, changes};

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
        self.changed_keys_by(other, |_, _| None)
    }

    /// The same, but two files are alike if they have one `fingerprint`. It gets a key and its file, and a file
    /// without one goes by its path.
    pub fn changed_keys_by(
        &self,
        other: &Self,
        fingerprint: impl Fn(&str, &Path) -> Option<String>,
    ) -> Vec<ChangedKey> {
        let (Some(document), Some(other_document)) = (&self.document, &other.document) else {
            return Vec::new();
        };
        // Paths are compared from each config's folder, so that two copies of one folder are alike. One file is the
        // same from anywhere.
        let name = |key, path, spelling: PathBuf| fingerprint(key, path).map_or(spelling, PathBuf::from);
        let own_paths = self.files.iter().map(|(key, path)| (key, name(key, path, relative(path, document))));
        let spellings: HashMap<_, _> =
            self.files.iter().map(|(_, path)| (absolute(path), relative(path, document))).collect();
        let other_paths = other.files.iter().map(|(key, path)| {
            let spelling = spellings.get(&absolute(path)).cloned();
            (key, name(key, path, spelling.unwrap_or_else(|| relative(path, other_document))))
        });
        changes::between(
            &document.values_with_paths(own_paths),
            &other_document.values_with_paths(other_paths),
        )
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

    /// Whether one of these faults, or a key that could not be read, may be about `[cedar]`.
    #[cfg(feature = "cedar")]
    pub(crate) fn has_fault_in_cedar(&self, faults: &[ConfigError]) -> bool {
        let is_in_table = |key: &str| key.split('.').next() == Some("cedar");
        let Some(document) = &self.document else { return true };
        // `[[ceder.route]]` or `[[route]]` is an unknown key at the top, and has lost a route.
        let is_misspelling =
            |key: &str| strsim::damerau_levenshtein(key, "cedar") <= 2 || key.starts_with("rout");
        document.unread_keys().any(|key| is_in_table(key) || is_misspelling(key))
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

fn relative(path: &Path, document: &Document) -> PathBuf {
    without_dots(path.strip_prefix(document.folder()).unwrap_or(path))
}

fn absolute(path: &Path) -> PathBuf {
    without_dots(&std::path::absolute(path).unwrap_or_else(|_| path.to_owned()))
}

/// It goes by the text alone, because a proof needs none of these files to exist.
fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir if plain.file_name().is_some() => drop(plain.pop()),
            _ => plain.push(component),
        }
    }
    plain
}
