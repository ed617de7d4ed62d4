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
    schema::API,
};

/// Reads a config file again.
pub type Redefine = Arc<dyn Fn(&mut FileSet) -> Redefinition + Send + Sync>;

/// What a config file says now.
#[derive(Clone, Default)]
pub struct Redefinition {
    /// Its last good `[cedar]` table, which is the same `Arc` until the file changes. `None` is that of the start.
    pub definition: Option<Arc<Definition>>,
    /// Whether the file says more about who is admitted than the running stack can apply.
    pub is_partial: bool,
}

axess_core::opaque_debug!(Redefinition);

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
    is_partial: bool,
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
        let at_start = first.clone();
        let read = move |disk: &mut FileSet| {
            let Redefinition { definition, is_partial } =
                redefine.as_ref().map(|redefine| redefine(disk)).unwrap_or_default();
            let definition = definition.unwrap_or_else(|| first.clone());
            Ok(Version { files: definition.origins.read(disk)?, definition, is_partial })
        };
        let filled = FilledFiles::default();
        policies.watch(read, move |policies, Version { definition, is_partial, files }| {
            let earlier = policies.last();
            let earlier_engine = earlier.as_ref().map(|set| &*set.engine);
            let Compiled { engine, warnings } = self.compile(definition, files, earlier_engine, &filled)?;
            self.check_providers(&engine)?;
            let dry_run = match &earlier {
                Some(earlier) if Arc::ptr_eq(&earlier.definition, definition) => earlier.dry_run.clone(),
                _ => self.start_dry_run(policies, definition)?,
            };
            filled.note(files);
            policies.set_warnings(warnings);
            let is_as_at_start = !is_partial
                && Arc::ptr_eq(definition, &at_start)
                && earlier.as_ref().is_none_or(|set| set.is_as_at_start);
            let ceilings =
                earlier.filter(|_| *is_partial).map(|set| set.ceilings_of_next()).unwrap_or_default();
            policies.set(PolicySet {
                definition: definition.clone(),
                engine: engine.into(),
                dry_run,
                ceilings,
                is_as_at_start,
            });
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
        // `Api` leaves the schema with the last policy that names it, and removing that policy must not fail.
        let unknown = self
            .provided_types
            .iter()
            .filter(|kind| *kind != API)
            .filter(|kind| engine.schema().resource_type(kind).is_none());
        combine(unknown.map(|kind| {
            ConfigError::new(format!("a provider is set for {kind}, which is no action's resource type"))
        }))
    }
}

impl FilledFiles {
    fn note(&self, files: &PolicyFiles) {
        // After all files were emptied, each must be filled again before any loads. Permits could else load without their forbids.
        if !files.are_all_blank() {
            self.0.replace(files.non_empty_paths());
        }
    }
}

impl PartialEq for Version {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.definition, &other.definition)
            && self.is_partial == other.is_partial
            && self.files == other.files
    }
}
