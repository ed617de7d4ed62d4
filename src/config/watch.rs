//! Follows a config file while its stack serves.
//!
//! The `[cedar]` table is read in one go with the files that it names, so that routes and policies are replaced
//! together. Every other key is compared with the running one, and is named in health if it needs a restart.
//!
//! A config that has a fault anywhere is not used at all. A misspelt `[[cedar.route]]` would otherwise drop a route.

use std::sync::{Arc, Mutex};

#[cfg(feature = "cedar")]
use axess_cedar::{policy_set::Definition, settings::Redefine};
use axess_core::{Clock, ConfigError, sync::lock};
use axess_reload::{file_set::FileSet, reloadable::Reloadable, source::Source};

use crate::{
    document::{Change, Files, Texts},
    settings::{Settings, origin::Origin},
};

type ReadAgain = dyn Fn(&mut Files<'_>) -> Result<Settings, ConfigError> + Send + Sync;

pub(super) struct ConfigWatch {
    running: Origin,
    read_again: Box<ReadAgain>,
    /// Files are polled twice a second, and are parsed only if they differ from this.
    last: Mutex<Arc<Version>>,
}

struct Version {
    texts: Texts,
    outcome: Result<Update, ConfigError>,
}

/// How one version of the config differs from the running one.
#[derive(Default)]
struct Update {
    /// Its `[cedar]` table. `None` is the first version.
    #[cfg(feature = "cedar")]
    definition: Option<Result<Arc<Definition>, ConfigError>>,
    needs_restart: Vec<String>,
}

impl ConfigWatch {
    /// `None` means that a file cannot be read a second time, as with a pipe.
    pub(super) fn new(
        running: &Settings,
        texts: Texts,
        read_again: impl Fn(&mut Files<'_>) -> Result<Settings, ConfigError> + Send + Sync + 'static,
    ) -> Option<Arc<Self>> {
        if texts.iter().any(|(path, _)| path.metadata().is_ok_and(|metadata| !metadata.is_file())) {
            return None;
        }
        let last = Mutex::new(Arc::new(Version { texts, outcome: Ok(Update::default()) }));
        Some(Arc::new(Self { running: running.origin.clone(), read_again: Box::new(read_again), last }))
    }

    /// For the policies' source.
    #[cfg(feature = "cedar")]
    pub(super) fn redefine(self: Arc<Self>) -> Redefine {
        Arc::new(move |disk| self.current(disk).update()?.definition.clone().transpose())
    }

    /// The source `config`, whose warnings name the keys that need a restart.
    pub(super) fn into_source(self: Arc<Self>, clock: &Clock) -> Arc<dyn Source> {
        let source = Reloadable::new("config", clock);
        let read = move |disk: &mut FileSet| Ok(self.current(disk).update()?.needs_restart.clone());
        let apply = |source: &Reloadable<()>, keys: &Vec<String>| {
            let warning =
                |key| format!("`{key}` has changed, and its new value applies only after a restart");
            source.set_warnings(keys.iter().map(warning).collect());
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
        let mut files = Files::in_set(disk);
        let outcome = (self.read_again)(&mut files).and_then(|settings| self.compare(&settings));
        let mut last = lock(&self.last);
        // The other source may have read the same texts meanwhile, and one version must give one definition.
        if last.texts != files.texts {
            *last = Arc::new(Version { texts: files.texts, outcome });
        }
        last.clone()
    }

    fn compare(&self, new: &Settings) -> Result<Update, ConfigError> {
        let mut changed = self.running.changed_keys(&new.origin);
        changed.retain(|key| !key.is_in("cedar") || (key.general == "cedar" && key.change == Change::Table));
        let mut needs_restart = Vec::from_iter(changed.into_iter().map(|key| key.shown));
        if needs_restart.is_empty() {
            // The same text is another path if it now stands in an included file of another folder.
            let moved = new.origin.files.iter().filter(|file| !self.running.files.contains(file));
            needs_restart.extend(moved.map(|(key, _)| key.clone()).filter(|key| !key.starts_with("cedar.")));
        }
        Ok(Update {
            #[cfg(feature = "cedar")]
            definition: Some(match &new.cedar {
                Some(cedar) => Ok(Arc::new(cedar.define().map_err(|error| new.origin.locate(error))?)),
                None => {
                    Err(ConfigError::new("the config has no [cedar] table any more; put it back, or restart"))
                }
            }),
            needs_restart,
        })
    }
}

impl Version {
    fn update(&self) -> Result<&Update, ConfigError> {
        self.outcome.as_ref().map_err(Clone::clone)
    }
}
