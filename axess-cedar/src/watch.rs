//! Keeps a [`PolicySet`] up to date with its files, and with the config file that names them.

use std::{cell::RefCell, collections::HashSet, sync::Arc};

use axess_core::{
    ConfigError, Limits,
    callers::PossibleCallers,
    error::{combine, with_context},
};
use axess_reload::{file_set::FileSet, reloadable::Reloadable};

use crate::{
    engine::{AMPLE_STACK, Engine},
    load::{self, Compiled, PolicyFiles, PolicyOrigins, Surroundings},
    policy_set::{Definition, DryRun, PolicySet},
};

/// Reads a config file's `[cedar]` table again. `None` means that the config is still as it was at start-up.
///
/// While the config stays the same, it must give the same `Arc`.
pub type Redefine = Arc<dyn Fn(&mut FileSet) -> Result<Option<Arc<Definition>>, ConfigError> + Send + Sync>;

/// What stays the same for every set that one authorizer loads.
#[derive(Clone)]
pub(crate) struct Watch {
    pub(crate) limits: Limits,
    /// `None` means that nothing is known about the layers that authenticate.
    pub(crate) callers: Option<Arc<PossibleCallers>>,
    /// The resource types that have a provider.
    pub(crate) provided_types: Vec<String>,
}

/// A definition and its files, as they were at one moment.
struct Version {
    definition: Arc<Definition>,
    files: PolicyFiles,
}

/// The policy files that were not empty in the last set that had any policy.
#[derive(Default)]
struct FilledFiles(RefCell<HashSet<String>>);

impl Watch {
    /// Loads `first` now, and a new set whenever a file changes.
    pub(crate) fn start(
        self,
        policies: &Reloadable<PolicySet>,
        first: Arc<Definition>,
        redefine: Option<Redefine>,
    ) -> Result<(), ConfigError> {
        let read = move |disk: &mut FileSet| {
            let changed = redefine.as_ref().map(|redefine| redefine(disk)).transpose()?.flatten();
            let definition = changed.unwrap_or_else(|| first.clone());
            Ok(Version { files: definition.origins.read(disk)?, definition })
        };
        let filled = FilledFiles::default();
        policies.watch(read, move |policies, Version { definition, files }| {
            let earlier = policies.last();
            let earlier_engine = earlier.as_ref().map(|set| &set.engine);
            let Compiled { engine, warnings } = self.compile(definition, files, earlier_engine, &filled)?;
            self.check_providers(&engine)?;
            let dry_run = match &earlier {
                Some(earlier) if Arc::ptr_eq(&earlier.definition, definition) => earlier.dry_run.clone(),
                _ => self.start_dry_run(policies, definition)?,
            };
            filled.note(files);
            policies.set_warnings(warnings);
            policies.set(PolicySet { definition: definition.clone(), engine, dry_run });
            Ok(())
        })
    }

    fn start_dry_run(
        &self,
        enforced: &Reloadable<PolicySet>,
        definition: &Arc<Definition>,
    ) -> Result<Option<Arc<DryRun>>, ConfigError> {
        let Some(policies) = definition.dry_run.clone() else { return Ok(None) };
        let origins = PolicyOrigins { policies, ..definition.origins.clone() };
        let read = move |disk: &mut FileSet| origins.read(disk);
        let (watch, definition, filled) = (self.clone(), definition.clone(), FilledFiles::default());
        let apply = move |dry_run: &DryRun, files: &PolicyFiles| {
            let earlier = dry_run.last();
            let earlier = earlier.as_deref().and_then(Option::as_ref);
            let Compiled { engine, warnings } = watch.compile(&definition, files, earlier, &filled)?;
            filled.note(files);
            dry_run.set_warnings(warnings);
            dry_run.set(Some(engine));
            Ok(())
        };
        let dry_run = Reloadable::new("dry-run policies", enforced.clock());
        if enforced.last().is_none() {
            dry_run.watch(read, apply).map_err(|error| with_context("dry run", error))?;
        } else {
            // While serving, a fault in it must neither hold back the enforced set nor make the service unready.
            dry_run.set(None);
            dry_run.watch_despite_fault(read, apply);
        }
        Ok(Some(dry_run))
    }

    fn compile(
        &self,
        definition: &Definition,
        files: &PolicyFiles,
        earlier: Option<&Engine>,
        filled: &FilledFiles,
    ) -> Result<Compiled, ConfigError> {
        files.check_none_was_emptied(&filled.0.borrow())?;
        let surroundings = Surroundings {
            table: definition.routes.clone(),
            limits: self.limits.clone(),
            callers: self.callers.clone(),
        };
        // Cedar's parser recurses, and a policy must not load on one thread and overflow the stack of another.
        let mut compiled = stacker::grow(AMPLE_STACK, || load::compile(files, &surroundings))?;
        if let Some(earlier) = earlier.filter(|_| files.are_all_blank()) {
            compiled.engine.keep_caller_forbids_of(earlier);
        }
        Ok(compiled)
    }

    /// A provider with a misspelt type would never be asked.
    fn check_providers(&self, engine: &Engine) -> Result<(), ConfigError> {
        let unknown = self.provided_types.iter().filter(|kind| engine.schema().resource_type(kind).is_none());
        combine(unknown.map(|kind| {
            ConfigError::new(format!("a provider is set for {kind}, which is no action's resource type"))
        }))
    }
}

impl FilledFiles {
    fn note(&self, files: &PolicyFiles) {
        // Otherwise the file with the permits could come back before the one with the forbids.
        if !files.are_all_blank() {
            self.0.replace(files.non_empty_paths());
        }
    }
}

impl PartialEq for Version {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.definition, &other.definition) && self.files == other.files
    }
}
