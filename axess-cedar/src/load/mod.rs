//! From files to a validated [`Engine`].

mod files;
mod parse;
mod policies;

use std::{cell::RefCell, sync::Arc};

use axess_core::{
    ConfigError, ConfigErrorKind, Limits,
    error::{combine, ending_in, from_typed, with_context},
};
use axess_reload::reloadable::Reloadable;
use files::PolicyFiles;

use crate::{
    engine::{AMPLE_STACK, Engine},
    entity_store::EntityStore,
    route::RouteTable,
    schema::{Schema, TOKEN_ACTION, TokenAction},
    source_file::SourceFile,
};

pub(crate) use files::{Origin, PolicyOrigins};

/// Loads the policies now, and again whenever a file changes.
pub(crate) fn watch(
    engine: &Reloadable<Engine>,
    origins: PolicyOrigins,
    table: Arc<RouteTable>,
    limits: Limits,
) -> Result<(), ConfigError> {
    let non_empty_before = RefCell::default();
    engine.watch(
        move || origins.read(),
        move |engine, files| {
            files.check_none_was_emptied(&non_empty_before.borrow())?;
            // Cedar's parser recurses, and a policy must not load on one thread and overflow the stack of another.
            engine.set(stacker::grow(AMPLE_STACK, || compile(files, &table, &limits))?);
            non_empty_before.replace(files.non_empty_paths());
            Ok(())
        },
    )
}

fn compile(files: &PolicyFiles, table: &RouteTable, limits: &Limits) -> Result<Engine, ConfigError> {
    let compiled = compile_with(files, table, limits, TokenAction::Declared);
    // A policy for every action may read what only the user's own actions have. Ours must not stand in its way.
    if compiled.is_err() && files.schema.is_some() && !uses_token_action(files, table) {
        return compile_with(files, table, limits, TokenAction::LeftOut);
    }
    compiled
}

fn uses_token_action(files: &PolicyFiles, table: &RouteTable) -> bool {
    let mentions = |file: &SourceFile, name| file.find(name, 0..file.text.len()).is_some();
    table.targets().any(|(_, target)| *target.action == *TOKEN_ACTION)
        || files.schema.iter().any(|file| mentions(file, TOKEN_ACTION))
        || files.policies.iter().any(|file| mentions(file, TOKEN_ACTION) || mentions(file, "Api"))
}

fn compile_with(
    files: &PolicyFiles,
    table: &RouteTable,
    limits: &Limits,
    token_action: TokenAction,
) -> Result<Engine, ConfigError> {
    let schema = Schema::merge(files.schema.as_ref(), table, token_action)?;
    let mut errors = Vec::new();
    for (route, target) in table.targets() {
        if let Err(error) = schema.check_target(target) {
            errors.push(with_context(route, from_typed(ConfigErrorKind::Policy, error)));
        }
    }
    let policies = policies::load(files, &schema, &mut errors);
    let entities = match load_entities(files.entities.as_ref(), &schema) {
        Ok(entities) => entities,
        Err(error) => return Err(ending_in(errors, error)),
    };
    combine(errors)?;
    warn_about_unusable_routes(table, &schema);
    for path in &files.skipped {
        tracing::warn!(target: "axess", "{}:1: these policies in JSON are not loaded; to load them, name the file in `policies`", path.display());
    }
    let digest = files.digest(&schema.text);
    Engine::new(schema, policies, entities, digest, limits)
}

fn load_entities(file: Option<&SourceFile>, schema: &Schema) -> Result<EntityStore, ConfigError> {
    let parse =
        |text| EntityStore::parse(text, schema).map_err(|error| from_typed(ConfigErrorKind::Policy, error));
    match file {
        Some(file) => parse(&file.text).map_err(|error| with_context(&file.shown_path, error)),
        None => parse("[]"),
    }
}

/// These are warnings, because such files load in earlier releases and so must still load.
fn warn_about_unusable_routes(table: &RouteTable, schema: &Schema) {
    for (route, target, is_fixed) in table.resources() {
        let id_check = if is_fixed { schema.check_resource_id(target) } else { Ok(()) };
        if let Err(error) = id_check.and_then(|()| schema.check_tenant_attribute(target)) {
            tracing::warn!(target: "axess", "{route} refuses every request: {error}");
        }
    }
}
