//! The two questions that the command can ask.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use axess::BoxError;

use super::{
    comparison::compare,
    properties,
    side::Side,
    solver::Solver,
    verdict::{Finding, Progress},
};

/// Cedar's symbolic compiler recurses once for each policy. Only the pages that it touches take memory.
const STACK_BYTES: usize = 1 << 30;

/// What every answer rests on.
pub const ASSUMPTIONS: [&str; 4] = [
    "Callers are those that the config admits, from now on. Code adds no caller, tenant or route, though it may add a user and attributes.",
    "The router has the table's routes, and reads each request in one way. A handler's own check is covered only for an action and type that no route has.",
    "Each entity, claim and context value that a policy reads exists and fits the schema. Parameters and headers have their declared types. A resource has one tenant at most.",
    "A provider may add any data, except other parents for a group that the entities file names.",
];

/// Who gains or loses access from the config `old` to `new`. `timeout` is for each question to the solver.
pub fn diff(
    old: &Path,
    new: &Path,
    timeout: Duration,
    progress: &dyn Progress,
) -> Result<Vec<Finding>, BoxError> {
    on_large_stack(timeout, async |solver| {
        let (mut old, mut new) = (Side::load(old).await?, Side::load(new).await?);
        old.compare_with(&new);
        new.compare_with(&old);
        Ok(compare(&old, &new, solver, progress).await)
    })
}

/// Whether tenants stay apart, each `forbid` can apply, and the config denies all that the policies at `properties` do.
pub fn prove(
    config: &Path,
    properties: &[PathBuf],
    timeout: Duration,
    progress: &dyn Progress,
) -> Result<Vec<Finding>, BoxError> {
    on_large_stack(timeout, async |solver| {
        let side = Side::load(config).await?;
        let mut stated = None;
        if !properties.is_empty() {
            stated = Some(Side::with_other_policies(config, properties.to_vec()).await?);
        }
        properties::prove(&side, stated.as_ref(), solver, progress).await
    })
}

fn on_large_stack(
    timeout: Duration,
    work: impl AsyncFnOnce(&mut Solver) -> Result<Vec<Finding>, BoxError> + Send,
) -> Result<Vec<Finding>, BoxError> {
    let on_thread = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(async { work(&mut Solver::start(timeout)?).await })
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, on_thread)?;
        thread.join().map_err(|_| "the prover has crashed, so nothing is proved")?
    })
}
