//! Collects a config's faults, each under its key, so that one start-up reports them all.

use std::{
    collections::HashMap,
    fmt::Display,
    path::{Path, PathBuf},
    str::FromStr,
};

use axess_core::{
    ConfigError, ConfigErrorKind, IdError,
    error::{caused_by, combine, subject_of, unreadable, unreadable_path, with_advice, with_context},
};

use super::document::Document;
use crate::builder::StackPart;

pub(super) struct Faults<'a> {
    /// The folder that the config's paths are relative to.
    folder: &'a Path,
    /// Knows each key's line, if the config came from a file.
    document: Option<&'a Document>,
    /// Each fault, with its key.
    found: Vec<(String, ConfigError)>,
    /// The issuers and routes that a builder may name in a fault, each with its key.
    subjects: HashMap<String, String>,
    /// Files that are reported as missing. The builder that then fails to read one adds nothing new.
    missing_files: Vec<PathBuf>,
    #[cfg(feature = "workload-api")]
    agents: HashMap<String, axess_trust::WorkloadApi>,
}

impl<'a> Faults<'a> {
    pub(super) fn new(folder: &'a Path, document: Option<&'a Document>) -> Self {
        Self {
            folder,
            document,
            found: Vec::new(),
            subjects: HashMap::new(),
            missing_files: Vec::new(),
            #[cfg(feature = "workload-api")]
            agents: Default::default(),
        }
    }

    /// Records a setting that is wrong.
    pub(super) fn add(&mut self, key: impl Display, why: impl Into<String>) {
        self.add_error(key, &ConfigError::new(why));
    }

    pub(super) fn add_error(&mut self, key: impl Display, error: &ConfigError) {
        for fault in error.split() {
            let is_known = unreadable_path(&fault)
                .is_some_and(|path| self.missing_files.iter().any(|missing| missing == path));
            if !is_known {
                self.found.push((key.to_string(), fault));
            }
        }
    }

    /// The value, or `None` after recording the error.
    pub(super) fn record<T>(&mut self, key: impl Display, result: Result<T, ConfigError>) -> Option<T> {
        result.inspect_err(|error| self.add_error(key, error)).ok()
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

    /// The path from the config's folder.
    pub(super) fn path(&self, path: &Path) -> PathBuf {
        self.folder.join(path)
    }

    /// Like [`path`](Self::path), for a file that must exist. A missing file is recorded here, where its key is known.
    pub(super) fn file(&mut self, key: impl Display, path: &Path) -> PathBuf {
        if path.as_os_str().is_empty() {
            self.add(&key, "it is empty; give a path");
        }
        let path = self.path(path);
        if let Err(error) = path.metadata() {
            let fault =
                with_advice(unreadable(&path, error), "create it, or give its path from the config file");
            self.found.push((key.to_string(), fault));
            self.missing_files.push(path.clone());
        }
        path
    }

    /// The Workload API at this address. Tables that name the same one share its streams.
    #[cfg(feature = "workload-api")]
    pub(super) fn agent(
        &mut self,
        key: impl Display,
        address: Option<&str>,
    ) -> Option<axess_trust::WorkloadApi> {
        use axess_trust::WorkloadApi;
        let api = self.record(key, address.map_or_else(WorkloadApi::from_env, WorkloadApi::new))?;
        Some(self.agents.entry(address.unwrap_or_default().to_owned()).or_insert(api).clone())
    }

    /// Says that a builder's faults about `subject` belong to this key.
    pub(super) fn note_subject(&mut self, key: impl Display, subject: impl Display) {
        self.subjects.insert(subject.to_string(), key.to_string());
    }

    /// Records the faults that the builder has found in one part of the stack.
    pub(super) fn add_from_builder(&mut self, part: StackPart, error: &ConfigError) {
        let table = match part {
            StackPart::Trust => "trust",
            StackPart::Tls => "tls",
            StackPart::Terminator => "terminator",
            // A fault about an issuer has that issuer as its subject, so any other is about JWT-SVIDs.
            StackPart::Tokens => "jwt_svid",
            #[cfg(feature = "cedar")]
            StackPart::Cedar => "cedar",
        };
        for fault in error.split() {
            let noted = subject_of(&fault).and_then(|subject| self.subjects.get(subject));
            let key = noted.map_or(table, String::as_str).to_owned();
            self.add_error(key, &fault);
        }
    }

    /// One error with every fault so far, or `Ok` if there is none.
    pub(super) fn finish(&self) -> Result<(), ConfigError> {
        match self.document {
            Some(document) => document.error(self.found.clone()),
            None => combine(self.found.iter().map(|(key, fault)| with_context(key, fault.clone()))),
        }
    }
}
