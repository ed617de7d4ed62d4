//! Collects a config's faults, each under its key.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    str::FromStr,
};

use axess_core::{ConfigError, internal::no_faults};

use super::Config;
use crate::stack::Part;

pub(super) struct Faults<'a> {
    config: &'a Config,
    found: Vec<(String, String)>,
    /// Builders name an issuer or route at the start of a fault. These are their keys.
    subjects: Vec<(String, String)>,
    missing: Vec<String>,
    #[cfg(feature = "workload-api")]
    agents: std::collections::HashMap<String, axess_trust::WorkloadApi>,
}

impl<'a> Faults<'a> {
    pub(super) fn new(config: &'a Config) -> Self {
        Self {
            config,
            found: Vec::new(),
            subjects: Vec::new(),
            missing: Vec::new(),
            #[cfg(feature = "workload-api")]
            agents: Default::default(),
        }
    }

    pub(super) fn add(&mut self, key: impl Display, why: impl Into<String>) {
        let why = why.into();
        if !self.missing.iter().any(|path| why.contains(&format!("cannot read {path}:"))) {
            self.found.push((key.to_string(), why));
        }
    }

    pub(super) fn take<T>(&mut self, key: impl Display, result: Result<T, ConfigError>) -> Option<T> {
        result.map_err(|error| error.faults().for_each(|why| self.add(&key, why))).ok()
    }

    pub(super) fn parse<T: FromStr<Err: Display>>(&mut self, key: impl Display, text: &str) -> Option<T> {
        text.parse().map_err(|error: T::Err| self.add(key, error.to_string())).ok()
    }

    pub(super) fn parse_each<T: FromStr<Err: Display>>(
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

    /// A key that would be ignored is a fault: whoever wrote it relies on it.
    pub(super) fn unused(&mut self, table: impl Display, keys: &[(&str, bool)], needs: &str) {
        for (name, _) in keys.iter().filter(|(_, is_set)| *is_set) {
            self.add(format_args!("{table}.{name}"), format!("it has no effect without {needs}"));
        }
    }

    #[cfg(not(all(feature = "cedar", feature = "fetch", feature = "workload-api")))]
    pub(super) fn needs_feature(&mut self, key: impl Display, is_set: bool, feature: &str) {
        if is_set {
            self.add(
                key,
                format!("it needs the `{feature}` feature of axess, which this program was built without"),
            );
        }
    }

    pub(super) fn file(&mut self, key: impl Display, path: &Path) -> PathBuf {
        if path.as_os_str().is_empty() {
            self.add(&key, "it is empty; give a path");
        }
        let path = self.config.code.folder.join(path);
        if let Err(error) = path.metadata() {
            let why = format!(
                "cannot read {}: {error}; create it, or give its path from the config file",
                path.display()
            );
            self.found.push((key.to_string(), why));
            self.missing.push(path.display().to_string());
        }
        path
    }

    /// Tables that name one agent share its streams.
    #[cfg(feature = "workload-api")]
    pub(super) fn agent(
        &mut self,
        key: impl Display,
        address: Option<&str>,
    ) -> Option<axess_trust::WorkloadApi> {
        use axess_trust::WorkloadApi;
        let api = self.take(key, address.map_or_else(WorkloadApi::from_env, WorkloadApi::new))?;
        Some(self.agents.entry(address.unwrap_or_default().to_owned()).or_insert(api).clone())
    }

    pub(super) fn subject(&mut self, key: impl Display, subject: impl Display) {
        self.subjects.push((key.to_string(), format!("{subject}: ")));
    }

    pub(super) fn of_part(&mut self, part: Part, error: &ConfigError) {
        for why in error.faults() {
            let key = self
                .subjects
                .iter()
                .rfind(|(_, subject)| why.starts_with(subject))
                .map(|(key, _)| key.clone());
            // The token stage names each issuer, so what it leaves unnamed is about JWT-SVIDs.
            self.add(key.as_deref().unwrap_or(if part == "issuer" { "jwt_svid" } else { part }), why);
        }
    }

    pub(super) fn finish(&self) -> Result<(), ConfigError> {
        match &self.config.code.document {
            Some(document) => document.error(self.found.clone()),
            None => no_faults(self.found.iter().map(|(key, why)| format!("{key}: {why}")).collect()),
        }
    }
}
