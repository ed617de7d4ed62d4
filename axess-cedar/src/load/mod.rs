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
use parse::ParsedSet;

use crate::{
    analysis::AnalysedPolicy,
    engine::{Engine, let_all_see_users_groups},
    entity_store::EntityStore,
    review::{Reviewer, misspelt_tools},
    route::RouteTable,
    schema::{Schema, TokenNames},
};

pub(crate) use files::{Origin, PolicyFiles, PolicyOrigins};

/// All but the files that a policy set is loaded with.
#[derive(Clone)]
pub(crate) struct Surroundings {
    pub(crate) table: Arc<RouteTable>,
    pub(crate) limits: Limits,
    /// `None` means that nothing is known about the layers that authenticate.
    pub(crate) callers: Option<Arc<PossibleCallers>>,
}

pub(crate) struct Compiled {
    pub(crate) engine: Engine,
    pub(crate) warnings: Vec<String>,
}

/// The result depends on nothing but the arguments, so it is the same on a reload and at start-up.
pub(crate) fn compile(files: &PolicyFiles, surroundings: &Surroundings) -> Result<Compiled, ConfigError> {
    let Surroundings { table, limits, callers, .. } = surroundings;
    let (parsed, mut token_names) = (ParsedSet::of(files), TokenNames::default());
    parsed.find_token_names(&mut token_names);
    if let Some(replaced) = &files.replaced {
        ParsedSet::of(replaced).find_token_names(&mut token_names);
    }
    let schema = Schema::merge(files.schema.as_ref(), table, token_names)?;
    let mut errors = check_routes(table, &schema);
    let configured_headers = callers.as_ref().map_or(&[][..], |callers| &callers.credential_headers);
    if let Some((file, (name, error))) =
        files.schema.as_ref().zip(schema.request_types.unfit_header(configured_headers))
    {
        errors.push(file.error_at(file.text.find(name).unwrap_or(0), name.len(), error));
    }
    let routes = if table.has_function() { Vec::new() } else { table.summaries() };
    let has_templates = parsed.has_templates();
    let entities = parsed.entities.and_then(|entries| EntityStore::new(entries, &schema));
    let reviewer = Reviewer::new(&schema, callers.as_deref(), &routes, entities.as_ref().ok());
    let (mut policies, mut warnings) =
        policies::load(parsed.policies, &schema, table, &reviewer, &mut errors);
    errors.extend(let_all_see_users_groups(&mut policies, &schema).err());
    let entities = match entities {
        Ok(entities) => entities,
        Err(error) => {
            let path = files.entities.as_ref().map_or("entities", |file| &file.shown_path);
            return Err(ending_in(errors, with_context(path, from_typed(ConfigErrorKind::Policy, error))));
        }
    };
    combine(errors)?;
    warnings.extend(files.entities.iter().flat_map(|file| reviewer.review_workloads(&entities, file)));
    if policies.iter().any(AnalysedPolicy::sees_user_entity) {
        warnings.extend(files.entities.iter().flat_map(|file| reviewer.review_users(&entities, file)));
    }
    warnings.extend(files.skipped.iter().map(|path| {
        format!(
            "{}:1: these policies in JSON are not loaded; to load them, name the file in `policies`",
            path.display()
        )
    }));
    warnings.extend(table.forgotten_braces());
    warnings.extend(misspelt_tools(&table.summaries(), &policies, &entities));

    let digest = files.digest(&schema.text);
    Ok(Compiled { engine: Engine::new(schema, policies, has_templates, entities, digest, limits)?, warnings })
}

/// An error for each route on which the schema would refuse every request.
fn check_routes(table: &RouteTable, schema: &Schema) -> Vec<ConfigError> {
    let check = |(route, target, is_fixed)| {
        let error = schema.check_route(target, is_fixed).err()?;
        Some(table.fault_of(route, from_typed(ConfigErrorKind::Policy, error)))
    };
    table.resources().filter_map(check).collect()
}
