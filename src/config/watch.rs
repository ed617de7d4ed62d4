//! Follows a config file while its stack serves.
//!
//! The `[cedar]` table is read in one go with the files that it names, so that routes and policies are replaced
//! together. Every other key is compared with the running one, and is named in health if it needs a restart.
//!
//! Nothing outside `[cedar]` keeps an urgent `forbid` from loading. But while the rest of the file is not the running
//! config, the policies are told so, and then only take access away. See `axess_cedar::policy_set`.

use std::sync::{Arc, Mutex};

#[cfg(feature = "cedar")]
use axess_cedar::settings::{CedarSettings, Redefine, Redefinition};
use axess_core::{Clock, ConfigError, sync::lock};
use axess_reload::{file_set::FileSet, reloadable::Reloadable, source::Source};

use crate::{
    document::{Change, Files, Texts},
    settings::Settings,
};

/// The keys that have no say in who is admitted.
const HARMLESS: [&str; 5] = ["call", "end_streams", "identity", "limits", "protected_resource"];

#[cfg(feature = "cedar")]
const ONLY_NARROWING: &str =
    "new policies can only take access away, except for requests that had no route before";

type ReadAgain = dyn Fn(&mut Files<'_>) -> Result<Reading, ConfigError> + Send + Sync;

/// A version of the file that could be parsed.
pub(super) struct Reading {
    pub(super) settings: Result<Settings, ConfigError>,
    /// Its `[cedar]` table, unless that is missing or a fault may be in it.
    #[cfg(feature = "cedar")]
    pub(super) cedar: Option<CedarSettings>,
}

pub(super) struct ConfigWatch {
    running: Settings,
    read_again: Box<ReadAgain>,
    /// Files are polled twice a second, and are parsed only if they differ from this.
    last: Mutex<Arc<Version>>,
}

struct Version {
    texts: Texts,
    /// What health shows: the warnings, or the error.
    status: Result<Vec<String>, ConfigError>,
    #[cfg(feature = "cedar")]
    policies: Redefinition,
}

impl ConfigWatch {
    /// `None` means that a file cannot be read a second time, as with a pipe.
    pub(super) fn new(
        running: &Settings,
        texts: Texts,
        read_again: impl Fn(&mut Files<'_>) -> Result<Reading, ConfigError> + Send + Sync + 'static,
    ) -> Option<Arc<Self>> {
        if texts.iter().any(|(path, _)| path.metadata().is_ok_and(|metadata| !metadata.is_file())) {
            return None;
        }
        let first = Version {
            texts,
            status: Ok(Vec::new()),
            #[cfg(feature = "cedar")]
            policies: Redefinition::default(),
        };
        Some(Arc::new(Self {
            running: running.clone(),
            read_again: Box::new(read_again),
            last: Mutex::new(first.into()),
        }))
    }

    /// For the policies' source.
    #[cfg(feature = "cedar")]
    pub(super) fn redefine(self: Arc<Self>) -> Redefine {
        Arc::new(move |disk| self.current(disk).policies.clone())
    }

    /// The source `config`, whose warnings name the keys that need a restart.
    pub(super) fn into_source(self: Arc<Self>, clock: &Clock) -> Arc<dyn Source> {
        let source = Reloadable::new("config", clock);
        let read = move |disk: &mut FileSet| self.current(disk).status.clone();
        let apply = |source: &Reloadable<()>, warnings: &Vec<String>| {
            source.set_warnings(warnings.clone());
            source.set(());
            Ok(())
        };
        // The stack has started, so it is ready even if its file has been damaged since.
        if source.watch(read.clone(), apply).is_err() {
            source.set(());
            source.watch_despite_fault(read, apply);
        }
        source
    }

    fn current(&self, disk: &mut FileSet) -> Arc<Version> {
        let last = lock(&self.last).clone();
        if last.texts.iter().all(|(path, text)| disk.read_text(path) == *text) {
            return last;
        }
        let version = self.read_version(disk, &last);
        let mut last = lock(&self.last);
        // The other source may have read the same texts meanwhile, and one version must give one definition.
        if last.texts != version.texts {
            *last = Arc::new(version);
        }
        last.clone()
    }

    #[cfg_attr(not(feature = "cedar"), expect(unused_variables))]
    fn read_version(&self, disk: &mut FileSet, last: &Version) -> Version {
        let mut files = Files::in_set(disk);
        let reading = (self.read_again)(&mut files);
        let settings = reading.as_ref().and_then(|reading| reading.settings.as_ref()).map_err(Clone::clone);
        let compared = settings.and_then(|settings| self.compare(settings));
        #[cfg(feature = "cedar")]
        let policies = {
            let cedar = reading.as_ref().ok().and_then(|reading| reading.cedar.as_ref());
            // A file that is gone says nothing new.
            let is_gone = files.texts.first().is_some_and(|(path, _)| !path.exists());
            Redefinition {
                definition: cedar
                    .and_then(|cedar| cedar.define().ok())
                    .map(Arc::new)
                    .or(last.policies.definition.clone()),
                is_partial: match &compared {
                    Ok(differences) => differences.change_admission,
                    Err(_) => !is_gone || last.policies.is_partial,
                },
            }
        };
        #[cfg(feature = "cedar")]
        let compared = match compared {
            Err(error) if policies.is_partial && self.running.cedar.is_some() => {
                let effect = ConfigError::new(format!("until that is fixed, {ONLY_NARROWING}"));
                Err(axess_core::error::ending_in(vec![error], effect))
            }
            other => other,
        };
        Version {
            texts: files.texts,
            status: compared.map(|differences| differences.warnings),
            #[cfg(feature = "cedar")]
            policies,
        }
    }

    fn compare(&self, new: &Settings) -> Result<Differences, ConfigError> {
        let mut changed = self.running.origin.changed_keys(&new.origin);
        changed.retain(|key| !key.is_in("cedar") || (key.general == "cedar" && key.change == Change::Table));
        let keys = Vec::from_iter(changed.into_iter().map(|key| key.shown));

        let is_harmless =
            |key: &String| key.split(['.', '[']).next().is_some_and(|table| HARMLESS.contains(&table));
        let warning = |key| format!("`{key}` has changed, and its new value applies only after a restart");
        #[cfg_attr(not(feature = "cedar"), expect(unused_mut))]
        let mut differences = Differences {
            change_admission: !keys.iter().all(is_harmless),
            warnings: keys.iter().map(warning).collect(),
        };
        #[cfg(feature = "cedar")]
        if self.running.cedar.is_some() {
            self.compare_cedar(new, &mut differences)?;
        }
        Ok(differences)
    }

    #[cfg(feature = "cedar")]
    fn compare_cedar(&self, new: &Settings, differences: &mut Differences) -> Result<(), ConfigError> {
        let gone = || ConfigError::new("the config has no [cedar] table any more; put it back, or restart");
        new.cedar.as_ref().ok_or_else(gone)?.define().map_err(|error| new.origin.locate(error))?;
        if differences.change_admission {
            differences.warnings.push(format!("until then, {ONLY_NARROWING}"));
        }
        if (Settings { cedar: new.cedar.clone(), ..self.running.clone() }).check().is_err() {
            differences
                .warnings
                .push("until then, a route that requires a new kind of token refuses every request".into());
        }
        Ok(())
    }
}

/// How a good version of the file differs from the running config, outside `[cedar]`.
struct Differences {
    #[cfg_attr(not(feature = "cedar"), expect(dead_code))]
    change_admission: bool,
    warnings: Vec<String>,
}
