//! Reads the files of one config, and keeps their text, so that a later poll can tell whether any has changed.

use std::path::{Path, PathBuf};

use axess_core::ConfigError;
use axess_reload::{file::read_text, file_set::FileSet};

/// What each path has given. A file that was missing may appear.
pub(crate) type Texts = Vec<(PathBuf, Result<String, ConfigError>)>;

#[derive(Default)]
pub(crate) struct Files<'a> {
    /// On a reload, the config is read in one set with its policies.
    set: Option<&'a mut FileSet>,
    pub(crate) texts: Texts,
}

impl<'a> Files<'a> {
    pub(crate) fn in_set(set: &'a mut FileSet) -> Self {
        Self { set: Some(set), texts: Texts::new() }
    }

    pub(crate) fn read(&mut self, path: &Path) -> Result<String, ConfigError> {
        let text = match &mut self.set {
            Some(set) => set.read_text(path),
            None => read_text(path),
        };
        self.texts.push((path.to_owned(), text.clone()));
        text
    }

    /// One spelling for all the paths that lead to a file.
    pub(super) fn real_path(&mut self, path: &Path) -> PathBuf {
        match &mut self.set {
            Some(set) => set.real_path(path),
            None => path.canonicalize().unwrap_or_else(|_| path.to_owned()),
        }
    }
}
