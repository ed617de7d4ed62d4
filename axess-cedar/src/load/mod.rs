//! From files to a validated [`Engine`].

mod files;
mod nesting;
mod parse;
mod policies;
mod validation;
mod validators;

use std::sync::Arc;

use axess_core::{
    ConfigError, ConfigErrorKind, Limits,
    callers::PossibleCallers,
    error::{combine, ending_in, from_typed, with_context},
};

use crate::{
    engine::Engine,
    entity_store::EntityStore,
    review::Reviewer,
    route::RouteTable,
    schema::{Additions, Schema, TOKEN_ACTION},
    source_file::SourceFile,
};

pub(crate) use files::{Origin, PolicyFiles, PolicyOrigins};

/// All but the files that a policy set is loaded with.
#[derive(Clone)]
pub(crate) struct Surroundings {
    pub(crate) table: Arc<RouteTable>,
    pub(crate) limits: Limits,
    /// `None` means that nothing is known about the layers that authenticate.
    pub(crate) deployment: Option<Arc<PossibleCallers>>,
}

pub(crate) struct Compiled {
    pub(crate) engine: Engine,
    pub(crate) warnings: Vec<String>,
}

/// `serving` is what the set that now serves was compiled with. At start-up there is none.
pub(crate) fn compile(
    files: &PolicyFiles,
    surroundings: &Surroundings,
    serving: Option<Additions>,
) -> Result<Compiled, ConfigError> {
    let mut fault = match compile_with(files, surroundings, Additions::All) {
        Err(fault) if files.schema.is_some() => fault,
        compiled => return compiled,
    };
    // A policy for every action may read what only the user's own actions have. Ours must not stand in its way.
    if !uses_token_action(files, &surroundings.table) {
        match compile_with(files, surroundings, Additions::WithoutTokenAction) {
            Ok(compiled) => return Ok(compiled),
            Err(plainer) => fault = plainer,
        }
    }
    // An edit must not take away actions that work, so the last good set stays.
    if matches!(serving, Some(Additions::All | Additions::WithoutTokenAction)) {
        return Err(fault);
    }
    // Files that the first release loaded must still load.
    let Ok(mut compiled) = compile_with(files, surroundings, Additions::NoneInNamespaces) else {
        return Err(fault);
    };
    compiled.warnings.push(format!("no action in a namespace can be used until this is fixed: {fault}"));
    Ok(compiled)
}

fn uses_token_action(files: &PolicyFiles, table: &RouteTable) -> bool {
    let mentions = |file: &SourceFile, name| file.find(name, 0..file.text.len()).is_some();
    table.targets().any(|(_, target)| *target.action == *TOKEN_ACTION)
        || files.schema.iter().any(|file| mentions(file, TOKEN_ACTION))
        || files.policies.iter().any(|file| mentions(file, TOKEN_ACTION) || mentions(file, "Api"))
}

fn compile_with(
    files: &PolicyFiles,
    surroundings: &Surroundings,
    additions: Additions,
) -> Result<Compiled, ConfigError> {
    let Surroundings { table, limits, deployment, .. } = surroundings;
    let schema = Schema::merge(files.schema.as_ref(), table, additions)?;
    let mut errors = check_routes(table, &schema);
    let routes = if table.has_function() { Vec::new() } else { table.summaries() };
    let entities = load_entities(files.entities.as_ref(), &schema);
    let reviewer = Reviewer::new(&schema, deployment.as_deref(), &routes, entities.as_ref().ok());
    let (policies, mut warnings) = policies::load(files, &schema, table, &reviewer, &mut errors);
    let entities = match entities {
        Ok(entities) => entities,
        Err(error) => return Err(ending_in(errors, error)),
    };
    combine(errors)?;
    warnings.extend(files.entities.iter().flat_map(|file| reviewer.review_workloads(&entities, file)));
    warnings.extend(files.skipped.iter().map(|path| {
        format!(
            "{}:1: these policies in JSON are not loaded; to load them, name the file in `policies`",
            path.display()
        )
    }));
    warnings.extend(table.forgotten_braces());

    let digest = files.digest(&schema.text);
    Ok(Compiled { engine: Engine::new(schema, policies, entities, digest, limits)?, warnings })
}

fn load_entities(file: Option<&SourceFile>, schema: &Schema) -> Result<EntityStore, ConfigError> {
    let parse =
        |text| EntityStore::parse(text, schema).map_err(|error| from_typed(ConfigErrorKind::Policy, error));
    match file {
        Some(file) => parse(&file.text).map_err(|error| with_context(&file.shown_path, error)),
        None => parse("[]"),
    }
}

/// An error for each route on which the schema would refuse every request.
fn check_routes(table: &RouteTable, schema: &Schema) -> Vec<ConfigError> {
    let check = |(route, target, is_fixed)| {
        let error = schema.check_route(target, is_fixed).err()?;
        Some(table.fault_of(route, from_typed(ConfigErrorKind::Policy, error)))
    };
    table.resources().filter_map(check).collect()
}
